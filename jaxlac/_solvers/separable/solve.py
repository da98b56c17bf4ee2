"""`solve`, for a `Constraints`."""

import functools
from typing import Any

from jaxlac._backends.select import resolve
from jaxlac._core.arrays import (
    Shape,
    broadcasting,
    problem_shape,
    result_dtype,
    working_dtype,
)
from jaxlac._core.compiling import jit_for_work
from jaxlac._core.placement import on_own_mesh
from jaxlac._problem.constraints import Constraints, shapes_of
from jaxlac._problem.cost import Cost
from jaxlac._problem.diagnose import raise_failure
from jaxlac._problem.solution import Solution
from jaxlac._problem.sums import is_built_in
from jaxlac._solvers import failures
from jaxlac._solvers.report import report
from jaxlac._solvers.separable.callable import trace_cost
from jaxlac._solvers.separable.canonical import CanonicalProblem, cost_sums, over_batch
from jaxlac._solvers.separable.errors import failure_context
from jaxlac._solvers.separable.optimum import SolveOptions, checked_optimum


def solve_separable(
    cost: Any, constraints: Constraints, integer: bool, method: str, backend: str, throw: bool
) -> Solution:
    shapes = shapes_of(constraints)
    if is_built_in(cost):
        dtype = result_dtype((cost, constraints))
    else:
        cost, dtype = trace_cost(cost, shapes, constraints)
    shape = problem_shape(cost._shapes() | shapes)
    options = SolveOptions(
        shape[-1], resolve(backend, constraints, shape[-1], method), integer, dtype
    )
    if integer and options.backend.needs_strict_convexity:
        raise ValueError(
            "integer=True makes the cost piecewise linear, which the paper's Algorithm 1 cannot "
            'solve; use method="sweep" on backend="native" or backend="jax"'
        )
    solution = _solve(cost, constraints, shape, options)
    if throw:
        inputs, gather = (cost, constraints, solution), functools.partial(failure_context, options)
        raise_failure(solution.status, inputs, shape, working_dtype(dtype), gather)
    return failures.warning_if_counted(solution, solution.status)


@jit_for_work(2, 3)
@on_own_mesh
@broadcasting
def _solve(cost: Cost, constraints: Constraints, shape: Shape, options: SolveOptions) -> Solution:
    def members(problem: CanonicalProblem) -> Solution:
        optimum, value, slope, residual = checked_optimum(*problem, options)
        return report(optimum, value, slope, residual, options.dtype)

    problem = CanonicalProblem.of(cost, constraints, options)
    sums = cost_sums(problem.cost) + failures.set_sums(constraints)
    return failures.counted(over_batch(members, problem, shape), sums)
