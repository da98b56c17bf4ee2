"""An initial plan, found without assuming any scale, and the test that some plan is best."""

import functools
from collections.abc import Callable

import numpy as np

from jaxlac._problem.solution import SolverError, Status
from jaxlac._two_stage.cuts import Objective
from jaxlac._two_stage.nearest import nearest, unit_rows
from jaxlac._two_stage.scenarios import mean_yields

# The plan's size is looked for among 2 ** exponent, first at these exponents or their negatives.
EXPONENTS = (2, 4, 8, 16, 32, 56)


def cold_start(objective: Objective) -> np.ndarray:
    """What each process must start to cover what is used, when there is just enough of all.

    Raises if no plan has a finite cost, or none is best.
    """
    limits = objective.limits
    ones = np.ones(len(limits.lower))
    cut = functools.cache(lambda exponent: objective.cut_at(2.0**exponent * ones))

    enough = _least(lambda exponent: (cut(exponent).slope >= 0).all())
    if enough == -EXPONENTS[-1]:  # Nothing pays, at any scale.
        return limits.nearest(0 * ones)
    if enough is not None:
        return limits.nearest(_covering(objective, cut(enough).allocated))

    # Some process is worth more at any scale. Only the limits, or a risk, can hold it back.
    far = next((x for x in (*EXPONENTS[::-1], 0) if cut(x).is_finite), None)
    if far is None:
        objective.explain(ones)
        raise SolverError("no plan has a finite cost", Status.NOT_FINITE)
    if far >= EXPONENTS[-2] and _falls_for_ever(objective, 2.0**far, cut(far).slope):
        message = "there is no best plan: producing more keeps lowering the cost"
        raise SolverError(message, Status.UNBOUNDED)
    # Then there is enough once each slope is within half of the one that it ends with.
    final = np.minimum(cut(far).slope, 0)
    enough = _least(lambda exponent: exponent >= far or (cut(exponent).slope >= 1.5 * final).all())
    capped = (final < 0) & (limits.largest < np.inf)
    return limits.nearest(
        np.where(capped, limits.largest, _covering(objective, cut(enough).allocated))
    )


def _covering(objective: Objective, amounts: np.ndarray) -> np.ndarray:
    """The plan whose mean supply is about these amounts."""
    yields = mean_yields(objective.batches[0])
    of_grade = yields if yields.ndim == 1 else yields.sum(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        # A grade that hardly yields would otherwise start absurdly high.
        needed = amounts / np.maximum(of_grade, of_grade.mean())
        plan = needed if yields.ndim == 1 else yields @ needed / yields.sum(axis=1)
    return np.where(np.isfinite(plan), plan, 0)


def _least(suffices: Callable[[int], bool | np.bool_]) -> int | None:
    """The least exponent that suffices. Extreme ones, at which a solve may fail, are tried last."""
    at_zero = suffices(0)
    near, sign = 0, -1 if at_zero else 1
    for beyond in (sign * x for x in EXPONENTS):
        if suffices(beyond) != at_zero:
            low, high = sorted((near, beyond))
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (low, middle) if suffices(middle) else (middle, high)
            return high
        near = beyond
    return near if at_zero else None


def _falls_for_ever(objective: Objective, distance: float, slope: np.ndarray) -> bool:
    """Whether the cost still falls at this distance, along some ray that the limits allow.

    A ray along which a known cut does not fall is ruled out, so this is a cutting-plane method.
    """
    limits, slopes = objective.limits, [slope]
    zeros = np.zeros(len(slope))
    for _ in range(50 + 4 * len(slope)):
        rows, _ = unit_rows(np.vstack([*slopes, limits.rows]))
        most = np.append(-np.ones(len(slopes)), np.zeros(len(limits.rows)))
        found = nearest(rows, most, zeros, np.where(limits.upper < np.inf, 0, np.inf), zeros)
        if found.conflict:
            break
        ray = np.maximum(found.point / found.point.max(), 0)
        cut = objective.cut_at(distance * ray + distance**0.5)
        if not cut.is_finite:
            break
        noise = objective.precision * (np.abs(objective.unit_cost) + np.abs(cut.slope))
        if (cut.slope + noise) @ ray < 0:
            return True
        slopes.append(cut.slope + noise)
    return False
