"""Cutting planes, against the whole problem and closed forms."""

import functools
import pickle

import hard_plans
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import slow, small_model

import jaxlac as jl

train = functools.partial(jl.train, key=jax.random.key(0), progress=False)


def check(case):
    problem, optimum = case.problem(), case.optimum()
    fit, quick = train(problem, case.yields), train(problem, case.yields, tol=1e-3)
    assert len(quick.history) < 200 and len(fit.history) == 1000, case.kind
    # One rounding in each y, a few in the sums of the cost, and the other solver's tolerance.
    eps = np.finfo(fit.alpha.dtype).eps
    noise = eps * (case.penalty @ case.demand + 4 * optimum) + 1e-7 * optimum
    assert noise < 2e-4 * optimum, case.kind
    for each, most in ((fit, 1e-5 * optimum + noise), (quick, 1e-3 * optimum)):
        assert each.converged is True and each.stopped is None, case.kind
        assert -noise < problem.expected_cost(each.alpha, case.yields) - optimum < most, case.kind
        assert each.state.optimizer.bound < optimum + noise, case.kind


@pytest.mark.parametrize("cost", ["kinked", slow("kinked callable"), slow("smooth")])
@pytest.mark.parametrize("rules", ["free", slow("cvar"), slow("capacity"), slow("both")])
def test_a_grid_of_hard_cases_in_float32(cost, rules, x32):
    """Each kind of yield meets each kind of unit cost, over the grid."""
    seed = 4 * hard_plans.COSTS.index(cost) + hard_plans.RULES.index(rules)
    units, sizes = list(hard_plans.UNITS), list(hard_plans.SIZES)
    for i, yields in enumerate(hard_plans.YIELDS):
        kind = (yields, units[(seed + seed // 4 + i) % 4], sizes[(seed // 2 + i) % 2], cost, rules)
        check(hard_plans.case(kind, seed))


@pytest.mark.slow
def test_fifty_cheap_grades_with_skewed_yields_in_float64():
    case = hard_plans.case(("skewed", "cheap", "alike", "kinked", "free"), 0, count=48, n=50)
    check(case)


def test_the_plan_is_as_exact_as_the_gradient(x32):
    """Near the optimum the cost is flat to rounding, and would leave alpha 0.1% off."""
    demand, unit_cost = np.array([4.0, 7, 5]), np.array([1.0, 0.5, 0.25])
    fit = train(jl.TwoStage(unit_cost, jl.costs.Quadratic(demand)), np.ones((1, 3)))
    assert_allclose(fit.alpha, demand - unit_cost, rtol=2e-5)


def test_the_bound_holds_at_every_step_and_tol_stops_at_once():
    case = hard_plans.case(("skewed", "mixed", "alike", "kinked", "free"), 3)
    run, optimum = functools.partial(train, case.problem(), case.yields), case.optimum()
    whole = run(tol=1e-4)
    fit = run(steps=0)
    for _ in whole.history:
        assert not run(steps=0, state=fit.state, tol=1e-4).converged
        fit = run(steps=1, state=pickle.loads(pickle.dumps(fit.state)))
        assert fit.state.optimizer.bound <= optimum <= fit.history[-1]
        assert fit.converged == (fit.history[-1] / max(fit.state.optimizer.bound, 1e-9) < 1.001)
    assert_array_equal(fit.history, whole.history)
    assert_array_equal(fit.alpha, whole.alpha)
    assert whole.converged and len(run(state=whole.state, tol=1e-4).history) == len(whole.history)


def test_with_tol_any_array_is_used_whole():
    case = hard_plans.case(("rare", "cheap", "alike", "kinked", "free"), 1)
    run = functools.partial(train, case.problem(), case.yields, batch_size=8)
    fit = run(tol=1e-4, state=run(steps=3).state)
    assert fit.converged and 0 <= fit.history[-1] / case.optimum() - 1 < 1e-4
    assert len(run(steps=2, state=fit.state).history) == len(fit.history) + 2


def test_the_cuts_of_another_problem_are_not_trusted():
    problem = jl.TwoStage([1.0], jl.costs.Quadratic([4.0]), jl.Constraints(upper=2.0))
    state = train(problem, np.ones((1, 1))).state
    for changed, yields, best in [
        (problem._replace(constraints=jl.Constraints(upper=9.0)), 1.0, 3),
        (problem._replace(unit_cost=np.array([3.5])), 1.0, 0.5),
        (problem, 2.0, 1.75),
    ]:
        assert_allclose(train(changed, np.full((1, 1), yields), state=state).alpha, best, rtol=1e-6)


@pytest.mark.parametrize(
    ("problem", "start", "best"),
    [
        (jl.TwoStage([2.0, 0.5], jl.costs.Logarithmic()), [900.0, 900], [0.5, 2]),
        slow(jl.TwoStage([0.5, 0.25], lambda y: -jnp.sqrt(y)), [0.0, 0], [1, 4]),
        (jl.TwoStage([9.0, 9], jl.costs.Quadratic(4.0)), [5.0, 5], [0, 0]),
        slow(jl.TwoStage([2.0, 1], jl.costs.Quadratic(4.0), jl.Constraints(total=9)), None, [3, 6]),
        slow(jl.TwoStage([2.0, 1], jl.costs.Linear(-3.0), jl.Constraints(1, 5)), None, [5, 5]),
    ],
    ids=["an infinite cost", "an infinite slope", "nothing pays", "a total", "a profit"],
)
def test_edges(problem, start, best):
    fit = train(problem, np.ones((1, 2)), start=start)
    assert fit.converged
    assert_allclose(fit.alpha, best, rtol=1e-4)


@pytest.mark.parametrize("dtype", [slow(np.float32), np.float64])
@pytest.mark.parametrize("resources", [None, ([1, 2, 1], 3)], ids=["free", "a resource"])
def test_a_grade_that_does_not_pay_is_exactly_on_its_bound(dtype, resources):
    """Which starts end a rounding error off it depends on the BLAS, so there are many."""
    for seed in range(24):
        rng = np.random.default_rng(seed)
        unit_cost = rng.integers(5, 12, 3).astype(dtype)
        unit_cost[rng.integers(3)] = 1 if seed % 2 else 9
        limits = jl.Constraints(*np.array([0, 50], dtype))
        problem = jl.TwoStage(unit_cost, jl.costs.Quadratic(dtype(4)), limits, resources=resources)
        fit = train(problem, np.ones((1, 3), dtype), start=rng.integers(1, 9, 3).astype(dtype))
        assert fit.converged
        assert_array_equal(np.asarray(fit.alpha) > 0, unit_cost < 4)


@pytest.mark.parametrize("dtype", [np.float32, slow(np.float64)])
def test_a_full_resource_pulls_no_grade_off_its_upper_bound(dtype):
    """Each grade gains 10 less its unit cost, so the cheapest are filled first."""
    for seed in range(12):
        rng = np.random.default_rng(seed)
        unit_cost, upper = rng.permutation(4).astype(dtype) + 1, rng.integers(2, 9, 4).astype(dtype)
        order = np.argsort(unit_cost)
        resources = np.ones(4, dtype), upper[order[:2]].sum() + dtype(seed % 2)
        limits, gain = jl.Constraints(upper=upper), jl.costs.Linear(dtype(-10))
        fit = train(
            jl.TwoStage(unit_cost, gain, limits, resources=resources), np.ones((1, 4), dtype)
        )
        assert_array_equal(np.asarray(fit.alpha)[order[[0, 1, 3]]], [*upper[order[:2]], 0])


@pytest.mark.parametrize("tol", [None, 1e-3])
def test_where_nothing_pays_the_default_start_gives_exactly_nothing(tol):
    fit = train(jl.TwoStage([9, 7, 5], jl.costs.Quadratic(4)), np.ones((1, 3)), tol=tol)
    assert fit.converged and not fit.alpha.any()


def test_a_free_grade():
    """The second covers its demand even at the worst yield, and the first is newsvendor's."""
    cost = jl.costs.PiecewiseLinear([4.0], [-10.0, 0.0])
    fit = train(jl.TwoStage([4.0, 0], cost), [[0.5, 0.1], [1, 0.2]], tol=1e-6)
    assert fit.converged and fit.alpha[1] >= 40 * (1 - 1e-5)
    assert_allclose(fit.history[-1], 4 * 4 - 10 * (2 + 4) / 2 - 40, rtol=1e-6)


def test_a_tolerance_below_rounding_is_not_claimed(rng, x32):
    fit = train(*small_model(rng), tol=1e-9)
    assert fit.converged is False and len(fit.history) < 300
    assert "rounding in float32" in repr(fit)


@pytest.mark.slow
def test_trials_that_keep_failing_end_the_run():
    problem = jl.TwoStage([1.0], lambda y: -jnp.sqrt(y))
    with pytest.warns(RuntimeWarning, match="training stopped at step 31"):
        fit = train(problem._replace(constraints=jl.Constraints(upper=0.0)), [[1.0]])
    assert fit.converged is False
