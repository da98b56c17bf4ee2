"""Problems whose optimum is chosen first. All their numbers are short binary fractions."""

from typing import NamedTuple

import numpy as np

import jaxlac as jl


class Planted(NamedTuple):
    y: np.ndarray
    slope: np.ndarray
    """What a cost's slope must be at y, for that to be its optimum."""
    prices: np.ndarray
    constraints: jl.Constraints
    block: np.ndarray
    """Each coordinate's, counted through all rows; -1 in a free tail."""
    free: np.ndarray

    @classmethod
    def draw(cls, rng, rows, n, dtype, unit=0.125):
        """Rows have blocks of different lengths, from about two coordinates to about n."""
        shape = rows, n
        ends = rng.random(shape) < np.geomspace(0.5, 1 / (n + 1), rows)[:, None]
        held = np.where(ends, 0, rng.choice([-1, 0, 0, 0, 1], shape))
        y, last = rng.integers(1, 16, shape) * unit, np.cumsum(ends[:, ::-1], -1)[:, ::-1]
        # Neighbouring blocks differ in level, by at least a quarter.
        levels = (rng.integers(-2, 2, (rows, n + 1)) + np.arange(n + 1) % 2 / 2) / 2
        level = np.where(last > 0, np.take_along_axis(levels, last, -1), 0)
        rise, sums = np.diff(level, append=0), y.cumsum(-1)
        sides = y - (held >= 0), y + (held <= 0), sums - (rise >= 0), sums + (rise <= 0)
        constraints = jl.Constraints(*(side.astype(dtype) for side in sides))
        block = np.where(last > 0, last + (n + 1) * np.arange(rows)[:, None], -1)
        return cls(
            *(x.astype(dtype) for x in (y, level - held, -level)), constraints, block, held == 0
        )

    def pulled_back(self, cotangent):
        """The gradient in z of an unweighted projection."""
        own, index = np.where(self.free, cotangent, 0).astype(float), self.block.ravel() + 1
        means = np.bincount(index, own.ravel()) / np.maximum(
            np.bincount(index, self.free.ravel()), 1
        )
        return np.where(self.free, own - np.where(self.block < 0, 0, means[self.block + 1]), 0)
