"""The weights of a quadratic cost that a dtype can resolve.

A level is a weight times a distance. If that product underflows or overflows, or if a light
coordinate's answer to a heavy one's level does, a search ends in the wrong place without a sign.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlac._core import rounding
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.solution import Status


def with_weights_checked(status: Array, z: Any, weights: Array, y: Array, bounds: Bounds) -> Array:
    """INVALID for each member whose weights are out of range, unless its set is at fault."""
    z, weights, y, bounds = jax.lax.stop_gradient((z, weights, y, bounds))
    # A huge z only holds y on a bound, and says nothing about the size of y.
    z = jnp.where(jnp.abs(z) < rounding.big_m(y.dtype, y.shape[-1]), z, 0)
    size = jnp.fmax(jnp.abs(y), jnp.abs(jnp.clip(z, bounds.lower, bounds.upper)))
    size = size.max(axis=-1, keepdims=True)
    size, least = jnp.where(size > 0, size, 1), rounding.safe_min(y.dtype)
    fits = (
        (weights * size >= least)
        & (weights * jnp.maximum(size, jnp.abs(z)) <= 1 / least)
        & (weights / weights.max(axis=-1, keepdims=True) >= rounding.tiny(y.dtype))
    )
    unrelated = (status == Status.INFEASIBLE.value) | (status == Status.UNBOUNDED.value)
    return jnp.where(fits.all(axis=-1, keepdims=True) | unrelated, status, Status.INVALID.value)


def out_of_range(weights: Any, dtype: Any) -> str:
    """The message for a member with these weights."""
    least, spread = rounding.safe_min(dtype), 1 / rounding.tiny(dtype)
    return (
        f"weights from {np.min(weights):.3g} to {np.max(weights):.3g} are beyond what {dtype} can "
        f"resolve here: each, times the size of y and z, must be between {least:.0e} and "
        f"{1 / least:.0e}, and none may be {spread:.0e} times another. Rescale or clip them"
    )
