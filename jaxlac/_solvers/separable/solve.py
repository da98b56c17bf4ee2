"""The exact, differentiable solver for separable costs."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlac._backends.choice import Choice, resolve
from jaxlac._core import rounding
from jaxlac._core.arrays import Shape, cast, choose, problem_shape, result_dtype, working_dtype
from jaxlac._core.placement import on_own_mesh
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.constraints import Constraints, shapes_of
from jaxlac._problem.cost import Cost
from jaxlac._problem.diagnose import REASONS, Evidence, Member, raise_failure
from jaxlac._problem.local import Local, beside
from jaxlac._problem.optimum import LOW_BITS, ON_KINK, Optimum, first_failure
from jaxlac._problem.solution import Solution, Status
from jaxlac._solvers import implicit
from jaxlac._solvers.report import over_members, report
from jaxlac._solvers.separable.callable import CallableCost, trace_cost
from jaxlac._solvers.separable.defects import defects
from jaxlac._solvers.separable.residual import infeasibility, kkt_residual

T = TypeVar("T")


class Plan(NamedTuple):
    """The static choices of one call."""

    n: int
    backend: Choice


@on_own_mesh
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
    if isinstance(cost, Cost):
        dtype = None
    else:
        cost, dtype = trace_cost(cost, shapes, constraints)
    shape = problem_shape(cost._shapes() | shapes)
    plan = Plan(shape[-1], resolve(backend, constraints, shape[-1], method))
    solution = _solve(cost, constraints, shape, plan, dtype)
    if throw:
        evidence = functools.partial(_evidence, cost, constraints, plan, solution)
        working = working_dtype(solution.y.dtype)
        raise_failure(solution.status, (cost, constraints), shape, working, evidence)
    return solution


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
@on_own_mesh
def _solve(cost: Cost, constraints: Constraints, shape: Shape, plan: Plan, dtype: Any) -> Solution:
    dtype = dtype or result_dtype((cost, constraints))
    working = working_dtype(dtype)
    if not isinstance(cost, CallableCost):
        cost = cast(cost, working)

    def members(bounds: Bounds) -> Solution:
        optimum, value, slope = _optimum(cost, bounds, plan)
        residual = kkt_residual(*jax.lax.stop_gradient((cost, optimum, bounds)))
        return report(optimum, value, slope, residual, dtype)

    bounds = Bounds.of(_within_domain(cost, cast(constraints, working)), working)
    return _over_batch(members, cost, bounds, shape)


def _over_batch(members: Callable[[Bounds], T], cost: Cost, bounds: Bounds, shape: Shape) -> T:
    """A callable that was traced for one member is mapped; any other cost takes the whole batch."""
    one_at_a_time = isinstance(cost, CallableCost) and len(cost.shape) == 1
    return over_members(members, bounds, shape[:-1] if one_at_a_time else ())


def _within_domain(cost: Cost, constraints: Constraints) -> Constraints:
    (start, end), lower, upper = cost._domain(), constraints.lower, constraints.upper
    if start is not None:
        lower = start if lower is None else jnp.where(start > lower, start, lower)
    if end is not None:
        upper = end if upper is None else jnp.where(end < upper, end, upper)
    return constraints._replace(lower=lower, upper=upper)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _optimum(cost: Cost, bounds: Bounds, plan: Plan) -> tuple[Optimum, Array, Array]:
    """The optimum, its value and the slopes there."""
    optimum = _raw_optimum(cost, bounds, plan)
    local = Local.of(cost, optimum.y, optimum.level, bounds)
    value = _values(cost, optimum.y, local.point).sum(axis=-1, keepdims=True)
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
    if plan.backend.needs_strict_convexity:
        # Algorithm 1 can go wrong on a linear piece, and if it does the sums show it.
        missed = infeasibility(optimum, bounds) > rounding.eps(value.dtype) ** 0.5
        checks.append((missed, Status.NOT_CONVEX))
    optimum = optimum.failing(first_failure(*checks))
    value, slope = (jnp.where(optimum.ok, x, jnp.nan) for x in (value, local.left))
    return optimum, value, slope


def _raw_optimum(cost: Cost, bounds: Bounds, plan: Plan) -> Optimum:
    return plan.backend.run(lambda chosen: chosen.solve(cost, bounds, plan.n))


def _values(cost: Cost, y: Array, point: Array) -> Array:
    """The costs at y. A formula such as y log y is NaN on its bound, so take the limit there."""
    values = cost(y)
    return jnp.where(jnp.isnan(values), cost(point), values) if cost._may_kink else values


@functools.partial(_optimum.defjvp, symbolic_zeros=True)
def _optimum_tangent(plan: Plan, primals: Any, tangents: Any) -> Any:
    (cost, bounds), (d_cost, d_bounds) = primals, tangents
    result = optimum, _, _ = _optimum(cost, bounds, plan)
    ok, active = optimum.ok, optimum.active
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
    return result, (Optimum(dy, d_level, *implicit.constant(optimum[2:])), d_value, d_slope)


def _evidence(
    cost: Cost, constraints: Constraints, plan: Plan, solution: Solution, member: Member
) -> Evidence:
    constraints, status = _within_domain(cost, constraints), Status(int(solution.status[member]))
    reasons = {}
    if isinstance(cost, CallableCost):
        reasons[Status.INVALID] = "the cost is not separable (use minimize): it couples coordinates"
    if status in (Status.NOT_CONVEX, Status.NOT_FINITE, *reasons):
        bounds = Bounds.of(constraints, working_dtype(solution.y.dtype))
        suspects = np.asarray(_suspects(cost, bounds, solution.y.shape, plan)[status])[member]
        if suspects.any():
            reasons[status] = f"{(REASONS | reasons)[status]} at index {suspects.argmax()}"
        elif status == Status.NOT_CONVEX and plan.backend.needs_strict_convexity:
            reasons[status] = 'Algorithm 1 needs a strictly convex cost; try method="sweep"'
    confined = any(end is not None for end in cost._domain())
    note = "; lower and upper include the cost's own domain" if confined else ""
    return Evidence(constraints, list(cost._rules()), reasons, note)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _suspects(cost: Cost, bounds: Bounds, shape: Shape, plan: Plan) -> dict[Status, Array]:
    """The coordinates to blame for each status. A failed result is blank, so this solves again."""

    def members(bounds: Bounds) -> dict[Status, Array]:
        y, level, *_ = _raw_optimum(cost, bounds, plan)
        local = Local.of(cost, y, level, bounds)
        finite = jnp.isfinite(_values(cost, y, local.point)) & ~jnp.isnan(local.left + local.right)
        found = {Status.NOT_FINITE: ~finite, Status.NOT_CONVEX: jnp.zeros_like(finite)}
        if isinstance(cost, CallableCost):
            found |= {status: where for where, status in defects(cost, y, bounds)}
        return found

    return _over_batch(members, cost, bounds, shape)
