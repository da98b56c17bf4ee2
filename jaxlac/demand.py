"""Distributions of demand, for `costs.Newsvendor`. Parameters broadcast like bounds."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr, ndtri
from jax.scipy.stats import norm

from jaxlac._core import rounding
from jaxlac._core.arrays import Shape
from jaxlac._problem.cost import FINITE, POSITIVE, Parameters
from jaxlac._problem.diagnose import Rule

__all__ = ["Empirical", "Exponential", "LogNormal", "Normal", "Uniform"]


class _Demand(Parameters):
    _discrete: ClassVar[bool] = False

    def _expected(self) -> Array:
        raise NotImplementedError

    def _shortage(self, y: Array) -> Array:
        """E max(D - y, 0)."""
        raise NotImplementedError

    def _survival(self, y: Array) -> Array:
        """P(D > y)."""
        raise NotImplementedError

    def _exceeded(self, chance: Array) -> Array:
        """The y that demand exceeds with this chance."""
        raise NotImplementedError


class Exponential(_Demand):
    """Exponential demand with mean `1 / rate`."""

    rate: Any
    _ranges: ClassVar = {"rate": POSITIVE}

    def _expected(self) -> Array:
        return 1 / self.rate

    def _shortage(self, y: Array) -> Array:
        return self._survival(y) / self.rate - jnp.where(y < 0, y, 0)

    def _survival(self, y: Array) -> Array:
        return jnp.exp(-self.rate * jnp.where(y < 0, 0, y))

    def _exceeded(self, chance: Array) -> Array:
        return -jnp.log(chance) / self.rate


class Normal(_Demand):
    """Normal demand, not truncated at 0."""

    mean: Any
    std: Any
    _ranges: ClassVar = {"std": POSITIVE}

    def _expected(self) -> Array:
        return self.mean

    def _shortage(self, y: Array) -> Array:
        score = (y - self.mean) / self.std
        return self.std * (norm.pdf(score) - score * ndtr(-score))

    def _survival(self, y: Array) -> Array:
        return ndtr((self.mean - y) / self.std)

    def _exceeded(self, chance: Array) -> Array:
        return self.mean - self.std * ndtri(chance)


class LogNormal(_Demand):
    """Demand whose logarithm is normal with mean `mu` and standard deviation `sigma`."""

    mu: Any
    sigma: Any
    _ranges: ClassVar = {"sigma": POSITIVE}

    def _score(self, y: Array) -> Array:
        return (self.mu - jnp.log(jnp.where(y > 0, y, 1))) / self.sigma

    def _expected(self) -> Array:
        return jnp.exp(self.mu + self.sigma**2 / 2)

    def _shortage(self, y: Array) -> Array:
        share = jnp.where(y > 0, ndtr(self._score(y) + self.sigma), 1)
        return self._expected() * share - y * self._survival(y)

    def _survival(self, y: Array) -> Array:
        return jnp.where(y > 0, ndtr(self._score(y)), 1)

    def _exceeded(self, chance: Array) -> Array:
        return jnp.exp(self.mu - self.sigma * ndtri(chance))


class Uniform(_Demand):
    """Demand spread evenly from `low` to `high`."""

    low: Any
    high: Any

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield Rule("high", self.high, jnp.greater(self.high, self.low), "above low")

    def _expected(self) -> Array:
        return (self.low + self.high) / 2

    def _shortage(self, y: Array) -> Array:
        inside = (self.high - self.low) * self._survival(y) ** 2 / 2
        return jnp.where(y < self.low, self._expected() - y, inside)

    def _survival(self, y: Array) -> Array:
        inside = (self.high - y) / (self.high - self.low)
        return jnp.where(y < self.low, 1, jnp.where(y > self.high, 0, inside))

    def _exceeded(self, chance: Array) -> Array:
        return self.high - chance * (self.high - self.low)


class Empirical(_Demand):
    """Equally likely samples of demand, of shape (samples, n); batch axes go in front.

    Samples of shape (samples,) serve every coordinate.
    """

    samples: Any
    _discrete: ClassVar = True

    @property
    def _table(self) -> Array:
        samples = jnp.asarray(self.samples)
        return samples[:, None] if samples.ndim == 1 else samples

    def _shapes(self) -> dict[str, Shape]:
        shape = jnp.shape(self.samples)
        shape = (*shape, 1) if len(shape) == 1 else shape
        if not shape or shape[-2] == 0:
            raise ValueError(f"samples must have shape (samples, n), not {jnp.shape(self.samples)}")
        return {"samples (each one)": (*shape[:-2], shape[-1])}

    def _rules(self) -> Iterator[Rule]:
        finite = jnp.isfinite(self._table)
        yield Rule("samples", jnp.where(finite, 0, self._table).sum(-2), finite.all(-2), FINITE)

    def _masks(self, ok: Array) -> list[Any]:
        # A vector of samples cannot take on batch axes, and if it is bad every member fails.
        return [ok.any() if jnp.ndim(self.samples) == 1 else ok[..., None]]

    def _expected(self) -> Array:
        return self._table.mean(-2)

    def _shortage(self, y: Array) -> Array:
        excess = self._table - y[..., None, :]
        return jnp.where(excess > 0, excess, 0).mean(-2)

    def _survival(self, y: Array) -> Array:
        return (self._table > y[..., None, :]).astype(y.dtype).mean(-2)

    def _exceeded(self, chance: Array) -> Array:
        ordered, count = jnp.sort(self._table, axis=-2), self._table.shape[-2]
        # At a chance of exactly k / count the answer is a whole interval: take its upper end.
        above = jnp.ceil(chance * count * (1 - rounding.eps(chance.dtype))).astype(jnp.int32)
        ordered = jnp.expand_dims(ordered, tuple(range(chance.ndim + 1 - ordered.ndim)))
        index = jnp.clip(count - above, 0, count - 1)[..., None, :]
        return jnp.take_along_axis(ordered, index, axis=-2)[..., 0, :]
