"""OK means right, whatever the conditioning. The optima here are planted."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import slow

import jaxlac as jl

PROMISED = {np.float32: 1e-3, np.float64: 1e-6}


def run(fun, y0, constraints, args, dtype, **options):
    y0, constraints, args = jax.tree.map(lambda x: np.asarray(x, dtype), (y0, constraints, args))
    return jl.minimize(fun, y0, constraints, args=args, throw=False, **options)


def error(solution, answer):
    return np.abs(solution.y - answer).max() / np.abs(answer).max()


def assert_solved(solution, answer):
    assert jl.Status(int(solution.status)) == jl.Status.OK
    assert error(solution, answer) <= PROMISED[solution.y.dtype.type]


def plant(rng, n, condition, degenerate=False):
    """A Hessian, an optimum, its gradient and its set. Degenerate multipliers are all 0."""
    rotation, y = np.linalg.qr(rng.normal(size=(n, n)))[0], rng.uniform(0.5, 1.5, n)
    own, prefix = (rng.choice([-1, 0, 1], n, p=[p, 1 - 2 * p, p]) for p in (0.15, 0.07))

    def bound(centre, active, side):
        return centre + side * np.where(active == side, 0, rng.uniform(0.2, 1, n))

    pressure = rng.uniform(0.1, 1, (2, n)) * (not degenerate)
    gradient = -own * pressure[0] - np.cumsum((prefix * pressure[1])[::-1])[::-1]
    bounds = [bound(*x, side) for x in ((y, own), (np.cumsum(y), prefix)) for side in (-1, 1)]
    hessian = rotation * np.geomspace(1, condition, n) @ rotation.T
    return hessian, y, gradient, jl.Constraints(*bounds)


def quadratic(y, hessian, linear):
    return y @ hessian @ y / 2 - linear @ y


def solve_planted(rng, n, condition, degenerate, dtype, **options):
    hessian, y, gradient, constraints = plant(rng, n, condition, degenerate)
    args = (hessian, hessian @ y - gradient)
    return run(quadratic, np.zeros(n), constraints, args, dtype, **options), y


@pytest.mark.parametrize("n", [slow(2), 30, slow(100)])
def test_dense_problems_with_active_constraints(n, dtype, rng):
    for trial in range(20):
        condition = 1e3 if dtype == np.float32 else 1e8
        assert_solved(*solve_planted(rng, n, condition, trial % 2, dtype))


@pytest.mark.parametrize("backend", ["jax", "callback"])
def test_newton_steps_on_the_other_back_ends(backend, rng):
    hessian, y, gradient, constraints = plant(rng, 12, 1e8)
    # With one side only, the planted y is still optimal if the gradient is 0.
    constraints = jl.Constraints(
        constraints.lower, constraints.upper, None, constraints.prefix_upper
    )
    args = (hessian, hessian @ y)
    assert_solved(run(quadratic, 0 * gradient, constraints, args, np.float64, backend=backend), y)


def test_beyond_the_dtype_it_is_right_or_says_so(dtype, rng):
    conditions = (1e5, 1e6, 1e8) if dtype == np.float32 else (1e11, 1e14, 1e16)
    refused = 0
    for trial in range(30):
        solution, y = solve_planted(rng, 30, conditions[trial % 3], trial % 2, dtype)
        assert not solution.ok or error(solution, y) <= PROMISED[dtype]
        assert np.isfinite(solution.y).all()
        refused += solution.status == jl.Status.INACCURATE
    assert refused >= 10


def test_the_message_for_an_ill_conditioned_problem(rng):
    hessian, y, _, _ = plant(rng, 30, 1e6)
    args = jax.tree.map(np.float32, (hessian, hessian @ y))
    box = jl.Constraints(*np.array([-1, 1, -1, 1], np.float32)[:, None] * np.full(30, 99, "f"))
    with pytest.raises(jl.SolverError, match="too ill-conditioned to confirm y in float32"):
        jl.minimize(quadratic, np.zeros(30, np.float32), box, args=args)


@pytest.mark.slow
def test_a_stiff_term_does_not_hide_the_rest(dtype):
    def fun(y, weights, penalty, c):
        return jnp.sum(weights * (y - c) ** 2) / 2 + penalty * (y.sum() - 7) ** 2

    c, box = np.array([5.0, 1, 1]), jl.Constraints(-10, 10)
    for weight, penalty in ((1e5, 0), (1e11, 0), (1e20, 0), (1, 1e5), (1, 1e8)):
        assert_solved(run(fun, np.zeros(3), box, (np.array([weight, 1, 1]), penalty, c), dtype), c)


@pytest.mark.slow
@pytest.mark.parametrize("n", [200, 2000])
def test_tracking_a_reachable_target(n, dtype, rng):
    def fun(y, target):
        return jnp.sum((jnp.cumsum(y) - target) ** 2)

    for y in (rng.uniform(0.1, 0.9, n), np.clip(rng.normal(0.5, 0.5, n), 0, 1)):
        assert_solved(run(fun, np.zeros(n), jl.Constraints(0, 1), (np.cumsum(y),), dtype), y)


@pytest.mark.slow
def test_a_penalty_on_differences(dtype, rng):
    def fun(y, z, weight):
        return jnp.sum((y - z) ** 2) + weight * jnp.sum(jnp.diff(y) ** 2)

    y = 1 + np.sin(np.arange(2000) / 50) + 0.1 * rng.normal(size=2000)
    for weight in (1, 100, 1e4):
        z = y - weight * np.diff(np.diff(y), prepend=0, append=0)
        assert_solved(run(fun, 0 * y, jl.Constraints(-5, total=y.sum()), (z, weight), dtype), y)


def test_where_y_is_not_unique_the_value_is_right(dtype, rng):
    """Many draws, as rounding decides which of them toggle a bound or get a weak probe."""
    for rank in (1, 5, 15) * 20:
        matrix = rng.normal(size=(rank, 30))
        target = matrix @ rng.random(30)
        box = jl.Constraints(*(np.full(30, end) for end in (0, 1, -np.inf, np.inf)))
        solution = run(quadratic, np.zeros(30), box, (matrix.T @ matrix, matrix.T @ target), dtype)
        assert solution.ok
        assert_allclose(solution.value, -target @ target / 2, rtol=100 * np.finfo(dtype).eps)


@pytest.mark.slow
def test_flat_minima_vanishing_shares_and_far_starts(dtype, rng):
    c = np.array([5.0, 1, 1])
    quartic = functools.partial(run, lambda y, c: jnp.sum((y - c) ** 4))
    for start in (0, 1e4):
        assert_solved(quartic(np.full(3, start), jl.Constraints(), (c,), dtype), c)
    entropy = functools.partial(run, lambda y, scores: jnp.sum(y * jnp.log(y) - scores * y))
    for scores in 12 * rng.normal(size=(10, 20)):
        solution = entropy(np.full(20, 0.05), jl.Constraints(0, total=1), (scores,), dtype)
        assert_solved(solution, np.exp(scores) / np.exp(scores).sum())


@pytest.mark.slow
def test_the_gradient_of_an_ill_conditioned_problem(rng):
    hessian, y, _, _ = plant(rng, 30, 1e8)

    def first(linear):
        return jl.minimize(quadratic, np.zeros(30), jl.Constraints(), args=(hessian, linear)).y[0]

    expected = np.linalg.inv(hessian)[0]
    assert_allclose(jax.grad(first)(hessian @ y), expected, atol=1e-6 * np.abs(expected).max())


@pytest.mark.slow
def test_a_kink_is_named(dtype):
    def fun(y):
        return 3 * jnp.abs(jnp.diff(y)).sum() + jnp.sum((y - np.array([5, 1, 1], dtype)) ** 2) / 2

    with pytest.raises(jl.SolverError, match=r"at a kink.*needs a smooth convex objective"):
        jl.minimize(fun, np.zeros(3, dtype), jl.Constraints(-10, 10))


@pytest.mark.slow
def test_a_start_on_a_kink_is_not_taken_for_the_answer():
    buy, sell = np.array([[3.0, 10], [2, 9]])

    def fun(y):
        return buy @ jax.nn.relu(y) - sell @ jax.nn.relu(-y)

    with pytest.raises(jl.SolverError, match="at a kink"):
        jl.minimize(fun, np.zeros(2), jl.Constraints(-1, 1, total=0))


@pytest.mark.slow
def test_a_gradient_that_has_no_derivative():
    @jax.custom_vjp
    def fun(y):
        return jnp.cosh(y - 1).sum()

    def backward(y, cotangent):
        return (
            cotangent
            * jax.pure_callback(
                lambda y: np.sinh(np.asarray(y) - 1), y, y, vmap_method="expand_dims"
            ),
        )

    fun.defvjp(lambda y: (fun(y), y), backward)
    with jax.enable_x64(True):
        solution = jl.minimize(fun, np.zeros(3, np.float32), jl.ascending([0.5, 2, 2]))
    assert_solved(solution, np.array([0.5, 1, 1]))


@pytest.mark.cpu
@pytest.mark.slow
def test_products_have_full_precision_unless_the_user_chose():
    def precisions():
        def least_squares(matrix):
            fun = lambda y: jnp.sum((matrix @ y - 1) ** 2)  # noqa: E731
            return jl.minimize(fun, jnp.zeros(2), jl.Constraints(0), backend="native").y[0]

        text = jax.jit(jax.grad(least_squares)).lower(jnp.ones((3, 2))).as_text()
        return {
            line.split("precision = [")[1].split(",")[0]
            for line in text.splitlines()
            if "dot_general" in line
        }

    assert precisions() == {"HIGHEST"}
    with jax.default_matmul_precision("bfloat16"):
        assert precisions() == {"DEFAULT"}
