"""The base of every immutable pytree in the package."""

import dataclasses
import json
from collections.abc import Iterable
from typing import Any, Self, dataclass_transform

import jax

from jaxlac._core.arrays import unwrapped


class StablyPickled(type):
    """The metaclass of public classes. It lets _pickles.py choose the name that a pickle stores."""


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Mark a field as part of the tree's structure, not one of its leaves."""
    return dataclasses.field(default=default, metadata={"static": True})


def _without_large_integers(field: Any) -> Any:
    """For a field that passes no constructor, as it comes from a pickle or from `jax.tree.map`."""
    return tuple(map(unwrapped, field)) if type(field) is tuple else unwrapped(field)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Pytree(metaclass=StablyPickled):
    """Subclasses become frozen dataclasses that pass through JAX's transformations."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [f.name for f in fields if f.metadata.get("static")]
        leaves = [f.name for f in fields if f.name not in fixed]

        def flatten(tree: Pytree) -> tuple[list[Any], tuple[Any, ...]]:
            values = vars(tree)
            return [values[name] for name in leaves], tuple(values[name] for name in fixed)

        def flatten_with_keys(tree: Pytree) -> tuple[list[Any], tuple[Any, ...]]:
            children, structure = flatten(tree)
            keys = map(jax.tree_util.GetAttrKey, leaves)
            return list(zip(keys, children, strict=True)), structure

        def unflatten(structure: tuple[Any, ...], children: Iterable[Any]) -> Pytree:
            # JAX rebuilds trees around placeholders, which a constructor must not convert.
            tree, values = object.__new__(cls), map(_without_large_integers, children)
            vars(tree).update(zip([*leaves, *fixed], [*values, *structure], strict=True))
            return tree

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
        # For `jax.export`. The name is stored, so it must not depend on where the class lives.
        if cls.__module__.startswith("jaxlac."):
            jax.export.register_pytree_node_serialization(
                cls,
                serialized_name=f"jaxlac.{cls.__name__}",
                serialize_auxdata=lambda structure: json.dumps(structure).encode(),
                deserialize_auxdata=lambda stored: tuple(json.loads(stored)),
            )

    def __setstate__(self, stored: dict[str, Any]) -> None:
        """A field that is newer than the pickle gets its default."""
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        vars(self).update({field.name: field.default for field in fields})
        vars(self).update({name: _without_large_integers(x) for name, x in stored.items()})

    def _replace(self, **changes: Any) -> Self:
        tree = object.__new__(type(self))
        vars(tree).update(vars(self), **changes)
        return tree
