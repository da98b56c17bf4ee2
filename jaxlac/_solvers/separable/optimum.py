"""The optimum of a separable cost, checked, and its derivative."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlac._backends.select import BackendChoice
from jaxlac._core import rounding
from jaxlac._core.arrays import broadcasting, shift
from jaxlac._problem import families
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.cost import Cost, family_of
from jaxlac._problem.optimum import BOX_BITS, PIN_BITS, CheckedOptimum, Optimum
from jaxlac._problem.solution import Status
from jaxlac._problem.weights import with_weights_checked
from jaxlac._solvers import implicit, ties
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
    # With linear pieces only, y is a vertex, which no change of the slopes moves.
    is_curved = not cost._piecewise_linear
    sizes = jnp.abs(y).max(axis=-1, keepdims=True), jnp.abs(level)
    local = Linearisation.of(
        cost, bounds, d_cost, d_bounds, y, level, active, ok, sizes if is_curved else None
    )
    d_bounds = jax.tree.map(implicit.instantiate, d_bounds)
    d_value = local.d_values + implicit.envelope(
        local.slope, level, local.active, local.d_held, d_bounds.pinned_sums(active)
    )

    def moves(x: Linearisation) -> tuple[Array, Array]:
        d_pinned = d_bounds.pinned_sums(x.active)
        return implicit.tangent(
            x.active, x.curvature, x.d_slope, x.d_held, d_pinned, settings.backend
        )

    if is_curved:
        links = ties.Freedom(active & PIN_BITS == 0, jnp.zeros_like(local.is_tied))
        dy = moves(local.holding_ties(ties.must_stay_free(local.freedom, links, None)[0]))[0]
        d_level = moves(
            local._replace(active=_without_idle_pins(local.active, cost, bounds, y, level))
        )[1]
    else:
        dy, d_level = moves(local)
    d_slope, curvature = local.d_slope, local.curvature

    d_value = d_value.sum(axis=-1, keepdims=True)
    dy, d_level, d_value, d_slope = (
        jnp.where(ok, d, 0) for d in (dy, d_level, d_value, d_slope + curvature * dy)
    )
    d_optimum = Optimum(dy, d_level, *implicit.zero_tangent(optimum[2:]))
    return result, CheckedOptimum(d_optimum, d_value, d_slope, implicit.zero_tangent(residual))


def _without_idle_pins(active: Array, cost: Cost, bounds: Bounds, y: Array, level: Array) -> Array:
    """The active set for the derivative of the prices.

    An inequality's multiplier has one sign. So if it is 0 and has a derivative, that is 0.
    """
    terms = jnp.abs(level) + cost._slope_terms(y)
    noise = ties.TIE_ULPS * rounding.eps(y.dtype) * jnp.minimum(terms, shift(terms, -1, jnp.inf))
    low, high = bounds.prefix_bounds(y.shape[-1])
    is_idle = (jnp.abs(level - shift(level, -1, 0)) <= noise) & (low < high)
    return jnp.where(is_idle, active & BOX_BITS, active)
