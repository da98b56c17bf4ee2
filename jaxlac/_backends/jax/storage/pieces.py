"""A piecewise-quadratic cost at given points. Twin: common/storage/cost.h."""

import jax.numpy as jnp
from jax import Array

from jaxlac._core.arrays import is_last
from jaxlac._problem.schedule import PiecewiseQuadratic


def slope(cost: PiecewiseQuadratic, x: Array) -> Array:
    """To the right of x."""
    starts, ends = _intervals(cost)
    slopes = _slopes_within(cost, x[..., None, :])
    return jnp.where((starts <= x[..., None, :]) & (starts < ends), slopes, -jnp.inf).max(axis=-2)


def change(cost: PiecewiseQuadratic, before: Array, after: Array) -> Array:
    """The integral of the slope, which keeps the digits that two values would cancel."""
    a, b = (jnp.clip(x[..., None, :], *_intervals(cost)) for x in (before, after))
    parts = jnp.where(a == b, 0, (b - a) * _slopes_within(cost, a / 2 + b / 2))
    return parts.sum(axis=(-2, -1))[..., None]


def with_last_between(cost: PiecewiseQuadratic, lower: Array, upper: Array) -> PiecewiseQuadratic:
    """The same cost, with narrower bounds at the last step."""
    points = cost.breakpoints.clip(lower[..., None], upper[..., None])
    slopes = (_slopes_within(cost, x) for x in (points[..., :-1, :], points[..., 1:, :]))
    pairs = zip((points, *slopes), cost, strict=True)
    return PiecewiseQuadratic(*(jnp.where(is_last(points.shape[-1]), *pair) for pair in pairs))


def _intervals(cost: PiecewiseQuadratic) -> tuple[Array, Array]:
    return cost.breakpoints[..., :-1, :], cost.breakpoints[..., 1:, :]


def _slopes_within(cost: PiecewiseQuadratic, x: Array) -> Array:
    """At the point of each interval that is nearest to x, from the nearer end."""
    (starts, ends), first, last = _intervals(cost), cost.start_slopes, cost.end_slopes
    x, rate = x.clip(starts, ends), jnp.where(ends > starts, (last - first) / (ends - starts), 0)
    return jnp.where(x - starts < ends - x, first + rate * (x - starts), last - rate * (ends - x))
