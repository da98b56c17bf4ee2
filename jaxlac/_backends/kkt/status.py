"""The checks that decide an answer's status, and their order, for a set and for a store."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlac._backends.interface import Backend
from jaxlac._backends.kkt.residual import kkt_residuals, tolerance
from jaxlac._backends.kkt.spot_checks import spot_checks
from jaxlac._backends.kkt.values import ValueCheck
from jaxlac._core import rounding
from jaxlac._core.arrays import if_needed
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.local import LocalSlopes, next_float, values_at
from jaxlac._problem.optimum import CheckedOptimum, Optimum, first_failure
from jaxlac._problem.prepared import PreparedCost
from jaxlac._problem.solution import Status


class CostCheck(NamedTuple):
    """What one cost shows at an answer, for each coordinate."""

    values: Array
    spot_checks: list[tuple[Array, Status]]
    is_refuted: Array | bool
    """Whether its values break the subgradient inequality."""

    @classmethod
    def of(cls, cost: PreparedCost, y: Array, level: Array, bounds: Bounds) -> "CostCheck":
        return cls(
            values_at(cost, y, level, bounds),
            spot_checks(cost, y, bounds) if cost.has_callable else [],
            cost.structure.needs_value_check and ValueCheck.of(cost, y, level, bounds).is_refuted(),
        )

    def by_status(self) -> dict[Status, Array]:
        """The coordinates that cause each status."""
        found = {Status.NOT_FINITE: ~jnp.isfinite(self.values)}
        for where, status in (*self.spot_checks, (self.is_refuted, Status.NOT_CONVEX)):
            found[status] = found.get(status, jnp.zeros_like(self.values, bool)) | where
        return found


def final_status(
    valid: Array | None, searched: Array, costs: Sequence[CostCheck], value: Array, residual: Array
) -> Array:
    """Each member's first failure. `searched` is the status that its search ended with."""
    checks: list[Any] = [] if valid is None else [(~valid, Status.INVALID)]
    if spotted := [check for cost in costs for check in cost.spot_checks]:
        # A failed spot check is the likely cause of a failed search, but not of these statuses.
        unrelated = (Status.INFEASIBLE, Status.INVALID, Status.NO_MEMORY)
        checks += [(searched == status.value, status) for status in unrelated] + spotted
    return first_failure(
        *checks,
        (searched != Status.OK.value, searched),
        (~jnp.isfinite(value), Status.NOT_FINITE),
        (~(residual <= tolerance(value.dtype)), Status.INACCURATE),
        # A level is a subgradient only if the residual is small, so this comes last.
        *((cost.is_refuted, Status.NOT_CONVEX) for cost in costs if cost.is_refuted is not False),
    )


def solve_and_check(
    cost: PreparedCost, bounds: Bounds, valid: Array | None, n: int, backend: Backend
) -> CheckedOptimum:
    """`Backend.solve`, from its other methods."""
    optimum, local, check = _examined(cost, bounds, n, backend)
    value = check.values.sum(axis=-1, keepdims=True)
    of_prefixes, of_slopes = kkt_residuals(cost, optimum, bounds, backend)
    residual = jnp.maximum(of_prefixes, of_slopes)
    status = final_status(valid, optimum.status, [check], value, residual)
    if backend.needs_strict_convexity:
        # Algorithm 1 can go wrong on a linear piece, and if it does the sums show it.
        is_wrong = (status == Status.INACCURATE.value) & (
            of_prefixes > rounding.eps(value.dtype) ** 0.5
        )
        status = jnp.where(is_wrong, Status.NOT_CONVEX.value, status)
    return CheckedOptimum(optimum, value, local.left, residual).failing(status)


def failing_coordinates(
    cost: PreparedCost, bounds: Bounds, n: int, backend: Backend
) -> dict[Status, Array]:
    """The coordinates that cause each status. A failed answer holds only NaN, so solve again."""
    _, local, check = _examined(cost, bounds, n, backend)
    found = check.by_status()
    found[Status.NOT_FINITE] |= jnp.isnan(local.left + local.right)
    return found


def _examined(
    cost: PreparedCost, bounds: Bounds, n: int, backend: Backend
) -> tuple[Optimum, LocalSlopes, CostCheck]:
    optimum = backend.search(cost, bounds, n)
    optimum = optimum._replace(y=_leave_poles(cost, optimum.y, bounds, backend))
    at = cost, optimum.y, optimum.level, bounds
    return optimum, LocalSlopes.of(*at), CostCheck.of(*at)


def _leave_poles(cost: PreparedCost, y: Array, bounds: Bounds, backend: Backend) -> Array:
    """y, with each coordinate that was rounded onto a pole at the nearest float inside.

    If the set itself forces one there, y stays, and the cost there decides the status.
    """
    if not cost.traits.may_have_poles:
        return y
    held = ((y <= bounds.lower) | (y >= bounds.upper)) & (y != 0) & (bounds.lower < bounds.upper)
    return if_needed(held.any(), lambda: _moved_in(cost, y, held, bounds, backend), y)


def _moved_in(cost: PreparedCost, y: Array, held: Array, bounds: Bounds, backend: Backend) -> Array:
    steep = held & ~(jnp.isfinite(cost.slope(y)) & jnp.isfinite(cost.value(y)))
    low, high = steep & (y <= bounds.lower), steep & (y >= bounds.upper)
    margin = rounding.SHRINK_ULPS * rounding.eps(y.dtype) * jnp.abs(y)
    inner = bounds._replace(
        lower=jnp.where(low, jnp.minimum(y + margin, bounds.upper), bounds.lower),
        upper=jnp.where(high, jnp.maximum(y - margin, bounds.lower), bounds.upper),
    )
    has_interior = backend.check_feasibility(inner, y.shape[-1]) == Status.OK.value
    return jnp.where(
        has_interior & low, next_float(y, 1), jnp.where(has_interior & high, next_float(y, -1), y)
    )
