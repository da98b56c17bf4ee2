"""Models that are not what their author meant, and data that is missing or NaN."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from optional import linen, nnx
from support import slow

import jaxlac as jl
from jaxlac import costs, demand

pytestmark = [pytest.mark.usefixtures("x32"), pytest.mark.filterwarnings("error")]
KEY = jax.random.key(0)
OPTIONS = {"key": KEY, "progress": False}
KNOWN = jl.Scenarios(np.ones((2, 1)), data=np.full((2, 1), 4.0))


def after_demand(overage):
    return jl.PerScenario(lambda d: costs.Newsvendor(10, overage, demand.Empirical(d[None])))


@pytest.mark.slow
def test_an_overage_below_the_leftover_cost():
    unpaid, paid = (jl.TwoStage(0.1, after_demand(x), leftover_cost=5) for x in (0, 5))
    assert_allclose([x.expected_cost([10], KNOWN) for x in (unpaid, paid)], [1, 31])
    jl.train(paid, KNOWN, **OPTIONS)
    for call in (
        lambda: jl.train(unpaid, KNOWN, **OPTIONS),
        lambda: jl.evaluate(unpaid, [4.0], KNOWN, key=KEY),
        lambda: jl.evaluate(unpaid, [4.0], KNOWN, key=KEY, baseline=[5.0]),
    ):
        with pytest.warns(RuntimeWarning, match="overage is below leftover_cost") as caught:
            call()
        assert [x.filename for x in caught] == [__file__]


@pytest.mark.slow
def test_cvar_does_not_see_a_random_demand():
    cost = costs.Newsvendor(10, 0, demand.Normal(100, 30))
    with pytest.warns(RuntimeWarning, match=r"scenarios only.*Scenarios\(yields, data="):
        jl.train(jl.TwoStage(1, cost, cvar=0.95), KNOWN.yields, **OPTIONS)
    jl.train(jl.TwoStage(1, after_demand(0), cvar=0.95), KNOWN, **OPTIONS)


@pytest.mark.parametrize(("weight", "price"), [(1, 10), slow(0.5, 5.5), slow(0, 1)])
def test_prices_are_those_of_the_objective(weight, price):
    cost = costs.Newsvendor(10, 0, demand.Empirical([[10]]))
    problem = jl.TwoStage([1], cost, cvar=0.9, resources=([1], 12), cvar_weight=weight)
    yields = np.array([[0.5]] + [[1]] * 9)
    found = jl.evaluate(problem, [12.0], yields, key=KEY, baseline=[9.0], replications=0)
    assert_allclose(found.prices, [price], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("drawn", [False, True], ids=["an array", "a sampler"])
def test_prices_in_a_tail_that_ends_within_a_scenario(drawn):
    """At the yields 0.2, 0.6 and 1 a unit saves 8, 4 and 0."""
    yields, chances = jnp.array([[0.2], [0.6], [1]]), jnp.array([0.1, 0.4, 0.5])

    def sampler(key, count):
        return jax.random.choice(key, yields, (count,), p=chances)

    source = sampler if drawn else jl.Scenarios(yields, probabilities=chances)
    problem = jl.TwoStage([1], costs.Quadratic(10), cvar=0.75)
    options = {"baseline": [9.0], "replications": 0, "chunk_size": 5000 if drawn else 2}
    found = jl.evaluate(problem, [10.0], source, key=KEY, **options)
    assert_allclose(found.prices, [(0.1 * 8 + 0.15 * 4) / 0.25], rtol=0.02 if drawn else 1e-6)


def records(rng, count, width):
    features = rng.normal(size=(count, width)).astype(np.float32)
    return jl.Scenarios(np.ones((count, 1), np.float32), features)


PLAIN = jl.TwoStage([1.0], costs.Quadratic(4))
LINEAR = jl.Policy(np.ones(21, np.float32), lambda w, x: (w[0] + w[1:] @ x)[None])


@pytest.mark.slow
def test_a_policy_with_many_parameters_for_its_records(rng):
    few, many = records(rng, 200, 20), records(rng, 1000, 20)
    with pytest.warns(RuntimeWarning, match="21 parameters for 200 records.*validation="):
        fit = jl.train(PLAIN, few, start=LINEAR, steps=0, **OPTIONS)
    assert f"{fit.cost:.6g} in-sample" in repr(fit)
    jl.train(PLAIN, few, start=LINEAR, steps=0, validation=few, **OPTIONS)
    jl.train(PLAIN, many, start=LINEAR, steps=0, **OPTIONS)


def test_missing_and_nan_data_are_named(rng):
    scenarios = records(rng, 200, 20)
    scenarios.features[7, 3] = np.nan
    with pytest.raises(jl.SolverError, match=r"scenario 7: features .* nan at index 3"):
        jl.train(PLAIN, scenarios, start=LINEAR, **OPTIONS)
    with pytest.raises(ValueError, match=r"no features.*Scenarios\(yields, features="):
        jl.train(PLAIN, scenarios.yields, start=LINEAR, **OPTIONS)
    with pytest.raises(ValueError, match=r"no data.*Scenarios\(yields, data="):
        jl.train(jl.TwoStage(1, after_demand(0)), scenarios.yields, **OPTIONS)


def of_nnx():
    norm = nnx.BatchNorm(1, use_running_average=True, rngs=nnx.Rngs(0))
    return norm, lambda norm, x: norm(x), lambda norm: (norm.var[...], norm.bias[...])


def of_linen():
    norm = linen.BatchNorm(use_running_average=True)
    params = norm.init(KEY, jnp.ones(1))
    return params, norm.apply, lambda p: (p["batch_stats"]["var"], p["params"]["bias"])


@pytest.mark.parametrize("made", [of_nnx, slow(of_linen)])
def test_running_statistics_are_not_trained(made, rng):
    params, apply, read = made()
    start = jl.Policy(params, apply)
    with warnings.catch_warnings(action="ignore"):  # So short a run may not have settled.
        fit = jl.train(PLAIN, records(rng, 200, 1), start=start, steps=64, **OPTIONS)
    variance, bias = read(fit.policy.params)
    assert_array_equal(variance, 1)
    assert bias > 1
