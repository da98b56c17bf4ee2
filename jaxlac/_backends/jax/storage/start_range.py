"""A range for a cycle's start that holds an optimal one, and is not much wider than it need be.

In a wide range two trials of the cycle's search could put the start at opposite ends, and their
weighted mean would lose its digits. So the bounds first say from which starts the cycle can close.
If those go far, the store is solved from a few given starts back to the same stock. That cost is
convex in the start, so its slope says on which side the optimum lies. Twin: start_range.h.

The least stock is the most of its negative, so an axis of two sides serves both.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._backends.jax.storage import dynamic_program, pieces
from jaxlac._core import rounding
from jaxlac._problem.schedule import QuadraticStore
from jaxlac._problem.solution import Status


def start_range(store: QuadraticStore, zeros: Array) -> tuple[Array, Array, Array]:
    """Its two ends, and whether the cycle can close. `zeros` has the shape of y."""
    feasible, can_close = _feasible_starts(store, zeros)
    lower, upper = (store.stock.breakpoints[..., side, -1:] for side in (0, -1))
    centre = jnp.clip(0, -feasible[1], feasible[0]).clip(lower, upper)
    least = rounding.KKT_ULPS * rounding.eps(zeros.dtype) * jnp.abs(centre)
    radius = rounding.RADIUS_FACTOR * jnp.maximum(_typical_amount(store), least)

    def end(side: tuple[Array, Array]) -> Array:
        sign, furthest = side
        reach = jnp.where(can_close, furthest - sign * centre, 0)
        return centre + sign * _distance(store, centre, radius, sign, reach)

    above, below = jax.lax.map(end, (jnp.array([1, -1], zeros.dtype), feasible))
    return jnp.maximum(below, lower), jnp.minimum(above, upper), can_close


def _feasible_starts(store: QuadraticStore, zeros: Array) -> tuple[Array, Array]:
    """On each side a bound on them, and whether there are any, but for rounding.

    From a start s, the most that the last stock can be is `min(cap, (1 - leak) * s + gain)`. A
    first lap finds those three, and so the greatest start that can be reached again. A second
    follows the range of the stock from there. A lap backwards finds the greatest start from which
    no bound is broken.
    """
    eps, far = rounding.eps(zeros.dtype), 4 * rounding.far_stock(zeros.dtype)

    def loose(x: Array, ulps: float = rounding.BOUND_ULPS) -> Array:
        return x + ulps * eps * jnp.abs(x)

    def sides(upper: Any, lower: Any) -> Array:
        """Of shape (n, 2, *batch)."""
        return jnp.stack([jnp.moveaxis(x + zeros, -1, 0) for x in (upper, -lower)], axis=1)

    def forwards(carry: Any, step: Any) -> Any:
        (cap, gain, leak), (kept, added, most) = carry, step
        cap = jnp.minimum(loose(kept * cap) + added, most)
        return (cap, loose(kept * gain) + added, kept * leak + (1 - kept)), cap.sum(axis=0) < 0

    def lap(start: Array, _: None) -> Any:
        nothing = jnp.zeros_like(start)
        (cap, gain, leak), is_empty = jax.lax.scan(forwards, (start, nothing, nothing), steps)
        steady = jnp.where(leak > 0, loose(gain / leak, rounding.BOUND_ULPS * store.n), far)
        falls_short = ((leak == 0) & (gain < 0)).any(axis=0)
        return jnp.minimum(cap, steady), is_empty.any(axis=0) | falls_short

    def backwards(later: Array, step: Any) -> Any:
        kept, added, most = step
        return loose(((jnp.minimum(later, most) + added[::-1]) / kept).clip(-far, far)), None

    tables = store.flow.breakpoints, store.stock.breakpoints
    flow, stock = (sides(x[..., -1, :], x[..., 0, :]) for x in tables)
    inflow = sides(store.inflow, store.inflow)
    added = loose(flow, rounding.UNBRACKETED_ULPS) + loose(inflow, rounding.UNBRACKETED_ULPS)
    steps = sides(store.retention, -store.retention), added, loose(stock)
    anywhere = jnp.full_like(added[0], far)
    ahead, is_empty = jax.lax.scan(lap, anywhere, length=2)
    behind = jax.lax.scan(backwards, anywhere, steps, reverse=True)[0]
    return jnp.minimum(ahead, behind)[..., None], ~is_empty.any(axis=0)[..., None]


def _typical_amount(store: QuadraticStore) -> Array:
    """The largest inflow; or else the narrower box, as a wide one may stand for none; or else 1."""
    tables = store.flow.breakpoints, store.stock.breakpoints
    width = jnp.minimum(*((x[..., -1, :] - x[..., 0, :]).max(-1, keepdims=True) for x in tables))
    inflow = jnp.abs(store.inflow).max(axis=-1, keepdims=True)
    is_moderate = (width > 0) & (width < rounding.far_stock(width.dtype) / 2)
    return jnp.where(inflow > 0, inflow, jnp.where(is_moderate, width, 1))


def _distance(
    store: QuadraticStore, centre: Array, radius: Array, sign: Array, reach: Array
) -> Array:
    """How far from the centre the range ends on one side, where feasible starts go to `reach`.

    It is the radius times the least power of WIDENING beyond which the cost does not fall. The
    exponent is doubled and then bisected. The last power before the reach is not tried.
    """
    base = float(rounding.WIDENING)

    def bisect(exponents: tuple[Array, Array]) -> tuple[Array, Array]:
        falls, rises = exponents
        trial = jnp.minimum(2 * falls + 2, jnp.floor((falls + rises) / 2))
        is_further = _falls_beyond(store, centre + sign * radius * base**trial, sign)
        going = rises - falls > 1
        return jnp.where(going & is_further, trial, falls), jnp.where(
            going & ~is_further, trial, rises
        )

    unlimited = jnp.ceil((jnp.log(jnp.maximum(reach, radius)) - jnp.log(radius)) / jnp.log(base))
    unlimited = jnp.maximum(unlimited - 1, 0)
    exponents = jnp.full_like(unlimited, -1), unlimited
    exponent = jax.lax.while_loop(lambda x: (x[1] - x[0] > 1).any(), bisect, exponents)[1]
    return radius * base ** jnp.where(exponent == unlimited, exponent + 2, exponent)


def _falls_beyond(store: QuadraticStore, start: Array, sign: Array) -> Array:
    """A start that proves infeasible is within rounding of those that are not, so it says yes."""
    pinned = store._replace(stock=pieces.with_last_between(store.stock, start, start))
    found = dynamic_program.solve(pinned, start, start, 0)[0]
    first, last = (store.retention * found.level)[..., :1], found.level[..., -1:]
    own = pieces.slope(store.stock, start)[..., -1:]
    terms = jnp.abs(first) + jnp.abs(last) + jnp.abs(own)
    noise = rounding.TANGENT_ULPS * rounding.eps(start.dtype) * terms
    return (found.status != Status.OK.value) | (sign * (last + own - first) < -noise)
