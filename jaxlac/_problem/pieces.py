"""A piecewise-linear cost in tables, where its value, its slope and its inverse are lookups."""

import jax.numpy as jnp
from jax import Array

from jaxlac._core.tables import Table, sums_from
from jaxlac._problem.cost import Cost, Stair


class Pieces(Cost):
    """Piece i is `intercepts[i] + slopes[i] * y`, and ends at `breakpoints[i]`."""

    breakpoints: Table
    slopes: Table
    intercepts: Table

    _may_kink = _may_be_flat = _stepped = property(lambda _: True)

    @classmethod
    def of(cls, breakpoints: Array, slopes: Array) -> "Pieces":
        """From arrays with the entries last. The piece that holds 0 passes through the origin."""
        drops = jnp.diff(slopes) * jnp.where(jnp.isinf(breakpoints), 0, breakpoints)
        right, left = jnp.where(breakpoints > 0, drops, 0), jnp.where(breakpoints > 0, 0, drops)
        zero = jnp.zeros_like(drops[..., :1])
        before = jnp.concatenate([zero, sums_from(right[..., ::-1])[..., ::-1]], axis=-1)
        after = jnp.concatenate([sums_from(left), zero], axis=-1)
        return cls(*map(Table.of, (breakpoints, slopes, after - before)))

    def _value(self, y: Array) -> Array:
        piece = self.breakpoints.rank(y)
        return self.intercepts[piece] + self.slopes[piece] * y

    def _slope(self, y: Array) -> Array:
        return self.slopes[self.breakpoints.rank(y)]

    def _curvature(self, y: Array) -> Array:
        return jnp.zeros_like(y)

    def _stair(self, level: Array) -> Stair:
        count = self.breakpoints.count
        piece = (
            jnp.clip(self.slopes.rank(level) - 1, 0, count - 1)
            if count > 1
            else jnp.zeros_like(level, jnp.int32)
        )
        return Stair(self.breakpoints[piece], self.slopes[piece], self.slopes[piece + 1])
