"""Teaching JAX that a host routine works row by row, so that it can be batched and sharded."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.experimental.custom_partitioning import custom_partitioning
from jax.sharding import NamedSharding, PartitionSpec

from jaxlac._core.placement import on_own_mesh, vary, varying_axes

Routine = Callable[..., Sequence[Array]]


def same_rank(operands: Sequence[Array]) -> list[Array]:
    """Add leading axes of length 1. Shared operands stay unbroadcast."""
    rank = max(x.ndim for x in operands)
    return [jax.lax.expand_dims(x, range(rank - x.ndim)) for x in operands]


def batch_shape(operands: Sequence[Any]) -> tuple[int, ...]:
    return np.broadcast_shapes(*(x.shape[:-1] for x in operands))


def varying_like(routine: Routine) -> Routine:
    """Inside `shard_map`, mark the results as varying over every axis that an operand does."""

    def call(*operands: Array) -> Sequence[Array]:
        axes = varying_axes(operands)
        return vary(list(routine(*vary(operands, axes))), axes)

    return call


def rowwise(routine: Routine) -> Routine:
    """Wrap a routine whose operands have one rank, and batch axes that broadcast.

    `vmap` then makes one call for the whole batch, and each device solves its own shard of it.
    """
    partitioned = custom_partitioning(lambda *operands: routine(*operands))

    def partition(mesh: Any, operands: Any, results: Any) -> Any:
        axes = _batch_axes(operands, [*results, *operands], lambda x: x.sharding)
        shardings = (
            [NamedSharding(mesh, _spec(x, axes)) for x in group] for group in (results, operands)
        )
        return mesh, routine, next(shardings), tuple(next(shardings))

    partitioned.def_partition(partition, sharding_rule=_sharding_rule)

    @jax.custom_batching.custom_vmap
    @on_own_mesh
    def batched(*operands: Array) -> Sequence[Array]:
        axes = _batch_axes(operands, operands, lambda x: jax.typeof(x).sharding)
        explicit = [s for x in operands if any((s := jax.typeof(x).sharding).spec)]
        if not explicit:
            return partitioned(*operands)
        mesh, specs = explicit[0].mesh, tuple(_spec(x, axes) for x in operands)
        placed = jax.sharding.reshard(operands, tuple(NamedSharding(mesh, s) for s in specs))
        local = jax.shard_map(
            varying_like(routine), mesh=mesh, in_specs=specs, out_specs=PartitionSpec(*axes)
        )
        return local(*placed)

    @batched.def_vmap
    def _(size: int, is_batched: Sequence[bool], *operands: Array) -> Any:
        results = batched(*(x if b else x[None] for x, b in zip(operands, is_batched, strict=True)))
        return results, [True] * len(results)

    return varying_like(lambda *operands: batched(*same_rank(operands)))


def _batch_axes(operands: Any, arrays: Any, sharding_of: Callable[[Any], Any]) -> list[Any]:
    """The mesh axes over which each batch axis is split, from the first array that is split."""
    count = len(batch_shape(operands))
    for x in arrays:
        axes = [*getattr(sharding_of(x), "spec", ()), *[None] * count][:count]
        if any(axes):
            return axes
    return [None] * count


def _spec(x: Any, axes: Sequence[Any]) -> PartitionSpec:
    return PartitionSpec(*(a if size > 1 else None for a, size in zip(axes, x.shape, strict=False)))


def _sharding_rule(mesh: Any, operands: Any, results: Any) -> Any:
    """Batch axes correspond; the ordered axis and shared axes are never split."""
    whole: list[str] = []

    def factors(x: Any) -> str:
        names = []
        for axis, size in enumerate(x.shape):
            if size == 1 or axis == len(x.shape) - 1:
                whole.append(f"whole{len(whole)}")
                names.append(whole[-1])
            else:
                names.append(f"batch{axis}")
        return " ".join(names)

    sides = [", ".join(map(factors, side)) for side in (operands, results)]
    return " -> ".join(sides), {"need_replication_factors": tuple(whole)}
