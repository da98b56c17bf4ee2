"""A polyhedron, and the projection onto it. In NumPy."""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from jaxlac._core import rounding
from jaxlac._problem.constraints import Constraints
from jaxlac._problem.solution import InfeasibleError
from jaxlac._solvers.cuts.nearest import nearest, unit_rows

# What the host's own arithmetic resolves, relative to the terms of a sum.
HOST_ROUNDING = 1e-11
# A projection aims two ulps of a row's sum inside it. That may move a few entries by this many.
MARGIN_ULPS = 16


class Polyhedron(NamedTuple):
    """`lower <= x <= upper` and `rows @ x <= most`."""

    lower: np.ndarray
    upper: np.ndarray
    rows: np.ndarray
    most: np.ndarray
    names: list[str]
    """Where each row comes from."""
    dtype: np.dtype
    """That of a point on the device."""
    refusal: str = "no point can meet {}"
    """The error for an empty set, with a place for the names of the rows that conflict."""

    @classmethod
    def of(cls, given: Constraints, m: int, dtype: Any) -> "Polyhedron":
        def vector(values: Any, default: float) -> np.ndarray:
            return np.full(m, np.asarray(default if values is None else values, float))

        least, most = vector(given.prefix_lower, -np.inf), vector(given.prefix_upper, np.inf)
        if given.total is not None:
            least[-1] = most[-1] = vector(given.total, 0)[0]
        box = vector(given.lower, -np.inf), vector(given.upper, np.inf)
        limits = cls(*box, np.empty((0, m)), np.empty(0), [], dtype)
        for sign, bound in ((-1.0, least), (1.0, most)):
            ends = np.flatnonzero(np.isfinite(bound))
            rows = sign * (np.arange(m) <= ends[:, None])
            limits = limits.plus(rows, sign * bound[ends], "the constraints")
        return limits

    def plus(self, rows: np.ndarray, most: np.ndarray, name: str) -> "Polyhedron":
        return self._replace(
            rows=np.vstack([self.rows, rows]),
            most=np.append(self.most, most),
            names=self.names + [name] * len(rows),
        )

    @property
    def largest(self) -> np.ndarray:
        """An upper bound on each entry, from finite `lower` and the rows with no negative entry."""
        capping = (self.rows > 0) & (self.rows >= 0).all(axis=1, keepdims=True)
        spare = (self.most - self.rows @ self.lower)[:, None] / np.where(capping, self.rows, 1)
        return np.minimum(self.upper, self.lower + spare.min(axis=0, where=capping, initial=np.inf))

    def snapped(self, point: np.ndarray, error: np.ndarray) -> np.ndarray:
        """An entry that is within `error` of a bound is put on it."""
        near = [np.abs(point - side) <= error for side in (self.lower, self.upper)]
        return np.select(near, [self.lower, self.upper], point)

    def moved(self, point: np.ndarray, move: np.ndarray) -> np.ndarray:
        """`point + move`, within the bounds, and on one if only the sum's rounding is between."""
        return self.snapped(point + move, HOST_ROUNDING * np.abs(move)).clip(self.lower, self.upper)

    def nearest(self, point: np.ndarray) -> np.ndarray:
        """The projection onto the set, rounded to the device's dtype. Raises if there is none."""
        x, rows = self._projected(point), np.abs(unit_rows(self.rows)[0])
        # The margin inside a row should come from the entries that are not on a bound.
        share = max(MARGIN_ULPS * rounding.eps(self.dtype), HOST_ROUNDING)
        snapped = self.snapped(x, share * (rows @ np.abs(x)) @ rows)
        if (self._clipped(snapped) == x).all():
            return x
        held = (snapped == self.lower) | (snapped == self.upper)
        lower, upper = (np.where(held, snapped, side) for side in (self.lower, self.upper))
        with contextlib.suppress(InfeasibleError):
            found = self._replace(lower=lower, upper=upper)._projected(snapped)
            if (self.rows @ found <= np.maximum(self.most, self.rows @ x)).all():
                return found
        return x

    def _projected(self, point: np.ndarray) -> np.ndarray:
        if (self.rows @ (clipped := self._clipped(point)) <= self.most).all():
            return clipped
        rows, lengths = unit_rows(self.rows)
        # The aim is a rounding error inside the set. If it has no interior, it is that far outside
        # at most.
        for side in (-1, 0, 1):
            x = point
            # The first projection is only as exact as its move is short.
            for _ in range(2):
                terms = np.abs(self.rows) @ np.abs(x) + np.abs(self.most)
                most = self.most + side * rounding.eps(self.dtype) * terms
                box = self.lower - x, self.upper - x
                found = nearest(rows, most / lengths - rows @ x, *box, np.zeros(len(x)))
                if found.conflict:
                    break
                x = self.moved(x, found.point)
            else:
                return self._clipped(x)
        blamed = found.weights > 1e-9 * found.weights.max()
        names = dict.fromkeys(np.array(self.names)[blamed].tolist())
        raise InfeasibleError(self.refusal.format(" and ".join(names)))

    def _clipped(self, point: np.ndarray) -> np.ndarray:
        return np.clip(point, self.lower, self.upper).astype(self.dtype).astype(float)
