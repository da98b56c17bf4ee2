"""Conjugate gradients on a face of the set."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._core import rounding
from jaxlac._core.arrays import chosen
from jaxlac._solvers.descent.steps import norm

# Exact arithmetic needs n iterations. With rounding, a spectrum spread evenly over eight orders of
# magnitude takes up to this many times more.
ITERATIONS_EACH = 100
# Curvatures below this many epsilons of the greatest are not safely above its rounding.
RESOLVED_ULPS = 256


class Solve(NamedTuple):
    x: Array
    """Where it ended. Along a direction without curvature, that is far out."""
    resolved: Array
    """The best x before any curvature near rounding was met."""
    converged: Array
    least: Array
    most: Array
    """The extreme curvatures met, relative to the weights. They start from 1."""


class _State(NamedTuple):
    solve: Solve
    residual: Array
    direction: Array
    square: Array
    least_square: Array
    iterations: Array
    going: Array


def conjugate_gradients(
    product: Callable[[Array], Array],
    along_face: Callable[[Array], Array],
    weights: Array,
    gradient: Array,
    rtol: Array,
    far: Array,
    enough: Callable[[Array, Array], Array],
) -> Solve:
    """Minimise `gradient @ x + x @ product(x) / 2` until the residual has shrunk by `rtol`.

    `along_face(g)` is `g / weights` projected on the face. The search ends early at an x longer
    than `far`, or if `enough(x, how far the residual has shrunk)`.
    """
    # Projecting twice removes the rounding of a gradient that lies almost wholly off the face.
    first = along_face(weights * along_face(gradient))
    # In units in which nothing overflows when it is squared.
    unit = jnp.where(norm(first) > 0, norm(first), 1)
    heaviest = norm(jnp.where(first != 0, weights * (first / unit) ** 2, 0))
    shares = weights / jnp.where(heaviest > 0, heaviest, 1)
    first, eps = first / unit, rounding.eps(unit.dtype)
    start = (shares * first * first).sum()

    def step(old: _State) -> _State:
        solve, direction = old.solve, old.direction
        image = along_face(product(direction))
        bend = (shares * direction * image).sum()
        curvature = bend / (shares * direction * direction).sum()
        most = jnp.maximum(solve.most, curvature)
        curved = curvature > eps**2 * most
        furthest = far / unit / norm(direction)
        length = jnp.where(curved, jnp.minimum(old.square / bend, furthest), furthest)
        x = solve.x + length * direction
        residual = along_face(weights * (old.residual + length * image))
        square = (shares * residual * residual).sum()

        whole = curved & (length < furthest)
        least = jnp.where(whole, jnp.minimum(solve.least, curvature), 0)
        resolved = curvature > RESOLVED_ULPS * eps * most
        better = resolved & whole & (square < old.least_square)
        converged = whole & (square <= rtol**2 * start)
        iterations = old.iterations + 1
        going = whole & ~converged & (iterations < ITERATIONS_EACH * (len(x) + 1))
        return _State(
            Solve(x, chosen(better, x, solve.resolved), converged, least, most),
            residual,
            square / old.square * direction - residual,
            square,
            jnp.where(resolved, jnp.minimum(square, old.least_square), 0),
            iterations,
            going & ~enough(x * unit, jnp.sqrt(square / start)),
        )

    zeros, zero = jnp.zeros_like(first), jnp.zeros_like(start)
    solve = Solve(zeros, zeros, start == 0, zero + 1, zero + 1)
    state = _State(solve, first, -first, start, start, zero.astype(jnp.int32), start > 0)
    solve = jax.lax.while_loop(lambda state: state.going, step, state).solve
    return solve._replace(x=solve.x * unit, resolved=solve.resolved * unit)
