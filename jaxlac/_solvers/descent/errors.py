"""Why a run of `minimize`, or its gradient, has failed."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlac._core import rounding
from jaxlac._core.arrays import (
    broadcasting,
    working_dtype,
)
from jaxlac._problem.constraints import Constraints
from jaxlac._problem.diagnose import FailureContext, InputCheck, Member
from jaxlac._problem.solution import Solution, SolverError, Status
from jaxlac._solvers.descent.hessian import signs
from jaxlac._solvers.descent.steps import norm
from jaxlac._solvers.failures import has_made_nan
from jaxlac._tracing.closure import Closure

NEARBY = 0.01
"""How far from y, relative to its size, a kink is looked for."""


def explain_nan(cotangents: Any, gradients: Any) -> None:
    if has_made_nan(cotangents, gradients):
        raise SolverError(
            "the gradient of minimize does not exist here: conjugate gradients failed, so the "
            "Hessian of fun is singular or not finite on the active face. Add a small "
            "quadratic term"
        )


@broadcasting
def failure_context(
    max_steps: int,
    fun: Closure,
    y0: Any,
    constraints: Constraints,
    tol: Any,
    solution: Solution,
    member: Member,
) -> FailureContext:
    steps, residual, y = (
        np.asarray(x)[member] for x in (solution.steps, solution.residual, solution.y)
    )
    error = f"an estimated error of {float(residual):.3g} of y's size, above {tol[1]:.3g}"
    cause = (
        f"max_steps={max_steps} ran out"
        if steps >= max_steps
        else f"progress stopped at step {steps}"
    )
    reasons = {
        Status.MAX_STEPS: f"{cause}, with {error}",
        Status.INACCURATE: f"the problem is too ill-conditioned to confirm y in {y.dtype}, which "
        f"has an estimated error of at least {float(residual):.3g} of its size. Try float64, "
        "rescaling, or a larger tol",
        Status.NOT_CONVEX: f"fun is not convex: its slope fell along step {steps}",
        Status.NOT_FINITE: f"fun or its gradient is not finite at any point tried for step {steps}",
    }
    # A run that seemed not to be convex keeps no y. It may have been misled by a start on a kink.
    near = y if np.isfinite(y).all() else np.broadcast_to(y0, solution.y.shape)[member]
    status = Status(int(solution.status[member]))
    suspect = status in (Status.MAX_STEPS, Status.INACCURATE, Status.NOT_CONVEX, Status.NOT_FINITE)
    if suspect and (
        residual == np.inf or _has_a_kink(fun, jnp.asarray(near, working_dtype(y.dtype)))
    ):
        reasons[status] = (
            f"{cause} at a kink, where the gradient of fun jumps. This needs a smooth convex "
            'objective. For up to about 100 numbers pass method="cuts", which takes kinks. If the '
            "cost is separable use solve. Otherwise smooth the kink: square a penalty, or use "
            "jax.nn.softplus for a maximum"
        )
    return FailureContext(
        constraints, [InputCheck("y0", y0, np.isfinite(np.asarray(y0, float)), "finite")], reasons
    )


def _has_a_kink(fun: Closure, y: Array) -> bool:
    """Whether the gradient changes as much across a few floats near y as across many more.

    A line through y is halved again and again, keeping the half with the greater change.
    """
    gradient, eps = jax.jit(jax.grad(fun)), rounding.eps(y.dtype)
    size = float(norm(y)) or 1.0
    # Unequal entries, so that no difference of two coordinates stays the same along the line.
    line = size * signs(y, 0) * (2 + jnp.cos(jnp.arange(len(y), dtype=y.dtype)))

    def change(low: float, high: float) -> float:
        return float(norm(gradient(y + high * line) - gradient(y + low * line)))

    low, high, changes = -NEARBY, 1.1 * NEARBY, []
    while high - low > rounding.LAST_STEP_ULPS * eps:
        middle = (low + high) / 2
        left, right = change(low, middle), change(middle, high)
        low, high = (low, middle) if left > right else (middle, high)
        changes.append(max(left, right))
    return changes[-1] > max(changes[-6] / 2, eps**0.5 * changes[0])
