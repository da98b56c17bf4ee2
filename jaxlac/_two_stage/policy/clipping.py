"""Gradients for training through a projection, which has none in the directions that it clips."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

Projection = Callable[[Any, Array], Array]
"""From the arrays that describe a set, and a point, to the nearest point of the set."""

# The length of the trial step that finds the feasible directions, relative to the point.
TRIAL_STEP = 0.05


def feasible_part(project: Projection, where: Any, x: Array, gradient: Array) -> Array:
    """The gradient at a point x of the set, without the part that the constraints push back."""
    size = jnp.abs(x).mean(axis=-1, keepdims=True)
    step = TRIAL_STEP * jnp.where(size > 0, size, 1) / jnp.abs(gradient).max(axis=-1, keepdims=True)
    usable = (step > 0) & (step < jnp.inf)
    step = jnp.where(usable, step, 1)
    return jnp.where(usable, (x - project(where, x - step * gradient)) / step, gradient)


def leak_at(step: Array) -> Array:
    """A leak biases a policy that is best when some outputs are clipped, so most of it fades."""
    return 0.01 + 0.99 / (1 + (step.astype(jnp.float32) / 50) ** 2)


def leaky(
    project: Projection, where: Any, z: Array, leak: Array | None, may_grow: Any = False
) -> Array:
    """`project(where, z)`, with the share `leak` of its gradient replaced by the feasible part.

    That part also reaches a clipped output, if it leads back into the set. An output that
    `may_grow` is drawn upwards even if the set has no room for it.
    """
    if leak is None:
        return project(where, z)
    fixed = jax.lax.stop_gradient(z)
    tangent, leak = jnp.where(jnp.isfinite(z), z - fixed, 0), leak.astype(z.dtype)
    x = project(where, fixed + (1 - leak) * tangent)
    leaked = (leak * tangent).astype(x.dtype)
    return x + _through(project, leaked, jax.lax.stop_gradient((where, x, may_grow)))


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _through(project: Projection, tangent: Array, saved: Any) -> Array:
    return tangent


def _through_backward(project: Projection, saved: Any, gradient: Array) -> tuple[Array, None]:
    where, x, may_grow = saved
    feasible = feasible_part(project, where, x, gradient)
    return jnp.where(may_grow & (gradient < 0), gradient, feasible), None


_through.defvjp(lambda _, tangent, saved: (tangent, saved), _through_backward)
