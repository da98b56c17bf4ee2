"""Derivatives at round numbers, where bounds and kinks are met with multipliers of 0."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from soak import CALLABLE_LIMIT, soak_round_stores
from support import slow

import jaxlac as jl
from jaxlac import costs


@pytest.mark.slow
def test_a_store_that_does_not_move_with_its_prices(sweep_backend, dtype):
    def flows(p):
        tariff = costs.PiecewiseLinear([0], [p, p / 0.9]) + costs.Quadratic(0, 0.5)
        return jl.solve(tariff, jl.Storage(-1, 0.45, 0, 2, start=2), backend=sweep_backend).y

    assert not jax.jacrev(flows)(np.array([32.5, 35.1, 32.5, 33.3], dtype)).any()


def test_a_rounding_error_beside_a_kink(sweep_backend):
    cost = costs.PiecewiseLinear([0], [[-4, -4, -2], [-3, -3, -1]]) + costs.Quadratic(0)

    def y(t):
        return jl.solve(cost, jl.Constraints(-2, 2, -t, 2 - t), backend=sweep_backend).y

    assert_allclose(jax.jacfwd(y)(0.0), [-0.5, -0.5, 0], atol=1e-14)


def test_prices_that_are_zero_on_both_sides(sweep_backend):
    def prices(t):
        constraints = jl.Constraints(-1, [1, 1 + t], 0, 1)
        return jl.solve(costs.Quadratic([0, 1]), constraints, backend=sweep_backend).prices

    assert not jax.jacfwd(prices)(0.0).any()


@pytest.mark.parametrize("hinge", [jax.nn.relu, slow(lambda x: jax.numpy.maximum(x, 0))])
def test_the_value_in_a_callable_s_kink_that_has_no_multiplier(hinge):
    def value(kink):
        def cost(y):
            return 10 * y + 5 * hinge(y - jax.numpy.array([0.5, kink])) + 2.5 * y * y

        return jl.solve(cost, jl.Constraints(-1, 0.5, 0, 1)).value

    assert_allclose(jax.grad(value)(-0.5), -5)


@pytest.mark.slow
@pytest.mark.parametrize("store", [jl.Storage(-1, 1, 0, 2), jl.Constraints(-1, 1, 0, 2)])
def test_the_bill_has_a_subgradient_in_loads_of_zero(store, rng):
    loads, sell = rng.integers(-1, 2, (500, 4)) / 2, rng.integers(1, 4, (500, 4)) * 1.0

    def bill(load):
        own = jax.numpy.where(load >= 0, sell + 2, sell) * load
        return jl.solve(costs.PiecewiseLinear([-load], [sell, sell + 2]), store).value + own.sum(-1)

    gradient = jax.grad(lambda load: bill(load).sum())(loads)
    for i, step in enumerate(np.eye(4) / 64):
        left, right = np.diff([bill(loads + k * step) for k in (-1, 0, 1)], axis=0) * 64
        assert ((left - 1e-9 <= gradient[:, i]) & (gradient[:, i] <= right + 1e-9)).all()


@pytest.mark.slow
def test_a_tiny_entry_is_no_tie():
    def log_softmax(scores):
        return jax.numpy.log(jl.solve(costs.Entropy(scores), jl.Constraints(total=1)).y[0])

    assert_allclose(jax.grad(log_softmax)(np.array([-40, 0], np.float32)), [1, -1], rtol=1e-4)


def test_a_kink_that_moves_is_followed_only_if_another_is_cheaper_to_leave():
    """The flows must sum to 0. Of the slopes around their kinks, [2, 3] lies inside [1, 4]."""

    def flows(kinks):
        cost = costs.PiecewiseLinear([kinks], [[1, 2], [4, 3]])
        return jl.solve(cost, jl.Storage(-1, 1, 0, 2, start=1, end=1)).y

    assert_allclose(jax.jacrev(flows)(np.zeros(2)), [[1, 0], [-1, 0]], atol=1e-14)


@pytest.mark.parametrize("kind", ["a start", "a cycle", "a kinked stock", "sums"])
@pytest.mark.slow
def test_the_jacobian_in_the_costs_wherever_both_sides_agree(kind, rng):
    """In tenths, so that the ties hold only to rounding."""
    rows, n = 1000, 5

    def tenths(low, high, shape=(rows, n)):
        return rng.integers(low, high + 1, shape) / 10

    arrays = np.stack([tenths(-6, 6), tenths(-1, 1), tenths(1, 1)])
    amounts = tenths(1, 3), tenths(0, 2), tenths(2, 4), tenths(0, 2, (rows, 1))
    others = *amounts, rng.choice([1, 0.5], (rows, 1))

    def y(arrays, jump, upper, size, start, retention):
        slopes, kink, reserve = arrays
        cost = costs.PiecewiseLinear([kink], [slopes, slopes + jump]) + costs.Quadratic(0)
        if kind == "sums":
            return jl.solve(cost, jl.Constraints(-0.2, upper, -start, size - start)).y
        ending = {"cyclic": True} if kind == "a cycle" else {"start": start[:, 0]}
        penalty = costs.PiecewiseLinear([reserve], [-jump, 0]) if kind == "a kinked stock" else None
        store = jl.Storage(-0.2, upper, 0, size, retention=retention, **ending)
        return jl.solve(cost, store, stock_cost=penalty).y

    @jax.jit
    def moved(direction, arrays, *others):
        return jax.jvp(lambda x: y(x, *others), (arrays,), (direction,))

    for direction in np.eye(3 * n).reshape(-1, 3, 1, n) + 0 * arrays:
        points = (moved(direction, arrays + h * direction, *others)[0] for h in (-1e-6, 0, 1e-6))
        left, right = np.diff(list(points), axis=0) / 1e-6
        agree = np.abs(left - right).max(-1) < 1e-6
        assert agree.mean() > 0.5
        assert agree.mean() < 0.97 or direction[2].any()
        for dtype in (np.float64, np.float32):
            found = moved(*(x.astype(dtype) for x in (direction, arrays, *others)))[1]
            assert_allclose(found[agree], right[agree], atol=1e-5)


@pytest.mark.slow
def test_a_short_soak_of_round_stores():
    [found] = soak_round_stores(300, 0, "native", ["free"], [np.float32]).values()
    _, refused, worst, checked, wrong = found
    assert (refused, wrong) == (0, 0)
    assert worst <= CALLABLE_LIMIT
    assert checked > 400
