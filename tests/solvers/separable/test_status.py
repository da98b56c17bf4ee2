"""OK means right: poles on bounds, kinks, masks, and answers that cannot be confirmed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from grammar import ANYWHERE, PIECES, Formula, is_optimal, wrong_gradients
from numpy.testing import assert_allclose, assert_array_equal
from soak import CALLABLE_LIMIT, soak_callables
from support import slow

import jaxlac as jl
from jaxlac import Status, costs, demand
from jaxlac._backends.select import resolve
from jaxlac._core.arrays import broadcasting
from jaxlac._problem.bounds import Bounds

relu = jax.nn.relu


def test_a_barrier_on_both_bounds(dtype, backend):
    """The level is 2. Each end solves 2 w y / (1 - y**2) = 1, and the last weight rounds away."""
    eps = np.finfo(dtype).eps
    c, weights = np.array([1, 2, 3], dtype), np.array([[1e-4], [1e-8], [eps / 100]], dtype)
    solution = jl.solve(
        lambda y: c * y - weights * (jnp.log(1 - y) + jnp.log(1 + y)),
        jl.Constraints(-1, np.ones(3, dtype), total=0),
        backend=backend,
    )
    end = np.hypot(1, np.float64(weights)) - weights
    assert_allclose(solution.y, end * [1, 0, -1], rtol=0, atol=4 * eps)
    assert_array_equal(solution.y[2, ::2], np.nextafter(np.array([1, -1], dtype), dtype(0)))
    assert np.isfinite(solution.value).all()


def test_built_ins_keep_off_their_poles(dtype, backend):
    """The first coordinate's share is far below one float of its pole."""
    share = np.array([np.finfo(dtype).eps ** 3, 1], dtype)
    for cost in (costs.Reciprocal(share, pole=1.0), costs.Logarithmic(share, -1.0)):
        y = jl.solve(cost, jl.Constraints(total=3), backend=backend).y
        assert y[0] == np.nextafter(dtype(1), dtype(2))
        assert_allclose(y[1], 2, rtol=4 * np.finfo(dtype).eps)


def test_a_set_that_forces_a_pole():
    forced = jl.Constraints(-1, np.ones(3), total=3)
    assert jl.solve(lambda y: -jnp.log(1 - y), forced, throw=False).status == Status.NOT_FINITE
    assert_array_equal(jl.solve(lambda y: -jnp.sqrt(1 - y), forced).y, 1)


@pytest.mark.slow
def test_a_short_soak_of_callables(backend):
    formulas, seed = (2, 1) if backend == "native" else (1, 0)
    for counts in soak_callables(formulas, 300, seed, backend, (12,)).values():
        total, wrong, refused, gradients, off = counts
        assert (total, wrong, refused, off) == (300 * formulas, 0, 0, 0)
        assert gradients > total / 4 or backend != "native"


@pytest.mark.slow
@pytest.mark.parametrize("name", PIECES)
def test_each_piece_of_the_grammar(name, rng):
    formula = Formula(((name, 0 if name in ANYWHERE else 1),))
    arrays, bounds = formula.problems(rng, 300, 4, np.float32)
    y = np.asarray(formula.solve(arrays, bounds, "auto").y)
    assert is_optimal(formula, arrays, bounds, y, CALLABLE_LIMIT).all()
    checked, wrong = wrong_gradients(formula, arrays, bounds, "auto", rng)
    assert checked.mean() > 0.25
    assert not wrong.any()


@pytest.mark.slow
def test_finite_differences_reject_a_wrong_gradient(rng, monkeypatch):
    formula = Formula((("square", 0),))
    problems = formula.problems(rng, 50, 6, np.float64)
    right = Formula.solve

    def without_the_sets_gradient(self, arrays, bounds, backend):
        return right(self, arrays, jax.lax.stop_gradient(bounds), backend)

    monkeypatch.setattr(Formula, "solve", without_the_sets_gradient)
    assert wrong_gradients(formula, *problems, "auto", rng)[1].mean() > 0.25


def test_the_oracle_rejects_a_wrong_answer(rng):
    formula = Formula((("square", 0),))
    arrays, bounds = formula.problems(rng, 50, 6, np.float64)
    weight, shift, scale = arrays[1][0]
    curvature, constraints = weight * scale**2, jl.Constraints(**bounds)
    right = jl.project(shift - arrays[0] / curvature, constraints, weights=curvature)
    assert is_optimal(formula, arrays, bounds, np.asarray(right), CALLABLE_LIMIT).all()
    feasible = jl.project(right + 1e-6 * rng.normal(size=right.shape) / scale, constraints)
    # From a vertex, the projection may lead back to it.
    moved = (np.abs(feasible - right) * scale).max(-1) > 1e-9
    passes = is_optimal(formula, arrays, bounds, np.asarray(feasible), CALLABLE_LIMIT)
    assert moved.mean() > 0.8
    assert not passes[moved].any()


TARIFFS = {
    "relu": lambda buy, sell, y: buy * relu(y) - sell * relu(-y),
    "rounded": lambda buy, sell, y: buy * relu((y + 64) - 64) - sell * relu(64 - (y + 64)),
    "where": lambda buy, sell, y: jnp.where(y > 0, buy * y, jnp.where(y < 0, sell * y, 0)),
    "clip": lambda buy, sell, y: buy * jnp.clip(y, 0, 9) + sell * jax.lax.clamp(-(y**0), y, 0 * y),
    "sign": lambda buy, sell, y: y * ((buy + sell) + (buy - sell) * jnp.sign(y)) / 2,
    "stack": lambda buy, sell, y: jnp.stack([buy * y, sell * y]).max(0),
    "root": lambda buy, sell, y: (y * (buy + sell) + (buy - sell) * jnp.sqrt(y**2)) / 2,
}


@pytest.mark.parametrize(
    ("name", "backend"),
    [("relu", "native"), ("relu", "jax")] + [slow(name, "native") for name in list(TARIFFS)[1:]],
)
def test_slopes_exactly_on_a_kink(name, backend, dtype):
    """Trade pays in the first row. In the second the spreads overlap, and y stays on the kink."""
    buy, sell = np.array([[[3, 10], [3, 4]], [[2, 9], [1, 2]]], dtype)
    constraints = jl.Constraints(-1, np.ones(2, dtype), total=0)
    solution = jl.solve(lambda y: TARIFFS[name](buy, sell, y), constraints, backend=backend)
    blur = (128 if name == "rounded" else 1) * np.finfo(dtype).eps
    assert_allclose(solution.y, [[1, -1], [0, 0]], rtol=0, atol=blur)
    assert_allclose(solution.value, [-6, 0], rtol=0, atol=16 * blur)


def test_a_wrong_inverse_is_inaccurate_and_keeps_its_y(dtype):
    c = np.array([1, 2], dtype)
    cost, constraints = costs.Custom(lambda y: (y - c) ** 2, lambda t: t), jl.Constraints(total=2)
    solution = jl.solve(cost, constraints, throw=False)
    assert solution.status == Status.INACCURATE
    assert_allclose(solution.y, [1, 1])
    assert solution.residual > 0.01
    with pytest.raises(jl.SolverError, match=r"cannot be confirmed .* inverse"):
        jl.solve(cost, constraints)


def test_the_check_sees_each_kind_of_prefix_residual(sweep_backend, dtype):
    constraints = jl.Constraints(0, 2, None, [1, 9, 9], 4)
    cases = [
        ([1, 1.5, 1.5], [-3, -1, -1], 0),
        ([1.5, 1, 1.5], [-3, -1, -1], 1 / 8),  # above a prefix bound
        ([1, 1.5, 1], [-3, -1, -1], 1 / 7),  # short of the total
        ([1, 0.5, 2.5], [-3, -1, -1], 1 / 8),  # outside the box
        ([0.5, 1.75, 1.75], [-3, -1, -1], 1 / 8),  # a rise at a prefix with slack
        ([1, 1.5, 1.5], [-1, -2, -2], 1 / 2),  # a fall at an upper bound
    ]
    y, level, expected = (np.array(column, dtype) for column in zip(*cases, strict=True))
    chosen, bounds = resolve(sweep_backend, constraints, 3).on_cpu, Bounds.of(constraints, dtype)
    found = jax.jit(broadcasting(chosen.prefix_kkt_residual))(y, level, np.zeros(1, dtype), bounds)
    assert_allclose(found[:, 0], expected, rtol=0.01)


def test_a_salvage_value(backend, dtype):
    supply = jl.ascending(np.array([8, 20], dtype))
    for distribution in (demand.Normal(10, 2), demand.Exponential(0.1)):
        y = jl.solve(costs.Newsvendor(20, -2, distribution), supply, backend=backend).y
        assert_allclose(y, [8, 20], rtol=1e-6)
    unlimited = jl.Constraints(np.zeros(2, dtype))
    cost = costs.Newsvendor(20, -2, demand.Exponential(0.1))
    assert jl.solve(cost, unlimited, backend=backend, throw=False).status == Status.UNBOUNDED


MASKABLE = {
    "power": lambda scores: costs.Power(4 / 3, 1.5, -scores),
    "quadratic": costs.Quadratic,
    "entropy": costs.Entropy,
    "linear": lambda scores: costs.Linear(-scores),
}


@pytest.mark.parametrize("name", MASKABLE)
def test_an_infinite_linear_term_masks_its_coordinate(name, backend, dtype):
    @jax.jit
    @jax.grad
    def gradient(scores):
        solution = solve(scores)
        return solution.value.sum() + solution.y[0, 0]

    def solve(scores):
        return jl.solve(MASKABLE[name](scores), jl.Constraints(0, 0.5, total=1), backend=backend)

    scores = np.array([[1, 1, -np.inf], [np.inf, -np.inf, -5]], dtype)
    solution = solve(scores)
    assert_allclose(solution.y, [[0.5, 0.5, 0], [0.5, 0, 0.5]], atol=1e-6)
    assert_allclose(solution.value, MASKABLE[name](scores)(solution.y).sum(-1), rtol=1e-6)
    assert np.isfinite(solution.value).all()
    assert_array_equal(gradient(scores)[np.isinf(scores)], 0)


def test_masks_that_leave_no_answer():
    with pytest.raises(
        jl.SolverError, match=r"slope must be finite where no bound holds it.*index 1"
    ):
        jl.solve(costs.Linear([1, -np.inf]), jl.Constraints(0, total=1))
    with pytest.raises(jl.InfeasibleError, match="an infinite linear fixes"):
        jl.solve(costs.Power(1, 2, [np.inf, np.inf]), jl.Constraints(0, total=1))


def test_entmax(dtype):
    cost = costs.Power(4 / 3, 1.5, np.array([-1, -1, np.inf], dtype))
    assert_allclose(jl.solve(cost, jl.Constraints(0, total=1)).y, [0.5, 0.5, 0], rtol=1e-6)


COUPLED = {
    "a peak": lambda y: jax.nn.relu(y.max() - 0.5) + 0 * y,
    "a ramp": lambda y: jax.nn.relu(jnp.abs(jnp.diff(y, prepend=0)) - 1),
    "a sum": lambda y: jax.nn.relu(y.cumsum() - 1),
}


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("a ramp", jl.Constraints),
        *(slow(x, jl.Constraints) for x in ("a peak", "a sum")),
        slow("a peak", jl.Storage),
    ],
)
def test_a_coupling_that_is_zero_at_most_points_is_named(name, kind, rng):
    cost = jl.costs.Linear(rng.normal(size=(100, 8))) + COUPLED[name]
    assert (jl.solve(cost, kind(-1, 1, 0, 2), throw=False).status == jl.Status.INVALID.value).all()
