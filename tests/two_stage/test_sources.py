"""Samplers that JAX cannot trace, and functions that change between calls."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxlac as jl
from jaxlac._two_stage.scenarios.sources import as_source, is_traceable

# As in test_evaluate.py: the mean cost of alpha >= 6 is alpha / 4 + 36 / alpha, least at 12.
PROBLEM, KEY = jl.TwoStage(np.array([0.25]), jl.costs.Quadratic(6.0)), jax.random.key(0)


def seeded_by_key(key, count):
    return np.random.default_rng(np.asarray(jax.random.key_data(key))).random((count, 1))


def test_which_samplers_are_traced(rng):
    def mixed(key, count):
        return jax.random.uniform(key, (count, 1)) * rng.random((count, 1))

    untraceable = [
        lambda key, count: rng.random((count, 1)),
        lambda key, count: jnp.asarray(rng.random((count, 1)) > 1e-9, float),
        lambda key, count: stats.beta(2, 2).rvs((count, 1), random_state=rng),
        seeded_by_key,
        mixed,
    ]
    assert not any(is_traceable(as_source(sampler, KEY, 8, ())) for sampler in untraceable)
    for draw in (jax.random.uniform, lambda key, shape: jax.random.beta(key, 2, 2, shape)):
        assert is_traceable(as_source(lambda key, count, d=draw: d(key, (count, 1)), KEY, 8, ()))


def test_a_numpy_sampler_is_drawn_from_afresh(rng):
    drawn = []

    def sampler(key, count):
        drawn.append(rng.random((count, 1)))
        return drawn[-1]

    fit = jl.train(PROBLEM, sampler, key=KEY, steps=300, batch_size=256, progress=False)
    last = np.maximum(6 - float(fit.state.previous[0]) * drawn[-1], 0) ** 2 / 2
    assert_allclose(fit.history[-1], fit.state.previous[0] / 4 + last.mean())
    assert_allclose(fit.alpha, 12, rtol=0.03)

    options = {"count": 40_000, "chunk_size": 1000, "baseline": [6.0], "replications": 0}
    result = jl.evaluate(PROBLEM, [12.0], sampler, key=KEY, **options)
    costs = 3 + np.maximum(6 - 12 * np.concatenate(drawn[-40:]), 0) ** 2 / 2
    assert_allclose(result.cost.mean, costs.mean())


def test_a_sampler_seeded_by_its_key_resumes_exactly():
    options = {"key": KEY, "batch_size": 256, "progress": False}
    half = jl.train(PROBLEM, seeded_by_key, steps=5, **options)
    resumed = jl.train(PROBLEM, seeded_by_key, steps=5, state=half.state, **options)
    assert_array_equal(
        resumed.history, jl.train(PROBLEM, seeded_by_key, steps=10, **options).history
    )


def test_a_constant_sampler_and_a_bad_draw():
    calls = []

    def sampler(key, count):
        calls.append(count)
        return np.full((count, 1), 0.5 if len(calls) != 400 else -1.0)

    with pytest.warns(RuntimeWarning, match="yields must be finite and not negative"):
        fit = jl.train(PROBLEM, sampler, key=KEY, batch_size=256, progress=False)
    assert_allclose(fit.alpha, 11, rtol=1e-3)


@pytest.mark.slow
def test_functions_that_read_a_changed_variable():
    now = {}

    def sampler(key, count):
        return now["yield"] + 0 * jax.random.uniform(key, (count, 1))

    problem = jl.TwoStage(1.0, lambda y: (y - now["demand"]) ** 2 / 2)
    for now["yield"], now["demand"] in ((1.0, 6.0), (0.5, 6.0), (0.5, 9.0)):
        fit = jl.train(problem, sampler, key=KEY, steps=1, start=[2.0], progress=False)
        result = jl.evaluate(
            problem, [2.0], sampler, key=KEY, count=8, baseline=[1], replications=0
        )
        expected = 2 + (now["demand"] - 2 * now["yield"]) ** 2 / 2
        assert_allclose([fit.history[0], result.cost.mean], expected)
