"""The optimum of a separable cost, checked, and its derivative."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlac._backends.select import BackendChoice
from jaxlac._core import rounding
from jaxlac._core.arrays import broadcasting
from jaxlac._problem import families
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.cost import Cost, family_of
from jaxlac._problem.optimum import CheckedOptimum, Optimum
from jaxlac._problem.solution import Status
from jaxlac._problem.weights import with_weights_checked
from jaxlac._solvers import implicit
from jaxlac._solvers.separable.linearisation import Linearisation
from jaxlac._solvers.separable.safeguards import safeguarded


class Settings(NamedTuple):
    """The static choices of one call."""

    n: int
    backend: BackendChoice
    integer: bool
    dtype: np.dtype
    """That of the answer."""


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
@broadcasting
def checked_optimum(
    cost: Cost, bounds: Bounds, valid: Array | None, settings: Settings
) -> CheckedOptimum:
    searched = safeguarded(cost, bounds)
    answer = settings.backend.run(
        lambda chosen, *x: chosen.solve(*x, settings.n), searched, bounds, valid
    )
    y, status = answer.optimum.y, answer.optimum.status
    family = family_of(cost, y.dtype)
    if isinstance(family, families.Quadratic) and family.weights.shape[-1] > 1:
        return answer.failing(with_weights_checked(status, *family, y, bounds))
    if not settings.integer:
        return answer
    abs_sum = jnp.abs(y).sum(axis=-1, keepdims=True)
    uncounted = abs_sum >= rounding.max_exact_integer(settings.dtype)
    return answer.failing(jnp.where(uncounted, Status.INVALID.value, status))


@functools.partial(checked_optimum.defjvp, symbolic_zeros=True)
@broadcasting
def _tangent(settings: Settings, primals: Any, tangents: Any) -> Any:
    (cost, bounds, valid), (d_cost, d_bounds, _) = primals, tangents
    result = optimum, _, _, residual = checked_optimum(cost, bounds, valid, settings)
    ok, active = optimum.has_y, optimum.active
    y, level = (jnp.where(ok, x, 1) for x in (optimum.y, optimum.level))
    d_held, d_pinned = implicit.bound_tangents(active, d_bounds)
    active, slope, curvature, d_held, d_values, d_slope = Linearisation.of(
        cost, bounds, d_cost, d_held, y, level, active, ok
    )
    d_value = d_values + implicit.envelope(slope, level, active, d_held, d_pinned)
    dy, d_level = implicit.tangent(active, curvature, d_slope, d_held, d_pinned, settings.backend)

    d_value = d_value.sum(axis=-1, keepdims=True)
    dy, d_level, d_value, d_slope = (
        jnp.where(ok, d, 0) for d in (dy, d_level, d_value, d_slope + curvature * dy)
    )
    d_optimum = Optimum(dy, d_level, *implicit.zero_tangent(optimum[2:]))
    return result, CheckedOptimum(d_optimum, d_value, d_slope, implicit.zero_tangent(residual))
