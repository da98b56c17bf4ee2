"""The device code on the interpreter, in each layout. The main suite has short rows."""

import jax
import numpy as np
import pytest
from boundaries import CASES, KINDS
from numpy.testing import assert_allclose, assert_array_equal
from oracles import exact_projections, random_problems
from stores import Stores
from support import run_python, split

import jaxlac as jl
from jaxlac._backends.native.bindings.cpu import CpuBackend
from jaxlac._backends.native.bindings.cuda import layout
from jaxlac._backends.native.bindings.cuda.backend import CudaBackend
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.prepared import prepare

pytestmark = pytest.mark.usefixtures("stand_in")


@pytest.mark.parametrize(("case", "n", "dtype"), CASES)
def test_both_sides_of_each_boundary(case, n, dtype):
    case(n, dtype)


@pytest.fixture
def same_tables(monkeypatch):
    """The CPU kernel then gets the surrogates that XLA makes, as a GPU's does."""
    monkeypatch.setattr(CpuBackend, "solve_store", lambda *_: None)
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.mark.parametrize(("ending", "n"), [("end", 60), ("cyclic", 12)])
def test_a_store_has_the_same_bits_as_on_the_cpu(ending, n, rng, same_tables):
    """Some rows fill a tree of two levels, and the last warp is not full."""
    stores = Stores.draw(rng, (35, n), ending, (True, False), size=30)
    found, expected = (stores.solve(backend=name) for name in ("cuda", "native"))
    assert found.ok.all()
    jax.tree.map(assert_array_equal, found, expected)


@pytest.mark.parametrize("at_once", [1, 7, 33])
def test_stores_take_turns_with_the_scratch_memory(at_once, dtype, rng, monkeypatch, same_tables):
    """The interpreter would catch an access beyond it. Some rows fail, and leave no trace."""
    monkeypatch.setattr(layout, "STORES_AT_ONCE", at_once)
    stores = Stores.draw(rng, (40, 9), "end", (True, False), sure=False).cast(dtype)
    found, expected = (stores.solve(backend=name) for name in ("cuda", "native"))
    assert 0 < found.ok.sum() < 40
    jax.tree.map(assert_array_equal, found, expected)


def test_a_block_agrees_with_rational_arithmetic(rng):
    problem = random_problems(rng, 2, 150, total=True, ties=True)
    z, constraints, weights = split(problem)
    y = jl.project(z, constraints, weights=weights, backend="cuda")
    assert_allclose(y, exact_projections(problem), rtol=0, atol=1e-12)


@pytest.mark.parametrize("n", KINDS)
def test_the_same_bits_alone_in_a_batch_and_in_any_order_of_threads(n, dtype, rng, stand_in):
    z, constraints, weights = jax.tree.map(dtype, split(random_problems(rng, 5, n)))
    batch = np.asarray(jl.project(z / 3, constraints, weights=weights, backend="cuda"))
    for seed in range(5):
        stand_in.set(seed=seed)
        own = jax.tree.map(lambda x, row=seed: x[row], (z / 3, constraints))
        assert_array_equal(jl.project(*own, weights=weights[seed], backend="cuda"), batch[seed])


@pytest.mark.parametrize("n", KINDS)
def test_dependent_constraints_are_dropped_as_on_the_cpu(n, rng):
    """Every y is on a bound, so all blocks are degenerate, and levels cross from warp to warp."""
    y, kind = rng.integers(0, 2, (6, n)).astype(float), rng.integers(0, 3, (6, n))
    rare = rng.random((6, n)) < np.geomspace(1, 2 / n, 6)[:, None]
    sums = y.cumsum(-1)
    constraints = jl.Constraints(0, 1, sums - ~(rare & (kind != 0)), sums + ~(rare & (kind != 1)))
    z = y + (2 * y - 1) * rng.integers(1, 99, y.shape) / 8
    inputs = prepare(jl.costs.Quadratic(z, np.ones(1))), Bounds.of(constraints, np.float64), n
    found, expected = (kernel.search(*inputs) for kernel in (CudaBackend(), CpuBackend()))
    assert np.unique(expected.level).size > 5
    for name in ("y", "level", "active", "status"):
        assert_array_equal(getattr(found, name), getattr(expected, name))


@pytest.mark.parametrize("n", KINDS)
def test_whole_ties_give_a_vertex(n, rng):
    slack = np.cumsum(rng.integers(0, 2, (3, n)), -1)
    constraints = jl.Constraints(0, 1, slack - 2, slack, slack[:, -1])
    y = np.asarray(
        jl.solve(jl.costs.Linear(np.float32(1)), constraints, integer=True, backend="cuda").y
    )
    assert set(y.ravel()) == {0, 1}
    assert set((slack - y.cumsum(-1)).ravel()) <= {0, 1, 2}
    assert_array_equal(y.sum(-1), slack[:, -1])


@pytest.mark.parametrize("n", [128, 1000, 2500])
def test_a_set_that_a_rounded_running_sum_meets(n, dtype):
    a = np.full(n, 0.1, dtype)
    assert_allclose(jl.project(a, jl.Constraints(0, a, a.cumsum()), backend="cuda"), a, rtol=1e-3)


@pytest.mark.parametrize("n", KINDS)
def test_small_coordinates_keep_their_digits_after_large_ones(n, rng):
    """The sum climbs to 1e6 and returns to 0, where the prefix is pinned."""
    small = 1e-6 * rng.normal(size=(9, n - 2)).astype(np.float32)
    z, low, high = np.c_[np.full((9, 1), 1e6), np.zeros(9), small], *np.outer([-1, 1], [1e-6] * n)
    low[:2], high[:2] = (1e6, 0), (1e6, 0)
    z, low, high = (x.astype(np.float32) for x in (z, low, high))
    y = jl.project(z, jl.Constraints(None, None, low, high), backend="cuda")
    alone = jl.project(small.astype(float), jl.Constraints(None, None, low[2:], high[2:]))
    assert_allclose(y[:, 2:], alone, rtol=0, atol=4e-12)


def test_the_rows_of_a_warp_do_not_affect_each_other(rng):
    """They take different branches: one is infeasible, one not convex, and one ends in a tie."""
    bend, lower = np.ones((8, 1), np.float32), np.zeros((8, 1), np.float32)
    bend[1], bend[2], lower[4] = -1, 0, 5
    slope, supply = rng.uniform(0.5, 2, (2, 8, 7)).astype(np.float32)
    slope[2] = 1

    def solve(bend, lower, slope, supply):
        constraints = jl.Constraints(lower, 3, None, supply.cumsum(-1))
        found = jl.solve(
            lambda y: bend * y**4 - 9 * slope * y, constraints, backend="cuda", throw=False
        )
        return found.y, found.prices, found.value, found.status, found.steps

    batch = jax.jit(jax.vmap(solve))(bend, lower, slope, supply)
    assert len(set(batch[3].tolist())) == 3
    alone = jax.jit(lambda *x: jax.lax.map(lambda row: solve(*row), x))(bend, lower, slope, supply)
    jax.tree.map(assert_array_equal, batch, alone)


@pytest.mark.parametrize("n", KINDS)
def test_garbage_in_a_row_stays_in_that_row(n, rng):
    clean = {name: np.float32(x) for name, x in random_problems(rng, 1, n).items()}
    spoilers = [(name, x) for name in clean for x in (np.nan, np.inf, -np.inf, 3e38)][
        :: 1 + n // 1000 * 2
    ]
    problem = {name: x.repeat(len(spoilers) + 1, 0) for name, x in clean.items()}
    for row, (name, garbage) in enumerate(spoilers):
        problem[name][row, n // 2 :: 7] = garbage
    found, alone = (
        jl.project(z, c, weights=w, backend="cuda", throw=False)
        for z, c, w in map(split, (problem, clean))
    )
    assert_array_equal(found[-1:], alone)
    failed = np.isnan(found).all(-1)
    assert_array_equal(failed, ~np.isfinite(found).all(-1))
    assert all(failed[row] for row, (_, garbage) in enumerate(spoilers) if np.isnan(garbage))


def test_operands_are_shared_along_any_of_many_axes(rng):
    z, upper, total = (
        rng.normal(size=(2, 1, 3, 1, 5)),
        rng.uniform(1, 2, (3, 1, 2, 1)),
        rng.random((2, 3, 1, 1)),
    )
    constraints = jl.Constraints(0, upper, None, np.arange(1, 6), total)
    found, expected = (jl.project(z, constraints, backend=name) for name in ("cuda", "native"))
    assert found.shape == (2, 3, 3, 2, 5)
    assert_allclose(found, expected, atol=1e-15)


def test_an_empty_batch_is_not_launched(stand_in):
    stand_in.calls()
    assert jl.project(np.ones((0, 3)), jl.Constraints(0), backend="cuda").shape == (0, 3)
    assert "cuLaunchKernel" not in stand_in.calls()


@pytest.mark.parametrize(
    "cost",
    [
        lambda a: jl.costs.Quadratic(a),
        lambda a: jl.costs.Newsvendor(a, 1.0, jl.demand.Exponential(a)),
        lambda a: jl.costs.PiecewiseLinear([a], [-a, 1.0]),
    ],
)
def test_one_launch_forward_and_one_back(cost, stand_in, rng):
    a = rng.uniform(1, 2, (3, 7))
    solve = jax.jit(
        lambda a: jax.vjp(lambda a: jl.solve(cost(a), jl.ascending(a / 4), backend="cuda").y, a)
    )
    stand_in.calls()
    y, pull_back = jax.block_until_ready(solve(a))
    assert stand_in.calls().count("cuLaunchKernel") == 1
    jax.block_until_ready(jax.jit(lambda f, y: f(y))(pull_back, y))
    assert stand_in.calls().count("cuLaunchKernel") == 1


@pytest.mark.parametrize("shardy", ["1", "0"])
def test_sharded_scenarios_on_four_devices(shardy):
    script = (
        "import jax, runpy, emulation; emulation.install();"
        "runpy.run_path(str(emulation.ROOT / 'tests/backends/sharded.py'), run_name='__main__')"
    )
    cases = ["two_stage:cuda", "mapped:cuda"][: 1 + int(shardy)]
    assert run_python("-c", script, *cases, JAX_USE_SHARDY_PARTITIONER=shardy).count(
        "checked"
    ) >= 2 * len(cases)
