import contextlib
import gc
import os
import tomllib
import warnings
from pathlib import Path

import jax
import jaxlib
import numpy as np
import pytest

from jaxlac._backends.native.bindings.cuda import approval

# Most of the suite's time is compilation, which these cut to a third. Later versions of XLA refuse
# the second flag. The notebooks, the install test, the soak and the GPU check use XLA's defaults.
FLAGS = ["--xla_backend_optimization_level=0"]
if jaxlib.__version__.startswith("0.10."):
    FLAGS.append("--xla_cpu_use_fusion_emitters=false")
# A worker inherits them. Its flags must not differ, or it would run a self-check of its own.
GIVEN = os.environ.get("XLA_FLAGS", "")
if "JAXLAC_DEFAULT_XLA" not in os.environ:
    os.environ["XLA_FLAGS"] = " ".join([*(x for x in FLAGS if x not in GIVEN), GIVEN]).strip()
# Several processes share a GPU.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
os.environ["JAX_NUMPY_RANK_PROMOTION"] = "raise"
# Tracing makes many small objects, and lowering would describe pytest's deep stack for each one.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000)


ON_GPU = bool(approval.gpus())
KERNELS = ["native", "cuda"] if ON_GPU else ["native"]
OTHERS = ("jax", "callback")
TESTS = Path(__file__).parent
CHOSEN = tomllib.loads((TESTS / "chosen_cases.toml").read_text("utf-8"))


def pytest_addoption(parser):
    parser.addoption(
        "--emulate", action="store_true", help='run "native" and "auto" as emulated "cuda"'
    )


def pytest_configure(config):
    if ON_GPU and config.getoption("numprocesses", None):
        # One self-check, whose verdict the workers then find on record. They give any warning.
        with warnings.catch_warnings(action="ignore"):
            approval.decide()
    if config.getoption("--emulate"):
        import emulation

        emulation.in_place_of_the_cpu_kernel()


def backend_of(item):
    chosen = item.callspec.params if hasattr(item, "callspec") else {}
    return chosen.get("backend", chosen.get("sweep_backend"))


def is_chosen(item, kind, default):
    """Whether chosen_cases.toml names this case. The default is for a test that it lacks."""
    cases = CHOSEN[kind].get(item.path.relative_to(TESTS).as_posix(), {}).get(item.originalname)
    case = item.callspec.id if hasattr(item, "callspec") else ""
    return default if cases is None else case in cases


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """The other back ends compile for seconds, so `make test` takes most grids on kernels only."""
    emulates = config.getoption("--emulate")
    if emulates:
        items[:] = [
            item
            for item in items
            if backend_of(item) in (None, "native", "auto") and not item.get_closest_marker("cpu")
        ]
    for item in items:
        if backend_of(item) in OTHERS and not item.get_closest_marker("every_backend"):
            item.add_marker(pytest.mark.slow)
        if emulates:
            is_in_ci = is_chosen(item, "emulated", default=False)
        else:
            is_in_ci = not item.get_closest_marker("slow") or is_chosen(item, "slow", default=True)
        if not is_in_ci:
            item.add_marker(pytest.mark.exhaustive)


@pytest.fixture(autouse=True)
def _cpu_tests_stay_on_the_cpu(request):
    on_cpu = backend_of(request.node) == "native" or request.node.get_closest_marker("cpu")
    on_cpu = on_cpu or request.path.parent.name == "cpu"
    with (
        jax.default_device(jax.devices("cpu")[0]) if ON_GPU and on_cpu else contextlib.nullcontext()
    ):
        yield


@pytest.fixture
def compilations():
    events = []

    def listen(name, *_, **__):
        if name.endswith("backend_compile_duration"):
            events.append(name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(params=[*KERNELS, "jax", "callback"])
def backend(request):
    return request.param


@pytest.fixture(params=[*KERNELS, "jax"])
def sweep_backend(request):
    """The back ends that take two-sided sets."""
    return request.param


@pytest.fixture(params=[np.float32, pytest.param(np.float64, marks=pytest.mark.slow)])
def dtype(request):
    return request.param


@pytest.fixture
def x32():
    """JAX as most users have it."""
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True, scope="module")
def _free_executables():
    """Thousands of live executables would exhaust the process's memory mappings."""
    yield
    jax.clear_caches()
