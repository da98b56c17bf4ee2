"""The best plan for given scenarios, as a function that JAX can transform."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlac._core.arrays import (
    broadcasting,
    is_concrete,
    positive_int,
    result_dtype,
    working_dtype,
)
from jaxlac._core.compiling import is_tracing
from jaxlac._core.labels import require_one_order
from jaxlac._core.placement import on_device, on_own_mesh, replicated
from jaxlac._core.pytree import Pytree
from jaxlac._problem.solution import InfeasibleError, SolverError, Status, summary
from jaxlac._solvers import failures
from jaxlac._solvers.cuts import host, search
from jaxlac._solvers.cuts.optimum import minimum
from jaxlac._solvers.cuts.problem import Minimum, Problem, Settings, unfinished
from jaxlac._two_stage.plant import inputs, stages
from jaxlac._two_stage.plant.limits import count_resources, polyhedron_of, task_of
from jaxlac._two_stage.plant.model import TwoStage, require_model
from jaxlac._two_stage.plant.objective import Objective
from jaxlac._two_stage.plant.start import NO_BEST_PLAN, cold_start
from jaxlac._two_stage.plant.traced import TracedObjective, is_valid, rough_start
from jaxlac._two_stage.scenarios.scenarios import Scenarios, as_scenarios, check_values


class BestPlan(Pytree):
    """What `best_plan` returns. Under `vmap` each field has the batch axes in front.

    A member whose status is `MAX_STEPS` or `INACCURATE` keeps its best plan and a true bound. After
    any other failure the numbers are NaN.

    Attributes:
        alpha: The plan, of shape (m,).
        cost: Its objective on the scenarios.
        lower_bound: No plan costs less on them.
        resource_prices: What one more unit of each resource saves, of shape (k,). None without
            resources.
        status: A `Status`, as an integer.
        ok: Whether the status is `OK`.
        steps: How many plans were tried.
    """

    alpha: Array
    cost: Array
    lower_bound: Array
    resource_prices: Array | None
    status: Array
    steps: Array

    @property
    def ok(self) -> Array:
        """Whether the status is `OK`."""
        return self.status == Status.OK.value

    def __repr__(self) -> str:
        return summary(self, "cost", "lower_bound", "alpha", "resource_prices", "steps")


def best_plan(
    problem: TwoStage, yields: Any, *, tol: Any = None, max_steps: int = 2000, throw: bool = True
) -> BestPlan:
    """The plan with the least `problem.expected_cost` on these scenarios, with a certified gap.

    It works under `jit`, `vmap` and `grad`. The cost is differentiable in every array of the model
    and the scenarios. alpha is too, where the cost is smooth and alpha is unique; elsewhere its
    gradient raises a `SolverError`, or under `jit` or `vmap` is NaN.

    Args:
        problem: The model.
        yields: An array of shape (scenarios, n) or (scenarios, m, n), or a `Scenarios`.
        tol: Stop once the cost is within this share of the least possible. By default the aim is
            1e-8, and where rounding prevents that, 1e-6 in float64 and 1e-3 in float32 will do.
        max_steps: The most plans to try. Each solves every scenario.
        throw: Whether a failure raises when the inputs are concrete. Otherwise it is a status.

    Returns:
        A `BestPlan`.

    Raises:
        InfeasibleError: No plan meets the constraints and the resources, or is feasible in every
            scenario.
        SolverError: A value is not valid, no plan is best, or the gap was not reached.
        ValueError: The shapes do not match, or an option is not valid. This ignores `throw`.

    >>> problem = jl.TwoStage([1.0, 0.5], jl.costs.Quadratic([4, 4]), resources=([1, 1], 5))
    >>> best = jl.best_plan(problem, [[1, 1]])
    >>> print(best.alpha.round(2), best.resource_prices.round(2))
    [2.25 2.75] [0.75]
    """
    require_model(problem)
    if callable(yields):
        raise ValueError("best_plan takes an array or a Scenarios: draw them once, or use train")
    scenarios = as_scenarios(yields)
    inputs.check_shapes(problem, scenarios.yields.shape)
    require_one_order((problem, scenarios))
    scenarios = scenarios._replace(features=None)
    dtype = working_dtype(result_dtype((problem, scenarios.yields)))
    settings = Settings.of(inputs.checked_tol(tol), dtype, positive_int("max_steps", max_steps))
    is_traced = is_tracing() or not is_concrete((problem, scenarios, tol))
    if is_traced or stages.reads_tracers(problem, scenarios):
        best = _traced(problem, scenarios, settings)
        cost = failures.warning_if_counted(best.cost[None], best.status)[0]
        return best._replace(cost=cost)
    try:
        return _concrete(problem, jax.tree.map(on_device, scenarios), settings, throw)
    except (InfeasibleError, SolverError) as error:
        if throw:
            raise
        status = getattr(error, "status", Status.INFEASIBLE)
    m, k = scenarios.yields.shape[1], count_resources(problem)
    alpha, cost, prices = (on_device(np.full(shape, np.nan, dtype)) for shape in (m, (), k))
    counts = on_device(np.int32(status)), on_device(np.int32(0))
    return BestPlan(alpha, cost, cost, prices if k else None, *counts)


def _concrete(problem: TwoStage, scenarios: Scenarios, settings: Settings, throw: bool) -> BestPlan:
    check_values(scenarios)
    objective = Objective.of(problem, scenarios, None, float(settings.aim))
    bundle = host.begin(objective, cold_start(objective))
    found = search.on_host(objective, bundle, settings)
    status = Status(int(found.status))
    if throw and status != Status.OK:
        if status == Status.NOT_FINITE:
            objective.explain(bundle.trial)
        reasons = unfinished(found.value, found.gap, settings.max_steps, objective.dtype) | {
            Status.UNBOUNDED: NO_BEST_PLAN,
            Status.INFEASIBLE: "no plan meets the limits",
            Status.NOT_FINITE: "the cost or its gradient is not finite at the last plans tried",
        }
        raise SolverError(reasons[status], status)
    return jax.tree.map(on_device, _result(problem, found))


@on_own_mesh
@broadcasting
def _traced(problem: TwoStage, scenarios: Scenarios, settings: Settings) -> BestPlan:
    def solved(problem: TwoStage, scenarios: Scenarios) -> BestPlan:
        dtype = working_dtype(result_dtype((problem, scenarios.yields)))
        scenarios = jax.tree.map(jnp.asarray, scenarios)
        limits = polyhedron_of(problem, scenarios.yields.shape[1], dtype, jnp)
        task = task_of(problem, limits, settings.aim, dtype)
        start = rough_start(problem, scenarios).astype(dtype)
        function = TracedObjective.of(problem, scenarios, start)
        valid = is_valid(problem, scenarios) & limits.is_valid
        return _result(problem, minimum(Problem(function, task, start, valid, settings)))

    return replicated(solved)(problem, scenarios)


def _result(problem: TwoStage, found: Minimum) -> BestPlan:
    prices = found.multipliers[-k:] if (k := count_resources(problem)) else None
    return BestPlan(found.y, found.value, found.bound, prices, found.status, found.steps)
