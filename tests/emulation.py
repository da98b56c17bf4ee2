"""backend="cuda" on a CPU: the real launcher and NVRTC, on the stand-ins in cuda/."""

import ctypes
import fcntl
import functools
import hashlib
import os
import subprocess
from pathlib import Path
from typing import NamedTuple

import jax

from jaxlac._backends import select
from jaxlac._backends.native.bindings.cuda import launcher
from jaxlac._backends.native.bindings.cuda.backend import CudaBackend

ROOT = Path(__file__).parents[1]
SOURCES = [ROOT / "tests/cuda/stand_in", ROOT / "tests/cuda/ptx"]
# `make test-cuda` puts NVIDIA's packages here.
BUILD = ROOT / "build/cuda"
# For each CUDA, a recent release and the oldest one that JAX allows.
NVRTC = {
    name: BUILD / name / "nvidia" / launcher.NVRTC_FOLDERS[int(name[:2])]
    for name in ("12", "13", "12-oldest", "13-oldest")
}
HEADERS = {
    "12": [BUILD / "12/nvidia/cuda_runtime/include", NVRTC["12"] / "include"],
    "13": [NVRTC["13"] / "include"],
}


def nvrtc_library(version):
    return NVRTC[version] / f"lib/libnvrtc.so.{version[:2]}"


@functools.cache
def built():
    """The stand-ins as one library, in a folder that is named for their sources and JAX."""
    files = sorted(file for folder in SOURCES for file in folder.iterdir())
    digest = hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()[:12]
    folder = BUILD / f"{digest}-{jax.__version__}"
    folder.mkdir(parents=True, exist_ok=True)
    library = folder / "libstand_in.so"
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not library.exists():
            flags = ["-std=c++17", "-O2", "-Wall", "-Werror", "-shared", "-fPIC", "-Wl,-Bsymbolic"]
            flags += ["-ffp-contract=off", "-frounding-math", *(f"-I{x}" for x in SOURCES)]
            flags += [f"-isystem{x}" for x in (*HEADERS["12"], jax.ffi.include_dir())]
            sources = [file for file in files if file.suffix == ".cc"]
            subprocess.run(["g++", *flags, *sources, "-o", library, "-ldl"], check=True)
    return library


class Counts(NamedTuple):
    instructions: int
    """One for each warp, however many of its threads take part."""
    barriers: int
    warps: int


class StandIn:
    def __init__(self, library):
        self.library = library
        library.stand_in_calls.restype = ctypes.c_char_p

    def set(self, **settings):
        for name, value in settings.items():
            self.library.stand_in_set(name.encode(), ctypes.c_long(value))

    def calls(self):
        return self.library.stand_in_calls().decode().split()

    def counts(self):
        """Since it was last asked."""
        found = (ctypes.c_uint64 * len(Counts._fields))()
        self.library.stand_in_counts(found)
        return Counts(*found)


@functools.cache
def install(*, ulps=0, nvrtc=None, cache=None):
    """Call it once, before the back end is used.

    The GPU's approximate instructions are off by up to `ulps`. `nvrtc` is a library to be used
    directly. For a GPU that it knows it gives machine code, and then nothing is computed.
    """
    os.environ.update(
        STAND_IN_NVRTC=str(nvrtc_library("12")),
        JAXLAC_NVRTC=str(nvrtc or built()),
        JAXLAC_CACHE_DIR=str(cache or BUILD / "kernels"),
    )
    library = ctypes.CDLL(str(built()))

    def on_cpu(compiled):
        library.stand_in_connect(compiled.jaxlac_cuda_initialize, compiled.jaxlac_cuda_execute)
        return library.stand_in_handler

    launcher.DRIVER, launcher._on_cpu = str(built()), on_cpu
    assert launcher.unavailable_reason() is None
    stand_in = StandIn(library)
    stand_in.set(ulps=ulps)
    return stand_in


def in_place_of_the_cpu_kernel(**options):
    """For running the tests of the back ends as they are."""
    install(**options)
    select.CpuBackend = CudaBackend
