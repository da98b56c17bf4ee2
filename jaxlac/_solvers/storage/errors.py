"""The error for a store that failed. It names the member, the argument and the step."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxlac._backends.jax.storage.driver import failing_steps
from jaxlac._core import rounding
from jaxlac._core.arrays import Shape, broadcasting, working_dtype
from jaxlac._core.placement import gathered
from jaxlac._problem.diagnose import REASONS, Failed, InputCheck, is_empty
from jaxlac._problem.schedule import StorageProblem
from jaxlac._problem.solution import InfeasibleError, Solution, SolverError, Status
from jaxlac._solvers.separable.canonical import mask_checks, masked, over_batch, within_domain
from jaxlac._solvers.separable.errors import with_hint
from jaxlac._solvers.separable.optimum import Settings
from jaxlac._solvers.storage.canonical import NAMES, Given, input_checks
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


@broadcasting
def raise_storage_failure(given: Given, solution: Solution, settings: Settings) -> None:
    """Raise for the first failed member, if there is one and the inputs are concrete."""
    if not (failed := Failed.first(solution.status, (given, solution), solution.y.shape)):
        return
    given, solution = gathered((given, solution))
    status, dtype = failed.status, working_dtype(settings.dtype)
    if status == Status.INFEASIBLE:
        raise InfeasibleError(failed.where + _why_infeasible(given, failed, dtype))
    if status == Status.INVALID:
        failed.raise_for_inputs(_input_checks(given))
    reason = UNBOUNDED if status == Status.UNBOUNDED else REASONS[status]
    if status == Status.INACCURATE:
        residual = float(solution.residual[failed.member])
        reason = f"the answer cannot be confirmed in {dtype}: its residual is {residual:.3g}"
    if status in FAULTS:
        blamed = _failing_steps(given, failed.shape, settings)
        for name, cost, steps in zip(NAMES, given[:2], blamed, strict=True):
            if (where := failed.row(steps.get(status, False))).any():
                reason = f"{name} {FAULTS[status]} at step {where.argmax()}"
                reason = with_hint(reason, status, cost)
                break
    raise SolverError(failed.where + reason, status)


@functools.partial(jax.jit, static_argnums=(1, 2))
@broadcasting
def _failing_steps(given: Given, shape: Shape, settings: Settings) -> Any:
    def members(problem: StorageProblem) -> Any:
        return settings.backend.run(
            lambda chosen, x: failing_steps(x, settings.n, chosen), with_safeguards(problem)
        )

    return over_batch(members, given.canonical(settings), shape)


def _input_checks(given: Given) -> Iterator[InputCheck]:
    yield from input_checks(given.storage)
    for name in (*BOUNDS[0], *BOUNDS[1]):
        if (x := getattr(given.storage, name)) is not None:
            yield InputCheck(name, x, ~np.isnan(x), "a number")
    for owner, cost, box in zip(("", "stock_cost's "), given[:2], given.boxes(), strict=True):
        for check in (
            *cost._unmasked()._input_checks(),
            *mask_checks(cost, within_domain(cost, box)),
        ):
            yield check._replace(name=owner + check.name)


def _why_infeasible(given: Given, failed: Failed, dtype: np.dtype) -> str:
    """The first conflict that is more than rounding, or else the first."""

    def row(x: Any, absent: float = np.nan) -> list[float]:
        return failed.row(np.asarray(absent if x is None else x, dtype)).tolist()

    def of_member(x: Any) -> float | None:
        return None if x is None else row(np.asarray(x)[..., None])[0]

    columns, note = [], ""
    for name, cost, box in zip(NAMES, given[:2], given.boxes(), strict=True):
        confined = masked(cost, within_domain(cost, box))
        own, sides = ([row(x.lower, -np.inf), row(x.upper, np.inf)] for x in (box, confined))
        columns += sides
        note += f"; the bounds include the domain of {name}" * (own != sides)
    storage, tolerance = given.storage, rounding.BOUND_ULPS * rounding.eps(dtype)
    columns += [row(storage.retention), row(storage.inflow)]
    slight = ""
    for step, subject, least, most in _conflicts(
        columns, of_member(storage.start), of_member(storage.end)
    ):
        message = (
            f"the store cannot be run at step {step}: {subject} must be at least "
            f"{dtype.type(least[0])!s} (by {least[1]}) and at most "
            f"{dtype.type(most[0])!s} (by {most[1]})"
        )
        if not least[0] - most[0] < tolerance * (abs(least[0]) + abs(most[0])):
            return message + note
        slight = slight or message
    last = len(columns[0]) - 1
    cycle = f"the store cannot be run as a cycle: from no start can step {last} end on that stock"
    return (cycle if storage.cyclic else slight or "the store cannot be run") + note


def _conflicts(columns: list[list[float]], start: float | None, end: float | None) -> Iterator[Any]:
    """Follows the range that the stock can reach. A cycle may start anywhere that it may end."""
    least, most = (columns[2][-1], columns[3][-1]) if start is None else (start, start)

    for t, (lower, upper, floor, ceiling, kept, inflow) in enumerate(zip(*columns, strict=True)):
        if is_empty(lower, upper):
            yield t, f"y[{t}]", (lower, "lower"), (upper, "upper")
        floors = [
            (floor, "stock_lower"),
            (kept * least + inflow + lower, "the stock before it, inflow and lower"),
        ]
        ceilings = [
            (ceiling, "stock_upper"),
            (kept * most + inflow + upper, "the stock before it, inflow and upper"),
        ]
        if end is not None and t == len(columns[0]) - 1:
            floors, ceilings = [*floors, (end, "end")], [*ceilings, (end, "end")]
        low, high = max(floors, key=lambda x: x[0]), min(ceilings, key=lambda x: x[0])
        if is_empty(least := low[0], most := high[0]):
            yield t, "the stock", low, high
