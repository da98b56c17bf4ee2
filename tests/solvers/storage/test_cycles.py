"""A cycle's start: how far it is sought, and how many runs that takes."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from stores import Stores, kkt_residual
from support import slow

import jaxlac as jl
from jaxlac._core.fast_paths import VARIABLE
from jaxlac.costs import Linear, PiecewiseLinear

PRICES = np.array([1.0, 5.0] * 6)
BACKENDS = ["auto", slow("jax")]


@pytest.mark.parametrize("backend", BACKENDS)
def test_an_unbounded_member_takes_few_runs(dtype, backend):
    holding = np.array([[-1], [1], [1]], dtype)
    found = jl.solve(
        Linear(PRICES.astype(dtype)),
        jl.Storage(-1, 1, cyclic=True),
        stock_cost=Linear(holding),
        backend=backend,
        throw=False,
    )
    assert_array_equal(found.status, [jl.Status.UNBOUNDED, jl.Status.OK, jl.Status.OK])
    # Each of six rounds buys at 1, holds at 1 and sells at 5.
    assert_array_equal(found.value[1:], -18)
    assert found.steps.max() <= 24


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_best_start_at_any_distance(dtype, backend):
    """The stock has no bounds, and pays for its distance from a target."""
    targets = np.array([[0], [3], [-40], [700], [-1e4], [2e5]], dtype)
    found = jl.solve(
        Linear(PRICES.astype(dtype)),
        jl.Storage(-1, 1, stock_lower=None, cyclic=True),
        stock_cost=PiecewiseLinear([targets], [-0.5, 1]),
        backend=backend,
    )
    assert_array_equal(found.stock, targets + np.array([0, -1] * 6))
    assert_allclose(found.value, _value(targets), rtol=1e-6)


def _value(targets):
    """`PiecewiseLinear` is 0 at 0, so its least value is that far below."""
    least = np.where(targets > 0, -0.5 * targets, targets)[:, 0]
    return 12 * least + 6 * (1 - 5 + 0.5)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_start_that_only_a_later_step_bounds(dtype, backend):
    """The last flow and stock are free, but the first stock is bounded and its flow is small."""
    free = np.array([0, 0, np.inf], dtype)
    floors, ceilings = (np.array([[0], [1e5]], dtype) + x for x in (-free, 2 + free))
    store = jl.Storage(-1 - free, 1 + free, floors, ceilings, cyclic=True)
    found = jl.solve(Linear(np.array([1, 2, 4], dtype)), store, backend=backend)
    assert_allclose(found.y, [[1, 1, -2]] * 2, atol=4 * np.finfo(dtype).eps * 1e5)


@pytest.mark.slow
@pytest.mark.cpu
def test_a_held_stock_spares_the_search(rng, monkeypatch):
    prices = rng.uniform(10, 90, (50, 96))
    store = jl.Storage(-1, 1, 0, 3, retention=0.99, cyclic=True)
    found = jl.solve(Linear(prices), store)
    assert_array_equal(found.steps, 2)
    assert kkt_residual(found, store, lambda _: prices, np.zeros_like).max() < 1e-14

    stores = Stores.draw(rng, (200, 30), "cyclic", ties=True)
    usual = stores.solve()
    monkeypatch.setenv(VARIABLE, "held_stock")
    jax.clear_caches()
    searched = stores.solve()
    jax.clear_caches()
    assert searched.steps.sum() > usual.steps.sum()
    assert_allclose(usual.value, searched.value, rtol=1e-12, atol=1e-11)
