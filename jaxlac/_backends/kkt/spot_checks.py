"""Spot checks that a callable is separable and convex."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._core import rounding
from jaxlac._core.rounding import PROBES
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.prepared import PreparedCost
from jaxlac._problem.solution import Status


def spot_checks(cost: PreparedCost, y: Array, bounds: Bounds) -> list[tuple[Array, Status]]:
    """Spot checks that a callable is separable and convex. Passing them is no proof."""
    (start, end), tolerance = (
        cost.evaluation_interval(bounds, jnp.zeros_like(y)),
        rounding.eps(y.dtype) ** 0.5,
    )
    ordinary = jnp.abs(y) < rounding.max_argument(y.dtype)
    centre = jnp.clip(jnp.where(ordinary, y, 0), start, end)
    size = jnp.abs(centre).max(axis=-1, keepdims=True)
    radius = jnp.where(size > 0, 2 * size, 1)
    if cost.traits.integer:
        radius = jnp.maximum(radius, PROBES)
    first, last = (jnp.maximum(start, centre - radius), jnp.minimum(end, centre + radius))
    shares = (jnp.arange(PROBES, dtype=y.dtype) + rounding.PROBE_OFFSET) / PROBES
    points = first + (last - first) * jnp.expand_dims(shares, range(1, y.ndim + 1))
    values, slopes = jax.vmap(lambda y: (cost.value(y), cost.slope(y)))(points)
    slopes = jnp.where(jnp.isfinite(values) & jnp.isfinite(slopes), slopes, jnp.nan)
    # Where a slope's terms cancel, its rounding error is relative to those terms.
    steepest = jnp.nanmax(jnp.abs(slopes), axis=0) + cost.slope_terms(points[PROBES // 2])
    # In a sliver of a box the slopes differ by rounding alone.
    has_interior = last - first > tolerance * radius
    falls = (slopes[1:] < slopes[:-1] - tolerance * steepest).any(axis=0) & has_interior

    # A separable cost's tangent is its slope times the direction. These entries all differ.
    direction = jnp.cos(jnp.arange(y.shape[-1], dtype=y.dtype)) + jnp.zeros_like(y)

    def is_coupled(point: Array) -> Array:
        _, pull_back = jax.vjp(cost.value, point)
        [slope] = pull_back(jnp.ones_like(point))
        coupling = jnp.abs(pull_back(direction)[0] - slope * direction)
        return coupling > tolerance * jnp.maximum(steepest, jnp.abs(slope))

    # A penalty on a peak, a sum or a ramp may be 0 at most points. So these are high, low, jagged
    # and near y.
    jagged = jnp.where(jnp.arange(y.shape[-1]) % 2 == 0, points[0], points[-1])
    tested = jnp.stack([points[-1], points[0], jagged, jnp.clip(centre, points[0], points[-1])])
    coupled = jax.vmap(is_coupled)(tested + direction * (last - first) / (4 * PROBES)).any(axis=0)
    return [(coupled & has_interior, Status.INVALID), (falls, Status.NOT_CONVEX)]
