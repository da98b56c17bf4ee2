"""Checking an answer by the cost's values, where its slopes may have misled the search.

If y is optimal at the level t, it minimises the Lagrangian f(z) - t z over the box. That is tested
beside y, and on both sides of each threshold at which the formula switches. If there may be other
thresholds, it is also tested at a range of distances and at the ends of the box.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._core import rounding
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.prepared import PreparedCost
from jaxlac._tracing.switches import thresholds


class Probe(NamedTuple):
    """Points along a first axis, and what the cost is there."""

    z: Array
    lagrangian: Array
    error: Array
    slope: Array


class ValueCheck(NamedTuple):
    cost: PreparedCost
    y: Array
    level: Array
    lower: Array
    upper: Array
    size: Array
    """The largest |y| of each member."""

    @classmethod
    def of(cls, cost: PreparedCost, y: Array, level: Array, bounds: Bounds) -> "ValueCheck":
        size = jnp.abs(y).max(axis=-1, keepdims=True)
        return cls(cost, y, level, *cost.evaluation_interval(bounds, jnp.zeros_like(y)), size)

    def is_refuted(self) -> Array:
        """The coordinates that have a better point, or whose cost jumps."""
        y, hidden_switches = self.y, self.cost.structure.hidden_switches
        scale = jnp.where(self.size > 0, self.size, 1)
        inset = jnp.minimum(self.upper - self.lower, scale) * rounding.BOX_INSET
        start = jnp.clip(y, self.lower + inset, self.upper - inset)
        # One Newton step finds a linear threshold, and a second removes its rounding error.
        steps = rounding.THRESHOLD_STEPS if hidden_switches else 2
        at = thresholds(self.cost.steps_to_switches, start, scale, self.lower, self.upper, steps)
        others = [at]
        if hidden_switches:
            distances = [jnp.inf, *(scale / 4**k for k in range(rounding.DISTANCES))]
            others.append(jnp.stack([y + side * x for x in distances for side in (-1, 1)]))

        # All points are evaluated together, so that the cost is compiled once.
        groups = [jnp.stack([y, *self._sides(y)]), *self._sides(at), *others]
        every = jax.vmap(self._probe)(jnp.concatenate(groups))
        parts = (jnp.split(x, [3, 3 + len(at), 3 + 2 * len(at)]) for x in every)
        near, before, after, _ = (Probe(*group) for group in zip(*parts, strict=True))
        least = self._least(near)
        across = self._falls_below(least, before, after) | self._jumps(before, after)
        return (every.lagrangian + every.error < least).any(axis=0) | across.any(axis=0)

    def _sides(self, z: Array) -> list[Array]:
        if self.cost.traits.integer:
            return [jnp.ceil(z) - 1, jnp.floor(z) + 1]
        margin = rounding.eps(z.dtype) ** 0.5 * (jnp.abs(z) + self.size) + rounding.safe_min(
            z.dtype
        )
        return [z - margin, z + margin]

    def _probe(self, z: Array) -> Probe:
        cost = self.cost
        z = jnp.clip(jnp.floor(z + 0.5) if cost.traits.integer else z, self.lower, self.upper)
        tilt = self.level * (z - self.y)
        error = cost.error(z) + rounding.KKT_ULPS * rounding.eps(z.dtype) * jnp.abs(tilt)
        return Probe(z, cost.value(z) - tilt, error, cost.slope(z))

    def _least(self, near: Probe) -> Array:
        """How low the Lagrangian may be if y is right, from y and a point on each side of it.

        y is only known to within the tolerance of the status, and a steep side may be that near.
        """
        steepest = jnp.where(jnp.isfinite(near.slope), jnp.abs(near.slope), 0).max(axis=0)
        error = jnp.where(jnp.isfinite(near.error), near.error, near.error[0]).max(axis=0)
        dtype = self.y.dtype
        ulp = rounding.eps(dtype) * (jnp.abs(self.y) + self.size) + rounding.safe_min(dtype)
        y_tolerance = 0 if self.cost.traits.integer else rounding.KKT_ULPS * ulp
        return near.lagrangian[0] - error - y_tolerance * (steepest + jnp.abs(self.level))

    def _falls_below(self, least: Array, a: Probe, b: Probe) -> Array:
        """Where the slope falls from a to b, the cost may go on down beyond, along its tangent."""
        # An error in a value, over the size of z, is about the error in a slope.
        length = jnp.abs(b.z) + self.size + (b.z - a.z)
        falls = a.slope - b.slope > _slope_noise(a, b) + (a.error + b.error) / length
        a_drop = jnp.maximum(a.slope - self.level, 0) * (a.z - self.lower)
        b_drop = jnp.maximum(self.level - b.slope, 0) * (self.upper - b.z)
        leftwards = (a.z <= self.y) & (a.lagrangian + a.error - a_drop < least)
        rightwards = (b.z >= self.y) & (b.lagrangian + b.error - b_drop < least)
        return falls & (leftwards | rightwards)

    def _jumps(self, a: Probe, b: Probe) -> Array:
        """A convex function may jump up onto a bound, but nowhere else."""
        width = b.z - a.z
        rise = b.lagrangian - a.lagrangian - ((a.slope + b.slope) / 2 - self.level) * width
        bend = rounding.JUMP_FACTOR * (jnp.abs(a.slope - b.slope) + _slope_noise(a, b)) * width
        inside = jnp.where(rise > 0, b.z < self.upper, a.z > self.lower)
        return (jnp.abs(rise) > bend + a.error + b.error) & inside & (not self.cost.traits.integer)


def _slope_noise(a: Probe, b: Probe) -> Array:
    return rounding.eps(a.z.dtype) ** 0.5 * (jnp.abs(a.slope) + jnp.abs(b.slope))
