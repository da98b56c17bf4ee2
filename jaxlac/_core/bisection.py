"""Bisection on the bit patterns of floats, which ends at any scale."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._core import rounding


def resolution(x: Array) -> Array:
    """The width at which a bracket around x counts as closed."""
    ulps = rounding.BRACKET_ULPS * rounding.eps(x.dtype)
    return ulps * jnp.abs(x) + rounding.tiny(x.dtype)


def bisect(near: Array, far: Array, seed: Array, far_is_open: Array, growth: Array) -> Array:
    """A magnitude between `near` and `far`, halfway between their bit patterns.

    That ends in 64 steps at any scale, but it jumps to an absurd exponent when an end is zero or
    open. Such a step goes no further than a factor `growth` from `far`, or from `seed`.
    """
    bits = jnp.dtype(f"int{8 * near.dtype.itemsize}")
    # Below the resolution at 0, so that a bracket that closes in on 0 collapses.
    least = jnp.maximum(near, rounding.tiny(near.dtype) / 2)
    a, b = (jax.lax.bitcast_convert_type(x, bits) for x in (least, far))
    middle = jax.lax.bitcast_convert_type(a + ((b - a) >> 1), near.dtype)
    return jnp.where(
        far_is_open,
        jnp.where(seed > 0, jnp.minimum(jnp.maximum(middle, seed), seed * growth), middle),
        jnp.where(near == 0, jnp.maximum(middle, far / growth), middle),
    )


def growth_in(round: Array, like: Array) -> Array:
    """How far a bisection may reach towards an open end: a power of 2 that grows with the round.

    It grows slowly at first, while the data's scale is the best guess, and then fast enough to
    cross the range of floats.
    """
    exponent = jnp.where(round < rounding.NEWTON_ROUNDS, 1 + round // 2, round)
    info = jnp.finfo(like.dtype)
    bits = jnp.dtype(f"int{info.bits}")
    biased = jnp.minimum(exponent, info.maxexp - 1).astype(bits) + (info.maxexp - 1)
    return jax.lax.bitcast_convert_type(biased << info.nmant, like.dtype)
