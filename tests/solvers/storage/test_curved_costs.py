"""Costs that a store reaches by a sequence of models."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from optional import cp
from scipy import special, stats
from stores import kkt_residual, with_cvxpy
from support import slow

import jaxlac as jl
from jaxlac import costs

N = 10
PRICE = np.random.default_rng(0).uniform(2, 8, N).astype(np.float32)
LOAD = np.random.default_rng(1).uniform(0.5, 2, N).astype(np.float32)
SAMPLES = np.random.default_rng(2).gamma(3, 0.5, (40, N)).astype(np.float32)
BUYING = costs.Linear(PRICE), lambda y: PRICE + 0 * y
FREE = None, np.zeros_like


def peak(y):
    """The inner kink hides the outer one."""
    return PRICE * y + 8 * jnp.maximum(LOAD + jnp.maximum(y / 0.75, 0.5 * y) - 1.5, 0)


def peak_slope(y):
    return PRICE + 8 * np.where(y < 0, 0.5, 1 / 0.75) * (LOAD + np.maximum(y / 0.75, 0.5 * y) > 1.5)


# Each has the flow's cost and slope, the stock's, and whether goods are only bought.
CASES = {
    "power": ((costs.Power(0.25, 4, PRICE), lambda y: y**3 + PRICE), FREE, False),
    "softplus": (
        BUYING,
        (lambda s: 4 * jax.nn.softplus(1 - s), lambda s: -4 * special.expit(1 - s)),
        False,
    ),
    "pole": (BUYING, (costs.Logarithmic(LOAD), lambda s: -LOAD / s), False),
    "y log y": (
        (lambda y: 0.125 * y * jnp.log(y) + PRICE * y, lambda y: 0.125 * (np.log(y) + 1) + PRICE),
        FREE,
        True,
    ),
    "poisson": (
        BUYING,
        (
            costs.Newsvendor(9, 0.5, jl.demand.Poisson(4)),
            lambda s: 9.5 * stats.poisson.cdf(s, 4) - 9,
        ),
        True,
    ),
    "hidden kinks": ((peak, peak_slope), FREE, False),
    "many kinks": (
        BUYING,
        (
            lambda s: 9 * jax.nn.relu(SAMPLES - s[None]).mean(0),
            lambda s: -9 * (s[:, None] < SAMPLES).mean(1),
        ),
        True,
    ),
}


def stores(rng, dtype, only_bought, rows=12, **options):
    def draw(*choices):
        return rng.choice(choices, (rows, 1)).astype(dtype)

    inflow = rng.uniform(-2, -0.2, (rows, N)) if only_bought else rng.normal(0, 0.1, (rows, N))
    box = (0, None) if only_bought else (-1, 1)
    return jl.Storage(
        *box, 0, draw(3, np.inf), inflow=inflow.astype(dtype), retention=draw(1, 0.8), **options
    )


@pytest.mark.parametrize("name", ["power", *map(slow, list(CASES)[1:])])
def test_the_kkt_conditions_hold(rng, dtype, name):
    (flow, flow_slope), (stock, stock_slope), only_bought = CASES[name]
    store = stores(rng, dtype, only_bought, start=1)
    found = jl.solve(flow, store, stock_cost=stock)
    assert found.y.dtype == dtype
    assert found.steps.max() <= 16
    assert kkt_residual(found, store, flow_slope, stock_slope).max() < 256 * np.finfo(dtype).eps


@pytest.mark.slow
def test_a_sharp_softplus(rng, sweep_backend):
    """Beyond its bend the slope is flat to rounding, and says nothing of where the stock is."""
    prices, store = rng.uniform(20, 80, (8, 48)), jl.Storage(-1, 1, 0, 4, retention=0.9995)
    found = jl.solve(
        costs.Linear(prices),
        store,
        stock_cost=lambda s: 0.2 * jax.nn.softplus(100 * (1 - s)),
        backend=sweep_backend,
    )
    slopes = (lambda _: prices), lambda s: -20 * special.expit(100 * (1 - s))
    assert found.steps.max() <= 16
    assert kkt_residual(found, store, *slopes).max() < 256 * np.finfo(float).eps


@pytest.mark.slow
def test_a_cycle_with_no_bounds_at_all(sweep_backend):
    """The first model is as steep as any can be, and the start must be given room."""
    store = jl.Storage(stock_lower=None, inflow=20 * (LOAD - 1), retention=0.875, cyclic=True)
    found = jl.solve(
        costs.Power(0.25, 4, PRICE),
        store,
        stock_cost=costs.Quadratic(900.0, 0.01),
        backend=sweep_backend,
    )
    slopes = (lambda y: y**3 + PRICE), lambda s: 0.01 * (s - 900)
    assert kkt_residual(found, store, *slopes) < 256 * np.finfo(np.float32).eps


@pytest.mark.slow
def test_against_a_conic_solver():
    store = jl.Storage(stock_upper=3, inflow=-LOAD.astype(float), retention=0.9, end=1)
    found = jl.solve(lambda y: jnp.exp(y) + PRICE * y, store, stock_cost=costs.Logarithmic(0.5))
    _, value, _, stock = with_cvxpy(
        lambda y, s: cp.exp(y) + cp.multiply(PRICE, y) - cp.log(s) / 2, store, N
    )
    assert_allclose(found.value, value, rtol=1e-8)
    assert_allclose(found.stock, stock, atol=1e-4)


@jax.custom_jvp
def dead_band(x):
    return jnp.maximum(jnp.abs(x) - 0.5, 0) ** 2


dead_band.defjvps(lambda dx, _, x: 2 * (x - jnp.clip(x, -0.5, 0.5)) * dx)
TWO_ROOTS = {
    "a dead band": (
        lambda x: 3 * jax.nn.relu(jnp.abs(x) - 0.5),
        lambda x: 3 * cp.pos(cp.abs(x) - 0.5),
    ),
    "Huber": (optax.huber_loss, lambda x: cp.huber(x) / 2),
    "a custom rule": (dead_band, lambda x: cp.pos(cp.abs(x) - 0.5) ** 2),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "on_stock"),
    [("a dead band", False), ("Huber", True), ("a custom rule", False)],
)
def test_a_switch_with_two_roots(name, on_stock, rng):
    ours, theirs = TWO_ROOTS[name]
    prices = rng.integers(-8, 9, (8, 6)).astype(np.float32) / 2
    store = jl.Storage(-2, 2, -3, 3, start=1)
    linear = jl.costs.Linear(prices)
    found = jl.solve(
        linear if on_stock else linear + ours, store, stock_cost=ours if on_stock else None
    )
    for price, value in zip(prices, found.value, strict=True):

        def costs(y, stock, price=price):
            return cp.multiply(price, y) + theirs(stock if on_stock else y)

        assert_allclose(value, with_cvxpy(costs, store, 6)[1], rtol=1e-5, atol=1e-5)
