"""Which method trains what, from which state, and who judges it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlac._core.arrays import cast, result_dtype, working_dtype
from jaxlac._two_stage import cuts, gap, loop, optimizers, verdict
from jaxlac._two_stage.model import Policy
from jaxlac._two_stage.scenarios import Scenarios
from jaxlac._two_stage.start import cold_start

Prepared = tuple[loop.State, loop.Method, verdict.Referee]


def for_policy(
    job: loop.Job,
    scenarios: Scenarios,
    policy: Policy,
    state: loop.State | None,
    settings: loop.Settings,
) -> Prepared:
    if settings.optimizer is None:
        settings = settings._replace(optimizer=optimizers.FOR_POLICIES)
    if state is None:
        like = jax.tree.map(lambda x: jnp.asarray(x, result_dtype(x)), loop.variables(policy))
        if not jax.tree.leaves(like):
            raise ValueError(
                "the policy's params hold no floating array, so there is nothing to train"
            )
        policy = loop.with_variables(policy, like)
        job.problem.expected_cost(policy, scenarios)
        state = loop.State(policy, policy, optimizers.begin(settings.optimizer, like), np.empty(0))
    return state, loop.by_optimizer(settings), verdict.Referee()


def for_plan(
    job: loop.Job,
    scenarios: Scenarios,
    plan: Any,
    state: loop.State | None,
    settings: loop.Settings,
    tol: float | None,
    steps: int,
) -> Prepared:
    problem, (optimizer, batch_size, edition, _) = job.problem, settings
    cutting = optimizer is None and not callable(job.source)
    cutting = cutting and (tol is not None or len(job.source.yields) <= batch_size)
    dtype, typical = working_dtype(result_dtype((problem, scenarios.yields, plan))), plan
    # The start may be 0, so sizes come from the cold start.
    if state is None or (tol is not None and not cutting):
        typical = cold_start(problem, scenarios, dtype, edition)
    if state is None:
        if plan is not None:
            plan = problem._feasible(problem._production(cast(plan, dtype), scenarios), throw=True)
        plan = typical if plan is None else plan
        state = loop.State(plan, plan, None, np.empty(0))
        fresh = True
    else:
        fresh = cutting != loop.is_search(state)

    if cutting:
        objective = cuts.Objective(problem, [job.source], edition, dtype)
        # The second call explains the failure, and would otherwise be compiled for nothing.
        if fresh and np.isnan(objective.tangent(plan)[1]):
            problem.expected_cost(plan, job.source)
        search = cuts.begin(plan, typical) if fresh else cuts.resume(state.optimizer, objective)
        referee = verdict.OfCuts(objective, tol)
        return state._replace(optimizer=search), loop.by_cuts(objective, referee.will_do), referee
    if optimizer is None:
        settings = settings._replace(optimizer=optimizers.FOR_PLANS)
    if fresh:
        problem.expected_cost(plan, scenarios)
        like = typical if optimizer is None else plan
        state = state._replace(optimizer=optimizers.begin(settings.optimizer, like))
    judge = gap.Judge(job, batch_size, edition, tol or gap.USUAL_TOL)
    other = (
        verdict.OfTheEnd(judge, steps, len(plan)) if tol is None else verdict.OfTol(judge, typical)
    )
    return state, loop.by_optimizer(settings), other
