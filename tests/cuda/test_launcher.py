"""The real launcher, against the stand-in driver."""

import os
import re
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import emulation
import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support import run_python

from jaxlac._backends.native.bindings.cuda import launcher, source
from jaxlac._backends.native.bindings.cuda.backend import CudaBackend
from jaxlac._backends.native.bindings.library import UnavailableError

OUT_OF_MEMORY, NOT_FOUND = 2, 500
DECLARED = re.findall(r"X\((\w+),", (source.SOURCES / "cuda/launcher/nvidia.h").read_text())
IDENTIFYING = ["cuInit", "cuDriverGetVersion", "cuDeviceGet", "cuDeviceGetName"]
# These follow a failure, or have nothing to report.
CLEANING = [
    "cuGetErrorName",
    "cuModuleUnload",
    "nvrtcDestroyProgram",
    "nvrtcGetProgramLog",
    "nvrtcGetProgramLogSize",
]


@pytest.fixture(autouse=True)
def _defaults(stand_in):
    stand_in.calls()
    yield
    stand_in.set(device=0, capability=0, skip_initialize=0, nvrtc=0)


class NewKernel:
    """A running sum whose source has never been seen."""

    def __init__(self, extra="", **changes):
        self.key = uuid.uuid4().hex

        class Marked(CudaBackend):
            @staticmethod
            def _describe(*call):
                target = CudaBackend._describe(*call)
                config, _, text = target.attributes.values()
                return target._replace(
                    attributes={
                        "config": config._replace(**changes),
                        "key": self.key,
                        "source": text + extra,
                    }
                )

        self.function = jax.jit(Marked().running_sum)

    def run(self):
        assert_array_equal(self.function(np.ones((2, 3), np.float32)), [[1, 2, 3]] * 2)

    def files(self):
        return list(Path(os.environ["JAXLAC_CACHE_DIR"]).glob(f"{self.key}*"))


def test_it_loads_while_initialising_and_then_only_launches(stand_in):
    kernel = NewKernel()
    launching = ["cuStreamGetCtx", "cuCtxPushCurrent_v2", "cuLaunchKernel", "cuCtxPopCurrent_v2"]
    kernel.run()
    calls = stand_in.calls()
    assert calls[calls.index("|") + 1 :] == launching
    assert calls.count("nvrtcCompileProgram") == calls.count("cuModuleLoadData") == 1
    kernel.run()
    assert set(stand_in.calls()) == {*launching, "|"}


def test_each_context_loads_once_and_the_second_from_disk(stand_in):
    kernel = NewKernel()
    for device in (0, 1, 0, 1):
        stand_in.set(device=device)
        kernel.run()
    calls = stand_in.calls()
    assert (calls.count("nvrtcCompileProgram"), calls.count("cuModuleLoadData")) == (1, 2)


def test_threads_share_one_module(stand_in):
    kernel = NewKernel()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: kernel.run(), range(8)))
    assert stand_in.calls().count("cuModuleLoadData") == 1


@pytest.mark.parametrize("change", ["truncated", "flipped", "capability", "nvrtc"])
def test_a_file_that_is_damaged_or_for_another_target_is_not_used(change, stand_in):
    kernel = NewKernel()
    kernel.run()
    [file] = kernel.files()
    image = file.read_bytes()
    file.write_bytes(
        {"truncated": image[:5], "flipped": image[:99] + bytes([image[99] ^ 1]) + image[100:]}.get(
            change, image
        )
    )
    stand_in.set(device=1, capability=90 * (change == "capability"), nvrtc=change == "nvrtc")
    kernel.run()
    assert stand_in.calls().count("nvrtcCompileProgram") == 2


def test_nothing_is_loaded_during_a_capture_but_a_loaded_kernel_runs(stand_in):
    """The second stage is always captured, and the stand-ins then refuse all but a launch."""
    kernel = NewKernel()
    stand_in.set(skip_initialize=1)
    with pytest.raises(RuntimeError, match="while its stream is captured"):
        kernel.run()
    assert not {"cuModuleLoadData", "nvrtcCreateProgram"} & set(stand_in.calls())
    for skip in (0, 1):
        stand_in.set(skip_initialize=skip)
        kernel.run()


def test_only_an_image_that_has_loaded_is_kept(stand_in):
    kernel = NewKernel()
    stand_in.set(cuModuleGetFunction=NOT_FOUND)
    with pytest.raises(RuntimeError, match="cuModuleGetFunction failed"):
        kernel.run()
    assert kernel.files() == []


@pytest.mark.parametrize("call", ["cuModuleLoadData", "cuModuleGetFunction"])
def test_a_kept_image_that_does_not_load_is_compiled_again(call, stand_in):
    kernel = NewKernel()
    kernel.run()
    stand_in.set(device=1, **{call: NOT_FOUND})
    kernel.run()
    assert stand_in.calls().count("nvrtcCompileProgram") == 2


@pytest.mark.parametrize("call", [x for x in DECLARED if x not in IDENTIFYING + CLEANING])
def test_a_failed_call_is_named_and_does_no_lasting_harm(call, stand_in):
    kernel = NewKernel()
    stand_in.set(**{call: OUT_OF_MEMORY}, capability=100 if "PTX" in call else 0)
    with pytest.raises(RuntimeError, match=f"{call} failed"):
        kernel.run()
    calls = stand_in.calls()
    assert ("cuModuleUnload" in calls) == (call == "cuModuleGetFunction")
    assert ("nvrtcDestroyProgram" in calls) == ("nvrtcCompileProgram" in calls)
    kernel.run()


@pytest.mark.parametrize("call", CLEANING)
def test_a_failure_while_cleaning_up_is_still_an_error(call, stand_in):
    compiles = call.startswith("cu")
    stand_in.set(**{call: OUT_OF_MEMORY}, cuModuleGetFunction=OUT_OF_MEMORY * compiles)
    with pytest.raises(RuntimeError, match=r"(cuModuleGetFunction|nvrtc\w+) failed"):
        NewKernel("" if compiles else "#error planted\n").run()
    assert call in stand_in.calls()


@pytest.mark.parametrize("call", IDENTIFYING)
def test_identifying_a_gpu(call, stand_in):
    stand_in.set(**{call: OUT_OF_MEMORY})
    with pytest.raises(UnavailableError, match=f"{call} failed with CUDA_ERROR_OUT_OF_MEMORY"):
        launcher.identify(1)
    assert re.fullmatch(r"Stand-in, sm_80, driver API 12\d+, NVRTC 0.0", launcher.identify(1))


@pytest.mark.parametrize(
    ("options", "settings", "message"),
    [
        ({"extra": "#error planted\n"}, {}, "(?s)nvrtcCompileProgram failed: .*planted"),
        ({}, {"capability": 61}, "cannot be compiled for sm_61"),
        ({"threads": 128}, {}, "cuLaunchKernel failed with 701"),
        ({"threads": 2048}, {}, "cuLaunchKernel failed with 1"),
        ({"axes": 32}, {}, "too many arrays for so many batch axes"),
    ],
)
def test_what_cannot_run_says_why(options, settings, message, stand_in):
    stand_in.set(**settings)
    with pytest.raises(RuntimeError, match=message):
        NewKernel(**options).run()


@pytest.mark.parametrize("version", emulation.NVRTC)
def test_nvidias_own_nvrtc_gives_machine_code_or_for_a_newer_gpu_ptx(version, tmp_path):
    """The interpreter runs the second. It is in a new process, where no other NVRTC is loaded."""
    script = f"""
import emulation, jax, numpy as np, jaxlac as jl
stand_in = emulation.install(nvrtc=emulation.nvrtc_library({version!r}), cache={str(tmp_path)!r})
for device, capability in enumerate([86, 81]):
    stand_in.set(device=device, capability=capability)
    y = jl.project(np.arange(3.0), jl.Constraints(0, total=2), backend="cuda", throw=False)
    y.block_until_ready()
print(stand_in.calls().count("cuLaunchKernel"), *y)
"""
    assert run_python("-c", script).strip() == "2 0.0 0.5 1.5"
    [machine_code], [ptx] = (tmp_path.glob(f"*-sm{target}-{version[:2]}.*") for target in (86, 81))
    assert machine_code.read_bytes()[8:12] == b"\x7fELF"
    assert b".entry jaxlac(" in ptx.read_bytes()


def test_a_missing_nvrtc_is_named():
    script = """
import emulation, numpy as np, jaxlac as jl
emulation.install(nvrtc="libnvrtc.so.0")
try:
    jl.project(np.ones(3), jl.Constraints(0), backend="cuda")
except RuntimeError as error:
    print(error)
"""
    assert "libnvrtc.so.0: cannot open" in run_python("-c", script)


@pytest.mark.parametrize("version", ["12", "13"])
def test_pips_nvrtc_is_found(version, tmp_path, monkeypatch):
    (tmp_path / f"jax_cuda{version}_plugin").mkdir()
    monkeypatch.delenv("JAXLAC_NVRTC")
    monkeypatch.syspath_prepend(tmp_path)
    assert launcher.nvrtc() == f"libnvrtc.so.{version}"
    monkeypatch.syspath_prepend(emulation.BUILD / version)
    assert launcher.nvrtc() == str(emulation.nvrtc_library(version))
