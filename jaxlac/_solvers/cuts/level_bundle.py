"""The minimum of a convex function, with a lower bound, by the level bundle method.

The function lies above its cuts. The next trial is the point nearest to the best one at which every
cut is below a target. If there is none, the target is a lower bound. The method is Lemaréchal,
Nemirovskii and Nesterov's. It runs in float64, whatever the function's dtype, in NumPy or in JAX.
"""

from typing import Any

import numpy as np

from jaxlac._core import rounding
from jaxlac._solvers.cuts.bundle import Bundle, Cut, Cuts, Proof, Stage
from jaxlac._solvers.cuts.gap import RESOLUTION
from jaxlac._solvers.cuts.master import Task
from jaxlac._solvers.cuts.namespaces import either, namespace
from jaxlac._solvers.cuts.target import MAX_GROWTH, TARGET_SHARE, TargetSearch, sizes_of

# After a trial that saves this much of what was asked, the share rises, up to the second number.
PREDICTED, BOLDEST_SHARE = 0.9, 0.98
# After so many trials in a row without a cut, the search has failed.
MOST_FAILURES = 30
# Products of steeper slopes could overflow.
STEEPEST = 1e100
# A trial whose cost rises by this many times what it was to save shrinks the next target's depth.
OVERSHOOT = 100


def begin(start: Any, cuts: Cuts, parts: int, task: Task, drop: Any = np.nan) -> Bundle:
    """By default the first cut sets the drop."""
    xp = namespace(start)
    zeros, never = xp.zeros_like(start), xp.asarray(np.inf, start.dtype)
    proof = Proof(-never, xp.zeros(len(task.limits.most), start.dtype), zeros, zeros, zeros[0])
    costs, drop = xp.full(parts, never), xp.asarray(drop, start.dtype)
    least = task.precision * xp.where(start.any(), xp.minimum(abs(start).max(), 1), 1)
    return Bundle(cuts, proof, start, costs, start, least, zeros, drop, drop, TARGET_SHARE)


def at_feasible_trial(bundle: Bundle, task: Task) -> Bundle:
    """With the trial moved within the limits and the feasibility cuts."""
    xp, limits = namespace(bundle.trial), bundle.cuts.added_to(task.limits, len(bundle.costs))
    trial, conflicts = limits.nearest(bundle.trial, task.dtype, task.backend)
    is_empty = (conflicts.any() | task.limits.is_void) & ~bundle.has_point
    return bundle._replace(
        trial=trial, stage=xp.where(is_empty, Stage.INFEASIBLE.value, bundle.stage)
    )


def step(bundle: Bundle, cut: Cut, task: Task) -> Bundle:
    """Take in the cut at the trial, and choose the next one. That may still break the limits."""
    xp, parts = namespace(bundle.trial), len(bundle.costs)
    has_vanished = abs(cut.slopes) < rounding.near_underflow(task.dtype)
    cut = cut._replace(slopes=xp.where(has_vanished, 0, cut.slopes))
    rows_are_finite = (abs(cut.slopes) < STEEPEST).all(axis=1) & xp.isfinite(cut.values)
    is_usable = cut.is_finite & rows_are_finite[:parts].all()
    wanted = rows_are_finite & xp.where(cut.labels < parts, is_usable & (cut.labels >= 0), True)
    is_searching = bundle.stage == Stage.SEARCHING.value
    noise = task.rounding(bundle.point, bundle.costs)

    new, is_better = _with_cut(bundle, cut, task, is_usable, wanted)
    new = _with_next_trial(new, task, is_searching & wanted.any() & new.has_point)
    # A rounding error short of a steep kink, the cut may be far below the cost. If it is hardly
    # above the target, it does not rule the trial out, and the next one would be the same.
    repeats = is_usable & ~is_better & (cut.values[:parts].sum() < bundle.best - 0.9 * bundle.asked)
    repeats &= new.stage == Stage.SEARCHING.value
    trial = xp.where(repeats, (new.trial + new.point) / 2, new.trial)
    trial = xp.where(wanted.any(), trial, _after_failure(new, task))

    has_narrowed = ~(new.best >= bundle.best - noise) | (new.bound > bundle.bound + noise)
    new = new._replace(stalled=xp.where(has_narrowed & is_usable, 0, new.stalled + 1))
    stage = new.stage
    for ending, condition in _endings(bundle, new, cut, task, is_usable):
        stage = xp.where(condition, ending.value, stage)

    # After the vertex comes the mean, unless the vertex clearly saved what the cuts predicted.
    saved = bundle.best - cut.cost
    is_exact = (saved > 2 * noise) & (saved > PREDICTED * bundle.asked)
    polish = xp.where(is_exact, Stage.DONE.value, bundle.stage + 1), _mean(new, task)
    stage, trial = either(xp, is_searching, (stage, trial), polish)
    return new._replace(stage=stage, trial=trial)


def _with_cut(old: Bundle, cut: Cut, task: Task, is_usable: Any, wanted: Any) -> tuple[Bundle, Any]:
    """With the rows of the cut that are wanted. Also says whether the trial is the best point."""
    xp, noise = namespace(old.trial), task.rounding(old.point, old.costs)
    # At the end costs no longer tell points apart, and the slopes favour the last trials.
    margin = xp.where(old.stage == Stage.MEAN.value, noise, noise / 2)
    margin = xp.where(old.stage == Stage.SEARCHING.value, 0, margin)
    is_better = is_usable & (~old.has_point | (cut.cost < old.best + margin))
    point, costs = either(xp, is_better, (old.trial, cut.costs), (old.point, old.costs))
    drop = xp.where(wanted.any(), old.drop, old.asked / 2)
    cautious = old._replace(drop=drop, asked=xp.minimum(old.asked, drop))
    new = either(xp, is_usable, _rescaled(old, cut, task), cautious)._replace(
        cuts=old.cuts.plus(cut, old.trial, wanted),
        point=point,
        costs=costs,
        failures=xp.where(wanted.any(), 0, old.failures + 1),
        steps=old.steps + 1,
    )
    # No point within reach can save more than the best one's tangent says.
    reach = MAX_GROWTH * abs(cut.slope) @ sizes_of(new)
    return new._replace(drop=xp.where(is_better, xp.minimum(new.drop, reach), new.drop)), is_better


def _endings(old: Bundle, new: Bundle, cut: Cut, task: Task, is_usable: Any) -> Any:
    """Why a search may end without closing its gap. The last that holds counts."""
    has_stalled = new.stalled > 100 + 10 * len(new.point)
    yield Stage.DONE, has_stalled
    yield Stage.NOT_FINITE, (new.failures > MOST_FAILURES) | (has_stalled & ~is_usable)
    is_far = abs(new.point).max() >= min(rounding.max_argument(task.dtype), 2.0**100)
    yield Stage.UNBOUNDED, (is_far & (new.bound == -np.inf)) | (cut.cost == -np.inf)
    if not task.has_dual_cuts:
        yield Stage.NOT_CONVEX, is_usable & _is_refuted(old, new.cuts, cut, task)


def _is_refuted(old: Bundle, cuts: Cuts, cut: Cut, task: Task) -> Any:
    """Whether a cut lies above its part at the trial or the best point, by far more than rounding.

    What cancels inside the function is not known, so the largest value of all counts too.
    """
    xp, is_refuted = namespace(old.trial), False
    members = cuts.labels[:, None] == xp.arange(len(cut.costs))
    hidden = rounding.KKT_ULPS * rounding.eps(task.dtype) * abs(cuts.values).max(initial=0)
    hidden += rounding.safe_min(task.dtype)
    for x, costs in ((old.trial, cut.costs), (old.point, old.costs)):
        size = abs(cuts.values) + (abs(cuts.slopes) * (abs(x) + abs(cuts.points))).sum(axis=1)
        lowest = cuts.heights(x) - task.precision**0.5 * size - hidden
        is_refuted |= (members & (lowest[:, None] > costs)).any()
    return is_refuted


def _rescaled(bundle: Bundle, cut: Cut, task: Task) -> Bundle:
    """Targets get bolder while the cuts predict the cost well. The first cut sets all scales."""
    xp, slope = namespace(bundle.trial), abs(cut.slopes[: len(cut.costs)]).sum(axis=0)
    first = 1.0
    for size in (slope.sum(), abs(cut.cost), abs(cut.slope) @ abs(bundle.trial)):
        first = xp.where(size > 0, size, first)
    first = xp.where(bundle.drop > 0, bundle.drop, TARGET_SHARE * first)
    gain = (bundle.best - cut.cost) / bundle.asked
    growth = xp.where(gain > PREDICTED, 8, xp.where(gain > 0.5, 2, 0))
    bolder = xp.minimum(1 - (1 - bundle.share) / 3, BOLDEST_SHARE)
    drop = xp.maximum(bundle.drop, growth * bundle.asked)
    drop = xp.where(gain < -OVERSHOOT, bundle.asked / 4, drop)
    scale = xp.maximum(slope, abs(task.linear))
    return bundle._replace(
        slope_scale=xp.where(bundle.slope_scale > 0, bundle.slope_scale, scale),
        drop=xp.where(bundle.has_point, drop, first),
        share=xp.where(bundle.has_point & (gain > PREDICTED), bolder, TARGET_SHARE),
    )


def _with_next_trial(bundle: Bundle, task: Task, is_wanted: Any) -> Bundle:
    xp, found, centre = (
        namespace(bundle.trial),
        TargetSearch(bundle, task).run(is_wanted),
        bundle.point,
    )
    trial = task.limits.moved(centre, found.move)
    idle = xp.where(found.is_used, 0, bundle.cuts.idle)
    last = Stage.VERTEX if task.polishes else Stage.DONE
    new = bundle._replace(
        cuts=bundle.cuts._replace(idle=idle, weights=found.weights),
        proof=found.proof,
        trial=xp.where(found.is_closing, _pushed(trial, found.proof, task), trial),
        slope_scale=found.slope_scale,
        asked=found.drop,
        stage=xp.where(found.is_closing, last.value, bundle.stage),
    )
    return either(xp, is_wanted, new, bundle)


def _pushed(x: Any, proof: Proof, task: Task) -> Any:
    """x, with each entry on its bound if the proof presses it there, or it is a rounding off."""
    xp, limits = namespace(x), task.limits
    is_pressed = abs(proof.reduced) > task.precision**0.5 * proof.steepness
    sizes = xp.fmin(proof.steepness @ abs(x) / proof.steepness, abs(x).max())
    x = limits.moved(x, 0 * x, RESOLUTION * task.precision * sizes)
    return xp.where(is_pressed, xp.where(proof.reduced > 0, limits.lower, limits.upper), x)


def _mean(bundle: Bundle, task: Task) -> Any:
    cuts, parts = bundle.cuts, len(bundle.costs)
    move = (cuts.weights * (cuts.labels < parts)) @ (cuts.points - bundle.point) / parts
    return _pushed(task.limits.moved(bundle.point, move), bundle.proof, task)


def _after_failure(bundle: Bundle, task: Task) -> Any:
    """Back towards the best point. If there is none yet, ever further from the box's sides."""
    xp, (lower, upper, *_) = namespace(bundle.trial), task.limits
    back = bundle.point + (bundle.trial - bundle.point) / 2.0 ** xp.minimum(bundle.failures, 4)
    depth = xp.where(bundle.point.any(), abs(bundle.point).max(), 1) * 2.0 ** (bundle.failures - 1)
    inside = xp.where(
        lower > -np.inf, lower + depth, xp.where(upper < np.inf, upper - depth, depth)
    )
    inside = xp.where(upper - lower < 2 * depth, lower / 2 + upper / 2, inside)
    return xp.where(bundle.has_point, back, inside)
