"""The exact, differentiable solver for separable costs."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlac._backends.choice import resolve
from jaxlac._core.arrays import (
    Shape,
    broadcasting,
    cast,
    choose,
    problem_shape,
    result_dtype,
    working_dtype,
)
from jaxlac._core.labels import require_one_order
from jaxlac._core.placement import on_own_mesh
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.constraints import Constraints, shapes_of
from jaxlac._problem.cost import Cost
from jaxlac._problem.diagnose import REASONS, Evidence, Member, raise_failure
from jaxlac._problem.local import Local
from jaxlac._problem.solution import Solution, Status
from jaxlac._solvers.report import over_members, report
from jaxlac._solvers.separable.callable import CallableCost, trace_cost
from jaxlac._solvers.separable.defects import defects
from jaxlac._solvers.separable.domain import mask_rules, masked, within_domain
from jaxlac._solvers.separable.optimum import Plan, checked_optimum, raw_optimum, values_at

T = TypeVar("T")


@on_own_mesh
@broadcasting
def solve(
    cost: Any,
    constraints: Constraints,
    *,
    method: str = "sweep",
    backend: str = "auto",
    autodiff: str = "reverse",
    throw: bool = True,
) -> Solution:
    """Minimise `sum(cost(y))` over `constraints`, exactly to rounding.

    y, the value, the prices and the multipliers are differentiable with respect to the bounds and
    to the cost's arrays, including those that a callable closes over.

    Args:
        cost: One of `jl.costs`, or a callable from y to the vector of per-coordinate costs, convex
            between `lower` and `upper`.
        constraints: The set.
        method: "sweep", or "dual" for the paper's Algorithm 1 (one-sided sets).
        backend: "auto", "native", "jax" or "callback". The last implies `method="dual"`.
        autodiff: "reverse" or "forward". Here either allows both modes.
        throw: Whether a failure raises when the inputs are concrete. Otherwise, and always under
            a transformation, the failed member gets a status and NaN.

    >>> sol = jl.solve(lambda y: (y - 3) ** 4 / 4, jl.ascending([1, 2]))
    >>> print(sol.y, sol.prices)
    [1. 2.] [8. 1.]
    """
    choose("method", method, ("sweep", "dual"))
    choose("autodiff", autodiff, ("reverse", "forward"))
    shapes = shapes_of(constraints)
    require_one_order((cost, constraints))
    if isinstance(cost, Cost):
        dtype = None
    else:
        cost, dtype = trace_cost(cost, shapes, constraints)
    shape = problem_shape(cost._shapes() | shapes)
    plan = Plan(shape[-1], resolve(backend, constraints, shape[-1], method))
    solution = _solve(cost, constraints, shape, plan, dtype)
    if throw:
        evidence, working = functools.partial(_evidence, plan), working_dtype(solution.y.dtype)
        raise_failure(solution.status, (cost, constraints, solution), shape, working, evidence)
    return solution


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
@on_own_mesh
@broadcasting
def _solve(cost: Cost, constraints: Constraints, shape: Shape, plan: Plan, dtype: Any) -> Solution:
    dtype = dtype or result_dtype((cost, constraints))
    working = working_dtype(dtype)
    if not isinstance(cost, CallableCost):
        cost = cast(cost, working)

    cost, bounds = _posed(cost, cast(constraints, working), working)

    def members(bounds: Bounds) -> Solution:
        return report(*checked_optimum(cost, bounds, plan), dtype)

    return _over_batch(members, cost, bounds, shape)


def _posed(cost: Cost, constraints: Constraints, dtype: Any) -> tuple[Cost, Bounds]:
    """The problem as a back end takes it."""
    return cost._unmasked(), Bounds.of(masked(cost, within_domain(cost, constraints)), dtype)


def _over_batch(members: Callable[[Bounds], T], cost: Cost, bounds: Bounds, shape: Shape) -> T:
    """A callable that was traced for one member is mapped; any other cost takes the whole batch."""
    one_at_a_time = isinstance(cost, CallableCost) and len(cost.shape) == 1
    return over_members(members, bounds, shape[:-1] if one_at_a_time else ())


@broadcasting
def _evidence(
    plan: Plan, cost: Cost, constraints: Constraints, solution: Solution, member: Member
) -> Evidence:
    status, working = Status(int(solution.status[member])), working_dtype(solution.y.dtype)
    residual = float(solution.residual[member])
    reasons = {
        Status.INACCURATE: f"the answer cannot be confirmed in {working}: its residual is "
        f"{residual:.3g}. The slope may be too noisy, or a given inverse may not match it"
    }
    if isinstance(cost, CallableCost):
        reasons[Status.INVALID] = "the cost is not separable (use minimize): it couples coordinates"
    if status in (Status.NOT_CONVEX, Status.NOT_FINITE) or (
        status == Status.INVALID and status in reasons
    ):
        posed = _posed(cost, constraints, working)
        suspects = np.asarray(_suspects(*posed, solution.y.shape, plan)[status])[member]
        if suspects.any():
            reasons[status] = f"{(REASONS | reasons)[status]} at index {suspects.argmax()}"
        elif status == Status.NOT_CONVEX and plan.backend.needs_strict_convexity:
            reasons[status] = 'Algorithm 1 needs a strictly convex cost; try method="sweep"'
    confined = any(end is not None for end in cost._domain())
    note = "; lower and upper include the cost's own domain" if confined else ""
    constraints = within_domain(cost, constraints)
    rules = [*cost._unmasked()._rules(), *mask_rules(cost, constraints)]
    if (
        status == Status.INFEASIBLE
        and cost._linear
        and jnp.isinf(getattr(cost, cost._linear[0])).any()
    ):
        note += f"; an infinite {cost._linear[0]} fixes its coordinate on its bound"
        constraints = masked(cost, constraints)
    return Evidence(constraints, rules, reasons, note)


@functools.partial(jax.jit, static_argnums=(2, 3))
@broadcasting
def _suspects(cost: Cost, bounds: Bounds, shape: Shape, plan: Plan) -> dict[Status, Array]:
    """The coordinates to blame for each status. A failed result is blank, so this solves again."""

    def members(bounds: Bounds) -> dict[Status, Array]:
        y, level, *_ = raw_optimum(cost, bounds, plan)
        local = Local.of(cost, y, level, bounds)
        finite = jnp.isfinite(values_at(cost, y, local.point)) & ~jnp.isnan(
            local.left + local.right
        )
        found = {Status.NOT_FINITE: ~finite, Status.NOT_CONVEX: jnp.zeros_like(finite)}
        if isinstance(cost, CallableCost):
            found |= {status: where for where, status in defects(cost, y, bounds)}
        return found

    return _over_batch(members, cost, bounds, shape)
