"""`nearest` in JAX, by Goldfarb and Idnani's dual active-set method. Twin: cpu/cuts/nearest.h.

The point is always the nearest one on its active rows. The most broken row joins them, and a row
leaves when its multiplier would turn negative. Their pseudoinverse is kept by updates of rank one,
which unlike rotations need no loop.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlac._core.rounding import NEAREST_DEPENDENT, NEAREST_SLACK
from jaxlac._solvers.cuts.namespaces import repeat

NONE = -1


class State(NamedTuple):
    """`active`, `normals`, `inverse` and `weights` have a row for each coordinate, 0 if unused."""

    point: Array
    active: Array
    normals: Array
    inverse: Array
    weights: Array
    joining: Array
    """The row that is being met, or NONE at the end."""
    its_weight: Any = 0.0
    conflict: Any = False
    steps: Any = 0


def solve(rows: Array, limits: Array, low: Array, high: Array) -> tuple[Array, Array, Array]:
    count, size = rows.shape
    limits, places = jnp.concatenate([limits, -low, high]), jnp.arange(size)

    def most_broken(z: Array, active: Array) -> Array:
        excess = jnp.concatenate([rows @ z, -z, z]) - limits
        excess = excess.at[jnp.where(active == NONE, len(limits), active)].set(0, mode="drop")
        return jnp.where(excess.max() > NEAREST_SLACK * jnp.sqrt(z @ z), excess.argmax(), NONE)

    def normal_of(index: Array) -> Array:
        of_box = (places + size == index - count) * 1.0 - (places == index - count)
        return jnp.where(index < count, rows[jnp.minimum(index, count - 1)], of_box)

    def step(old: State) -> State:
        # The row is `shares @ normals + rest`. The second pass removes the errors of the first.
        normal = normal_of(old.joining)
        shares = old.inverse @ normal
        shares += old.inverse @ (normal - shares @ old.normals)
        rest, unused = normal - shares @ old.normals, old.active == NONE
        rest = jnp.where((rest @ rest > NEAREST_DEPENDENT**2) & unused.any(), rest, 0)

        excess = jnp.maximum(normal @ old.point - limits[old.joining], 0)
        to_meet = jnp.where(rest.any(), excess / (rest @ rest), jnp.inf)
        falls = shares > NEAREST_DEPENDENT * jnp.abs(shares).max()
        to_leave = jnp.where(falls, jnp.maximum(old.weights, 0) / shares, jnp.inf)
        length = jnp.minimum(to_meet, to_leave.min())
        conflict, joins = ~(length < jnp.inf), to_meet <= to_leave.min()

        place = places == jnp.where(joins, unused.argmax(), to_leave.argmin())
        direction = jnp.where(joins, rest, place @ old.inverse)
        dual = direction / (direction @ direction)
        inverse = old.inverse - jnp.outer(jnp.where(joins, shares, old.inverse @ direction), dual)
        point = old.point - jnp.where(conflict, 0, length) * rest
        weights = jnp.where(place, joins * (old.its_weight + length), old.weights - length * shares)
        active = jnp.where(place & ~conflict, jnp.where(joins, old.joining, NONE), old.active)
        return State(
            point,
            active,
            jnp.where(place[:, None], joins * normal, old.normals),
            jnp.where(place[:, None], joins * dual, inverse),
            # In a conflict the joining row and these multiples of the active ones add up to 0.
            jnp.where(conflict, -shares, weights),
            jnp.where(joins & ~conflict, most_broken(point, active), old.joining),
            jnp.where(conflict, 1, jnp.where(joins, 0, old.its_weight + length)),
            conflict,
            old.steps + 1,
        )

    def going(state: State) -> Array:
        return (state.joining != NONE) & ~state.conflict & (state.steps < 20 * size + 20)

    zeros, none = jnp.zeros_like(low), jnp.full(size, NONE)
    square = jnp.outer(zeros, zeros)
    end = repeat(
        jnp, going, step, State(zeros, none, square, square, zeros, most_broken(zeros, none))
    )
    indices, weights = jnp.append(end.active, end.joining), jnp.append(end.weights, end.its_weight)
    weights = jnp.where(jnp.arange(count)[:, None] == indices, weights.clip(0), 0).sum(axis=1)
    return end.point, weights, end.conflict
