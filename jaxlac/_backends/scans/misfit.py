"""Judging an answer's sums and levels. The kernels' misfit.h has the same rule."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxlac._core import rounding
from jaxlac._core.arrays import shift
from jaxlac._problem.bounds import Bounds


def misfit(y: Array, level: Array, terms: Array, bounds: Bounds, whole: bool = False) -> Array:
    """Distances are relative to the sum of |y|, and changes of level to the levels.

    Between `whole` numbers no distance is rounding, so it counts as it is.
    """
    sums, (low, high) = jnp.cumsum(y, axis=-1), bounds.corridor(y.shape[-1])
    # A bound may be a running sum of bounds on y, which drifts by up to an ulp at each step.
    drift = jnp.where((y <= bounds.lower) | (y >= bounds.upper), jnp.abs(sums), 0)
    mass = (jnp.abs(y) + drift / rounding.CONFIRMED_ULPS).sum(axis=-1, keepdims=True)
    mass, scale = (jnp.maximum(x, rounding.faint(y.dtype)) for x in (mass, jnp.abs(level) + terms))
    mass = jnp.ones_like(mass) if whole else mass
    below, above = (sums - low) / mass, (high - sums) / mass
    # The level may rise only across a prefix on its upper bound, and fall only across a lower one.
    rise = (shift(level, -1, 0) - level) / jnp.maximum(scale, shift(scale, -1, 0))
    errors = [-below, -above, jnp.minimum(rise, above), jnp.minimum(-rise, below)]
    errors += [(bounds.lower - y) / mass, (y - bounds.upper) / mass]
    return functools.reduce(jnp.maximum, errors).max(axis=-1, keepdims=True, initial=0)
