"""A cost near its optimum: slopes on both sides, kinks, and signs that it is not as promised."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from . import _rounding
from ._backends.interface import Bounds
from ._cost import Cost
from ._response import Responder, beside
from ._solution import Status

PROBES = 9
"""How many points a callable's slope is sampled at, to see that it rises."""


class Local(NamedTuple):
    point: Array
    """Where to take derivatives: y, or just beside it on the side that the level points to."""
    left: Array
    right: Array
    """The slopes on each side of a kink. Elsewhere both are the slope at `point`."""

    @classmethod
    def of(cls, cost: Cost, y: Array, level: Array, bounds: Bounds) -> "Local":
        if not cost._may_kink:
            slope = cost._slope(y)
            return cls(y, slope, slope)
        before, after = beside(y)
        left, right = cost._slope(before), cost._slope(after)
        at_lower, at_upper = before <= bounds.lower, after >= bounds.upper
        nearer = jnp.abs(right - level) <= jnp.abs(left - level)
        forward = jnp.where(at_lower & at_upper, ~jnp.isnan(right), at_lower | (nearer & ~at_upper))
        slope = jnp.where(forward, right, left)

        # A kink is a jump that neither the curvature nor rounding explains.
        eps = _rounding.eps(y.dtype)
        span = after - before + _rounding.KINK_ULPS * eps * jnp.abs(y).max(axis=-1, keepdims=True)
        bend = jnp.abs(cost._curvature(before)) + jnp.abs(cost._curvature(after))
        smooth = 2 * bend * span + _rounding.KINK_ULPS * eps * (jnp.abs(left) + jnp.abs(right))
        sharp = (right - left > smooth) | jnp.isnan(left) | jnp.isnan(right)
        sharp &= ~(at_lower | at_upper)
        sides = (jnp.where(sharp, side, slope) for side in (left, right))
        return cls(jnp.where(forward, after, before), *sides)


def defects(y: Array, respond: Responder) -> list[tuple[Array, Status]]:
    """Spot checks that a callable is separable and convex. Passing them is no proof."""
    cost, tolerance = respond.cost, _rounding.eps(y.dtype) ** 0.5
    ordinary = jnp.abs(y) < _rounding.reach(y.dtype)
    centre = jnp.clip(jnp.where(ordinary, y, 0), respond.first, respond.last)
    size = jnp.abs(centre).max(axis=-1, keepdims=True)
    radius = jnp.where(size > 0, 2 * size, 1)
    first, last = (
        jnp.maximum(respond.first, centre - radius),
        jnp.minimum(respond.last, centre + radius),
    )
    shares = (jnp.arange(PROBES, dtype=y.dtype) + 0.5) / PROBES
    points = first + (last - first) * jnp.expand_dims(shares, range(1, y.ndim + 1))
    values, slopes = jax.vmap(lambda y: (cost(y), cost._slope(y)))(points)
    slopes = jnp.where(jnp.isfinite(values) & jnp.isfinite(slopes), slopes, jnp.nan)
    steepest = jnp.nanmax(jnp.abs(slopes), axis=0)
    # In a sliver of a box the slopes differ by rounding alone.
    roomy = last - first > tolerance * radius
    falls = (slopes[1:] < slopes[:-1] - tolerance * steepest).any(axis=0) & roomy

    # A separable cost's tangent is its slope times the direction. These entries all differ.
    direction = jnp.cos(jnp.arange(y.shape[-1], dtype=y.dtype)) + jnp.zeros_like(y)
    middle = points[PROBES // 2] + direction * (last - first) / 4
    slope = cost._slope(middle)
    _, pull_back = jax.vjp(cost, middle)
    coupling = jnp.abs(pull_back(direction)[0] - slope * direction)
    coupled = coupling > tolerance * jnp.maximum(steepest, jnp.abs(slope))
    return [(coupled & roomy, Status.INVALID), (falls, Status.NOT_CONVEX)]
