"""`costs.Metered`: gradients, against differences of another solver's optimum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from meters import battery, best_bill, least, tariff
from numpy.testing import assert_allclose
from optional import cp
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


@pytest.mark.parametrize("where", SETS)
@pytest.mark.parametrize("kind", ["pieces", slow("curved"), slow("function")])
@pytest.mark.parametrize("sign", [1, slow(-1)])
def test_a_kink_within_rounding_of_two_bounds(sign, kind, where, sweep_backend, dtype):
    """A search over a size, a rate and a peak lands on such points, and needs a subgradient.

    The store releases `min(start, rate)`. With the other sign, all is mirrored.
    """

    def exact(x):
        left = 1 - x[..., :2].min(axis=-1)
        return left + 2 * np.maximum(left - x[..., 2], 0) + (kind == "curved") * left**2

    def bill(x):
        start, rate, peak = x
        inner = PiecewiseLinear([peak], [1, 3]) if sign > 0 else PiecewiseLinear([-peak], [-3, -1])
        inner += Quadratic(0, 2) if kind == "curved" else 0
        if kind == "function":
            inner = lambda g: sign * g + 2 * jax.nn.relu(sign * g - peak)  # noqa: E731
        sums = (-start, None) if sign > 0 else (None, start)
        given = (jl.Storage if where == "store" else jl.Constraints)(-rate, rate, *sums)
        return jl.solve(Metered(inner, [sign]), given, backend=sweep_backend).value

    ulps = np.stack(np.meshgrid(*[[-40, -17, -9, -4, -1, 0, 1, 2, 8, 16, 33]] * 3), -1).reshape(
        -1, 3
    )
    points = (0.5 + ulps * np.finfo(dtype).eps / 2).astype(dtype)
    moves = 0.1 * (np.indices([3] * 3).reshape(3, -1).T - 1)
    cuts = exact(points)[:, None] + jax.jit(jax.vmap(jax.grad(bill)))(points) @ moves.T
    assert (cuts <= exact(points[:, None] + moves) + 1e-4).all()


@pytest.mark.parametrize("where", SETS)
def test_a_load_within_rounding_of_a_breakpoint(where, dtype):
    """The flow is in the sliver between the two kinks, or on either. The next step's price is 5."""

    def bill(load):
        tariff = PiecewiseLinear([1.0], [[1, 5], [8, 5]])
        given = (jl.Storage if where == "store" else jl.Constraints)(-1, 1, -0.5, 0.5)
        return jl.solve(Metered(tariff, jnp.stack([load, 0]), [0.8, 1], [0.9, 1]), given).value

    loads = (1 + np.arange(-40, 41) * np.finfo(dtype).eps / 2).astype(dtype)
    slopes = jax.vmap(jax.grad(bill))(loads)
    assert (slopes >= 5 * 0.8 - 1e-5).all() and (slopes <= 5 / 0.9 + 1e-5).all()


@pytest.mark.slow
def test_a_search_over_the_size_the_rate_and_the_peaks(x32):
    load, buy = np.array([0.0, 1, 1, 0, 0, -2, -2, 1]), np.array([1, 1, 1, 4, 1, 1, 4, 4]) / 8

    def total(x):
        tariff = PiecewiseLinear([-2, 0, x[2:].repeat(4), 2], [0, 0.05, buy, buy + 2, np.inf])
        found = jl.solve(Metered(tariff, load), jl.Storage(-x[1], x[1], 0, x[0]))
        return found.value + x @ np.array([0.5, 1, 1, 1])

    best = jl.minimize(total, jnp.ones(4), jl.Constraints(0, [9, 9, 2, 2]), method="cuts")
    x = cp.Variable(4, nonneg=True)
    stored, released, _, rules = battery(8, x[1], x[0], 0, either=False)
    reading = load + stored - released
    bill = cp.sum(tariff([-2, 0], [0, 0.05, buy], reading)[0]) + x @ np.array([0.5, 1, 1, 1])
    assert_allclose(
        best.value, least(bill, [*rules, reading <= x[2 + np.arange(8) // 4]]), rtol=1e-5
    )
