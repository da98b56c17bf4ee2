"""The self-check, in its own process, on the interpreter."""

import shutil
import sys
from types import SimpleNamespace

import jax
import pytest

from jaxlac import _self_check
from jaxlac._backends.native.bindings.cuda import approval, source

CHECK = """
import emulation, jaxlac._self_check as check
from jaxlac._backends.native.bindings.cuda import source
source.TEMPLATE = source.TEMPLATE.replace("#include <", "#include <{folder}")
check.CHECKS[:] = [x for x in check.CHECKS if "{only}" in repr(x)]
emulation.install(ulps=2, cache=os.environ["JAXLAC_CACHE_DIR"])
check.main(int(ordinal), "cpu")
"""


@pytest.fixture
def examine(stand_in, tmp_path, monkeypatch):
    """Gives the decision, and whether it was recorded."""
    monkeypatch.setenv("JAXLAC_CACHE_DIR", str(tmp_path))

    def run(folder="", only=""):
        monkeypatch.setattr(approval, "CHECK", "import os" + CHECK.format(folder=folder, only=only))
        return approval._examine([1], afresh=False), any(tmp_path.glob("*.json"))

    return run


def test_it_passes_whatever_the_settings_and_the_working_directory(examine, tmp_path, monkeypatch):
    decoys = ["jaxlac/__init__.py", "jax.py", "kernel.h", "formulas.h", "team.h", "common/tile.h"]
    for name in decoys:
        (tmp_path / "work" / name).parent.mkdir(exist_ok=True, parents=True)
        (tmp_path / "work" / name).write_text("#error a decoy\nraise SystemExit('a decoy')\n")
    monkeypatch.chdir(tmp_path / "work")
    monkeypatch.setattr(sys, "path", ["", ".", *sys.path])
    for name in ("DEBUG_NANS", "DEBUG_INFS", "DISABLE_JIT", "CHECK_TRACER_LEAKS"):
        monkeypatch.setenv(f"JAX_{name}", "1")
    monkeypatch.setenv("JAX_TRANSFER_GUARD", "disallow")
    monkeypatch.setenv("JAX_NUMPY_DTYPE_PROMOTION", "strict")
    decision, recorded = examine()
    assert decision.approved and recorded, decision.reason
    assert decision.checks[0].startswith("Stand-in, sm_80")


@pytest.mark.parametrize(
    ("name", "right", "wrong", "only", "outcome"),
    [
        (
            "team.h",
            "from_lane(total, own - 1)",
            "from_lane(total, own)",
            "300, <class 'numpy.float32",
            "failed (a wrong",
        ),
        ("sums.h", "block.top.hi /", "-block.top.hi /", "gradient", "failed (a wrong gradient"),
        ("formulas.h", "at < last ? at : last", "at / 2", "table", "failed (a wrong"),
        ("kernel.h", "Row t;", "Row t; __trap();", "gradient", "CUDA_ERROR_LAUNCH_FAILED: a trap"),
        ("kernel.h", "Row t;", "Row t", "gradient", "could not run ("),
    ],
)
def test_only_the_right_kernel_passes(name, right, wrong, only, outcome, examine, tmp_path):
    folder = shutil.copytree(source.DEVICE, tmp_path / "device")
    (folder / name).write_text((folder / name).read_text().replace(right, wrong))
    decision, recorded = examine(f"{folder}/", only)
    assert not decision.approved and outcome in decision.reason
    # A compiler's failure may be the environment's, and its own message is shown.
    compiles = wrong != "Row t"
    assert recorded == compiles and (compiles or 'expected a ";"' in decision.reason)


@pytest.mark.parametrize("check", [_self_check.check_graph, _self_check.check_gradient])
def test_a_stale_replay_is_seen(check, stand_in, monkeypatch):
    """As if a graph had kept the addresses of the run in which it was recorded."""
    check()

    def stale(function):
        compiled, seen = jax.jit(function), []
        return lambda *inputs: seen.append(inputs) or compiled(*seen[:2][-1])

    monkeypatch.setattr(_self_check, "jax", SimpleNamespace(**vars(jax) | {"jit": stale}))
    with pytest.raises(_self_check.WrongAnswerError):
        check()
