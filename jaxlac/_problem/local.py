"""A cost near its optimum: its slopes on both sides, and its kinks."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._core import rounding
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.prepared import PreparedCost


def beside(y: Array, extra_margin: Any = 0) -> tuple[Array, Array]:
    """Points just left and right of y, which enclose a kink that the search has found."""
    margin = rounding.KINK_ULPS * rounding.eps(y.dtype) * jnp.abs(y) + rounding.safe_min(y.dtype)
    return y - (margin + extra_margin), y + (margin + extra_margin)


def sides(cost: PreparedCost, y: Array, extra_margin: Any = 0) -> tuple[Array, Array]:
    """Where to take the one-sided slopes. With integers, the slope at y is that of [y, y + 1]."""
    return (y - 1, y) if cost.traits.integer else beside(y, extra_margin)


def next_float(y: Array, side: int) -> Array:
    """The neighbour of y on that side. From 0, the first that a formula can tell from 0."""
    least = rounding.safe_min(y.dtype)
    return jnp.where(jnp.abs(y) < least, y + side * least, jnp.nextafter(y, side * jnp.inf))


class LocalSlopes(NamedTuple):
    point: Array
    """Where to take derivatives: y, or just beside it on the side whose slope is nearer the level.
    """
    left: Array
    right: Array
    """The slopes on each side of a kink. Elsewhere both are the slope at `point`."""

    @classmethod
    def of(
        cls, cost: PreparedCost, y: Array, level: Array, bounds: Bounds, extra_margin: Any = 0
    ) -> "LocalSlopes":
        if not cost.traits.may_kink:
            slope = cost.slope(y)
            return cls(y, slope, slope)
        before, after = sides(cost, y, extra_margin)
        left, right = cost.slope(before), cost.slope(after)
        at_lower, at_upper = (
            (y if cost.traits.integer else before) <= bounds.lower,
            after >= bounds.upper,
        )
        nearer = jnp.abs(right - level) <= jnp.abs(left - level)
        forward = jnp.where(at_lower & at_upper, ~jnp.isnan(right), at_lower | (nearer & ~at_upper))
        slope = jnp.where(forward, right, left)

        # A kink is a jump that neither the curvature nor rounding explains.
        margin = 0 if cost.traits.integer else rounding.KINK_ULPS * rounding.eps(y.dtype)
        smooth = margin * (jnp.abs(left) + jnp.abs(right))
        if not cost.traits.piecewise_linear:
            span = after - before + margin * jnp.abs(y).max(axis=-1, keepdims=True)
            bend = jnp.abs(cost.curvature(before)) + jnp.abs(cost.curvature(after))
            smooth += 2 * span * bend + margin * cost.slope_terms(after)
        sharp = (right - left > smooth) | jnp.isnan(left) | jnp.isnan(right)
        sharp &= ~(at_lower | at_upper)
        slopes = (jnp.where(sharp, side, slope) for side in (left, right))
        return cls(jnp.where(forward, after, before), *slopes)


def values_at(cost: PreparedCost, y: Array, level: Array, bounds: Bounds) -> Array:
    """Each coordinate's cost. A callable such as y log y is NaN on its bound, so take its limit."""
    values = cost.value(y)
    if not cost.has_callable or cost.traits.integer:  # An integer cost takes its own limits.
        return values
    inside = LocalSlopes.of(cost, y, level, bounds).point
    return jnp.where(jnp.isnan(values), cost.value(inside), values)


def is_on_switch(cost: PreparedCost, x: Array) -> Array:
    """Whether a callable kinks exactly at x. Autodiff may then differ from `slope`, which is to the
    right, and its derivatives in the parameters would belong to another piece."""
    if not cost.structure.switches:
        return jnp.zeros((), bool)
    cost, x = jax.lax.stop_gradient((cost, x))
    own, slope = jax.grad(lambda x: cost.value(x).sum())(x), cost.slope(x)
    return jnp.abs(own - slope) > rounding.eps(x.dtype) ** 0.5 * jnp.abs(slope)


def kink_margin(
    cost: PreparedCost, y: Array, level: Array, bounds: Bounds, kinked: Array, given: Array
) -> Array:
    """How much further than `beside` to look, to see the kinks that a search has found, and to be
    on none. That is at least the `given` margin.

    A kernel finds the kink of `relu(start + y - size)` exactly. Here the sum rounds, and hides it.
    And just beside 0, the derivatives of `sqrt(y**2)` and of `y * log(y)` are lost to underflow.
    """
    cost, y, level, bounds = jax.lax.stop_gradient((cost, y, level, bounds))
    size = jnp.abs(y).max(axis=-1, keepdims=True)
    # If this underflowed to 0, the margin would never grow, and the loop never end.
    least = jnp.maximum(
        rounding.eps(y.dtype) * jnp.where(size > 0, size, 1), rounding.tiny(y.dtype)
    )
    most = least * rounding.eps(y.dtype) ** (-2 / 3)
    minute = jnp.abs(y) < rounding.max_argument(y.dtype) ** -0.5
    may_underflow = cost.structure.norms | (cost.structure.poles & minute)

    def widen(state: Any) -> Any:
        # The margin grows by the stored flag. XLA may round a new one differently for each of its
        # uses, and a margin that did not grow while its flag stayed set would loop for ever.
        extra_margin, going, is_first = state
        extra_margin = jnp.where(going & ~is_first, 4 * (extra_margin + least), extra_margin)
        local = LocalSlopes.of(cost, y, level, bounds, extra_margin)
        # Where a sum has rounded onto the kink, autodiff's own slope is not that of either side.
        points = beside(y, extra_margin)
        before, after = map(jax.grad(lambda y: cost.value(y).sum()), points)
        doubt = jnp.abs(before - local.left) + jnp.abs(after - local.right)
        hidden = kinked & ~(doubt < (local.right - local.left) / 64)
        hidden |= is_on_switch(cost, points[0]) | is_on_switch(cost, points[1])
        hidden |= may_underflow & ~jnp.isfinite(local.left + cost.curvature(local.point))
        hidden &= going & (extra_margin < most)
        return extra_margin, hidden, jnp.zeros_like(is_first)

    going = kinked | may_underflow | cost.structure.switches
    start = given + jnp.zeros_like(y), going, jnp.ones_like(going)
    extra_margin = jax.lax.while_loop(lambda state: state[1].any(), widen, start)[0]
    return jnp.where(extra_margin < most, extra_margin, given)
