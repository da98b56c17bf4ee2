"""The master problem: projections onto where the largest of the cuts meets a target."""

from typing import Any, NamedTuple

import numpy as np

from jaxlac._core.pytree import Pytree, static
from jaxlac._solvers.cuts.bundle import Bundle, Proof
from jaxlac._solvers.cuts.namespaces import namespace
from jaxlac._solvers.cuts.nearest import nearest
from jaxlac._solvers.cuts.polyhedron import OWN_ROUNDING, Polyhedron

# Trials keep this many times the precision clear of a cut, so that they miss a steep kink. A dual
# cut comes from a solver that may put a kink several roundings away.
CLEARANCE, DUAL_CLEARANCE = 0.25, 4
# The parts' costs are variables of the projection too, but their distance should not count. So
# their unit is this many times what a move of length 1 typically changes them by.
PART_UNIT = 10
# A cut that had a multiplier within this many steps is likely to have one again.
LIKELY = 2
# A sum of slopes is 0 if it is this share of its terms.
CANCELLED = 100 * OWN_ROUNDING


class Task(Pytree):
    """What stays the same throughout a search."""

    limits: Polyhedron
    linear: Any
    """The slope of a linear term that the parts share equally, or zeros."""
    tol: Any
    """The search ends at this relative gap, or where rounding ends it."""
    dtype: np.dtype = static()
    """That in which the function is computed."""
    precision: float = static()
    """The relative error of a cost or a slope."""
    backend: str = static()
    polishes: bool = static(default=True)
    """Whether to end with the minimiser of the cuts, its multipliers, and two more trials."""
    has_dual_cuts: bool = static(default=False)
    """Whether the cuts come from duality, and so hold whatever the rounding of their values."""

    def rounding(self, x: Any, costs: Any) -> Any:
        """By how much the cost at x may be off."""
        rest = costs - x @ self.linear / len(costs)
        return self.precision * (abs(x) @ abs(self.linear) + abs(rest).sum())


class Projection(NamedTuple):
    move: Any
    conflict: Any
    """Whether no point meets the target."""
    weights: Any
    proof: Proof
    """Any multipliers give a bound, though it may be infinite. A conflict gives a good one."""


class Master:
    """The cuts and the limits as rows, in a move from the best point and a change in each part.

    The rows are the cuts, the limits, and last the target, which bounds the sum of the changes.
    """

    def __init__(self, bundle: Bundle, task: Task) -> None:
        self.bundle, self.limits, self.backend = bundle, task.limits, task.backend
        cuts, centre, limits, parts = bundle.cuts, bundle.point, task.limits, len(bundle.costs)
        self.xp = xp = namespace(centre)
        self.members = cuts.labels[:, None] == xp.arange(parts)
        self.is_cost = self.members.any(axis=1)

        linear = self.is_cost[:, None] * task.linear / parts
        terms = (abs(linear) + abs(cuts.slopes)) * abs(centre - cuts.points)
        terms = (terms + abs(linear * cuts.points)).sum(axis=1)
        errors = task.precision * (terms + (not task.has_dual_cuts) * abs(cuts.values))
        # How far each cut is below its part at the best point. If it is above, that is an error.
        below = xp.where(self.members, bundle.costs, 0).sum(axis=1) - cuts.heights(centre)
        below = xp.where(self.is_cost, abs(below), xp.maximum(below, 0))
        clearance = (DUAL_CLEARANCE if task.has_dual_cuts else CLEARANCE) * task.precision
        kept_clear = clearance * abs(cuts.slopes - linear) @ abs(centre)
        self.clearances = xp.where(self.is_cost, kept_clear, errors)
        self.below = xp.where(cuts.labels < 0, np.inf, below + errors)
        self.slack = xp.maximum(limits.most - limits.rows @ centre, 0)
        self.box = xp.minimum(limits.lower - centre, 0), xp.maximum(limits.upper - centre, 0)

    def project(self, drop: Any, scale: Any, is_wanted: Any) -> Projection:
        """The least `scale * move` that takes every cut to `drop` below the best cost."""
        xp, bundle, (count, parts), m = self.xp, self.bundle, self.members.shape, len(scale)
        unit, others = PART_UNIT * m**0.5 / parts, len(self.slack)
        rows = xp.block(
            [
                [bundle.cuts.slopes / scale, -unit * self.members],
                [self.limits.rows / scale, xp.zeros((others, parts))],
                [xp.zeros((1, m)), xp.full((1, parts), unit)],
            ]
        )
        most = xp.concatenate([self.below - self.clearances, self.slack, xp.reshape(-drop, 1)])
        most = xp.where(is_wanted, most, np.inf)
        low, high = (
            xp.concatenate([side * scale, xp.full(parts, end)])
            for side, end in zip(self.box, (-np.inf, np.inf), strict=True)
        )
        guess = xp.concatenate([(bundle.trial - bundle.point) * scale, xp.zeros(parts)])
        likely = xp.concatenate([bundle.cuts.idle <= LIKELY, xp.ones(others + 1, bool)])
        z, weights, conflict = nearest(
            rows, most, low, high, self.backend, guess=guess, working=likely
        )
        return Projection(z[:m] / scale, conflict, *self._proof(weights[:count], weights[count:-1]))

    def _proof(self, weights: Any, multipliers: Any) -> tuple[Any, Proof]:
        """A weighted mean of each part's cuts, plus multiples of the limits, is below the cost."""
        xp, bundle, rows = self.xp, self.bundle, self.limits.rows
        totals, slopes = weights @ self.members, bundle.cuts.slopes
        is_whole, totals = totals.all(), xp.where(totals > 0, totals, 1)
        weights = weights / xp.where(self.is_cost, self.members @ totals, totals.mean())
        multipliers = multipliers / totals.mean()

        slope = weights @ slopes + multipliers @ rows
        steepness = weights @ abs(slopes) + multipliers @ abs(rows)
        reduced = xp.where(abs(slope) > CANCELLED * steepness, slope, 0)
        # Where the slope is taken for 0, what is left of it counts over the size of the entry.
        size = abs(bundle.point) + abs(bundle.trial)
        reach = xp.where(reduced > 0, -self.box[0], xp.where(reduced < 0, self.box[1], size))
        gap = weights @ xp.where(weights > 0, self.below, 0) + abs(slope) @ reach
        gap += multipliers @ xp.where(multipliers > 0, self.slack, 0)
        bound = xp.where(is_whole & (gap < np.inf), bundle.best - gap, -np.inf)
        return weights, Proof(bound, multipliers, reduced, steepness, weights @ self.clearances)


def filled(scale: Any) -> Any:
    """An entry that has had no slope so far is taken to be like the others."""
    xp = namespace(scale)
    mean = scale.sum() / xp.maximum((scale > 0).sum(), 1)
    return xp.where(scale > 0, scale, xp.where(mean > 0, mean, 1))
