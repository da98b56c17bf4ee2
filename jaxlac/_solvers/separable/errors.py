"""The context for the error message when `solve` fails."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlac._backends.kkt.status import failing_coordinates
from jaxlac._core import rounding
from jaxlac._core.arrays import Shape, broadcasting, working_dtype
from jaxlac._core.compiling import jit_for_work
from jaxlac._problem.constraints import Constraints
from jaxlac._problem.cost import Cost
from jaxlac._problem.diagnose import REASONS, FailureContext, Member
from jaxlac._problem.integer import rounded_inward
from jaxlac._problem.solution import Solution, Status
from jaxlac._problem.weights import out_of_range
from jaxlac._solvers.separable.canonical import (
    CanonicalProblem,
    cost_checks,
    on_box,
    over_batch,
    within_domain,
    within_implied_bounds,
)
from jaxlac._solvers.separable.optimum import SolveOptions
from jaxlac._solvers.separable.safeguards import safeguarded
from jaxlac.costs import Quadratic

COUPLED = "the cost is not separable (use minimize): it couples coordinates"
# What to add to a reason, if the cost has this feature.
HINTS = {
    Status.NOT_CONVEX: (
        "switches",
        "A likely cause is a jump, such as the fixed charge K * (y > 0), or a guard, such as "
        "log(clip(y, 1e-9)). In place of a guard, give its limit as a bound. In a tariff it may "
        "be selling above the buying price, for which minimum(sell, buy) is an approximation",
    ),
    Status.UNBOUNDED: (
        "guards",
        "If the cost has a guard, such as log(clip(y, 1e-9)), give its limit as a bound",
    ),
    Status.NOT_FINITE: (
        "guards",
        "A branch of where that is NaN spoils the slope even if it is not taken: clip that "
        "branch's argument. In place of a branch that is infinite, give a bound",
    ),
}


@broadcasting
def failure_context(
    options: SolveOptions, cost: Cost, constraints: Constraints, solution: Solution, member: Member
) -> FailureContext:
    status, dtype = Status(int(solution.status[member])), working_dtype(options.dtype)
    reasons = {
        Status.INACCURATE: f"the answer cannot be confirmed in {dtype}: its "
        f"residual is {float(solution.residual[member]):.3g}. The slope may be too noisy, or a "
        "given inverse may not match it"
    }
    if isinstance(cost, Quadratic):
        weights = np.broadcast_to(cost.weights, solution.y.shape)[member]
        reasons[Status.INVALID] = out_of_range(weights, dtype)
    if options.integer:
        reasons[Status.INVALID] = (
            f"the sums are too large for {options.dtype} to count: with integer=True the sum of "
            f"|y| must be below {rounding.max_exact_integer(options.dtype):,.0f}"
        )
    if status in (Status.NOT_CONVEX, Status.NOT_FINITE) or (
        status == Status.INVALID and cost._has_callable
    ):
        blamed = np.asarray(
            _failing_coordinates(cost, constraints, solution.y.shape, options)[status]
        )[member]
        if blamed.any():
            reason = COUPLED if status == Status.INVALID else REASONS[status]
            reasons[status] = f"{reason} at index {blamed.argmax()}"
        elif status == Status.NOT_CONVEX and options.backend.needs_strict_convexity:
            reasons[status] = 'Algorithm 1 needs a strictly convex cost; try method="sweep"'
    if status in HINTS:
        reasons[status] = with_hint(reasons.get(status, REASONS[status]), status, cost)
    cost = on_box(cost, constraints, dtype)
    constraints = within_domain(cost, constraints)
    input_checks = list(cost_checks(cost, constraints))
    note = ""
    if status == Status.INFEASIBLE:
        constraints, note = _as_searched(cost, constraints, options.integer)
    return FailureContext(constraints, input_checks, reasons, note)


def with_hint(reason: str, status: Status, cost: Cost) -> str:
    feature, hint = HINTS.get(status, ("", ""))
    return f"{reason}. {hint}" if getattr(cost._structure, feature, False) else reason


def _as_searched(cost: Cost, constraints: Constraints, integer: bool) -> tuple[Constraints, str]:
    """The set that was found empty, and how it came from the one that was given."""
    confined = any(end is not None for end in cost._domain())
    note = "; lower and upper include the cost's own domain" if confined else ""
    for name, _, floor, ceiling in cost._implied_bounds():
        if ((floor > -jnp.inf) | (ceiling < jnp.inf)).any():
            note += f"; an infinite {name} fixes its coordinate on its bound"
    constraints = within_implied_bounds(cost, constraints)
    if not integer:
        return constraints, note
    note += "; for integer=True the bounds are rounded inward, and total must be whole"
    # The message is to show the total as it was given.
    return rounded_inward(constraints)._replace(total=constraints.total), note


@jit_for_work(2, 3)
@broadcasting
def _failing_coordinates(
    cost: Cost, constraints: Constraints, shape: Shape, options: SolveOptions
) -> dict[Status, Array]:
    def members(problem: CanonicalProblem) -> dict[Status, Array]:
        searched = safeguarded(problem.cost, problem.bounds), problem.bounds
        return options.backend.run(
            lambda chosen, cost, bounds: failing_coordinates(cost, bounds, options.n, chosen),
            *searched,
        )

    return over_batch(members, CanonicalProblem.of(cost, constraints, options), shape)
