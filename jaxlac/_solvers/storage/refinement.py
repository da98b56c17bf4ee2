"""Breakpoints for a closer surrogate of a cost, around the last answer.

The slope is interpolated between them, so for a smooth cost the error falls about quadratically,
as in Newton's method. Further out they are spaced geometrically, which keeps long steps safe.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlac._core import rounding
from jaxlac._problem.inversion import Inversion
from jaxlac._problem.optimum import AT_LOWER, AT_UPPER, FREE
from jaxlac._problem.schedule import Term, merged
from jaxlac._solvers.storage.conditions import Condition


class Hint(NamedTuple):
    """What the last surrogate says about the next."""

    move: Array
    """How far x has just come."""
    response: Array
    """Where the true slope meets the level. As a breakpoint, it finds a hidden kink."""


def refined(known: Array, x: Array, hint: Hint, size: Array) -> Array:
    """The breakpoints that are known, and new ones. `size` is the largest amount in the row."""
    move, response = hint
    miss = response - x
    size = jnp.where(size > 0, size, jnp.abs(miss).max(axis=-1, keepdims=True))
    size = jnp.where(size > 0, size, 1)
    recent = jnp.maximum(jnp.abs(move), jnp.abs(miss)).max(axis=-1, keepdims=True)
    nearest = rounding.NEAREST * jnp.clip(
        recent, rounding.KKT_ULPS * rounding.eps(x.dtype) * size, size
    )
    powers = jnp.linspace(0, 1, rounding.SPACINGS, dtype=x.dtype)[:, None]
    distances = nearest[..., None] * (rounding.FURTHEST * size / nearest)[..., None] ** powers
    centre = x[..., None, :]
    around = [centre - distances[..., ::-1, :], centre, centre + distances]
    own = [point[..., None, :] for point in (x + miss / 2, response, response + miss)]
    return merged([jnp.concatenate(around, axis=-2), *own, known])


def polished(now: Condition, before: Array, noise: Array) -> tuple[Array, Array, Hint]:
    """x, what holds it, and a hint. x becomes the response if that is within `noise` of it.

    A graph cannot tell apart breakpoints that are nearer than its own rounding. Beside a pole, as
    of `x log x`, the slope changes a great deal between those.
    """
    x, lower, upper = now.x, now.term.bounds.lower, now.term.bounds.upper
    response = _response(now.term, x, now.level)
    # Where the cost is nearly linear, the response to a level that is right to rounding is far off.
    is_wrong = now.errors() > rounding.TARGET_ULPS * rounding.eps(x.dtype)
    response = jnp.where(is_wrong & (jnp.abs(response) < rounding.far_stock(x.dtype)), response, x)
    snaps = is_wrong & (jnp.abs(response - x) <= noise)
    state = jnp.where(response <= lower, AT_LOWER, jnp.where(response >= upper, AT_UPPER, FREE))
    return (
        jnp.where(snaps, response, x),
        jnp.where(snaps, state, now.state),
        Hint(x - before, response),
    )


def _response(term: Term, x: Array, level: Array) -> Array:
    """The point nearest to x at which the slope meets the level, or else a bound."""
    lower, upper = (side + jnp.zeros_like(x) for side in term.box())
    slope = term.cost.slope(x)
    rises = (slope < level) | (jnp.isnan(slope) & (x <= lower))
    low, high = jnp.where(rises, x, lower), jnp.where(rises, upper, x)
    side = jnp.where(rises, 1, -1).astype(x.dtype)
    found = Inversion(term.cost.slope, level, low, high, x, x, side).run(slope != level)[0]
    return jnp.clip(found, lower, upper)
