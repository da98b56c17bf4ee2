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
from jaxlac._jax_internals.deferred import deferred
from jaxlac._problem import families
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.optimum import (
    BOX_BITS,
    PIN_BITS,
    PIN_LOWER,
    PIN_UPPER,
    CheckedOptimum,
    Optimum,
    has_y,
)
from jaxlac._problem.prepared import PreparedCost
from jaxlac._problem.solution import Status
from jaxlac._problem.weights import with_weights_checked
from jaxlac._solvers import implicit, ties
from jaxlac._solvers.separable.linearisation import (
    Linearisation,
    Stationary,
    moves_kinks,
    value_tangent,
)
from jaxlac._solvers.separable.safeguards import safeguarded


class SolveOptions(NamedTuple):
    """The static choices of one call."""

    n: int
    backend: BackendChoice
    integer: bool
    dtype: np.dtype
    """That of the answer."""


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
@functools.partial(jax.jit, static_argnums=3)
@broadcasting
def checked_optimum(
    cost: PreparedCost, bounds: Bounds, valid: Array | None, options: SolveOptions
) -> CheckedOptimum:
    searched = safeguarded(cost, bounds)
    answer = options.backend.run(
        lambda chosen, *x: chosen.solve(*x, options.n), searched, bounds, valid
    )
    y, status = answer.optimum.y, answer.optimum.status
    family = cost.family(y.dtype)
    if isinstance(family, families.Quadratic) and family.weights.shape[-1] > 1:
        return answer.failing(with_weights_checked(status, *family, y, bounds))
    if not options.integer:
        return answer
    abs_sum = jnp.abs(y).sum(axis=-1, keepdims=True)
    uncounted = abs_sum >= rounding.max_exact_integer(options.dtype)
    return answer.failing(jnp.where(uncounted, Status.INVALID.value, status))


@functools.partial(checked_optimum.defjvp, symbolic_zeros=True)
@broadcasting
def _tangent(options: SolveOptions, primals: Any, tangents: Any) -> Any:
    (cost, bounds, valid), (d_cost, d_bounds, _) = primals, tangents
    result = optimum, _, slope, residual = checked_optimum(cost, bounds, valid, options)
    at, terms = _stationary(optimum), (cost, bounds, d_cost, d_bounds)
    rule = functools.partial(_optimum_tangent, options.backend)
    dy, d_level, d_slope = deferred(rule, (optimum.y, optimum.level, slope), *terms, optimum)
    d_pinned = implicit.bound_tangents(at.active, d_bounds)[1]
    d_value = value_tangent(*terms, at, slope) + (at.level - shift(at.level, -1, 0)) * d_pinned
    d_value = jnp.where(at.ok, d_value.sum(axis=-1, keepdims=True), 0)
    d_optimum = implicit.zero_tangent(optimum)._replace(y=dy, level=d_level)
    return result, CheckedOptimum(d_optimum, d_value, d_slope, implicit.zero_tangent(residual))


def _stationary(optimum: Optimum) -> Stationary:
    ok = has_y(optimum.status)
    y, level = (jnp.where(ok, x, 1) for x in (optimum.y, optimum.level))
    sizes = jnp.abs(y).max(axis=-1, keepdims=True), jnp.abs(level)
    return Stationary(y, level, optimum.active, ok, *sizes)


def _optimum_tangent(
    backend: BackendChoice,
    cost: PreparedCost,
    bounds: Bounds,
    d_cost: PreparedCost,
    d_bounds: Bounds,
    optimum: Optimum,
) -> tuple[Array, ...]:
    """Those of y, the levels and the slopes."""
    at = _stationary(optimum)
    local = Linearisation.of(cost, bounds, d_cost, d_bounds, at)
    has_surplus = implicit.is_moving(d_bounds) or moves_kinks(cost, d_cost)
    d_bounds = jax.tree.map(implicit.instantiate, d_bounds)

    def moves(x: Linearisation) -> tuple[Array, Array]:
        d_pinned = d_bounds.pinned_sums(x.active)
        return implicit.tangent(x.active, x.curvature, x.d_slope, x.d_held, d_pinned, backend)

    # The prices follow the solver's own active set. y must also keep to what it touches.
    dy = moves(_with_ties(local, cost, bounds, at.y, has_surplus))[0]
    priced = local.active
    if not cost.traits.piecewise_linear:
        priced = _without_idle_pins(priced, cost, bounds, at.y, at.level)
    d_level = moves(local._replace(active=priced))[1]
    d_slope = local.d_slope + local.curvature * dy
    return tuple(jnp.where(at.ok, d, 0) for d in (dy, d_level, d_slope))


def _with_ties(
    local: Linearisation, cost: PreparedCost, bounds: Bounds, y: Array, has_surplus: bool
) -> Linearisation:
    """The active set for the derivative of y."""
    if cost.traits.integer:
        return local
    solvers_pins = pins = local.active & PIN_BITS
    if cost.traits.may_kink:
        pins = jnp.where(pins != 0, pins, _touched_prefixes(*jax.lax.stop_gradient((bounds, y))))
    no_slope = jnp.zeros_like(y)
    prefixes = ties.Contact(solvers_pins == 0, pins != 0, no_slope, no_slope)
    own, links = ties.roles(local.contact, prefixes, has_surplus)
    local = local.with_role(own)
    return local._replace(active=local.active & BOX_BITS | jnp.where(links.is_free, 0, pins))


def _touched_prefixes(bounds: Bounds, y: Array) -> Array:
    """The pins of the prefixes that are on a bound, to the rounding of the largest coordinate."""
    near = ties.TIE_ULPS * rounding.eps(y.dtype) * jnp.abs(y).max(axis=-1, keepdims=True)
    sums, (low, high) = jnp.cumsum(y, axis=-1), bounds.prefix_bounds(y.shape[-1])
    lower = jnp.where(sums - near <= low, PIN_LOWER, 0)
    return jnp.where(sums + near >= high, PIN_UPPER, lower).astype(jnp.int8)


def _without_idle_pins(
    active: Array, cost: PreparedCost, bounds: Bounds, y: Array, level: Array
) -> Array:
    """The active set for the derivative of the prices.

    An inequality's multiplier has one sign. So if it is 0 and has a derivative, that is 0.
    """
    terms = jnp.abs(level) + cost.slope_terms(y)
    noise = ties.TIE_ULPS * rounding.eps(y.dtype) * jnp.minimum(terms, shift(terms, -1, jnp.inf))
    low, high = bounds.prefix_bounds(y.shape[-1])
    is_idle = (jnp.abs(level - shift(level, -1, 0)) <= noise) & (low < high)
    return jnp.where(is_idle, active & BOX_BITS, active)
