"""`cost + cost`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from optional import cp
from support import check_gradients, slow, smooth_bounds

import jaxlac as jl
from jaxlac import costs, demand

N = 8
A = np.random.default_rng(1).uniform(0.5, 1.5, N)
SAMPLES = np.random.default_rng(2).uniform(0, 2, (5, N))
SUMS = {
    "wear and a tariff": (
        lambda a: costs.Quadratic(weights=0.2) + costs.PiecewiseLinear([a], [-a, 0.3]),
        lambda y: 0.1 * cp.sum_squares(y) - A @ y + (A + 0.3) @ cp.pos(y - A),
    ),
    "data and a price": (
        lambda a: costs.Linear(a) + costs.Newsvendor(3.0, 1.0, demand.Empirical(SAMPLES)),
        lambda y: A @ y + sum(cp.sum(3 * cp.pos(d - y) + cp.pos(y - d)) for d in SAMPLES) / 5,
    ),
    "a callable first": (
        lambda a: (lambda y: a * jnp.abs(y - 0.8)) + costs.Entropy(a) + (lambda y: jnp.exp(y)),
        lambda y: A @ cp.abs(y - 0.8) - cp.sum(cp.entr(y)) - A @ y + cp.sum(cp.exp(y)),
    ),
    "two staircases": (
        lambda a: sum(
            [costs.PiecewiseLinear([a], [-a, 0.0]), costs.PiecewiseLinear([0.7], [0.0, a * a])]
        ),
        lambda y: -A @ cp.minimum(y, A) + A**2 @ cp.pos(y - 0.7),
    ),
    "a shifted inverse": (
        lambda a: costs.Logarithmic(a) + costs.Linear(a * a),
        lambda y: -A @ cp.log(y) + A**2 @ y,
    ),
}
CASES = [name if name in ("wear and a tariff", "a callable first") else slow(name) for name in SUMS]


@pytest.mark.parametrize("name", SUMS)
def test_agrees_with_cvxpy(name, sweep_backend, dtype, rng):
    build, objective = SUMS[name]
    c, y = smooth_bounds(rng, N), cp.Variable(N)
    rules = [cp.cumsum(y) <= c.prefix_upper, cp.cumsum(y) >= c.prefix_lower, cp.sum(y) == c.total]
    problem = cp.Problem(cp.Minimize(objective(y)), [*rules, y >= c.lower, y <= c.upper])
    problem.solve(solver="CLARABEL")
    with jax.enable_x64(dtype == np.float64):
        solution = jl.solve(build(dtype(A)), c, backend=sweep_backend)
        assert_allclose(build(dtype(A))(solution.y).sum(), problem.value, rtol=1e-6)
    assert solution.y.dtype == dtype
    assert_allclose(solution.value, problem.value, rtol=1e-6)
    assert_allclose(solution.y, y.value, atol=1e-3)


@pytest.mark.parametrize("name", CASES)
def test_gradients(name, rng):
    def run(inputs):
        solution = jl.solve(SUMS[name][0](inputs[0]), inputs[1])
        return solution.y, solution.value, solution.prices

    check_gradients(run, (A, smooth_bounds(rng, N)), rng)


def test_batch_axes_on_either_part(backend, rng):
    """Two quadratics add up to one, and the callable is written for one member."""
    z, supply = rng.normal(size=(2, 3, N)), jl.ascending(rng.random((3, N)))
    for first, second in ((z[0], z[1, 0]), (z[0, 0], z[1])):
        cost = costs.Quadratic(first) + (lambda y, second=second: (y - second) ** 2 / 2)
        assert_allclose(
            jl.solve(cost, supply, backend=backend).y,
            jl.project((first + second) / 2, supply),
            atol=1e-14,
        )


@pytest.mark.slow
def test_each_part_keeps_its_domain_mask_and_rules():
    cost = costs.Entropy([0, 0, -np.inf]) + costs.Custom(jnp.square, lambda t: t / 2)
    assert_allclose(jl.solve(cost, jl.Constraints(total=1)).y, [0.5, 0.5, 0])
    with pytest.raises(jl.SolverError, match=r"weights must be positive.* at index 1"):
        jl.solve(jnp.abs + costs.Quadratic(weights=[1, -1]), jl.Constraints(0, 1))
    with pytest.raises(jl.SolverError, match="not convex"):
        jl.solve(costs.Linear([1, 2]) + (lambda y: -(y**2)), jl.Constraints(0, 1))
    with pytest.raises(ValueError, match=r"slope in term 0 \(2,\), slope in term 1 \(3,\)"):
        jl.solve(costs.Linear([1, 2]) + costs.Linear([1, 2, 3]), jl.Constraints(0, 1))
    for other in (1.5, np.ones(2), jnp.ones(2), "text"):
        with pytest.raises(TypeError):
            other + costs.Linear(1.0)


def test_a_sum_as_the_recourse():
    cost, yields = costs.Quadratic([4, 4]) + (lambda y: y), np.array([[1, 1], [0.5, 0.5]])
    problem = jl.TwoStage([1, 1], cost)
    assert_array_equal(problem.decisions([8, 2], yields)[1], [[3, 3], [2.5, 2.5]])
    fit = jl.train(problem, yields[:1], key=jax.random.key(0), steps=300, progress=False)
    assert_allclose(problem.expected_cost(fit.alpha, yields[:1]), 12, rtol=1e-3)


@pytest.mark.parametrize("built_in", [True, slow(False)])
def test_a_root_just_beyond_a_kink_leaves_y_on_it(sweep_backend, dtype, built_in):
    """Each smooth piece has its root a few floats past 1, on the other piece."""
    eps = np.finfo(dtype).eps
    past = np.arange(10, 64, 2) * eps
    center = np.concatenate([2 - past, 1 + past]).astype(dtype)
    cost = costs.Quadratic(center) + (
        costs.PiecewiseLinear([1], [0, 1]) if built_in else lambda y: jax.nn.relu(y - 1)
    )
    for upper in (1.5, 3):
        y = jl.solve(cost, jl.Constraints(0, upper), backend=sweep_backend).y
        assert_allclose(y, 1, rtol=4 * eps)


SCALABLE = {
    "quadratic": lambda a: costs.Quadratic(a, 2.0),
    "linear": lambda a: costs.Linear(-a),
    "pieces": lambda a: costs.PiecewiseLinear([1.5], [-a, 1.0]),
    "shared pieces": lambda a: costs.PiecewiseLinear([0.5, 1.5], [-3.0, -1, 2]),
    "power": lambda a: costs.Power(0.25, 4, -a),
    "reciprocal": lambda a: costs.Reciprocal(a),
    "logarithmic": lambda a: costs.Logarithmic(a, 0.5),
    "entropy": lambda a: costs.Entropy(a, 0.5),
    "newsvendor": lambda a: costs.Newsvendor(9, 1, jl.demand.Exponential(1 / a)),
    "custom": lambda a: costs.Custom(lambda y: jnp.cosh(y - a), lambda t: a + jnp.arcsinh(t)),
    "sum": lambda a: costs.Linear(-a) + (lambda y: y**4),
}


@pytest.mark.parametrize("name", SCALABLE)
def test_a_multiple_of_a_cost_has_that_multiple_of_its_values(name, rng):
    a, y, factor = rng.uniform(1, 3, (3, 3))
    cost = SCALABLE[name](a)
    for scaled, times in (
        (2 * cost, 2),
        (cost / 4, 0.25),
        (factor * cost, factor),
        (cost * [1, 2, 3], [1, 2, 3]),
    ):
        assert_allclose(scaled(y), cost(y) * np.array(times), rtol=1e-14)
    for factor in (0, -1, np.inf, [1, np.nan]):
        with pytest.raises(ValueError, match="a cost's factor must be positive"):
            factor * cost
    with pytest.raises(TypeError):
        cost * cost


@pytest.mark.parametrize("name", ["newsvendor", slow("custom"), slow("sum"), slow("pieces")])
def test_a_factor_scales_the_optimum_and_has_a_gradient(name, rng):
    cost, supply = SCALABLE[name](rng.uniform(1, 3, 3)), jl.ascending([0.7, 0.4, 5])

    def value(factor):
        solution = jl.solve(factor * cost, supply)
        return solution.value, solution

    (gradient, scaled), plain = jax.jit(jax.grad(value, has_aux=True))(3.0), jl.solve(cost, supply)
    assert_allclose([scaled.y, scaled.prices], [plain.y, 3 * plain.prices], atol=1e-12)
    assert_allclose([scaled.value, gradient], [3 * plain.value, plain.value])
