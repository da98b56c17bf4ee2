"""When a run is judged, at what expense, and what its user is told."""

from typing import Any, NamedTuple

import numpy as np

from jaxlac._two_stage import cuts, gap
from jaxlac._two_stage.gap import Gap
from jaxlac._two_stage.loop import State
from jaxlac._two_stage.sources import is_traceable
from jaxlac._two_stage.validation import PERIOD

# With `tol`, a sample is solved in at most this many steps.
THOROUGH = 1000


class Verdict(NamedTuple):
    converged: bool | None = None
    gap: str | None = None
    advice: str | None = None


class Referee:
    """For a policy, whose problem is not convex, there is nothing to say."""

    def reached(self, state: State) -> bool:
        return False

    def verdict(self, state: State, plan: Any, closely: bool) -> Verdict:
        """`closely` allows work that takes about as long as training did."""
        return Verdict()


class OfCuts(Referee):
    """The method has its own bound."""

    def __init__(self, objective: cuts.Objective, tol: float | None) -> None:
        self.objective, self.tol = objective, tol

    def will_do(self, search: cuts.Search) -> bool:
        return self.tol is not None and (
            search.stage == cuts.RESTING or gap.within(self.tol)(search)
        )

    def reached(self, state: State) -> bool:
        return self.will_do(state.optimizer)

    def verdict(self, state: State, plan: Any, closely: bool) -> Verdict:
        search = state.optimizer
        cost = search.best if plan is state.plan else self.objective.tangent(plan)[1]
        found = gap.certified(cost, search)
        if gap.within(self.tol or gap.USUAL_TOL)(search):
            return _verdict(
                found,
                self.tol,
                "it was chosen on the held-out scenarios; add more scenarios to both sets",
            )
        if search.stage == cuts.RESTING:
            advice = (
                f"the rest, {search.best - search.bound:.2g}, is rounding in {self.objective.dtype}"
            )
            return _verdict(found, self.tol, f"{advice}; more steps will not help")
        return _verdict(found, self.tol, "go on with state=fit.state")


class OfTol(Referee):
    """Tests the optimiser's plan now and then, on samples that grow with the run."""

    def __init__(self, judge: gap.Judge, typical: Any) -> None:
        self.judge, self.start = judge, cuts.begin(typical, typical)

    def reached(self, state: State) -> bool:
        # Eight times while the number of steps doubles.
        steps = len(state.history)
        due = steps % max(PERIOD, 2 ** (steps.bit_length() - 4)) == 0
        return due and self._gap(steps, state.plan).most <= self.judge.tol

    def verdict(self, state: State, plan: Any, closely: bool) -> Verdict:
        found = self._gap(len(state.history), plan) if closely else Gap()
        return _verdict(found, self.judge.tol, _going_on(found, self.judge.tol))

    def _gap(self, steps: int, plan: Any) -> Gap:
        sizes = [0]
        if callable(self.judge.job.source):
            sizes = [4**k for k in range(12) if 4**k <= max(steps // PERIOD, 1)]
        sizes = [size for size in sizes if self.judge.fits(size, len(plan))]
        return self.judge.gap(plan, sizes, self.start, THOROUGH)


class OfTheEnd(Referee):
    """Judges once, and solves about as many scenarios as the steps of this call did, at most."""

    def __init__(self, judge: gap.Judge, steps: int, n: int) -> None:
        source = judge.job.source
        # A sample takes about n steps, so few grades leave time for larger samples.
        size = int(np.clip(steps // (2 * gap.REPLICATIONS * (n + 8)), 1, 16))
        size = size if judge.fits(size, n) else 1
        batches = gap.REPLICATIONS * size
        if not callable(source) and len(source.yields) <= batches * judge.batch_size:
            size, batches = 0, -(-len(source.yields) // judge.batch_size)
        self.judge, self.size, self.steps = judge, size, steps // batches
        if self.steps and not is_traceable(source):
            # Such a sampler may keep a record, whose last entries should be the last steps'.
            judge.draw(size)

    def verdict(self, state: State, plan: Any, closely: bool) -> Verdict:
        found = Gap()
        if closely and self.steps and len(state.history):
            start = cuts.begin(plan, plan, gap.USUAL_TOL * abs(float(state.history[-1])))
            found = self.judge.gap(plan, [self.size], start, self.steps)
        advice = "go on with state=fit.state and tol=1e-3, which tests more closely"
        return _verdict(found, None, advice)


def _going_on(found: Gap, tol: float) -> str:
    if found.certified:
        return "go on with state=fit.state; the default optimizer may be quicker"
    if found.least > tol:
        return "go on with state=fit.state"
    return "go on with state=fit.state; a larger batch_size sharpens the plan and the test"


def _verdict(found: Gap, tol: float | None, otherwise: str) -> Verdict:
    tol = tol or gap.USUAL_TOL
    if found.most <= tol:
        return Verdict(True, str(found), "jaxlac.evaluate tries the plan on fresh scenarios")
    return Verdict(False, f"{found}; the aim is {100 * tol:.2g}%", otherwise)
