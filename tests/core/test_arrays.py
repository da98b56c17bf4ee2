"""Containers and dtypes."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from each_solver import by_callable, by_minimize, by_project, by_solve
from numpy.testing import assert_allclose, assert_array_equal
from support import slow, small_model

import jaxlac as jl


def has_float16():
    """XLA cannot compute with it on an x86-64 processor without F16C."""
    try:
        return bool(jax.jit(lambda x: x.astype(np.float32) > 0)(np.float16(1)))
    except jax.errors.JaxRuntimeError:
        return False


@pytest.mark.parametrize("solver", [by_project, by_solve, slow(by_minimize)])
def test_containers_and_dtypes(solver):
    expected = [0.5, 1.5, 0, 2]
    for convert in (list, tuple, np.array, jnp.array, pd.Series):
        if solver is by_minimize and convert in (list, tuple):
            continue  # In `args` these are pytrees, as everywhere in JAX.
        y = solver(convert([3, 4, 2, 4]), jl.ascending(convert([1, 1, 1, 1]), 5))
        assert y.dtype == np.float64
        assert_allclose(y, expected, atol=1e-9)
    for dtype in (jnp.float32, jnp.bfloat16, *[jnp.float16] * has_float16()):
        for alpha in ([1, 1, 1, 1.0], jnp.ones(4, dtype), np.ones(4, int)):
            y = solver(jnp.array([3, 4, 2, 4], dtype), jl.ascending(alpha, 5.0))
            assert y.dtype == dtype
            assert_allclose(y.astype(float), expected, atol=1e-5)


def test_half_precision_is_computed_wider():
    y = jl.project(jnp.full(2000, 3, jnp.bfloat16), jl.ascending(jnp.ones(2000, jnp.bfloat16)))
    assert_array_equal(y.astype(float), 1)


def test_strict_dtype_promotion(backend, rng):
    problem, yields = small_model(rng, backend=backend)
    with jax.numpy_dtype_promotion("strict"):
        gradient = jax.grad(problem.expected_cost)(jnp.ones(5), yields)
        y = jl.project(
            jnp.ones(3, jnp.float32), jl.Constraints(0, [1, 2, 3], total=1), backend=backend
        )
        for solver in (by_callable, by_minimize):
            jax.eval_shape(
                jax.grad(lambda z, solver=solver: solver(z, jl.ascending(z), backend=backend)[0]),
                jnp.ones(3),
            )
    assert (gradient < 0).all()
    assert y.dtype == np.float32


@pytest.mark.parametrize("integer", [False, slow(True)])
def test_tariffs_and_data_keep_float32_under_strict_promotion(sweep_backend, integer):
    def value(x):
        demands = (
            jl.demand.Poisson(x),
            jl.demand.Gamma(2, x),
            jl.demand.Discrete([1, 4], [0.5, 0.5]),
        )
        costs = [jl.costs.Newsvendor(x, 1, demand) for demand in demands]
        costs.append(jl.costs.PiecewiseLinear([0, 1], [-x, 0, 2]) + (lambda y: y**2))
        options = {"integer": integer, "backend": sweep_backend}
        return sum(jl.solve(cost, jl.ascending(x), **options).value for cost in costs)

    with jax.numpy_dtype_promotion("strict"):
        found = jax.eval_shape(jax.value_and_grad(value), jnp.ones(3, jnp.float32))
    assert [x.dtype for x in found] == [np.float32, np.float32]
