"""Demand from data and from counts, against SciPy and plain sums."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import check_gradients, slow

import jaxlac as jl
from jaxlac import Status, costs, demand

UNDER = np.array([1e-4, 0.013, 0.31, 1.1, 7.3, 2e3, 3e4])
SIZES = np.array([[0.02], [0.7], [3.0], [15.5], [40.0], [1500.0], [2500.0], [1e6]])


def free(distribution, dtype, backend):
    """With nothing in the way, y is the quantile at underage / (underage + overage)."""
    return jl.solve(
        costs.Newsvendor(dtype(UNDER), 1, distribution), jl.Constraints(0), backend=backend
    )


def test_poisson_quantiles_and_costs(sweep_backend, dtype):
    solution, law = free(demand.Poisson(dtype(SIZES)), dtype, sweep_backend), stats.poisson(SIZES)
    y = law.ppf(UNDER / (UNDER + 1))
    assert_array_equal(solution.y, y)
    shortage = SIZES * law.sf(y - 1) - y * law.sf(y)
    assert_allclose(
        solution.value,
        ((UNDER + 1) * shortage + y - SIZES).sum(-1),
        rtol=max(1e-9, 40 * np.finfo(dtype).eps),
    )


def test_gamma_quantiles_and_costs(sweep_backend, dtype):
    shapes = SIZES[1:]
    solution = free(demand.Gamma(dtype(shapes), 2), dtype, sweep_backend)
    y = stats.gamma(shapes, scale=2).isf(1 / (UNDER + 1))
    eps = np.finfo(dtype).eps
    # In the left tail the slope is a small difference from 1.
    assert (np.abs(solution.y / y - 1) < 100 * eps * (1 + 0.1 / UNDER)).all()
    shortage = 2 * shapes * stats.gamma(shapes + 1, scale=2).sf(y) - y / (UNDER + 1)
    assert_allclose(
        solution.value, ((UNDER + 1) * shortage + y - 2 * shapes).sum(-1), rtol=max(1e-9, 40 * eps)
    )


@pytest.mark.parametrize("name", ["normal", "lognormal"])
def test_far_tails(name):
    under, z = (
        np.geomspace(1e-3, 1e300, 304),
        stats.norm.isf(1 / (np.geomspace(1e-3, 1e300, 304) + 1)),
    )
    distribution, y = (
        (demand.Normal(50, 1), 50 + z)
        if name == "normal"
        else (demand.LogNormal(0, 0.1), np.exp(z / 10))
    )
    assert_allclose(
        jl.solve(costs.Newsvendor(under, 1.0, distribution), jl.Constraints()).y, y, rtol=1e-14
    )


def test_scarce_supply_of_a_narrow_demand(dtype, rng):
    """Each price is then within rounding of an underage, where Newton steps alone creep."""
    under, mean = (dtype(rng.uniform(low, 25, 50)) for low in (20, 10))
    supply = jl.ascending(dtype(rng.uniform(0, 15, (64, 50))))
    assert (
        jl.solve(costs.Newsvendor(under, 5, demand.Normal(mean, mean / 10)), supply).steps.max()
        < 35
    )


def test_discrete_is_empirical_with_repeats(sweep_backend, dtype, rng):
    values, repeats = dtype(rng.integers(0, 12, (6, 5))), np.array([3, 0, 1, 2, 0, 2])
    under, supply = dtype(rng.uniform(1, 9, 5)), jl.ascending(dtype(rng.uniform(0, 12, (20, 5))))
    samples = np.repeat(values, repeats, axis=0)
    found, same = (
        jl.solve(costs.Newsvendor(under, 1, x), supply, backend=sweep_backend)
        for x in (demand.Discrete(values, dtype(repeats / 8)), demand.Empirical(samples))
    )
    gaps = samples - np.asarray(found.y)[:, None]
    assert_allclose(
        found.value, np.maximum(under * gaps, -gaps).mean(1).sum(-1), rtol=20 * np.finfo(dtype).eps
    )
    assert_allclose(found.y, same.y, atol=200 * np.finfo(dtype).eps)
    assert_allclose(found.prices, same.prices, atol=200 * np.finfo(dtype).eps)


DEMANDS = {
    "discrete": lambda x: demand.Discrete(3 * x, jax.nn.softmax(x[::-1], axis=0)),
    "poisson": lambda x: demand.Poisson(3 * x[0]),
    "gamma": lambda x: demand.Gamma(x[0] ** 8, 2 / x[0] ** 7),
}


@pytest.mark.parametrize(
    ("name", "backend"),
    [
        ("discrete", "native"),
        slow("poisson", "native"),
        slow("gamma", "native"),
        ("discrete", "jax"),
        ("poisson", "jax"),
        ("gamma", "callback"),
    ],
)
def test_gradients(name, backend, rng):
    def run(inputs):
        x, under, alpha = inputs
        solution = jl.solve(
            costs.Newsvendor(under, 1.0, DEMANDS[name](x)), jl.ascending(alpha), backend=backend
        )
        return solution.y, solution.value, solution.prices

    x = rng.uniform(0.8, 2.5, (7, 6))
    x[0, 0] = 2.7  # a shape above 2000
    check_gradients(run, (x, rng.uniform(2, 9, 6), rng.uniform(1, 9, 6)), rng)


@pytest.mark.slow
def test_the_gradient_in_a_large_mean_in_float32(x32):
    """At a fixed y it is underage - (underage + overage) P(D < y)."""
    means = np.array([0, 20, 900, 3e5], np.float32)
    fixed = jl.Constraints(means + 1, means + 1)
    gradient = jax.grad(
        lambda mean: jl.solve(costs.Newsvendor(3, 1, demand.Poisson(mean)), fixed).value
    )(means)
    assert_allclose(gradient, 3 - 4 * stats.poisson(means).cdf(means), atol=1e-4)


@pytest.mark.slow
def test_samples_are_not_copied_for_each_scenario():
    def value(samples, alpha):
        cost = costs.Newsvendor(20.0, 5.0, demand.Empirical(samples))
        return jax.vmap(lambda row: jl.solve(cost, jl.ascending(row)).value)(alpha).sum()

    samples, alpha = np.ones((1000, 10)), np.ones((1000, 10))
    used = jax.jit(jax.grad(value, (0, 1))).lower(samples, alpha).compile().memory_analysis()
    assert used.temp_size_in_bytes < 50 * (samples.nbytes + alpha.nbytes)


def test_a_failed_member_leaves_the_gradient_of_shared_samples_alone():
    def value(samples):
        cost = costs.Newsvendor(np.array([[3], [np.nan]]), 1, demand.Empirical(samples))
        solution = jl.solve(cost, jl.Constraints(0, 2))
        return jnp.where(solution.ok, solution.value, 0).sum(), solution.status

    gradient, status = jax.grad(value, has_aux=True)(np.array([5.0, 1.0]))
    assert status.tolist() == [Status.OK, Status.INVALID]
    assert_allclose(gradient, [1.5, -0.5])


@pytest.mark.parametrize(
    ("distribution", "message"),
    [
        (
            demand.Discrete([1, 2], [[0.5, 0.5], [0.5, 0.25]]),
            "the sum of the probabilities must be 1, but is 0.75 at index 1",
        ),
        (
            demand.Discrete([1, 2], [[0.5, 1.5], [0.5, -0.5]]),
            r"probabilities\[1\] must be at least 0, but is -0.5 at index 1",
        ),
        (demand.Discrete([1, np.inf], [0.5, 0.5]), "values must be finite, but is inf"),
        (demand.Discrete([1, 2, 3], [0.5, 0.5]), "3 values but 2 probabilities"),
        (
            demand.Discrete(pd.Series([1, 2]), pd.Series([0.2, 0.8], [1, 0])),
            "same labels in different orders",
        ),
        (demand.Poisson([1, -1]), "mean must be finite and at least 0, but is -1.0 at index 1"),
        (demand.Gamma([1, 0], 1), "shape must be positive and finite, but is 0.0 at index 1"),
    ],
)
def test_bad_parameters(distribution, message):
    with pytest.raises(ValueError, match=message):
        jl.solve(costs.Newsvendor(3, 1, distribution), jl.ascending([1, 1]))
