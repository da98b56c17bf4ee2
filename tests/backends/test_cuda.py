"""The CUDA back end, without a GPU or NVIDIA's tools. tests/cuda/ has the rest."""

import json
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support import slow, small_model

import jaxlac as jl
from jaxlac.__main__ import main
from jaxlac._backends.native.bindings.cuda import approval, launcher
from jaxlac._backends.native.bindings.library import UnavailableError
from jaxlac._two_stage.training import descent

pytestmark = pytest.mark.cpu


def says(fault, is_lasting=True):
    return f"print({approval.VERDICT + json.dumps([fault, is_lasting])!r})"


AGREE = says("")


def lowered(backend, function=jl.project):
    mapped = jax.vmap(lambda z: function(z, jl.ascending(jnp.ones(3)), backend=backend))
    return jax.jit(mapped).trace(jnp.ones((5, 3))).lower(lowering_platforms=("cuda",)).as_text()


def test_a_batch_is_one_call_with_shared_arrays_unbroadcast():
    def solve(z, constraints, backend):
        return jl.solve(lambda y: jnp.cosh(y - z), constraints, backend=backend)

    for module in (lowered("cuda"), lowered("cuda", solve)):
        [call] = [line for line in module.splitlines() if "stablehlo.custom_call" in line]
        assert launcher.TARGET in call and "tensor<1x3xf64>" in call
        assert "stablehlo.while" not in module


def test_arrays_on_the_cpu_are_refused():
    with pytest.raises(RuntimeError, match='backend="cuda" needs its arrays on an NVIDIA GPU'):
        jl.project([1.0], jl.Constraints(0), backend="cuda")


class Machine:
    """Three GPUs of two models, whose self-check runs `code`."""

    def __init__(self, monkeypatch, folder):
        self.monkeypatch, self.log, self.driver = monkeypatch, folder / "runs", "old"
        self.log.touch()
        monkeypatch.setenv("JAXLAC_CACHE_DIR", str(folder))
        monkeypatch.delenv(approval.SWITCH, raising=False)
        monkeypatch.setattr(approval, "gpus", lambda: [0, 1, 2])
        monkeypatch.setattr(
            launcher, "identify", lambda ordinal: f"GPU {ordinal % 2}, {self.driver}"
        )

    def start(self, code=AGREE):
        """As in a new process."""
        count = f"import os, sys, time; open({str(self.log)!r}, 'a').write(sys.argv[-1]);"
        self.monkeypatch.setattr(approval, "BOOTSTRAP", count)
        self.monkeypatch.setattr(approval, "CHECK", code)
        approval._decided.clear()
        jax.clear_caches()

    @property
    def runs(self):
        return self.log.read_text()


@pytest.fixture
def machine(monkeypatch, tmp_path):
    assert launcher.unavailable_reason() is None
    yield Machine(monkeypatch, tmp_path)
    approval._decided.clear()
    jax.clear_caches()


def test_auto_takes_the_kernel_after_one_check_of_each_model_and_driver(machine, capsys):
    for driver, runs in (("old", "01"), ("old", "01"), ("new", "0101")):
        machine.driver = driver
        machine.start()
        assert launcher.TARGET in lowered("auto")
        assert machine.runs == runs
    assert capsys.readouterr().err.count("checking it against known answers") == 4


def test_the_child_imports_the_package_that_its_parent_did(tmp_path, monkeypatch):
    """The working directory and the path each hold another one."""
    for name in ("used", "other"):
        (tmp_path / name / "jaxlac").mkdir(parents=True)
        (tmp_path / name / "jaxlac/__init__.py").write_text(says(name))
    used = tmp_path / "used/jaxlac"
    monkeypatch.setattr(jl, "__file__", str(used / "__init__.py"))
    monkeypatch.setattr(jl, "__path__", [str(used)])
    monkeypatch.chdir(tmp_path / "other")
    monkeypatch.setattr(sys, "path", ["", str(tmp_path / "other"), *sys.path])
    monkeypatch.setattr(approval, "CHECK", "import jaxlac")
    assert approval._run(0).fault == "used"


def test_a_damaged_record_or_new_device_code_is_checked_again(machine, tmp_path, monkeypatch):
    machine.start()
    assert approval.decide().approved
    for record in tmp_path.glob("*.json"):
        record.write_text('{"fau')
    machine.start()
    assert approval.decide().approved
    monkeypatch.setattr(approval.source, "digest", lambda: "another")
    machine.start()
    assert approval.decide().approved
    assert machine.runs == "010101"


@pytest.mark.parametrize(
    ("code", "reason", "runs"),
    [
        (says("failed (a wrong y)"), r"GPU 0 failed \(a wrong y\).*--check", "0"),
        (says("could not use the GPU (busy)", False), r"could not use the GPU \(busy\)", "00"),
        ("os.write(2, b'no memory'); os.kill(os.getpid(), 9)", r"\(signal 9: no memory\)", "00"),
        ("pass", r"could not run \(exit status 0\)", "00"),
        slow("time.sleep(60)", "did not finish", "00"),
        ("import no_such_module", "No module named 'no_such_module'", "00"),
    ],
)
def test_a_failed_check_is_recorded_only_if_the_kernel_is_at_fault(
    code, reason, runs, machine, monkeypatch
):
    monkeypatch.setattr(approval, "SECONDS", 2 if "sleep" in code else 60)
    for _ in range(2):
        machine.start(code)
        with pytest.warns(RuntimeWarning, match=reason):
            assert not approval.decide().approved
        assert not approval.decide().approved
    assert machine.runs == runs


def test_a_pass_survives_a_noisy_child_that_hangs_and_a_later_busy_gpu(machine, monkeypatch):
    monkeypatch.setattr(approval, "SECONDS", 2)
    monkeypatch.setattr(approval, "gpus", lambda: [0])
    machine.start(f"print(end='noise'); {AGREE}; sys.stdout.flush(); time.sleep(60)")
    assert approval.decide().approved
    machine.start(says("busy", False))
    with warnings.catch_warnings(action="error"), pytest.raises(RuntimeWarning, match="busy"):
        approval.decide(afresh=True)
    assert not approval.decide(afresh=True).approved and approval.decide().approved
    assert machine.runs == "00"


def test_the_cache_may_be_named_from_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("JAXLAC_CACHE_DIR", "~/kernels")
    assert launcher.cache_folder() == tmp_path / "kernels"


def test_without_nvrtc_auto_warns_and_takes_the_scans(machine, monkeypatch):
    def identify(_):
        raise UnavailableError("no NVRTC")

    machine.start()
    monkeypatch.setattr(launcher, "identify", identify)
    with pytest.warns(RuntimeWarning, match='slower "jax" back end on the GPU: no NVRTC'):
        assert "custom_call" not in lowered("auto")


def test_the_switch_and_export_take_the_scans_without_a_check(machine, monkeypatch):
    machine.start()
    project = jax.jit(lambda z: jl.project(z, jl.Constraints(0)))
    assert (
        "custom_call"
        not in jax.export.export(project, platforms=["cuda"])(jnp.ones(3)).mlir_module()
    )
    monkeypatch.setenv("JAXLAC_CUDA", "0")
    assert not approval.decide().approved
    assert machine.runs == ""


def test_the_check_command(machine, monkeypatch, capsys, tmp_path):
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")
    main(["--check"])
    assert capsys.readouterr().out.splitlines()[1:] == [
        "why: the default device is a CPU",
        "self-check: not run; it is for the CUDA kernel",
    ]
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    kernel, other = tmp_path / f"{approval.source.key_of('')}-sm80-12.9", tmp_path / "my-small.txt"
    kernel.touch(), other.touch()
    for _ in range(2):
        machine.start()
        main(["--check"])
        backend, _, *checks = capsys.readouterr().out.splitlines()
        assert backend.startswith("back end: cuda")
        assert checks == [
            f"self-check: GPU {i}, old: agreed with the known answers" for i in (0, 1)
        ]
    assert machine.runs == "0101" and other.exists() and not kernel.exists()


@pytest.mark.parametrize("code", [says("failed (a wrong y)"), "pass"], ids=["wrong", "no verdict"])
def test_the_check_command_fails_with_the_self_check(code, machine, monkeypatch, capsys):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    machine.start(code)
    with pytest.warns(RuntimeWarning), pytest.raises(SystemExit, match="1"):
        main(["--check"])
    assert "back end: jax (gpu)" in capsys.readouterr().out
    monkeypatch.setenv(approval.SWITCH, "0")
    machine.start(code)
    main(["--check"])


def test_training_with_few_loop_tests_takes_the_same_steps(rng, monkeypatch):
    problem, yields = small_model(rng)

    def fails_now_and_then(key, count):
        return jnp.where(jax.random.uniform(key) < 0.05, jnp.nan, yields[:count])

    def fits():
        options = {"key": jax.random.key(0), "batch_size": 8, "progress": False}
        with pytest.warns(RuntimeWarning, match="training stopped"):
            return [
                jl.train(problem, fails_now_and_then, steps=steps, **options) for steps in (3, 300)
            ]

    one_by_one = fits()
    monkeypatch.setattr(descent, "steps_per_iteration_for", lambda _: descent.STEPS_PER_ITERATION)
    assert (
        len(one_by_one[0].history) == 3 and len(one_by_one[1].history) % descent.STEPS_PER_ITERATION
    )
    for found, expected in zip(fits(), one_by_one, strict=True):
        assert found.stopped == expected.stopped
        assert_array_equal(found.history, expected.history)
        assert_array_equal(np.asarray(found.alpha), expected.alpha)
