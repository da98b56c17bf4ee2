"""How far an optimum is from satisfying the KKT conditions, relative to the size of its data."""

import jax.numpy as jnp
from jax import Array

from jaxlac._core import rounding
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.cost import Cost
from jaxlac._problem.local import beside
from jaxlac._problem.optimum import PIN_BITS, Optimum


def _relative(error: Array, scale: Array) -> Array:
    worst = jnp.maximum(error, 0).max(axis=-1, keepdims=True)
    # Below this scale, numbers lose digits to underflow.
    return worst / jnp.maximum(scale, rounding.tiny(error.dtype) / rounding.eps(error.dtype))


def infeasibility(optimum: Optimum, bounds: Bounds) -> Array:
    """How far the prefix sums are outside their bounds, or off their pins."""
    y, active = optimum.y, optimum.active
    sums, (low, high) = jnp.cumsum(y, axis=-1), bounds.corridor(y.shape[-1])
    off_pin = jnp.where(active & PIN_BITS, jnp.abs(sums - bounds.pinned_sums(active)), 0)
    error = jnp.maximum(jnp.maximum(low - sums, sums - high), off_pin)
    return _relative(error, jnp.abs(y).sum(axis=-1, keepdims=True))


def kkt_residual(cost: Cost, optimum: Optimum, bounds: Bounds) -> Array:
    """The larger of the infeasibility and the distance from each level to the slopes beside y."""
    y, level = optimum.y, optimum.level
    before, after = beside(y)
    too_low = jnp.where(before > bounds.lower, cost._slope(before) - level, 0)
    too_high = jnp.where(after < bounds.upper, level - cost._slope(after), 0)
    # Where the levels are 0 the slopes' own scale is their change across the size of y.
    bend = jnp.abs(cost._curvature(y) * y)
    scale = (jnp.abs(level) + jnp.where(jnp.isfinite(bend), bend, 0)).max(axis=-1, keepdims=True)
    stationarity = _relative(jnp.maximum(too_low, too_high), scale)
    return jnp.maximum(stationarity, infeasibility(optimum, bounds))
