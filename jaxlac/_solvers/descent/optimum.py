"""The optimum of a smooth objective, and its derivative."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._backends.interface import Backend
from jaxlac._core import rounding
from jaxlac._core.arrays import broadcasting
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.optimum import Optimum, has_y
from jaxlac._problem.solution import Status
from jaxlac._solvers import implicit
from jaxlac._solvers.descent.conjugate import conjugate_gradients
from jaxlac._solvers.descent.faces import along_face
from jaxlac._solvers.descent.kinks import checked_for_kinks
from jaxlac._solvers.descent.newton import Newton
from jaxlac._solvers.descent.problem import Descent, MinimizeOptions, Problem
from jaxlac._solvers.descent.spectral import Spectral
from jaxlac._solvers.descent.steps import Point
from jaxlac._tracing.closure import Closure, fitting_mask
from jaxlac._tracing.structure import Structure


def _usable(optimum: Optimum) -> Array:
    return has_y(optimum.status) | (optimum.status == Status.MAX_STEPS.value)


@functools.partial(jax.custom_jvp, nondiff_argnums=(4,))
def descend(
    fun: Closure, y0: Array, bounds: Bounds, tol: Array, options: MinimizeOptions
) -> Descent:
    def run(chosen: Backend, fun: Closure, y0: Array, bounds: Bounds, tol: Array) -> Descent:
        problem = Problem(fun, bounds, tol[0], tol[1], options, chosen)
        found, first = Spectral(problem).run(y0)
        found, structure = Newton(problem, first).run(found), Structure.of(fun.program.jaxpr)
        may_kink = structure.needs_value_check or structure.custom_rules
        return checked_for_kinks(problem, found, first) if may_kink else found

    found = options.backend.run(run, fun, y0, bounds, tol)
    status, usable = found.optimum.status, _usable(found.optimum)
    optimum = found.optimum.failing(jnp.where(usable, Status.OK.value, status))
    point, residual = jax.tree.map(
        lambda x: jnp.where(usable[0], x, jnp.nan), (found.point, found.residual)
    )
    return found._replace(optimum=optimum._replace(status=status), point=point, residual=residual)


@functools.partial(descend.defjvp, symbolic_zeros=True)
@broadcasting
def _tangent(options: MinimizeOptions, primals: Any, tangents: Any) -> Any:
    (fun, *_), (d_fun, _, d_bounds, _) = primals, tangents
    found = descend(*primals, options)
    optimum, backend = found.optimum, options.backend
    ok, active, one = _usable(optimum)[0], optimum.active, jnp.ones_like(optimum.y[:1])
    y, level, gradient = (
        jnp.where(ok, x, 1) for x in (optimum.y, optimum.level, found.point.gradient)
    )
    weights = jax.lax.stop_gradient(jnp.where(ok, found.weights, 1))

    def along(function: Any) -> Any:
        return implicit.masked_jvp(function, fun, d_fun, [fitting_mask(ok, x) for x in fun.arrays])

    _, linearised = jax.linearize(jax.grad(fun), y)

    def hessian(v: Array) -> Array:
        return jnp.where(ok, linearised(jnp.where(ok, v, 0)), 0)

    def onto_face(v: Array) -> Array:
        nothing = jnp.zeros_like(y)
        return implicit.nearest_move(active, jnp.where(ok, v, 0), nothing, nothing, backend)

    d_held, d_pinned = implicit.bound_tangents(active, d_bounds)
    d_value = (
        along(lambda fun: fun(y))
        + implicit.envelope(gradient, level, active, d_held, d_pinned).sum()
    )

    # The least move that follows the bounds, then the move along the face that restores optimality.
    forced = implicit.nearest_move(active, jnp.zeros_like(y), d_held, d_pinned, backend)
    d_direct = along(lambda fun: jax.grad(fun)(y))
    scaled = along_face(functools.partial(implicit.block_ratio, backend=backend), active, weights)
    dy = forced + _solve_on_face(hessian, onto_face, scaled, weights, -d_direct - hessian(forced))
    d_gradient = d_direct + hessian(dy)
    d_level = implicit.block_ratio(
        jnp.where(implicit.is_free(active), d_gradient, 0), one, active, backend
    )

    dy, d_level, d_value, d_gradient = (
        jnp.where(ok, d, 0) for d in (dy, d_level, d_value, d_gradient)
    )
    d_optimum = implicit.zero_tangent(optimum)._replace(y=dy, level=d_level)
    d_point = Point(dy, d_value, d_gradient)
    return found, implicit.zero_tangent(found)._replace(optimum=d_optimum, point=d_point)


def _solve_on_face(hessian: Any, onto_face: Any, along: Any, weights: Array, push: Array) -> Array:
    """The move along the face that changes the gradient by `push`; NaN if there is none."""
    eps = rounding.eps(push.dtype)

    def solve(_: Any, b: Array) -> Array:
        def never(x: Array, shrunk: Array) -> Array:
            return jnp.zeros_like(shrunk, bool)

        rtol, far = jnp.asarray(rounding.BOUND_ULPS * eps), jnp.asarray(jnp.inf)
        found = conjugate_gradients(hessian, along, weights, -b, rtol, far, never)
        # A push that lies wholly off the face leaves only its rounding to solve for.
        negligible = (jnp.abs(along(b)) <= rounding.BOUND_ULPS * eps * jnp.abs(b / weights)).all()
        solved = found.converged & (found.least > eps * found.most)
        return jnp.where(solved, found.x, jnp.where(negligible, 0, jnp.nan))

    return jax.lax.custom_linear_solve(
        lambda v: onto_face(hessian(onto_face(v))), push, solve, symmetric=True
    )
