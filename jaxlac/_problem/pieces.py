"""A piecewise-linear cost in the forms that solvers take: a few selections, or lookups in tables.

Piece i is `intercepts[i] + slopes[i] * y`, and ends at `breakpoints[i]`. The one that holds 0
passes through the origin. A piece that y cannot be on, because its slope is infinite or it lies
beyond an infinite breakpoint, takes the slope of the nearest piece that it can be on. Likewise an
infinite breakpoint gives way to the nearest finite one. Where there is none, 0 serves.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlac._core.arrays import shift
from jaxlac._core.tables import Table, sums_from
from jaxlac._problem.cost import PIECEWISE_LINEAR, Breakpoint, Cost


class PiecewiseLinearCost(Cost):
    _traits = property(lambda _: PIECEWISE_LINEAR)

    def _kink_arrays(self) -> Any:
        return vars(self)["breakpoints"]

    def _curvature(self, y: Array) -> Array:
        return jnp.zeros_like(y)


class FewPieces(PiecewiseLinearCost):
    """Each entry stays the array that it was given as, so none is copied."""

    breakpoints: tuple[Array, ...]
    slopes: tuple[Array, ...]

    def __post_init__(self) -> None:
        pass

    def _items(self) -> Iterator[tuple[str, Any]]:
        return ((f"entry {i}", x) for i, x in enumerate((*self.breakpoints, *self.slopes)))

    @staticmethod
    def implied_bounds(breakpoints: Sequence[Any], slopes: Sequence[Array]) -> tuple[Any, Any]:
        """Where the slopes of minus infinity end, and where those of infinity start."""
        floor: Any = -jnp.inf
        ceiling: Any = jnp.inf
        for slope, end in zip(slopes, (*breakpoints, jnp.inf), strict=True):
            floor = jnp.where(slope == -jnp.inf, end, floor)
        for slope, start in zip(slopes[::-1], (*breakpoints[::-1], -jnp.inf), strict=True):
            ceiling = jnp.where(slope == jnp.inf, start, ceiling)
        return floor, ceiling

    @property
    def _finite_slopes(self) -> list[Array]:
        starts, ends = (-jnp.inf, *self.breakpoints), (*self.breakpoints, jnp.inf)
        return _finite_entries(list(map(_reachable_slope, starts, ends, self.slopes)))

    def _value(self, y: Array) -> Array:
        slopes = self._finite_slopes
        previous = (-jnp.inf, *self.breakpoints)
        drops = list(map(_drops, previous, self.breakpoints, slopes, slopes[1:]))
        intercepts = [
            sum(left for left, _ in drops[i:]) - sum(right for _, right in drops[:i])
            for i in range(len(slopes))
        ]
        return _chosen(y, self.breakpoints, intercepts) + self._slope(y) * y

    def _slope(self, y: Array) -> Array:
        return _chosen(y, self.breakpoints, self._finite_slopes)

    def _breakpoints(self) -> list[Array]:
        return [jnp.atleast_1d(x)[..., None, :] for x in self.breakpoints]

    def _breakpoint(self, level: Array) -> Breakpoint:
        slopes, breakpoints = self._finite_slopes, _finite_entries(self.breakpoints or (0.0,))
        choices = (breakpoints, slopes[:-1] or slopes, slopes[1:] or slopes)
        return Breakpoint(*(_chosen(level, slopes[1:-1], x) for x in choices))


class ManyPieces(PiecewiseLinearCost):
    breakpoints: Table
    slopes: Table
    intercepts: Table

    @staticmethod
    def implied_bounds(breakpoints: Array, slopes: Array) -> tuple[Array, Array]:
        starts, ends = _ends_of_pieces(breakpoints)
        floor = jnp.where(slopes == -jnp.inf, ends, -jnp.inf).max(axis=-1)
        return floor, jnp.where(slopes == jnp.inf, starts, jnp.inf).min(axis=-1)

    @classmethod
    def of(cls, breakpoints: Array, slopes: Array) -> "ManyPieces":
        """From arrays with the entries last."""
        slopes = _finite_columns(_reachable_slope(*_ends_of_pieces(breakpoints), slopes))
        previous, breakpoints = shift(breakpoints, 1, -jnp.inf), _finite_columns(breakpoints)
        left, right = _drops(previous, breakpoints, slopes[..., :-1], slopes[..., 1:])
        zero = jnp.zeros_like(left[..., :1])
        after = jnp.concatenate([sums_from(left), zero], axis=-1)
        before = jnp.concatenate([zero, jnp.cumsum(right, axis=-1)], axis=-1)
        return cls(*map(Table.of, (breakpoints, slopes, after - before)))

    def _value(self, y: Array) -> Array:
        piece = self.breakpoints.rank(y)
        return self.intercepts[piece] + self.slopes[piece] * y

    def _slope(self, y: Array) -> Array:
        return self.slopes[self.breakpoints.rank(y)]

    def _breakpoints(self) -> list[Array]:
        return [self.breakpoints.rows]

    def _breakpoint(self, level: Array) -> Breakpoint:
        piece = jnp.clip(self.slopes.rank(level) - 1, 0, self.breakpoints.count - 1)
        return Breakpoint(self.breakpoints[piece], self.slopes[piece], self.slopes[piece + 1])


def _chosen(x: Array, thresholds: Sequence[Array], choices: Sequence[Any]) -> Array:
    """The choice whose index is the number of thresholds that x has reached."""
    chosen = choices[0] + jnp.zeros_like(x)
    for threshold, choice in zip(thresholds, choices[1:], strict=True):
        chosen = jnp.where(x >= threshold, choice, chosen)
    return chosen


def _drops(previous: Any, breakpoint: Array, before: Array, after: Array) -> tuple[Array, Array]:
    """How far the intercept falls at a breakpoint: if that is left of 0, and if right of it.

    At 0 the side sets the gradient. A breakpoint that follows another there can only move right.
    """
    drop, is_right = (
        (after - before) * _finite_or(breakpoint, 0),
        (breakpoint > 0) | (previous >= 0),
    )
    return jnp.where(is_right, 0, drop), jnp.where(is_right, drop, 0)


def _ends_of_pieces(breakpoints: Array) -> tuple[Array, Array]:
    far = jnp.full_like(breakpoints[..., :1], jnp.inf)
    return jnp.concatenate([-far, breakpoints], -1), jnp.concatenate([breakpoints, far], -1)


def _reachable_slope(start: Any, end: Any, slope: Array) -> Array:
    """The slope of a piece, or an infinite one if the whole piece is at infinity."""
    return jnp.where(start == jnp.inf, jnp.inf, jnp.where(end == -jnp.inf, -jnp.inf, slope))


def _finite_entries(entries: Sequence[Any]) -> list[Array]:
    """Rising entries, with the nearest finite one in place of each that is infinite."""
    filled = list(entries)
    for i in range(1, len(filled)):
        filled[i] = jnp.where(entries[i] == jnp.inf, filled[i - 1], filled[i])
    for i in reversed(range(len(filled) - 1)):
        filled[i] = jnp.where(entries[i] == -jnp.inf, filled[i + 1], filled[i])
    return [_finite_or(x, 0) for x in filled]


def _finite_columns(entries: Array) -> Array:
    """`_finite_entries` along the last axis."""
    least = _finite_or(entries, jnp.inf).min(axis=-1, keepdims=True)
    most = _finite_or(entries, -jnp.inf).max(axis=-1, keepdims=True)
    return _finite_or(entries, jnp.where(least > most, 0, jnp.where(entries > 0, most, least)))


def _finite_or(x: Array, other: Any) -> Array:
    return jnp.where(jnp.isinf(x), other, x)
