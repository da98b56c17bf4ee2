"""Piecewise-linear costs, and the search over their slopes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import best_piecewise_value, random_problems, rows_of
from support import check_gradients, slow, smooth_bounds, split

import jaxlac as jl
from jaxlac import Status, costs, demand

INF = np.inf


def random_pieces(rng, count, shape, ties):
    """Breakpoints, slopes, and the intercepts that make the lines meet and the cost 0 at 0."""
    grid = 2 if ties else 4096
    breakpoints, slopes = (
        np.sort(np.round(rng.uniform(-2, 2, (k, *shape)) * grid) / grid, axis=0)
        for k in (count, count + 1)
    )
    intercepts = np.cumsum(np.insert(-np.diff(slopes, axis=0) * breakpoints, 0, 0, axis=0), axis=0)
    return breakpoints, slopes, intercepts - intercepts.max(0)


@pytest.mark.parametrize(
    ("count", "ties", "plain"),
    [
        (2, True, False),
        (7, False, False),
        (3, False, True),
        slow(0, True, False),
        slow(1, False, False),
        slow(7, True, False),
        slow(3, True, True),
    ],
)
def test_agrees_with_highs(count, ties, plain, sweep_backend, dtype, rng):
    problem = random_problems(rng, 30, 9, total=ties, ties=ties)
    problem["lower"], problem["upper"] = (np.clip(problem[k], -3, 3) for k in ("lower", "upper"))
    breakpoints, slopes, intercepts = random_pieces(rng, count, (30, 9), ties)
    lines = [*zip(dtype(intercepts), dtype(slopes), strict=True)]

    def greatest(y):
        value = lines[0][0] + lines[0][1] * y
        for intercept, slope in lines[1:]:
            value = jnp.maximum(value, intercept + slope * y)
        return value

    cost = greatest if plain else costs.PiecewiseLinear(dtype(breakpoints), list(dtype(slopes)))
    solution = jl.solve(cost, jax.tree.map(dtype, split(problem)[1]), backend=sweep_backend)
    expected = [
        best_piecewise_value((intercepts[:, i], slopes[:, i]), *row)
        for i, row in enumerate(rows_of(problem, (30, 9)))
    ]
    tolerance = 100 * np.finfo(dtype).eps
    assert solution.y.dtype == dtype
    assert_allclose(solution.value, expected, rtol=tolerance, atol=tolerance)
    assert_allclose(cost(solution.y), greatest(solution.y), atol=tolerance)


@pytest.mark.every_backend
def test_as_few_rounds_as_a_smooth_cost(sweep_backend, rng):
    price, battery = np.maximum(rng.normal(50, 15, (64, 96)), 1), jl.Constraints(-1, 1, -4, 4)
    tariff = costs.PiecewiseLinear([0.0], [0.95 * price, price / 0.95])
    solution = jl.solve(tariff, battery, backend=sweep_backend)
    assert solution.steps.max() <= 12
    if sweep_backend == "native":
        plain = jl.solve(lambda y: jnp.maximum(0.95 * price * y, price * y / 0.95), battery)
        assert_array_equal(plain.y, solution.y)
        assert_array_equal(plain.steps, solution.steps)
        assert jl.solve(costs.Linear(price), battery).steps.max() <= 12
        cost = costs.Newsvendor(price, 5.0, demand.Empirical(rng.exponential(8, (365, 96))))
        assert jl.solve(cost, jl.ascending(rng.uniform(0, 15, (64, 96)))).steps.max() <= 20


def test_slopes_of_any_spread_are_searched(sweep_backend):
    slopes = -np.geomspace(1e-300, 1e300, 601)
    solution = jl.solve(
        costs.Linear(slopes), jl.Constraints(0, 1, total=500.5), backend=sweep_backend
    )
    assert_array_equal(solution.y, np.clip(np.arange(601) - 99.5, 0, 1))
    assert solution.prices[0] == -slopes[100]
    assert solution.steps < 50


def test_ties_share_in_proportion(sweep_backend):
    solution = jl.solve(
        costs.Linear([1, 1]), jl.Constraints(0, [1, 3], total=2), backend=sweep_backend
    )
    assert_allclose(solution.y, [0.5, 1.5])


@pytest.mark.parametrize("count", [2, 6])
def test_gradients(count, sweep_backend, rng):
    breakpoints, slopes = (
        np.sort(rng.uniform(0.4, 1.4, (k, 8)), axis=0) for k in (count, count + 1)
    )
    inputs = (costs.PiecewiseLinear(breakpoints, list(slopes - 0.9)), smooth_bounds(rng, 8))

    def run(inputs):
        solution = jl.solve(*inputs, backend=sweep_backend)
        return solution.y, solution.value, solution.prices

    assert (np.asarray(run(inputs)[0]) == breakpoints).any()
    check_gradients(run, inputs, rng)


def test_a_kink_that_rounding_hides_still_has_its_gradient(dtype):
    """y = size - start, which the sum `start + y` holds to a hundredth of its digits."""

    def first(size, start):
        cost = lambda y: (y - 1) ** 2 + 5 * jax.nn.relu(start + y - size)  # noqa: E731
        solution = jl.solve(cost, jl.Constraints(np.zeros(1, dtype)))
        return solution.y[0], solution.value

    size, start = dtype(300.25), dtype(300)
    assert_allclose(first(size, start), [0.25, 0.75**2], rtol=1e-4)
    assert_allclose(jax.jacrev(first, (0, 1))(size, start), [[1, -1], [-1.5, 1.5]], rtol=1e-3)


@pytest.mark.parametrize("padding", [0, 5])
def test_infinite_entries(padding, sweep_backend):
    """One coordinate cannot pass 1, one cannot fall below it, and the third is masked."""

    def solve(kink):
        slopes = [np.array([-3, -INF, INF]), np.array([INF, 2, INF]), *[INF] * padding]
        cost = costs.PiecewiseLinear([kink, *[INF] * padding], slopes)
        return jl.solve(cost, jl.Constraints(-2, 4, total=0.5), backend=sweep_backend)

    solution = solve(1.0)
    assert_array_equal(solution.y, [1, 1.5, -2])
    assert_allclose(jax.jacfwd(lambda kink: solve(kink).y)(1.0), [1, -1, 0])


@pytest.mark.parametrize("count", [2, slow(6)])
def test_a_bad_member_is_named_and_harms_no_other(count):
    breakpoints, slopes = (
        np.arange(count) + 0.5,
        np.tile(np.arange(count + 1.0)[:, None, None] - 2.5, (1, 2, 3)),
    )
    constraints = jl.Constraints(0, total=np.array([2.0, 2.0]))
    for bad, message in (
        (-9, "at least the one before it, but is -9.0"),
        (np.nan, "a number, but is nan"),
    ):
        slopes[2, 1, 1] = bad
        with pytest.raises(
            jl.SolverError, match=rf"member 1: slopes\[2\] must be {message} at index 1"
        ):
            jl.solve(costs.PiecewiseLinear(breakpoints, slopes), constraints)

    def value(breakpoints):
        solution = jl.solve(costs.PiecewiseLinear(breakpoints, slopes), constraints)
        return jnp.where(solution.ok, solution.value, 0).sum(), solution.status

    gradient, status = jax.grad(value, has_aux=True)(breakpoints)
    assert status.tolist() == [Status.OK, Status.INVALID]
    assert_allclose(gradient, [-3] + [0] * (count - 1))


def test_malformed_lists():
    box = jl.Constraints(0, np.ones(2))
    with pytest.raises(jl.SolverError, match=r"breakpoints\[1\] must be at least the one before"):
        jl.solve(costs.PiecewiseLinear([1, 0], [1, 2, 3]), box)
    with pytest.raises(ValueError, match="one more slope than breakpoints, not 1 slopes and 1"):
        jl.solve(costs.PiecewiseLinear([0], [1]), box)
    with pytest.raises(ValueError, match="breakpoints must be a list"):
        jl.solve(costs.PiecewiseLinear(0.0, [1, 2]), box)
    with pytest.raises(ValueError, match=r"shapes do not match: slopes\[1\] \(3,\)"):
        jl.solve(costs.PiecewiseLinear([0], [1, [2, 3, 4]]), box)
    assert (
        jl.solve(costs.PiecewiseLinear([0], [-2, -1]), jl.Constraints([0, 0]), throw=False).status
        == Status.UNBOUNDED
    )


def test_the_cost_alone_or_the_set_alone_may_move(sweep_backend):
    """The linear piece sets the level at 1, so y[0] = center + 1 and y[1] takes the rest."""

    def rest(center, total):
        def cost(y):
            return jnp.array([0.5, 0.0]) * (y - center) ** 2 + jnp.array([0.0, 1.0]) * y

        return jl.solve(cost, jl.Constraints(0, 9, total=total), backend=sweep_backend).y[1]

    for argument, expected in enumerate([-1, 1]):
        assert_allclose(jax.grad(rest, argument)(jnp.array(2.0), jnp.array(5.0)), expected)


@pytest.mark.parametrize("more", [0, 6])
def test_padding_leaves_no_piece_to_reach(more, sweep_backend):
    """The slope beyond an infinite breakpoint has no effect, whatever its sign."""
    at_most = jl.Constraints(upper=[0])
    padded = {
        "right": ([1, INF, *[INF] * more], [-1, 0, 1, *[2] * more], jl.Constraints([0]), -1),
        "left": ([-INF] * (more + 1) + [-1], [-1] * (more + 1) + [0, 1], at_most, -1),
        "only": ([INF, *[INF] * more], [0, 1, *[2] * more], jl.Constraints([0]), 0),
    }
    for name, (breakpoints, slopes, constraints, value) in padded.items():
        cost = costs.PiecewiseLinear(breakpoints, slopes)
        assert jl.solve(cost, constraints, backend=sweep_backend).value == value, name
