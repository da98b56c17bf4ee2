"""The set of plans as a polyhedron, in NumPy."""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from jaxlac._core import rounding
from jaxlac._problem.constraints import Constraints
from jaxlac._problem.solution import InfeasibleError
from jaxlac._two_stage.inputs import require
from jaxlac._two_stage.nearest import nearest, unit_rows

CONSTRAINTS = "the constraints"
# What the host's own arithmetic resolves, relative to the terms of a sum.
HOST_ROUNDING = 1e-11
# A projection aims two ulps of a row's sum inside it. That may move a few entries by this many.
MARGIN_ULPS = 16


class Limits(NamedTuple):
    """`lower <= alpha <= upper` and `rows @ alpha <= most`."""

    lower: np.ndarray
    upper: np.ndarray
    rows: np.ndarray
    most: np.ndarray
    names: list[str]
    """Where each row comes from."""
    dtype: np.dtype
    """That of a plan on the device."""

    @classmethod
    def of(cls, constraints: Constraints | None, resources: Any, m: int, dtype: Any) -> "Limits":
        """Raises if the resources leave no plan."""
        given = constraints or Constraints()

        def vector(values: Any, default: float) -> np.ndarray:
            return np.full(m, np.asarray(default if values is None else values, float))

        least, most = vector(given.prefix_lower, -np.inf), vector(given.prefix_upper, np.inf)
        if given.total is not None:
            least[-1] = most[-1] = vector(given.total, 0)[0]
        box = np.maximum(vector(given.lower, 0), 0), vector(given.upper, np.inf)
        limits = cls(*box, np.empty((0, m)), np.empty(0), [], dtype)
        for sign, bound in ((-1.0, least), (1.0, most)):
            ends = np.flatnonzero(np.isfinite(bound))
            limits = limits.plus(
                sign * (np.arange(m) <= ends[:, None]), sign * bound[ends], CONSTRAINTS
            )
        if resources is not None:
            usage, available = (np.asarray(x, float) for x in resources)
            require("the resources' usage", usage, np.isfinite, "finite")
            require(
                "what is available of a resource",
                available,
                lambda x: x > -np.inf,
                "finite, or inf",
            )
            usage = np.atleast_2d(usage)
            for k, amount in enumerate(np.broadcast_to(available, len(usage))):
                if amount < np.inf:
                    limits = limits.plus(usage[k, None], amount[None], f"resource {k}")
            limits.nearest(limits.lower)
        return limits

    def plus(self, rows: np.ndarray, most: np.ndarray, name: str) -> "Limits":
        return self._replace(
            rows=np.vstack([self.rows, rows]),
            most=np.append(self.most, most),
            names=self.names + [name] * len(rows),
        )

    @property
    def largest(self) -> np.ndarray:
        """A bound on each entry of a plan, from the rows that have no negative entry."""
        capping = (self.rows > 0) & (self.rows >= 0).all(axis=1, keepdims=True)
        spare = (self.most - self.rows @ self.lower)[:, None] / np.where(capping, self.rows, 1)
        return np.minimum(self.upper, self.lower + spare.min(axis=0, where=capping, initial=np.inf))

    def snapped(self, plan: np.ndarray, error: np.ndarray) -> np.ndarray:
        """An entry that is within `error` of a bound is put on it."""
        near = [np.abs(plan - side) <= error for side in (self.lower, self.upper)]
        return np.select(near, [self.lower, self.upper], plan)

    def moved(self, plan: np.ndarray, move: np.ndarray) -> np.ndarray:
        """`plan + move`, within the bounds, and on one if only the sum's rounding is between."""
        return self.snapped(plan + move, HOST_ROUNDING * np.abs(move)).clip(self.lower, self.upper)

    def nearest(self, plan: np.ndarray) -> np.ndarray:
        """The projection onto the set, rounded to the device's dtype. Raises if there is none."""
        x, rows = self._projected(plan), np.abs(unit_rows(self.rows)[0])
        # The margin inside a row should come from the entries that are not on a bound.
        share = max(MARGIN_ULPS * rounding.eps(self.dtype), HOST_ROUNDING)
        snapped = self.snapped(x, share * (rows @ x) @ rows)
        if (self._clipped(snapped) == x).all():
            return x
        held = (snapped == self.lower) | (snapped == self.upper)
        lower, upper = (np.where(held, snapped, side) for side in (self.lower, self.upper))
        with contextlib.suppress(InfeasibleError):
            found = self._replace(lower=lower, upper=upper)._projected(snapped)
            if (self.rows @ found <= np.maximum(self.most, self.rows @ x)).all():
                return found
        return x

    def _projected(self, plan: np.ndarray) -> np.ndarray:
        if (self.rows @ (clipped := self._clipped(plan)) <= self.most).all():
            return clipped
        rows, lengths = unit_rows(self.rows)
        # The aim is a rounding error inside the set. If it has no interior, it is that far outside
        # at most.
        for side in (-1, 0, 1):
            x = plan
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
        bounds = (
            "within lower and upper"
            if self.lower.any() or (self.upper < np.inf).any()
            else "at 0 or more"
        )
        raise InfeasibleError(f"no plan can meet {' and '.join(names)}, with alpha {bounds}")

    def _clipped(self, plan: np.ndarray) -> np.ndarray:
        return np.clip(plan, self.lower, self.upper).astype(self.dtype).astype(float)
