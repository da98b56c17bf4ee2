"""The best plan for given scenarios, with a lower bound, by the level bundle method.

The cost is convex, so it lies above its cuts (see cuts.py). The next trial is the plan nearest to
the best one at which every cut is below a target. If there is none, the target is a lower bound.
The method is Lemaréchal, Nemirovskii and Nesterov's. It runs on the host, in float64, and only the
cuts are computed on the device.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxlac._core.placement import agreed, gathered
from jaxlac._two_stage.cut_model import CutModel, LevelProjection
from jaxlac._two_stage.cuts import Cut, Objective
from jaxlac._two_stage.limits import HOST_ROUNDING, Limits

# The target is this share of the gap below the best cost. The method's theory gives 0.29.
LEVEL_FRACTION = 0.35
# A plan's cuts are dropped when all their multipliers have been 0 for this many steps.
PATIENCE = 64
# No step changes a grade by more than this many times its size.
MAX_GROWTH = 16
# A gap of this many roundings of the cost cannot be closed further.
RESOLUTION = 8
# A trial that fails is halved, and after so many halvings in a row the search has failed.
HALVINGS = 30
# Products of steeper slopes could overflow.
STEEPEST = 1e100
SEARCHING, POLISHING, DONE = range(3)


class Search(NamedTuple):
    """All that the method knows.

    Each plan that was tried has a row in the first four fields and in `values`; the best one's is
    first. It has a cut for each group of scenarios.
    """

    plans: np.ndarray
    costs: np.ndarray
    slopes: np.ndarray
    idle: np.ndarray
    """The steps since each cut last had a positive multiplier."""
    trial: np.ndarray
    typical: np.ndarray
    """A positive scale for each grade, so that a grade at 0 can still move."""
    drop: float
    """How far below the best cost the target is."""
    bound: float = -np.inf
    stage: int = SEARCHING
    failures: int = 0
    limits: int = 0
    """The `Objective.checksum` that the bound is for."""
    values: np.ndarray = np.empty(0)
    """Each cut's value at its own plan."""
    feasibility_cuts: np.ndarray = np.empty(0)
    """The rows from `Objective.feasibility_cuts` that have been needed so far."""

    @property
    def best(self) -> float:
        return float(self.costs[0]) if len(self.costs) else np.inf


def begin(start: Any, typical: Any, drop: float = np.nan) -> Search:
    """`typical` is a plan of about the right size. By default the first tangent sets the drop."""
    start, typical = (np.asarray(gathered(x), float) for x in (start, typical))
    sizes = typical / 4 + (typical.mean() or start.mean() or 1) / 200
    none = np.empty((0, len(start)))
    return Search(
        none,
        np.empty(0),
        none,
        np.empty((0, 1), int),
        start,
        sizes,
        drop,
        feasibility_cuts=np.empty((0, len(start) + 1)),
    )


def resume(search: Search, objective: Objective) -> Search:
    """The search as it was, unless its cuts are those of another problem or other scenarios."""
    if not len(search.costs):
        return search
    # The checksum cannot see what a user's function computes.
    cut = objective.cut_at(search.plans[0])
    off = objective.rounding(search.plans[0], cut.cost)
    steepness = objective.precision * (np.abs(objective.unit_cost) + np.abs(cut.slope))
    same = (
        abs(cut.cost - search.best) <= off
        and (np.abs(cut.slope - search.slopes[0].sum(axis=0)) <= steepness).all()
    )
    if same and search.limits == objective.checksum:
        return search
    return begin(search.plans[0], search.plans[0] + search.typical)


def step(search: Search, objective: Objective) -> Search:
    """Cut at the trial, and choose the next one."""
    if search.stage == DONE:
        return search
    search, cut = at_feasible_trial(search, objective)
    plan, cost = search.trial, cut.cost
    usable = cut.is_finite and (np.abs(cut.slope) < STEEPEST).all()
    if search.stage == POLISHING:
        # Costs no longer tell the two plans apart, and the gradients favour this one.
        if usable and cost <= search.best + objective.rounding(plan, cost):
            search = _with_cut(search, cut, is_best=True)
        return search._replace(stage=DONE)
    if not usable:
        safe = search.plans[0] if len(search.costs) else 4 * search.typical
        return search._replace(trial=(plan + safe) / 2, failures=search.failures + 1)

    drop, before = search.drop, search.best
    if np.isnan(drop):
        drop = LEVEL_FRACTION * np.abs(cut.slope) @ (plan + search.typical)
    elif len(search.costs) and before - cost > drop / 2:
        drop *= 2
    # A rounding error short of a steep kink, the cut may be far below the cost. It does not rule
    # the trial out, and the next one would be the same.
    repeats = cut.values.sum() < before - 0.9 * search.drop and cost >= before
    search = _with_cut(search, cut, is_best=cost < before)
    search = _next_trial(
        search._replace(drop=drop, failures=0, limits=objective.checksum), objective
    )
    if repeats and search.stage == SEARCHING:
        search = search._replace(trial=(search.trial + search.plans[0]) / 2)
    # Hosts may round differently, but must go on to launch the same programs.
    *trial, bound, stage = agreed(np.append(search.trial, [search.bound, search.stage]))
    return search._replace(trial=np.array(trial), bound=float(bound), stage=int(stage))


def at_feasible_trial(search: Search, objective: Objective) -> tuple[Search, Cut]:
    """Move the trial within the limits, and to where every scenario has a feasible allocation."""
    trial = objective.limits.snapped(search.trial, HOST_ROUNDING * search.typical)
    plan = agreed(_limits(search, objective).nearest(trial))
    cut = objective.cut_at(plan)
    if not cut.is_finite and objective.has_hard_minimum:
        broken = objective.feasibility_cuts()
        while True:
            known = search.feasibility_cuts
            new = [x for x in broken(plan) if not (x == known).all(axis=1).any()]
            if not new:
                break
            search = search._replace(feasibility_cuts=np.vstack([known, *new]))
            plan = _limits(search, objective).nearest(search.trial)
        cut = objective.cut_at(plan := agreed(plan))
    return search._replace(trial=plan), cut


def _limits(search: Search, objective: Objective) -> Limits:
    rows = search.feasibility_cuts
    name = "the least amounts that the cost allows, in every scenario"
    return objective.limits.plus(rows[:, :-1], rows[:, -1], name) if len(rows) else objective.limits


def solve(
    search: Search, objective: Objective, steps: int, is_good_enough: Callable[[Search], bool]
) -> Search:
    for _ in range(steps):
        if search.stage == DONE or search.failures > HALVINGS or is_good_enough(search):
            break
        search = step(search, objective)
    return search


def _with_cut(search: Search, cut: Cut, is_best: bool) -> Search:
    """With the cuts at its trial, and without the plans whose cuts have long been idle."""
    count = len(search.costs)
    kept = np.flatnonzero((search.idle.min(axis=1) < PATIENCE) | (np.arange(count) == 0))
    order = np.append(count, kept) if is_best else np.append(kept, count)
    new = {"plans": search.trial, "costs": cut.cost, "values": cut.values, "slopes": cut.slopes}
    new["idle"] = np.full(len(cut.values), -1)
    changes: Any = {
        name: np.concatenate([getattr(search, name), [x]] if count else [[x]])[order]
        for name, x in new.items()
    }
    return search._replace(**changes | {"idle": changes["idle"] + 1})


def _next_trial(search: Search, objective: Objective) -> Search:
    """Raise the lower bound until the level set is not empty, and project the best plan onto it."""
    model, centre = CutModel(search, objective, _limits(search, objective)), search.plans[0]
    resolution = RESOLUTION * objective.rounding(centre, search.best)
    farthest = MAX_GROWTH * np.abs(search.slopes[0].sum(axis=0)) @ model.sizes
    gap, drop = search.best - search.bound, search.drop
    while True:
        drop = LEVEL_FRACTION * gap if gap < np.inf else max(drop, resolution)
        drop = min(drop, farthest + resolution) or 1.0
        found = model.project(drop)
        gap, before = max(min(gap, found.gap), 0), gap
        is_resolved = gap <= resolution + 2 * found.clearance * (found.gap <= 2 * gap)
        if is_resolved or gap > 2 * drop or gap == before:
            break
    idle = np.where(found.multipliers > 0, 0, search.idle)
    search = search._replace(idle=idle, drop=drop, bound=search.best - gap)
    if agreed(np.array([is_resolved], float)):
        return search._replace(trial=_polished(search, objective, model, found), stage=POLISHING)
    move = found.move / max(np.abs(found.move / model.sizes).max() / MAX_GROWTH, 1)
    return search._replace(trial=objective.limits.moved(centre, move))


def _polished(
    search: Search, objective: Objective, model: CutModel, proof: LevelProjection
) -> np.ndarray:
    """The minimum if the cost is piecewise linear, or else the minimum were it quadratic.

    The latter is where the gradients cancel, or push on a bound.
    """
    centre, limits = search.plans[0], _limits(search, objective)
    noise = objective.rounding(centre, search.best)
    vertex = agreed(limits.nearest(limits.moved(centre, model.minimiser(noise))))
    if objective.cut_at(vertex).cost < search.best - noise / 2:
        return vertex
    # A grade is all but on a bound if its slope, being more than noise, saves only the gap there.
    slope, gap = search.slopes[0].sum(axis=0), max(search.best - search.bound, RESOLUTION * noise)
    bound = np.where(slope > 0, limits.lower, limits.upper)
    price = np.abs(objective.unit_cost)
    is_steep = (price > 0) & (np.abs(slope) > objective.precision**0.5 * price)
    is_near = is_steep & (np.abs(slope * np.where(is_steep, bound - centre, 0)) <= 2 * gap)
    mean = limits.moved(centre, proof.multipliers.mean(axis=1) @ (search.plans - centre))
    at_upper = (proof.pushed < 0) & (limits.upper < np.inf)
    plan = np.select([is_near, proof.pushed > 0, at_upper], [bound, *limits[:2]], mean)
    plan = agreed(limits.nearest(plan))
    is_as_good = objective.cut_at(plan).cost <= search.best + noise
    return plan if is_as_good else np.where(is_near, bound, centre)
