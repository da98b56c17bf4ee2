"""Conditional value at risk over a sample."""

import jax
import jax.numpy as jnp
from jax import Array


def tail_weights(costs: Array, level: float) -> Array:
    """Weights that add up to 1 over the worst `1 - level` of the costs, ties sharing evenly.

    The quantile comes from bisection on counts, which unlike a sort needs only sums across devices.
    """
    costs = jax.lax.stop_gradient(costs)
    info, tail = jnp.finfo(costs.dtype), (1 - level) * costs.size
    bits = jax.lax.bitcast_convert_type(costs, jnp.dtype(f"int{info.bits}"))
    ranks = jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        enough = (ranks > middle).astype(costs.dtype).sum() >= tail
        return jnp.where(enough, middle + 1, low), jnp.where(enough, high, middle)

    _, quantile = jax.lax.fori_loop(0, info.bits, halve, (ranks.min(), ranks.max()))
    above, tied = (ranks > quantile).astype(costs.dtype), (ranks == quantile).astype(costs.dtype)
    return (above + tied * (tail - above.sum()) / tied.sum()) / tail
