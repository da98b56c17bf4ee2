"""How far a plan is from the best: certified for an array, and tested for a sampler."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlac._solvers.cuts import host
from jaxlac._solvers.cuts.bundle import Bundle
from jaxlac._solvers.cuts.gap import relative_gap
from jaxlac._two_stage.plant.limits import count_resources
from jaxlac._two_stage.plant.objective import Objective
from jaxlac._two_stage.scenarios.scenarios import Scenarios
from jaxlac._two_stage.scenarios.statistics import upper_bound
from jaxlac._two_stage.training.method import LONGEST_RUN, Summary, TrainingInputs

USUAL_TOL, CONFIDENCE, REPLICATIONS = 1e-3, 0.95, 4
# A bound is sought to this share of the tolerance, so that the rest is left for the plan.
SHARE = 0.2
# The samples of a test hold at most this many yields together.
MOST_YIELDS = 2**25
# In place of the number of batches in a sample.
WHOLE_ARRAY = 0


class Gap(NamedTuple):
    """What a plan costs more than the best one, as a share of that."""

    most: float = np.inf
    least: float = 0.0
    """What better plans that were found save."""
    sampled: int = 0
    """How many scenarios the bound is from, unless it is certified on all."""
    cost: float = np.nan
    """The plan's, on the same scenarios."""
    resource_prices: Any = None

    def __str__(self) -> str:
        least, most = (
            f"{100 * x:.2g}%" if x < 0.995 else f"{x:,.0%}" for x in (self.least, self.most)
        )
        if self.most == np.inf:
            return f"{least} or more" if self.least else "not bounded yet"
        how = f"at {CONFIDENCE:.0%} confidence" if self.sampled else "certified"
        size = f"from {least} to {most}" if self.least > self.most / 10 else f"at most {most}"
        return f"{size}, {how}"

    def summary(self, plan: Any, tol: float, advice: str) -> Summary:
        """The advice is for a plan that is not shown to be within `tol`."""
        is_bounded, converged, caveat = self.most < np.inf, bool(self.most <= tol), None
        if self.sampled and is_bounded:
            # An event with a chance of 3 / N is in a sample of N with a chance of 95%.
            rarity = float(f"{self.sampled / 3:.1g}")
            caveat = f"sampling may miss a costly scenario that is rarer than 1 in {rarity:,.0f}"
        text = str(self) if converged else f"{self}; the aim is {100 * tol:.2g}%"
        advice = "jaxlac.evaluate tries the plan on fresh scenarios" if converged else advice
        most = self.most if is_bounded else None
        return Summary(plan, self.cost, most, converged, text, caveat, advice, self.resource_prices)


class Start(NamedTuple):
    """Where the solve of a sample begins, and how much its first step tries to save."""

    plan: Any
    drop: float = np.nan


def certified(cost: float, bundle: Bundle, objective: Objective) -> Gap:
    prices = None
    if (count := count_resources(objective.problem)) and bundle.bound > -np.inf:
        prices = objective.as_array(host.multipliers(bundle, objective)[-count:])
    most = float(relative_gap(cost, bundle.bound))
    return Gap(most, _saving(cost, bundle.best), cost=cost, resource_prices=prices)


def _saving(cost: float, rival: float) -> float:
    return float((cost - rival) / max(abs(cost), abs(rival))) if rival < cost < np.inf else 0.0


class GapEstimator:
    """Bounds the gap of plans that some optimiser has found, by solving problems of its own.

    An array is solved whole. Of a sampler, `REPLICATIONS` independent samples are solved: a plan's
    gap on a sample is on average at least its true gap (Mak, Morton and Wood). Nothing here depends
    on the plans that were judged before, so a resumed run stops where an unbroken one does.
    """

    def __init__(
        self, job: TrainingInputs, objective: Objective, batch_size: int, tol: float
    ) -> None:
        self.job = job._replace(key=jax.random.fold_in(job.key, LONGEST_RUN))
        self.objective, self.batch_size, self.tol = objective, batch_size, tol
        self.drawn: list[Scenarios] = []
        self.solved: dict[int, list[tuple[Objective, Bundle]]] = {}

    def cost(self, plan: Any) -> float:
        """On the whole array, or on a batch for each replication."""
        samples = self.draw(1 if callable(self.job.source) else WHOLE_ARRAY)
        batches = [batch for sample in samples for batch in sample]
        return float(self.objective.on(batches).cut_at(plan).cost)

    def draw(self, size: int) -> list[Sequence[Scenarios]]:
        """The samples of `size` batches each."""
        if size == WHOLE_ARRAY:
            return [[self.job.source]]
        for i in range(len(self.drawn), REPLICATIONS * size):
            self.drawn.append(self.job.batch(i, self.batch_size))
        return [self.drawn[r : REPLICATIONS * size : REPLICATIONS] for r in range(REPLICATIONS)]

    def fits(self, size: int, n: int) -> bool:
        return size <= 1 or REPLICATIONS * size * self.batch_size * n <= MOST_YIELDS

    def gap(self, plan: Any, sizes: Sequence[int], start: Start, steps: int) -> Gap:
        """Tries each sample size until the gap is clearly within `tol` or beyond it.

        Each sample is solved in at most `steps` steps from `start`.
        """
        found = Gap()
        for size in sizes:
            if size not in self.solved:
                self.solved[size] = list(self._solve(size, start, steps))
            found, start = _compare(plan, self.solved[size]), self._after(self.solved[size][-1][1])
            if found.most <= self.tol or found.least > self.tol:
                break
        return found

    def _solve(self, size: int, start: Start, steps: int) -> Iterator[tuple[Objective, Bundle]]:
        for sample in self.draw(size):
            objective = self.objective.on(sample)
            bundle = host.solve(
                host.begin(objective, *start), objective, steps, within(SHARE * self.tol)
            )
            yield objective, bundle
            start = self._after(bundle)

    def _after(self, bundle: Bundle) -> Start:
        """One sample's best plan is nearly the next one's."""
        return Start(bundle.point, self.tol * abs(bundle.best) if bundle.has_point else np.nan)


def within(tol: float) -> Callable[[Bundle], bool]:
    return lambda bundle: bool(relative_gap(bundle.best, bundle.bound) <= tol)


def _compare(plan: Any, solved: list[tuple[Objective, Bundle]]) -> Gap:
    objectives, bundles = zip(*solved, strict=True)
    costs = np.array([objective.cut_at(plan).cost for objective in objectives])
    if not (np.isfinite(costs).all() and all(bundle.has_point for bundle in bundles)):
        return Gap(cost=float(costs.mean()))
    if len(solved) == 1:
        return certified(float(costs[0]), bundles[0], objectives[0])
    most = upper_bound(costs - [bundle.bound for bundle in bundles], CONFIDENCE)
    # On its own sample a plan looks better than it is, so each is tried on the next.
    rivals = [each.cut_at(bundles[r - 1].point).cost for r, each in enumerate(objectives)]
    cost = float(costs.mean())
    sampled = sum(len(batch.yields) for each in objectives for batch in each.batches)
    each = [certified(cost, *pair[::-1]).resource_prices for pair in solved]
    prices = None if any(x is None for x in each) else objectives[0].as_array(np.mean(each, axis=0))
    least = _saving(cost, float(np.mean(rivals)))
    return Gap(float(relative_gap(cost, cost - most)), least, sampled, cost, prices)
