"""Sorted columns of numbers, one for each coordinate or one for all, and lookups in them.

A kernel reads a table where it lies. It knows the two lookups by name, as in special.py.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._core.arrays import Shape, joint_zeros
from jaxlac._core.fast_paths import FastPath
from jaxlac._core.placement import placed_like
from jaxlac._core.pytree import Pytree, static


class Table(Pytree):
    """Columns of `count` entries. They lie end to end, so that the leaf is (*batch, any length)."""

    entries: Array
    count: int = static()

    @classmethod
    def of(cls, columns: Array) -> "Table":
        """From shape (*batch, n or 1, count)."""
        *batch, n, count = columns.shape
        return cls(columns.reshape(*batch, n * count), count)

    @property
    def shape(self) -> Shape:
        """That of one entry from each column."""
        return (*self.entries.shape[:-1], self.entries.shape[-1] // self.count)

    @property
    def rows(self) -> Array:
        """Of shape (*batch, count, n or 1)."""
        return self._columns.swapaxes(-1, -2)

    def rank(self, x: Array) -> Array:
        """How many entries are at most x. The columns must not fall."""
        if self._is_single:
            return (self.entries <= x).astype(jnp.int32)
        return jaxlac_rank(self._columns, x)

    def __getitem__(self, index: Array) -> Array:
        """An index beyond either end gives the entry at that end."""
        if self._is_single:
            return self.entries + jnp.zeros_like(index, self.entries.dtype)
        return jaxlac_take(self._columns, index)

    @property
    def _is_single(self) -> bool:
        """A known demand, which is common, needs no search."""
        return self.count == 1 and FastPath.FEW_PIECES.enabled

    @property
    def _columns(self) -> Array:
        return self.entries.reshape(*self.shape, self.count)


@jax.custom_jvp
def jaxlac_take(columns: Array, index: Array) -> Array:
    return _take(columns, index)


jaxlac_take.defjvp(lambda x, d: (jaxlac_take(*x), _take(d[0], x[1])))


def _take(columns: Array, index: Array) -> Array:
    def gather(columns: Array, index: Array) -> Array:
        columns = jnp.expand_dims(columns, tuple(range(index.ndim + 1 - columns.ndim)))
        return jnp.take_along_axis(columns, index[..., None], axis=-1, mode="clip")[..., 0]

    index = jnp.clip(index, 0, columns.shape[-1] - 1) + jnp.zeros_like(columns[..., 0], index.dtype)
    return placed_like(index, gather)(columns, index)


@jax.custom_jvp
def jaxlac_rank(columns: Array, x: Array) -> Array:
    count = columns.shape[-1]

    def halve(rank: Array, step: Array) -> tuple[Array, None]:
        passes = (rank + step <= count) & (_take(columns, rank + step - 1) <= x)
        return jnp.where(passes, rank + step, rank), None

    steps = 1 << jnp.arange(count.bit_length(), dtype=jnp.int32)
    return jax.lax.scan(
        halve, joint_zeros((columns[..., 0], x)).astype(jnp.int32), steps, reverse=True
    )[0]


@jaxlac_rank.defjvp
def _(primals: Any, _: Any) -> Any:
    rank = jaxlac_rank(*primals)
    return rank, jax.custom_derivatives.zero_from_primal(rank)


@jax.custom_jvp
def ordered(x: Array) -> Array:
    """`sort` along the last axis. XLA sorts integers five times as fast as floats on a CPU."""
    bits = jnp.dtype(f"int{8 * x.dtype.itemsize}")

    def flip(key: Array) -> Array:
        return jnp.where(key < 0, key ^ jnp.iinfo(bits).max, key)

    keys = jax.lax.sort(flip(jax.lax.bitcast_convert_type(x, bits)))
    return jax.lax.bitcast_convert_type(flip(keys), x.dtype)


ordered.defjvps(lambda d, _, x: jnp.take_along_axis(d, jnp.argsort(x), axis=-1))


def sums_from(x: Array) -> Array:
    """Along the last axis, the sum of each entry and those after it."""
    return jax.lax.cumsum(x, axis=x.ndim - 1, reverse=True)
