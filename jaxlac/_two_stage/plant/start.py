"""An initial plan, found without assuming any scale, and the test that some plan is best."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxlac._core.placement import gathered
from jaxlac._problem.solution import SolverError, Status
from jaxlac._solvers.cuts import level_bundle
from jaxlac._solvers.cuts.recession import is_unbounded
from jaxlac._two_stage.plant.cuts import Objective
from jaxlac._two_stage.scenarios.scenarios import mean_yields, require

# The plan's size is looked for among 2 ** exponent, first at these exponents or their negatives.
EXPONENTS = (2, 4, 8, 16, 32, 56)


def cold_start(objective: Objective) -> np.ndarray:
    """Cover what is allocated at the least power of 2 at which no gradient is negative.

    Raises if no plan has a finite cost, or none is best.
    """
    limits = objective.limits
    ones = np.ones(len(limits.lower))
    cut = functools.cache(lambda exponent: objective.cut_at(2.0**exponent * ones))

    enough = _least(lambda exponent: (cut(exponent).slope >= 0).all())
    if enough == -EXPONENTS[-1]:  # Nothing pays, at any scale.
        return limits.nearest(0 * ones)
    if enough is not None:
        return limits.nearest(_covering(objective, cut(enough).aux))

    # Some gradient is negative at any scale. Only the limits, or a risk, can hold it back.
    far = next((x for x in (*EXPONENTS[::-1], 0) if cut(x).is_finite), None)
    if far is None:
        objective.explain(ones)
        raise SolverError("no plan has a finite cost", Status.NOT_FINITE)
    if far >= EXPONENTS[-2] and is_unbounded(objective, 2.0**far, cut(far).slope):
        message = "there is no best plan: producing more keeps lowering the cost"
        raise SolverError(message, Status.UNBOUNDED)
    # Then there is enough once each slope is within half of the one that it ends with.
    final = np.minimum(cut(far).slope, 0)
    enough = _least(lambda exponent: exponent >= far or (cut(exponent).slope >= 1.5 * final).all())
    capped = (final < 0) & (limits.largest < np.inf)
    return limits.nearest(np.where(capped, limits.largest, _covering(objective, cut(enough).aux)))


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


def first_trial(objective: Objective, start: Any, typical: Any) -> level_bundle.Bundle:
    """An empty bundle whose trial is the feasible plan nearest to `start`, or else to `typical`.

    Raises if that has no finite cost.
    """
    if start is not None:
        if np.shape(start) != objective.linear.shape:
            raise ValueError(f"start has shape {np.shape(start)}, not {objective.linear.shape}")
        start = np.asarray(gathered(start), float)
        require("start", start, np.isfinite, "finite")
    plan = typical if start is None else objective.limits.nearest(start)
    bundle, cut = level_bundle.at_feasible_trial(level_bundle.begin(plan, typical), objective)
    if not cut.is_finite:
        objective.explain(bundle.trial)
    return bundle
