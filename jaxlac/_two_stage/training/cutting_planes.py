"""Training a plan on a whole array by the level bundle method, which gives its own bound."""

from typing import Any

import numpy as np

from jaxlac._solvers.cuts import host
from jaxlac._solvers.cuts.bundle import Bundle, Stage
from jaxlac._two_stage.plant.objective import Objective
from jaxlac._two_stage.plant.start import NO_BEST_PLAN, first_trial
from jaxlac._two_stage.training import gap
from jaxlac._two_stage.training.method import (
    Method,
    Outcome,
    Steps,
    Summary,
    TrainingState,
    cause_of_failure,
)


class CuttingPlanes(Method):
    def __init__(self, objective: Objective, typical: Any, tol: float | None) -> None:
        self.objective, self.typical, self.tol = objective, typical, tol

    def init(self, state: TrainingState) -> TrainingState:
        if isinstance(state.optimizer, Bundle):
            return state._replace(optimizer=host.resume(state.optimizer, self.objective))
        bundle = first_trial(self.objective, state.plan, self.typical)
        plan = self.objective.as_array(bundle.trial)
        return state._replace(plan=plan, previous=plan, optimizer=bundle)

    def step(self, state: TrainingState, count: int) -> Steps:
        bundle, objective, costs = state.optimizer, self.objective, list[float]()
        while len(costs) < count and not (_has_failed(bundle) or self._is_within_tol(bundle)):
            bundle = host.step(bundle, objective)
            costs.append(bundle.best if bundle.has_point else objective.cut_at(state.plan).cost)
        plan = objective.as_array(bundle.point) if bundle.has_point else state.plan
        state = state.after(plan, plan, bundle, np.array(costs, objective.dtype))
        if not _has_failed(bundle):
            return Steps(state)
        if bundle.stage == Stage.UNBOUNDED:
            return Steps(state, Outcome.BAD_TRIALS, NO_BEST_PLAN)
        trial, [array] = bundle.trial.astype(plan.dtype), objective.batches
        cause = cause_of_failure(objective.problem, trial, array, "the gradient is not finite")
        return Steps(state, Outcome.BAD_TRIALS, cause)

    def terminate(self, state: TrainingState) -> bool:
        return self._is_within_tol(state.optimizer)

    def so_far(self, state: TrainingState, plan: Any) -> Summary:
        bundle, tol = state.optimizer, self.tol or gap.USUAL_TOL
        is_best = plan is state.plan and bundle.has_point
        cost = float(bundle.best if is_best else self.objective.cut_at(plan).cost)
        # The best plan's own cuts may be too far below its cost to show the gap.
        cuts = bundle.cuts
        own = (cuts.points == bundle.point).all(axis=1) & (cuts.labels < self.objective.parts)
        slack = bundle.best - cuts.values[own][-self.objective.parts :].sum() if own.any() else 0
        advice = "go on with state=fit.state"
        if gap.within(tol)(bundle):
            advice = "it was chosen on the held-out scenarios; add more scenarios to both sets"
        elif bundle.stage == Stage.DONE or slack > tol * abs(bundle.best) / 2:
            advice = f"the rest is rounding in {self.objective.dtype}; more steps will not help"
            if self.objective.dtype == np.float32:
                advice += ", but float64 may, or inf in place of a huge cost"
        return gap.certified(cost, bundle, self.objective).summary(plan, tol, advice)

    def _is_within_tol(self, bundle: Bundle) -> bool:
        return self.tol is not None and (bundle.stage == Stage.DONE or gap.within(self.tol)(bundle))


def _has_failed(bundle: Bundle) -> bool:
    return bundle.stage > Stage.DONE
