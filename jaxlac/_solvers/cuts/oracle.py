"""All that a cutting-plane method knows of the function that it minimises."""

import abc
from typing import Any, NamedTuple

import numpy as np

from jaxlac._solvers.cuts.polyhedron import Polyhedron


class Cut(NamedTuple):
    """For each convex part f_k of the cost, `f_k(z) >= values[k] + slopes[k] @ (z - x)`."""

    cost: float
    """The sum of the parts at x, the point that was asked for."""
    values: np.ndarray
    slopes: np.ndarray
    aux: Any = None
    """For the oracle's own use."""

    @property
    def slope(self) -> np.ndarray:
        return self.slopes.sum(axis=0)

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.cost))


class Oracle(abc.ABC):
    """A sum of convex parts, to be minimised within `limits`."""

    limits: Polyhedron
    linear: np.ndarray
    """The slope of a linear term that the parts share equally, or zeros. It gives x its units."""
    precision: float
    """The relative error of a cost or a slope."""
    domain = "the function's domain"
    """What an error calls the feasibility cuts."""

    @abc.abstractmethod
    def cut_at(self, x: np.ndarray) -> Cut:
        """Its cost is not finite if x is outside the function's domain."""

    def feasibility_cuts(self, x: np.ndarray) -> list[np.ndarray]:
        """Rows `[*a, b]` such that x breaks `a @ x <= b`, and the function's domain does not."""
        return []

    @property
    def checksum(self) -> int:
        """It tells a resumed run whether its cuts are still those of this function."""
        return 0

    def rounding(self, x: np.ndarray, cost: float) -> float:
        """By how much the cost at x may be off."""
        return self.precision * (np.abs(x) @ np.abs(self.linear) + abs(cost - x @ self.linear))
