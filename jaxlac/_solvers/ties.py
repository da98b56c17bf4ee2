"""The active set for the derivative of y, where constraints are met with multipliers of 0.

A row is a chain of balance equations. Each has its own coordinate, and a link to the next: a stock,
or a prefix sum. A bound or a kink that moves leaves a surplus in one of them. That must pass along
links until a coordinate, or the last link, absorbs it.

If y is differentiable, a surplus and a shortfall take the same route. That route passes no bound,
which would block one of them. It is the cheapest for both, and so for their sum, in which a kink
costs the jump of its slope. So the elements on the shortest paths, with jumps for lengths, are
free, and all others that touch a bound or a kink are held.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._core import rounding
from jaxlac._core.arrays import broadcasting, if_needed, is_last

# Two numbers tie if they are as near as a solver may have left them.
TIE_ULPS = rounding.TANGENT_ULPS
# The length of a bound that the solver has free, in units of the row's largest jump. A path passes
# one only if there is no other, to keep the equations independent.
LAST_RESORT = 2.0**40


class Contact(NamedTuple):
    """How the coordinates, or the links, lie."""

    is_free: Array
    """In the solver's active set."""
    is_touching: Array
    left: Array
    right: Array
    """The slopes on each side, less the level. They differ only on a kink."""

    @property
    def jump(self) -> Array:
        jump = self.right - self.left
        return jnp.where(self.is_touching & jnp.isfinite(jump), jump, 0)


class Role(NamedTuple):
    """What the coordinates, or the links, do in the derivative of y."""

    is_free: Array
    follows: Array | bool = True
    """Whether it moves with what holds it. It lets a kink pass if that is the shorter path."""
    feels_force: Array | bool = True
    """Whether a change of its slope counts. Not where the kinks on a path take up the change."""


def roles(
    own: Contact, links: Contact, has_surplus: bool, retention: Any = 1, cyclic: bool = False
) -> list[Role]:
    """Those of the coordinates and of the links. If only slopes change, no path is needed."""
    if not has_surplus:
        return [Role(~x.is_touching) for x in (own, links)]
    return _roles_if_tied(*jax.lax.stop_gradient((own, links, retention)), cyclic)


@functools.partial(jax.jit, static_argnums=3)
@broadcasting
def _roles_if_tied(own: Contact, links: Contact, retention: Array, cyclic: bool) -> list[Role]:
    tied = (own.is_free & own.is_touching) | (links.is_free & links.is_touching)
    ones = jnp.ones_like(own.left + links.left + retention)
    solvers = [Role(x.is_free & (ones > 0), ones > 0, ones > 0) for x in (own, links)]
    return if_needed(
        tied.any(), lambda: _on_shortest_paths(own, links, retention * ones, cyclic), solvers
    )


def _on_shortest_paths(own: Contact, links: Contact, retention: Array, cyclic: bool) -> list[Role]:
    largest = jnp.maximum(own.jump, links.jump).max(axis=-1, keepdims=True)
    unit = jnp.where(largest > 0, largest, 1)
    tolerance = rounding.eps(unit.dtype) ** 0.5

    def length(x: Contact) -> Array:
        """A kink may be left only if its multiplier is 0, so that the active set stays optimal."""
        may_leave = (x.jump > 0) & (
            x.is_free | (jnp.minimum(-x.left, x.right) < tolerance * x.jump)
        )
        otherwise = jnp.where(x.is_free, LAST_RESORT, jnp.inf)
        return jnp.where(x.is_touching, jnp.where(may_leave, x.jump / unit, otherwise), 0)

    # Equal kinks between the same inside links share a surplus. Other paths must not tie, or they
    # would join parts of the row that are apart. So links are lengthened, more so backwards.
    absorb, link = length(own), length(links)
    forth, back = link * (1 + 4 * tolerance), link * (1 + 11 * tolerance)
    is_open = is_last(link.shape[-1]) & (not cyclic)
    kept = jnp.roll(retention, -1, -1)
    ground = jnp.where(is_open, jnp.minimum(absorb, forth), absorb)
    back = jnp.where(is_open, jnp.inf, back)
    onwards = ground, jnp.where(is_open, jnp.inf, forth), kept
    backwards = ground, jnp.roll(back / kept, 1, -1), jnp.roll(1 / kept, 1, -1)
    both = _shortest(
        *(jnp.stack([x, jnp.flip(y, -1)]) for x, y in zip(onwards, backwards, strict=True))
    )
    here = jnp.minimum(both[0], jnp.flip(both[1], -1))
    beyond = jnp.where(is_open, 0, kept * jnp.roll(here, -1, -1))

    def is_shortest(path: Array, least: Array) -> Array:
        return (path <= least * (1 + tolerance)) & (path < jnp.inf)

    def follows(x: Contact, detour: Array) -> Array:
        return (x.jump == 0) | ~is_shortest(x.jump / unit, detour)

    passes = is_shortest(forth + beyond, here) | is_shortest(back + here, beyond) | (link == 0)
    is_ring = (link == 0).all(axis=-1, keepdims=True) & cyclic
    return [
        Role(is_shortest(absorb, here), follows(own, here), here == 0),
        Role(passes, follows(links, here + beyond), (here == 0) | is_ring),
    ]


def _shortest(stop: Array, step: Array, scale: Array) -> Array:
    """Solves `x[i] = min(stop[i], step[i] + scale[i] * x[i + 1])` on a ring.

    Each round doubles the span of the paths, and all but a few rows need only some rounds.
    """
    n, least = stop.shape[-1], rounding.safe_min(stop.dtype)

    def may_improve(state: Any) -> Array:
        stop, step, scale, _, span = state
        # Round a ring that leaks, a surplus dwindles to nothing.
        return ((step < stop) & (scale > least) & ((span < n) | (scale < 1))).any()

    def doubled(state: Any) -> Any:
        stop, step, scale, offset, span = state
        far = jnp.roll(jnp.stack([stop, step, scale]), -offset, -1)
        stop, step = jnp.minimum(stop, step + scale * far[0]), step + scale * far[1]
        scale = jnp.clip(scale * far[2], least, 1 / least)
        return stop, step, scale, 2 * offset % n, span + jnp.minimum(span, n - span)

    one = jnp.ones((), jnp.int32)
    stop, step, scale, *_ = jax.lax.while_loop(may_improve, doubled, (stop, step, scale, one, one))
    return jnp.where(scale > least, stop, jnp.minimum(stop, step))
