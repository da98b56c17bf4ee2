"""A certificate is true, and models at the edge of what has a best plan are solved."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy
from numpy.testing import assert_allclose
from optional import cp
from scipy import optimize
from support import slow, small_model

import jaxlac as jl
from jaxlac._two_stage.plant.objective import Objective
from jaxlac.costs import Newsvendor, PiecewiseLinear
from jaxlac.demand import Empirical, Exponential

KEY = jax.random.key(0)
train = functools.partial(jl.train, key=KEY, progress=False)
UNIT_COST = np.array([6.0, 5, 4])


def service_level(penalty, is_callable):
    if is_callable:
        return jax.tree_util.Partial(hinge, jnp.float32(penalty))
    return Newsvendor(penalty, 0.0, Empirical([[100, 100, 100]]))


def hinge(penalty, y):
    return penalty * jnp.maximum(100 - y, 0)


def true_cost(alpha, yields, penalty):
    """With one penalty for all, the shortage is that of the worst prefix."""
    alpha = np.asarray(alpha, float)
    short = np.cumsum(100 - alpha * yields, axis=1).max(axis=1).clip(min=0)
    return UNIT_COST @ alpha + penalty * short.mean()


def covering(yields, demand=100, unit_cost=UNIT_COST):
    """The cheapest plan that meets the demand in every scenario."""
    rows = (np.tri(yields.shape[1])[None] * yields[:, None]).reshape(yields.size, -1)
    needs = np.cumsum(demand + 0 * yields, axis=1).ravel()
    return optimize.linprog(unit_cost, -rows, -needs)


@pytest.mark.parametrize("is_callable", [False, slow(True)])
@pytest.mark.parametrize("penalty", [1e5, 1e7, 1e9, 1e12])
def test_a_service_level_in_float32(penalty, is_callable, x32):
    problem = jl.TwoStage(UNIT_COST, service_level(penalty, is_callable))
    for seed in range(12):
        yields = np.random.default_rng(seed).uniform(0.3, 1, (20, 3))
        optimum = covering(yields).fun
        assert seed != 4 or round(optimum, 1) == 3153.3
        for tol in (1e-3, None):
            fit = train(problem, yields, tol=tol)
            assert fit.converged and fit.state.optimizer.bound <= optimum
            assert true_cost(fit.alpha, yields, penalty) <= optimum * (1 + fit.relative_gap + 1e-6)


@pytest.mark.parametrize("is_callable", [False, slow(True)])
def test_cuts_beside_a_steep_kink_are_below_the_cost(is_callable, x32):
    yields = np.random.default_rng(4).uniform(0.3, 1, (20, 3)).astype(np.float32)
    problem = jl.TwoStage(UNIT_COST, service_level(1e9, is_callable))
    objective, best = (
        Objective.of(problem, jl.Scenarios(yields), None),
        covering(np.float64(yields)),
    )
    penalised = 0
    for ulps in range(-60, 20):
        plan = np.float32(best.x * (1 + ulps * 2.0**-24))
        cut = objective.cut_at(plan)
        penalised += cut.cost > 1.01 * best.fun and np.abs(cut.slope).max() < 10
        for other in (best.x, 1.001 * best.x):
            assert (
                cut.values.sum() + cut.slope @ (other - plan)
                <= true_cost(other, yields, 1e9) + 1e-2
            )
    assert penalised or is_callable, "no plan had the penalty in its cost but not in its prices"


def test_a_sampled_test_says_what_it_cannot_see(x32):
    problem = jl.TwoStage([0.25], jl.costs.Quadratic(6.0))
    fit = train(problem, lambda key, count: jax.random.uniform(key, (count, 1)))
    assert "may miss a costly scenario that is rarer than 1 in 20,000" in repr(fit)
    assert 0 < fit.relative_gap < 1e-3 and abs(fit.cost - 6) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("plan", [10.0, 995.0])
def test_an_array_is_judged_by_all_its_records(plan, x32):
    """One record in 100,000 has a yield of 0.01, and makes 1,000 the best plan."""
    yields = np.ones((100_000, 1))
    yields[777] = 0.01
    problem = jl.TwoStage([1.0], Newsvendor(1.5e7, 0.0, Empirical([[10]])))
    cost = plan + 150 * (10 - plan / 100)
    fit = train(problem, yields, start=[plan], optimizer=optax.sgd(0.0))
    assert_allclose([fit.cost, fit.relative_gap], [cost, cost / 1000 - 1], rtol=1e-4, atol=3e-4)
    assert fit.converged is False and "certified" in repr(fit)
    gap = jl.evaluate(problem, [plan], yields, key=KEY, confidence=0.5).gap
    assert 1 <= gap / (cost - 1000) < 1.05


def test_the_gap_of_a_short_array_is_tight(rng):
    problem, yields = small_model(rng)
    fit = train(problem, yields, tol=1e-8)
    evidence = jl.evaluate(problem, fit.alpha, yields, key=KEY)
    assert 0 <= evidence.gap < 1e-4 * fit.cost
    assert "in units of cost, which is" in repr(evidence)


def test_a_risk_holds_back_what_pays_on_average():
    problem = jl.TwoStage([1], Newsvendor(20, -1.5, Empirical([[10]])), cvar=0.5)
    fit = train(problem, [[0.5], [1]])
    assert_allclose([*fit.alpha, fit.cost], 20)
    with pytest.raises(jl.SolverError, match="no best plan"):
        train(problem._replace(cvar=0.1), [[0.5], [1]])


@pytest.mark.slow
def test_a_grade_that_pays_at_any_scale(x32):
    cost, options = Newsvendor(20, -1, Exponential(0.1)), {"batch_size": 256}

    def sampler(key, count):
        return jax.random.uniform(key, (count, 2), minval=0.5)

    problem = jl.TwoStage([0.5, 4], cost, jl.Constraints(upper=[15, np.inf]))
    grid = np.stack(np.meshgrid(*[np.linspace(0.505, 0.995, 50)] * 2), -1).reshape(-1, 2)
    total = jax.jit(lambda x: problem.expected_cost(jnp.array([15, x]), grid))
    best = optimize.minimize_scalar(lambda x: total(float(x)), bounds=(1, 99)).x
    for start in (None, [1.0, 1.0]):
        assert_allclose(
            train(problem, sampler, start=start, **options).alpha, [15, best], rtol=0.02
        )
    with pytest.raises(jl.SolverError, match="no best plan"):
        train(problem._replace(constraints=jl.Constraints(upper=[np.inf, 15])), sampler, **options)


@pytest.mark.slow
def test_a_ratio_holds_back_a_grade_that_pays():
    """alpha[0] <= 2 alpha[1], and the second loses more than the first gains."""
    cost = PiecewiseLinear([10], [-9, [-2, 0]])
    problem = jl.TwoStage([1, 3], cost, resources=([1, -2], 0), substitution_cost=np.inf)
    assert_allclose(train(problem, [[1, 1]]).alpha, [20, 10])
    with pytest.raises(jl.SolverError, match="no best plan"):
        train(problem._replace(unit_cost=np.array([1, 1.5])), [[1, 1]])


@pytest.mark.slow
def test_a_hard_minimum(dtype):
    problem = jl.TwoStage([2, 1], PiecewiseLinear([10], [-np.inf, 0]))
    yields = dtype([[0.5, 0.5], [1, 1]])
    for options in ({}, {"start": [0, 0]}, {"start": [50, 1]}, {"batch_size": 1}):
        fit = train(problem, yields, **options)
        assert fit.converged and (fit.alpha * yields[0]).sum() >= 20
        assert_allclose([*fit.alpha, fit.cost], [20, 20, 60], rtol=1e-5)
    exact = train(problem._replace(constraints=jl.Constraints(upper=20)), yields)
    assert_allclose(exact.alpha, 20)
    with pytest.raises(jl.InfeasibleError, match="no plan can meet the least amounts"):
        train(problem._replace(constraints=jl.Constraints(upper=19)), yields)


@pytest.mark.slow
def test_hard_minimums_with_stock_and_without_substitution(x32):
    for rng in map(np.random.default_rng, range(8)):
        yields, (demand, unit_cost, stock) = rng.uniform(0.1, 1, (30, 5)), rng.uniform(1, 9, (3, 5))
        cost = PiecewiseLinear([demand], [-np.inf, 0])
        fit = train(jl.TwoStage(unit_cost, cost, on_hand=stock / 2), yields, tol=1e-4)
        assert_allclose(fit.cost, covering(yields, demand - stock / 2, unit_cost).fun, rtol=1e-4)
        fit = train(jl.TwoStage(unit_cost, cost, substitution_cost=np.inf), yields, tol=1e-4)
        assert_allclose(fit.cost, unit_cost @ (demand / yields.min(axis=0)), rtol=1e-4)


@pytest.mark.parametrize("batch_size", [64, slow(32)])
def test_an_infinite_price_where_nothing_comes_out(batch_size, rng, x32):
    yields, unit_cost = (rng.random((64, 3)) < 0.7) * 1.0, np.array([3.0, 2, 1])
    alpha, y = cp.Variable(3, nonneg=True), cp.Variable((64, 3))
    whole = cp.Problem(
        cp.Minimize(unit_cost @ alpha - 60 * cp.sum(cp.sqrt(y)) / 64),
        [cp.cumsum(yields @ cp.diag(alpha) - y, axis=1) >= 0],
    )
    optimum = whole.solve("CLARABEL", canon_backend="SCIPY")
    fit = train(jl.TwoStage(unit_cost, lambda y: -60 * jnp.sqrt(y)), yields, batch_size=batch_size)
    assert fit.converged and abs(fit.cost / optimum - 1) < 1e-3


@pytest.mark.parametrize("fault", ["raises", "is old"])
def test_no_run_is_lost_to_nnls(fault, rng, monkeypatch):
    problem, yields = small_model(rng)
    expected = train(problem, yields, tol=1e-7).cost

    def broken(*_, **__):
        raise RuntimeError if fault == "raises" else AssertionError

    monkeypatch.setattr(optimize, "nnls", broken)
    if fault == "is old":
        monkeypatch.setattr(scipy, "__version__", "1.14.1")
    fit = train(problem, yields, tol=1e-7)
    assert fit.converged
    assert_allclose(fit.cost, expected, rtol=1e-7)


def test_the_rows_of_another_minimum_are_not_trusted():
    """The cost and its slopes at the best plan are the same for both."""
    strict, loose = (jl.TwoStage([2, 1], PiecewiseLinear([x], [-np.inf, 0])) for x in (10, 5))
    yields = np.array([[0.5, 0.5], [1, 1]])
    state = train(strict, yields).state
    assert_allclose(train(loose, yields, state=state).cost, 30)
    assert_allclose(train(strict, 2 * yields, state=state).cost, 30)


@pytest.mark.slow
def test_a_minibatch_does_not_decide_that_no_plan_is_best():
    """Salvage pays in 63 records, but one with no yield makes the worst 1% a loss."""
    yields = np.r_[np.ones((63, 1)), [[0]]]
    problem = jl.TwoStage([1], Newsvendor(20, -1.5, Empirical([[10]])), cvar=0.99)
    assert train(problem, yields, batch_size=2, steps=0).alpha < 20


def independent_optimum(unit_cost, penalty, demand, yields, stock):
    """For one grade, the cost is least at 0 or where some scenario just meets the demand."""
    plans = np.append(0, np.maximum(demand - stock, 0) / yields)
    short = np.maximum(demand - stock - plans[:, None] * yields, 0).mean(axis=1)
    return (unit_cost * plans + penalty * short).min()


@pytest.mark.parametrize(("stock", "unit"), [(0, 1e5), (0, 1e-5), (1e7, 1), (1e12, 1e-3)])
def test_a_large_grade_does_not_round_the_others_away(stock, unit, rng, x32):
    yields, units = rng.uniform(0.3, 1, (20, 3)), np.array([unit, 1, 1 / unit])
    numbers = UNIT_COST / units, 20 / units, 10 * units, yields.T, np.array([stock, 0.0, 0])
    cost = Newsvendor(numbers[1], 0.0, Empirical(numbers[2][None]))
    problem = jl.TwoStage(numbers[0], cost, on_hand=numbers[4], substitution_cost=np.inf)
    fit, optimum = train(problem, yields, tol=1e-3), sum(map(independent_optimum, *numbers))
    short = np.maximum(numbers[2] - numbers[4] - np.float64(fit.alpha) * yields, 0)
    assert_allclose(fit.cost, numbers[0] @ fit.alpha + short.mean(axis=0) @ numbers[1], rtol=1e-5)
    assert fit.converged and fit.state.optimizer.bound <= optimum <= fit.cost * (1 + 1e-5)


@pytest.mark.slow
def test_huge_flow_costs_in_float32(rng, x32):
    yields, cost = rng.uniform(0.3, 1, (20, 3)), Newsvendor(20, 5, Empirical([[10, 9, 8]]))
    problem = functools.partial(jl.TwoStage, UNIT_COST, cost)
    fits = [train(problem(leftover_cost=x), yields, tol=1e-4) for x in (9, 1e7)]
    assert fits[1].converged and abs(fits[1].cost / fits[0].cost - 1) < 2e-4
    fit = train(problem(substitution_cost=1e9), yields, steps=50)
    assert not fit.converged and "inf in place of a huge cost" in repr(fit)


@pytest.mark.slow
def test_evaluate_with_a_hard_minimum_and_with_limits():
    problem, yields = jl.TwoStage([2, 1], PiecewiseLinear([10], [-np.inf, 0])), [[0.5, 0.5], [1, 1]]
    found = jl.evaluate(problem, [30, 20], yields, key=KEY)
    assert_allclose([*found.baseline, found.saving.mean, found.gap], [20, 20, -20, 20], rtol=0.04)
    limited = jl.TwoStage([2, 1], problem.cost, resources=([1, 1], 45))
    with pytest.warns(RuntimeWarning, match="alpha breaks the constraints or the resources"):
        jl.evaluate(limited, [30, 20], yields, key=KEY)
    with pytest.raises(ValueError, match=r"pass fit\.alpha"):
        jl.evaluate(problem, train(problem, yields), yields, key=KEY)
