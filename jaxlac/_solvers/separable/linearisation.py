"""A separable cost around its optimum, to first order in y and in its parameters."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlac._core import rounding
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.cost import Cost
from jaxlac._problem.local import LocalSlopes, beside, kink_margin
from jaxlac._problem.optimum import BOX_BITS, ON_KINK, PIN_BITS
from jaxlac._solvers import implicit


class Linearisation(NamedTuple):
    active: Array
    """Without the kinks that turn out to be none."""
    slope: Array
    curvature: Array
    d_held: Array
    """The move of a coordinate that a bound or a kink holds."""
    d_values: Array
    d_slope: Array
    """The tangents of the cost and of its slope, at a fixed y."""

    @classmethod
    def of(
        cls,
        cost: Cost,
        bounds: Bounds,
        d_cost: Cost,
        d_held: Array,
        y: Array,
        level: Array,
        active: Array,
        ok: Array,
    ) -> "Linearisation":
        """`d_held` is what the bounds give. Where a member is not `ok`, y and level must be 1."""
        kinked = active & BOX_BITS == ON_KINK
        extra_margin: Array | float = 0.0
        if cost._has_callable and not cost._integer:
            extra_margin = kink_margin(cost, y, level, bounds, kinked)
        local = LocalSlopes.of(cost, y, level, bounds, extra_margin)

        def along(function: Any) -> Any:
            return implicit.masked_jvp(function, cost, d_cost, cost._masks(ok))

        nearest = _point_for_value(cost, y, level, active, local)
        d_values = along(lambda cost: cost(y if cost._integer_breakpoints else nearest))
        d_slope = along(lambda cost: cost._slope(local.point))
        if cost._may_kink and not cost._integer_breakpoints:
            if not cost._piecewise_linear:
                # A kernel may take the rounding of a nearly constant slope for a kink.
                active = jnp.where(kinked & (local.left == local.right), active & PIN_BITS, active)
            # A kink moves so that the cost stays continuous across it.
            kinked &= local.left < local.right
            before, after = (
                jnp.where(kinked, side, local.point) for side in beside(y, extra_margin)
            )
            d_step = along(lambda cost: cost(after) - cost(before))
            d_held -= d_step * jnp.where(
                kinked, 1 / jnp.where(kinked, local.right - local.left, 1), 0
            )
        slope = jnp.where(ok, cost._slope(nearest), 0)

        # Capping the curvature keeps a block's only free coordinate able to move.
        least = rounding.tiny(y.dtype) * y.shape[-1]
        curvature = jnp.where(ok, cost._curvature(local.point), 1)
        curvature = jnp.where(jnp.abs(curvature) < 1 / least, curvature, 1 / least)
        curvature = jnp.where(curvature < least, 0, curvature)
        return cls(active, slope, curvature, d_held, d_values, d_slope)

    def d_value(self, level: Array) -> Array:
        """What each coordinate adds to the tangent of the value, if no sum of them is pinned."""
        held = jnp.where(implicit.is_free(self.active), 0, self.slope - level)
        return self.d_values + held * self.d_held


def _point_for_value(
    cost: Cost, y: Array, level: Array, active: Array, local: LocalSlopes
) -> Array:
    """Where to differentiate the value: as near to y as autodiff can be trusted.

    `local.point` is a few floats from y, to avoid ties. That is too far beside a pole, or where
    the curvature is large.
    """
    point = local.point
    if cost._integer or cost._piecewise_linear or not cost._may_kink:
        return point
    if cost._structure.poles:
        nearer = jnp.clip(point, *beside(y))
        usable = jnp.isfinite(cost._slope(nearer)) & (active & BOX_BITS != ON_KINK)
        point = jnp.where(usable, nearer, point)
    # A free coordinate's slope is its level. At a tie, autodiff's slope at y is not.
    better = jnp.abs(cost._slope(y) - level) < jnp.abs(cost._slope(point) - level)
    return jnp.where(implicit.is_free(active) & better, y, point)
