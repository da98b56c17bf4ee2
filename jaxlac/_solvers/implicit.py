"""The derivative of an optimum over its active set, defined once for every solver and back end.

These are tangents; JAX transposes them for the backward pass. docs/gradients.md derives them.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxlac._backends.select import BackendChoice
from jaxlac._core.arrays import shift
from jaxlac._core.placement import on_own_mesh, vary, varying_axes
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.optimum import AT_LOWER, AT_UPPER, BOX_BITS, FREE

T = TypeVar("T")


def is_free(active: Array) -> Array:
    return active & BOX_BITS == FREE


def block_ratio(x: Array, weight: Array, active: Array, backend: BackendChoice) -> Array:
    """Over each block, sum(x) / sum(weight of the free coordinates); 0 in a free tail.

    That solves `weight * t = x` among the t that are constant on blocks. Saying so lets JAX
    transpose and differentiate it without looking inside the back end.
    """
    x, weight, active = vary((x, weight, active), varying_axes((x, weight, active)))
    fixed = jax.lax.stop_gradient(weight)

    def solve(_: Any, b: Array) -> Array:
        return backend.run(lambda chosen, *inputs: chosen.block_ratio(*inputs), b, fixed, active)

    def apply(t: Array) -> Array:
        return jnp.where(is_free(active), weight * t, 0)

    # `active >= 0` always holds. The `where` gives x the shape and sharding of the active set.
    return jax.lax.custom_linear_solve(apply, jnp.where(active >= 0, x, 0), solve, symmetric=True)


def bound_tangents(active: Array, d_bounds: Bounds) -> tuple[Array, Array]:
    """How the coordinates that bounds hold move, and how the pinned sums do."""
    return held_tangent(active, d_bounds), jax.tree.map(instantiate, d_bounds).pinned_sums(active)


def held_tangent(active: Array, d_bounds: Bounds) -> Array:
    state, (lower, upper) = active & BOX_BITS, map(instantiate, (d_bounds.lower, d_bounds.upper))
    return jnp.where(state == AT_UPPER, upper, jnp.where(state == AT_LOWER, lower, 0))


def supply_tangent(d_held: Array, d_pinned: Array) -> Array:
    """Terms that add up, over a block, to the change in what its free coordinates must sum to."""
    return d_pinned - shift(d_pinned, 1, 0) - d_held


def nearest_move(
    active: Array, wanted: Array, d_held: Array, d_pinned: Array, backend: BackendChoice
) -> Array:
    """The move of y that follows the active bounds, and is otherwise nearest to `wanted`."""
    free = is_free(active)
    wanted, one = jnp.where(free, wanted, 0), jnp.ones(1, d_held.dtype)
    share = block_ratio(supply_tangent(d_held, d_pinned) - wanted, one, active, backend)
    return jnp.where(free, wanted + share, d_held)


@functools.partial(jax.jit, static_argnums=5)
def tangent(
    active: Array,
    curvature: Array,
    d_slope: Array,
    d_held: Array,
    d_pinned: Array,
    backend: BackendChoice,
) -> tuple[Array, Array]:
    """The tangents of y and of the levels, where the slopes at a fixed y change by `d_slope`.

    A curvature may be 0. The moves and the prices solve one symmetric system, so the backward pass
    is one call too.
    """
    inputs = (active, curvature, -d_slope, supply_tangent(d_held, d_pinned))
    active, curvature, force, supply = vary(inputs, varying_axes(inputs))
    free = is_free(active)
    force, curvature = jnp.where(free, force, 0), jnp.where(free, curvature, 0)
    rate = jnp.where(free, 1 / jax.lax.stop_gradient(curvature), 0)

    def solve(_: Any, sides: tuple[Array, Array]) -> tuple[Array, Array]:
        return backend.run(lambda chosen, *x: chosen.solve_kkt_system(*x), *sides, rate, active)

    def joined(a: Array, b: Array) -> tuple[Array, Array]:
        """Returns (a, b), each made to depend on both.

        JAX transposes a linear solve only if every part of its right-hand side is a tangent.
        """
        return jnp.where(active >= 0, a, b), jnp.where(active >= 0, b, a)

    def apply(unknowns: tuple[Array, Array]) -> tuple[Array, Array]:
        move, price = (jnp.where(free, x, 0) for x in unknowns)
        return joined(curvature * move + price, move)

    sides = joined(force, supply)
    move, d_price = joined(*jax.lax.custom_linear_solve(apply, sides, solve, symmetric=True))
    return d_held + move, -d_price


def envelope(slope: Array, level: Array, active: Array, d_held: Array, d_pinned: Array) -> Array:
    """What the moving bounds add to the value, for each coordinate: minus multiplier times move."""
    reduced_gradient = jnp.where(is_free(active), 0, slope - level)
    return reduced_gradient * d_held + (level - shift(level, -1, 0)) * d_pinned


def masked_jvp(function: Callable[[T], Any], tree: T, d_tree: T, masks: Sequence[Any]) -> Any:
    """The tangent of `function(tree)`, through only the leaves that move.

    Each leaf's tangent is dropped where its mask is False. A failed member's NaN then cannot reach
    a parameter that it shares with the others.
    """
    leaves, structure = jax.tree.flatten(tree)
    moving = {
        i: jnp.where(mask, d, 0)
        for i, (d, mask) in enumerate(zip(jax.tree.leaves(d_tree), masks, strict=True))
        if not isinstance(d, SymbolicZero) and d.dtype != jax.dtypes.float0
    }

    def partial(changed: dict[int, Array]) -> Any:
        return function(
            jax.tree.unflatten(structure, [changed.get(i, x) for i, x in enumerate(leaves)])
        )

    # A shared leaf takes the shape and the sharding of its masked tangent.
    primals = {i: vary(leaves[i] + jnp.zeros_like(d), varying_axes(d)) for i, d in moving.items()}
    return jax.jvp(partial, (primals,), (moving,))[1]


def is_moving(tangents: Any) -> bool:
    """Whether JAX does not know, while tracing, that all of these are 0."""
    return not all(isinstance(d, SymbolicZero) for d in jax.tree.leaves(tangents))


def instantiate(d: Any) -> Array:
    """A zero that broadcasts to the shape of `d`, and so suits any sharding."""
    return jnp.zeros((1,) * len(d.shape), d.dtype) if isinstance(d, SymbolicZero) else d


def zero_tangent(tree: Any) -> Any:
    """The tangent of results that have none."""
    return zero_from_primal(tree, symbolic_zeros=True)


def reverse_mode(
    function: Callable[..., T], inspect: Callable[[Any, Any], None] | None = None
) -> Callable[..., T]:
    """A `jax.custom_vjp` whose backward pass is the transpose of `function`'s tangent rule.

    Its forward pass calls `function`, so second derivatives work too. `inspect` sees the
    cotangents that go in and come out.
    """

    @on_own_mesh
    def forward(*inputs: Any) -> Any:
        return jax.vjp(function, *inputs)

    @on_own_mesh
    def backward(pull_back: Any, cotangents: Any) -> Any:
        gradients = pull_back(cotangents)
        if inspect is not None:
            inspect(cotangents, gradients)
        return gradients

    wrapped = jax.custom_vjp(function)
    wrapped.defvjp(forward, backward)
    return wrapped
