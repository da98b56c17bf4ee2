"""The native kernel. `make test-kernel` repeats these on each instruction set and sanitiser."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import exact_projections, kkt_residual, random_problems
from soak import COSTS, LIMIT, soak
from support import slow, split

import jaxlac as jl


@pytest.mark.parametrize("cost", [c if c == "sum" else slow(c) for c in COSTS])
def test_a_short_soak(cost):
    for _, worst, _ in soak(4000, 1, "native", (3, 17, 4200), (cost,)).values():
        assert worst <= LIMIT


@pytest.mark.parametrize("rows", [1, 2, 9])
@pytest.mark.parametrize("n", [1, 7, 8, 9])
def test_partial_tiles(rows, n, rng):
    problem = random_problems(rng, rows, n, total=n % 2, ties=True)
    z, constraints, weights = split(problem)
    y = jl.project(z, constraints, weights=weights, backend="native")
    assert_allclose(y, exact_projections(problem), rtol=0, atol=1e-12)


@pytest.mark.parametrize("shape", [(1, 50), (700, 13), (2, 5000)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_backward_pass_is_the_jacobian_of_its_blocks(shape, dtype, rng):
    z, alpha, cotangent = (rng.random(shape).astype(dtype) for _ in range(3))
    constraints = jl.ascending(alpha, 0.8)
    y, pull_back = jax.vjp(lambda z: jl.project(z, constraints, backend="native"), z)
    ends = np.asarray(jl.solve(jl.costs.Quadratic(z), constraints).multipliers) != 0
    free, expected = np.asarray((y > 0) & (y < 0.8)), np.zeros(shape)
    for row in range(shape[0]):
        for block in np.split(np.arange(shape[1]), np.flatnonzero(ends[row]) + 1):
            if len(moving := block[free[row, block]]):
                g = cotangent[row, moving]
                expected[row, moving] = g - ends[row, block[-1]] * g.mean(dtype=float)
    assert_allclose(pull_back(cotangent)[0], expected, atol=4 * np.finfo(dtype).eps)


@pytest.mark.parametrize("exponent", [1.25, 2.0, 4.0, 7.5])
def test_its_own_powers_at_every_scale(exponent):
    """With a free tail, y = (-linear / exponent) ** (1 / (exponent - 1))."""
    y = np.geomspace(1e-30, 1e30, 999)
    slope = exponent * y.astype(np.longdouble) ** (exponent - 1)
    found = jl.solve(
        jl.costs.Power(1.0, exponent, -slope.astype(float)), jl.Constraints(), backend="native"
    ).y
    # 1 / (exponent - 1) is rounded, and log(y) up to 70 magnifies that.
    assert_allclose(found, y, rtol=50 * np.finfo(float).eps)


def test_its_own_logarithm():
    underage = np.geomspace(1, 1e300, 999)
    cost = jl.costs.Newsvendor(underage, 1.0, jl.demand.Exponential(1.0))
    assert_allclose(
        jl.solve(cost, jl.Constraints(0), backend="native").y, np.log1p(underage), rtol=1e-15
    )


@pytest.mark.parametrize("shape", [(11, 30), (2, 6000)])
def test_garbage_in_a_row_stays_in_that_row(shape, rng):
    problem = random_problems(rng, *shape)
    z, constraints, weights = split(problem)
    clean = jl.solve(jl.costs.Quadratic(z, weights), constraints, backend="native")
    assert kkt_residual(clean.y, clean.prices, weights * (clean.y - z), problem).max() < 1e-14
    for name in problem:
        for garbage in (np.nan, np.inf, -np.inf, 1e308, -1e308, 5e-324):
            spoiled = problem[name].copy()
            spoiled[0, ::3] = garbage
            z, constraints, weights = split(problem | {name: spoiled})
            found = jl.solve(
                jl.costs.Quadratic(z, weights), constraints, backend="native", throw=False
            )
            assert_array_equal(found.y[1:], clean.y[1:])
            assert np.isfinite(found.y[0]).all() == found.ok[0]
