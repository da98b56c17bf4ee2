"""Training plans and policies."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from optional import cp
from support import small_model

import jaxlac as jl
from jaxlac import costs, demand

KEY = jax.random.key(0)
train = functools.partial(jl.train, key=KEY, progress=False)


def whole_problem(problem, yields, recourse=None, rules=lambda alpha: []):
    """The optimum of the model with every scenario's y as a variable, from CVXPY."""
    count, n = yields.shape
    alpha, y = cp.Variable(n, nonneg=True), cp.Variable((count, n), nonneg=True)
    if recourse is None:
        u, o, rate = problem.cost.underage, problem.cost.overage, problem.cost.demand.rate
        values = cp.exp(-y @ np.diag(rate)) @ ((u + o) / rate) + y @ o - (o / rate).sum()
    else:
        values = recourse(y)
    risk = cp.sum(values) / count
    if problem.cvar:
        threshold = cp.Variable()
        risk = threshold + cp.sum(cp.pos(values - threshold)) / count / (1 - problem.cvar)
    supplied = cp.cumsum(y, axis=1) <= cp.cumsum(yields @ cp.diag(alpha), axis=1)
    whole = cp.Problem(cp.Minimize(problem.unit_cost @ alpha + risk), [supplied, *rules(alpha)])
    return whole.solve(solver="CLARABEL", canon_backend="SCIPY")


def assert_near_optimal(problem, fit, yields, optimum):
    assert fit.stopped is None
    assert fit.alpha.min() >= 0
    assert -1e-6 < problem.expected_cost(fit.alpha, yields) / optimum - 1 < 1e-3


@pytest.mark.parametrize(
    ("money", "goods"), [(1, 1), (2.0**40, 2.0**40), (1e-6, 1e5), (2.0**-40, 2.0**-40)]
)
def test_defaults_reach_the_optimum_in_any_units(money, goods, x32):
    optimum = whole_problem(*small_model(np.random.default_rng(0)))
    problem, yields = small_model(np.random.default_rng(0), money=money, goods=goods)
    assert_near_optimal(problem, train(problem, yields), yields, optimum * money)


@pytest.mark.slow
def test_training_on_the_other_back_ends(rng):
    problem, yields = small_model(rng)
    expected = train(problem, yields[:4], steps=5).alpha
    for backend in ("jax", "callback"):
        other = jl.TwoStage(problem.unit_cost, problem.cost, backend=backend)
        assert_allclose(train(other, yields[:4], steps=5).alpha, expected, rtol=1e-9)


@pytest.mark.slow
def test_minibatches_and_a_grade_that_supplies_all_the_others(rng):
    problem, yields = small_model(rng)
    problem = jl.TwoStage(np.array([1.0, 6, 6, 6, 6]), problem.cost)
    optimum = whole_problem(problem, yields)
    for batch_size in (20, 17):
        fit = train(problem, yields, batch_size=batch_size, start=np.zeros(5))
        assert_near_optimal(problem, fit, yields, optimum)
        assert_array_equal(fit.alpha[1:], 0)


def test_capacity(rng):
    capacity = jl.Constraints(prefix_upper=[4, np.inf, np.inf, np.inf, 25])
    problem, yields = small_model(rng, constraints=capacity)
    optimum = whole_problem(problem, yields, rules=lambda a: [a[0] <= 4, cp.sum(a) <= 25])
    fit = train(problem, yields)
    assert_near_optimal(problem, fit, yields, optimum)
    assert_allclose(fit.alpha.sum(), 25)


def test_cvar(rng):
    problem, yields = small_model(rng, cvar=0.83)
    fit = train(problem, yields)
    assert_near_optimal(problem, fit, yields, whole_problem(problem, yields))
    worst = np.sort(problem.scenario_costs(fit.alpha, yields))[::-1]
    assert_allclose(
        problem.expected_cost(fit.alpha, yields), (worst[:6].sum() + 0.8 * worst[6]) / 6.8
    )


@pytest.mark.slow
def test_a_cost_that_varies_by_scenario(rng):
    yields, demands = rng.uniform(0.3, 1, (40, 4)), rng.uniform(0, 10, (40, 4))
    cost = jl.PerScenario(lambda d: costs.Newsvendor(9, 1, demand.Empirical(d[None])))
    problem, scenarios = (
        jl.TwoStage(np.array([3, 2.5, 2, 1.5]), cost),
        jl.Scenarios(yields, data=demands),
    )
    optimum = whole_problem(
        problem, yields, lambda y: cp.sum(9 * cp.pos(demands - y) + cp.pos(y - demands), axis=1)
    )
    assert_near_optimal(problem, train(problem, scenarios), scenarios, optimum)


@pytest.mark.slow
def test_callable_and_non_separable_recourse(rng):
    yields, mix = rng.uniform(0.3, 1, (20, 3)), np.eye(3) + 0.3 * rng.random((3, 3))
    unit_cost = np.array([3, 2.5, 2])
    for cost, recourse in [
        (lambda y: (y - 6) ** 2, lambda y: cp.sum((y - 6) ** 2, axis=1)),
        (
            jl.NonSeparable(lambda y: jnp.sum((y @ mix - 6) ** 2)),
            lambda y: cp.sum((y @ mix - 6) ** 2, axis=1),
        ),
    ]:
        problem = jl.TwoStage(unit_cost, cost)
        assert_near_optimal(
            problem, train(problem, yields), yields, whole_problem(problem, yields, recourse)
        )


def market(key, count):
    """Demand that a feature predicts exactly, and certain yields."""
    size = jax.random.uniform(key, (count, 1), minval=1, maxval=3)
    return jl.Scenarios(jnp.ones((count, 2)), features=size, data=size * jnp.array([[2.0, 3.0]]))


MARKET = jl.TwoStage(np.array([1.0, 0.5]), jl.PerScenario(costs.Quadratic))


def affine(params, features):
    return params["slope"] * features + params["bias"]


@pytest.mark.slow
def test_a_first_stage_policy_learns_the_closed_form():
    """With certain yields and falling unit costs, the best alpha is demand minus unit cost."""
    start = jl.Policy({"slope": np.ones(2), "bias": np.zeros(2)}, affine)
    fit = train(MARKET, market, start=start, steps=2000, batch_size=64)
    assert fit.alpha is None
    assert_allclose(fit.policy.params["slope"], [2, 3], atol=0.02)
    assert_allclose(fit.policy.params["bias"], [-1, -0.5], atol=0.04)


def test_a_second_stage_policy_is_feasible_and_nears_the_exact_recourse():
    def second_stage(params, supply, features):
        return affine(params, features)

    start = jl.Policy(
        {"slope": np.ones(2), "bias": np.zeros(2)}, lambda *_: jnp.array([5.0, 2.0]), second_stage
    )
    fit = train(MARKET, market, start=start, optimizer=optax.adam(0.03), batch_size=64)
    fresh = market(jax.random.key(1), 500)
    alpha, y = MARKET.decisions(fit.policy, fresh)
    assert (np.cumsum(y - alpha, axis=1) <= 1e-12).all()
    exact = MARKET.expected_cost(alpha[0], fresh)
    assert (
        exact - 1e-9
        <= MARKET.expected_cost(fit.policy, fresh)
        < exact * 1.002
        < MARKET.expected_cost(start, fresh)
    )


def uniform_yields(key, count):
    return jax.random.uniform(key, (count, 5), minval=0.3)


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.1)], ids=["default", "adam"])
def test_runs_are_reproducible_and_resume_exactly(optimizer, rng):
    run = functools.partial(
        train, small_model(rng)[0], uniform_yields, optimizer=optimizer, batch_size=32
    )
    whole, resumed = run(steps=300), run(steps=170, state=run(steps=130).state)
    assert_array_equal(resumed.alpha, whole.alpha)
    assert_array_equal(resumed.history, whole.history)
    assert whole.history.shape == (300,)
    assert not np.array_equal(run(steps=300, key=jax.random.key(1)).alpha, whole.alpha)


def test_the_progress_bar_can_be_turned_off(rng, capsys):
    problem, yields = small_model(rng)
    train(problem, yields, steps=7)
    assert capsys.readouterr().err == ""
    train(problem, yields, steps=7, progress=True)
    assert "7/7" in capsys.readouterr().err


def test_a_bad_batch_stops_training_and_keeps_the_rest(rng):
    def sampler(key, count):
        poisoned = (
            jax.random.key_data(key) == jax.random.key_data(jax.random.fold_in(KEY, 9))
        ).all()
        return uniform_yields(key, count).at[3, 2].multiply(jnp.where(poisoned, -1, 1))

    run = functools.partial(train, small_model(rng)[0], sampler, batch_size=32)
    with pytest.warns(RuntimeWarning, match="step 9: scenario 3: yields must be .* at index 2"):
        fit = run()
    assert "yields must be" in fit.stopped and "state=fit.state" not in repr(fit)
    assert_array_equal(fit.alpha, run(steps=9).alpha)
    assert_array_equal(fit.history, run(steps=9).history)


def test_a_step_into_an_infinite_cost_is_taken_back():
    problem, yields = jl.TwoStage(np.ones(2), costs.Logarithmic()), np.ones((1, 2))
    with pytest.warns(RuntimeWarning, match="step 1: .*not finite at index 0"):
        fit = train(problem, yields, start=[5, 5], optimizer=optax.sgd(100.0))
    assert_array_equal(fit.alpha, [5, 5])
    with pytest.warns(RuntimeWarning, match="step 0: the optimiser's update is not finite"):
        assert_array_equal(
            train(problem, yields, start=[5, 5], optimizer=optax.sgd(np.inf)).alpha, 5
        )


def test_ctrl_c_keeps_the_run_so_far(rng, monkeypatch):
    from tqdm.auto import tqdm

    def press_ctrl_c(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(tqdm, "update", press_ctrl_c)
    run = functools.partial(train, *small_model(rng))
    with pytest.warns(RuntimeWarning, match="interrupted"):
        fit = run(steps=1000)
    monkeypatch.undo()
    assert 0 < len(fit.history) < 1000
    assert_array_equal(fit.alpha, run(steps=len(fit.history)).alpha)


def test_bad_models_are_named(rng):
    problem, yields = small_model(rng)
    negative = yields.copy()
    negative[7, 3] = -0.01
    bad_rate = costs.Newsvendor(9, 1, demand.Exponential([1, 1, -1, 1, 1]))
    for model, data, message in [
        (problem, negative, "scenario 7: yields must be .* -0.01 at index 3"),
        (problem, yields[0], r"shape \(scenarios, n\)"),
        (problem, yields[:, :4], "unit_cost has shape"),
        (problem, lambda key, count: yields, "the sampler gave 40 scenarios, not 1024"),
        (problem, jl.Scenarios(yields, features=np.ones(3)), "features has shape"),
        (jl.TwoStage(1.0, bad_rate), yields, "rate must be positive .* at index 2"),
        (jl.TwoStage([1, np.nan, 1, 1, 1], problem.cost), yields, "unit_cost must be finite"),
        (jl.TwoStage(1.0, costs.Linear(-9.0)), yields, "no best plan"),
        (jl.TwoStage(1.0, problem.cost, jl.Constraints(total=-1)), yields, "cannot be met"),
    ]:
        with pytest.raises(ValueError, match=message):
            train(model, data)
    with pytest.raises(jl.SolverError, match="scenario 7"):
        problem.expected_cost(np.ones(5), negative)
