"""Policies arrive with no tuning, or say that they have not."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from policy_cases import Case, shortage
from support import slow

import jaxlac as jl

KEY = jax.random.key(0)
train = functools.partial(jl.train, key=KEY, progress=False)
PROBLEM = jl.TwoStage(np.ones(1), jl.PerScenario(shortage))
FEATURES = np.array([[1.0], [2]])
TWO = jl.Scenarios(
    np.ones((2, 1)), FEATURES, {"demand": 100 * FEATURES, "penalty": np.full(2, 5.0)}
)

NETWORK = [
    {"goods": 1e-3},
    {"goods": 2e3},
    {"units": 1e3},
    {"goods": 100.0, "units": (1e3, 1e-2)},
    {"offset": 3.0},
    {"goods": 10.0, "seed": 1},
]
FAMILIES = {
    "linear": [
        Case("linear", 2e4, -1.0),
        Case("linear", 0.01, 1.0, (1e4, 1e-3)),
        Case("linear", 100.0, 1.0, (1e-4, 1e3)),
        Case("linear", units=3, offset=(700.0, 3)),
    ],
    "table": [
        Case("table"),
        Case("table", 2e4, -5.0),
        Case("table", 0.01, 1e3),
        Case("table", 1e-6, -1.0),
        Case("table", penalty=100.0),
    ],
    "equinox": [Case("equinox", **options) for options in NETWORK],
    "flax": [Case("flax", **options) for options in NETWORK],
    "minibatches": [Case(kind, 10.0, batch_size=32) for kind in ("table", "linear", "flax")],
    "links": [Case("exp", 1e3), Case("exp", 1.0, -20.0), Case("softplus", 1e3, -10.0)],
    "budget": [Case("table", 1.0, start, budget=True) for start in (-1.0, 0.0, 500.0)],
}


@pytest.mark.parametrize("family", ["linear", *map(slow, list(FAMILIES)[1:])])
def test_within_one_percent_of_the_best(family, x32):
    for case in FAMILIES[family]:
        fit = case.train()
        assert -1e-4 < fit.cost / case.optimum() - 1 < 0.01, case
    assert_allclose(
        fit.cost,
        jax.jit(lambda: case.problem().expected_cost(fit.policy, case.scenarios()))(),
        rtol=1e-5,
    )


@pytest.mark.slow
def test_from_any_start(x32):
    for start in (1.0, 0.0, -50.0, 1e7):
        fit = train(PROBLEM, TWO, start=jl.Policy([start], jnp.multiply))
        assert 150 <= fit.cost < 150.15 and fit.relative_gap is None

    # The best fixed plan is 200.
    evidence = jl.evaluate(PROBLEM, fit.policy, TWO, key=KEY)
    assert_allclose([*evidence.baseline, evidence.saving.mean], [200, 50], atol=0.2)


@pytest.mark.slow
def test_a_clipped_start_moves_under_any_optimiser_but_the_gradient_stays_true():
    start = jl.Policy(np.array([-3.0]), jnp.multiply)
    assert jax.grad(PROBLEM.expected_cost)(start, TWO).params == 0
    assert train(PROBLEM, TWO, start=start, optimizer=optax.adam(0.3)).cost < 152


@pytest.mark.slow
def test_a_policy_that_is_best_when_it_clips():
    """Demand is 1, 1, 1, 100 and 200. To serve the first three, a line would miss the others."""
    x, demand = np.arange(5.0)[:, None], np.array([[1.0], [1], [1], [100], [200]])
    scenarios = jl.Scenarios(np.ones((5, 1)), x, {"demand": demand, "penalty": np.full(5, 5.0)})
    fit = train(PROBLEM, scenarios, start=jl.Policy(np.zeros(2), lambda p, x: p[0] + p[1] * x))
    assert fit.cost < 1.01 * (5 + 5 + 1 + 100 + 200) / 5


@pytest.mark.slow
def test_a_second_stage_from_a_clipped_start():
    def second_stage(params, supply, x):
        return params[1] * x

    start = jl.Policy(np.array([0.0, -1]), lambda params, x: params[0] * x, second_stage)
    assert train(PROBLEM, TWO, start=start).cost < 151.5


@pytest.mark.slow
def test_a_run_that_is_too_short_says_so(x32):
    with pytest.warns(RuntimeWarning, match="still falling"):
        fit = train(PROBLEM, TWO, start=jl.Policy([-50.0], jnp.multiply), steps=25)
    assert "still falling" in repr(fit)


@pytest.mark.slow
def test_an_output_that_cannot_grow_is_named(x32):
    """The first grade is too dear to make, so that is rightly 0."""
    problem = jl.TwoStage([9.0, 1, 1], jl.costs.Quadratic(4.0))
    start = jl.Policy(np.array([-1.0, -1, 1]), lambda params, _: jax.nn.relu(params))
    with pytest.warns(RuntimeWarning, match=r"outputs \[1\] are at their lower bound"):
        train(problem, np.ones((1, 3)), start=start)


@jax.custom_vjp
def clip_gradient(x):
    return x


clip_gradient.defvjp(lambda x: (x, None), lambda _, gradient: (gradient.clip(-9, 9),))


@pytest.mark.slow
@pytest.mark.parametrize(
    "layer", [clip_gradient, lambda x: jl.project(x, jl.Constraints(upper=1e3))]
)
def test_a_policy_without_forward_mode(layer):
    start = jl.Policy(np.ones(2), lambda params, x: layer(params[0] + params[1] * x))
    assert train(PROBLEM, TWO, start=start).cost < 151.5


@pytest.mark.slow
def test_grades_with_units_of_their_own(rng, x32):
    units, yields = np.array([1e4, 1, 1e-3]), rng.uniform(0.3, 1, (20, 3))
    cost = jl.costs.Newsvendor(20 / units, 0, jl.demand.Empirical(rng.poisson(10, (30, 3)) * units))
    problem = jl.TwoStage([4, 3, 2] / units, cost, substitution_cost=np.inf)
    fit = train(problem, yields, start=jl.Policy(np.zeros(3), lambda params, _: params))
    assert fit.cost < 1.01 * train(problem, yields).state.optimizer.bound


def test_a_policy_that_a_fixed_plan_beats_says_so(x32):
    with pytest.warns(RuntimeWarning, match="more than a fixed plan does, which is 20"):
        train(PROBLEM, TWO._replace(features=FEATURES[::-1]), start=jl.Policy([1.0], jnp.multiply))


@pytest.mark.slow
def test_a_penalty_that_can_stall_a_policy_is_not_silent(x32):
    case = Case("table", penalty=1e5)
    with pytest.warns(RuntimeWarning, match="may have stalled"):
        fit = case.train()
    assert fit.cost < 1.05 * case.optimum()
    # With yields this low, no multiple of a first guess covers every scenario.
    yields, features = np.geomspace(0.01, 1, 20)[:, None], np.ones((20, 1))
    problem = jl.TwoStage([1.0], shortage({"demand": np.ones(1), "penalty": np.asarray(1e7)}))
    with pytest.warns(RuntimeWarning, match="still falling.*may have stalled.*go on with"):
        train(
            problem, jl.Scenarios(yields, features), start=jl.Policy([1.0], jnp.multiply), steps=10
        )
