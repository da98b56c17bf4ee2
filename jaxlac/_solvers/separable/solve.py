"""The exact, differentiable solver for separable costs."""

import functools
from typing import Any

import jax
import numpy as np

from jaxlac._backends.choice import resolve
from jaxlac._core.arrays import (
    Shape,
    broadcasting,
    choose,
    problem_shape,
    result_dtype,
    working_dtype,
)
from jaxlac._core.labels import require_one_order
from jaxlac._core.placement import on_own_mesh
from jaxlac._problem.constraints import Constraints, shapes_of
from jaxlac._problem.cost import Cost
from jaxlac._problem.diagnose import raise_failure
from jaxlac._problem.solution import Solution
from jaxlac._problem.sums import is_built_in
from jaxlac._solvers.report import report
from jaxlac._solvers.separable.callable import trace_cost
from jaxlac._solvers.separable.evidence import evidence
from jaxlac._solvers.separable.optimum import Plan, checked_optimum
from jaxlac._solvers.separable.posed import Posed


@on_own_mesh
@broadcasting
def solve(
    cost: Any,
    constraints: Constraints,
    *,
    integer: bool = False,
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
            between `lower` and `upper`; or a sum of those.
        constraints: The set.
        integer: Whether y must be whole numbers. They come in the floating dtype, and a price is
            then what one more whole unit saves.
        method: "sweep", or "dual" for the paper's Algorithm 1 (one-sided sets).
        backend: "auto", "native", "cuda", "jax" or "callback". The last implies `method="dual"`.
        autodiff: "reverse" or "forward". Here either allows both modes.
        throw: Whether a failure raises when the inputs are concrete. Otherwise, and always under
            a transformation, the failed member gets a status and NaN.

    >>> sol = jl.solve(lambda y: (y - 3) ** 4 / 4, jl.ascending([1, 2]))
    >>> print(sol.y, sol.prices)
    [1. 2.] [8. 1.]
    >>> print(jl.solve(jl.costs.Quadratic([2.9, 1.4]), jl.Constraints(total=5), integer=True).y)
    [3. 2.]
    """
    choose("method", method, ("sweep", "dual"))
    choose("autodiff", autodiff, ("reverse", "forward"))
    if not isinstance(integer, bool | np.bool_):
        raise ValueError(f"integer must be True or False, not {integer!r}")
    shapes = shapes_of(constraints)
    require_one_order((cost, constraints))
    if is_built_in(cost):
        dtype = result_dtype((cost, constraints))
    else:
        cost, dtype = trace_cost(cost, shapes, constraints)
    shape = problem_shape(cost._shapes() | shapes)
    plan = Plan(shape[-1], resolve(backend, constraints, shape[-1], method), bool(integer), dtype)
    if integer and plan.backend.needs_strict_convexity:
        raise ValueError(
            "integer=True makes the cost piecewise linear, which the paper's Algorithm 1 cannot "
            'solve; use method="sweep" on backend="native" or backend="jax"'
        )
    solution = _solve(cost, constraints, shape, plan)
    if throw:
        inputs, gather = (cost, constraints, solution), functools.partial(evidence, plan)
        raise_failure(solution.status, inputs, shape, working_dtype(dtype), gather)
    return solution


@functools.partial(jax.jit, static_argnums=(2, 3))
@on_own_mesh
@broadcasting
def _solve(cost: Cost, constraints: Constraints, shape: Shape, plan: Plan) -> Solution:
    def members(problem: Posed) -> Solution:
        return report(*checked_optimum(*problem, plan), plan.dtype)

    return Posed.of(cost, constraints, plan).over_batch(members, shape)
