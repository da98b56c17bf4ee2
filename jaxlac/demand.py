"""Distributions of demand, for `costs.Newsvendor`. Parameters broadcast like bounds."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxlac._core import rounding
from jaxlac._core.arrays import Shape, as_floats
from jaxlac._core.special import (
    ROOT_TWO_PI,
    gamma_weight,
    jaxlac_normal_quantile,
    lower_gamma,
    normal_cdf,
    normal_pdf,
    upper_gamma,
)
from jaxlac._problem.cost import FINITE, NOT_NEGATIVE, POSITIVE
from jaxlac._problem.diagnose import InputCheck
from jaxlac._problem.distributions import Demand, EvenAtoms, WeightedAtoms

__all__ = [
    "Discrete",
    "Empirical",
    "Exponential",
    "Gamma",
    "LogNormal",
    "Normal",
    "Poisson",
    "Uniform",
]


class Exponential(Demand):
    """Exponential demand with mean `1 / rate`."""

    rate: Any
    _ranges: ClassVar = {"rate": POSITIVE}

    def _expected(self) -> Array:
        return 1 / self.rate

    def _shortage(self, y: Array) -> Array:
        return self._survival(y) * (1 / self.rate) - jnp.where(y < 0, y, 0)

    def _survival(self, y: Array) -> Array:
        return jnp.exp(-self.rate * jnp.where(y < 0, 0, y))

    def _exceeded(self, chance: Array) -> Array:
        return jnp.log(chance) * (-1 / self.rate)

    def _spread(self, chance: Array, scale: Array) -> Array:
        return (scale / self.rate) / chance


class Normal(Demand):
    """Normal demand, not truncated at 0."""

    mean: Any
    std: Any
    _ranges: ClassVar = {"std": POSITIVE}

    def _expected(self) -> Array:
        return self.mean

    def _shortage(self, y: Array) -> Array:
        score = (y - self.mean) / self.std
        return self.std * (normal_pdf(score) - score * normal_cdf(-score))

    def _survival(self, y: Array) -> Array:
        return normal_cdf((self.mean - y) / self.std)

    def _exceeded(self, chance: Array) -> Array:
        return self.mean - self.std * jaxlac_normal_quantile(chance)

    def _spread(self, chance: Array, scale: Array) -> Array:
        return scale * self.std * ROOT_TWO_PI * jnp.exp(jaxlac_normal_quantile(chance) ** 2 / 2)


class LogNormal(Demand):
    """Demand whose logarithm is normal with mean `mu` and standard deviation `sigma`."""

    mu: Any
    sigma: Any
    _ranges: ClassVar = {"sigma": POSITIVE}

    def _score(self, y: Array) -> Array:
        return (self.mu - jnp.log(jnp.where(y > 0, y, 1))) / self.sigma

    def _expected(self) -> Array:
        return jnp.exp(self.mu + self.sigma**2 / 2)

    def _shortage(self, y: Array) -> Array:
        share = jnp.where(y > 0, normal_cdf(self._score(y) + self.sigma), 1)
        return self._expected() * share - y * self._survival(y)

    def _survival(self, y: Array) -> Array:
        return jnp.where(y > 0, normal_cdf(self._score(y)), 1)

    def _exceeded(self, chance: Array) -> Array:
        return jnp.exp(self.mu - self.sigma * jaxlac_normal_quantile(chance))

    def _spread(self, chance: Array, scale: Array) -> Array:
        score = jaxlac_normal_quantile(chance)
        return (
            scale * self.sigma * ROOT_TWO_PI * jnp.exp(self.mu + score * (score / 2 - self.sigma))
        )


class Uniform(Demand):
    """Demand spread evenly from `low` to `high`."""

    low: Any
    high: Any

    def _input_checks(self) -> Iterator[InputCheck]:
        yield from super()._input_checks()
        yield InputCheck("high", self.high, jnp.greater(self.high, self.low), "above low")

    def _expected(self) -> Array:
        return (self.low + self.high) / 2

    def _shortage(self, y: Array) -> Array:
        inside = (self.high - self.low) * self._survival(y) ** 2 / 2
        return jnp.where(y < self.low, self._expected() - y, inside)

    def _survival(self, y: Array) -> Array:
        inside = (self.high - y) / (self.high - self.low)
        return jnp.where(y < self.low, 1, jnp.where(y > self.high, 0, inside))

    def _breakpoints(self) -> list[Array]:
        return [jnp.atleast_1d(x)[..., None, :] for x in (self.low, self.high)]

    def _exceeded(self, chance: Array) -> Array:
        return self.high - chance * (self.high - self.low)

    def _spread(self, chance: Array, scale: Array) -> Array:
        return scale * (self.high - self.low) + jnp.zeros_like(chance)


class Gamma(Demand):
    """Gamma demand, with mean `shape * scale`."""

    shape: Any
    scale: Any
    _ranges: ClassVar = {"shape": POSITIVE, "scale": POSITIVE}

    def _expected(self) -> Array:
        return self.shape * self.scale

    def _shortage(self, y: Array) -> Array:
        weight = gamma_weight(self.shape, jnp.where(y > 0, y, 1) / self.scale)
        return (self._expected() - y) * self._survival(y) + jnp.where(y > 0, self.scale * weight, 0)

    def _survival(self, y: Array) -> Array:
        return upper_gamma(self.shape, jnp.where(y > 0, y, 0) / self.scale)


class Poisson(Demand):
    """Demand that counts independent events."""

    mean: Any
    _ranges: ClassVar = {"mean": NOT_NEGATIVE}
    _discrete: ClassVar = True
    _integer: ClassVar = True

    def _expected(self) -> Array:
        return self.mean

    def _shortage(self, y: Array) -> Array:
        weight = gamma_weight(self._next(y), self._positive_mean(y))
        return (self.mean - y) * self._survival(y) + jnp.where(y < 0, 0, weight)

    def _survival(self, y: Array) -> Array:
        return jnp.where(y < 0, 1, lower_gamma(self._next(y), self._positive_mean(y)))

    def _next(self, y: Array) -> Array:
        return jnp.floor(jnp.where(y < 0, 0, y)) + 1

    def _positive_mean(self, like: Array) -> Array:
        """A mean of 0 has the derivatives of one just above it."""
        return jnp.where(
            self.mean == 0, self.mean + rounding.safe_min(like.dtype) ** 0.5, self.mean
        )


class Empirical(Demand):
    """Equally likely samples of demand, of shape (samples, n); batch axes go in front.

    Samples of shape (samples,) serve every coordinate.
    """

    samples: Any
    _discrete: ClassVar = True

    def _shapes(self) -> dict[str, Shape]:
        return _each_one("samples", self.samples)

    def _input_checks(self) -> Iterator[InputCheck]:
        yield _finite("samples", self.samples)

    def _tabulated(self) -> Demand:
        return EvenAtoms.of(_columns(self.samples))


class Discrete(Demand):
    """Demand that takes these values, in any order, with these probabilities.

    Both are shaped like `Empirical`'s samples. At each coordinate the probabilities sum to 1,
    within 1e-5.

    >>> demand = jl.demand.Discrete([10, 0, 4], [0.2, 0.3, 0.5])
    >>> print(jl.solve(jl.costs.Newsvendor(3, 1, demand), jl.ascending([2, 20])).y)
    [2. 4.]
    """

    values: Any
    probabilities: Any
    _discrete: ClassVar = True

    def _shapes(self) -> dict[str, Shape]:
        shapes = _each_one("values", self.values) | _each_one("probabilities", self.probabilities)
        counts = [jnp.shape(x)[-2:][0] for _, x in self._items()]
        if counts[0] != counts[1]:
            raise ValueError(f"there are {counts[0]} values but {counts[1]} probabilities")
        return shapes

    def _input_checks(self) -> Iterator[InputCheck]:
        yield _finite("values", self.values)
        chances = _columns(self.probabilities)
        yield InputCheck.on_entries("probabilities", chances, chances >= 0, "at least 0")
        total = chances.sum(axis=-1)
        holds = jnp.abs(total - 1) <= rounding.PROBABILITY_TOLERANCE
        yield InputCheck("the sum of the probabilities", total, holds, "1")

    def _tabulated(self) -> Demand:
        return WeightedAtoms.of(_columns(self.values), _columns(self.probabilities))


def _columns(table: Any) -> Array:
    """Floats of shape (*batch, n or 1, samples)."""
    table = as_floats(table)
    return table[None] if table.ndim == 1 else jnp.swapaxes(table, -1, -2)


def _each_one(name: str, table: Any) -> dict[str, Shape]:
    shape = jnp.shape(table)
    shape = (*shape, 1) if len(shape) == 1 else shape
    if not shape or shape[-2] == 0:
        raise ValueError(f"{name} must have shape ({name}, n), not {jnp.shape(table)}")
    return {f"{name} (each one)": (*shape[:-2], shape[-1])}


def _finite(name: str, table: Any) -> InputCheck:
    finite = jnp.isfinite(columns := _columns(table))
    return InputCheck(name, jnp.where(finite, 0, columns).sum(axis=-1), finite.all(axis=-1), FINITE)
