"""Gradient projection."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from optional import cp
from oracles import kkt_residual
from support import check_gradients

import jaxlac as jl

N = 10


def squares(y, matrix, target):
    return jnp.sum((matrix @ y - target) ** 2) / 2


@pytest.fixture
def least_squares(rng):
    matrix = rng.normal(size=(25, N))
    return (
        matrix,
        matrix @ rng.normal(0.6, 0.7, N),
        rng.uniform(0.2, 0.9, N),
        rng.uniform(0.9, 1.1, N),
    )


def fit(inputs, y0=None, **options):
    matrix, target, alpha, beta = inputs
    constraints = jl.ascending(alpha, beta, equality=True)
    y0 = np.zeros(N) if y0 is None else y0
    return jl.minimize(squares, y0, constraints, args=(matrix, target), **options)


def test_least_squares_with_equality_and_beta(least_squares, backend):
    matrix, target, alpha, beta = least_squares
    y = cp.Variable(N)
    rules = [cp.cumsum(y) <= alpha.cumsum(), cp.sum(y) == alpha.sum(), y >= 0, y <= beta]
    cp.Problem(cp.Minimize(cp.sum_squares(matrix @ y - target)), rules).solve(
        solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11
    )
    solution = fit(least_squares, backend=backend)
    assert_allclose(solution.y, y.value, atol=1e-7)
    gradient = matrix.T @ (matrix @ solution.y - target)
    bounds = vars(jl.ascending(alpha, beta, equality=True))
    assert kkt_residual(solution.y, solution.prices, gradient, bounds) < 1e-8
    assert_allclose(gradient + solution.prices + solution.bound_multipliers, 0, atol=1e-7)


def test_gradients_match_finite_differences(least_squares, backend, rng):
    def run(inputs):
        solution = fit(inputs, backend=backend, tol=1e-14)
        return solution.y, solution.value, solution.prices, solution.bound_multipliers

    check_gradients(run, least_squares, rng, step=1e-5)


@pytest.mark.slow
def test_forward_mode_and_second_derivatives(least_squares, rng):
    def y(target, autodiff):
        return fit((least_squares[0], target, *least_squares[2:]), autodiff=autodiff, tol=1e-14).y

    target = least_squares[1]
    assert_allclose(jax.jacfwd(y)(target, "forward"), jax.jacrev(y)(target, "reverse"), atol=1e-12)
    check_gradients(jax.grad(lambda t: (y(t, "reverse") ** 3).sum()), target, rng, step=1e-5)


@pytest.mark.slow
def test_gradient_memory_does_not_grow_with_the_steps(least_squares):
    def memory(max_steps):
        gradient = jax.jit(jax.grad(lambda x: fit(x, max_steps=max_steps).y[0]))
        return gradient.lower(least_squares).compile().memory_analysis().temp_size_in_bytes

    assert memory(100) == memory(1_000_000)


def test_warm_start_and_history(least_squares):
    cold = fit(least_squares, np.full(N, -1e6), history=True)
    warm = fit(least_squares, np.asarray(cold.y), history=True)
    assert warm.steps <= 2 < 5 < cold.steps
    assert_allclose(warm.y, cold.y, atol=1e-9)
    assert_allclose(cold.history[cold.steps], cold.value)
    assert cold.history[0] > cold.value
    assert np.isfinite(cold.history).sum() == cold.steps + 1


@pytest.mark.slow
def test_each_member_has_its_own_status_and_steps(least_squares):
    matrix, target, alpha, beta = least_squares
    answer = fit(least_squares).y
    starts, betas = np.stack([answer, 0 * answer, answer]), np.stack([beta, beta, beta / 100])
    solution = fit((matrix, target, alpha, betas), starts, max_steps=5, throw=False)
    assert solution.status.tolist() == [jl.Status.OK, jl.Status.MAX_STEPS, jl.Status.INFEASIBLE]
    assert solution.steps[0] < solution.steps[1] == 5
    assert np.isfinite(solution.y[1]).all()
    assert np.isnan(solution.y[2]).all()
    mapped = jax.vmap(lambda b, y0: fit((matrix, target, alpha, b), y0, max_steps=5))(betas, starts)
    assert_array_equal(mapped.status, solution.status)
    assert_allclose(mapped.y, solution.y, atol=1e-12)


@pytest.mark.slow
def test_diminishing_takes_the_papers_steps(rng):
    z, constraints = rng.normal(size=N), jl.ascending(rng.random(N))
    options = {"args": (z,), "method": "diminishing", "throw": False}

    def fun(y, z):
        return 0.3 * jnp.sum((y - z) ** 2)

    y = np.zeros(N)
    for k in (1, 2, 3):
        y = jl.project(y - 0.6 * (y - z) / np.sqrt(k), constraints)
    assert_allclose(
        jl.minimize(fun, np.zeros(N), constraints, max_steps=3, **options).y, y, atol=1e-14
    )
    solution = jl.minimize(fun, np.zeros(N), constraints, **options)
    assert solution.ok
    assert_allclose(solution.y, jl.project(z, constraints), atol=1e-8)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.slow
def test_starts_on_and_beside_a_pole(dtype, rng):
    v, alpha = (rng.uniform(0.1, 1, N).astype(dtype) for _ in range(2))
    constraints = jl.ascending(alpha, 1)
    starts = np.zeros((4, N), dtype) + np.array([[0], [1e-15], [0.1], [0.1]], dtype)
    starts[2:, 3] = 1e-15, 1e-6
    solution = jl.minimize(lambda y: jnp.sum(v / y), starts, constraints)
    exact = jl.solve(jl.costs.Reciprocal(v), constraints).y
    assert_allclose(solution.y, np.tile(exact, (4, 1)), atol=1e-8 if dtype == np.float64 else 2e-4)


@pytest.mark.slow
def test_the_papers_inventory_problem_from_zero(rng):
    cost = jl.costs.Newsvendor(
        rng.uniform(20, 25, 50), 7, jl.demand.Exponential(rng.uniform(0.1, 0.2, 50))
    )
    constraints = jl.ascending(rng.uniform(0, 20, (20, 50)))
    solution = jl.minimize(lambda y: cost(y).sum(), np.zeros(50), constraints)
    assert_allclose(solution.y, jl.solve(cost, constraints).y, atol=1e-7)
    assert solution.steps.max() < 40


@pytest.mark.slow
def test_linear_objectives_and_answers_at_zero(rng):
    slope, matrix = rng.normal(size=N), rng.normal(size=(25, N))
    vertex = jl.minimize(lambda y: slope @ y, np.zeros(N), jl.Constraints(0, total=1))
    assert_allclose(vertex.y, np.eye(N)[slope.argmin()], atol=1e-12)
    origin = jl.minimize(lambda y: jnp.cosh(matrix @ y).sum(), np.ones(N) / 3, jl.Constraints())
    assert_allclose(origin.y, 0, atol=1e-9)


@pytest.mark.slow
def test_a_singular_face_is_reported():
    def first(target):
        return jl.minimize(lambda y: (y.sum() - target) ** 2, jnp.ones(3), jl.Constraints(0)).y[0]

    with pytest.raises(jl.SolverError, match="conjugate gradients failed"):
        jax.grad(first)(2.0)
    assert np.isnan(jax.jit(jax.grad(first))(2.0))
