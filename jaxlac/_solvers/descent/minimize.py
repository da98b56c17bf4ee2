"""Gradient projection for objectives that are not separable, with implicit gradients."""

import functools
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlac._backends.choice import resolve
from jaxlac._core import rounding
from jaxlac._core.arrays import (
    Shape,
    as_leaf,
    choose,
    is_concrete,
    positive_int,
    problem_shape,
    working_dtype,
)
from jaxlac._core.closure import Closure, fitting_mask
from jaxlac._core.placement import counter, on_own_mesh
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.constraints import Constraints, shapes_of
from jaxlac._problem.diagnose import Evidence, Member, Rule, raise_failure
from jaxlac._problem.optimum import Optimum
from jaxlac._problem.solution import Solution, SolverError, Status
from jaxlac._solvers import implicit
from jaxlac._solvers.descent.iteration import Descent, Outcome, Settings
from jaxlac._solvers.descent.steps import Point, norm
from jaxlac._solvers.report import over_members, report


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
) -> Solution:
    """Minimise the smooth convex function `fun(y, *args)` over `constraints`.

    The result is differentiable with respect to the bounds, `args` and the arrays that `fun` closes
    over, in memory that does not grow with the steps.

    Args:
        fun: From one member's y, of shape (n,), to a scalar.
        y0: Any start, feasible or not; a previous answer is a warm start. Leading axes of `y0` and
            of the bounds are a batch, which shares `args`.
        constraints: The set.
        args: Further arguments of `fun`.
        method: "spectral" chooses its own steps; "diminishing" takes the paper's 1 / sqrt(k).
        tol: Stop when the projected gradient step is this small beside y. The default is
            eps ** (2/3): 4e-11 in float64 and 2e-5 in float32.
        max_steps: A member that needs more fails, but keeps its last iterate.
        history: Whether to record the objective at each step in `Solution.history`.
        backend: The back end of the projections.
        autodiff: "reverse" is a `jax.custom_vjp`; "forward" also allows `jvp` and `jacfwd`.
        throw: Whether a failure raises when the inputs are concrete.

    >>> smooth = lambda y: jnp.sum(jnp.diff(y) ** 2) + (y[0] - 3) ** 2
    >>> print(jl.minimize(smooth, jnp.zeros(3), jl.ascending([1, 1, 1])).y.round(3))
    [1. 1. 1.]
    """
    choose("method", method, ("spectral", "diminishing"))
    choose("autodiff", autodiff, ("reverse", "forward"))
    if isinstance(tol, numbers.Real) and not 0 <= float(tol) < np.inf:
        raise ValueError(f"tol must be finite and not negative, not {tol}")
    if not callable(fun):
        raise ValueError(f"fun must be callable, not {type(fun).__name__}")
    y0 = as_leaf(y0)
    shape = problem_shape({"y0": jnp.shape(y0), **shapes_of(constraints)}, ruler="y0")
    choice = resolve(backend, constraints, shape[-1])
    settings = Settings(
        choice, method == "spectral", positive_int("max_steps", max_steps, 0), history
    )
    objective, dtype = _trace(fun, args, shape[-1], (y0, constraints))
    tol = rounding.eps(working_dtype(dtype)) ** (2 / 3) if tol is None else tol

    def run(*inputs: Any) -> Solution:
        return _minimize(*inputs, shape, settings, dtype)

    inputs = (objective, y0, constraints, tol)
    if autodiff == "reverse" and not is_concrete(inputs):
        run = implicit.reverse_mode(run, _explain_nan if throw else None)
    solution = run(*inputs)
    if throw:
        evidence = functools.partial(_evidence, y0, constraints, solution, max_steps, tol)
        raise_failure(solution.status, inputs, shape, working_dtype(dtype), evidence)
    return solution


def _trace(fun: Any, args: Any, n: int, others: Any) -> tuple[Closure, np.dtype]:
    """The objective, and the answer's dtype, in which the objective's arrays have a say."""
    args = args if isinstance(args, tuple) else (args,)
    # As arrays, new numbers are new data rather than a new program.
    args = jax.tree.map(
        lambda x: jnp.asarray(x) if isinstance(x, float | np.ndarray | np.generic) else as_leaf(x),
        args,
    )
    objective, dtype = Closure.of(lambda y: fun(y, *args), (n,), others, "fun")
    if objective.result.shape:
        raise ValueError(f"fun must return a scalar, but gave shape {objective.result.shape}")
    return objective, dtype


@functools.partial(jax.jit, static_argnums=(4, 5, 6))
@on_own_mesh
def _minimize(
    fun: Closure,
    y0: Array,
    constraints: Constraints,
    tol: Array,
    shape: Shape,
    settings: Settings,
    dtype: Any,
) -> Solution:
    working = working_dtype(dtype)

    def member(rows: tuple[Array, Bounds]) -> Solution:
        outcome = _descend(fun, *rows, jnp.asarray(tol, working), settings)
        value, residual = outcome.point.value[None], outcome.residual[None]
        solution = report(outcome.optimum, value, outcome.point.gradient, residual, dtype)
        return solution._replace(
            history=outcome.history.astype(dtype) if settings.history else None
        )

    y0 = jnp.asarray(y0, working) + jnp.zeros(shape[-1], working)
    return over_members(member, (y0, Bounds.of(constraints, working)), shape[:-1])


def _usable(optimum: Optimum) -> Array:
    return optimum.ok | (optimum.status == Status.MAX_STEPS.value)


@functools.partial(jax.custom_jvp, nondiff_argnums=(4,))
def _descend(fun: Closure, y0: Array, bounds: Bounds, tol: Array, settings: Settings) -> Outcome:
    outcome = settings.backend.run(
        lambda chosen: Descent(fun, bounds, tol, settings, chosen).run(y0)
    )
    status, usable = outcome.optimum.status, _usable(outcome.optimum)
    optimum = outcome.optimum.failing(jnp.where(usable, Status.OK.value, status))
    point, residual = jax.tree.map(lambda x: jnp.where(usable[0], x, jnp.nan), outcome[1:3])
    return outcome._replace(optimum=optimum._replace(status=status), point=point, residual=residual)


@functools.partial(_descend.defjvp, symbolic_zeros=True)
def _descend_tangent(settings: Settings, primals: Any, tangents: Any) -> Any:
    fun, d_fun, d_bounds = primals[0], tangents[0], tangents[2]
    outcome = _descend(*primals, settings)
    optimum, backend = outcome.optimum, settings.backend
    ok, active, one = _usable(optimum)[0], optimum.active, jnp.ones_like(optimum.y[:1])
    y, level, gradient = (
        jnp.where(ok, x, 1) for x in (optimum.y, optimum.level, outcome.point.gradient)
    )
    curvature = jax.lax.stop_gradient(jnp.where(ok, outcome.curvature, 1))

    def along(function: Any) -> Any:
        return implicit.directional(function, fun, d_fun, [fitting_mask(ok, x) for x in fun.arrays])

    _, linearised = jax.linearize(jax.grad(fun), y)

    def hessian(v: Array) -> Array:
        return jnp.where(ok, linearised(jnp.where(ok, v, 0)), 0)

    def onto_face(v: Array) -> Array:
        nothing = jnp.zeros_like(y)
        return implicit.tangent(active, one, jnp.where(ok, v, 0), nothing, nothing, backend)[0]

    d_held, d_pinned = implicit.bound_tangents(active, d_bounds)
    d_value = (
        along(lambda fun: fun(y))
        + implicit.envelope(gradient, level, active, d_held, d_pinned).sum()
    )

    # The least move that follows the bounds, then the move along the face that restores optimality.
    forced, _ = implicit.tangent(active, one, jnp.zeros_like(y), d_held, d_pinned, backend)
    d_direct = along(lambda fun: jax.grad(fun)(y))
    push = -(d_direct + hessian(forced)) / curvature
    dy = forced + _solve_on_face(lambda v: hessian(v) / curvature, onto_face, push)
    d_gradient = d_direct + hessian(dy)
    d_level = implicit.block_ratio(
        jnp.where(implicit.is_free(active), d_gradient, 0), one, active, backend
    )

    dy, d_level, d_value, d_gradient = (
        jnp.where(ok, d, 0) for d in (dy, d_level, d_value, d_gradient)
    )
    d_optimum = Optimum(dy, d_level, *implicit.constant(optimum[2:]))
    return outcome, Outcome(
        d_optimum, Point(dy, d_value, d_gradient), *implicit.constant(outcome[2:])
    )


def _solve_on_face(hessian: Any, onto_face: Any, push: Array) -> Array:
    """Conjugate gradients on the active face. NaN if they fail: the Hessian is singular there."""
    eps = rounding.eps(push.dtype)

    def operator(v: Array) -> Array:
        return onto_face(hessian(onto_face(v)))

    def solve(operator: Any, b: Array) -> Array:
        scale = jnp.where(norm(b) > 0, norm(b), 1)
        # Projecting twice removes the rounding of a b that lies almost wholly off the face.
        target, length = onto_face(onto_face(b / scale)), jnp.linalg.norm(b / scale)
        floor = rounding.BOUND_ULPS * eps * length
        x = _conjugate_gradients(operator, target, floor)
        solved = jnp.linalg.norm(operator(x) - target) <= eps ** (1 / 3) * length
        return jnp.where(solved, x * scale, jnp.nan)

    return jax.lax.custom_linear_solve(operator, push, solve, symmetric=True)


def _conjugate_gradients(operator: Any, target: Array, tolerance: Array) -> Array:
    """JAX's own cannot run under `vmap` on an explicit mesh."""
    # Exact arithmetic needs n iterations; rounding delays that on an ill-conditioned face.
    limit = 10 * len(target) + 100

    def step(state: Any) -> Any:
        x, residual, direction, square, count = state
        image = operator(direction)
        length = square / (direction * image).sum()
        residual -= length * image
        ahead = (residual * residual).sum()
        return (
            x + length * direction,
            residual,
            residual + ahead / square * direction,
            ahead,
            count + 1,
        )

    def unfinished(state: Any) -> Array:
        return (state[3] > tolerance**2) & (state[4] < limit)

    start = (jnp.zeros_like(target), target, target, (target * target).sum(), counter())
    return jax.lax.while_loop(unfinished, step, start)[0]


def _explain_nan(cotangents: Any, gradients: Any) -> None:
    def has_nan(tree: Any) -> bool:
        floats = (x for x in jax.tree.leaves(tree) if jnp.issubdtype(x.dtype, jnp.floating))
        return any(bool(jnp.isnan(x).any()) for x in floats)

    if is_concrete((cotangents, gradients)) and has_nan(gradients) and not has_nan(cotangents):
        raise SolverError(
            "the gradient of minimize does not exist here: conjugate gradients failed, so the "
            "Hessian of fun is singular or not finite on the active face. Add a small "
            "quadratic term"
        )


def _evidence(
    y0: Any, constraints: Constraints, solution: Solution, max_steps: int, tol: Any, member: Member
) -> Evidence:
    steps, residual = (np.asarray(x)[member] for x in (solution.steps, solution.residual))
    cause = (
        f"max_steps={max_steps} ran out"
        if steps >= max_steps
        else f"progress stopped at step {steps}"
    )
    reasons = {
        Status.MAX_STEPS: f"{cause} with residual {float(residual):.3g}, above tol={tol:.3g}",
        Status.NOT_CONVEX: f"fun is not convex: its slope fell along step {steps}",
        Status.NOT_FINITE: f"fun or its gradient is not finite at any point tried for step {steps}",
    }
    return Evidence(
        constraints, [Rule("y0", y0, np.isfinite(np.asarray(y0, float)), "finite")], reasons
    )
