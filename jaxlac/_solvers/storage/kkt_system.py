"""A store's KKT system, linearised on its active set. It is tridiagonal, and bordered for a cycle.

It is solved as a control problem, by a Riccati recursion. That is linear in the forces and moves,
so JAX can transpose it. Where the active set is degenerate, a move that has no equation is 0, and
a multiplier that has none does not change.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._core import rounding
from jaxlac._core.arrays import joint_zeros

# The border's 2 x 2 system is scaled to entries of about 1. It counts as singular below this.
SINGULAR_ULPS = 32


class Element(NamedTuple):
    """A flow or a stock. If it is held it moves by `move`; if not, its slope changes by
    `force + curvature * its move`."""

    is_held: Array
    curvature: Array
    move: Array
    force: Array


class Steps(NamedTuple):
    flow: Element
    stock: Element
    retention: Array
    inflow: Array
    """What is added to the move of each stock."""


class Moves(NamedTuple):
    y: Array
    stock: Array
    level: Array
    start: Array


class CostToGo(NamedTuple):
    """Its slope is `offset + curvature * stock`. If it is pinned, the stock must equal `offset`."""

    is_pinned: Array
    curvature: Array
    offset: Array


def with_start(steps: Steps, start: Array) -> Moves:
    """From a given move of the start, to a free end."""
    zero = jnp.zeros_like(start)
    return _solve(steps, CostToGo(zero == 0, zero, start), CostToGo(zero != 0, zero, zero))


def with_cycle(steps: Steps, stiffness: Array) -> Moves:
    """The start and the last stock are tied by springs to a point, and are priced alike.

    That keeps the open system regular. The point and the price are then chosen to leave both
    springs slack. `stiffness` is any curvature of the problem's own scale.
    """

    def opened(steps: Steps, point: Any, pull: Any) -> Moves:
        first, last = (stiffness * (side * pull - point) for side in (1, -1))
        return _solve(steps, *(CostToGo(stiffness < 0, stiffness, x) for x in (first, last)))

    def ends(moves: Moves) -> tuple[Array, Array]:
        return moves.start, moves.stock[..., -1:]

    still = jnp.zeros_like(stiffness)
    flow, stock = (x._replace(move=still, force=still) for x in (steps.flow, steps.stock))
    unforced = Steps(flow, stock, steps.retention, still)
    units = jnp.eye(2, dtype=stiffness.dtype)
    both = jax.vmap(lambda unit: opened(unforced, *unit))(units)
    by_point, by_pull = (Moves(*(x[i] for x in both)) for i in range(2))
    forced = opened(steps, 0, 0)
    (a, c), (b, d) = ends(by_point), ends(by_pull)
    point, pull = _least_squares(1 - a, -b, 1 - c, -d, *ends(forced))
    return Moves(
        *(x + point * p + pull * q for x, p, q in zip(forced, by_point, by_pull, strict=True))
    )


def _least_squares(
    a: Array, b: Array, c: Array, d: Array, u: Array, v: Array
) -> tuple[Array, Array]:
    """The pseudo-inverse of [[a, b], [c, d]], times (u, v)."""
    least = SINGULAR_ULPS * rounding.eps(a.dtype)
    determinant, size = a * d - b * c, a * a + b * b + c * c + d * d
    regular = (determinant**2 > least**2 * size) & (size > least**2)
    scale = _reciprocal(jnp.where(regular, determinant, size), size > least**2)
    return (
        scale * jnp.where(regular, d * u - b * v, a * u + c * v),
        scale * jnp.where(regular, a * v - c * u, b * u + d * v),
    )


def _reciprocal(x: Array, exists: Array) -> Array:
    return jnp.where(exists, 1 / jnp.where(exists, x, 1), 0)


def _solve(steps: Steps, first: CostToGo, last: CostToGo) -> Moves:
    """`first` is the cost of the start, and `last` an extra one of the last stock."""

    def back(later: CostToGo, step: Steps) -> tuple[CostToGo, CostToGo]:
        flow, stock, retention, inflow = step
        pinned = later.is_pinned | stock.is_held
        curvature = jnp.where(pinned, 0, later.curvature + stock.curvature)
        offset = jnp.where(later.is_pinned, later.offset, later.offset + stock.force)
        here = CostToGo(pinned, curvature, jnp.where(stock.is_held, stock.move, offset))

        # The best flow is linear in what the stock would be without it, and so is the slope.
        rate, base = _best_flow(flow, here)
        responds = _is_determined(flow, here)
        curvature = jnp.where(responds, -flow.curvature * rate, curvature)
        offset = jnp.where(pinned, here.offset - base, here.offset + here.curvature * base)
        offset = jnp.where(responds, -flow.force - flow.curvature * base, offset)
        pinned &= flow.is_held
        offset = jnp.where(
            pinned, (offset - inflow) * (1 / retention), retention * (offset + curvature * inflow)
        )
        return CostToGo(pinned, retention**2 * curvature, offset), here

    def forth(carry: tuple[Array, Array], both: tuple[Steps, CostToGo]) -> Any:
        (stock, slope), ((flow, own, retention, inflow), here) = carry, both
        drift = retention * stock + inflow
        rate, base = _best_flow(flow, here)
        y = base + rate * drift
        stock = jnp.where(own.is_held, own.move, drift + y)
        level = jnp.where(
            here.is_pinned, slope * (1 / retention), -here.offset - here.curvature * stock
        )
        level = jnp.where(_is_determined(flow, here), flow.force + flow.curvature * y, level)
        return (stock, level + own.force + own.curvature * stock), (y, stock, level)

    # Only the coefficients, which are never tangents, may set the shape.
    zeros = joint_zeros([steps.flow.curvature, steps.stock.curvature, steps.retention])
    steps = jax.tree.map(lambda x: jnp.moveaxis(_like(zeros, x), -1, 0), steps)
    first, last = jax.tree.map(lambda x: _like(zeros[..., :1], x)[..., 0], (first, last))
    later, to_go = jax.lax.scan(back, last, steps, reverse=True)
    opening = Element(first.is_pinned, first.curvature, first.offset, first.offset)
    start = _best_flow(opening, later)[1]
    slope = jnp.where(first.is_pinned, 0, first.offset + first.curvature * start)
    found = jax.lax.scan(forth, (start, slope), (steps, to_go))[1]
    y, stock, level = (jnp.moveaxis(x, 0, -1) for x in found)
    return Moves(y, stock, level, start[..., None])


def _like(zeros: Array, x: Array) -> Array:
    """x, with the shape and the sharding of `zeros`."""
    return jnp.where(zeros == 0, x, x)


def _is_determined(flow: Element, later: CostToGo) -> Array:
    """Whether the flow is free, and an equation says how it moves."""
    return ~flow.is_held & (later.is_pinned | (flow.curvature + later.curvature > 0))


def _best_flow(flow: Element, later: CostToGo) -> tuple[Array, Array]:
    """It is `base + rate * drift`, where `drift` is the stock without it. Returns (rate, base)."""
    total = flow.curvature + later.curvature
    compliance = _reciprocal(total, total > 0)
    rate = jnp.where(later.is_pinned, -1, -later.curvature * compliance)
    base = jnp.where(later.is_pinned, later.offset, -(flow.force + later.offset) * compliance)
    return jnp.where(flow.is_held, 0, rate), jnp.where(flow.is_held, flow.move, base)
