"""Stores with piecewise-quadratic costs: known values, other solvers, and the KKT conditions."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from optional import cp
from stores import Stores, kkt_residual, with_cvxpy
from support import ROOT, run_python, slow

import jaxlac as jl
from jaxlac.costs import Linear, Newsvendor, PiecewiseLinear, Quadratic

PRICE = np.array([30.0, 12, 10, 25, 60, 45, 20, 70])
# The residual that the independent certificate may find, in epsilons.
LIMIT = 64


def test_a_soft_reserve_as_plain_functions(x32, sweep_backend):
    found = jl.solve(
        lambda y: jnp.maximum(PRICE * y / 0.95, PRICE * y * 0.95),
        jl.Storage(-1, 1, stock_upper=2, start=0.2),
        stock_cost=lambda stock: 20 * jnp.maximum(1.5 - stock, 0),
        backend=sweep_backend,
    )
    assert (found.y.dtype, found.stock.dtype, found.steps) == (np.float32, np.float32, 1)
    assert_allclose(found.value, -30.066, atol=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("weight", [None, 3.0])
def test_a_kink_that_rounding_blurs(rng, x32, weight):
    """In float32 the meter moves in steps of 5e-4. The built-in cost has the same kink, sharp."""
    load = rng.uniform(4096, 8000, (20, 8)).astype(np.float32)
    limit = load + rng.uniform(-0.5, 0.5, load.shape).astype(np.float32)

    def plain(load, limit):
        def cost(y):
            linear = PRICE * y + 40 * jax.nn.relu(load + y - limit)
            return linear + weight * y**2 if weight else linear

        return jl.solve(cost, jl.Storage(-1, 1, 0, 2, start=1))

    sharp = PiecewiseLinear([limit - load], [PRICE, PRICE + 40])
    sharp = sharp + Quadratic(0, 2 * weight) if weight else sharp
    found = jax.vmap(plain)(load, limit)
    assert_array_equal(found.steps, 1)
    assert_allclose(found.y, jl.solve(sharp, jl.Storage(-1, 1, 0, 2, start=1)).y, atol=2e-3)


def test_a_cycle_that_leaks(x32, sweep_backend):
    store = jl.Storage(-1, 1, stock_upper=4, retention=0.9, cyclic=True)
    found = jl.solve(Linear(PRICE), store, backend=sweep_backend)
    assert_allclose(found.value, -113.298, atol=5e-4)


def test_an_inventory_with_backlog(sweep_backend):
    demand = np.array([200, 310, 330, 120, 90, 140])
    store = jl.Storage(0, stock_lower=None, start=100, end=0, inflow=-demand)
    making, holding = PiecewiseLinear([200], [1, 3]), PiecewiseLinear([0], [-5, 0.5])
    found = jl.solve(making, store, stock_cost=holding, backend=sweep_backend)
    assert found.value == 1420
    assert_array_equal(found.stock, 100 + np.cumsum(found.y - demand))


KINDS = [
    (9, "end", (False, False)),
    slow(1, "cyclic", (False, False)),
    slow(1, "free", (True, True)),
    slow(9, "cyclic", (True, False)),
    slow(9, "free", (False, True)),
    slow(150, "cyclic", (False, True)),
]


@pytest.mark.parametrize(("n", "ending", "curved"), KINDS)
def test_random_stores_meet_the_kkt_conditions(rng, sweep_backend, dtype, n, ending, curved):
    for ties, size in ((False, 1), (True, 1), (False, 30)):
        stores = Stores.draw(rng, (600 // (n + 5), n), ending, curved, ties, size=size).cast(dtype)
        found = stores.solve(backend=sweep_backend)
        assert found.ok.all()
        assert stores.kkt_residual(found).max() <= LIMIT * np.finfo(dtype).eps


@pytest.mark.parametrize(
    ("ending", "curved"),
    [slow("end", False), slow("free", False), slow("cyclic", False), slow("cyclic", True)],
)
def test_values_and_failures_are_those_of_cvxpy(rng, ending, curved):
    statuses = set()
    for ties in (False, True):
        stores = Stores.draw(rng, (42, 9), ending, (False, curved), ties, sure=False)
        found = stores.solve()
        for i in range(len(found.y)):
            status, value = stores.row(i).by_cvxpy()
            statuses.add(status)
            assert found.status[i] == status, i
            assert status != jl.Status.OK or abs(found.value[i] - value) < 1e-7, i
    assert {jl.Status.OK, jl.Status.INFEASIBLE} <= statuses
    assert curved or jl.Status.UNBOUNDED in statuses


@pytest.mark.cpu
@pytest.mark.parametrize("curved", [False, slow(True)])
def test_a_store_that_never_fills(rng, curved):
    """Its graph has tens of thousands of vertices, in a tree of three levels."""
    n = 20_000
    price, center = rng.normal(50, 15, (2, n)), rng.normal(size=n)
    store = jl.Storage(-1, 1, None, retention=np.array([[1], [0.9995]]), end=np.array([3.0, 0]))
    flow, weight = PiecewiseLinear([0], [price - 2, price + 2]), 1e-3 * curved
    stock = PiecewiseLinear([center], [-0.01, 0.02])
    found = jl.solve(flow, store, stock_cost=stock + Quadratic(0, weight) if curved else stock)
    slopes = (
        lambda y: price + np.where(y < 0, -2, 2),
        lambda s: np.where(s < center, -0.01, 0.02) + weight * s,
    )
    assert kkt_residual(found, store, *slopes).max() < LIMIT * np.finfo(float).eps


@pytest.mark.parametrize("low", [0.5, slow(0.999)])
def test_a_year_of_retention_loses_no_digits(rng, dtype, low):
    """The product of the shares is as small as 1e-1170. The stock is followed in 60 digits."""
    n, eps = 8760, np.finfo(dtype).eps
    price, kept = rng.normal(50, 15, n).astype(dtype), rng.uniform(low, 1, n).astype(dtype)
    store = jl.Storage(-1, 1, 0, 6, retention=kept)
    found = jl.solve(Linear(price), store)
    assert kkt_residual(found, store, lambda y: price + 0 * y, np.zeros_like) < LIMIT * eps
    stock, worst = Fraction(0), 0
    for y, share, given in zip(
        *map(np.ndarray.tolist, map(np.asarray, (found.y, kept, found.stock))), strict=True
    ):
        stock = (stock * Fraction(share) + Fraction(y)).limit_denominator(10**60)
        worst = max(worst, abs(stock - Fraction(given)))
    assert worst < 6 * LIMIT * eps


@pytest.mark.parametrize("kind", ["samples", slow("table"), slow("uniform")])
def test_a_newsvendor_on_the_stock_takes_one_run(rng, kind):
    samples, chances = rng.gamma(3, 1, (30, 8)), rng.dirichlet(np.ones(30))
    chances = chances if kind == "table" else np.full(30, 1 / 30)

    def expected(stock):
        if kind == "uniform":
            return 9.5 / 12 * cp.huber(cp.pos(6 - stock), 6) + 0.5 * (stock - 3)
        return sum(
            p * cp.maximum(9 * (d - stock), 0.5 * (stock - d))
            for p, d in zip(chances, samples, strict=True)
        )

    demand = {
        "samples": jl.demand.Empirical(samples),
        "table": jl.demand.Discrete(samples, chances),
        "uniform": jl.demand.Uniform(0, 6),
    }[kind]
    store, tiers = jl.Storage(0, 4, inflow=-2, retention=0.9), np.arange(6.0)
    making = PiecewiseLinear(tiers[1:] / 2, tiers / 4) + Linear(PRICE / 10)
    found = jl.solve(making, store, stock_cost=Newsvendor(9, 0.5, demand))

    def costs(y, stock):
        return (
            cp.multiply(PRICE / 10, y)
            + sum(cp.pos(y - x / 2) / 4 for x in tiers[1:])
            + expected(stock)
        )

    assert found.steps == 1
    assert_allclose(found.value, with_cvxpy(costs, store, 8)[1], rtol=1e-8)


def test_it_agrees_with_the_sweep(rng):
    z = rng.normal(size=(5, 12))
    box, prefix = (-0.53, 0.71), (-0.25, 0.75)
    theirs = jl.solve(Quadratic(z), jl.Constraints(*box, *prefix))
    ours = jl.solve(Quadratic(z), jl.Storage(*box, 0, 1, start=0.25))
    for name in ("y", "value", "prices", "multipliers", "bound_multipliers"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-14, err_msg=name)
    assert theirs.stock is None
    assert "stock" in repr(ours)


def test_a_tie_leaves_the_store_alone():
    store = jl.Storage(stock_lower=None, start=2, end=2)
    assert_array_equal(jl.solve(Linear(np.full(4, 3.0)), store).y, 0)


@pytest.mark.parametrize("cyclic", [False, slow(True)])
def test_a_store_that_closes_only_by_rounding(dtype, sweep_backend, cyclic):
    tenth = np.full(300, 0.1, dtype)
    inflow = np.append(0 * tenth[1:], dtype(-30))
    ends = {"cyclic": True} if cyclic else {"end": 0}
    found = jl.solve(
        Linear(tenth), jl.Storage(0, tenth, inflow=inflow, **ends), backend=sweep_backend
    )
    assert_allclose(found.y, tenth, rtol=300 * LIMIT * np.finfo(dtype).eps)


@pytest.mark.parametrize(("goods", "money"), [(1e-6, 1e9), (1e9, 1e-6)])
def test_units_do_not_matter(dtype, goods, money):
    def solved(goods, money):
        store = jl.Storage(-goods, None, 0, 3 * goods, retention=dtype(0.9), start=goods)
        pull = Quadratic(2 * goods, 5 * money / goods**2)
        return jl.solve(Linear((PRICE * money / goods).astype(dtype)), store, stock_cost=pull)

    tolerance = LIMIT * np.finfo(dtype).eps
    assert_allclose(solved(goods, money).stock / goods, solved(1.0, 1.0).stock, atol=3 * tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["free", "cyclic"])
def test_vmap_is_the_same_as_a_batch(rng, ending):
    stores = Stores.draw(rng, (6, 5), ending)
    axes = Stores(*[stores.flow._replace(kinks=1, slopes=1, center=0)] * 2, 0)
    mapped = jax.jit(jax.vmap(Stores.solve, (axes,)))(stores)
    assert_allclose(mapped.stock, stores.solve().stock, atol=1e-14)


@pytest.mark.slow
def test_one_callable_for_a_member_and_one_for_the_batch(rng):
    price, center = rng.normal(size=(2, 1, 5)), rng.normal(size=5)
    store = jl.Storage(-1, 1, stock_upper=np.array([[1], [2], [3.0]]))
    found = jl.solve(
        lambda y: jnp.multiply(*jnp.broadcast_arrays(price, y)),
        store,
        stock_cost=lambda s: jnp.abs(s - center),
    )
    expected = jl.solve(Linear(price), store, stock_cost=PiecewiseLinear([center], [-1, 1]))
    assert found.y.shape == (2, 3, 5)
    assert_allclose(found.stock, expected.stock, atol=1e-14)


@pytest.mark.slow
def test_cycles_whose_stock_dwarfs_their_flows(x32):
    """Each row has lower, upper, stock_lower, stock_upper, inflow, retention, a holding cost and
    the prices. Large numbers stand for infinity, or the leak is slow."""
    flat, varied = [1, 1, 1, 1], [10, 50, 20, 45]
    rows = np.array(
        [
            [-1e9, 1e9, 0, 1e9, -10, 1, 0, *flat],
            [-np.inf, np.inf, 0, 1e6, -0.3, 1, 0, *flat],
            [-1, 1, 0, 1e6, -0.3, 1, -1e-3, *varied],
            [0, 1, 0, np.inf, 0, 0.99999, 0, -1, -1, 1, 1],
            [0, 1, 0, 1e9, 0, 0.999999, 0, -1, -1, 1, 1],
            [1e8, 2e8, 0, np.inf, 0, 0.9, 0, *varied],
            [-1, 1, 0, 4, 1e-20, 1, 0, 45, 20, 50, 10],
            [0, 1, 1e4, 2e4, -1.01, 1, 0, *varied],
            [-1, 1, 1e6, 2e6, -2, 1, 0, *varied],
        ],
        np.float32,
    )
    *sides, inflow, kept, holding = rows.T[:7, :, None]
    store = jl.Storage(*sides, inflow=inflow, retention=kept, cyclic=True)
    found = jl.solve(Linear(rows[:, 7:]), store, stock_cost=Linear(holding), throw=False)
    assert_array_equal(found.status, [jl.Status.OK] * 7 + [jl.Status.INFEASIBLE] * 2)
    assert_allclose(found.value[:7], [40, 1.2, -4011, -2, -2, 1.25e10, -65], rtol=1e-5)
    assert_allclose(found.stock[4], 0.5 / (1 - kept[4, 0]), rtol=1e-4)


@pytest.mark.parametrize("ending", ["end", slow("free"), slow("cyclic")])
def test_one_kink_in_the_stock_s_cost(rng, dtype, ending):
    """The kernels keep such a graph as a staircase."""
    for ties, size in ((False, 1), (True, 1), (False, 30), (True, 30)):
        stores = (
            Stores.draw(rng, (40, 200), ending, ties=ties, size=size).with_one_kink().cast(dtype)
        )
        found = stores.solve()
        assert found.ok.all()
        assert stores.kkt_residual(found).max() <= LIMIT * np.finfo(dtype).eps


@pytest.mark.slow
@pytest.mark.cpu
def test_a_batch_of_short_cycles_with_all_of_xla_s_optimisations():
    """The suite turns them off, and so would miss a fault in the vectorised code."""
    script = (
        "import sys; sys.path.insert(0, sys.argv[1]); import numpy as np;"
        "from stores import Stores;"
        "stores = Stores.draw(np.random.default_rng(0), (500, 6), 'cyclic', (True, False), True);"
        "print(stores.kkt_residual(stores.solve(backend='native')).max())"
    )
    assert float(run_python("-c", script, ROOT / "tests", XLA_FLAGS="", JAX_ENABLE_X64="1")) < 1e-13
