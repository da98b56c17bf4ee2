"""What a store says about input that it cannot take."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import slow

import jaxlac as jl
from jaxlac.costs import Linear, Logarithmic, Quadratic

COST, STORE = Linear(np.array([3.0, 1, 2, 4])), jl.Storage(-1, 1)
USUAL = {
    "lower": -1,
    "upper": 1,
    "stock_lower": 0,
    "stock_upper": 2,
    "end": 1,
    "retention": 1,
    "inflow": 0,
}


def store(**changes):
    """Of one structure, so that the cases share a program."""
    given = {
        name: np.broadcast_to(np.asarray(x, float), 4) for name, x in (USUAL | changes).items()
    }
    return jl.Storage(
        **given | {name: np.float64(given.get(name, [0])[0]) for name in ("start", "end")}
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"inflow": [0, 0, -9, 0]},
            r"step 2: the stock must be at least 0.0 \(by stock_lower\) and at most -6.0",
        ),
        ({"start": 4}, r"step 0: the stock must be at least 3.0 .* at most 2.0 \(by stock_upper\)"),
        ({"end": 3}, r"step 3: the stock must be at least 3.0 \(by end\)"),
        ({"end": 2, "retention": 0.5}, r"step 3: .* at most 1.875"),
        ({"lower": [0, 2, 0, 0]}, r"step 1: y\[1\] must be at least 2.0"),
        ({"stock_lower": [0, np.inf, 0, 0]}, "step 1"),
    ],
)
def test_a_store_that_cannot_be_run_names_the_step(changes, message):
    with pytest.raises(jl.InfeasibleError, match=message):
        jl.solve(COST, store(**changes))
    found = jl.solve(COST, store(**changes), throw=False)
    assert found.status == jl.Status.INFEASIBLE
    assert np.isnan([found.y, found.stock, found.prices, found.multipliers]).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"retention": [1, 1.5, 1, 1]},
            "retention must be above 0 and at most 1, but is 1.5 at index 1",
        ),
        ({"retention": 0}, "retention must be above 0"),
        ({"retention": np.nan}, "retention must be above 0"),
        ({"inflow": [0, 0, np.inf, 0]}, "inflow must be finite, but is inf at index 2"),
        ({"start": np.nan}, "start must be finite, but is nan$"),
        ({"end": np.inf}, "end must be finite"),
        ({"stock_upper": np.nan}, "stock_upper must be a number"),
        ({"lower": [0, 0, 0, np.nan]}, "lower must be a number, but is nan at index 3"),
    ],
)
def test_a_parameter_out_of_range(changes, message):
    with pytest.raises(jl.SolverError, match=message) as caught:
        jl.solve(COST, store(**changes))
    assert caught.value.status == jl.Status.INVALID


@pytest.mark.parametrize(
    ("cost", "storage", "stock_cost", "status", "message"),
    [
        (COST, jl.Storage(), None, "UNBOUNDED", "no minimum"),
        slow(
            COST,
            STORE,
            Quadratic(0, [[1], [-1]]),
            "INVALID",
            "member 1: stock_cost's weights must be positive",
        ),
        slow(COST, jl.Storage(-1, 1, cyclic=True), Linear(-1), "UNBOUNDED", "no minimum"),
        slow(lambda y: jnp.exp(-y), jl.Storage(np.zeros(4)), None, "UNBOUNDED", "no minimum"),
        slow(
            COST, STORE, lambda s: -jnp.abs(s - 1), "NOT_CONVEX", "stock_cost is not convex at step"
        ),
        slow(COST, STORE, lambda s: 0.1 * (s > 0.5), "NOT_CONVEX", "A likely cause is a jump"),
        slow(COST, STORE, lambda s: (s - s.mean()) ** 2, "INVALID", "stock_cost is not separable"),
        slow(
            COST, jl.Storage(-1, 1, end=0), Logarithmic(), "NOT_FINITE", "stock_cost .* at step 3"
        ),
    ],
)
def test_costs_without_a_minimum(cost, storage, stock_cost, status, message):
    with pytest.raises(jl.SolverError, match=message) as caught:
        jl.solve(cost, storage, stock_cost=stock_cost)
    assert caught.value.status == jl.Status[status]


@pytest.mark.slow
@pytest.mark.parametrize("stock_upper", [50, np.inf])
def test_a_cycle_that_cannot_close(stock_upper):
    with pytest.raises(jl.InfeasibleError, match=r"as a cycle.* step 3"):
        jl.solve(COST, jl.Storage(-1, 1, 0, float(stock_upper), inflow=-1.5, cyclic=True))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cyclic": True, "start": 0}, "takes no start"),
        ({"cyclic": True, "end": 1}, "takes no end"),
        ({"cyclic": 1.0}, "cyclic must be True or False"),
        ({"start": None}, "start must be a number"),
        ({"retention": None}, "retention must be a number"),
    ],
)
def test_arguments_that_do_not_go_together(options, message):
    with pytest.raises(ValueError, match=message):
        jl.Storage(**options)


@pytest.mark.parametrize(
    "call",
    [
        lambda: jl.project(np.zeros(4), STORE),
        lambda: jl.minimize(jnp.sum, np.zeros(4), STORE),
        lambda: jl.TwoStage(np.ones(4), COST, STORE),
        lambda: jl.keep_feasible(STORE).update(jnp.ones(4), optax.EmptyState(), jnp.ones(4)),
        lambda: jl.solve(COST, STORE, integer=True),
        lambda: jl.solve(COST, STORE, method="dual"),
        lambda: jl.solve(COST, STORE, backend="callback"),
        lambda: jl.solve(COST, jl.Constraints(-1, 1), stock_cost=COST),
        lambda: jl.solve(Linear(np.ones(2001)), STORE, backend="jax"),
    ],
)
def test_what_takes_no_storage_says_so(call):
    with pytest.raises(ValueError, match="Storage"):
        call()


def test_a_cost_of_the_wrong_kind_gets_advice():
    with pytest.raises(ValueError, match=r"stock_cost must be .* not float.*Linear"):
        jl.solve(COST, STORE, stock_cost=0.5)
    with pytest.raises(ValueError, match=r"stock_cost must return one value .* mask"):
        jl.solve(COST, STORE, stock_cost=lambda stock: -30 * stock[-1])


def test_shapes_that_do_not_match_are_named():
    with pytest.raises(ValueError, match=r"inflow \(3,\).* slope of stock_cost \(4,\)"):
        jl.solve(Linear(1), jl.Storage(inflow=[1, 2, 3]), stock_cost=COST)


def test_a_store_is_a_pytree_that_pickles():
    cyclic = jl.Storage(-1, [1, 2], cyclic=True)
    for copy in (pickle.loads(pickle.dumps(cyclic)), jax.tree.map(lambda x: x, cyclic)):
        assert (copy.cyclic, copy.start, copy.upper.tolist()) == (True, None, [1, 2])
    assert type(pickle.loads(pickle.dumps(STORE)).start) is int


@pytest.mark.slow
def test_wild_numbers_in_a_long_store_spoil_only_their_own_rows(rng):
    """The kernel goes through such rows too, here with a tree of several levels."""
    shape = (64, 300)
    arrays = np.stack([np.full(shape, x) for x in (-1.0, 1, -900, 900, 0, 1, 0)])
    arrays[6] = rng.normal(size=shape)
    for row in range(1, shape[0]):
        wild = rng.choice([np.nan, np.inf, -np.inf, 1e305, -1e305, 1e-305], 3)
        arrays[rng.integers(0, 7, 3), row, rng.integers(0, shape[1], 3)] = wild

    def solved(arrays):
        store = jl.Storage(*arrays[:4], inflow=arrays[4], retention=arrays[5])
        return jl.solve(Quadratic(arrays[6]), store, stock_cost=Linear(0.001), throw=False)

    found = solved(arrays)
    assert (found.status[np.isnan(arrays).any(axis=(0, 2))] == jl.Status.INVALID).all()
    np.testing.assert_array_equal(found.y[0], solved(arrays[:, :1]).y[0])


@pytest.mark.slow
def test_a_cycle_that_cannot_close_is_infeasible_and_not_unbounded(dtype):
    """The first loses 2 a turn, the second could also gain for ever, and the third only gains."""
    inf = np.inf
    upper = np.array([[1, 1, 1], [inf, 1, 1], [inf, inf, inf]], dtype)
    store = jl.Storage(
        upper=upper,
        stock_lower=[[0, 0, 0], [-inf, -inf, 9], [0, 0, 0]],
        stock_upper=[[inf, inf, inf], [inf, 0, inf], [inf, inf, inf]],
        inflow=-2,
        cyclic=True,
    )
    found = jl.solve(jl.costs.Linear([1, 2, 3]), store, throw=False)
    assert found.status.tolist() == [jl.Status.INFEASIBLE] * 2 + [jl.Status.UNBOUNDED]
