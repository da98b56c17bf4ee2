"""The active set for the derivative of y, where constraints are met with multipliers of 0.

If y is differentiable along some direction, it stays on every bound that it touches, since it could
not leave one on both sides. So all of them are held, as far as they are linearly independent.

A row is a chain of balance equations. Each has its own coordinate, and a link to the next: a stock,
or a prefix sum. The held ones are independent if every equation can reach a free coordinate, or a
free last link, through free links. A block is a run of equations that free links join.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._core import rounding
from jaxlac._core.arrays import if_needed, is_last

# Two numbers tie if they are as near as a solver may have left them.
TIE_ULPS = rounding.TANGENT_ULPS


class Freedom(NamedTuple):
    """Of the coordinates or of the links. The rest are held."""

    is_inside: Array
    is_tied: Array
    """Whether the solver has it free, although it touches a bound or a kink."""


def must_stay_free(own: Freedom, links: Freedom, leaks: Array | None) -> tuple[Array, Array]:
    """The fewest tied coordinates and links. `leaks` is for a cycle: whether it loses any stock."""
    own, links, leaks = jax.lax.stop_gradient((own, links, leaks))
    tied = own.is_tied | links.is_tied
    nothing = jnp.zeros_like(tied | own.is_inside | links.is_inside)
    return if_needed(tied.any(), lambda: _spanning(own, links, leaks), (nothing, nothing))


def _spanning(own: Freedom, links: Freedom, leaks: Array | None) -> tuple[Array, Array]:
    n = own.is_tied.shape[-1]
    last, place = is_last(n), jnp.arange(n, dtype=jnp.int32)
    ends, walls = ~links.is_inside, ~(links.is_inside | links.is_tied)
    if leaks is None:
        anchors, choices = (x | (last & link) for x, link in zip(own, links, strict=True))
        ends, walls = ends | last, walls | last
    else:
        # With a leak, a ring of free links can itself absorb any change.
        is_ring = ~ends.any(axis=-1, keepdims=True)
        anchors, choices = own.is_inside | (is_ring & leaks), own.is_tied
        ends |= is_ring & last

    def ahead(marked: Array) -> Array:
        """How far it is to the next that is marked. It is over n if there is none."""
        at = jax.lax.cummin(jnp.where(marked, place, 3 * n), marked.ndim - 1, reverse=True)
        return (at if leaks is None else jnp.minimum(at, at[..., :1] + n)) - place

    def behind(marked: Array) -> Array:
        return jnp.flip(ahead(jnp.flip(marked, -1)), -1)

    to_end, to_start = ahead(ends), behind(jnp.roll(ends, 1, -1))

    def in_block(marked: Array) -> Array:
        return (ahead(marked) <= to_end) | (behind(marked) <= to_start)

    # A block without an anchor keeps its last tied coordinate, or else a link towards an anchor.
    chosen = choices & ~in_block(anchors) & (ahead(jnp.roll(choices, -1, -1)) >= to_end)
    anchored = in_block(anchors | choices)
    goes_on = ahead(anchored) <= jnp.minimum(ahead(walls), n)
    linked = (~anchored & goes_on) | jnp.roll(~anchored & ~goes_on, -1, -1)
    if leaks is None:
        linked = jnp.where(last, chosen & ~own.is_tied, linked)
    return chosen & own.is_tied, linked & links.is_tied
