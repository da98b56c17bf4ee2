"""What `converged` and `tol` say of a sampler, and of a user's optimiser.

As in test_evaluate.py, the mean cost of alpha >= 6 is alpha / 4 + 36 / alpha, least at 12.
"""

import functools
import re

import hard_plans
import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

import jaxlac as jl

PROBLEM, KEY = jl.TwoStage(np.array([0.25]), jl.costs.Quadratic(6.0)), jax.random.key(0)
STILL, SLOW = optax.sgd(0.0), optax.sgd(0.2)
train = functools.partial(jl.train, key=KEY, progress=False)


def sampler(key, count):
    return jax.random.uniform(key, (count, 1))


def true_gap(fit):
    return float(fit.alpha[0] / 4 + 36 / fit.alpha[0]) / 6 - 1


@pytest.mark.slow
def test_a_sampler_is_judged_at_the_end(x32):
    good, bad = train(PROBLEM, sampler), train(PROBLEM, sampler, optimizer=STILL, start=[8.0])
    assert good.converged is True and true_gap(good) < 1e-3 and len(good.history) == 1000
    assert "at 95% confidence" in repr(good)
    assert bad.converged is False and "state=fit.state" in repr(bad)
    least, most = map(float, re.search(r"gap +from (.*)% to (.*?)%", repr(bad)).groups())
    assert 6 < least < 100 * true_gap(bad) < most < 11
    assert train(PROBLEM, sampler, steps=0).converged is False


def test_tol_stops_a_sampler_where_an_unbroken_run_stops():
    run = functools.partial(train, PROBLEM, sampler, optimizer=SLOW, start=[7.0], tol=2e-3)
    whole, early = run(), run(steps=50)
    assert whole.converged and whole.stopped is None and 1e-4 < true_gap(whole) < 2e-3
    assert early.converged is False and len(early.history) == 50
    assert_array_equal(run(state=early.state).history, whole.history)


@pytest.mark.slow
def test_a_plan_just_outside_tol_seldom_passes():
    run = functools.partial(train, PROBLEM, sampler, optimizer=STILL, steps=128, batch_size=256)
    keys = jax.random.split(KEY, 60)
    outside, inside = ([run(key=k, start=[x], tol=0.01) for k in keys] for x in (13.9, 12.3))
    assert 0.01 < true_gap(outside[0]) < 0.011
    assert sum(fit.converged for fit in outside) <= stats.binom.ppf(0.99, len(keys), 0.05)
    assert sum(fit.converged for fit in inside) > 0.9 * len(keys)


def test_an_optimiser_on_an_array_gets_a_certificate():
    """With a certain yield the cost of alpha is alpha / 4 + (6 - alpha)^2 / 2."""
    run = functools.partial(train, PROBLEM, np.ones((1, 1)), optimizer=optax.sgd(0.01), start=[0.0])
    steps = np.arange(0, 1000, 32)
    gaps = (5.75 * 0.99**steps) ** 2 / 2 / (5.75 / 4 + 1 / 32)
    fit = run(tol=0.01)
    assert fit.converged and "certified" in repr(fit)
    assert steps[gaps < 0.01][0] <= len(fit.history) <= steps[gaps < 0.008][0]
    assert (run(steps=400).converged, run(steps=500).converged) == (False, True)


def test_it_is_the_returned_plan_that_is_judged():
    fit = train(PROBLEM, np.ones((1, 1)), start=[3.0], validation=np.full((1, 1), 2.0))
    assert fit.alpha == 3 and fit.converged is False and "held-out" in repr(fit)


@pytest.mark.slow
def test_minibatches_with_cheap_units_and_skewed_yields(x32):
    case = hard_plans.case(("skewed", "cheap", "alike", "kinked", "free"), 0, count=512)
    fit = train(case.problem(), case.yields, batch_size=256)
    assert fit.converged
    assert case.problem().expected_cost(fit.alpha, case.yields) < 1.001 * case.optimum()


def test_a_policy_has_no_termination_and_bad_tolerances_are_named():
    policy = jl.Policy(np.ones(1), lambda params, _: params)
    fit = train(PROBLEM, sampler, start=policy, steps=0)
    assert fit.converged is None and "converged" not in repr(fit)
    with pytest.raises(ValueError, match="tol needs a plan"):
        train(PROBLEM, sampler, start=policy, tol=0.1)
    for tol in (0, -1, np.nan, np.inf, True, "1%", [0.1]):
        with pytest.raises(ValueError, match="tol must be a positive number"):
            train(PROBLEM, sampler, tol=tol)
