"""A policy's parameters, as those that are trained and those that are carried along.

A module of Equinox or Flax also holds functions, flags, rates, counters, random keys and running
statistics.
"""

import enum
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlac._core.pytree import Pytree, static

# Where Flax Linen keeps running statistics among its variables.
LINEN_STATISTICS = jax.tree_util.DictKey("batch_stats")


class LeafRole(enum.Enum):
    TRAINED = enum.auto()
    CARRIED = enum.auto()


class PartitionedParams(Pytree):
    """A policy's parameters, split so that they pass through `jit` whatever they hold."""

    trained: Any
    """The parameters, with None for every other leaf."""
    carried: list[Any]
    structure: Any = static()
    roles: tuple[Any, ...] = static()
    """For each leaf a `LeafRole`, or the leaf itself if it is no array."""

    def __reduce__(self) -> Any:
        return partition, (combine(self),)


def partition(params: Any) -> Any:
    """`PartitionedParams`, or the parameters themselves if all of them are trained."""
    if isinstance(params, PartitionedParams):
        return params
    roles = tuple(_roles(params, jnp.number))
    if all(role is LeafRole.TRAINED for role in roles):
        return params
    leaves, structure = jax.tree.flatten(params)
    pairs = list(zip(leaves, roles, strict=True))
    trained = jax.tree.unflatten(
        structure, [x if role is LeafRole.TRAINED else None for x, role in pairs]
    )
    return PartitionedParams(
        trained, [x for x, role in pairs if role is LeafRole.CARRIED], structure, roles
    )


def combine(params: Any) -> Any:
    """A fresh copy, which a module may change as it is called."""
    if not isinstance(params, PartitionedParams):
        return jax.tree.map(lambda x: x, params)
    sources = {
        LeafRole.TRAINED: iter(jax.tree.leaves(params.trained)),
        LeafRole.CARRIED: iter(params.carried),
    }
    return jax.tree.unflatten(
        params.structure, [next(sources[x]) if isinstance(x, LeafRole) else x for x in params.roles]
    )


def trained(params: Any) -> Any:
    return params.trained if isinstance(params, PartitionedParams) else params


def with_trained(params: Any, new: Any) -> Any:
    return params._replace(trained=new) if isinstance(params, PartitionedParams) else new


def _is_a(x: Any, library: str, *names: str) -> bool:
    """By name, so that neither library need be installed."""
    return any(k.__module__.startswith(library) and k.__name__ in names for k in type(x).__mro__)


def _has_own_rule(x: Any) -> bool:
    return _is_a(x, "flax.", "Module", "Variable") or _is_a(x, "equinox.", "Module", "State")


def _roles(tree: Any, kind: Any) -> Iterator[Any]:
    """For each leaf. Arrays of this `kind` are trained, or none if it is None.

    Of Flax only a `Param` is trained, and of Equinox the floating arrays outside a `State`.
    """
    if _has_own_rule(tree):
        is_trained = _is_a(tree, "flax.", "Param") or _is_a(tree, "equinox.", "Module")
        kind = jnp.floating if is_trained else None
    for path, leaf in jax.tree.leaves_with_path(tree, lambda x: x is not tree and _has_own_rule(x)):
        if _has_own_rule(leaf):
            yield from _roles(leaf, kind)
        else:
            yield _role(leaf, None if LINEN_STATISTICS in path else kind)


def _role(leaf: Any, kind: Any) -> Any:
    if isinstance(leaf, jax.Array | np.ndarray | np.generic):
        return LeafRole.TRAINED if kind and jnp.issubdtype(leaf.dtype, kind) else LeafRole.CARRIED
    is_setting = kind is not jnp.number or isinstance(leaf, bool | str) or callable(leaf)
    return leaf if is_setting else LeafRole.TRAINED
