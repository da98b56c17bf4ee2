"""The minimum of a convex function, with a lower bound, by the level bundle method.

The function lies above its cuts. The next trial is the point nearest to the best one at which every
cut is below a target. If there is none, the target is a lower bound. The method is Lemaréchal,
Nemirovskii and Nesterov's. It runs in float64, whatever the oracle's dtype.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxlac._core.placement import agreed, gathered
from jaxlac._solvers.cuts.master import Master, Projection
from jaxlac._solvers.cuts.oracle import Cut, Oracle
from jaxlac._solvers.cuts.polyhedron import HOST_ROUNDING, Polyhedron

# The target is this share of the gap below the best cost. The method's theory gives 0.29.
TARGET_SHARE = 0.35
# A point's cuts are dropped when all their multipliers have been 0 for this many steps.
PATIENCE = 64
# No step changes an entry by more than this many times its size.
MAX_GROWTH = 16
# A gap of this many roundings of the cost cannot be closed further.
RESOLUTION = 8
# A trial that fails is halved, and after so many halvings in a row the search has failed.
HALVINGS = 30
# Products of steeper slopes could overflow.
STEEPEST = 1e100
SEARCHING, POLISHING, DONE = range(3)


class Bundle(NamedTuple):
    """All that the method knows.

    Each point that was tried has a row in the first four fields and in `values`; the best one's is
    first. It has a cut for each part of the cost. Stored runs hold these fields, so they keep
    their names: `plans` are the points.
    """

    plans: np.ndarray
    costs: np.ndarray
    slopes: np.ndarray
    idle: np.ndarray
    """The steps since each cut last had a positive multiplier."""
    trial: np.ndarray
    typical: np.ndarray
    """A positive scale for each entry, so that one at 0 can still move."""
    drop: float
    """How far below the best cost the target is."""
    bound: float = -np.inf
    stage: int = SEARCHING
    failures: int = 0
    limits: int = 0
    """The `Oracle.checksum` that the bound is for."""
    values: np.ndarray = np.empty(0)
    """Each cut's value at its own point."""
    feasibility_cuts: np.ndarray = np.empty(0)
    """The rows from `Oracle.feasibility_cuts` that have been needed so far."""

    @property
    def best(self) -> float:
        return float(self.costs[0]) if len(self.costs) else np.inf

    @property
    def has_failed(self) -> bool:
        return self.failures > HALVINGS


def begin(start: Any, typical: Any, drop: float = np.nan) -> Bundle:
    """`typical` is a point of about the right size. By default the first tangent sets the drop."""
    start, typical = (np.asarray(gathered(x), float) for x in (start, typical))
    sizes = np.abs(typical) / 4 + (np.abs(typical).mean() or np.abs(start).mean() or 1) / 200
    none = np.empty((0, len(start)))
    bundle = Bundle(none, np.empty(0), none, np.empty((0, 1), int), start, sizes, drop)
    return bundle._replace(feasibility_cuts=np.empty((0, len(start) + 1)))


def resume(bundle: Bundle, oracle: Oracle) -> Bundle:
    """The search as it was, unless its cuts are those of another function."""
    if not len(bundle.costs):
        return bundle
    # The checksum cannot see what a user's function computes.
    cut = oracle.cut_at(bundle.plans[0])
    off = oracle.rounding(bundle.plans[0], cut.cost)
    steepness = oracle.precision * (np.abs(oracle.linear) + np.abs(cut.slope))
    same = (
        abs(cut.cost - bundle.best) <= off
        and (np.abs(cut.slope - bundle.slopes[0].sum(axis=0)) <= steepness).all()
    )
    if same and bundle.limits == oracle.checksum:
        return bundle
    return begin(bundle.plans[0], np.abs(bundle.plans[0]) + bundle.typical)


def step(bundle: Bundle, oracle: Oracle) -> Bundle:
    """Cut at the trial, and choose the next one."""
    if bundle.stage == DONE:
        return bundle
    bundle, cut = at_feasible_trial(bundle, oracle)
    point, cost = bundle.trial, cut.cost
    usable = cut.is_finite and (np.abs(cut.slope) < STEEPEST).all()
    if bundle.stage == POLISHING:
        # Costs no longer tell the two points apart, and the gradients favour this one.
        if usable and cost <= bundle.best + oracle.rounding(point, cost):
            bundle = _with_cut(bundle, cut, is_best=True)
        return bundle._replace(stage=DONE)
    if not usable:
        safe = bundle.plans[0] if len(bundle.costs) else 4 * bundle.typical
        return bundle._replace(trial=(point + safe) / 2, failures=bundle.failures + 1)

    drop, before = bundle.drop, bundle.best
    if np.isnan(drop):
        drop = TARGET_SHARE * np.abs(cut.slope) @ (np.abs(point) + bundle.typical)
    elif len(bundle.costs) and before - cost > drop / 2:
        drop *= 2
    # A rounding error short of a steep kink, the cut may be far below the cost. If it is hardly
    # above the target, it does not rule the trial out, and the next one would be the same.
    repeats = cut.values.sum() < before - 0.9 * bundle.drop and cost >= before
    bundle = _with_cut(bundle, cut, is_best=cost < before)
    bundle = _next_trial(bundle._replace(drop=drop, failures=0, limits=oracle.checksum), oracle)
    if repeats and bundle.stage == SEARCHING:
        bundle = bundle._replace(trial=(bundle.trial + bundle.plans[0]) / 2)
    # Hosts may round differently, but must go on to launch the same programs.
    *trial, bound, stage = agreed(np.append(bundle.trial, [bundle.bound, bundle.stage]))
    return bundle._replace(trial=np.array(trial), bound=float(bound), stage=int(stage))


def at_feasible_trial(bundle: Bundle, oracle: Oracle) -> tuple[Bundle, Cut]:
    """Move the trial within the limits, and into the function's domain."""
    trial = oracle.limits.snapped(bundle.trial, HOST_ROUNDING * bundle.typical)
    point = agreed(_limits(bundle, oracle).nearest(trial))
    cut = oracle.cut_at(point)
    if not cut.is_finite:
        while True:
            known, broken = bundle.feasibility_cuts, oracle.feasibility_cuts(point)
            new = [x for x in broken if not (x == known).all(axis=1).any()]
            if not new:
                break
            bundle = bundle._replace(feasibility_cuts=np.vstack([known, *new]))
            point = _limits(bundle, oracle).nearest(bundle.trial)
        cut = oracle.cut_at(point := agreed(point))
    return bundle._replace(trial=point), cut


def _limits(bundle: Bundle, oracle: Oracle) -> Polyhedron:
    rows = bundle.feasibility_cuts
    limits = oracle.limits
    return limits.plus(rows[:, :-1], rows[:, -1], oracle.domain) if len(rows) else limits


def solve(
    bundle: Bundle, oracle: Oracle, steps: int, is_good_enough: Callable[[Bundle], bool]
) -> Bundle:
    for _ in range(steps):
        if bundle.stage == DONE or bundle.has_failed or is_good_enough(bundle):
            break
        bundle = step(bundle, oracle)
    return bundle


def _with_cut(bundle: Bundle, cut: Cut, is_best: bool) -> Bundle:
    """With the cuts at its trial, and without the points whose cuts have long been idle."""
    count = len(bundle.costs)
    kept = np.flatnonzero((bundle.idle.min(axis=1) < PATIENCE) | (np.arange(count) == 0))
    order = np.append(count, kept) if is_best else np.append(kept, count)
    new = {"plans": bundle.trial, "costs": cut.cost, "values": cut.values, "slopes": cut.slopes}
    new["idle"] = np.full(len(cut.values), -1)
    changes: Any = {
        name: np.concatenate([getattr(bundle, name), [x]] if count else [[x]])[order]
        for name, x in new.items()
    }
    return bundle._replace(**changes | {"idle": changes["idle"] + 1})


def _next_trial(bundle: Bundle, oracle: Oracle) -> Bundle:
    """Raise the lower bound until the cuts can meet the target, and take the nearest such point."""
    master, centre = Master(bundle, oracle, _limits(bundle, oracle)), bundle.plans[0]
    resolution = RESOLUTION * oracle.rounding(centre, bundle.best)
    farthest = MAX_GROWTH * np.abs(bundle.slopes[0].sum(axis=0)) @ master.sizes
    gap, drop = bundle.best - bundle.bound, bundle.drop
    while True:
        drop = TARGET_SHARE * gap if gap < np.inf else max(drop, resolution)
        drop = min(drop, farthest + resolution) or 1.0
        found = master.project(drop)
        gap, before = max(min(gap, found.gap), 0), gap
        is_resolved = gap <= resolution + 2 * found.clearance * (found.gap <= 2 * gap)
        if is_resolved or gap > 2 * drop or gap == before:
            break
    idle = np.where(found.multipliers > 0, 0, bundle.idle)
    bundle = bundle._replace(idle=idle, drop=drop, bound=bundle.best - gap)
    if agreed(np.array([is_resolved], float)):
        return bundle._replace(trial=_polished(bundle, oracle, master, found), stage=POLISHING)
    move = found.move / max(np.abs(found.move / master.sizes).max() / MAX_GROWTH, 1)
    return bundle._replace(trial=oracle.limits.moved(centre, move))


def _polished(bundle: Bundle, oracle: Oracle, master: Master, proof: Projection) -> np.ndarray:
    """The cuts' minimum if it is better than the best point, as for a piecewise linear cost.

    Otherwise the mean of earlier points, weighted by the multipliers. For a quadratic cost that is
    the minimum, because the same mean of their gradients is 0 or pushes on a bound.
    """
    centre, limits = bundle.plans[0], _limits(bundle, oracle)
    noise = oracle.rounding(centre, bundle.best)
    vertex = agreed(limits.nearest(limits.moved(centre, master.minimiser(noise))))
    if oracle.cut_at(vertex).cost < bundle.best - noise / 2:
        return vertex
    # An entry goes to its bound if its slope is above noise and the move saves at most two gaps.
    slope, gap = bundle.slopes[0].sum(axis=0), max(bundle.best - bundle.bound, RESOLUTION * noise)
    bound = np.where(slope > 0, limits.lower, limits.upper)
    noise_slope = oracle.precision**0.5 * np.abs(oracle.linear)
    is_steep = (oracle.linear != 0) & (np.abs(slope) > noise_slope)
    is_near = is_steep & (np.abs(slope * np.where(is_steep, bound - centre, 0)) <= 2 * gap)
    mean = limits.moved(centre, proof.multipliers.mean(axis=1) @ (bundle.plans - centre))
    at_upper = (proof.pushed < 0) & (limits.upper < np.inf)
    at_lower = (proof.pushed > 0) & (limits.lower > -np.inf)
    point = np.select([is_near, at_lower, at_upper], [bound, limits.lower, limits.upper], mean)
    point = agreed(limits.nearest(point))
    is_as_good = oracle.cut_at(point).cost <= bundle.best + noise
    return point if is_as_good else np.where(is_near, bound, centre)
