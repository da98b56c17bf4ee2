"""Choosing the training method, its initial state and its termination test."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlac._core.arrays import broadcasting, result_dtype
from jaxlac._core.placement import gathered
from jaxlac._problem.solution import SolverError
from jaxlac._two_stage import gap, level_bundle, loop, optimizers, policy_optimizer, termination
from jaxlac._two_stage.cuts import Objective
from jaxlac._two_stage.inputs import require
from jaxlac._two_stage.policy import Policy, variables, with_variables
from jaxlac._two_stage.policy_checks import PolicyTest
from jaxlac._two_stage.scenarios import Scenarios, mean_yields
from jaxlac._two_stage.sources import is_whole
from jaxlac._two_stage.start import cold_start

Prepared = tuple[loop.State, loop.Method, termination.TerminationTest]


def for_policy(
    job: loop.TrainingInputs,
    scenarios: Scenarios,
    policy: Policy,
    state: loop.State | None,
    settings: loop.Settings,
) -> Prepared:
    test = PolicyTest(job, scenarios, settings)
    if state is None:
        like = jax.tree.map(lambda x: jnp.asarray(x, result_dtype(x)), variables(policy))
        if not jax.tree.leaves(like):
            raise ValueError(
                "the policy's params hold no floating array, so there is nothing to train"
            )
        start = policy = with_variables(policy, like)
        test.require_finite(policy)
        begun = (
            broadcasting(policy_optimizer.begin)(
                like,
                lambda x: job.problem._unprojected(with_variables(start, x), scenarios),
                _typical_outputs(test, scenarios, policy),
            )
            if settings.optimizer is None
            else optimizers.begin(settings.optimizer, like)
        )
        state = loop.State(policy, policy, begun, np.empty(0))
    return state, loop.by_optimizer(settings), test


def _typical_outputs(test: PolicyTest, scenarios: Scenarios, policy: Policy) -> Any:
    """Positive sizes for the outputs of both stages, from a fixed plan."""
    sizes = np.ones(scenarios.yields.shape[1])
    if test.fixed is not None:
        objective, plan = test.fixed
        # An output that the plan leaves at 0 gets a share of the others' size. Grades may have
        # units of their own, so it also costs no more than that share of what the others do.
        price = np.abs(objective.unit_cost)
        with np.errstate(divide="ignore", invalid="ignore"):
            usual = np.fmin(plan.mean(), ((plan * price).mean() or np.inf) / price)
        sizes = plan + np.where(usual > 0, usual / 20, 1)
    if policy.second_stage is not None:
        yields = mean_yields(scenarios)
        supply = sizes * yields if yields.ndim == 1 else sizes @ yields
        sizes = np.append(sizes, np.where(supply > 0, supply, supply.mean() or 1))
    return sizes


def for_plan(
    job: loop.TrainingInputs,
    scenarios: Scenarios,
    plan: Any,
    state: loop.State | None,
    settings: loop.Settings,
    tol: float | None,
    steps: int,
) -> Prepared:
    problem, source, (optimizer, batch_size, *_) = job.problem, job.source, settings
    may_use_bundle = optimizer is None and not callable(source)
    uses_bundle = may_use_bundle and (tol is not None or is_whole(source, batch_size))
    objective = Objective.of(problem, source if uses_bundle else scenarios, plan)
    # The start may be 0, so sizes come from the cold start.
    needs_sizes = state is None or (tol is not None and not uses_bundle)
    typical = objective.as_array(_start(objective, source)) if needs_sizes else plan
    if state is None:
        plan = typical if plan is None else _checked_start(objective, plan)
        state = loop.State(plan, plan, None, np.empty(0))
    if may_use_bundle and not uses_bundle and objective.has_hard_minimum:
        # No minibatch can see whether every scenario gets the least that the cost allows.
        uses_bundle, objective = True, objective.on([source])

    fresh = state.optimizer is None or uses_bundle != loop.is_search(state)
    if fresh:
        search, cut = level_bundle.at_feasible_trial(level_bundle.begin(plan, typical), objective)
        if not cut.is_finite:
            objective.explain(search.trial)
        state = state._replace(plan=objective.as_array(search.trial))
    if uses_bundle:
        search = search if fresh else level_bundle.resume(state.optimizer, objective)
        bundle_test = termination.BundleTest(objective, tol)
        method = loop.by_level_bundle(objective, bundle_test.is_good_enough)
        return state._replace(optimizer=search), method, bundle_test

    if optimizer is None:
        settings = settings._replace(optimizer=optimizers.FOR_PLANS)
    if fresh:
        like = typical if optimizer is None else state.plan
        state = state._replace(optimizer=optimizers.begin(settings.optimizer, like))
    estimator = gap.GapEstimator(job, objective, batch_size, tol or gap.USUAL_TOL)
    test = (
        termination.FinalTest(estimator, steps, len(plan))
        if tol is None
        else termination.PeriodicTest(estimator, typical)
    )
    return state, loop.by_optimizer(settings), test


def _start(objective: Objective, source: Any) -> np.ndarray:
    try:
        return cold_start(objective)
    except SolverError:
        if callable(source) or objective.batches[0] is source:
            raise
    # A minibatch may have no best plan although the whole array has one.
    return cold_start(objective.on([source]))


def _checked_start(objective: Objective, start: Any) -> Any:
    if np.shape(start) != objective.unit_cost.shape:
        raise ValueError(f"start has shape {np.shape(start)}, not {objective.unit_cost.shape}")
    start = np.asarray(gathered(start), float)
    require("start", start, np.isfinite, "finite")
    return objective.as_array(objective.limits.nearest(start))
