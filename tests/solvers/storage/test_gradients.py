"""A store's derivatives, against central differences and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from stores import Stores
from support import check_gradients, slow

import jaxlac as jl
from jaxlac.costs import Linear, PiecewiseLinear, Quadratic

PRICE = np.array([30.0, 12, 10, 25, 60, 45, 20, 70])


def outputs(found):
    return (
        found.y,
        found.stock,
        found.value,
        found.prices,
        found.multipliers,
        found.bound_multipliers,
    )


def generic(rng, n, ending, curved):
    """No ties, and no bound without slack. Some bounds are infinite."""
    stores = Stores.draw(rng, (8, n), ending, curved)
    x = stores.storage

    def widened(side, sign):
        return side + sign * rng.uniform(0.01, 0.1, side.shape)

    bounds = {
        name: widened(getattr(x, name), 1 if "upper" in name else -1) for name in list(vars(x))[:4]
    }
    return stores._replace(storage=x._replace(**bounds, retention=x.retention - 1e-3))


@pytest.mark.parametrize(
    ("n", "ending", "curved", "callables"),
    [
        (6, "end", (True, False), False),
        slow(6, "free", (False, False), True),
        slow(6, "free", (False, True), True),
        slow(1, "free", (True, True), False),
        (6, "cyclic", (False, False), False),
        slow(6, "cyclic", (True, True), False),
        slow(1, "cyclic", (False, True), False),
    ],
)
def test_every_array_of_a_random_store(rng, n, ending, curved, callables):
    stores = generic(rng, n, ending, curved)
    check_gradients(lambda x: outputs(x.solve(callables)), stores, rng, step=1e-7, tolerance=1e-5)


@pytest.mark.slow
def test_smooth_costs_and_a_hidden_kink(rng):
    def solved(inputs):
        price, peak, weight, store = inputs

        def cost(y):
            return price * y + 9 * jnp.maximum(jnp.maximum(y / 0.75, y / 2) - peak, 0)

        return outputs(jl.solve(cost, store, stock_cost=lambda s: weight * jnp.exp(-s)))

    store = jl.Storage(-1.1, 0.9, 0.1, 2.3, 0.4, inflow=rng.normal(0, 0.1, 8), retention=0.95)
    check_gradients(solved, (PRICE / 5, 0.6, 7.0, store), rng, tolerance=1e-5)


@pytest.mark.parametrize("cyclic", [False, slow(True)])
def test_at_ties_the_value_has_a_subgradient(cyclic):
    """It is convex in the bounds and the inflow, and concave in the prices."""

    @jax.jit
    @jax.value_and_grad
    def value(x):
        store = jl.Storage(x[0], x[1], x[2], x[3], inflow=x[4], cyclic=cyclic)
        return jl.solve(Linear(x[5]), store, stock_cost=PiecewiseLinear([x[6]], [-10, 0])).value

    point = np.array([[-1], [1], [0], [2], [0], [0], [1.0]]) + np.eye(7)[:, 5:6] * PRICE.round(-1)
    here, gradient = value(point)
    for i in np.ndindex(point.shape):
        step = np.zeros_like(point)
        step[i] = 1e-4
        sides = sorted(
            [(value(point + step)[0] - here) / 1e-4, (here - value(point - step)[0]) / 1e-4]
        )
        assert sides[0] - 1e-7 <= gradient[i] <= sides[1] + 1e-7, i


@pytest.mark.slow
@pytest.mark.parametrize("cyclic", [False, True])
def test_fixed_flows(rng, cyclic):
    def solved(inputs):
        fixed, price, kept = inputs
        lower, upper = (jnp.where(np.arange(8) % 2, fixed, side) for side in (-1.2, 1.3))
        store = jl.Storage(lower, upper, -0.5, 1.7, retention=kept, cyclic=cyclic)
        return outputs(jl.solve(Linear(price), store, stock_cost=Quadratic(1, 3)))

    check_gradients(solved, (rng.uniform(-0.5, 0.5, 8), PRICE, 0.9), rng)


@pytest.mark.slow
def test_a_cycle_whose_flows_are_all_held():
    """Only the pull decides how high it runs: its mean is that of the centres."""

    def stock(center):
        store = jl.Storage(-1, 1, None, cyclic=True)
        return jl.solve(Linear([9, -9, 9, -9]), store, stock_cost=Quadratic(center)).stock

    assert_allclose(jax.jacobian(stock)(jnp.arange(4.0)), np.full((4, 4), 0.25), atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("wear", [None, 2.0])
def test_at_round_numbers_a_cycle_stays_closed(rng, wear):
    """A flow and a stock reach their bounds together. The tangent must be that of one piece."""
    price = rng.uniform(1, 9, (200, 12))

    def solved(limits):
        cost = Linear(price) + Quadratic(0, wear) if wear else Linear(price)
        found = jl.solve(cost, jl.Storage(-limits[0], limits[0], 0, limits[1], cyclic=True))
        return found.y, found.stock, (price * found.y + (wear or 0) * found.y**2 / 2).sum(-1)

    at = np.array([1.0, 2.0])
    for direction in np.eye(2):
        (*_, bill), (dy, d_stock, d_bill) = jax.jvp(solved, (at,), (direction,))
        assert_allclose(d_stock - np.roll(d_stock, 1, -1), dy, atol=1e-9)
        below, above = ((solved(at + h * direction)[2] - bill) / h for h in (-1e-6, 1e-6))
        assert ((below - 1e-6 <= d_bill) & (d_bill <= above + 1e-6)).all()


@pytest.mark.slow
def test_float32_over_a_year(rng):
    price, mix = rng.normal(50, 15, (2, 8760)).astype(np.float32)

    @jax.jit
    def gradients(dtype_of):
        def loss(price, kept, center):
            found = jl.solve(
                Linear(price),
                jl.Storage(-1, 1, 0, 4, retention=kept),
                stock_cost=Quadratic(center, 9),
            )
            return found.value + found.stock @ mix

        inputs = (jnp.asarray(x, dtype_of.dtype) for x in (price, 0.875, 2))
        return jax.grad(loss, (0, 1, 2))(*inputs)

    for single, double in zip(*map(gradients, (np.float32(0), np.float64(0))), strict=True):
        assert single.dtype == np.float32
        assert_allclose(single, double, atol=2e-5 * np.abs(double).max())


@pytest.mark.slow
def test_forward_mode_and_second_derivatives():
    """The Hessian of the value in the prices is the Jacobian of y."""

    def solved(price):
        return jl.solve(
            Linear(price) + Quadratic(0, 40),
            jl.Storage(-1, 1, 0, 1, retention=0.9),
            stock_cost=Quadratic(1, 5),
        )

    jacobian = jax.jacfwd(lambda price: solved(price).y)(PRICE)
    assert np.abs(jacobian).max() > 0.01
    assert_allclose(jax.hessian(lambda price: solved(price).value)(PRICE), jacobian, atol=1e-14)
    assert_allclose(jax.jacrev(lambda price: solved(price).y)(PRICE), jacobian, atol=1e-14)


def test_a_failed_member_leaves_a_shared_gradient_alone():
    def total(price, kept, ends):
        found = jl.solve(
            Linear(price), jl.Storage(-1, 1, 0, 2.5, end=ends, retention=kept), throw=False
        )
        return jnp.where(found.ok, found.value + found.stock.sum(-1), 0).sum()

    gradient = jax.grad(total, (0, 1))
    three, same = (gradient(PRICE, 0.9, np.array(x)) for x in ([0.5, 99, np.nan], [0.5, 0.5, 0.5]))
    assert_array_equal(np.isfinite(three[0]), True)
    assert_allclose(3 * three[0], same[0])
    assert_allclose(3 * three[1], same[1])


@pytest.mark.slow
@pytest.mark.parametrize("cyclic", [False, True])
def test_strict_dtype_promotion(sweep_backend, cyclic):
    def loss(price):
        store = jl.Storage(-price, price, cyclic=cyclic)

        def cost(y):
            return jnp.cosh(y) + jnp.abs(y - price)

        return jl.solve(cost, store, stock_cost=Quadratic(1), backend=sweep_backend).stock.sum()

    with jax.numpy_dtype_promotion("strict"):
        assert jax.eval_shape(jax.grad(loss), jnp.ones(3, jnp.float32)).dtype == np.float32
