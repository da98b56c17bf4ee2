"""`best_plan` against extensive forms and closed forms: concrete, compiled, batched, derived."""

import pickle

import hard_plans
import jax
import jax.numpy as jnp
import numpy as np
import plants
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from support import slow

import jaxlac as jl
from jaxlac.costs import Newsvendor, PiecewiseLinear, Quadratic
from jaxlac.demand import Empirical

TONS = np.outer([1.2, 1.0, 0.8], [2.5, 3.0, 20.0])
compiled = jax.jit(jl.best_plan)
MODES = pytest.mark.parametrize("best_plan", [jl.best_plan, slow(compiled)], ids=["host", "jit"])


def farm(acres=500.0, sowing=(150.0, 230, 260)):
    trade = PiecewiseLinear([[200, 240, 6000]], [[-238, -210, -36], [-170, -150, -10]])
    return jl.TwoStage(sowing, trade, substitution_cost=np.inf, resources=([1, 1, 1], acres))


def test_the_farmer(dtype):
    best = pickle.loads(pickle.dumps(jl.best_plan(farm(), dtype(TONS))))
    assert best.ok and best.alpha.dtype == dtype and "resource_prices  [275.]" in repr(best)
    assert_allclose([*best.alpha, *best.resource_prices], [170, 80, 250, 275], rtol=1e-5)
    assert best.lower_bound <= -206_390 <= best.lower_bound * (1 - 1e-5)


def test_a_batch_of_farms_with_bad_members_and_its_gradient(x32):
    def total(acres, sowing):
        best = jax.vmap(lambda x: jl.best_plan(farm(x, sowing), TONS))(acres)
        return jnp.nansum(best.cost), best

    acres, sowing = np.array([500, -1, np.nan, 100]), np.array([150.0, 230, 260])
    (worth, sown), best = jax.jit(jax.grad(total, (0, 1), has_aux=True))(acres, sowing)
    assert_array_equal(best.status, [0, jl.Status.INFEASIBLE, jl.Status.INVALID, 0])
    assert np.isnan(best.alpha[1:3]).all() and best.steps[0] != best.steps[3]
    # A small farm grows only beets, which earn 20 * 36 - 260 an acre.
    assert_allclose(worth, [-275, 0, 0, -460], rtol=1e-4)
    assert_allclose(best.resource_prices[::3, 0], [275, 460], rtol=1e-4)
    assert_allclose(sown, [170, 80, 350], rtol=1e-4)


def plant_of(kind, x):
    cost, cost_of = plants.recourse_cost(kind, x["demand"], x["penalty"])
    problem = jl.TwoStage(cost=cost, **x["model"])
    return plants.Plant(
        problem, x["scenarios"], cost_of, 2 * x["demand"] if kind == "ceiling" else 1e4
    )


@pytest.mark.slow
@pytest.mark.parametrize("risk", ["mean", "cvar"])
@pytest.mark.parametrize(
    "kind", ["kinked", "quadratic", "exponential", "ceiling", "kinked callable", "not separable"]
)
def test_every_option_and_the_gradient_in_every_array(kind, risk, rng):
    case = plants.plant(3, kind, plants.OPTIONS[: None if risk == "cvar" else -1])
    model = {k: x for k, x in vars(case.problem).items() if k not in ("cost", "backend")}
    if risk == "mean":
        del model["cvar_weight"]
    given = {"demand": rng.uniform(5, 10, 4), "penalty": rng.uniform(10, 30, 4)}
    given |= {"model": model, "scenarios": case.scenarios}

    def least(x):
        plant = plant_of(kind, x)
        best = jl.best_plan(plant.problem, plant.scenarios)
        return best.cost, best

    gradient, best = jax.jit(jax.grad(least, has_aux=True))(given)
    optimum = plant_of(kind, given).extensive_form()
    for found in (best, least(given)[1]):
        assert found.ok
        assert_allclose([found.cost, found.lower_bound], optimum, rtol=1e-6)
    assert_allclose(best.resource_prices, -gradient["model"]["resources"][1], atol=1e-9)

    leaves, structure = jax.tree.flatten(given)
    for i, slope in enumerate(jax.tree.leaves(gradient)):
        finite = np.where(np.isfinite(leaves[i]), leaves[i], 0)
        move = 3e-4 * finite * rng.uniform(-1, 1, np.shape(finite))
        ahead, behind = (
            plant_of(kind, structure.unflatten([*leaves[:i], x, *leaves[i + 1 :]]))
            for x in (leaves[i] + move, leaves[i] - move)
        )
        change = (ahead.extensive_form() - behind.extensive_form()) / 2
        assert_allclose(
            (slope * move).sum(), change, rtol=3e-3, atol=1e-7 * abs(optimum), err_msg=i
        )


@pytest.mark.slow
@pytest.mark.parametrize("cost", ["kinked", "smooth"])
@pytest.mark.parametrize("rules", ["free", "both"])
def test_hard_cases_in_one_batch_in_float32(cost, rules, x32):
    kinds = [
        (a, b, c) for a in hard_plans.YIELDS for b in hard_plans.UNITS for c in hard_plans.SIZES
    ]
    cases = [hard_plans.case((*x, cost, rules), i, count=48, n=6) for i, x in enumerate(kinds)]
    batch = jax.tree.map(lambda *x: np.stack(x), *((x.problem(), x.yields) for x in cases))
    best = jax.vmap(lambda *x: jl.best_plan(*x, tol=1e-3))(*batch)
    optima = np.array([x.optimum() for x in cases])
    assert best.ok.all() and best.steps.max() < 150
    assert (best.lower_bound <= optima * (1 + 1e-6)).all() and (best.cost <= 1.001 * optima).all()


def covering(yields, demand, unit_cost):
    rows = (np.tri(yields.shape[1])[None] * yields[:, None]).reshape(yields.size, -1)
    return optimize.linprog(unit_cost, -rows, -np.cumsum(demand + 0 * yields, axis=1).ravel())


@pytest.mark.slow
@pytest.mark.parametrize("tol", [None, 1e-3])
def test_steep_penalties_and_hard_minima_in_float32(tol, rng, x32):
    unit_cost, yields = np.array([6.0, 5, 4]), rng.uniform(0.3, 1, (40, 20, 3))
    penalties = np.resize([1e5, 1e7, 1e9, 1e12, np.inf], 40)

    def solved(penalty, yields, demand):
        # It is 0 once the demand is met.
        cost = PiecewiseLinear([demand], [-penalty, 0])
        shortage = Newsvendor(penalty, 0.0, Empirical(jnp.full((1, 3), demand)))
        each = (jl.best_plan(jl.TwoStage(unit_cost, x), yields, tol=tol) for x in (cost, shortage))
        return jax.tree.map(lambda *x: jnp.where(penalty == np.inf, *x), *each)

    def total(demand):
        best = jax.vmap(solved, (0, 0, None))(penalties, yields, demand)
        return best.cost.sum(), best

    slope, best = jax.jit(jax.grad(total, has_aux=True))(100.0)
    optima = np.array([covering(x, 100, unit_cost).fun for x in yields])
    assert best.ok.all() and (best.lower_bound <= optima * (1 + 1e-7)).all()
    assert_allclose(best.cost, optima, rtol=tol or 2e-5)
    assert_allclose(slope, optima.sum() / 100, rtol=1e-3)


@MODES
def test_a_hard_minimum_at_the_edge_of_the_limits(best_plan, dtype):
    def solved(upper):
        cost = PiecewiseLinear([10], [-np.inf, 0])
        problem = jl.TwoStage([2, 1], cost, jl.Constraints(upper=upper))
        return best_plan(problem, dtype([[0.5, 0.5], [1, 1]]), **quiet)

    quiet = {"throw": False} if best_plan is jl.best_plan else {}
    for upper in (20.0, 50.0):
        assert_allclose([*solved(upper).alpha, solved(upper).cost], [20, 20, 60], rtol=1e-5)
    assert solved(19.0).status == jl.Status.INFEASIBLE


@MODES
def test_an_unbounded_model(best_plan, dtype):
    def solved(second):
        """alpha[0] <= 2 alpha[1], and the first gains 1 a unit without end."""
        cost = PiecewiseLinear([10], [-9, [-2, 0]])
        problem = jl.TwoStage([1, second], cost, resources=([1, -2], 0), substitution_cost=np.inf)
        return best_plan(problem, np.ones((1, 2), dtype), **quiet)

    quiet = {"throw": False} if best_plan is jl.best_plan else {}
    assert_allclose(solved(3.0).alpha, [20, 10], rtol=1e-4)
    assert solved(1.5).status == jl.Status.UNBOUNDED and np.isnan(solved(1.5).cost)


@pytest.mark.slow
def test_the_plan_of_a_newsvendor_is_differentiable(dtype):
    """One grade with sure yields: the critical fractile."""

    def plan(mean, spread, unit_cost):
        cost = Newsvendor(10, 1, jl.demand.Normal(mean, spread))
        return jl.best_plan(jl.TwoStage(unit_cost, cost), np.full((1, 1), 0.5, dtype)).alpha[0]

    z = stats.norm.ppf((10 - 2 * 2) / 11)
    expected = [2, 2 * z, -2 * 4 * 2 / 11 / stats.norm.pdf(z)]
    found = jax.grad(plan, (0, 1, 2))(*dtype([30, 4, 2]))
    assert_allclose(found, expected, rtol=2e-3 if dtype == np.float32 else 1e-5)


@pytest.mark.slow
def test_the_gradient_of_alpha_on_active_limits(rng):
    """Central differences of Clarabel's plan. One resource and one upper bound hold."""
    from optional import cp

    def by_clarabel(demand, usage, available, upper, yields):
        alpha, y = cp.Variable(4, nonneg=True), cp.Variable(yields.shape, nonneg=True)
        cost = alpha.sum() + cp.sum_squares(y - demand[None]) / 2 / len(yields)
        rules = [usage @ alpha <= available, alpha <= upper]
        rules.append(cp.cumsum(yields @ cp.diag(alpha) - y, axis=1) >= 0)
        tight = {"tol_feas": 1e-13, "tol_gap_rel": 1e-13, "tol_gap_abs": 1e-13}
        cp.Problem(cp.Minimize(cost), rules).solve("CLARABEL", canon_backend="SCIPY", **tight)
        return alpha.value

    def ours(demand, usage, available, upper, yields):
        limits = {"constraints": jl.Constraints(upper=upper), "resources": (usage, available)}
        return jl.best_plan(jl.TwoStage(1, Quadratic(demand), **limits), yields).alpha

    given = rng.uniform(8, 12, 4), rng.uniform(0.5, 1, (2, 4)), np.array([22.0, 99])
    given += np.array([7.0, 50, 50, 50]), rng.uniform(0.5, 1, (9, 4))
    jacobian, alpha = jax.jit(jax.jacrev(ours, range(5)))(*given), ours(*given)
    assert_allclose([alpha[0], given[1][0] @ alpha], [7, 22])
    for i, x in enumerate(given):
        move = 1e-4 * rng.normal(size=x.shape)
        ahead, behind = (by_clarabel(*given[:i], x + d, *given[i + 1 :]) for d in (move, -move))
        found = np.tensordot(jacobian[i], move, x.ndim)
        assert_allclose(found, (ahead - behind) / 2, rtol=2e-3, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["a kink", "not unique"])
def test_alpha_has_no_gradient(case, dtype):
    def plan(demand):
        cost = Quadratic(demand) + PiecewiseLinear([demand], [-5 * (case == "a kink"), 0])
        yields = np.ones((1, 1) if case == "a kink" else (1, 2, 1), dtype)
        return jl.best_plan(jl.TwoStage(1, cost), yields)

    with pytest.raises(jl.SolverError, match="at a kink or is not unique"):
        jax.grad(lambda x: plan(x).alpha[0])(dtype(4))
    both = jax.jit(lambda x: [jax.grad(lambda x, f=f: f(plan(x)))(x) for f in FIELDS])
    of_alpha, of_cost = both(dtype(4))
    assert np.isnan(of_alpha)
    assert_allclose(of_cost, -4 if case == "a kink" else 1, rtol=1e-3)


FIELDS = (lambda best: best.alpha[0], lambda best: best.cost)


@pytest.mark.slow
def test_a_risk_frontier_is_one_vmap():
    """Known demands of 1 to 100, so that the best plan is one of them."""
    demands = np.arange(1.0, 101)
    cost = jl.PerScenario(lambda x: Newsvendor(4, 0, Empirical(x[None])))
    scenarios = jl.Scenarios(np.ones((100, 1)), data=demands[:, None])
    risks = np.array([[0.9, 1], [0.5, 0.5], [0.8, 0], [1.5, 1]])
    best = jax.vmap(
        lambda x: jl.best_plan(jl.TwoStage(1, cost, cvar=x[0], cvar_weight=x[1]), scenarios)
    )(risks)
    costs = np.sort(demands[:, None] + 4 * np.maximum(demands - demands[:, None], 0), axis=1)
    for (cvar, weight), found in zip(risks[:3], best.cost, strict=False):
        mixed = (1 - weight) * costs.mean(1) + weight * costs[:, round(100 * cvar) :].mean(1)
        assert_allclose(found, mixed.min(), rtol=1e-8)
    assert best.status[3] == jl.Status.INVALID


@MODES
def test_a_cost_of_0_and_a_free_grade(best_plan, x32):
    """Selling 10 at 3 just pays for making them, and then the gap cannot be relative."""
    for price in (3.0, 3.00001):
        sales = PiecewiseLinear([10], [-price, 0])
        best = best_plan(jl.TwoStage(1.5, sales, jl.Constraints(lower=20)), [[0.5]])
        assert best.ok and best.lower_bound <= 30 - 10 * price + 1e-6
        assert_allclose(best.cost, 30 - 10 * price, atol=1e-5)
    best = best_plan(jl.TwoStage([6, 0], Newsvendor(20, 0, jl.demand.Exponential(0.1))), [[1, 1]])
    assert best.ok and 150 < best.alpha[1] < 1e5
    assert_allclose(best.cost, 60 * (1 + np.log(20 / 6)), rtol=1e-5)


def test_steep_costs_on_both_sides_are_not_ok(x32):
    cost = Newsvendor(1e6, 1e6, Empirical(np.full((1, 3), 10.0)))
    problem = jl.TwoStage([6, 5, 4], cost, leftover_cost=1e6)
    best = jl.best_plan(problem, [[0.7, 0.83, 0.61]], throw=False)
    assert best.status == jl.Status.INACCURATE and best.lower_bound <= 206.196 <= best.cost


def test_an_array_of_a_few_thousand_takes_cuts_unless_a_batch_is_given():
    problem, key = jl.TwoStage(1, Quadratic(4.0)), jax.random.key(0)
    yields = np.resize([[0.5], [1]], (3000, 1))
    fit = jl.train(problem, yields, key=key, steps=40, progress=False)
    # The slope is 1 + (alpha / 4 - 2 + alpha - 4) / 2.
    assert_allclose([*fit.alpha, fit.history[-1]], [3.2, fit.cost], rtol=1e-5)
    other = jl.train(problem, yields, key=key, steps=40, batch_size=1024, progress=False)
    assert (np.diff(fit.history) <= 1e-9).all() and (np.diff(other.history) > 1e-3).any()


@MODES
def test_the_prices_of_two_resources_at_a_loose_tol(best_plan):
    """The bound of the manual: no change of what is available saves more than the prices say."""
    case, tol = plants.plant(5, "kinked", ("resources",), count=30), 1e-4
    (usage, available), best = (
        case.problem.resources,
        best_plan(case.problem, case.scenarios, tol=tol),
    )
    fit = jl.train(case.problem, case.scenarios, key=jax.random.key(0), tol=tol, progress=False)
    for change in np.vstack([np.eye(2), -np.eye(2), 0.1 * np.eye(2)]):
        case.problem = case.problem._replace(resources=(usage, available + change))
        saving = best.cost - case.extensive_form()
        for prices in (best.resource_prices, fit.resource_prices):
            assert saving <= prices @ change + 2 * tol * best.cost
            assert abs(saving - prices @ change) <= 0.05 * prices.max() + 2 * tol * best.cost


@pytest.mark.slow
def test_a_fit_on_a_sampler_prices_its_resources():
    """At the limit of 3 the cost's slope is 1 + E[3 x**2 - 8 x], for x uniform from 1/2 to 1."""

    def sampler(key, count):
        return jax.random.uniform(key, (count, 1), minval=0.5)

    problem = jl.TwoStage(1, Quadratic(8.0), resources=([[1], [1]], [3, 99]))
    fit = jl.train(problem, sampler, key=jax.random.key(0), steps=300, progress=False)
    assert_allclose(fit.resource_prices, [6 - 1 - 3 * 7 / 12, 0], atol=0.02)
    assert (
        jl.train(
            problem._replace(resources=None), [[1]], key=jax.random.key(0), steps=1, progress=False
        ).resource_prices
        is None
    )


@pytest.mark.slow
def test_yields_in_float32_with_data_in_float64(rng):
    """The groups of scenarios must be the same in the search and in the gradient."""
    yields, demand = rng.uniform(0.3, 1, (136, 8)).astype(np.float32), rng.uniform(5, 9, (136, 8))
    cost = jl.PerScenario(lambda x: Newsvendor(20, 0, Empirical(x[None])))
    problem = jl.TwoStage(np.linspace(6, 3, 8).tolist(), cost)

    def least(demand):
        return jl.best_plan(problem, jl.Scenarios(yields, data=demand)).cost

    # The cost is homogeneous in the demand.
    value, slopes = jax.value_and_grad(least)(demand)
    assert_allclose((slopes * demand).sum(), value, rtol=1e-5)


def test_errors():
    key, problem = jax.random.key(0), farm()
    for transformed in (
        lambda: jax.vmap(lambda x: jl.train(problem, x, key=key))(TONS[None]),
        lambda: jax.jit(lambda: jl.train(problem, TONS, key=key))(),
        lambda: jax.grad(lambda x: jl.train(jl.TwoStage(1, lambda y: -x * y), TONS, key=key))(1.0),
    ):
        with pytest.raises(ValueError, match=r"use jaxlac\.best_plan"):
            transformed()
    with pytest.raises(ValueError, match="draw them once"):
        jl.best_plan(problem, lambda key, count: TONS)
    with pytest.raises(ValueError, match="tol must be a positive number"):
        jl.best_plan(problem, TONS, tol=0)
    with pytest.raises(jl.InfeasibleError, match="no plan can meet resource 0"):
        jl.best_plan(farm(-1.0), TONS)
    with pytest.raises(jl.SolverError, match="scenario 0: yields must be finite"):
        jl.best_plan(problem, -TONS)
    with pytest.raises(jl.SolverError, match="max_steps=2 ran out"):
        jl.best_plan(problem, TONS, max_steps=2)
    early = jl.best_plan(problem, TONS, max_steps=2, throw=False)
    assert early.status == jl.Status.MAX_STEPS and early.lower_bound <= -206_390 < early.cost
