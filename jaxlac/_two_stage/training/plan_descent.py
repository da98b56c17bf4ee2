"""Training a plan by an optimiser. Its gap is found by solving samples with cutting planes.

With `tol` that is done now and then, on samples that grow with the run. Without it, once at the
end, with work in proportion to that of training.
"""

from typing import Any

import numpy as np

from jaxlac._solvers.cuts.bundle import Bundle
from jaxlac._two_stage.plant.objective import Objective
from jaxlac._two_stage.plant.start import first_trial
from jaxlac._two_stage.scenarios.sources import is_traceable
from jaxlac._two_stage.training import gap, optimizers
from jaxlac._two_stage.training.descent import Descent, DescentOptions
from jaxlac._two_stage.training.method import Outcome, Summary, TrainingInputs, TrainingState
from jaxlac._two_stage.training.validation import PERIOD

# With `tol`, a sample is solved in at most this many steps.
SAMPLE_STEPS = 1000
# Without it, the test of an array solves at most this many times the scenarios that training did.
WORK_ON_AN_ARRAY = 4


class PlanDescent(Descent):
    def __init__(
        self,
        job: TrainingInputs,
        options: DescentOptions,
        objective: Objective,
        typical: Any,
        tol: float | None,
        steps: int,
    ) -> None:
        super().__init__(job, options._replace(optimizer=options.optimizer or optimizers.FOR_PLANS))
        self.objective, self.typical, self.tol, self.steps = objective, typical, tol, steps
        self.estimator = gap.GapEstimator(job, objective, options.batch_size, tol or gap.USUAL_TOL)

    def init(self, state: TrainingState) -> TrainingState:
        if state.optimizer is None or isinstance(state.optimizer, Bundle):
            objective, optimizer = self.objective, self.options.optimizer
            plan = objective.as_array(first_trial(objective, state.plan, self.typical).trial)
            like = self.typical if optimizer is optimizers.FOR_PLANS else plan
            begun = optimizers.begin(optimizer, like)
            state = state._replace(plan=plan, previous=plan, optimizer=begun)
        if self.tol is None and not is_traceable(self.job.source):
            # Draw the gap's sample now, so that a stateful sampler's last calls are training's.
            self.estimator.draw(self._final_budget()[0])
        return state

    def terminate(self, state: TrainingState) -> bool:
        # The gap is estimated at most eight times for each doubling of the number of steps.
        steps = len(state.history)
        if self.tol is None or steps % max(PERIOD, 2 ** max(steps.bit_length() - 4, 0)):
            return False
        return self._periodic_gap(steps, state.plan).most <= self.tol

    def postprocess(self, state: TrainingState, plan: Any, outcome: Outcome) -> Summary:
        (size, steps), taken = self._final_budget(), len(state.history)
        if outcome.is_orderly and self.tol is not None:
            found = self._periodic_gap(taken, plan)
        elif outcome.is_orderly and steps and taken:
            start = gap.Start(plan, gap.USUAL_TOL * abs(float(state.history[-1])))
            found = self.estimator.gap(plan, [size], start, steps)
        else:
            found = gap.Gap(cost=self.estimator.cost(plan))
        advice = "go on with state=fit.state"
        if self.tol is None:
            advice += " and tol=1e-3, which tests more closely"
        elif not found.sampled:
            advice += "; the default optimizer may be quicker"
        elif found.least <= self.tol:
            advice += "; a larger batch_size sharpens the plan and the test"
        return found.summary(plan, self.estimator.tol, advice)

    def _periodic_gap(self, steps: int, plan: Any) -> gap.Gap:
        sizes = [gap.WHOLE_ARRAY]
        if callable(self.job.source):
            sizes = [4**k for k in range(12) if 4**k <= max(steps // PERIOD, 1)]
        sizes = [size for size in sizes if self.estimator.fits(size, len(plan))]
        start = gap.Start(self.typical)
        return self.estimator.gap(plan, sizes, start, SAMPLE_STEPS)

    def _final_budget(self) -> tuple[int, int]:
        """The batches in each sample of the test at the end, and the steps that each may take."""
        source, steps, m = self.job.source, self.steps, len(self.typical)
        if not callable(source):
            # Part of an array could miss a rare and costly scenario, or give it too much weight.
            batches = -(-len(source.yields) // self.options.batch_size)
            return gap.WHOLE_ARRAY, min(steps, WORK_ON_AN_ARRAY * steps // batches)
        # A sample takes about m steps, so few grades leave time for larger samples.
        size = int(np.clip(steps // (2 * gap.REPLICATIONS * (m + 8)), 1, 16))
        size = size if self.estimator.fits(size, m) else 1
        return size, steps // (gap.REPLICATIONS * size)
