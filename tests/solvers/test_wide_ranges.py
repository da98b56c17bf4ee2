"""Weights and curvatures that span many orders of magnitude."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import exact_projections, random_problems
from support import split

import jaxlac as jl
from jaxlac import costs, demand


def exact_jacobian(curvature):
    """d y / d force, where `curvature * y + price = force` and the sum of y is fixed."""
    rate = np.array([1 / Fraction(float(x)) for x in curvature])
    return (np.diag(rate) - np.outer(rate, rate) / rate.sum()).astype(float)


@pytest.mark.parametrize("jacobian", [jax.jacrev, jax.jacfwd])
def test_a_coordinate_far_out_in_a_tail(jacobian, sweep_backend, dtype):
    def newsvendor(overage):
        cost = costs.Newsvendor(4, overage, demand.Normal(dtype([100, 100]), 10))
        solution = jl.solve(cost, jl.Constraints(0, total=300), backend=sweep_backend)
        return solution.y[0], solution.prices[0]

    # The first coordinate is so deep in its tail that its overage is the level.
    y, price = jacobian(newsvendor)(dtype([1, 2]))
    quantile = 0.9674215661017012  # of 5 / 6
    rate = 10 / (6 * np.exp(-(quantile**2) / 2) / np.sqrt(2 * np.pi))
    assert_allclose(y, [-rate, rate * 5 / 6], rtol=1e-5)
    assert_allclose(price, [-1, 0], atol=1e-6)

    def decay(c):
        total = jl.Constraints(total=50)
        return jl.solve(lambda y: jnp.exp(-y) + c * y, total, backend=sweep_backend).y[0]

    assert_allclose(jacobian(decay)(dtype([1, 1.5])), [-2, 2], rtol=1e-5)


@pytest.mark.parametrize("autodiff", ["reverse", "forward"])
def test_derivatives_with_weights_of_wide_spread(autodiff, sweep_backend, dtype, rng):
    """Every entry has its own relative accuracy, however small it is beside the others."""
    weights = (10 ** rng.uniform(-12, 12, (9, 5))).astype(dtype)
    z, total = rng.uniform(1, 2, (9, 5)).astype(dtype), jl.Constraints(total=dtype(3))
    jacobian = jax.jacrev if autodiff == "reverse" else jax.jacfwd

    def project(z, weights):
        return jl.project(z, total, weights=weights, backend=sweep_backend, autodiff=autodiff)

    def solve(z, weights):
        solution = jl.solve(costs.Quadratic(z, weights), total, backend=sweep_backend)
        return solution.y, solution.prices[0]

    of_solve, of_price = jax.jit(jax.vmap(jacobian(solve)))(z, weights)
    expected = np.array([exact_jacobian(w) * w for w in weights])
    tolerance = 32 * np.finfo(dtype).eps
    assert_allclose(jax.jit(jax.vmap(jacobian(project)))(z, weights), expected, rtol=tolerance)
    assert_allclose(jacobian(project)(z[0], weights[0]), expected[0], rtol=tolerance)
    assert_allclose(of_solve, expected, rtol=tolerance)
    assert_allclose(of_price * (1 / weights).sum(-1, keepdims=True), 1, rtol=tolerance)


@pytest.mark.slow
def test_minimize_beside_a_nearly_flat_coordinate():
    def first(c):
        fun = lambda y: jnp.sum(jnp.exp(-y) + c * y)  # noqa: E731
        return jl.minimize(fun, np.zeros(2), jl.Constraints(total=50)).y[0]

    assert_allclose(jax.grad(first)(np.array([1, 1.5])), [-2, 2], rtol=1e-6)


def test_extreme_weights_are_right_or_refused(sweep_backend, dtype, rng):
    info, rows = np.finfo(dtype), 240
    problem = random_problems(rng, rows, 5)
    exponents = rng.integers(info.minexp - 20, info.maxexp - 4, (rows, 1))
    extreme = rng.random((rows, 5)) < rng.choice([0.3, 0.7, 1], (rows, 1))
    problem["weights"] = (problem["weights"] * 2.0 ** (exponents * extreme)).astype(dtype)
    powers = rng.choice([0, 0, 18, -18, info.maxexp // 2 - 4], rows)
    # The oracle's levels are bounded, so it gets weights of at most 1 and a set of order 1.
    usable = (problem["weights"] > 0).all(-1) & (np.abs(exponents[:, 0]) < 1000)
    weights = np.where(usable[:, None], problem["weights"], 1).astype(float)
    expected = exact_projections({**problem, "weights": weights / weights.max(-1, keepdims=True)})
    problem = {k: weights if k == "weights" else (v.T * 2.0**powers).T for k, v in problem.items()}
    z, constraints, weights = split({k: v.astype(dtype) for k, v in problem.items()})
    options = {"backend": sweep_backend, "throw": False}
    for y in (
        jl.project(z, constraints, weights=weights, **options),
        jl.solve(costs.Quadratic(z, weights), constraints, **options).y,
    ):
        y = np.asarray(y, float) / 2.0 ** powers[:, None]
        answered = ~np.isnan(y).any(-1)
        assert_allclose(y[answered], expected[answered], rtol=0, atol=200 * info.eps)
        assert answered[(np.abs(exponents[:, 0]) < info.maxexp // 2) & (abs(powers) < 20)].all()
        assert not answered.all()


def test_a_weight_out_of_range_is_named(sweep_backend):
    bounds = 0, [0.6, 1.6, 1.9, 1], [-0.8, -0.6, 0.7, 0.8], [0.8, 2.1, 3.1, 3.7]
    z, constraints = np.float32([0.8, 2.7, 2.7, 1.5]), jl.Constraints(*map(np.float32, bounds))

    def project(least):
        weights = np.float32([1, 1, least, 1])
        return jl.project(z, constraints, weights=weights, backend=sweep_backend)

    assert_allclose(project(1e-30), [0.5, 1.6, 0.6, 1], rtol=1e-6)
    with pytest.raises(jl.SolverError, match="weights from 1e-37 to 1 are beyond what float32"):
        project(1e-37)
    with pytest.raises(jl.SolverError, match="weights"):
        project(1e-39)


@pytest.mark.parametrize("stored", [False, True])
def test_a_large_neighbour_does_not_blur_a_kink(stored, dtype):
    """Each y is on its middle kink, and the value is that of the pieces to its left."""
    kinks = np.array([[0.5, 1e5], [1, 1e6], [1.5, 2e6]], dtype)
    slopes = np.array([[-3, -3], [-1, -1], [2, 2], [5, 5]], dtype)
    limits = jl.Storage(0, 3e6) if stored else jl.Constraints(0, 3e6)

    def value(kinks, slopes):
        return jl.solve(jl.costs.PiecewiseLinear(kinks, slopes), limits).value

    in_kinks, in_slopes = jax.grad(value, (0, 1))(kinks, slopes)
    ulps = {"rtol": 0, "atol": 16 * np.finfo(dtype).eps}
    assert_allclose(in_kinks, [[-2, -2], [-1, -1], [0, 0]], **ulps)
    assert_allclose(in_slopes / kinks[1:2], [[0.5, 0.1], [0.5, 0.9], [0, 0], [0, 0]], **ulps)


@pytest.mark.parametrize("stored", [False, True])
def test_a_large_neighbour_does_not_put_a_free_y_on_a_kink(stored, dtype):
    """A bound on the first sum holds y[0] inside its second piece."""
    kinks = np.array([[0.5, 1e5], [1, 1e6], [1.5, 2e6]], dtype)
    slopes = np.array([[-3, -3], [-1, -1], [2, 2], [5, 5]], dtype)
    most = np.array([0.75, 3e6], dtype)

    def solved(kinks, slopes, most):
        limits = jl.Storage(-9, 3e6, -9, most) if stored else jl.Constraints(-9, prefix_upper=most)
        return jl.solve(jl.costs.PiecewiseLinear(kinks, slopes), limits)

    found = jax.grad(lambda *x: solved(*x).value, (0, 1, 2))(kinks, slopes, most)
    for x, expected in zip(found, ([-2, 0, 0], [0.5, 0.25, 0, 0], -1), strict=True):
        assert_allclose(x[..., 0], expected, rtol=0, atol=16 * np.finfo(dtype).eps)
    moves = jax.grad(lambda *x: solved(*x).y[0], (0, 2))(kinks, slopes, most)
    assert not moves[0].any()
    assert_allclose(moves[1], [1, 0])
