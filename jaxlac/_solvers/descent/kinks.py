"""Detecting that `minimize` has stopped at a kink.

Newton steps take a gradient that changes from one float to the next for rounding, and stop. So the
gradient is sampled around the answer. If it jumps, one of the samples must itself prove y optimal.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._core import rounding
from jaxlac._core.arrays import if_needed
from jaxlac._problem.solution import Status
from jaxlac._solvers.descent.faces import Slacks
from jaxlac._solvers.descent.hessian import uneven_signs
from jaxlac._solvers.descent.newton import SAFETY
from jaxlac._solvers.descent.problem import Descent, Problem
from jaxlac._solvers.descent.steps import length_scale, norm
from jaxlac._solvers.descent.subproblem import JITTER_ULPS

# The gradient is taken at so many pairs of opposite points, at each distance.
PAIRS = 4
# Secants over these shares of y's size measure the curvature. Unlike the Hessian, they stay
# moderate beside the kink of a norm.
SECANTS = (0.01, 0.25)


def checked_for_kinks(problem: Problem, found: Descent, first: Array) -> Descent:
    """`first` is the size of the start. A run that is stuck at a kink gets an infinite residual."""
    y, active, eps = found.point.y, found.optimum.active, rounding.eps(first.dtype)
    noise = rounding.KKT_ULPS * eps
    # A y that is 0 but for rounding has no size of its own.
    vanished = norm(y) <= noise * first + rounding.safe_min(y.dtype) ** 0.5
    size = length_scale(jnp.where(vanished, first, y), problem.bounds)
    slacks = Slacks.of(y, problem.bounds, problem.backend).on_pins(active)
    nearest = jnp.minimum(slacks.below, slacks.above)
    inward = jnp.where(nearest > 0, 0, jnp.where(slacks.above > 0, 1, -1)).astype(y.dtype)
    free_space = slacks.clearance

    def pair(extent: Array, draw: Array) -> Array:
        """On a bound both points are inside, but they are still opposite about their middle."""
        move = uneven_signs(y, draw)
        return jax.vmap(jax.grad(problem.fun))(y + extent * (inward + jnp.stack([move, -move])))

    extents = jnp.stack(
        [
            jnp.minimum(SAFETY * JITTER_ULPS * eps * size, free_space / JITTER_ULPS),
            *(jnp.minimum(share * size, free_space / 4) for share in SECANTS),
        ]
    )
    draws = jnp.arange(PAIRS, dtype=jnp.int32)
    gradients = jax.vmap(jax.vmap(pair, (None, 0)), (0, None))(extents, draws)
    changes = jnp.abs(gradients[:, :, 0] - gradients[:, :, 1]).max(axis=1)
    curvature = jnp.nan_to_num(jnp.fmin(*(changes[1:] / extents[1:])), posinf=0)
    samples = jnp.where(free_space > 0, gradients[0].reshape(-1, len(y)), 0)
    floor = noise * norm(jnp.nan_to_num(samples)) + rounding.safe_min(y.dtype)
    # A jump is harmless if the curvature would turn it into a move of y far below the accuracy.
    slight = curvature * size * jnp.maximum(noise, problem.accuracy / 1000)
    # Near a bound the secants are short, and steep across a jump. But a smooth change shrinks with
    # the distance, and a jump does not.
    explained = jnp.fmin(slight, changes[-1] / 2) + floor
    jumps = found.optimum.ok[0] & (~(changes[0] <= explained) & (free_space > 0)).any()

    def is_unproven() -> Array:
        """A gradient from so near is a subgradient at y, and so is a mean of two."""
        allowed = curvature * jnp.minimum(size, free_space) * problem.accuracy / SAFETY + floor
        weights, cone = allowed / allowed.max(), slacks.cone(problem.bounds)
        candidates = jnp.concatenate([samples, (samples[::2] + samples[1::2]) / 2])
        steps = jax.vmap(lambda g: problem.project(-g / allowed, weights, cone).y)(candidates)
        return ~(jnp.abs(steps) <= 1).all(axis=-1).any()

    stuck = if_needed(jumps, is_unproven, jumps)
    status = jnp.where(stuck, Status.MAX_STEPS.value, found.optimum.status)
    return found._replace(
        optimum=found.optimum._replace(status=status),
        residual=jnp.where(stuck, jnp.inf, found.residual),
    )
