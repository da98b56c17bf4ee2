"""Termination tests: when a run's gap is estimated, at what expense, and what is reported."""

import abc
from typing import Any, NamedTuple

import numpy as np

from jaxlac._two_stage import gap, level_bundle
from jaxlac._two_stage.cuts import Objective
from jaxlac._two_stage.gap import Gap
from jaxlac._two_stage.loop import State
from jaxlac._two_stage.policy import Policy
from jaxlac._two_stage.sources import is_traceable
from jaxlac._two_stage.validation import PERIOD

# With `tol`, a sample is solved in at most this many steps.
SAMPLE_STEPS = 1000
# Without it, the test of an array solves at most this many times the scenarios that training did.
WORK_ON_AN_ARRAY = 4


class Termination(NamedTuple):
    """What a `Fit` says of its plan or policy."""

    cost: float
    relative_gap: float | None = None
    converged: bool | None = None
    gap: str | None = None
    caveat: str | None = None
    advice: str | None = None


class TerminationTest(abc.ABC):
    def reached(self, state: State) -> bool:
        return False

    def result(self, state: State) -> Any:
        """The plan or policy to return, when all the steps have been taken."""
        return state.plan

    def so_far(self, state: State, plan: Any) -> Termination:
        """For a callback, which must not slow training. The latest batches give the cost."""
        cost = float(state.history[-20:].mean()) if len(state.history) else np.nan
        return Termination(cost, converged=None if isinstance(plan, Policy) else False)

    @abc.abstractmethod
    def assess(self, state: State, plan: Any, thorough: bool) -> Termination:
        """`thorough` allows work that takes about as long as training did."""


class BundleTest(TerminationTest):
    """Uses the level bundle method's own lower bound."""

    def __init__(self, objective: Objective, tol: float | None) -> None:
        self.objective, self.tol = objective, tol

    def is_good_enough(self, search: level_bundle.Search) -> bool:
        return self.tol is not None and (
            search.stage == level_bundle.DONE or gap.within(self.tol)(search)
        )

    def reached(self, state: State) -> bool:
        return self.is_good_enough(state.optimizer)

    def so_far(self, state: State, plan: Any) -> Termination:
        return self.assess(state, plan, False)

    def assess(self, state: State, plan: Any, thorough: bool) -> Termination:
        search = state.optimizer
        is_best = plan is state.plan and len(search.costs)
        cost = search.best if is_best else self.objective.cut_at(plan).cost
        found = gap.certified(cost, search)
        if gap.within(self.tol or gap.USUAL_TOL)(search):
            return _termination(
                found,
                self.tol,
                "it was chosen on the held-out scenarios; add more scenarios to both sets",
            )
        if search.stage == level_bundle.DONE or self._is_lost_in_rounding(search):
            advice = f"the rest is rounding in {self.objective.dtype}; more steps will not help"
            if self.objective.dtype == np.float32:
                advice += ", but float64 may, or inf in place of a huge cost"
            return _termination(found, self.tol, advice)
        return _termination(found, self.tol, "go on with state=fit.state")

    def _is_lost_in_rounding(self, search: level_bundle.Search) -> bool:
        """Whether the best plan's own cuts are too far below its cost to show the gap."""
        most = (self.tol or gap.USUAL_TOL) * abs(search.best)
        return bool(len(search.costs)) and search.best - search.values[0].sum() > most / 2


class PeriodicTest(TerminationTest):
    """Tests the optimiser's plan now and then, on samples that grow with the run."""

    def __init__(self, estimator: gap.GapEstimator, typical: Any) -> None:
        self.estimator, self.start = estimator, level_bundle.begin(typical, typical)

    def reached(self, state: State) -> bool:
        # Eight times while the number of steps doubles.
        steps = len(state.history)
        due = steps % max(PERIOD, 2 ** (steps.bit_length() - 4)) == 0
        return due and self._gap(steps, state.plan).most <= self.estimator.tol

    def assess(self, state: State, plan: Any, thorough: bool) -> Termination:
        found = self._gap(len(state.history), plan) if thorough else _untested(self.estimator, plan)
        return _termination(found, self.estimator.tol, _going_on(found, self.estimator.tol))

    def _gap(self, steps: int, plan: Any) -> Gap:
        sizes = [0]  # which stands for the whole array
        if callable(self.estimator.job.source):
            sizes = [4**k for k in range(12) if 4**k <= max(steps // PERIOD, 1)]
        sizes = [size for size in sizes if self.estimator.fits(size, len(plan))]
        return self.estimator.gap(plan, sizes, self.start, SAMPLE_STEPS)


class FinalTest(TerminationTest):
    """Tests once, at the end, with work in proportion to that of training."""

    def __init__(self, estimator: gap.GapEstimator, steps: int, n: int) -> None:
        source = estimator.job.source
        self.estimator = estimator
        if not callable(source):
            # Part of an array could miss a rare and costly scenario, or give it too much weight.
            batches = -(-len(source.yields) // estimator.batch_size)
            self.size, self.steps = 0, min(steps, WORK_ON_AN_ARRAY * steps // batches)
            return
        # A sample takes about n steps, so few grades leave time for larger samples.
        size = int(np.clip(steps // (2 * gap.REPLICATIONS * (n + 8)), 1, 16))
        self.size = size if estimator.fits(size, n) else 1
        self.steps = steps // (gap.REPLICATIONS * self.size)
        if not is_traceable(source):
            # Such a sampler may keep a record, whose last entries should be the last steps'.
            estimator.draw(self.size)

    def assess(self, state: State, plan: Any, thorough: bool) -> Termination:
        if thorough and self.steps and len(state.history):
            start = level_bundle.begin(plan, plan, gap.USUAL_TOL * abs(float(state.history[-1])))
            found = self.estimator.gap(plan, [self.size], start, self.steps)
        else:
            found = _untested(self.estimator, plan)
        advice = "go on with state=fit.state and tol=1e-3, which tests more closely"
        return _termination(found, None, advice)


def _untested(estimator: gap.GapEstimator, plan: Any) -> Gap:
    return Gap(cost=estimator.cost(plan))


def _going_on(found: Gap, tol: float) -> str:
    if not found.sampled:
        return "go on with state=fit.state; the default optimizer may be quicker"
    if found.least > tol:
        return "go on with state=fit.state"
    return "go on with state=fit.state; a larger batch_size sharpens the plan and the test"


def _termination(found: Gap, tol: float | None, otherwise: str) -> Termination:
    tol, is_bounded = tol or gap.USUAL_TOL, found.most < np.inf
    converged, caveat = bool(found.most <= tol), None
    if found.sampled and is_bounded:
        # An event with a chance of 3 / N is in a sample of N with a chance of 95%.
        rarity = float(f"{found.sampled / 3:.1g}")
        caveat = f"sampling may miss a costly scenario that is rarer than 1 in {rarity:,.0f}"
    return Termination(
        found.cost,
        found.most if is_bounded else None,
        converged,
        str(found) if converged else f"{found}; the aim is {100 * tol:.2g}%",
        caveat,
        "jaxlac.evaluate tries the plan on fresh scenarios" if converged else otherwise,
    )
