"""A polyhedron, and the projection onto it."""

from typing import Any, NamedTuple

import numpy as np

from jaxlac._core import rounding
from jaxlac._problem.constraints import Constraints
from jaxlac._solvers.cuts.namespaces import either, namespace, repeat, rounded
from jaxlac._solvers.cuts.nearest import nearest

# What the method's own arithmetic, in float64, resolves relative to the terms of a sum.
OWN_ROUNDING = 1e-11
# A row that is broken by at most this share of its terms is mended by the entries that are not on
# a bound. In that projection the others have this scale.
SLIGHT, HELD = 1e-5, 1e-4
# One projection is only as exact as its move is short, and each conflict takes another.
ATTEMPTS = 6


class Polyhedron(NamedTuple):
    """`lower <= x <= upper` and `rows @ x <= most`. Any limit may be infinite."""

    lower: Any
    upper: Any
    rows: Any
    most: Any

    @classmethod
    def of(cls, given: Constraints, m: int, dtype: Any, xp: Any = np) -> "Polyhedron":
        """The rows are the lower bounds on prefixes and then the upper ones, if there are any."""

        def vector(values: Any, default: float) -> Any:
            return xp.broadcast_to(xp.asarray(default if values is None else values, dtype), (m,))

        box = vector(given.lower, -np.inf), vector(given.upper, np.inf)
        limits = cls(*box, xp.zeros((0, m), dtype), xp.zeros(0, dtype))
        for sign, bound in ((-1, given.prefix_lower), (1, given.prefix_upper)):
            if bound is not None:
                limits = limits.plus(sign * np.tri(m, dtype=dtype), sign * vector(bound, 0))
        if given.total is None:
            return limits
        both = np.array([-1, 1], dtype)
        return limits.plus(both[:, None] * np.ones((1, m), dtype), both * vector(given.total, 0)[0])

    @property
    def is_valid(self) -> Any:
        xp = namespace(*self)
        has_nan = xp.isnan(xp.concatenate([self.lower, self.upper, self.most])).any()
        return xp.isfinite(self.rows).all() & ~has_nan

    @property
    def is_void(self) -> Any:
        """Whether one limit alone, or one entry's pair, admits no point."""
        box = (self.lower > self.upper) | (self.lower == np.inf) | (self.upper == -np.inf)
        return box.any() | (self.most == -np.inf).any()

    def plus(self, rows: Any, most: Any) -> "Polyhedron":
        xp = namespace(self.most, rows, most)
        return self._replace(
            rows=xp.concatenate([self.rows, rows]), most=xp.concatenate([self.most, most])
        )

    def moved(self, point: Any, move: Any, error: Any = 0) -> Any:
        """`point + move`, within the bounds, and on one if only an error is between."""
        xp, x = namespace(point, move), point + move
        error = error + OWN_ROUNDING * xp.abs(move)
        return xp.where(
            x - error <= self.lower, self.lower, xp.where(x + error >= self.upper, self.upper, x)
        )

    def nearest(self, point: Any, dtype: np.dtype, backend: str = "auto") -> tuple[Any, Any]:
        """The projection, rounded to the dtype. Also says which rows conflict, if the set is empty.

        The aim is a rounding error inside the set. If it has no interior, the aim is its boundary,
        and then that far outside.
        """
        xp, eps = namespace(point, self.most), rounding.eps(dtype)
        most_attempts = ATTEMPTS * (self.is_valid & ~self.is_void)

        def terms(x: Any) -> Any:
            return xp.abs(self.rows) @ xp.abs(x) + xp.where(xp.isinf(self.most), 0, abs(self.most))

        def settled(x: Any) -> Any:
            return rounded(xp.clip(x, self.lower, self.upper), dtype)

        def going(state: Any) -> Any:
            _, x, side, _, attempts = state
            broken = (self.rows @ x > self.most + (1 - side) * eps * terms(x)).any()
            return broken & (side >= -1) & (attempts < most_attempts)

        def attempt(state: Any) -> Any:
            start, x, side, _, attempts = state
            excess, size = self.rows @ start - self.most, terms(start)
            is_slight = (excess <= SLIGHT * size).all() & (start == settled(start)).all()
            scale = xp.where(is_slight & ((x == self.lower) | (x == self.upper)), HELD, 1.0)
            low, high = ((bound - start) / scale for bound in (self.lower, self.upper))
            found = nearest(self.rows * scale, -excess - side * eps * size, low, high, backend)
            move = scale * found.point
            ahead = settled(self.moved(start, move, (scale < 1) * HELD * xp.abs(move).max()))
            start, x = either(xp, found.conflict, (start, x), (ahead, ahead))
            return start, x, side - found.conflict, found.weights * size, attempts + 1

        x, none = settled(point), xp.zeros_like(self.most)
        if not len(self.most):
            return x, none > 0
        start = xp.where(rounded(point, dtype) == x, x, point)
        _, x, side, blame, _ = repeat(xp, going, attempt, (start, x, 1, none, 0))
        return x, (side < -1) & (blame > 0) & (blame >= 1e-9 * blame.max())
