"""`costs.Metered`: gradients, against differences of another solver's optimum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from meters import best_bill
from numpy.testing import assert_allclose
from support import slow

import jaxlac as jl
from jaxlac.costs import Metered, PiecewiseLinear, Quadratic

N = 6
SETS = {"store": jl.Storage(-1, 1, 0, 2, 0.5), "set": jl.Constraints(-1, 1, -0.5, 1.5)}


def pieces(x):
    return [0.0, x["peak"], x["limit"]], [x["sell"], x["buy"], x["buy"] + 5, np.inf]


def cost_of(x, kind="pieces"):
    inner = PiecewiseLinear(*pieces(x))
    if kind == "function":
        limit = PiecewiseLinear([x["limit"]], [0, np.inf])
        inner = limit + (
            lambda g: jnp.maximum(x["sell"] * g, x["buy"] * g) + 5 * jax.nn.relu(g - x["peak"])
        )
    return Metered(inner, x["load"], x["charge"], x["discharge"])


def by_highs(x):
    return best_bill(*pieces(x), x["load"], x["charge"], x["discharge"], either=False)


def moved(x, direction, step):
    return jax.tree.map(lambda x, d: x + step * d, x, direction)


def each_direction(x, rng):
    """A random one in each array."""
    zeros = jax.tree.map(np.zeros_like, x)
    return [zeros | {name: rng.normal(size=np.shape(x[name]))} for name in x]


def dot(a, b):
    return sum(np.vdot(a[name], b[name]) for name in a)


def random_home(rng):
    buy = rng.uniform(2, 9, N)
    return {
        **{"buy": buy, "sell": buy * rng.uniform(0.2, 0.9, N), "peak": 1.2, "limit": 1.9},
        **{"load": rng.permutation([-0.6, 0.3, 0.5, 1.4, 1.7, 2.0]) + rng.uniform(0, 0.1, N)},
        **{"charge": 0.83, "discharge": rng.uniform(0.7, 0.95, N)},
    }


@pytest.mark.parametrize("where", SETS)
@pytest.mark.parametrize("kind", ["pieces", slow("function")])
def test_the_bill(kind, where, sweep_backend, dtype, rng):
    def bill(x):
        return jl.solve(cost_of(x, kind), SETS[where], backend=sweep_backend).value

    gradient = jax.jit(jax.grad(bill))
    for _ in range(3):
        x = random_home(rng)
        found = gradient(jax.tree.map(dtype, x))
        for d in each_direction(x, rng):
            ahead, behind = (by_highs(moved(x, d, step)) for step in (1e-5, -1e-5))
            assert_allclose(dot(found, d), (ahead - behind) / 2e-5, atol=1e-4)


@pytest.mark.parametrize("where", SETS)
@pytest.mark.parametrize("kind", ["pieces", slow("function")])
def test_with_round_numbers_it_is_a_subgradient(kind, where, sweep_backend, dtype, rng):
    """The loads lie on the breakpoints, where the kink of the losses meets the tariff's."""

    def bill(load, x):
        return jl.solve(cost_of(x | {"load": load}, kind), SETS[where], backend=sweep_backend).value

    gradient = jax.jit(jax.grad(bill))
    for _ in range(6):
        buy = rng.integers(2, 7, N).astype(float)
        x = {"buy": buy, "sell": buy - rng.integers(0, 3, N), "peak": 1.0, "limit": 3.0}
        x |= {"load": rng.choice([0, 0, 1, 0.5, -1], N), "charge": 0.5, "discharge": 0.75}
        found, best = gradient(*jax.tree.map(dtype, (x["load"], x))), by_highs(x)
        for d in 1e-3 * np.vstack([np.eye(N), -np.eye(N)]):
            assert by_highs(x | {"load": x["load"] + d}) >= best + found @ d - 1e-7


@pytest.mark.parametrize("where", ["store", slow("set")])
@pytest.mark.parametrize("kind", ["pieces", slow("function")])
def test_the_schedule(kind, where, sweep_backend, dtype, rng):
    """Against differences in float64. The bills' tests show that those schedules are right."""
    weights = rng.normal(size=N)

    def loss(x):
        cost = cost_of(x, kind) + Quadratic(0, 1.5)
        return jl.solve(cost, SETS[where], backend=sweep_backend).y @ weights

    gradient, loss = jax.jit(jax.grad(loss)), jax.jit(loss)
    for _ in range(4):
        x = random_home(rng)
        found = gradient(jax.tree.map(dtype, x))
        for d in each_direction(x, rng):
            ahead, behind = (loss(moved(x, d, step)) for step in (1e-6, -1e-6))
            assert_allclose(dot(found, d), (ahead - behind) / 2e-6, atol=1e-4)


@pytest.mark.parametrize("count", [0, 5])
def test_a_peak_of_zero_has_the_slope_for_rising(count):
    """It cannot fall below the breakpoint before it, so a search over peaks needs that slope."""

    def bill(peak):
        far = [9.0] * count
        inner = PiecewiseLinear([0.0, peak, *far], [1, 2, 7, *far])
        return jl.solve(Metered(inner, [3.0, -1.0, 2.0], 0.9), jl.Storage(0, 0)).value

    assert jax.grad(bill)(0.0) == -10


@pytest.mark.parametrize("where", SETS)
@pytest.mark.parametrize("fault", [{"load": np.nan}, {"load": 9.0}, {"charge": 0.0}])
def test_a_masked_member_spoils_no_shared_gradient(fault, where, rng):
    x = random_home(rng)
    [(name, bad)] = fault.items()
    both = np.stack([np.broadcast_to(x[name], N), np.full(N, bad)])

    def total(x, own):
        return jnp.nansum(jl.solve(cost_of(x | {name: own}), SETS[where], throw=False).value)

    jax.tree.map(assert_allclose, jax.grad(total)(x, both), jax.grad(total)(x, both[:1]))


@pytest.mark.parametrize("where", SETS)
def test_under_strict_promotion(where, x32):
    def bill(load):
        cost = Metered(PiecewiseLinear([0], [1, [2, 9]]), load, 0.5, approximate=True)
        return jl.solve(cost, SETS[where]).value + cost.bill(jnp.array([0, 0])).sum()

    with jax.numpy_dtype_promotion("strict"):
        assert_allclose(jax.grad(bill)(jnp.array([1.0, 2.0])), [4, 18])
