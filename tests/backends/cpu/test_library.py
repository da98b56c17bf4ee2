"""Running without the kernel, on a jaxlib that would refuse it, and out of memory."""

import sys

import pytest
from support import run_python, slow

from jaxlac._backends.native.bindings import library

FALLS_BACK = """
import warnings, jax, jaxlac as jl
from jaxlac._backends.native.bindings import library
{setup}
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    print([jl.project([2.0, z], jl.Constraints(0, total=1)).tolist() for z in (0, 2)])
print(len(caught), *(w.message for w in caught))
try:
    jl.project([1.0], jl.Constraints(), backend="native")
except RuntimeError as error:
    print("error:", error)
print(jax.numpy.arange(4).sum())
"""


@pytest.mark.parametrize(
    ("setup", "kernel", "cause"),
    [
        slow("", "absent.so", "absent.so, which does not exist"),
        slow("library.digest = lambda: 'other'", "", "another version of jaxlac's sources"),
        slow("", __file__, "does not load"),
        slow("library.installed_ffi = lambda: (0, 1)", "", "Upgrade jaxlib"),
        slow(
            "library.installed_ffi = lambda: (9, 0); library._TRIAL = 'exit(1)'",
            "",
            "Upgrade jaxlac",
        ),
    ],
    ids=["no kernel", "other sources", "broken kernel", "old jaxlib", "refused"],
)
def test_falls_back_and_warns_once(setup, kernel, cause):
    printed = run_python("-c", FALLS_BACK.format(setup=setup), JAXLAC_KERNEL=kernel)
    answers, warning, error, still_works = printed.splitlines()
    assert answers == "[[1.0, 0.0], [0.5, 0.5]]"
    assert warning.startswith('1 jaxlac is using its slower "jax" back end')
    assert cause in warning
    assert cause in error
    assert still_works == "6"


def test_a_missing_kernel_is_explained_by_its_cause(monkeypatch, tmp_path):
    monkeypatch.delenv("JAXLAC_KERNEL", raising=False)
    monkeypatch.setattr(library, "SOURCES", tmp_path / "jaxlac/_backends/native")
    monkeypatch.setattr(library, "_installed", tmp_path.joinpath)
    assert "Install a C++17 compiler" in library._why_missing()
    (tmp_path / "CMakeLists.txt").touch()
    assert f"source folder {tmp_path}," in library._why_missing()
    (tmp_path / library.FAILED_COMPILER).write_text("/opt/c++")
    assert "failed to build, although there is a compiler (/opt/c++)" in library._why_missing()


@pytest.mark.slow
def test_an_untested_jaxlib_is_tried_in_another_process():
    printed = run_python("-c", FALLS_BACK.format(setup="library.installed_ffi = lambda: (0, 99)"))
    assert printed.splitlines()[1:] == ["0", "6"]


def test_the_installed_ffi_version_is_read():
    assert (0, 3) <= library.installed_ffi() < (1, 0)


@pytest.mark.slow
def test_importing_changes_no_setting_and_needs_no_extra():
    script = """
import sys, jax, optax
before = dict(jax.config.values)
import jaxlac
print(before == dict(jax.config.values), "matplotlib" in sys.modules)
"""
    assert run_python("-c", script).split() == ["True", "False"]


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc and RLIMIT_AS")
@pytest.mark.slow
def test_no_scratch_memory_is_an_error():
    script = """
import resource, jax.numpy as jnp, jaxlac as jl
z, simplex = jnp.ones(10**7), jl.Constraints(0, total=1)
jl.project(z[:9000].reshape(-1, 9), simplex)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30, resource.RLIM_INFINITY))
try:
    jl.project(z, simplex, backend="native")
except jl.SolverError as error:
    print(error.status.name, error)
print(jl.project(z[:4], simplex))
"""
    error, afterwards = run_python("-c", script).splitlines()
    assert error == "NO_MEMORY the native kernel could not allocate its scratch memory"
    assert afterwards == "[0.25 0.25 0.25 0.25]"


@pytest.mark.slow
def test_every_instruction_set_gives_the_same_bits():
    script = """
import hashlib, numpy as np, jax, jaxlac as jl
from jaxlac._backends.native.bindings import library
jax.config.update("jax_enable_x64", True)
if library.unavailable_reason() is None:
    z, alpha = np.random.default_rng(0).random((2, 37, 50))
    costs = jl.costs.Quadratic(z), jl.costs.Newsvendor(9, 1, jl.demand.Exponential(1 + z))
    answers = np.array([jl.solve(cost, jl.ascending(alpha), backend="native").y for cost in costs])
    digest = hashlib.sha256(answers)
    for dtype in (np.float32, np.float64):
        for shape in ((37, 50), (3, 1000), (1, 12_000)):
            z = np.random.default_rng(0).normal(size=shape).astype(dtype)
            for constraints in (jl.Constraints(-1, 1, -2, 2), jl.Constraints(prefix_upper=1)):
                y, pull_back = jax.vjp(lambda z: jl.project(z, constraints), z)
                digest.update(np.array([y, *pull_back(z)]))
        trend = np.resize(z, 40_001) + np.linspace(0, 10, 40_001, dtype=dtype)
        digest.update(np.array(jl.project(trend, jl.Constraints(prefix_lower=0, total=0))))
    supply = jl.ascending(z[0, :2000] ** 2 - z[0, :2000].min(), sense=">=", equality=True)
    digest.update(np.array(jl.solve(jl.costs.Power(0.25, 4.0, z[0, :2000]), supply).y))
    print(library.instruction_set(), digest.hexdigest())
"""
    runs = dict(
        filter(
            None,
            (
                run_python("-c", script, JAXLAC_ISA=name).split()
                for name in library.INSTRUCTION_SETS
            ),
        )
    )
    assert "baseline" in runs
    assert library.instruction_set() in runs
    assert len(set(runs.values())) == 1
