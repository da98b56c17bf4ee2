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


class Moments(NamedTuple):
    """The size, the mean and the summed squared deviations of a sample."""

    size: int = 0
    mean: float = 0.0
    squares: float = 0.0

    def plus(self, sample: np.ndarray) -> "Moments":
        sample = np.asarray(sample, np.float64)
        size, change = self.size + len(sample), sample.mean() - self.mean
        between = change**2 * self.size * len(sample) / size
        squares = self.squares + len(sample) * sample.var() + between
        return Moments(size, float(self.mean + change * len(sample) / size), float(squares))

    def margin(self, tail: float) -> float:
        """How far above the mean the truth lies with a chance of only `tail`."""
        error = (self.squares / (self.size - 1) / self.size) ** 0.5
        return -float(stdtrit(self.size - 1, tail)) * error

    def estimate(self, confidence: float) -> Estimate:
        margin = self.margin((1 - confidence) / 2)
        return Estimate(self.mean, self.mean - margin, self.mean + margin)


def upper_bound(gaps: np.ndarray, confidence: float) -> float:
    """A one-sided confidence bound on a mean that cannot be negative."""
    if not np.isfinite(gaps).all():
        return np.inf
    moments = Moments().plus(gaps)
    return max(moments.mean + moments.margin(1 - confidence), 0.0)
