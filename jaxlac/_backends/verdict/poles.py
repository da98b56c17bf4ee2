"""Keeping y off the poles on its bounds."""

import jax.numpy as jnp
from jax import Array

from jaxlac._backends.contract import Backend
from jaxlac._core import rounding
from jaxlac._core.arrays import if_needed
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.cost import Cost
from jaxlac._problem.local import next_float
from jaxlac._problem.solution import Status


def off_poles(cost: Cost, y: Array, bounds: Bounds, backend: Backend) -> Array:
    """y, with each coordinate that was rounded onto a pole at the nearest float inside.

    If the set itself forces one there, y stays, and the cost there decides the status.
    """
    if not cost._may_have_poles:
        return y
    held = ((y <= bounds.lower) | (y >= bounds.upper)) & (y != 0) & (bounds.lower < bounds.upper)
    return if_needed(held.any(), lambda: _moved_in(cost, y, held, bounds, backend), y)


def _moved_in(cost: Cost, y: Array, held: Array, bounds: Bounds, backend: Backend) -> Array:
    steep = held & ~(jnp.isfinite(cost._slope(y)) & jnp.isfinite(cost(y)))
    low, high = steep & (y <= bounds.lower), steep & (y >= bounds.upper)
    margin = rounding.SQUEEZE_ULPS * rounding.eps(y.dtype) * jnp.abs(y)
    inner = bounds._replace(
        lower=jnp.where(low, jnp.minimum(y + margin, bounds.upper), bounds.lower),
        upper=jnp.where(high, jnp.maximum(y - margin, bounds.lower), bounds.upper),
    )
    roomy = backend.check(inner, y.shape[-1]) == Status.OK.value
    return jnp.where(roomy & low, next_float(y, 1), jnp.where(roomy & high, next_float(y, -1), y))
