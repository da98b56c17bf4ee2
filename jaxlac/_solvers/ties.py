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
import numpy as np
from jax import Array

from jaxlac._core import rounding
from jaxlac._core.arrays import broadcasting, if_needed, is_last

# Two numbers tie if they are as near as a solver may have left them.
TIE_ULPS = rounding.TANGENT_ULPS
# The length of a bound that the solver has free, in units of the row's largest jump. A path passes
# one only if there is no other, to keep the equations independent.
LAST_RESORT = 2.0**40
# Equal kinks that free links join may share a surplus. Other paths must not tie, or they would join
# parts of the row that are apart. So a link is longer by so many tolerances, forwards and back.
# Any two serve that are well above 1, and not in a simple ratio.
LINK_PENALTIES = 4, 11
# Round a cycle that leaks, a surplus dwindles to nothing within 2 to this power of laps.
LEAK_ROUNDS = 40


class Contact(NamedTuple):
    """How the coordinates, or the links, lie at the optimum."""

    is_basic: Array
    """Whether the solver has it free. It may touch a bound or a kink all the same."""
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
    responds_to_slope: Array | bool = True
    """False in a run of equations that only a kink closes, as its jump takes up the change."""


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
    is_tied = (own.is_basic & own.is_touching) | (links.is_basic & links.is_touching)
    retention = retention + jnp.zeros_like(own.left + links.left)
    everywhere = jnp.ones_like(retention, bool)
    untied = [Role(x.is_basic & everywhere, everywhere, everywhere) for x in (own, links)]
    return if_needed(
        is_tied.any(), lambda: _on_shortest_paths(own, links, retention, cyclic), untied
    )


def _on_shortest_paths(own: Contact, links: Contact, retention: Array, cyclic: bool) -> list[Role]:
    """With r for the retention into the next step, the distance of equation i is

    d[i] = min(own[i], link[i] + r[i] d[i + 1], (link[i - 1] + d[i - 1]) / r[i - 1]).
    """
    largest = jnp.maximum(own.jump, links.jump).max(axis=-1, keepdims=True)
    unit = jnp.where(largest > 0, largest, 1)
    tolerance = rounding.eps(unit.dtype) ** 0.5

    def length(x: Contact) -> Array:
        """A kink may be left only if its multiplier is 0, so that the active set stays optimal."""
        is_slack = jnp.minimum(-x.left, x.right) < tolerance * x.jump
        may_leave = (x.jump > 0) & (x.is_basic | is_slack)
        otherwise = jnp.where(x.is_basic, LAST_RESORT, jnp.inf)
        return jnp.where(x.is_touching, jnp.where(may_leave, x.jump / unit, otherwise), 0)

    absorb, link, r = length(own), length(links), jnp.roll(retention, -1, -1)
    forth, back = (link * (1 + extra * tolerance) for extra in LINK_PENALTIES)
    # Without a cycle, the last link absorbs a surplus, and leads nowhere.
    is_end = is_last(link.shape[-1]) & (not cyclic)
    stop = jnp.where(is_end, jnp.minimum(absorb, forth), absorb)
    back = jnp.where(is_end, jnp.inf, back)
    forwards = stop, jnp.where(is_end, jnp.inf, forth), r
    backwards = [jnp.flip(x, -1) for x in (stop, jnp.roll(back / r, 1, -1), 1 / retention)]
    stop, step, scale = map(jnp.stack, zip(forwards, backwards, strict=True))
    both = _shortest(stop, step, scale, cyclic)
    distance = jnp.minimum(both[0], jnp.flip(both[1], -1))
    next_distance = jnp.where(is_end, 0, r * jnp.roll(distance, -1, -1))

    def is_shortest(path: Array, least: Array) -> Array:
        return (path <= least * (1 + tolerance)) & (path < jnp.inf)

    def follows(x: Contact, detour: Array) -> Array:
        return (x.jump == 0) | ~is_shortest(x.jump / unit, detour)

    on_path = is_shortest(forth + next_distance, distance)
    on_path |= is_shortest(back + distance, next_distance) | (link == 0)
    is_free_ring = (link == 0).all(axis=-1, keepdims=True) & cyclic
    return [
        Role(is_shortest(absorb, distance), follows(own, distance), distance == 0),
        Role(on_path, follows(links, distance + next_distance), (distance == 0) | is_free_ring),
    ]


def _shortest(stop: Array, step: Array, scale: Array, cyclic: bool) -> Array:
    """Solves `x[i] = min(stop[i], step[i] + scale[i] * x[i + 1])` on a ring.

    An infinite step cuts the ring. Each round doubles the span of the paths that have been tried.
    """
    n, least = stop.shape[-1], rounding.safe_min(stop.dtype)

    def one_round(paths: Any, span: Any) -> Any:
        (stop, step, scale), (offset, is_short) = paths, span

        def doubled() -> tuple[Array, ...]:
            far_stop, far_step, far_scale = (jnp.roll(x, -offset, -1) for x in paths)
            product = jnp.clip(scale * far_scale, least, 1 / least)
            return jnp.minimum(stop, step + scale * far_stop), step + scale * far_step, product

        may_improve = (step < stop) & (scale > least) & (is_short | (scale < 1))
        return if_needed(may_improve.any(), doubled, paths), None

    spans = [2**k for k in range(n.bit_length() + LEAK_ROUNDS * cyclic)]
    rounds = np.array([x % n for x in spans], np.int32), np.array([x < n for x in spans])
    stop, step, scale = jax.lax.scan(one_round, (stop, step, scale), rounds)[0]
    return jnp.where(scale > least, stop, jnp.minimum(stop, step))
