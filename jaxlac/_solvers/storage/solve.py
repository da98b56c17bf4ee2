"""`solve`, for a store."""

from typing import Any

import jax.numpy as jnp

from jaxlac._backends.select import resolve
from jaxlac._core.arrays import Shape, broadcasting
from jaxlac._core.compiling import jit_for_work
from jaxlac._core.placement import on_own_mesh
from jaxlac._problem.constraints import Constraints
from jaxlac._problem.optimum import Optimum
from jaxlac._problem.schedule import StorageProblem, unpacked
from jaxlac._problem.solution import Solution
from jaxlac._problem.storage import Storage
from jaxlac._solvers import failures
from jaxlac._solvers.report import bound_multipliers, report
from jaxlac._solvers.separable.canonical import cost_sums, over_batch
from jaxlac._solvers.separable.optimum import SolveOptions
from jaxlac._solvers.storage.canonical import Given, NoCost
from jaxlac._solvers.storage.errors import raise_storage_failure
from jaxlac._solvers.storage.optimum import checked_schedule


def solve_storage(
    cost: Any, storage: Storage, stock_cost: Any, backend: str, throw: bool
) -> Solution:
    given, shape, dtype = Given.of(cost, NoCost() if stock_cost is None else stock_cost, storage)
    options = SolveOptions(shape[-1], resolve(backend, Constraints(), shape[-1]), False, dtype)
    solution = _solve(given, shape, options)
    if throw:
        raise_storage_failure(given, solution, options)
    return failures.warning_if_counted(solution, solution.status)


@jit_for_work(1, 2)
@on_own_mesh
@broadcasting
def _solve(given: Given, shape: Shape, options: SolveOptions) -> Solution:
    def members(problem: StorageProblem) -> Solution:
        schedule, value, flow_slope, stock_slope, residual = checked_schedule(problem, options)
        y, stock, level, active, _, status, steps = schedule
        flow_state, stock_state = unpacked(active)
        optimum = Optimum(y, level, flow_state, status, steps)
        # A failed member's NaN must not reach the gradient of a retention that it shares.
        retention = jnp.where(jnp.isnan(level), 1, problem.retention)
        stock_level = problem.next_step(retention * level) - level
        multipliers = bound_multipliers(stock_state, stock_level, stock_slope)
        return report(optimum, value, flow_slope, residual, options.dtype)._replace(
            multipliers=multipliers.astype(options.dtype), stock=stock.astype(options.dtype)
        )

    problem = given.canonical(options)
    sums = cost_sums(problem.flow.cost) + cost_sums(problem.stock.cost)
    return failures.counted(
        over_batch(members, problem, shape), sums + failures.set_sums(given.storage)
    )
