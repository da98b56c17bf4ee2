"""Optimisers other than the default."""

import jax
import numpy as np
import optax
import pytest
from scipy import optimize
from support import slow, small_model

import jaxlac as jl

KEY = jax.random.key(0)
YIELDS = np.random.default_rng(0).uniform(0.3, 1, (64, 3))


def least(problem, yields, capacity=np.inf):
    """By SciPy's SLSQP."""
    step, n = jax.jit(jax.value_and_grad(problem.expected_cost)), yields.shape[1]
    rules = [optimize.LinearConstraint(np.ones(n), ub=capacity)] * bool(capacity < np.inf)
    options = {"jac": True, "method": "SLSQP", "bounds": [(0, None)] * n, "tol": 1e-12}
    return optimize.minimize(
        lambda x: step(x, yields), np.ones(n), constraints=rules, **options
    ).fun


def gap(problem, yields, optimizer, steps, capacity=np.inf):
    fit = jl.train(problem, yields, key=KEY, optimizer=optimizer, steps=steps, progress=False)
    return problem.expected_cost(fit.alpha, yields) / least(problem, yields, capacity) - 1


@pytest.mark.slow
def test_lbfgs_with_a_grade_that_is_not_worth_making(dtype):
    problem = jl.TwoStage([1, 3, 0.2], jl.costs.Quadratic(4))
    fit = jl.train(
        problem, dtype(YIELDS), key=KEY, optimizer=optax.lbfgs(), steps=60, progress=False
    )
    assert fit.alpha[1] == 0
    assert (
        abs(problem.expected_cost(np.float64(fit.alpha), YIELDS) / least(problem, YIELDS) - 1)
        < 1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("capacity", [np.inf, 20])
def test_lbfgs_on_random_models(capacity):
    optimizer = optax.lbfgs()
    constraints = (
        jl.Constraints(prefix_upper=[np.inf] * 7 + [capacity]) if capacity < np.inf else None
    )
    for rng in map(np.random.default_rng, range(6)):
        model, yields = small_model(rng, 8)
        problem = jl.TwoStage(rng.uniform(1, 9, 8), model.cost, constraints)
        assert abs(gap(problem, yields, optimizer, 200, capacity)) < 1e-5


@pytest.mark.parametrize(
    "optimizer",
    [
        slow(optax.chain(optax.sgd(4.0), optax.scale_by_backtracking_linesearch(20))),
        optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.01)),
        slow(optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.01), opaque_mode=True)),
        slow(optax.sgd(0.3, momentum=0.9)),
        slow(optax.lion(0.02, weight_decay=0)),
        slow(optax.MultiSteps(optax.adam(0.2), 2)),
        slow(optax.chain(optax.adam(0.2), optax.contrib.reduce_on_plateau(patience=100))),
    ],
)
def test_other_kinds_of_optimiser(optimizer):
    assert abs(gap(jl.TwoStage([1, 3, 0.2], jl.costs.Quadratic(4)), YIELDS, optimizer, 1000)) < 1e-3


@pytest.mark.parametrize(
    "optimizer",
    ["adam", slow(optax.contrib.sophia(0.1)), slow(optax.lookahead(optax.sgd(0.1), 3, 0.5))],
)
def test_one_that_needs_more_is_refused(optimizer):
    with pytest.raises(ValueError, match="train cannot run this optimizer"):
        gap(jl.TwoStage(1.0, jl.costs.Quadratic(4)), YIELDS, optimizer, 1)
