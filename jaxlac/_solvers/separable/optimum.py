"""The optimum of a separable cost, checked, and its derivative."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._backends.choice import Choice
from jaxlac._core import rounding
from jaxlac._core.arrays import (
    broadcasting,
)
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.cost import Cost
from jaxlac._problem.local import Local, beside
from jaxlac._problem.optimum import LOW_BITS, ON_KINK, Optimum, first_failure
from jaxlac._problem.solution import Status
from jaxlac._solvers import implicit
from jaxlac._solvers.separable.callable import CallableCost
from jaxlac._solvers.separable.defects import defects
from jaxlac._solvers.separable.domain import off_poles
from jaxlac._solvers.separable.residual import kkt_residuals, tolerance


class Plan(NamedTuple):
    """The static choices of one call."""

    n: int
    backend: Choice


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def checked_optimum(cost: Cost, bounds: Bounds, plan: Plan) -> tuple[Optimum, Array, Array, Array]:
    """The optimum, its value, the slopes there and the residual."""
    optimum = raw_optimum(cost, bounds, plan)
    local = Local.of(cost, optimum.y, optimum.level, bounds)
    value = values_at(cost, optimum.y, local.point).sum(axis=-1, keepdims=True)
    valid = functools.reduce(
        jnp.logical_and, (rule.holds for rule in cost._rules()), jnp.array(True)
    )
    checks: list[Any] = [(~valid, Status.INVALID)]
    if isinstance(cost, CallableCost):
        # A defect explains a failed search, but not a fault of the set or of the machine.
        unrelated = (Status.INFEASIBLE, Status.INVALID, Status.NO_MEMORY)
        checks += [(optimum.status == status.value, status) for status in unrelated]
        checks += defects(cost, optimum.y, bounds)
    checks += [(~optimum.ok, optimum.status), (~jnp.isfinite(value), Status.NOT_FINITE)]
    misfit, off_slope = kkt_residuals(cost, optimum, bounds, plan.backend)
    if plan.backend.needs_strict_convexity:
        # Algorithm 1 can go wrong on a linear piece, and if it does the sums show it.
        missed = misfit > rounding.eps(value.dtype) ** 0.5
        checks.append((missed, Status.NOT_CONVEX))
    residual = jnp.maximum(misfit, off_slope)
    checks.append((~(residual <= tolerance(value.dtype)), Status.INACCURATE))
    optimum = optimum.failing(first_failure(*checks))
    value, slope, residual = (
        jnp.where(optimum.has_y, x, jnp.nan) for x in (value, local.left, residual)
    )
    return optimum, value, slope, residual


def raw_optimum(cost: Cost, bounds: Bounds, plan: Plan) -> Optimum:
    optimum = plan.backend.run(lambda chosen, *x: chosen.solve(*x, plan.n), cost, bounds)
    return optimum._replace(y=off_poles(cost, optimum.y, bounds, plan.backend))


def values_at(cost: Cost, y: Array, point: Array) -> Array:
    """The costs at y. A formula such as y log y is NaN on its bound, so take the limit there."""
    values = cost(y)
    return jnp.where(jnp.isnan(values), cost(point), values) if cost._may_kink else values


@functools.partial(checked_optimum.defjvp, symbolic_zeros=True)
@broadcasting
def _tangent(plan: Plan, primals: Any, tangents: Any) -> Any:
    (cost, bounds), (d_cost, d_bounds) = primals, tangents
    result = optimum, _, _, residual = checked_optimum(cost, bounds, plan)
    ok, active = optimum.has_y, optimum.active
    y, level = (jnp.where(ok, x, 1) for x in (optimum.y, optimum.level))
    local = Local.of(cost, y, level, bounds)

    def along(function: Any) -> Any:
        return implicit.directional(function, cost, d_cost, cost._masks(ok))

    d_values = along(lambda cost: cost(local.point))
    d_slope = along(lambda cost: cost._slope(local.point))
    d_held, d_pinned = implicit.bound_tangents(active, d_bounds)
    if cost._may_kink:
        # A kink moves so that the cost stays continuous across it.
        kinked = active & LOW_BITS == ON_KINK
        before, after = (jnp.where(kinked, side, local.point) for side in beside(y))
        d_step = along(lambda cost: cost(after) - cost(before))
        d_held -= d_step * jnp.where(kinked, 1 / jnp.where(kinked, local.right - local.left, 1), 0)
    slope = jnp.where(ok, cost._slope(local.point), 0)
    d_value = d_values + implicit.envelope(slope, level, active, d_held, d_pinned)

    # Capping the curvature keeps a block's only free coordinate able to move.
    least = rounding.tiny(y.dtype) * plan.n
    curvature = jnp.where(ok, cost._curvature(local.point), 1)
    curvature = jnp.where(jnp.abs(curvature) < 1 / least, curvature, 1 / least)
    flat = curvature < least
    rate = 1 / jnp.where(flat, least, curvature)
    d_free = jnp.where(implicit.is_free(active), d_slope, 0)
    moves = (d_held, d_pinned, plan.backend)
    if cost._may_be_flat:
        dy, d_level = implicit.tangent_with_flats(active, rate, flat, d_free, *moves)
    else:
        dy, d_level = implicit.tangent(active, rate, -rate * d_free, *moves)

    d_value = d_value.sum(axis=-1, keepdims=True)
    dy, d_level, d_value, d_slope = (
        jnp.where(ok, d, 0) for d in (dy, d_level, d_value, d_slope + curvature * dy)
    )
    d_optimum = Optimum(dy, d_level, *implicit.constant(optimum[2:]))
    return result, (d_optimum, d_value, d_slope, implicit.constant(residual))
