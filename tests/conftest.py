import os

# Must precede the import of JAX. Most of the suite's time is compilation, which this halves.
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0 " + os.environ.get("XLA_FLAGS", "")

import jax
import numpy as np
import pytest

jax.config.update("jax_enable_x64", True)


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
