"""`costs.Metered`: its schedules and bills, against HiGHS and Clarabel."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from meters import battery, best_bill, best_convex_bill, least, tariff
from numpy.testing import assert_allclose
from optional import cp
from scipy import stats
from support import slow

import jaxlac as jl
from jaxlac.costs import Linear, Metered, Newsvendor, PiecewiseLinear, Quadratic

N = 10
SETS = {
    "store": (jl.Storage(-1, 1, 0, 2, 0.5), {}),
    "set": (jl.Constraints(-1, 1, -0.5, 1.5), {}),
    "cycle": (
        jl.Storage(-1, 1, 0, 2, retention=0.9, cyclic=True),
        {"start": None, "retention": 0.9},
    ),
}


def household(rng, kind, is_round):
    """Breakpoints, slopes, a load and two efficiencies. Round numbers make kinks coincide."""
    buy, load = rng.uniform(2, 9, N), rng.uniform(-2, 2.5, N)
    efficiencies = rng.uniform(0.6, 1, (2, N))
    if is_round:
        buy, load, efficiencies = buy.round(), (2 * load).round() / 2, rng.choice([0.5, 1], (2, N))
    sell = buy - rng.integers(0, 3, N)
    pieces = {
        "two prices": ([0.0], [sell, buy]),
        "tiers": ([-1.0, 0.0, 1.5], [0.0, sell, buy, buy + 20]),
        "limits": ([-1.5, 0.0, 2.0], [-np.inf, sell, buy, np.inf]),
        "a table": (
            [-1.0, -0.5, 0.0, 0.5, 1.0, 2.0],
            [0, sell / 2, sell, *(buy + x for x in range(3)), np.inf],
        ),
    }[kind]
    return *pieces, load, *efficiencies


def metered(breakpoints, slopes, *meter, **options):
    return Metered(PiecewiseLinear(breakpoints, slopes), *meter, **options)


@pytest.mark.parametrize("where", ["store", "set", slow("cycle")])
@pytest.mark.parametrize("kind", [slow("two prices"), "tiers", "limits", slow("a table")])
def test_a_tariff_has_the_bill_of_highs(kind, where, sweep_backend, dtype, rng):
    given, store = SETS[where]
    for is_round in (False, True) * 4:
        data = jax.tree.map(dtype, household(rng, kind, is_round))
        cost = metered(*data)
        found = jl.solve(cost, given, backend=sweep_backend, throw=False)
        if (best := best_bill(*jax.tree.map(np.float64, data), **store)) == np.inf:
            assert found.status == jl.Status.INFEASIBLE
            continue
        assert found.ok and found.y.dtype == dtype
        close = {"atol": 1e-4 if dtype == np.float32 else 1e-7}
        assert_allclose([found.value, cost.bill(found.y).sum(), cost(found.y).sum()], best, **close)
        if kind == "limits":
            assert abs(cost.reading(found.y) - 0.25).max() <= 1.75 + 1e-6
        assert where != "store" or found.steps == 1


def curved(kind, price):
    """Ours, the same for CVXPY, and whether a store solves it in one run."""
    samples = np.array([-1.0, 0.0, 0.5, 2.0])
    counts = np.arange(40)

    def hinges(x, points, chances):
        return sum(p * cp.pos(x - point) for point, p in zip(points, chances, strict=True))

    def two_prices(x):
        return cp.maximum(cp.multiply(price, x), x)

    def smooth(x):
        return cp.multiply(price, cp.exp(x / 2))

    kinked = PiecewiseLinear([0], [1, price])
    return {
        "linear": (Linear(price), lambda x: cp.multiply(price, x), True),
        "quadratic": (Quadratic(-3, price), lambda x: cp.multiply(price / 2, (x + 3) ** 2), True),
        "sum": (kinked + Quadratic(-3), lambda x: two_prices(x) + (x + 3) ** 2 / 2, True),
        "samples": (
            Newsvendor(0, price, jl.demand.Empirical(samples)),
            lambda x: cp.multiply(price, hinges(x, samples, [0.25] * 4)),
            True,
        ),
        "poisson": (
            Newsvendor(0, price, jl.demand.Poisson(1.0)),
            lambda x: cp.multiply(price, hinges(x, counts[:14], stats.poisson.pmf(counts[:14], 1))),
            False,
        ),
        "kinked function": (lambda x: jnp.maximum(price * x, x), two_prices, True),
        "smooth function": (lambda x: price * jnp.exp(x / 2), smooth, False),
        "sum with a function": (
            kinked + (lambda x: jax.nn.relu(x - 1) ** 2),
            lambda x: two_prices(x) + cp.pos(x - 1) ** 2,
            True,
        ),
    }[kind]


CURVED = ("linear", "quadratic", "samples", "poisson", "smooth function", "sum with a function")


@pytest.mark.parametrize("where", ["store", slow("set"), slow("cycle")])
@pytest.mark.parametrize("kind", ["sum", "kinked function", *map(slow, CURVED)])
def test_any_cost_has_the_bill_of_clarabel(kind, where, sweep_backend, dtype, rng):
    """Scaled, and in a sum with a function for wear."""
    given, store = SETS[where]
    for load in (rng.uniform(-2, 2, N), rng.integers(-2, 3, N) / 2):
        price, load = rng.uniform(2, 9, N).astype(dtype), load.astype(dtype)
        inner, cost_of, is_one_run = curved(kind, price)
        cost = Metered(inner, load, 0.8, 0.9) / 4
        for wear, total in ((0, cost), (0.5, cost + (lambda y: 0.5 * y**2))):
            found = jl.solve(total, given, backend=sweep_backend)
            best = best_convex_bill(lambda x, f=cost_of: f(x) / 4, load, 0.8, 0.9, wear, **store)
            assert_allclose([found.value, total(found.y).sum()], best, atol=2e-5, rtol=2e-6)
            assert where != "store" or not is_one_run or found.steps == 1


@pytest.mark.parametrize("where", ["store", "set"])
@pytest.mark.parametrize("kind", ["pieces", slow("samples"), "function", slow("smooth function")])
def test_a_small_store_behind_a_large_load(kind, where, sweep_backend, dtype, rng):
    """The load rounds y away. The same tariff about a load near 0 has the same schedule."""
    far = 4096.0
    price, load = rng.uniform(2, 9, N).astype(dtype), (rng.integers(-40, 40, N) / 64).astype(dtype)

    def schedule(load, peak):
        inner = {
            "pieces": lambda: PiecewiseLinear([peak], [price, price + 6]),
            "samples": lambda: Newsvendor(
                -price, price + 6, jl.demand.Empirical(peak + jnp.array([0, 0.25], dtype))
            ),
            "function": lambda: lambda x: price * x + 6 * jax.nn.relu(x - peak),
            "smooth function": lambda: lambda x: price * jax.nn.relu(x - peak) ** 3,
        }[kind]()
        cost = Metered(inner, load + peak, 0.8, 0.9) + Quadratic(0, 0.5)
        found = jl.solve(cost, SETS[where][0], backend=sweep_backend)
        return found.value, found.y

    (_, y), slopes = jax.value_and_grad(schedule, has_aux=True)(load, 0.0)
    (_, far_y), far_slopes = jax.value_and_grad(schedule, has_aux=True)(load, far)
    # Only a function's kink is blurred by the load's rounding.
    close = np.finfo(dtype).eps * (8 * far if "function" in kind else 256)
    assert_allclose(far_y, y, atol=close)
    assert_allclose(far_slopes, slopes, atol=10 * close)


def test_algorithm_1(rng):
    price, load = rng.uniform(2, 9, N), rng.uniform(-1, 1, N)
    cost = Metered(Quadratic(-3, price), load, 0.8, 0.9) + Linear(-30)
    given = jl.ascending(np.full(N, 0.4))
    assert_allclose(jl.solve(cost, given, method="dual").y, jl.solve(cost, given).y, atol=1e-9)


@pytest.mark.slow
def test_whole_numbers(rng):
    cost = Metered(PiecewiseLinear([0], [1, [3, 9, 4, 8]]), [-1.5, 1.2, -0.7, 2.5], 0.8, 0.9)
    points = np.indices([5] * 4).reshape(4, -1).T - 2
    points = points[((points.cumsum(1) >= 0) & (points.cumsum(1) <= 3)).all(1)]
    found = jl.solve(cost, jl.Constraints(-2, 2, 0, 3), integer=True)
    assert_allclose(found.value, cost.bill(points).sum(1).min())


@pytest.mark.slow
@pytest.mark.parametrize("where", ["store", "set"])
@pytest.mark.parametrize("batched", ["load", "price"])
@pytest.mark.parametrize("kind", ["sum", "kinked function"])
def test_a_batch_gives_each_member_its_own_answer(kind, batched, where, rng):
    arrays = {"load": rng.uniform(-2, 2, (3, N)), "price": rng.uniform(2, 9, (3, N))}
    arrays = {name: x if name == batched else x[0] for name, x in arrays.items()}

    def schedule(x):
        given = arrays | {batched: x}
        cost = Metered(curved(kind, given["price"])[0], given["load"], 0.8, 0.9)
        return jl.solve(cost + (lambda y: y**2), SETS[where][0]).y

    each = [schedule(x) for x in arrays[batched]]
    assert_allclose(schedule(arrays[batched]), each, atol=1e-9)
    assert_allclose(jax.jit(jax.vmap(schedule))(arrays[batched]), each, atol=1e-9)


@pytest.mark.slow
def test_a_meter_behind_a_meter_and_one_on_the_stock(sweep_backend, rng):
    """Solar panels share the battery's inverter, and the house is on its other side."""
    buy, house, solar = rng.uniform(2, 9, N), rng.uniform(0, 2, N), rng.uniform(0, 1.5, N)
    inverter = Metered(PiecewiseLinear([0], [1, buy]), house, 0.9, 0.8)
    found = jl.solve(
        Metered(inverter, -solar, 0.95, 0.95),
        jl.Storage(-1, 1, -1, 2, 0.5),
        stock_cost=Metered(Linear(0.6), 0, 0.25, 0.5),
        backend=sweep_backend,
    )
    stored, released, stock, rules = battery(N, size=3, start=1.5, either=False)
    direct = stored / 0.95 - 0.95 * released - solar
    grid = house + cp.maximum(direct / 0.9, 0.8 * direct)
    holding = 0.6 * cp.maximum(4 * (stock - 1), (stock - 1) / 2)
    assert_allclose(found.value, least(cp.maximum(grid, cp.multiply(buy, grid)) + holding, rules))
    assert found.steps == 1


def test_a_limit_that_the_rate_just_meets(x32):
    """In floats, many of these loads exceed what the battery can cover by a rounding error."""
    load = np.round(np.arange(1, 40) * 1.7 + 0.9, 1)[:, None]
    limit = PiecewiseLinear([np.round(load - 0.9, 1)], [1, np.inf])
    for given in (jl.Storage(-1, 1, start=5), jl.Constraints(-1, 1)):
        assert_allclose(jl.solve(Metered(limit, load, 0.9, 0.9), given).y, -1)


NEGATIVE = np.array([-4.0, -1, 3, -2, 6, -5, -3, 4, 1, -2])


@pytest.mark.parametrize("where", ["store", "set"])
@pytest.mark.parametrize("kind", ["pieces", slow("function")])
def test_an_approximation_takes_the_line_for_charging(kind, where, sweep_backend, rng):
    load, sell, buy = rng.uniform(-1, 1, N), NEGATIVE, NEGATIVE + 1.5
    inner = PiecewiseLinear([0], [sell, buy])
    inner = inner if kind == "pieces" else lambda x: jnp.maximum(sell * x, buy * x)
    cost = Metered(inner, load, 0.8, 0.7, approximate=True)
    found = jl.solve(cost, SETS[where][0], backend=sweep_backend)
    discharge = np.where(np.where(load > 0, buy, sell) < 0, 1 / 0.8, 0.7)
    line = best_bill([0], [sell, buy], load, 0.8, discharge)
    assert_allclose([found.value, cost(found.y).sum()], line)
    true = load + np.where(found.y > 0, found.y / 0.8, found.y * 0.7)
    assert_allclose(cost.reading(found.y), true)
    assert_allclose(cost.bill(found.y), np.maximum(sell * true, buy * true))
    assert best_bill([0], [sell, buy], load, 0.8, 0.7) - 1e-9 <= cost.bill(found.y).sum() < line


@pytest.mark.parametrize("where", [jl.Storage, jl.Constraints])
def test_a_negative_price_is_exact_where_the_flow_has_one_sign(where, sweep_backend):
    """A car only charges. And above a limit on the grid, the store must discharge."""
    one_way = np.where(np.arange(N) % 2, 1.0, -1.0)
    lower, upper = np.minimum(one_way, 0), np.maximum(one_way, 0)
    load, upper[2:4], lower[3] = np.zeros(N), 1, -1
    load[3] = 2.2
    cost = metered([2.0], [NEGATIVE, np.inf], load, 0.8, 0.7)
    given = (
        jl.Storage(lower, upper, 0, 2, 0.5)
        if where is jl.Storage
        else where(lower, upper, -0.5, 1.5)
    )
    stored, released, _, rules = battery(N)
    bill, limits = tariff([2.0], [NEGATIVE, np.inf], load + stored / 0.8 - 0.7 * released)
    best = least(bill, [*rules, *limits, stored <= upper, released <= -lower])
    assert_allclose(jl.solve(cost, given, backend=sweep_backend).value, best)


@pytest.mark.parametrize("where", ["store", "set"])
@pytest.mark.parametrize("kind", ["pieces", slow("function")])
def test_wear_can_make_a_negative_price_convex(kind, where):
    """Losses take 2.75 off the slope's jump at the price of -5, and wear adds twice its rate."""

    def solved(rate):
        wear = PiecewiseLinear([0], [-rate, rate]) if kind == "pieces" else lambda y: rate * abs(y)
        return jl.solve(Metered(Linear(NEGATIVE), 0.3, 0.8, 0.7) + wear, SETS[where][0])

    stored, released, _, rules = battery(N)
    bill = cp.multiply(NEGATIVE, 0.3 + stored / 0.8 - 0.7 * released) + 1.4 * (stored + released)
    assert_allclose(solved(1.4).value, least(bill, rules))
    with pytest.raises(jl.SolverError, match=r"at step 5\. The bill is not convex"):
        solved(1.3)


def test_an_approximation_keeps_what_is_exact():
    """A store that only releases has no concave kink, and a limit is on the true reading."""
    emptied = {"stock_upper": 2, "start": 1, "end": 0}
    cost = Metered(Linear([-10, -9]), 0, 0.9, [0.5, 0.9], approximate=True)
    assert_allclose(jl.solve(cost, jl.Storage(-1, 0, **emptied)).value, 5)
    cost = metered([-0.9], [-np.inf, [-1]], 0, 0.9, 0.9, approximate=True)
    assert_allclose(jl.solve(cost, jl.Storage(-1, 1, **emptied)).y, [-1])


def test_a_negative_price_without_losses_is_convex():
    found = jl.solve(Metered(Linear(NEGATIVE), 0.3), SETS["store"][0])
    assert_allclose(found.value, best_bill([], [NEGATIVE], np.full(N, 0.3), 1, 1))


def test_pandas_lists_integers_and_a_pickle(x32):
    hours = pd.date_range("2024-01-01", periods=2, freq="h")
    prices = PiecewiseLinear([0], [1, pd.Series([2, 10], hours)])
    cost = pickle.loads(pickle.dumps(3 * Metered(prices, pd.Series([1, 1], hours), 0.5)))
    assert_allclose(jl.solve(cost, jl.Storage(-2, 2)).y, [1, -1])
    assert_allclose(cost.bill([1, -1]), [18, 0])
    assert_allclose(cost.bill(0), [6, 30])
    with pytest.raises(ValueError, match="same labels in different orders"):
        jl.solve(Metered(prices, pd.Series([1, 2], hours[::-1])), jl.Storage(-2, 2))


@pytest.mark.slow
def test_as_the_recourse_of_a_plan(rng):
    """Only half of what is allocated is lost on its way, so this is a plain quadratic."""
    yields, options = rng.uniform(0.3, 1, (20, 3)), {"leftover_cost": 0.5}
    ours = jl.TwoStage(1.0, Metered(Quadratic(9.0), 1.0, 0.5), **options)
    plain = jl.TwoStage(1.0, Quadratic(4.0, 4.0), **options)
    assert_allclose(jl.best_plan(ours, yields).cost, jl.best_plan(plain, yields).cost, rtol=1e-7)
