"""The model that plants have, against its extensive form."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from plants import OPTIONS, plant
from support import check_gradients, slow

import jaxlac as jl
from jaxlac import costs

KEY = jax.random.key(0)
train = functools.partial(jl.train, key=KEY, progress=False)
SLOW_KINDS = ("exponential", "linear", "ceiling", "sum", "smooth callable", "kinked callable")
KINDS = ["kinked", *map(slow, ("quadratic", *SLOW_KINDS, "not separable"))]


def check_training(case, tol, accuracy):
    optimum, fit = case.extensive_form(), train(case.problem, case.scenarios, tol=tol)
    off = accuracy * max(abs(optimum), 100)
    assert_allclose(fit.cost, case.extensive_form(fit.alpha), atol=off)
    assert fit.state.optimizer.bound - off <= optimum <= fit.cost + off
    assert fit.cost - fit.state.optimizer.bound <= max(tol * abs(optimum), 10 * off)
    if case.problem.resources is not None:
        usage, available = case.problem.resources
        assert (usage @ np.asarray(fit.alpha, float) <= available * (1 + accuracy)).all()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_all_options_together_in_float32(kind, x32):
    for seed in range(4):
        check_training(plant(seed, kind), 1e-3, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("option", OPTIONS)
def test_each_option_alone(option):
    for seed in range(3):
        check_training(plant(seed, "kinked", [option]), 1e-6, 1e-7)


@pytest.mark.parametrize(
    "kind", ["quadratic", *map(slow, ("kinked", *SLOW_KINDS, "not separable"))]
)
def test_costs_allocations_and_gradients(kind, rng):
    case = plant(1, kind)
    problem, scenarios, alpha = case.problem, case.scenarios, rng.uniform(4, 20, 3)
    y = np.asarray(jax.jit(problem.decisions)(alpha, scenarios)[1])
    assert_allclose(
        case.extensive_form(alpha, y * (1 - 1e-12)), case.extensive_form(alpha), atol=1e-5
    )

    def objective(arrays):
        return problem._replace(**arrays[0]).expected_cost(*arrays[1:])

    names = ("unit_cost", "leftover_cost") + ("cost",) * (kind in ("kinked", "quadratic", "sum"))
    arrays = {name: getattr(problem, name) for name in names}
    arrays |= {"on_hand": problem.on_hand + 1, "substitution_cost": np.array([1.3, np.inf, 0.4])}
    positive = scenarios._replace(yields=scenarios.yields + 0.01)
    check_gradients(objective, (arrays, alpha, positive), rng, tolerance=2e-5)


def test_flow_costs_on_every_back_end(backend, rng):
    case, alpha = plant(2, "kinked", backend=backend), rng.uniform(4, 20, 3)
    found = jax.jit(case.problem.expected_cost)(alpha, case.scenarios)
    assert_allclose(found, case.extensive_form(alpha), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("batch_size", [1024, 256])
def test_adam_with_all_options(batch_size, x32):
    """Copies of the records make an array that is too long to be used whole."""
    case = plant(3, "quadratic")
    copies = jax.tree.map(lambda x: np.repeat(x, 200, axis=0), case.scenarios)

    def sampler(key, count):
        return jax.tree.map(
            lambda x: jnp.asarray(x)[jax.random.randint(key, count, 0, 7)], case.scenarios
        )

    fit = train(case.problem, copies if batch_size == 256 else sampler, batch_size=batch_size)
    assert case.extensive_form(fit.alpha) < 1.002 * case.extensive_form()
    assert_allclose(
        fit.cost, case.extensive_form(fit.alpha), rtol=1e-5 if batch_size == 256 else 0.02
    )


@pytest.mark.slow
def test_a_linear_policy_with_all_options(x32):
    case = plant(0, "quadratic")
    features = np.c_[np.ones(7), case.scenarios.yields[:, 0, 0]]
    scenarios = case.scenarios._replace(features=features)
    fit = train(case.problem, scenarios, start=jl.Policy(np.zeros((2, 3)), lambda w, x: x @ w))
    alpha, (usage, available) = (
        case.problem.decisions(fit.policy, scenarios)[0],
        case.problem.resources,
    )
    assert (np.asarray(alpha) @ usage.T <= available[None] * (1 + 1e-5)).all()
    assert_allclose(fit.cost, case.extensive_form(alpha), rtol=1e-5)
    assert fit.cost < 1.002 * case.extensive_form(basis=features)


@pytest.mark.slow
def test_a_second_stage_pays_for_its_flows(rng):
    case = plant(4, "quadratic")
    problem = case.problem._replace(substitution_cost=np.array([1.3, np.inf, 0.4]))
    case.problem, start = problem, {"alpha": np.full(3, 4.0), "y": np.array([9.0, 30, -1, 2])}
    policy = jl.Policy(start, lambda p, _: p["alpha"], lambda p, supply, _: p["y"])
    alpha, y = map(np.asarray, problem.decisions(policy, case.scenarios))
    found = problem.expected_cost(policy, case.scenarios)
    assert_allclose(found, case.extensive_form(alpha, y * (1 - 1e-12)), rtol=1e-7)
    fit = train(problem, case.scenarios, start=policy)
    assert case.extensive_form() - 1e-6 < fit.cost < found


@pytest.mark.slow
def test_evaluate_weighs_the_scenarios():
    case = plant(5)
    problem, plan = case.problem, np.array([1.0, 2, 1.5])
    found = jl.evaluate(problem, plan, case.scenarios, key=KEY, confidence=0.5, chunk_size=4)
    assert_allclose(found.cost.mean, case.extensive_form(plan), rtol=1e-7)
    assert_allclose(found.baseline_cost.mean, case.extensive_form(found.baseline), rtol=1e-7)
    assert 1 <= found.gap / (case.extensive_form(plan) - case.extensive_form()) < 1.04


@pytest.mark.slow
def test_probabilities_are_like_copies_and_0_is_like_absence(rng):
    problem = jl.TwoStage([2.0, 1], costs.PiecewiseLinear([3, 9], [-np.inf, -8, 0]), cvar=0.4)
    yields, copies = np.r_[rng.uniform(0.3, 1, (4, 2)), [[0, 0]]], np.array([3, 1, 2, 1, 0])
    weighted, repeated = jl.Scenarios(yields, probabilities=copies), np.repeat(yields, copies, 0)
    step = jax.jit(jax.value_and_grad(problem.expected_cost))
    assert_allclose(*(np.hstack(step(np.full(2, 11.0), x)) for x in (weighted, repeated)))
    assert_allclose(*(train(problem, x, tol=1e-8).cost for x in (weighted, repeated)))


def test_the_farmer(dtype):
    """Birge and Louveaux's example: wheat, corn and sugar beets on 500 acres.

    A ton below the need is bought, and one above it is sold. Beets fetch less beyond a quota.
    """
    crops = ["wheat", "corn", "beets"]
    yields = pd.DataFrame(np.outer([1.2, 1, 0.8], [2.5, 3, 20]), columns=crops, dtype=dtype)
    trade = costs.PiecewiseLinear([[200, 240, 6000]], [[-238, -210, -36], [-170, -150, -10]])
    farm = jl.TwoStage([150, 230, 260], trade, substitution_cost=np.inf, resources=([1, 1, 1], 500))
    fit = train(farm, yields)
    assert_allclose(fit.alpha, [170, 80, 250], atol=0.01)
    assert_allclose(fit.cost + 238 * 200 + 210 * 240, -108_390, atol=0.5)
    assert fit.converged and 0 <= fit.relative_gap < 1e-4
    table = ["grade alpha", "wheat 170.00", "corn 80.00", "beets 250.00"]
    table += ["", "resource price", "0 275.0"]
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        assert [" ".join(line.split()) for line in repr(each).splitlines()[-7:]] == table


def test_bad_plants_are_named():
    ones, cost = np.ones((3, 2)), costs.Quadratic(4.0)
    for options, yields, message in [
        ({"on_hand": [1, 2, 3]}, ones, r"on_hand has shape \(3,\), but there are 2 grades"),
        (
            {"on_hand": [1, -2]},
            ones,
            "on_hand must be finite and not negative, but is -2.0 at index 1",
        ),
        ({"substitution_cost": [1, 2]}, ones, "substitution_cost has shape .* needs 1 entries"),
        ({"substitution_cost": np.nan}, ones, "substitution_cost must be finite, or inf"),
        ({"leftover_cost": [0, np.inf]}, ones, "leftover_cost must be finite"),
        ({"resources": ([[1, 2, 3]], [1])}, ones, r"usage has shape \(1, 3\), not \(k, 2\)"),
        ({"resources": (ones, [1, 2])}, ones, r"available must have shape \(3,\)"),
        ({}, np.ones((3, 5, 2)), r"unit_cost has shape \(2,\), but .* have 5 processes"),
        ({}, jl.Scenarios(ones, probabilities=[1, -1, 1]), "scenario 1: probabilities must be"),
        ({}, jl.Scenarios(ones, probabilities=[0, 0, 0]), "the probabilities are all 0"),
        ({}, jl.Scenarios(ones, probabilities=[1, 1]), "probabilities has shape"),
    ]:
        problem = jl.TwoStage([1, 1], cost, **options)
        for call in (train, lambda problem, x: problem.expected_cost(np.ones(2), x)):
            with pytest.raises(ValueError, match=message):
                call(problem, yields)
    negative = jl.Scenarios(ones, probabilities=np.array([2.0, -1, 1]))
    assert np.isnan(jax.jit(jl.TwoStage(1.0, cost).expected_cost)(np.ones(2), negative))
    for options, message in [
        ({"cvar": 0.9, "cvar_weight": 2}, "cvar_weight must be a number from 0 to 1"),
        ({"cvar_weight": 0.5}, "cvar_weight needs cvar too"),
        ({"resources": ones}, "resources must be one pair"),
    ]:
        with pytest.raises(ValueError, match=message):
            jl.TwoStage(1.0, cost, **options)


@pytest.mark.parametrize("start", [None, slow(jl.Policy(np.ones(2), lambda alpha, _: alpha))])
def test_limits_that_no_plan_meets_are_named(start):
    usage = [[1, 1], [0, 1], [-1, -2]]
    for constraints, available, message in [
        (None, [3, 9, -7], "no plan can meet resource 0 and resource 2"),
        (jl.Constraints(total=5), [3, 9, np.inf], "meet the constraints and resource 0"),
        (jl.Constraints(lower=2), [9, 1, 0], "resource 1, with alpha within lower and upper"),
        (None, [3, np.nan, 0], "what is available of a resource must be finite"),
    ]:
        problem = jl.TwoStage(1.0, costs.Quadratic(4.0), constraints, resources=(usage, available))
        with pytest.raises(ValueError, match=message):
            train(problem, np.ones((1, 2)), start=start, optimizer=optax.sgd(0.1))
