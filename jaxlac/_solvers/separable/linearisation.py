"""A separable cost around its optimum, to first order in y and in its parameters."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._core import rounding
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.local import LocalSlopes, beside, is_on_switch, kink_margin
from jaxlac._problem.optimum import AT_LOWER, AT_UPPER, BOX_BITS, FREE, ON_KINK, PIN_BITS
from jaxlac._problem.prepared import PreparedCost
from jaxlac._solvers import implicit
from jaxlac._solvers.ties import TIE_ULPS, Contact, Role


class Stationary(NamedTuple):
    """The point at which a cost is linearised. Where a member is not `ok`, y and level are 1."""

    y: Array
    level: Array
    active: Array
    ok: Array
    y_terms: Array
    level_terms: Array
    """The sizes of what y and the level were computed from, which sets their rounding."""


class Linearisation(NamedTuple):
    active: Array
    """Without the kinks that turn out to be none."""
    slope: Array
    curvature: Array
    touched: Array
    """What holds a coordinate, or else the bound or the kink that it is on to rounding."""
    sides: tuple[Array, Array]
    """The slopes to the left and to the right, less the level."""
    d_touched: Array
    """The move of the bound or the kink that a coordinate is held on, or tied with."""
    d_values: Array
    d_slope: Array
    """The tangents of the cost and of its slope, at a fixed y. The first has `_of_near_ties`."""

    @classmethod
    def of(
        cls,
        cost: PreparedCost,
        bounds: Bounds,
        d_cost: PreparedCost,
        d_bounds: Bounds,
        at: Stationary,
    ) -> "Linearisation":
        y, level, active, ok = at.y, at.level, at.active, at.ok
        kinked = active & BOX_BITS == ON_KINK
        extra_margin: Array | float = 0.0
        touched = active & BOX_BITS
        if not cost.traits.integer:
            near, margin = _touched(*jax.lax.stop_gradient((cost, bounds, at)))
            was_free = ok & (touched == FREE)
            touched = jnp.where(was_free, near, touched)
            if cost.traits.may_kink:
                # A y that the solver holds is on its kink, however large the rest of its row is.
                is_tied = was_free & (near == ON_KINK)
                if cost.traits.piecewise_quadratic:  # A kink may lie beside the bound.
                    is_tied = was_free & (near != FREE)
                extra_margin = jnp.where(is_tied, margin, 0)
                if cost.has_callable:
                    extra_margin = kink_margin(cost, y, level, bounds, kinked, extra_margin)
                kinked = touched == ON_KINK
        d_held = implicit.held_tangent(touched, d_bounds)
        local = LocalSlopes.of(cost, y, level, bounds, extra_margin)

        def along(function: Any) -> Any:
            return implicit.masked_jvp(function, cost, d_cost, cost.masks(ok))

        nearest = _point_for_value(cost, at, touched, local)
        d_values = along(lambda cost: cost.value(y if cost.traits.integer_breakpoints else nearest))
        d_slope = along(lambda cost: cost.slope(local.point))
        if cost.traits.may_kink and not (
            cost.traits.integer_breakpoints or cost.traits.piecewise_linear
        ):
            # A kernel may take the rounding of a nearly constant slope for a kink.
            is_smooth = kinked & (local.left == local.right)
            active = jnp.where(is_smooth, active & PIN_BITS, active)
            touched = jnp.where(is_smooth, FREE, touched)
        if moves_kinks(cost, d_cost):
            # A kink moves so that the cost stays continuous across it.
            kinked &= local.left < local.right
            before, after = (
                jnp.where(kinked, side, local.point) for side in beside(y, extra_margin)
            )
            d_step = along(lambda cost: cost.value(after) - cost.value(before))
            d_step -= jnp.where(kinked, d_slope, 0) * (after - before)
            d_held -= d_step * jnp.where(
                kinked, 1 / jnp.where(kinked, local.right - local.left, 1), 0
            )
        slope = jnp.where(ok, cost.slope(nearest), 0)
        if cost.traits.may_kink and not cost.traits.integer:
            d_kink = jnp.where(implicit.is_free(active) & (touched == ON_KINK), d_held, 0)
            d_values += _of_near_ties(at, slope, extra_margin, bounds, d_bounds, d_kink)

        # Capping the curvature keeps a block's only free coordinate able to move.
        least = rounding.tiny(y.dtype) * y.shape[-1]
        curvature = jnp.where(ok, cost.curvature(local.point), 1)
        curvature = jnp.where(jnp.abs(curvature) < 1 / least, curvature, 1 / least)
        curvature = jnp.where(curvature < least, 0, curvature)
        sides = local.left - level, local.right - level
        return cls(active, slope, curvature, touched, sides, d_held, d_values, d_slope)

    @property
    def contact(self) -> Contact:
        return Contact(implicit.is_free(self.active), self.touched != FREE, *self.sides)

    @property
    def d_held(self) -> Array:
        return jnp.where(implicit.is_free(self.active), 0, self.d_touched)

    def with_role(self, role: Role) -> "Linearisation":
        """ON_KINK has both bits of the box, and stands here for any state that holds."""
        return self._replace(
            active=jnp.where(role.is_free, self.active & PIN_BITS, self.active | ON_KINK),
            d_touched=jnp.where(role.follows, self.d_touched, 0),
            d_slope=jnp.where(role.responds_to_slope, self.d_slope, 0),
        )


def value_tangent(
    cost: PreparedCost,
    bounds: Bounds,
    d_cost: PreparedCost,
    d_bounds: Bounds,
    at: Stationary,
    slope: Array,
) -> Array:
    """What each coordinate adds to the tangent of the value, if no sum of them is pinned.

    That is the cost's own change, less a multiplier times the move of what holds the coordinate.
    `slope` is the solver's. It suffices if the cost is fixed, and so no kink moves.
    """
    active, d_held = at.active, implicit.held_tangent(at.active, d_bounds)
    d_values: Any = 0
    if implicit.is_moving(d_cost):
        local = Linearisation.of(cost, bounds, d_cost, d_bounds, at)
        active, d_held, slope, d_values = local.active, local.d_held, local.slope, local.d_values
    return d_values + jnp.where(implicit.is_free(active) | ~at.ok, 0, slope - at.level) * d_held


def _of_near_ties(
    at: Stationary, slope: Array, margin: Any, bounds: Bounds, d_bounds: Bounds, d_kink: Array
) -> Array:
    """What the value's tangent lacks where a kink is within rounding of a bound, or of another.

    The level may then belong to the sliver between them, while the cost was differentiated beyond
    it. The difference of the slopes is a multiplier of the bound or the kink that y is beside.
    """
    state, (before, after) = at.active & BOX_BITS, beside(at.y, margin)
    is_inside = at.ok & (state != AT_LOWER) & (state != AT_UPPER) & jnp.isfinite(slope)
    multiplier = jnp.where(is_inside, slope - at.level, 0)
    side = jnp.where((multiplier > 0) & (before <= bounds.lower), AT_LOWER, FREE)
    side = jnp.where((multiplier < 0) & (after >= bounds.upper), AT_UPPER, side)
    return multiplier * jnp.where(side == FREE, d_kink, implicit.held_tangent(side, d_bounds))


def moves_kinks(cost: PreparedCost, d_cost: PreparedCost) -> bool:
    """Whether this tangent may move a kink."""
    may = cost.traits.may_kink and not cost.traits.integer_breakpoints
    return may and implicit.is_moving(d_cost.kink_arrays())


def _touched(cost: PreparedCost, bounds: Bounds, at: Stationary) -> tuple[Array, Array]:
    """What a free y is on to rounding, and how far that rounding reaches.

    It must be near in both y and the slope: an entry of a softmax may be tiny, and yet be inside.
    """
    y, level = at.y, at.level
    reach = (at.level_terms + cost.slope_terms(y)) / jnp.abs(cost.curvature(y))
    margin = TIE_ULPS * rounding.eps(y.dtype) * jnp.fmin(at.y_terms, jnp.abs(y) + reach)
    _, left, right = LocalSlopes.of(cost, y, level, bounds, margin)
    state = jnp.where(y + margin >= bounds.upper, AT_UPPER, jnp.where(left < right, ON_KINK, FREE))
    return jnp.where(y - margin <= bounds.lower, AT_LOWER, state).astype(jnp.int8), margin


def _point_for_value(
    cost: PreparedCost, at: Stationary, touched: Array, local: LocalSlopes
) -> Array:
    """Where to differentiate the value: as near to y as autodiff can be trusted.

    `local.point` is a few floats from y, to avoid ties. That is too far beside a pole, or where
    the curvature is large. For a free y on a kink it is as far as the whole row's rounding, which
    is needed only if the kink must be crossed.
    """
    y, point = at.y, local.point
    if cost.traits.integer or not cost.traits.may_kink:
        return point

    def off(x: Array) -> Array:
        return jnp.abs(cost.slope(x) - at.level)

    nearer = jnp.clip(point, *beside(y))
    is_tied = (at.active & BOX_BITS == FREE) & (touched != FREE)
    is_better = is_tied & (off(nearer) <= off(point)) & ~is_on_switch(cost, nearer)
    point = jnp.where(is_better, nearer, point)
    if cost.traits.piecewise_linear:
        return point
    if cost.structure.poles:
        usable = jnp.isfinite(cost.slope(nearer)) & (touched != ON_KINK)
        point = jnp.where(usable, nearer, point)
    # A free coordinate's slope is its level. On a kink, autodiff at y may give neither side's.
    return jnp.where((touched == FREE) & (off(y) < off(point)), y, point)
