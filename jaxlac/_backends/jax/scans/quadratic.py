"""A projection: the checks before the search for its levels, and its active set after."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._backends.jax.rounds.search import LIVE
from jaxlac._backends.jax.scans.active_set import recover_active_set
from jaxlac._backends.jax.scans.feasibility import check_feasibility
from jaxlac._core import rounding
from jaxlac._core.arrays import joint_zeros
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.optimum import BOX_BITS, PIN_BITS, Optimum, first_failure
from jaxlac._problem.solution import Status

Method = Callable[[Array, Array, Bounds, Array], Sequence[Array]]
"""As `sweep.search_levels`."""


# `minimize` projects in several places. `jit` has this traced once for them all.
@functools.partial(jax.jit, static_argnums=(3, 4))
def solve(z: Array, weights: Array, bounds: Bounds, n: int, method: Method) -> Optimum:
    z = z + joint_zeros((z, weights, bounds, jnp.zeros(n, z.dtype)))
    centre, bounds, status = _validate(z, weights, bounds)
    y, level, flags, steps = method(centre, weights, bounds, status == Status.OK.value)
    slope = weights * (y - z)
    level, active = recover_active_set(y, level, slope, slope, flags & PIN_BITS, bounds)
    status = first_failure(
        (status != 0, status),
        (flags & BOX_BITS == LIVE, Status.MAX_STEPS),
        (jnp.abs(y) >= rounding.big_m(y.dtype, n), Status.UNBOUNDED),
    )
    return Optimum(y, level, active, status, steps).failing(status)


def _validate(z: Array, weights: Array, bounds: Bounds) -> tuple[Array, Bounds, Array]:
    """Fix each coordinate with an infinite z on its bound. Returns z, the bounds and the status."""
    held = jnp.where(z < 0, bounds.lower, bounds.upper)
    is_fixed = jnp.isinf(z)
    invalid = jnp.isnan(z) | (is_fixed & jnp.isinf(held)) | ~((weights > 0) & (weights < jnp.inf))
    # The other bound is kept where it makes the box empty or NaN, for the check to find.
    held_bounds = bounds._replace(
        lower=jnp.where(z == jnp.inf, jnp.maximum(bounds.lower, held), bounds.lower),
        upper=jnp.where(z == -jnp.inf, jnp.minimum(bounds.upper, held), bounds.upper),
    )
    of_set = check_feasibility(held_bounds, held.shape[-1])
    status = first_failure((invalid, Status.INVALID), (of_set != 0, of_set))
    return jnp.where(is_fixed, held, z), held_bounds, status
