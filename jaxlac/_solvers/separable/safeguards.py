"""Keeping a search away from the points at which a callable's slope is misleading.

Only the search uses the safeguarded slope. The cost's values are as the user wrote them, and
the answer is checked against those.
"""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._core import rounding
from jaxlac._core.arrays import joint_zeros
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.metered import TabulatedMetered
from jaxlac._solvers.separable.callable import CallableCost, is_callable
from jaxlac._tracing.switches import radicands, thresholds

C = TypeVar("C")

# A guard covers at most this share of the box, or of 1 if the box has no end.
GUARDED_SHARE = 1 / 16
# For each of these p, the least y whose p-th power keeps its digits is tried. Each is about 1.5
# times the last, which keeps the trials few.
POWERS = (1, 2, 3, 4, 6, 9, 14, 22)


def safeguarded(cost: C, bounds: Bounds) -> C:
    def change(part: Any) -> Any:
        if isinstance(part, TabulatedMetered):
            lower, upper = map(part.meter.reading, (bounds.lower, bounds.upper))
            return part._replace(
                cost=safeguarded(part.cost, bounds._replace(lower=lower, upper=upper))
            )
        if not is_callable(part):
            return part
        zeros = jnp.zeros(part.shape, bounds.lower.dtype)
        if part._structure.norms:
            part = part._replace(underflow=_underflow(part, zeros))
        if part._structure.guards:
            zeros = joint_zeros((bounds.lower, bounds.upper, part(zeros)))
            part = part._replace(unguarded=_unguarded(part, bounds, zeros))
        return part

    return jax.tree.map(
        change, cost, is_leaf=lambda x: isinstance(x, CallableCost | TabulatedMetered)
    )


def _unguarded(cost: CallableCost, bounds: Bounds, zeros: Array) -> tuple[Array, Array]:
    """The interval between the guards at the ends of the box, with infinities where there are none.

    At a guard, as in `-log(clip(y, 1e-9))`, the slope falls, and is steep on the inner side.
    """
    lower, upper = bounds.lower, bounds.upper
    start = jnp.clip(zeros + 1, lower, upper)
    at = thresholds(cost._steps_to_switches, start, 1.0, lower, upper, rounding.THRESHOLD_STEPS)
    margin = rounding.KINK_ULPS * rounding.eps(at.dtype) * jnp.abs(at) + rounding.safe_min(at.dtype)
    before, after = at - margin, at + margin
    left, right = map(jax.vmap(cost._slope), (before, after))
    falls = left - right > jnp.maximum(jnp.abs(left), jnp.abs(right)) / 2
    from_below = jnp.abs(right) >= jnp.abs(left)
    narrow = GUARDED_SHARE * jnp.where(upper - lower < jnp.inf, upper - lower, 1)
    at_lower = from_below & (after < upper) & (after - lower <= narrow)
    at_upper = ~from_below & (before > lower) & (upper - before <= narrow)
    low = jnp.where(falls & at_lower, after, -jnp.inf)
    high = jnp.where(falls & at_upper, before, jnp.inf)
    return low.max(axis=0, initial=-jnp.inf), high.min(axis=0, initial=jnp.inf)


def _underflow(cost: CallableCost, zeros: Array) -> Array:
    """The |y| below which the argument of a root underflows, or 0 if there is none.

    There the slope of `sqrt(y**2)` is infinite, and that of `(y**4)**0.25` is NaN.
    """
    dtype, least = zeros.dtype, zeros
    roots = jax.jit(functools.partial(radicands, cost.function))
    for power in reversed(POWERS):
        if (trial := rounding.safe_min(dtype) ** (1 / power)) < rounding.eps(dtype) ** 0.25:
            kept = (jnp.abs(x) >= rounding.tiny(dtype) for x in roots(zeros + trial))
            suffices = functools.reduce(jnp.logical_and, kept, zeros == 0)
            least = jnp.where(suffices, trial if power > 1 else 0, least)
    return least
