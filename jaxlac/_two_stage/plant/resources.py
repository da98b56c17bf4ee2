"""The projection onto a set with ascending constraints and a few general rows, in JAX.

The rows are dualised. For multipliers u >= 0 the best point is `project(z - u @ usage)`, and the
dual function is concave and piecewise quadratic. A damped Newton method (Levenberg and Marquardt's)
maximises it, so the work is a few projections.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._core import rounding
from jaxlac._core.arrays import broadcasting, cast, result_dtype, working_dtype
from jaxlac._core.placement import counter, on_own_mesh
from jaxlac._problem.constraints import Constraints
from jaxlac._solvers.project import project

# A few are usual. A point a million times the set's size away from it can take hundreds.
MAX_STEPS = 2000
# The damping starts here, beside rows of length 1, and changes by this factor at each step.
FIRST_DAMPING, DAMPING_FACTOR = 1 / 256, 4


class _Point(NamedTuple):
    multipliers: Array
    x: Array
    excess: Array
    """`usage @ x - available`: the gradient of the dual function."""
    curvature: Array
    """Minus its Hessian."""
    solved: Array


@functools.partial(jax.jit, static_argnums=4)
@on_own_mesh
@broadcasting
def project_with_resources(
    z: Array, constraints: Constraints, usage: Array, available: Array, backend: str
) -> Array:
    """The point nearest to z with `usage @ x <= available`, or NaN if there is none."""
    dtype = working_dtype(result_dtype((z, constraints, usage, available)))
    z, usage, available = cast((z, jnp.atleast_2d(usage), jnp.atleast_1d(available)), dtype)
    length = jax.lax.stop_gradient(jnp.linalg.norm(usage, axis=-1))
    length = jnp.where(length == 0, 1, length)
    # A row without a limit becomes 0 <= 0.
    usage = jnp.where((available == jnp.inf)[:, None], 0, usage) / length[:, None]
    available = jnp.where(available == jnp.inf, 0, available) / length

    def onto(constraints: Constraints) -> Callable[[Array], Array]:
        return lambda z: project(z, constraints, backend=backend, autodiff="forward", throw=False)

    def solve(z: Array, _: None) -> tuple[Array, _Point]:
        fixed = jax.lax.stop_gradient((constraints, usage, available))
        best = _maximise_dual(onto(fixed[0]), z, *fixed[1:])
        return jnp.where(best.solved[..., None], best.x, jnp.nan), best

    # The first answer is only as exact as z is small, so it is projected once more.
    x, passes = jax.lax.scan(solve, jax.lax.stop_gradient(z), length=2)
    best = jax.tree.map(lambda both: both[0], passes)

    # The derivative is that of one more Newton step, on the active rows.
    shifted = z - _times(best.multipliers, usage)
    excess = _times(onto(constraints)(shifted), usage.T) - available
    active = (best.multipliers > 0) & best.solved[..., None]
    change = _newton_step(best.curvature, _tangent_only(excess), active, 0)
    return x + _tangent_only(onto(constraints)(shifted - _times(change, usage)))


def _maximise_dual(
    onto: Callable[[Array], Array], z: Array, usage: Array, available: Array
) -> _Point:
    def at(multipliers: Array) -> _Point:
        x, jacobian = jax.linearize(onto, z - _times(multipliers, usage))
        moves = jax.vmap(lambda row: jacobian(row + jnp.zeros_like(x)), out_axes=-2)(usage)
        excess = _times(x, usage.T) - available
        size = (jnp.abs(x) + jnp.abs(z)).max(axis=-1, keepdims=True)
        # If the set is empty the multipliers grow without end, and must not excuse an excess.
        shift = jnp.minimum(_times(multipliers, jnp.abs(usage)), 4 * size)
        terms = jnp.where(x == 0, 0, jnp.abs(x) + jnp.abs(z) + shift)
        noise = _times(terms, jnp.abs(usage.T)) + jnp.abs(available)
        error = jnp.where(multipliers > 0, jnp.abs(excess), excess)
        solved = (error <= rounding.SUM_ULPS * rounding.eps(x.dtype) * noise).all(axis=-1)
        return _Point(multipliers, x, excess, _times(moves, usage.T), solved)

    def going(state: tuple[_Point, Array, Array]) -> Array:
        point, _, steps = state
        return (~point.solved & ~jnp.isnan(point.excess).any(axis=-1)).any() & (steps < MAX_STEPS)

    def step(state: tuple[_Point, Array, Array]) -> tuple[_Point, Array, Array]:
        point, damping, steps = state
        positive = point.multipliers > 0
        free = positive | (point.excess > 0)
        # A multiplier at 0 that the step would make negative stays out of it.
        free &= positive | (_newton_step(point.curvature, point.excess, free, damping) > 0)
        change = _newton_step(point.curvature, point.excess, free, damping)
        # The step ends where the first multiplier reaches 0.
        reach = jnp.where(positive & (change < 0), -point.multipliers / change, jnp.inf)
        share = jnp.minimum(reach.min(axis=-1, keepdims=True), 1)
        trial = at(jnp.where(reach <= share, 0, jnp.maximum(point.multipliers + share * change, 0)))
        # The rise of the dual function, in a form in which nothing large cancels. The last term
        # is never negative, and counts only as far as it is not rounding.
        move, normal = trial.x - point.x, z - _times(point.multipliers, usage) - point.x
        noise = (
            rounding.TANGENT_ULPS * rounding.eps(z.dtype) * (jnp.abs(trial.x) + jnp.abs(point.x))
        )
        rise = ((trial.multipliers - point.multipliers) * trial.excess).sum(axis=-1)
        rise += (move**2).sum(axis=-1) / 2
        rise += jnp.maximum(-(move * normal + noise * jnp.abs(normal)).sum(axis=-1), 0)
        taken = ((rise >= 0) | trial.solved | (steps == 0)) & ~point.solved

        def choose(new: Array, old: Array) -> Array:
            return jnp.where(jnp.expand_dims(taken, range(taken.ndim, new.ndim)), new, old)

        damping = choose(damping / DAMPING_FACTOR, damping * DAMPING_FACTOR)
        return jax.tree.map(choose, trial, point), damping, steps + 1

    # The first step stays at multipliers of 0, and only evaluates them.
    x = jnp.zeros_like(onto(z))
    none = jnp.zeros_like(_times(x, usage.T) - available)
    start = _Point(none, x, none, none[..., None] + none[..., None, :], none[..., 0] > 0)
    damping = none[..., :1] + FIRST_DAMPING * DAMPING_FACTOR
    return jax.lax.while_loop(going, step, (start, damping, counter()))[0]


def _newton_step(curvature: Array, excess: Array, free: Array, damping: Array | float) -> Array:
    """For the free multipliers. A ridge of a few roundings allows dependent rows."""
    identity = jnp.eye(free.shape[-1], dtype=excess.dtype)
    curvature = jnp.where(free[..., None] & free[..., None, :], curvature, 0)
    diagonal = (curvature * identity).sum(axis=-1)
    ridge = rounding.TANGENT_ULPS * rounding.eps(excess.dtype) * diagonal + damping
    matrix = curvature + identity * jnp.where(free & (ridge > 0), ridge, 1)[..., None]
    return jax.lax.custom_linear_solve(
        lambda x: (matrix * x[..., None, :]).sum(axis=-1),
        jnp.where(free, excess, 0),
        lambda _, side: _gauss_jordan(matrix, side),
        symmetric=True,
    )


def _gauss_jordan(matrix: Array, side: Array) -> Array:
    """A positive definite matrix needs no pivoting. For many small ones this beats LAPACK."""
    size = side.shape[-1]

    def eliminate(k: Array, rows: Array) -> Array:
        pivot_row = jax.lax.dynamic_index_in_dim(rows, k, -2)
        column, pivot = (jax.lax.dynamic_index_in_dim(x, k, -1) for x in (rows, pivot_row))
        is_pivot_row = jnp.arange(size)[:, None] == k
        return jnp.where(is_pivot_row, pivot_row / pivot, rows - column * (pivot_row / pivot))

    rows = jnp.concatenate([matrix + jnp.zeros_like(side)[..., None], side[..., None]], axis=-1)
    return jax.lax.fori_loop(0, size, eliminate, rows)[..., -1]


def _times(x: Array, matrix: Array) -> Array:
    return jnp.matmul(x, matrix, precision="highest")


@jax.custom_jvp
def _tangent_only(x: Array) -> Array:
    """0, with the derivative of x. Unless that is wanted, XLA does not compute x."""
    return jnp.zeros_like(x)


_tangent_only.defjvps(lambda dx, *_: dx)
