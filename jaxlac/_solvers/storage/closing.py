"""Whether a cycle can close at all, from its bounds alone.

The search for its multiplier cannot always tell. Far out, a shortfall is lost in the rounding of
the stock, and a cost that falls without bound ends the search before it has seen one.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._core import rounding
from jaxlac._problem.schedule import StorageProblem


def cannot_close(problem: StorageProblem, n: int) -> Array:
    """For each member, whether it is infeasible by more than rounding.

    From a start s, the most that the last stock can be is `min(cap, (1 - leak) * s + gain)`. A
    first pass finds those three, and so the greatest start that can be reached again. A second
    follows the range of the stock from there. The least stock is the most of its negative.
    """
    zeros = problem.zeros(n)
    tolerance = rounding.BOUND_ULPS * rounding.eps(zeros.dtype)

    def loose(x: Array) -> Array:
        return x + tolerance * jnp.abs(x)

    def both(upper: Any, lower: Any) -> Array:
        """Of shape (n, 2, *batch)."""
        return jnp.stack([jnp.moveaxis(x + zeros, -1, 0) for x in (upper, -lower)], axis=1)

    boxes = problem.flow.bounds, problem.stock.bounds
    flow, stock = (loose(both(box.upper, box.lower)) for box in boxes)
    added = flow + loose(both(problem.inflow, problem.inflow))
    steps = both(problem.retention, -problem.retention), added, stock

    def step(carry: Any, step: Any) -> Any:
        (cap, gain, leak), (kept, added, most) = carry, step
        cap = jnp.minimum(loose(kept * cap) + added, most)
        return (cap, loose(kept * gain) + added, kept * leak + (1 - kept)), cap.sum(axis=0) < 0

    def around(start: Array, _: None) -> Any:
        nothing = jnp.zeros_like(start)
        (cap, gain, leak), is_empty = jax.lax.scan(step, (start, nothing, nothing), steps)
        steady = jnp.where(leak > 0, gain / leak, jnp.where(gain < 0, -jnp.inf, jnp.inf))
        is_empty = is_empty.any(axis=0) | (steady == -jnp.inf).any(axis=0)
        return jnp.minimum(cap, steady + n * tolerance * jnp.abs(steady)), is_empty

    is_empty = jax.lax.scan(around, jnp.full_like(added[0], jnp.inf), length=2)[1]
    return is_empty.any(axis=0)[..., None]
