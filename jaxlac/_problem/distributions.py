"""What a newsvendor asks of a demand, and the tables that answer it for demand from data."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._core.arrays import shift
from jaxlac._core.special import jaxlac_roundoff
from jaxlac._core.tables import Table, ordered, sums_from
from jaxlac._problem.cost import Parameters


class Demand(Parameters):
    _discrete: ClassVar[bool] = False
    _integer: ClassVar[bool] = False

    def _tabulated(self) -> "Demand":
        """The same demand with its data in sorted tables. The methods below need that form."""
        return self

    def _expected(self) -> Array:
        raise NotImplementedError

    def _shortage(self, y: Array) -> Array:
        """E max(D - y, 0)."""
        raise NotImplementedError

    def _survival(self, y: Array) -> Array:
        """P(D > y)."""
        raise NotImplementedError

    def _exceeded(self, chance: Array) -> Array | None:
        """The y that demand exceeds with this chance; None if there is no formula."""
        return None

    def _breakpoints(self) -> list[Array]:
        """If `_survival` is piecewise linear with finitely many pieces, their ends. See `Cost`."""
        return []

    def _spread(self, chance: Array, scale: Array) -> Array:
        """How fast that y grows as the chance falls, times `scale`."""
        raise NotImplementedError


class Atoms(Demand):
    """Demand that takes finitely many values."""

    values: Table
    shortages: Table
    """E max(D - value, 0)."""
    mean: Array
    _discrete: ClassVar = True

    def _tail(self, index: Array) -> Array:
        """The chance of the value at this index or a later one. The index may be one too far."""
        raise NotImplementedError

    def _index(self, chance: Array) -> Array:
        """The last index whose tail is at least this chance: a tie takes the greater value."""
        raise NotImplementedError

    def _expected(self) -> Array:
        return self.mean

    def _shortage(self, y: Array) -> Array:
        index = self.values.rank(y)
        return self.shortages[index] + self._tail(index) * (self.values[index] - y)

    def _survival(self, y: Array) -> Array:
        return self._tail(self.values.rank(y))

    def _exceeded(self, chance: Array) -> Array:
        return self._atom(chance)[0]

    def _breakpoints(self) -> list[Array]:
        return [self.values.rows]

    def _atom(self, chance: Array) -> tuple[Array, Array, Array]:
        """`_exceeded`, and the chances of a shortage just below and just above it."""
        index = jnp.clip(self._index(chance), 0, self.values.count - 1)
        return self.values[index], self._tail(index), self._tail(index + 1)


def _shortages(values: Array, later: Array) -> Table:
    """`later` is the chance of a later value. All the terms are positive, so nothing cancels."""
    return Table.of(sums_from(later * (shift(values, -1, 0) - values)))


class EvenAtoms(Atoms):
    @classmethod
    def of(cls, samples: Array) -> "EvenAtoms":
        """From shape (*batch, n or 1, count)."""
        values, count = ordered(samples), samples.shape[-1]
        later = jnp.arange(count - 1, -1, -1).astype(values.dtype) / count
        return cls(Table.of(values), _shortages(values, later), samples.mean(axis=-1))

    def _tail(self, index: Array) -> Array:
        return (self.values.count - index).astype(self.values.entries.dtype) / self.values.count

    def _index(self, chance: Array) -> Array:
        above = chance * self.values.count
        return self.values.count - jnp.ceil(above - jaxlac_roundoff(above)).astype(jnp.int32)


class WeightedAtoms(Atoms):
    minus_tails: Table
    """Negated, so that they rise. There is one more than there are values, and it is 0."""

    @classmethod
    def of(cls, values: Array, probabilities: Array) -> "WeightedAtoms":
        """From arrays that broadcast to (*batch, n or 1, count)."""
        values, probabilities = jnp.broadcast_arrays(values, probabilities)
        order = jnp.argsort(values, axis=-1)
        values, probabilities = (
            jnp.take_along_axis(x, order, axis=-1) for x in (values, probabilities)
        )
        tails = sums_from(
            jnp.concatenate([probabilities, jnp.zeros_like(values[..., :1])], axis=-1)
        )
        # Sums that are taken as a tree need not be in order where a probability is 0.
        tails += jax.lax.stop_gradient(jax.lax.cummin(tails, axis=tails.ndim - 1) - tails)
        total = jnp.where(tails[..., :1] > 0, tails[..., :1], 1)
        mean = (values * probabilities / total).sum(axis=-1)
        tails /= total
        return cls(Table.of(values), _shortages(values, tails[..., 1:]), mean, Table.of(-tails))

    def _tail(self, index: Array) -> Array:
        return -self.minus_tails[index]

    def _index(self, chance: Array) -> Array:
        return self.minus_tails.rank(-chance) - 1
