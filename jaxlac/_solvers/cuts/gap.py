"""When the gap between the best cost and the bound is small enough."""

from typing import Any

import numpy as np

from jaxlac._solvers.cuts.bundle import Bundle
from jaxlac._solvers.cuts.master import Task
from jaxlac._solvers.cuts.namespaces import namespace

# The gap to aim for unless one is given. float32 ends sooner, at its rounding.
USUAL_GAP = 1e-8
# A gap of this many roundings of the cost cannot be closed further.
RESOLUTION = 8


def relative_gap(cost: Any, bound: Any) -> Any:
    """The most that `cost` can exceed an optimum above `bound`, as a share of the optimum."""
    xp = namespace(cost, bound)
    is_known = ((bound > 0) | (cost < 0)) & (cost < np.inf) & (bound > -np.inf)
    high, low = xp.where(is_known, cost, 1), xp.where(is_known, bound, 1)
    share = (high - low) / xp.minimum(abs(high), abs(low))
    return xp.where(cost <= bound, 0, xp.where(is_known, share, np.inf))


def is_within(bundle: Bundle, task: Task, tol: Any, has_ended: bool = False) -> Any:
    """Whether the relative gap is within `tol`, or the value is 0 as far as can be told.

    Near 0 a user's function has no known terms, so x must be right in all but its last digits.
    A search goes on for those too, as a steep penalty can hide a value that is not 0 in them.
    """
    best, bound = bundle.best, bundle.bound
    is_closed = is_rounding(bundle, task)
    if not task.has_dual_cuts:
        sizes = abs(bundle.point) + bundle.least_size
        digits = max(RESOLUTION * task.precision * has_ended, USUAL_GAP)
        is_closed |= best - bound <= digits * bundle.proof.steepness @ sizes
    return (relative_gap(best, bound) <= tol) | ((bound <= 0) & (best >= 0) & is_closed)


def is_rounding(bundle: Bundle, task: Task) -> Any:
    """Whether the gap is within what the cost's terms allow, even if they nearly cancel."""
    noise = task.rounding(bundle.point, bundle.costs)
    return bundle.has_point & (bundle.best - bundle.bound <= 4 * RESOLUTION * noise)
