"""The minimum of a convex sum, and the derivative of its value. docs/gradients.md derives it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxlac._core.arrays import broadcasting
from jaxlac._jax_internals.deferred import deferred
from jaxlac._problem.solution import SolverError, Status
from jaxlac._solvers import failures, implicit
from jaxlac._solvers.cuts import minimiser
from jaxlac._solvers.cuts.namespaces import repeat
from jaxlac._solvers.cuts.problem import Minimum, Problem
from jaxlac._solvers.cuts.search import search
from jaxlac._tracing.closure import full_precision

Tangents = dict[int, Array]
"""Those that may not be 0, by the place of their leaf in the problem."""


@jax.custom_jvp
def minimum(problem: Problem) -> Minimum:
    return search(problem)


@functools.partial(minimum.defjvp, symbolic_zeros=True)
def _tangent(primals: Any, tangents: Any) -> Any:
    [problem], found = primals, minimum(*primals)
    moving = {
        i: d
        for i, d in enumerate(jax.tree.leaves(tangents))
        if not isinstance(d, SymbolicZero) and d.dtype != jax.dtypes.float0
    }
    zero, inputs = implicit.zero_tangent(found), (problem, found, moving)
    if not moving:
        return found, zero
    d_value = deferred(_value_tangent, found.value, *inputs)
    dy = deferred(_y_tangent, found.y, *inputs, inspect=_explain_nan)
    others = {name: getattr(found, name) for name in ("multipliers", "reduced", "aux")}
    others = {name: x for name, x in others.items() if x is not None}
    unknown = {name: deferred(_no_tangent, x, x, moving) for name, x in others.items()}
    return found, zero._replace(y=dy, value=d_value, bound=d_value, **unknown)


@jax.jit
@broadcasting
def _value_tangent(problem: Problem, found: Minimum, moving: Tangents) -> Array:
    problem, found = _first_order((problem, found))
    has_proof = found.bound > -jnp.inf
    with full_precision():
        gradient = _value_gradient(problem, found, list(moving))
    terms = ((jnp.where(has_proof, gradient[i], 0) * d).sum() for i, d in moving.items())
    return sum(terms, _nan_if(~has_proof, found.value, moving)).astype(found.value.dtype)


def _value_gradient(problem: Problem, found: Minimum, moving: list[int]) -> Tangents:
    """That of the proof's weighted sum of cuts and limits, at y.

    Each round is about one evaluation of the function. They end when no cut is left.
    """
    cuts, parts = found.support, problem.function.parts
    members = cuts.labels[:, None] == jnp.arange(parts)

    def of_limits(problem: Problem) -> Array:
        excess, multipliers = minimiser.limits_at(problem, found)
        return jnp.where(multipliers > 0, excess, 0) @ multipliers

    def add_round(state: tuple[Array, Tangents]) -> tuple[Array, Tangents]:
        left, total = state
        if problem.function.mixes_points:
            weights, places = jax.lax.top_k(left, parts)
            is_taken = (jnp.arange(len(left))[:, None] == places).any(axis=1)
            labels = jnp.where(weights > 0, cuts.labels[places], 0)
            points = jnp.where(weights[:, None] > 0, cuts.points[places], found.y)
        else:
            labels, points = jnp.arange(parts), jnp.tile(cuts.points[left.argmax()], (parts, 1))
            is_taken = (cuts.points == points[0]).all(axis=1)
            weights = jnp.where(members & is_taken[:, None], left[:, None], 0).sum(axis=0)
        planes = labels.astype(jnp.int32), points, weights, found.y
        new = _gradient(lambda x: x.function.planes(*planes), problem, moving)
        return jnp.where(is_taken, 0, left), jax.tree.map(jnp.add, total, new)

    left = jnp.where(members.any(axis=1) & (found.bound > -jnp.inf), cuts.weights, 0)
    start = left, _gradient(of_limits, problem, moving)
    return repeat(jnp, lambda state: (state[0] > 0).any(), add_round, start)[1]


@jax.jit
@broadcasting
def _y_tangent(problem: Problem, found: Minimum, moving: Tangents) -> Array:
    problem, found = _first_order((problem, found))
    with full_precision():
        local = minimiser.Local.of(problem, found)
        # What is not finite in one member must not reach an array that it shares.
        masked = {i: jnp.where(local.is_smooth, d, 0) for i, d in moving.items()}
        conditions, leaves = _of_leaves(lambda x: local.conditions(x, found), problem, list(moving))
        dy = local.move(*jax.jvp(conditions, (leaves,), (masked,))[1])
    return jnp.where(local.is_smooth, dy, 0) + _nan_if(~local.is_smooth, found.y, moving)


@jax.jit
def _no_tangent(like: Array, moving: Tangents) -> Array:
    return _nan_if(jnp.asarray(True), like, moving)


def _nan_if(failed: Array, like: Array, moving: Tangents) -> Array:
    """A tangent of 0, or one that makes NaN of every gradient in which it counts."""
    total = sum(d.sum().astype(like.dtype) for d in moving.values())
    return failures.nan_if_failed(total + jnp.zeros_like(like), failed)


def _of_leaves(
    function: Callable[[Problem], Any], problem: Problem, places: list[int]
) -> tuple[Callable[[Tangents], Any], Tangents]:
    """The function as one of these leaves alone, and their values."""
    leaves, structure = jax.tree.flatten(problem)

    def call(changed: Tangents) -> Any:
        return function(
            jax.tree.unflatten(structure, [changed.get(i, x) for i, x in enumerate(leaves)])
        )

    return call, {i: leaves[i] for i in places}


def _gradient(
    function: Callable[[Problem], Array], problem: Problem, places: list[int]
) -> Tangents:
    call, leaves = _of_leaves(function, problem, places)
    return jax.grad(call)(leaves)


@jax.custom_jvp
def _first_order(inputs: Any) -> Any:
    return inputs


@_first_order.defjvp
def _refuse(*_: Any) -> Any:
    raise ValueError("a minimum that cutting planes have found has first derivatives only")


def _explain_nan(cotangents: Any, gradients: Any) -> None:
    if failures.has_made_nan(cotangents, gradients):
        raise SolverError(
            "the minimiser has no gradient here: it is at a kink or is not unique, or else the "
            "search failed or its tol is too loose to tell. The least cost has a gradient even at "
            "a kink. To give the minimiser one, make the cost smooth and strictly convex",
            Status.INACCURATE,
        )
