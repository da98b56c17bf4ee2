import gc
import os

import jax
import jaxlib
import numpy as np
import pytest

# Most of the suite's time is compilation, which these cut to a third. Later versions of XLA refuse
# the second flag. The notebooks, the install test and the soak run with XLA's defaults.
FLAGS = ["--xla_backend_optimization_level=0"]
if jaxlib.__version__.startswith("0.10."):
    FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ["XLA_FLAGS"] = " ".join([*FLAGS, os.environ.get("XLA_FLAGS", "")])

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
os.environ["JAX_NUMPY_RANK_PROMOTION"] = "raise"
# Tracing makes many small objects, and lowering would describe pytest's deep stack for each one.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The other back ends compile for seconds, so `make test` takes most grids on "native" only."""
    for item in items:
        chosen = item.callspec.params if hasattr(item, "callspec") else {}
        backend = chosen.get("backend", chosen.get("sweep_backend"))
        if backend in ("jax", "callback") and not item.get_closest_marker("every_backend"):
            item.add_marker(pytest.mark.slow)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(params=["native", "jax", "callback"])
def backend(request):
    return request.param


@pytest.fixture(params=["native", "jax"])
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
