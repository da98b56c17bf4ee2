"""`integer=True`, against dynamic programming."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import best_whole_value, filled, rows_of
from scipy import special, stats
from support import slow

import jaxlac as jl
from jaxlac import Status, costs, demand

ROWS, N = 40, 6


def shortfall(a, y):
    count = np.arange(60)
    return (
        stats.poisson(3 * a).pmf(count) * (3 * np.maximum(count - y, 0) + np.maximum(y - count, 0))
    ).sum()


# Each cost of a parameter array, with its formula in NumPy for one coordinate.
COSTS = {
    "quadratic": (lambda a: costs.Quadratic(3 * a), lambda a, y: (y - 3 * a) ** 2 / 2),
    "linear": (lambda a: costs.Linear(a - 1), lambda a, y: (a - 1) * y),
    "kinked": (
        lambda a: lambda y: jnp.abs(y - 2 * a) + jnp.exp(-a * y),
        lambda a, y: abs(y - 2 * a) + np.exp(-a * y),
    ),
    "entropy": (
        lambda a: lambda y: y * jnp.log(y) - a * y,
        lambda a, y: special.xlogy(y, y) - a * y,
    ),
    "pole": (lambda a: costs.Logarithmic(a, 0.5), lambda a, y: -a * np.log(y + 0.5)),
    "pieces": (
        lambda a: costs.PiecewiseLinear([a, 3.0], [-1.0, a - 1, 2.0]),
        lambda a, y: -y + a * max(y - a, 0) + (3 - a) * max(y - 3, 0),
    ),
    "poisson": (lambda a: costs.Newsvendor(3, 1, demand.Poisson(3 * a)), shortfall),
    "outside the kernel": (
        lambda a: lambda y: jnp.maximum(-a * y, y - 4 * a).T.T,
        lambda a, y: max(-a * y, y - 4 * a),
    ),
}


def random_sets(rng, total):
    """In halves, so that bounds need rounding. Some have no integer point."""
    point = rng.integers(0, 5, (ROWS, N)) + 0.5 * (rng.random((ROWS, N)) < 0.05)

    def slack(most):
        return rng.integers(0, 2 * most, (ROWS, N)) / 2

    sums = np.cumsum(point, -1)
    bounds = {
        "lower": np.maximum(point - slack(4), 0),
        "upper": point + slack(4),
        "prefix_lower": sums - slack(4),
        "prefix_upper": sums + slack(4),
    }
    bounds["lower"][0, 1] = bounds["upper"][0, 1] = 0.5
    return bounds | ({"total": sums[:, -1]} if total else {})


@pytest.mark.parametrize(
    "name", [x if x in ("quadratic", "linear", "kinked") else slow(x) for x in COSTS]
)
def test_agrees_with_dynamic_programming(name, sweep_backend, dtype, rng):
    build, formula = COSTS[name]
    a, bounds = rng.integers(1, 9, (ROWS, N)) / 4, random_sets(rng, name != "kinked")
    constraints = jl.Constraints(**jax.tree.map(dtype, bounds))
    solution = jl.solve(
        build(dtype(a)), constraints, integer=True, backend=sweep_backend, throw=False
    )
    expected = np.array(
        [
            best_whole_value(lambda k, y, own=own: formula(own[k], y), *row)
            for own, row in zip(a, rows_of(bounds, a.shape), strict=True)
        ]
    )
    ok = np.isfinite(expected)
    assert 0 < (~ok).sum() < ROWS / 2
    assert_array_equal(solution.status, np.where(ok, Status.OK, Status.INFEASIBLE))
    y, (lower, upper, low, high) = (
        np.asarray(solution.y, float)[ok],
        (x[ok] for x in filled(bounds, a.shape)),
    )
    assert solution.y.dtype == dtype
    assert (
        (y == np.round(y))
        & (lower <= y)
        & (y <= upper)
        & (low <= y.cumsum(-1))
        & (y.cumsum(-1) <= high)
    ).all()
    assert_allclose(np.vectorize(formula)(a[ok], y).sum(-1), expected[ok], rtol=1e-13, atol=1e-13)
    assert_allclose(
        solution.value[ok],
        expected[ok],
        rtol=20 * np.finfo(dtype).eps,
        atol=40 * np.finfo(dtype).eps,
    )


@pytest.mark.every_backend
def test_a_tie_gives_a_vertex(sweep_backend):
    constraints = jl.Constraints(0, np.array([[1.0], [4.0]]), total=np.array([1.0, 4.0]))
    y = jl.solve(costs.Linear([1, 1]), constraints, integer=True, backend=sweep_backend).y
    assert_array_equal(y, [[1, 0], [4, 0]])


def test_a_price_is_what_one_more_unit_saves(sweep_backend, rng):
    cost, alpha = (
        costs.Quadratic(rng.uniform(0, 9, N)),
        rng.integers(0, 5, N) + np.eye(N + 1, N, -1),
    )
    solution = jl.solve(cost, jl.ascending(alpha), integer=True, backend=sweep_backend)
    assert_allclose(solution.prices[0], solution.value[0] - solution.value[1:], atol=1e-13)
    assert solution.prices[0, 0] > 0


@pytest.mark.slow
def test_only_the_value_and_the_prices_have_gradients(sweep_backend):
    def run(center, total):
        cost = costs.Quadratic(center) + (lambda y: center * jnp.abs(y - 0.5))
        solution = jl.solve(
            cost, jl.Constraints(0, total=total), integer=True, backend=sweep_backend
        )
        return solution.y, solution.value, solution.prices[0]

    center = np.array([4.3, 1.1, 2.0])
    y = np.asarray(run(center, 4.0)[0])
    assert_array_equal(y, [2, 1, 1])
    dy, d_value, d_price = jax.jacrev(run, (0, 1))(center, 4.0)
    assert not any(np.any(x) for x in (*dy, d_value[1], d_price[1]))
    assert_allclose(d_value[0], center - y + np.abs(y - 0.5))
    assert_allclose(d_price[0], 0, atol=1e-15)
    price = jax.grad(
        lambda c: jl.solve(costs.Quadratic(c), jl.Constraints(total=4), integer=True).prices[0]
    )
    assert_allclose(price(center), [1, 0, 0])


def test_large_numbers_are_exact_or_refused(sweep_backend, dtype):
    limit = 2.0 ** (np.finfo(dtype).nmant + 1)
    big = limit / 4
    center, totals = (
        np.array([big, big + 6, 3], dtype),
        np.array([2 * big + 6, limit, 4 * limit], dtype),
    )
    cost, constraints = costs.Quadratic(center), jl.Constraints(0, total=totals)
    solution = jl.solve(cost, constraints, integer=True, backend=sweep_backend, throw=False)
    assert solution.status.tolist() == [Status.OK, Status.INVALID, Status.INVALID]
    assert_array_equal(solution.y[0], center - 1)
    with pytest.raises(
        jl.SolverError, match=f"member 1: the sums are too large for {dtype.__name__} to count"
    ):
        jl.solve(cost, constraints, integer=True, backend=sweep_backend)
    # Far from its centre, a cost's values differ by less than their rounding.
    far = jl.solve(
        costs.Quadratic(center), jl.Constraints(total=dtype(6)), integer=True, backend=sweep_backend
    )
    assert_array_equal(
        np.sort(far.y - center), np.sort((6 - int(center.sum(dtype=float)) + np.arange(3)) // 3)
    )
    short = jl.Constraints(0, center, total=center.sum() + 1)
    assert (
        jl.solve(cost, short, integer=True, backend=sweep_backend, throw=False).status
        == Status.INFEASIBLE
    )


def test_sets_without_a_whole_point_and_costs_without_a_minimum(sweep_backend):
    def solve(cost, constraints, **options):
        return jl.solve(cost, constraints, integer=True, backend=sweep_backend, **options)

    cost = costs.Linear([1, 1])
    with pytest.raises(
        jl.InfeasibleError, match=r"index 1: y\[1\] must be at least 1.0 .* rounded inward"
    ):
        solve(cost, jl.Constraints([0, 0.2], 0.8))
    with pytest.raises(jl.InfeasibleError, match="total must be whole"):
        solve(cost, jl.Constraints(0, total=1.5))
    for falling in (costs.Logarithmic([1, 2]), lambda y: jnp.exp(-y)):
        assert solve(falling, jl.Constraints([1, 1]), throw=False).status == Status.UNBOUNDED
    assert solve(lambda y: jnp.maximum(3 - y, 0), jl.Constraints([0, 0])).value == 0


def test_a_concave_callable_is_seen(sweep_backend):
    found = jl.solve(
        lambda y: -((y - 1) ** 2),
        jl.ascending([3, 1]),
        integer=True,
        backend=sweep_backend,
        throw=False,
    )
    assert found.status == Status.NOT_CONVEX


def test_options_that_cannot_work():
    cost, constraints = costs.Quadratic([1, 2]), jl.Constraints(total=1)
    with pytest.raises(ValueError, match="Algorithm 1 cannot"):
        jl.solve(cost, constraints, integer=True, backend="callback")
    with pytest.raises(ValueError, match="integer must be True or False"):
        jl.solve(cost, constraints, integer=[True, False])
