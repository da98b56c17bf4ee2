"""What `solve` and `minimize` share: batching over members, and building the `Solution`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._core.arrays import Shape, shift
from jaxlac._problem.optimum import AT_LOWER, AT_UPPER, BOX_BITS, Optimum
from jaxlac._problem.solution import Solution

T = TypeVar("T")


def over_members(function: Callable[[Any], T], rows: Any, batch: Shape) -> T:
    """`vmap` over the leading axes of `rows`, whose leaves broadcast to (*batch, any length)."""
    if not batch:
        return function(rows)
    leaves, structure = jax.tree.flatten(rows)
    leading = [x.ndim > len(batch) for x in leaves]
    axes = [
        0 if lead and x.shape[0] == batch[0] else None
        for x, lead in zip(leaves, leading, strict=True)
    ]
    leaves = [
        x[0] if lead and axis is None else x
        for x, lead, axis in zip(leaves, leading, axes, strict=True)
    ]

    def member(leaves: list[Array]) -> T:
        return over_members(function, jax.tree.unflatten(structure, leaves), batch[1:])

    return jax.vmap(member, in_axes=(axes,))(leaves)


def report(optimum: Optimum, value: Array, slope: Array, residual: Array, dtype: Any) -> Solution:
    """The public form of an optimum. `value` and `residual` have a last axis of length 1."""
    prices = 0 - optimum.level
    return Solution(
        y=optimum.y.astype(dtype),
        value=value[..., 0].astype(dtype),
        prices=prices.astype(dtype),
        multipliers=(prices - shift(prices, -1, 0)).astype(dtype),
        bound_multipliers=bound_multipliers(optimum.active, optimum.level, slope).astype(dtype),
        status=optimum.status[..., 0],
        steps=optimum.steps[..., 0],
        residual=residual[..., 0].astype(dtype),
    )


def bound_multipliers(active: Array, level: Array, slope: Array) -> Array:
    """NaN for a failed member, whose active set is empty."""
    nothing = jax.lax.stop_gradient(jnp.where(jnp.isnan(level), level, 0))
    state = active & BOX_BITS
    return jnp.where((state == AT_LOWER) | (state == AT_UPPER), level - slope, nothing)
