"""An initial plan, found without assuming any scale, and the test that some plan is best."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxlac._core.placement import gathered
from jaxlac._problem.solution import SolverError, Status
from jaxlac._solvers.cuts import host
from jaxlac._solvers.cuts.bundle import Bundle
from jaxlac._solvers.cuts.namespaces import namespace
from jaxlac._solvers.cuts.polyhedron import Polyhedron
from jaxlac._solvers.cuts.recession import is_unbounded
from jaxlac._two_stage.plant.objective import Objective
from jaxlac._two_stage.scenarios.scenarios import mean_yields, require

# The plan's size is looked for among 2 ** exponent, first at these exponents or their negatives.
EXPONENTS = (2, 4, 8, 16, 32, 56)
NO_BEST_PLAN = "there is no best plan: producing more keeps lowering the cost"


def cold_start(objective: Objective) -> np.ndarray:
    """Cover what is allocated at the least power of 2 at which no gradient is negative.

    Raises if no plan has a finite cost, or none is best.
    """
    ones, yields = np.ones(len(objective.task.linear)), mean_yields(objective.batches[0])
    cut = functools.cache(lambda exponent: objective.cut_at(2.0**exponent * ones))

    enough = _least(lambda exponent: (cut(exponent).slope >= 0).all())
    if enough == -EXPONENTS[-1]:  # Nothing pays, at any scale.
        return objective.nearest(0 * ones)
    if enough is not None:
        return objective.nearest(covering(yields, cut(enough).aux))

    # Some gradient is negative at any scale. Only the limits, or a risk, can hold it back.
    far = next((x for x in (*EXPONENTS[::-1], 0) if cut(x).is_finite), None)
    if far is None:
        objective.explain(ones)
        raise SolverError("no plan has a finite cost", Status.NOT_FINITE)
    if far >= EXPONENTS[-2] and is_unbounded(objective, 2.0**far, cut(far).slope):
        raise SolverError(NO_BEST_PLAN, Status.UNBOUNDED)
    # Then there is enough once each slope is within half of the one that it ends with.
    final = np.minimum(cut(far).slope, 0)
    enough = _least(lambda exponent: exponent >= far or (cut(exponent).slope >= 1.5 * final).all())
    largest, covered = _largest(objective.task.limits), covering(yields, cut(enough).aux)
    return objective.nearest(np.where((final < 0) & (largest < np.inf), largest, covered))


def _largest(limits: Polyhedron) -> np.ndarray:
    """An upper bound on each entry, from finite `lower` and the rows with no negative entry."""
    lower, upper, rows, most = limits
    capping = (rows > 0) & (rows >= 0).all(axis=1, keepdims=True)
    spare = (most - rows @ lower)[:, None] / np.where(capping, rows, 1)
    return np.minimum(upper, lower + spare.min(axis=0, where=capping, initial=np.inf))


@host.quietly
def covering(yields: Any, amounts: Any) -> Any:
    """The plan whose supply at these mean yields is about these amounts."""
    xp, of_grade = namespace(yields), yields if yields.ndim == 1 else yields.sum(axis=0)
    # A grade that hardly yields would otherwise start absurdly high.
    needed = amounts / xp.maximum(of_grade, of_grade.mean())
    plan = needed if yields.ndim == 1 else yields @ needed / yields.sum(axis=1)
    return xp.where(xp.isfinite(plan), plan, 0)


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


def first_trial(objective: Objective, start: Any, typical: Any) -> Bundle:
    """An empty bundle whose trial is the feasible plan nearest to `start`, or else to `typical`.

    Raises if that has no finite cost.
    """
    if start is not None:
        if np.shape(start) != objective.task.linear.shape:
            raise ValueError(
                f"start has shape {np.shape(start)}, not {objective.task.linear.shape}"
            )
        start = np.asarray(gathered(start), float)
        require("start", start, np.isfinite, "finite")
    bundle = host.begin(objective, typical if start is None else start)
    if not objective.cut_at(bundle.trial).is_finite:
        objective.explain(bundle.trial)
    return bundle
