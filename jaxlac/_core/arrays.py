"""What users pass as arrays: conversion, dtypes and shapes."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlac._core.compiling import jit_for_work
from jaxlac._core.labels import from_table, labelled_like

Shape = tuple[int, ...]
P = ParamSpec("P")
T = TypeVar("T")


def broadcasting(function: Callable[P, T]) -> Callable[P, T]:
    """Let arrays of different rank meet, as ours are meant to, whatever the user has set."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.numpy_rank_promotion("allow"):
            return function(*args, **kwargs)

    return call


def weak(values: Any) -> Array:
    """An array that, like a Python scalar, adopts the dtype of the arrays it meets."""
    return _weak(values if isinstance(values, jax.Array) else np.asarray(values, float))


@jit_for_work()
def _weak(values: Any) -> Array:
    zeros = jnp.full(np.shape(values), 0.0)
    return zeros.at[...].set(jnp.asarray(values, zeros.dtype))


def as_floats(values: Any) -> Array:
    values = jnp.asarray(values)
    return values if jnp.issubdtype(values.dtype, jnp.floating) else weak(values)


def fits(values: Any) -> bool:
    """False for integers that are too large for JAX, which would wrap or refuse them."""
    dtype: np.dtype
    if isinstance(values, int):
        dtype, least, most = np.dtype(np.int64), values, values
    elif isinstance(values, np.ndarray | np.generic) and values.dtype.kind in "iu" and values.size:
        dtype, least, most = values.dtype, int(values.min()), int(values.max())
    else:
        return True
    limits = np.iinfo(jax.dtypes.canonicalize_dtype(dtype))
    return limits.min <= least and most <= limits.max


def unwrapped(values: Any) -> Any:
    """The same, but as floats if they do not fit."""
    if fits(values):
        return values
    return labelled_like(values, weak(values.astype(float))) if np.ndim(values) else float(values)


def as_leaf(values: Any, name: str) -> Any:
    """Turn a list or a pandas object into one pytree leaf, and large integers into floats."""
    if isinstance(values, list | tuple | range):
        if any(isinstance(item, jax.Array) for item in jax.tree.leaves(values)):
            return jnp.asarray(jax.tree.map(unwrapped, values))
        return weak(np.asarray(values, dtype=float))
    if hasattr(values, "to_numpy"):
        return unwrapped(from_table(values, name))
    if isinstance(values, np.ndarray) and values.dtype.kind in "OSUM":
        raise ValueError(f"{name} must hold numbers only, but has dtype {values.dtype}")
    return unwrapped(values)


def result_dtype(tree: Any) -> np.dtype:
    """The dtype of an answer: that of the floating arrays among the inputs, or JAX's default."""
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(tree)]
    if any(jnp.issubdtype(t.dtype, jnp.complexfloating) for t in types):
        raise ValueError("inputs must be real, not complex")
    floats = {t.dtype for t in types if jnp.issubdtype(t.dtype, jnp.floating) and not t.weak_type}
    if len(floats) == 1:
        return floats.pop()
    widths = [max(dtype.itemsize, 4) for dtype in floats]
    return np.dtype(f"f{max(widths)}") if widths else jnp.result_type(float)


def working_dtype(dtype: np.dtype) -> np.dtype:
    """Half precision cannot hold a prefix sum, so it is computed in float32."""
    return dtype if dtype.itemsize >= 4 else np.dtype("float32")


def cast(tree: T, dtype: np.dtype) -> T:
    return jax.tree.map(lambda leaf: jax.lax.convert_element_type(leaf, dtype), tree)


def problem_shape(shapes: Mapping[str, Shape], length_from: str | None = None) -> Shape:
    """Broadcast the named shapes to (*batch, n). The argument `length_from` fixes n if it can."""
    listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
    try:
        shape = jax.lax.broadcast_shapes(*shapes.values())
    except (TypeError, ValueError):
        raise ValueError(f"shapes do not match: {listed}") from None
    if not shape:
        raise ValueError("every input is a scalar: give one of them an axis of length n")
    if length_from is not None and shapes[length_from] and shapes[length_from][-1] != shape[-1]:
        raise ValueError(f"the last axis of {length_from} is shorter than the others: {listed}")
    if shape[-1] == 0:
        raise ValueError(f"the last axis needs at least one coordinate: {listed}")
    return shape


def joint_zeros(tree: Any) -> Array:
    """Zeros with the joint shape and placement of the leaves, to start a loop from.

    Under `shard_map` or explicit sharding a loop's carry must have its final type from the start,
    which `jnp.zeros(shape)` does not give. The sum itself is never computed.
    """
    return jnp.zeros_like(functools.reduce(jnp.add, jax.tree.leaves(tree)))


def shift(x: Array, by: int, fill: Any) -> Array:
    """Move x along the last axis, towards its end if `by` is positive."""
    padding = [(0, 0, 0)] * (x.ndim - 1) + [(by, -by, 0)]
    return jax.lax.pad(x, jnp.asarray(fill, x.dtype), padding)


def if_needed(needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    """Like `lax.cond`, but still skipped under `vmap` when no member needs it."""
    return jax.lax.while_loop(
        lambda state: state[0], lambda _: (jnp.zeros_like(needed), compute()), (needed, otherwise)
    )[1]


def chosen(condition: Array, yes: T, no: T) -> T:
    """`where` for each leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def is_last(n: int) -> Array:
    return jnp.arange(n) == n - 1


def is_concrete(tree: Any) -> bool:
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def choose(name: str, value: Any, options: tuple[str, ...]) -> None:
    if not (isinstance(value, str) and value in options):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")


def positive_int(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}")
    return int(value)
