"""The error for a store that failed. It names the member, the argument and the step."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxlac._core.arrays import Shape, broadcasting, working_dtype
from jaxlac._core.compiling import jit_for_work
from jaxlac._core.placement import gathered
from jaxlac._problem.conflicts import Step, Wording, conflicts, first_conflict
from jaxlac._problem.diagnose import REASONS, Failed, InputCheck
from jaxlac._problem.schedule import StorageProblem
from jaxlac._problem.solution import InfeasibleError, Solution, SolverError, Status
from jaxlac._solvers.separable.canonical import (
    cost_checks,
    on_box,
    over_batch,
    within_domain,
    within_implied_bounds,
)
from jaxlac._solvers.separable.errors import with_hint
from jaxlac._solvers.separable.optimum import SolveOptions
from jaxlac._solvers.storage.canonical import NAMES, Given, input_checks
from jaxlac._solvers.storage.driver import failing_steps
from jaxlac._solvers.storage.optimum import with_safeguards

BOUNDS = (("lower", "upper"), ("stock_lower", "stock_upper"))
FAULTS = {
    Status.INVALID: "is not separable: it couples steps",
    Status.NOT_CONVEX: "is not convex",
    Status.NOT_FINITE: "or its slope is not finite",
}
UNBOUNDED = (
    "there is no minimum: the cost keeps falling as y or the stock grows without bound. Give lower "
    "and upper, or stock_lower and stock_upper"
)
WORDING = Wording(
    "stock", "end", lambda _: "the stock", lambda _, side: f"the stock before it, inflow and {side}"
)


@broadcasting
def raise_storage_failure(given: Given, solution: Solution, options: SolveOptions) -> None:
    """Raise for the first failed member, if there is one and the inputs are concrete."""
    if not (failed := Failed.first(solution.status, (given, solution), solution.y.shape)):
        return
    given, solution = gathered((given, solution))
    status, dtype = failed.status, working_dtype(options.dtype)
    if status == Status.INFEASIBLE:
        raise InfeasibleError(failed.where + _why_infeasible(given, failed, dtype))
    if status == Status.INVALID:
        failed.raise_for_inputs(_input_checks(given, dtype))
    reason = UNBOUNDED if status == Status.UNBOUNDED else REASONS[status]
    if status == Status.INACCURATE:
        residual = float(solution.residual[failed.member])
        reason = f"the answer cannot be confirmed in {dtype}: its residual is {residual:.3g}"
    if status in FAULTS:
        blamed = _failing_steps(given, failed.shape, options)
        for name, (cost, _), steps in zip(NAMES, given.terms(), blamed, strict=True):
            if (where := failed.row(steps.get(status, False))).any():
                reason = f"{name} {FAULTS[status]} at step {where.argmax()}"
                reason = with_hint(reason, status, cost)
                break
    raise SolverError(failed.where + reason, status)


@jit_for_work(1, 2)
@broadcasting
def _failing_steps(given: Given, shape: Shape, options: SolveOptions) -> Any:
    def members(problem: StorageProblem) -> Any:
        return options.backend.run(
            lambda chosen, x: failing_steps(x, options.n, chosen), with_safeguards(problem)
        )

    return over_batch(members, given.canonical(options), shape)


def _input_checks(given: Given, dtype: np.dtype) -> Iterator[InputCheck]:
    yield from input_checks(given.storage)
    for name in (*BOUNDS[0], *BOUNDS[1]):
        if (x := getattr(given.storage, name)) is not None:
            yield InputCheck(name, x, ~np.isnan(x), "a number")
    for owner, (cost, box) in zip(("", "stock_cost's "), given.terms(), strict=True):
        for check in cost_checks(on_box(cost, box, dtype), box):
            yield check._replace(name=owner + check.name)


def _why_infeasible(given: Given, failed: Failed, dtype: np.dtype) -> str:
    def row(x: Any, absent: float = np.nan) -> list[float]:
        return failed.row(np.asarray(absent if x is None else x, dtype)).tolist()

    columns, note, storage = [], "", given.storage
    for name, (cost, box) in zip(NAMES, given.terms(), strict=True):
        cost = on_box(cost, box, dtype)
        confined = within_implied_bounds(cost, within_domain(cost, box))
        own, sides = ([row(x.lower, -np.inf), row(x.upper, np.inf)] for x in (box, confined))
        columns += sides
        note += f"; the bounds include the domain of {name}" * (own != sides)
    steps = list(map(Step, *columns, row(storage.retention), row(storage.inflow)))
    start, end = (
        None if x is None else row(np.asarray(x)[..., None])[0]
        for x in (storage.start, storage.end)
    )
    found = first_conflict(conflicts(steps, start, end, WORDING), dtype)
    if storage.cyclic and (not found or found.is_rounding(dtype)):
        why = f" as a cycle: from no start can step {len(steps) - 1} end on that stock"
    else:
        why = f" at step {found.text(dtype)}" if found else ""
    return f"the store cannot be run{why}{note}"
