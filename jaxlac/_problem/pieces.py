"""A piecewise-linear cost in the forms that solvers take: a few selections, or lookups in tables.

Piece i is `intercepts[i] + slopes[i] * y`, and ends at `breakpoints[i]`. The one that holds 0
passes through the origin. An infinite slope is replaced by the nearest finite one, or else by 0.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlac._core.tables import Table, sums_from
from jaxlac._problem.cost import Cost, Stair


class Stepped(Cost):
    _may_kink = _may_be_flat = _stepped = property(lambda _: True)

    def _curvature(self, y: Array) -> Array:
        return jnp.zeros_like(y)


class FewPieces(Stepped):
    """Each entry stays the array that it was given as, so none is copied."""

    breakpoints: tuple[Array, ...]
    slopes: tuple[Array, ...]

    def __post_init__(self) -> None:
        pass

    def _items(self) -> Iterator[tuple[str, Any]]:
        return ((f"entry {i}", x) for i, x in enumerate((*self.breakpoints, *self.slopes)))

    @staticmethod
    def walls(breakpoints: Sequence[Any], slopes: Sequence[Array]) -> tuple[Any, Any]:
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
        least = functools.reduce(jnp.minimum, (_finite_or(x, jnp.inf) for x in self.slopes))
        most = functools.reduce(jnp.maximum, (_finite_or(x, -jnp.inf) for x in self.slopes))
        return [_within(x, least, most) for x in self.slopes]

    def _value(self, y: Array) -> Array:
        slopes = self._finite_slopes
        drops = [
            _drops(*three) for three in zip(self.breakpoints, slopes, slopes[1:], strict=False)
        ]
        intercepts = [
            sum(left for left, _ in drops[i:]) - sum(right for _, right in drops[:i])
            for i in range(len(slopes))
        ]
        return _chosen(y, self.breakpoints, intercepts) + self._slope(y) * y

    def _slope(self, y: Array) -> Array:
        return _chosen(y, self.breakpoints, self._finite_slopes)

    def _stair(self, level: Array) -> Stair:
        slopes = self._finite_slopes
        choices = (self.breakpoints or (0.0,), slopes[:-1] or slopes, slopes[1:] or slopes)
        return Stair(*(_chosen(level, slopes[1:-1], x) for x in choices))


class ManyPieces(Stepped):
    breakpoints: Table
    slopes: Table
    intercepts: Table

    @staticmethod
    def walls(breakpoints: Array, slopes: Array) -> tuple[Array, Array]:
        far = jnp.full_like(breakpoints[..., :1], jnp.inf)
        ends, starts = (
            jnp.concatenate(x, axis=-1) for x in ((breakpoints, far), (-far, breakpoints))
        )
        floor = jnp.where(slopes == -jnp.inf, ends, -jnp.inf).max(axis=-1)
        return floor, jnp.where(slopes == jnp.inf, starts, jnp.inf).min(axis=-1)

    @classmethod
    def of(cls, breakpoints: Array, slopes: Array) -> "ManyPieces":
        """From arrays with the entries last."""
        least = _finite_or(slopes, jnp.inf).min(axis=-1, keepdims=True)
        slopes = _within(slopes, least, _finite_or(slopes, -jnp.inf).max(axis=-1, keepdims=True))
        left, right = _drops(breakpoints, slopes[..., :-1], slopes[..., 1:])
        zero = jnp.zeros_like(left[..., :1])
        after = jnp.concatenate([sums_from(left), zero], axis=-1)
        before = jnp.concatenate([zero, jnp.cumsum(right, axis=-1)], axis=-1)
        return cls(*map(Table.of, (breakpoints, slopes, after - before)))

    def _value(self, y: Array) -> Array:
        piece = self.breakpoints.rank(y)
        return self.intercepts[piece] + self.slopes[piece] * y

    def _slope(self, y: Array) -> Array:
        return self.slopes[self.breakpoints.rank(y)]

    def _stair(self, level: Array) -> Stair:
        piece = jnp.clip(self.slopes.rank(level) - 1, 0, self.breakpoints.count - 1)
        return Stair(self.breakpoints[piece], self.slopes[piece], self.slopes[piece + 1])


def _chosen(x: Array, thresholds: Sequence[Array], choices: Sequence[Any]) -> Array:
    """The choice whose index is the number of thresholds that x has reached."""
    chosen = choices[0] + jnp.zeros_like(x)
    for threshold, choice in zip(thresholds, choices[1:], strict=True):
        chosen = jnp.where(x >= threshold, choice, chosen)
    return chosen


def _drops(breakpoint: Array, before: Array, after: Array) -> tuple[Array, Array]:
    """How far the intercept falls at a breakpoint: if that is left of 0, and if right of it."""
    drop = (after - before) * _finite_or(breakpoint, 0)
    return jnp.where(breakpoint > 0, 0, drop), jnp.where(breakpoint > 0, drop, 0)


def _within(slope: Array, least: Array, most: Array) -> Array:
    return _finite_or(slope, jnp.where(least > most, 0, jnp.where(slope > 0, most, least)))


def _finite_or(x: Array, other: Any) -> Array:
    return jnp.where(jnp.isinf(x), other, x)
