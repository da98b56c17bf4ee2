"""Keeping JAX's types consistent under `shard_map` and explicit sharding."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import PartitionSpec

P = ParamSpec("P")
T = TypeVar("T")


def _types(tree: Any) -> Iterator[Any]:
    return (jax.typeof(x) for x in jax.tree.leaves(tree) if isinstance(x, jax.core.Tracer))


def varying_axes(tree: Any) -> frozenset[Any]:
    """The axes of an enclosing `shard_map` over which any leaf differs."""
    return frozenset().union(*(t.manual_axis_type.varying for t in _types(tree)))


def vary(tree: T, axes: frozenset[Any]) -> T:
    """The same values, marked as differing over these axes."""

    def mark(x: Any) -> Any:
        missing = tuple(axes - varying_axes(x))
        return jax.lax.pcast(x, missing, to="varying") if missing else x

    return jax.tree.map(mark, tree) if axes else tree


def on_own_mesh(function: Callable[P, T]) -> Callable[P, T]:
    """Trace in the explicit mesh of the arguments, even if the caller has not set it.

    Otherwise the constants that the function makes belong to no mesh, and `vmap` rejects them.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        meshes = (t.sharding.mesh for t in _types((args, kwargs)))
        mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
        if mesh is None:
            return function(*args, **kwargs)
        current = jax.sharding.get_abstract_mesh()
        with jax.sharding.use_abstract_mesh(mesh if current.empty else current):
            placed = jax.tree.map(
                lambda x: on_mesh(x) if isinstance(x, jax.core.Tracer) else x, args
            )
            return function(*placed, **kwargs)

    return call


def on_mesh(x: jax.Array) -> jax.Array:
    """A constant, on the explicit mesh if there is one. Loops under `vmap` need it to be."""
    if jax.sharding.get_abstract_mesh().explicit_axes and jax.typeof(x).sharding.mesh.empty:
        return jax.sharding.reshard(x, PartitionSpec())
    return x


def placed_like(x: jax.Array, function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """On an explicit mesh, JAX asks where the result of a gather is to be."""
    if not (axes := jax.sharding.get_abstract_mesh().explicit_axes):
        return function
    return jax.sharding.auto_axes(function, axes=axes, out_sharding=jax.typeof(x).sharding.spec)


def replicated(function: Callable[..., T]) -> Callable[..., T]:
    """For a function that mixes rows. On an explicit mesh, every device gets its whole result."""
    if not (axes := jax.sharding.get_abstract_mesh().explicit_axes):
        return function
    return jax.sharding.auto_axes(function, axes=axes, out_sharding=PartitionSpec())


def on_device(x: Any) -> jax.Array:
    """Like `jnp.asarray`, which for a NumPy array compiles a program."""
    return x if isinstance(x, jax.Array) else jax.device_put(x)


def counter() -> jax.Array:
    return on_mesh(jax.numpy.int32(0))


def is_spread(x: Any) -> bool:
    """Whether part of an array is known only to other processes."""
    return isinstance(x, jax.Array) and not (x.is_fully_addressable or x.is_fully_replicated)


def gathered(tree: T) -> T:
    """Concrete arrays, whole in this process. Where they span processes, all must call this."""
    if jax.process_count() == 1:
        return tree

    def whole(x: Any) -> Any:
        if is_spread(x):
            return multihost_utils.process_allgather(x, tiled=True)
        return x if getattr(x, "is_fully_addressable", True) else np.asarray(x)

    return jax.tree.map(whole, tree)


def own_part(x: Any) -> np.ndarray:
    """What this process holds of an array, found without waiting for the others."""
    if not is_spread(x):
        return np.asarray(x)
    shards = {str(shard.index): shard.data for shard in x.addressable_shards}
    return np.concatenate([np.asarray(shard) for shard in shards.values()])


def agreed(x: np.ndarray) -> np.ndarray:
    """The first process's float64 array, in every process. All must call this."""
    if jax.process_count() == 1:
        return x
    return np.array(multihost_utils.broadcast_one_to_all(x.view(np.uint32))).view(np.float64)
