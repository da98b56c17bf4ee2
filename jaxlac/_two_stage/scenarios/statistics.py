"""Means with confidence intervals, from samples that arrive in chunks."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit


class Estimate(NamedTuple):
    """A mean and its confidence interval."""

    mean: float
    low: float
    high: float

    def __repr__(self) -> str:
        return f"{self.mean:.6g} ± {self.high - self.mean:.2g}"


class _Sums(NamedTuple):
    """The total weight, the weighted mean and the weighted squared deviations of a sample."""

    weight: float = 0.0
    mean: float = 0.0
    squares: float = 0.0

    def plus(self, sample: np.ndarray, weights: np.ndarray) -> "_Sums":
        if not (added := weights.sum()):
            return self
        mean, weight = weights @ sample / added, self.weight + added
        between = (mean - self.mean) ** 2 * self.weight * added / weight
        squares = self.squares + weights @ (sample - mean) ** 2 + between
        return _Sums(weight, float(self.mean + (mean - self.mean) * added / weight), squares)


class Moments(NamedTuple):
    """A weighted sample's mean and standard error, as in self-normalised importance sampling."""

    size: int = 0
    by_weight: _Sums = _Sums()
    by_squared_weight: _Sums = _Sums()

    @property
    def mean(self) -> float:
        return self.by_weight.mean

    def plus(self, sample: np.ndarray, weights: np.ndarray | None = None) -> "Moments":
        weights = np.ones(len(sample)) if weights is None else weights
        sample, weights = np.asarray(sample, np.float64)[weights > 0], weights[weights > 0]
        return Moments(
            self.size + len(sample),
            self.by_weight.plus(sample, weights),
            self.by_squared_weight.plus(sample, weights**2),
        )

    def margin(self, tail: float) -> float:
        """How far above the mean the truth lies with a chance of only `tail`."""
        if self.size < 2:
            return np.inf
        weight, mean, squares = self.by_squared_weight
        squares += weight * (mean - self.mean) ** 2
        error = (squares * self.size / (self.size - 1)) ** 0.5 / self.by_weight.weight
        return -float(stdtrit(self.size - 1, tail) * error)

    def estimate(self, confidence: float) -> Estimate:
        margin = self.margin((1 - confidence) / 2)
        return Estimate(self.mean, self.mean - margin, self.mean + margin)


def upper_bound(gaps: np.ndarray, confidence: float) -> float:
    """A one-sided confidence bound on a mean that cannot be negative."""
    if not np.isfinite(gaps).all():
        return np.inf
    moments = Moments().plus(gaps)
    return max(moments.mean + moments.margin(1 - confidence), 0.0)
