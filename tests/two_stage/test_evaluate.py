"""Evidence for a plan, on a problem whose answers are known.

With one grade, unit cost c, cost (y - d)^2 / 2 and a uniform yield U on [0, 1], the recourse is
max(d - alpha U, 0)^2 / 2. For alpha >= d its mean is d^3 / (6 alpha), so the best alpha is
sqrt(d^3 / (6 c)). For the mean yield 1/2 the best is 2 (d - 2 c).
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxlac as jl
from jaxlac._two_stage.scenarios.statistics import Moments

C, D = 0.25, 6.0
PROBLEM = jl.TwoStage(np.array([C]), jl.costs.Quadratic(D))
BEST = np.sqrt(D**3 / (6 * C))
KEY = jax.random.key(0)


def true_cost(alpha):
    return C * alpha + D**3 / (6 * alpha)


def sampler(key, count):
    return jax.random.uniform(key, (count, 1))


@pytest.mark.slow
def test_a_million_scenarios_in_chunks():
    sizes = set()

    def recording(key, count):
        sizes.add(count)
        return sampler(key, count)

    result = jl.evaluate(PROBLEM, [BEST], recording, key=KEY, count=10**6, confidence=0.999)
    assert max(sizes) == 8192
    assert_allclose(result.baseline, [2 * (D - 2 * C)], rtol=5e-3)
    saving = true_cost(float(result.baseline[0])) - true_cost(BEST)
    assert 0 < result.saving.low < saving < result.saving.high
    assert result.cost.low < true_cost(BEST) < result.cost.high < 1.01 * result.cost.low
    assert_allclose(result.prices, [D**2 / (2 * BEST)], rtol=0.01)
    assert 0 <= result.gap < 0.02
    assert "1,000,000 scenarios" in repr(result)


@pytest.mark.slow
def test_intervals_and_the_gap_bound_cover_the_truth():
    plan, baseline, runs = 1.15 * BEST, 0.7 * BEST, 200
    gap, hits, bounds = true_cost(plan) - true_cost(BEST), np.zeros(3), []
    for key in jax.random.split(KEY, runs):
        options = {"count": 900, "chunk_size": 300, "confidence": 0.9, "replications": 4}
        r = jl.evaluate(
            PROBLEM, np.array([plan]), sampler, key=key, baseline=np.array([baseline]), **options
        )
        saving = true_cost(baseline) - true_cost(plan)
        hits += [
            r.cost.low <= true_cost(plan) <= r.cost.high,
            r.saving.low <= saving <= r.saving.high,
            gap <= r.gap,
        ]
        bounds.append(r.gap)
    least, most = stats.binom.interval(0.999, runs, 0.9)
    assert (hits >= least).all()
    assert (hits[:2] <= most).all()
    assert np.median(bounds) < 2 * gap


@pytest.mark.slow
def test_the_gap_under_a_capacity():
    problem = jl.TwoStage(PROBLEM.unit_cost, PROBLEM.cost, jl.Constraints(upper=8.0))
    bound = jl.evaluate(problem, [7.0], sampler, key=KEY, confidence=0.999).gap
    assert true_cost(7.0) - true_cost(8.0) < bound < 1.2 * (true_cost(7.0) - true_cost(8.0))


def test_cvar_and_arrays_of_scenarios(rng):
    problem = jl.TwoStage(PROBLEM.unit_cost, PROBLEM.cost, cvar=0.8)
    result = jl.evaluate(problem, [BEST], rng.random((50_001, 1)), key=KEY, confidence=0.999)

    def tail(alpha):
        return C * alpha + (D**3 - np.maximum(D - 0.2 * alpha, 0) ** 3) / (6 * alpha * 0.2)

    assert result.count == 50_001
    assert result.cost.low < tail(BEST) < result.cost.high
    assert 1 < result.gap / (tail(BEST) - tail(np.linspace(1, 99, 9999)).min()) < 1.2


def test_a_policy_has_no_gap():
    policy = jl.Policy(jnp.array([BEST]), lambda params, features: params)
    result = jl.evaluate(PROBLEM, policy, sampler, key=KEY, baseline=[BEST])
    assert result.gap is None
    assert result.saving == (0, 0, 0)


def test_students_interval_in_closed_form():
    """With one degree of freedom t is Cauchy, and the error of two numbers is half their range."""
    estimate = Moments().plus(np.array([1.0])).plus(np.array([5.0])).estimate(0.9)
    assert_allclose(estimate, 3 + 2 * np.tan(0.45 * np.pi) * np.array([0, -1, 1]), rtol=1e-9)
