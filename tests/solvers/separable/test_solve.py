"""Separable costs: optimality, prices and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from optional import cp
from oracles import kkt_residual, random_problems
from scipy import integrate, stats
from support import check_gradients, slow, smooth_bounds, split

import jaxlac as jl
from jaxlac import costs, demand

N = 12
A = np.random.default_rng(1).uniform(0.5, 2, N)
SAMPLES = np.random.default_rng(2).uniform(0, 2, (7, N))


def newsvendor(distribution, cdf):
    return costs.Newsvendor(3 * A, 1.0, distribution), lambda y: (3 * A + 1) * cdf(y) - 3 * A


# Each built-in with its slope, written out independently.
BUILT_INS = {
    "quadratic": (costs.Quadratic(A, 1 / A), lambda y: (y - A) / A),
    "linear": (costs.Linear(A - 1.4), lambda y: A - 1.4 + 0 * y),
    "power": (costs.Power(0.25, 4.0, -A), lambda y: y**3 - A),
    "reciprocal": (costs.Reciprocal(A, 2.0, -0.1), lambda y: -2 * A / (y + 0.1) ** 3),
    "pole above": (costs.Reciprocal(A, pole=2.5, side="below"), lambda y: A / (2.5 - y) ** 2),
    "logarithmic": (costs.Logarithmic(A, 0.1), lambda y: -A / (y + 0.1)),
    "entropy": (costs.Entropy(A, 0.7), lambda y: 0.7 * (np.log(np.maximum(y, 1e-307)) + 1) - A),
    "exponential": newsvendor(demand.Exponential(A), stats.expon(scale=1 / A).cdf),
    "normal": newsvendor(demand.Normal(A / 2, 0.4), stats.norm(A / 2, 0.4).cdf),
    "lognormal": newsvendor(
        demand.LogNormal(A - 1.5, 0.5), stats.lognorm(0.5, 0, np.exp(A - 1.5)).cdf
    ),
    "uniform": newsvendor(demand.Uniform(A / 3, A + 0.5), stats.uniform(A / 3, A / 1.5 + 0.5).cdf),
    "empirical": newsvendor(
        demand.Empirical(SAMPLES), lambda y: (y[..., None, :] >= SAMPLES).mean(-2)
    ),
}
CALLABLES = {
    "quartic": (lambda y: y**4 / 4 - A * y, lambda y: y**3 - A),
    "kinked": (
        lambda y: A * jnp.abs(y - A / 2) + y**2 / 8,
        lambda y: A * np.sign(y - A / 2) + y / 4,
    ),
    "hinge": (lambda y: A * jnp.maximum(A - y, 0), lambda y: -A * (y < A)),
    "own inverse": (
        costs.Custom(lambda y: jnp.cosh(y - A), lambda t: A + jnp.arcsinh(t)),
        lambda y: np.sinh(y - A),
    ),
}
EVERY = BUILT_INS | CALLABLES


def certify(solution, slope, constraints, tolerance=2e-14):
    y = np.asarray(solution.y)
    margin = 1e-14 * np.abs(y) + 1e-300
    slopes = (slope(y - margin), slope(y + margin))
    assert kkt_residual(y, solution.prices, slopes, vars(constraints), 1.0).max() < tolerance
    assert solution.residual.max() < tolerance


@pytest.mark.parametrize("name", EVERY)
def test_kkt_conditions_hold_to_rounding(name, backend, rng):
    cost, slope = EVERY[name]
    alpha = rng.uniform(0, 1.5, (20, N)) * (rng.random((20, N)) > 0.25)
    alpha[:, 0] += 0.1
    constraints = jl.ascending(alpha)
    if backend != "callback":
        floor = np.where(
            np.arange(20)[:, None] % 2, np.cumsum(alpha, -1) - rng.random((20, N)), -np.inf
        )
        constraints = jl.Constraints(0, None, floor, constraints.prefix_upper)
    solution = jl.solve(cost, constraints, backend=backend)
    certify(solution, slope, constraints)
    values = jax.vmap(lambda y: cost(y))(solution.y)
    assert_allclose(solution.value, values.sum(-1), rtol=1e-14, atol=1e-14)
    assert_allclose(
        np.cumsum(solution.multipliers[:, ::-1], -1)[:, ::-1], solution.prices, atol=1e-11
    )


@pytest.mark.parametrize(
    ("name", "backend"),
    [("power", "auto"), slow("normal", "auto"), slow("quartic", "auto"), ("exponential", "native")],
)
def test_dual_method_on_the_at_least_form(name, backend, rng):
    cost, slope = EVERY[name]
    constraints = jl.ascending(rng.uniform(0, 1.5, (10, N)), 1.6, sense=">=", equality=True)
    certify(jl.solve(cost, constraints, method="dual", backend=backend), slope, constraints)


@pytest.mark.parametrize("backend", ["jax", "callback"])
@pytest.mark.every_backend
def test_a_cost_that_only_jax_can_evaluate(backend):
    """Equal levels make y[i] proportional to exp(scores[i])."""
    cost = costs.Entropy(np.log([1.0, 3.0]))
    assert_allclose(jl.solve(cost, jl.Constraints(total=8), backend=backend).y, [2, 6])


@pytest.mark.parametrize("name", ["exponential", "normal", "lognormal", "uniform"])
def test_newsvendor_is_the_true_expected_cost(name):
    cost, slope = BUILT_INS[name]

    def cdf(x):
        return (slope(np.full(N, x))[0] + 3 * A[0]) / (3 * A[0] + 1)

    for y in (-0.5, 0.1, 0.8, 3.0):
        over, under = (
            integrate.quad(cdf, -9, y, limit=200)[0],
            integrate.quad(lambda x: 1 - cdf(x), y, 60, limit=200)[0],
        )
        assert_allclose(cost(jnp.full(N, y))[0], 3 * A[0] * under + over, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "objective"),
    [
        ("linear", lambda y: (A - 1.4) @ y),
        ("logarithmic", lambda y: -A @ cp.log(y + 0.1)),
        ("entropy", lambda y: -0.7 * cp.sum(cp.entr(y)) - A @ y),
        (
            "empirical",
            lambda y: sum(3 * A @ cp.pos(d - y) + cp.sum(cp.pos(y - d)) for d in SAMPLES) / 7,
        ),
        ("kinked", lambda y: A @ cp.abs(y - A / 2) + cp.sum_squares(y) / 8),
    ],
)
def test_agrees_with_cvxpy(name, objective, rng):
    c, y = smooth_bounds(rng, N), cp.Variable(N)
    rules = [cp.cumsum(y) <= c.prefix_upper, cp.cumsum(y) >= c.prefix_lower, cp.sum(y) == c.total]
    problem = cp.Problem(cp.Minimize(objective(y)), [*rules, y >= c.lower, y <= c.upper])
    problem.solve(solver="CLARABEL")
    solution = jl.solve(EVERY[name][0], c)
    assert_allclose(solution.value, problem.value, rtol=1e-7, atol=1e-7)
    assert_allclose(solution.y, y.value, atol=1e-3)
    multipliers = rules[0].dual_value - rules[1].dual_value
    assert_allclose(solution.multipliers[:-1], multipliers[:-1], atol=1e-3)


STEEP = {
    "quartic": (lambda a, y: y**4 / 4 + a * y, lambda a: costs.Power(0.25, 4, a)),
    "1/y": (lambda a, y: a / (y + 0.01), lambda a: costs.Reciprocal(a, 1, -0.01)),
    "1/y^3": (lambda a, y: a / (y + 0.01) ** 3, lambda a: costs.Reciprocal(a, 3, -0.01)),
    "log": (lambda a, y: -a * jnp.log(y), lambda a: costs.Logarithmic(a)),
}


@pytest.mark.parametrize("name", [name if name == "log" else slow(name) for name in STEEP])
def test_steep_costs_recover_a_planted_answer(name, sweep_backend, rng):
    """y is chosen first. Each prefix is then made tight on the side that its slopes call for."""
    function, built_in = STEEP[name]
    a, y = 10 ** rng.uniform(-2, 2, 200), rng.uniform(40, 60, 200)
    slopes = jax.grad(lambda y: function(a, y).sum())
    # Coordinates that share a level form a block: give every other one its neighbour's level.
    lower, upper = np.zeros(200), np.full(200, np.inf)
    level = np.array(slopes(y))
    held = np.arange(200) % 3 == 1
    own, level[held] = level[held], level[np.roll(held, -1)]
    lower[held], upper[held] = (
        np.where(own > level[held], y[held], 0),
        np.where(own < level[held], y[held], np.inf),
    )
    rise, sums = np.diff(level, append=0), np.cumsum(y)
    constraints = jl.Constraints(lower, upper, sums - 5 * (rise >= 0), sums + 5 * (rise <= 0))
    for cost in (built_in(a), lambda y: function(a, y)):
        assert_allclose(jl.solve(cost, constraints, backend=sweep_backend).y, y, rtol=0, atol=1e-6)
    loose = jl.Constraints(0, 100, sums - rng.uniform(0, 30, 200), sums + rng.uniform(0, 30, 200))
    solution = jl.solve(built_in(a), loose, backend=sweep_backend)
    assert kkt_residual(solution.y, solution.prices, slopes(solution.y), vars(loose)).max() < 1e-13
    assert_allclose(jl.solve(lambda y: function(a, y), loose).y, solution.y, rtol=0, atol=1e-6)


def test_entropy_on_the_simplex_is_softmax(backend, rng):
    scores = np.append(rng.normal(0, 4, 7), -2000) + 300

    def plain(s):
        return lambda y: y * jnp.log(y) - s * y

    for make in [costs.Entropy, plain] if backend == "native" else [costs.Entropy]:

        def softmax(s, make=make):
            y = jl.solve(make(s), jl.Constraints(0, total=1), backend=backend).y
            return y, y

        jacobian, y = jax.jit(jax.jacrev(softmax, has_aux=True))(scores)
        assert_allclose(y, jax.nn.softmax(scores), rtol=1e-12, atol=1e-300)
        assert_allclose(jacobian, jax.jacrev(jax.nn.softmax)(scores), atol=1e-13)


def test_a_masked_score_gets_no_share():
    def softmax(scores):
        return jl.solve(costs.Entropy(scores), jl.Constraints(total=1)).y

    scores = jnp.array([1.0, -jnp.inf, 0.5], jnp.float32)
    assert_allclose(softmax(scores), jax.nn.softmax(scores), rtol=1e-6)
    assert_allclose(jax.jacrev(softmax)(scores), jax.jacrev(jax.nn.softmax)(scores), atol=1e-7)


def outputs(solution):
    return solution.y, solution.value, solution.prices, solution.bound_multipliers


@pytest.mark.parametrize(
    ("name", "backend"),
    [(name, "native") for name in BUILT_INS]
    + [(name, "jax") for name in ("exponential", "empirical", "linear")]
    + [("exponential", "callback"), ("entropy", "callback")],
)
def test_gradients_of_built_ins(name, backend, rng):
    inputs = (BUILT_INS[name][0], smooth_bounds(rng, N, backend != "callback"))
    check_gradients(lambda x: outputs(jl.solve(*x, backend=backend)), inputs, rng)


def test_gradients_of_closed_over_arrays_and_kinks(sweep_backend, rng):
    def run(inputs):
        a, kink, constraints = inputs
        cost = lambda y: a * jnp.abs(y - kink) + jnp.exp(y / a) / 4  # noqa: E731
        return outputs(jl.solve(cost, constraints, backend=sweep_backend))

    constraints = smooth_bounds(rng, N)
    inputs = (A, (constraints.lower + constraints.upper) / 2, constraints)
    assert np.isclose(run(inputs)[0], inputs[1], rtol=1e-13).any()
    check_gradients(run, inputs, rng)


def test_second_derivatives_and_forward_mode(rng):
    cost = BUILT_INS["exponential"][0]

    def value(alpha):
        return jl.solve(cost, jl.ascending(alpha), autodiff="forward").value

    alpha = rng.uniform(0.2, 1.5, N)
    assert_allclose(
        jax.jacfwd(value)(alpha), -jl.solve(cost, jl.ascending(alpha)).prices, atol=1e-13
    )
    check_gradients(jax.grad(value), alpha, rng)


@pytest.mark.every_backend
def test_prices_at_ties_are_the_saving_from_more_supply(backend, rng):
    problem = random_problems(rng, 300, 6, "upper" if backend == "callback" else "both", ties=True)
    z, constraints, weights = split(problem)
    cost, step = costs.Quadratic(z, weights), 2.0**-22
    solution = jl.solve(cost, constraints, backend=backend)
    assert (
        kkt_residual(solution.y, solution.prices, weights * (solution.y - z), problem, 1.0).max()
        < 1e-14
    )
    for i in range(6):
        more = {
            k: v + step * (np.arange(6) >= i) * k.startswith("prefix")
            for k, v in vars(constraints).items()
            if v is not None
        }
        ahead = jl.solve(cost, jl.Constraints(**more), backend=backend, throw=False)
        assert ahead.ok.mean() > 0.5
        saving = (solution.value - ahead.value) / step
        assert_allclose(solution.prices[ahead.ok, i], saving[ahead.ok], atol=1e-5)


def test_prices_where_no_supply_can_be_added(backend):
    cost = costs.Quadratic(np.array([3.0, 5.0, 4.0]))
    solution = jl.solve(cost, jl.Constraints(0, 1, total=3), backend=backend)
    assert_allclose(solution.prices, 2)
    assert_allclose(solution.bound_multipliers, [0, 2, 1])


def test_callables_over_a_batch(rng):
    a, alpha = rng.uniform(1, 2, (4, N)), rng.random((3, 1, N))
    expected = jl.solve(costs.Logarithmic(a), jl.ascending(alpha)).y
    whole = jl.solve(lambda y: -a * jnp.log(y), jl.ascending(alpha)).y
    mapped = jax.vmap(
        lambda a: jl.solve(lambda y: -a * jnp.log(y), jl.ascending(alpha[:, 0])).y, out_axes=1
    )(a)
    assert_allclose(whole, expected, rtol=1e-13)
    assert_allclose(mapped, expected, rtol=1e-13)


def test_a_cost_without_a_minimiser_of_its_own(backend):
    for cost in (
        costs.Reciprocal([1, 4]),
        costs.Linear([-1, -2]),
        lambda y: jnp.exp(-y * np.array([1, 1])),
    ):
        solution = jl.solve(cost, jl.Constraints(0, prefix_upper=[np.inf, 3000]), backend=backend)
        assert_allclose(solution.y.sum(), 3000)


@pytest.mark.parametrize(
    "cost",
    [
        costs.Linear([-1, 1]),
        costs.Logarithmic([1, 2]),
        costs.Newsvendor(1, 0, demand.Exponential([1, 1])),
        lambda y: jnp.exp(-y),
        lambda y: 1 / (y + 1),
    ],
    ids=["linear", "log", "newsvendor", "exp", "1/y"],
)
def test_no_minimum_is_unbounded(cost, backend):
    constraints = jl.Constraints(0, prefix_upper=np.array([[np.inf, np.inf], [1, 2]]))
    solution = jl.solve(cost, constraints, backend=backend, throw=False)
    assert solution.status.tolist() == [jl.Status.UNBOUNDED, jl.Status.OK]
    with pytest.raises(jl.SolverError, match="member 0: there is no minimum"):
        jl.solve(cost, constraints, backend=backend)


def test_a_flat_tail_is_not_unbounded(sweep_backend):
    free = jl.Constraints(upper=np.full(2, np.inf))
    for cost in (
        lambda y: jnp.maximum(3 - y, 0) ** 2,
        costs.Linear(0.0),
        costs.Newsvendor(0, 1, demand.Uniform(1, 2)),
    ):
        assert abs(jl.solve(cost, free, backend=sweep_backend).value) < 1e-25
