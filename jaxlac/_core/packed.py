"""A pytree with its scalars gathered into one vector for each dtype.

On a GPU each array that a loop carries costs a launch in every turn, however small it is.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._core.pytree import Pytree, static


class Packed(Pytree):
    groups: dict[str, Any]
    """Those vectors, by the name of their dtype, and under "" a list of the other leaves."""
    places: tuple[str, ...] = static()
    """The group of each leaf."""
    structure: Any = static()

    @classmethod
    def of(cls, tree: Any) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        places = tuple(map(_group_of, leaves))
        groups = {
            name: [x for x, place in zip(leaves, places, strict=True) if place == name]
            for name in places
        }
        return cls(
            {name: jnp.stack(x) if name else x for name, x in groups.items()}, places, structure
        )

    def unpacked(self) -> Any:
        members = {name: iter(group) for name, group in self.groups.items()}
        return self.structure.unflatten([next(members[name]) for name in self.places])


def _group_of(x: Array) -> str:
    """Stacking would change a weak type."""
    kind = jax.typeof(x)
    return "" if kind.shape or kind.weak_type else str(kind.dtype)
