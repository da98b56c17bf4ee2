"""The test that a convex function has no minimum."""

import numpy as np

from jaxlac._solvers.cuts.host import Oracle
from jaxlac._solvers.cuts.nearest import nearest


def is_unbounded(oracle: Oracle, distance: float, slope: np.ndarray) -> bool:
    """Whether the cost still falls at this distance, along some ray that the limits allow.

    `slope` is any subgradient. Each one rules out the rays along which its cut does not fall.
    """
    task, limits, slopes = oracle.task, oracle.task.limits, [slope]
    low, high = (np.where(np.isfinite(side), 0, side) for side in (limits.lower, limits.upper))
    for _ in range(50 + 4 * len(slope)):
        lengths = np.linalg.norm(slopes, axis=1)
        most = np.append(-lengths - (lengths == 0), np.where(limits.most < np.inf, 0, np.inf))
        found = nearest(np.vstack([*slopes, limits.rows]), most, low, high)
        if found.conflict:
            break
        ray = np.clip(found.point / np.abs(found.point).max(), low, high)
        cut = oracle.cut_at(distance * ray + distance**0.5)
        if not cut.is_finite:
            break
        noise = task.precision * (np.abs(task.linear) + np.abs(cut.slope))
        steepest = cut.slope + np.where(ray < 0, -noise, noise)
        if steepest @ ray < 0:
            return True
        slopes.append(steepest)
    return False
