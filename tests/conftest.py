import collections
import contextlib
import gc
import os
import warnings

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
# Each takes half a minute or more, and has a quicker twin in CI. `make test-all` runs them.
DEAREST = (
    "test_prefix_bounds_hold_at_a_million[jax",
    "test_sharded_scenarios_on_four_devices[plant",
    "test_sharded_scenarios_on_four_devices[two_stage:jax",
    "test_tracking_a_reachable_target[float32-2000]",
)
# Of the slow tests on the reference back end, CI takes those in these files.
ON_CALLBACK = ("test_project.py", "test_solve.py", "test_bad_input.py", "test_interface.py")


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


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """The other back ends compile for seconds, so `make test` takes most grids on kernels only."""
    if config.getoption("--emulate"):
        items[:] = [
            item
            for item in items
            if backend_of(item) in (None, "native", "auto") and not item.get_closest_marker("cpu")
        ]
        # NVRTC takes seconds for each kernel, so CI takes every fifth test.
        for i, item in enumerate(items):
            if i % 5:
                item.add_marker(pytest.mark.exhaustive)
    grids = collections.defaultdict(list)
    for item in items:
        if backend_of(item) in OTHERS and not item.get_closest_marker("every_backend"):
            item.add_marker(pytest.mark.slow)
        if item.get_closest_marker("slow"):
            grids[item.function, backend_of(item)].append(item)
        is_left_out = backend_of(item) == "callback" and item.path.name not in ON_CALLBACK
        if item.name.startswith(DEAREST) or (is_left_out and item.get_closest_marker("slow")):
            item.add_marker(pytest.mark.exhaustive)
    # CI takes a sample of the dearest grids. An odd stride meets both dtypes.
    for (_, backend), cases in grids.items():
        stride = 9 if backend in OTHERS else 5 if len(cases) > 24 else 3 if len(cases) > 8 else 1
        for i, item in enumerate(cases):
            if i % stride:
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
