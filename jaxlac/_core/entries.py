"""An argument with several entries, each of which broadcasts like a bound."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlac._core.arrays import Shape, as_floats, as_leaf


def as_entries(values: Any, name: str) -> Any:
    """A list of arrays stays one leaf an entry. Anything else is one leaf, with entries first."""
    if isinstance(values, list | tuple) and not all(isinstance(x, int | float) for x in values):
        return tuple(as_leaf(x, f"{name}[{i}]") for i, x in enumerate(values))
    return as_leaf(values, name)


def entry_shapes(values: Any, name: str) -> dict[str, Shape]:
    if isinstance(values, tuple):
        return {f"{name}[{i}]": np.shape(x) for i, x in enumerate(values)}
    if not np.ndim(values):
        raise ValueError(f"{name} must be a list, or an array with an axis for its entries")
    return {f"{name} (each one)": np.shape(values)[1:]}


def listed(values: Any) -> tuple[Array, ...]:
    return tuple(as_floats(values[i]) for i in range(len(values)))


def stacked(values: Any) -> Array:
    """Floats of shape (*batch, n or 1, entries)."""
    if isinstance(values, tuple):
        columns = jnp.stack(jnp.broadcast_arrays(*listed(values)), axis=-1)
    else:
        columns = jnp.moveaxis(as_floats(values), 0, -1)
    return columns if columns.ndim > 1 else columns[None]
