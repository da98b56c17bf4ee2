"""The two-stage objective and its gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import check_gradients, small_model

import jaxlac as jl


def test_gradients_match_finite_differences(backend, rng):
    problem, yields = small_model(rng, backend=backend)
    inputs = (problem, rng.uniform(3, 12, 5), yields[:6])
    check_gradients(lambda x: x[0].expected_cost(*x[1:]), inputs, rng, tolerance=1e-5)


@pytest.mark.every_backend
def test_gradient_with_no_production(backend, rng):
    problem, yields = small_model(rng, backend=backend)
    yields[::3, 1] = 0
    best_use = np.maximum.accumulate(problem.cost.underage[::-1])[::-1]
    gradient = jax.grad(problem.expected_cost)(jnp.zeros(5), yields)
    assert_allclose(gradient, problem.unit_cost - yields.mean(0) * best_use, rtol=1e-13)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_zero_yields_give_the_gradient_for_adding_supply(dtype, sweep_backend, rng):
    problem, yields = small_model(rng, 40, backend=sweep_backend)
    yields *= rng.random(yields.shape) > 0.3
    alpha = rng.uniform(1, 12, 40) * (rng.random(40) > 0.4)
    exact = jax.jit(problem.expected_cost)
    forward = [
        (exact(alpha + 1e-6 * unit, yields) - exact(alpha, yields)) / 1e-6 for unit in np.eye(40)
    ]
    narrow = jax.tree.map(lambda x: np.asarray(x, dtype), (problem, alpha, yields))
    assert_allclose(jax.grad(narrow[0].expected_cost)(*narrow[1:]), forward, atol=1e-4)


def test_masking_a_failed_scenario_leaves_finite_gradients(rng):
    problem, yields = small_model(rng)
    yields[0, 1] = np.nan
    gradient = jax.jit(jax.grad(lambda a: jnp.nanmean(problem.scenario_costs(a, yields))))(
        jnp.ones(5)
    )
    assert_allclose(gradient, jax.grad(problem.expected_cost)(jnp.ones(5), yields[1:]))


def test_each_kind_of_recourse_gives_the_closed_form():
    """With one grade the supply is used up to the demand of 6, and the rest is short."""
    yields = np.array([[0.25], [0.5], [1.0]])
    scenarios = jl.Scenarios(yields, data=np.full((3, 1), 6.0))
    for cost in (
        lambda y: (y - 6) ** 2 / 2,
        jl.NonSeparable(lambda y: jnp.sum((y - 6) ** 2) / 2),
        jl.PerScenario(jl.costs.Quadratic),
    ):
        costs = jl.TwoStage(0.5, cost).scenario_costs(np.array([8.0]), scenarios)
        assert_allclose(costs, [12, 6, 4])
