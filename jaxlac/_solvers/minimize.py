"""The solver for objectives that are not separable."""

import functools
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlac._backends.select import resolve
from jaxlac._core import rounding
from jaxlac._core.arrays import (
    Shape,
    as_leaf,
    broadcasting,
    choose,
    is_concrete,
    positive_int,
    problem_shape,
    unwrapped,
    working_dtype,
)
from jaxlac._core.compiling import jit_for_work
from jaxlac._core.labels import require_one_order
from jaxlac._core.placement import on_own_mesh
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.constraints import Constraints, shapes_of
from jaxlac._problem.diagnose import raise_failure
from jaxlac._problem.solution import Solution, Status
from jaxlac._solvers import failures, implicit
from jaxlac._solvers.cuts import minimize as cuts
from jaxlac._solvers.cuts.problem import Settings
from jaxlac._solvers.descent import errors
from jaxlac._solvers.descent.optimum import descend
from jaxlac._solvers.descent.problem import MinimizeOptions
from jaxlac._solvers.project import project
from jaxlac._solvers.report import over_members, report
from jaxlac._tracing.closure import Closure, full_precision


@on_own_mesh
def minimize(
    fun: Callable[..., Array],
    y0: Any,
    constraints: Constraints,
    *,
    args: tuple[Any, ...] = (),
    method: str = "spectral",
    tol: Any = None,
    max_steps: int = 10_000,
    history: bool = False,
    backend: str = "auto",
    autodiff: str = "reverse",
    throw: bool = True,
    has_aux: bool = False,
) -> Solution:
    """Minimise the convex function `fun(y, *args)` over `constraints`.

    It must be smooth, unless `method="cuts"`, which takes kinks but only about 100 coordinates.

    The result is differentiable with respect to the bounds, `args` and the arrays that `fun` closes
    over, in memory that does not grow with the steps.

    Args:
        fun: From one member's y, of shape (n,), to a scalar. With "cuts" it may return a vector
            of convex parts, whose sum is minimised in fewer steps.
        y0: Any start of shape (*batch, n), feasible or not; a previous answer is a warm start.
        constraints: The set. Its bounds broadcast against `y0`.
        args: Further arguments of `fun`, which all members share.
        method: "spectral" chooses its own steps; "diminishing" takes the paper's 1 / sqrt(k).
            Either ends with Newton steps. "cuts" takes cutting planes, and certifies a gap.
        tol: The error in y, relative to its largest entry, to stop at. By default the aim is
            4e-11 in float64 and 2e-5 in float32, and where rounding prevents that, 1e-6 and 1e-3
            will do. With "cuts" it is the gap relative to the value, and the aim is 1e-8.
        max_steps: A member that needs more fails, but keeps its last iterate.
        history: Whether to record the objective at each step in `Solution.history`.
        backend: The back end of the projections.
        autodiff: "reverse" is a `jax.custom_vjp`; "forward" also allows `jvp` and `jacfwd`.
            With "cuts" either allows both modes.
        throw: Whether a failure raises when the inputs are concrete.
        has_aux: With "cuts", whether `fun` returns a pair `(value, aux)`. See `Solution.aux`.

    Returns:
        A `Solution`. Its y, prices and multipliers have shape (*batch, n), and its value (*batch,).

    Raises:
        RuntimeError: The back end that was named cannot run here.
        InfeasibleError: The set of a member is empty.
        SolverError: No minimum was confirmed. Its `status` says why.
        ValueError: The shapes do not match, `fun` does not return a scalar, or an option is not
            valid. This ignores `throw`.

    >>> smooth = lambda y: jnp.sum(jnp.diff(y) ** 2) + (y[0] - 3) ** 2
    >>> print(jl.minimize(smooth, jnp.zeros(3), jl.ascending([1, 1, 1])).y.round(3))
    [1. 1. 1.]
    >>> kinked = lambda y: jnp.abs(y - jnp.array([1, 5])).max()
    >>> print(jl.minimize(kinked, [0, 0], jl.Constraints(total=2), method="cuts").y.round(3))
    [-1.  3.]
    """
    choose("method", method, ("spectral", "diminishing", "cuts"))
    if has_aux and method != "cuts":
        raise ValueError('has_aux=True needs method="cuts"')
    choose("autodiff", autodiff, ("reverse", "forward"))
    if isinstance(tol, numbers.Real) and not 0 <= float(tol) < np.inf:
        raise ValueError(f"tol must be finite and not negative, not {tol}")
    if not callable(fun):
        raise ValueError(f"fun must be callable, not {type(fun).__name__}")
    y0 = as_leaf(y0, "y0")
    shape = problem_shape({"y0": jnp.shape(y0), **shapes_of(constraints)}, length_from="y0")
    choice = resolve(backend, constraints, shape[-1])
    max_steps, fun = positive_int("max_steps", max_steps, 0), _bound(fun, args, (y0, constraints))
    if method == "cuts":
        function, dtype = cuts.UserSum.of(fun, has_aux, shape[-1], (y0, constraints))
        settings = Settings.of(tol, working_dtype(dtype), max_steps, history)
        solution = cuts.minimize(function, y0, constraints, settings, shape, dtype, backend)
        if throw and is_concrete(solution):
            if len(shape) == 1 and int(solution.status) == Status.NOT_FINITE:
                # If a solve inside has failed, it says why on concrete inputs.
                fun(project(jnp.broadcast_to(jnp.asarray(y0, dtype), shape), constraints))
            given = y0, constraints, solution
            raise_failure(solution.status, given, shape, working_dtype(dtype), cuts.failure_context)
        return failures.warning_if_counted(solution, solution.status)

    options = MinimizeOptions(choice, method == "spectral", max_steps, history)
    objective, dtype = Closure.of(fun, shape[-1:], (y0, constraints), "fun")
    if objective.result.shape:
        raise ValueError(f"fun must return a scalar, but gave shape {objective.result.shape}")
    tol = _tolerances(tol, working_dtype(dtype))

    def run(*inputs: Any) -> Solution:
        return _minimize(*inputs, shape, options, dtype)

    inputs = (objective, y0, constraints, tol)
    if autodiff == "reverse" and not is_concrete(inputs):
        run = implicit.reverse_mode(run, errors.explain_nan if throw else None)
    solution = run(*inputs)
    if throw:
        failure_context = functools.partial(errors.failure_context, max_steps)
        raise_failure(
            solution.status, (*inputs, solution), shape, working_dtype(dtype), failure_context
        )
    if is_concrete(solution):
        return solution
    return failures.warning_if_counted(_counted(solution, objective, constraints), solution.status)


@jax.jit
@on_own_mesh
@broadcasting
def _counted(solution: Solution, fun: Closure, constraints: Constraints) -> Solution:
    sums = failures.member_sums(fun.arrays, ()) + failures.set_sums(constraints)
    return failures.counted(solution, sums)


def _tolerances(tol: Any, dtype: np.dtype) -> tuple[Any, Any]:
    """The error to aim for, and the error to accept."""
    usual = rounding.eps(dtype) ** (2 / 3)
    if tol is None:
        return usual, rounding.minimize_accuracy(dtype)
    return tol, max(tol, usual) if isinstance(tol, numbers.Real) else jnp.maximum(tol, usual)


def _bound(fun: Any, args: Any, others: Any) -> Callable[[Array], Any]:
    """The objective as a function of y alone."""
    args = args if isinstance(args, tuple) else (args,)
    # As arrays, new numbers are new data rather than a new program.
    args = jax.tree.map(
        lambda x: (
            jnp.asarray(x) if isinstance(x, float | np.ndarray | np.generic) else as_leaf(x, "args")
        ),
        jax.tree.map(unwrapped, args),
    )
    require_one_order((args, others))
    return lambda y: fun(y, *args)


@jit_for_work(4, 5, 6)
@on_own_mesh
@broadcasting
def _minimize(
    fun: Closure,
    y0: Array,
    constraints: Constraints,
    tol: Array,
    shape: Shape,
    options: MinimizeOptions,
    dtype: Any,
) -> Solution:
    working = working_dtype(dtype)

    def member(rows: tuple[Array, Bounds]) -> Solution:
        found = descend(fun, *rows, jnp.asarray(tol, working), options)
        value, residual = found.point.value[None], found.residual[None]
        solution = report(found.optimum, value, found.point.gradient, residual, dtype)
        return solution._replace(history=found.history.astype(dtype) if options.history else None)

    y0 = jnp.asarray(y0, working) + jnp.zeros(shape[-1], working)
    # The custom derivative rules of `fun` may be traced only now.
    with full_precision():
        return over_members(member, (y0, Bounds.of(constraints, working)), shape[:-1])
