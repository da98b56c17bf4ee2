"""The master problem: the largest of the cuts, and projections onto where it meets a target."""

from typing import Any, NamedTuple

import numpy as np

from jaxlac._solvers.cuts.nearest import nearest, unit_rows
from jaxlac._solvers.cuts.oracle import Oracle
from jaxlac._solvers.cuts.polyhedron import HOST_ROUNDING, Polyhedron

# Trials keep this many roundings of the point clear of a cut, so that they miss a steep kink.
CLEARANCE = 4
# The parts' costs are variables of the projection too, but their distance should not count. So
# their unit is this many times what a move of length 1 typically changes them by.
PART_UNIT = 10
# A cut that had a multiplier within this many steps is likely to have one again.
LIKELY = 2
# An entry's size is at least the amount whose price is this many roundings of the cost.
LEAST_SIZE = 16


class Projection(NamedTuple):
    move: np.ndarray
    multipliers: np.ndarray
    """The cuts', of shape (points, parts). Each part's add up to 1, unless all are 0."""
    gap: float
    """The bound on the optimality gap that the multipliers certify."""
    clearance: float
    """The part of that bound which comes from keeping clear of the cuts, and so cannot shrink."""
    pushed: np.ndarray
    """The sign, in each entry of the point, of the aggregate cut's slope."""


class Master:
    """The cuts and the limits as rows, in a move z from the best point and a change in each part.

    The move is `scale * z`. The curvature in an entry is about its linear cost over its size, so in
    z it is about the same for all. The rows are the cuts, then the limits, and last the target,
    which bounds the sum of the parts' changes.
    """

    def __init__(self, bundle: Any, oracle: Oracle, limits: Polyhedron) -> None:
        centre, slopes, (count, parts, m) = bundle.plans[0], bundle.slopes, bundle.slopes.shape
        self.shape = count, parts
        # The slope and the mean price serve only where an entry costs next to nothing.
        price = np.abs(oracle.linear) + np.abs(slopes[0].sum(axis=0)) / 100
        price += (price.mean() or 1) / 1e4
        # A move of an entry's size must be able to change the cost by more than its rounding.
        least = LEAST_SIZE * oracle.rounding(centre, bundle.best) / price
        self.sizes = np.abs(centre) + np.maximum(bundle.typical, least)
        self.scale = np.sqrt(self.sizes / price)

        moves, share = (centre - bundle.plans)[:, None], oracle.linear / parts
        terms = (np.abs(share) + np.abs(slopes)) * np.abs(moves)
        terms += np.abs(share * bundle.plans[:, None])
        # How far each cut is below its part's at the best point, enlarged by its rounding error.
        errors = bundle.values[0] - bundle.values - (slopes * moves).sum(axis=-1)
        errors += oracle.precision * terms.sum(axis=-1)
        self.clearances = CLEARANCE * oracle.precision * np.abs(slopes - share) @ np.abs(centre)
        slack = np.maximum(limits.most - limits.rows @ centre, 0)
        self.right_side = np.concatenate(
            [errors.ravel(), slack, [bundle.best - bundle.values[0].sum()]]
        )

        unit = PART_UNIT * np.linalg.norm(price * self.scale) / parts
        rows = np.zeros((len(self.right_side), m + parts))
        rows[:-1, :m] = np.vstack([slopes.reshape(-1, m), limits.rows]) * self.scale
        rows[: errors.size, m:], rows[-1, m:] = np.tile(-unit * np.eye(parts), (count, 1)), unit
        self.rows, self.lengths = unit_rows(rows)
        free = np.full(parts, np.inf)
        self.low = np.append(np.minimum(limits.lower - centre, 0) / self.scale, -free)
        self.high = np.append(np.maximum(limits.upper - centre, 0) / self.scale, free)
        self.guess = np.append((bundle.trial - centre) / self.scale, np.zeros(parts))
        self.likely = np.append(bundle.idle <= LIKELY, np.ones(len(slack) + 1, bool))

    def _most(self, drop: float) -> np.ndarray:
        most = self.right_side.copy()
        most[: self.clearances.size] -= self.clearances.ravel()
        most[-1] -= drop
        return most / self.lengths

    def project(self, drop: float) -> Projection:
        """The least move that takes every cut to `drop` below the best cost, if there is one."""
        z, weights, _ = nearest(
            self.rows, self._most(drop), self.low, self.high, self.guess, self.likely
        )
        cuts, m = self.clearances.size, len(self.scale)
        move, multipliers = self.scale * z[:m], weights / self.lengths
        totals = multipliers[:cuts].reshape(self.shape).sum(axis=0)
        if not totals.all():
            return Projection(move, np.zeros(self.shape), np.inf, 0, np.zeros(m))
        # A weighted mean of each part's cuts, plus multiples of the limits, is below the cost.
        shares = multipliers[:cuts].reshape(self.shape) / totals
        multipliers = np.concatenate([shares.ravel(), multipliers[cuts:-1] / totals.mean(), [1]])
        weighted = multipliers * self.lengths
        slope = weighted @ self.rows[:, :m]
        pushed = np.sign(slope) * (np.abs(slope) > HOST_ROUNDING * weighted.sum())
        corner = np.where(pushed > 0, self.low[:m], np.where(pushed < 0, self.high[:m], 0))
        gap = multipliers @ self.right_side - slope @ corner
        return Projection(move, shares, gap, (shares * self.clearances).sum(), pushed)

    def minimiser(self, gap: float) -> np.ndarray:
        """The move to the cuts' minimum, which is about `gap` below the best cost; or else 0."""
        from scipy.optimize import linprog  # This import is slow, and most programs never need it.

        # The solver's tolerances are absolute.
        unit, m = gap / self.lengths[-1] or 1, len(self.scale)
        box, most = np.c_[self.low, self.high] / unit, self._most(0)[:-1] / unit
        found = linprog(
            self.rows[-1], self.rows[:-1], most, bounds=box, options={"maxiter": 50 * m}
        )
        return self.scale * unit * found.x[:m] if found.success else np.zeros(m)
