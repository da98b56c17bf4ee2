"""The piecewise-quadratic cost whose slope interpolates that of a given one."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._core import rounding
from jaxlac._problem.prepared import PreparedCost
from jaxlac._problem.schedule import PiecewiseQuadratic, Term, merged
from jaxlac._tracing.switches import thresholds
from jaxlac._tracing.terms import size_of_terms


def is_exact(term: Term, n: int) -> bool:
    return term.is_exact(len(jax.eval_shape(term.cost.steps_to_switches, term.zeros(n))))


def switch_terms(cost: PreparedCost, x: Array) -> Array | float:
    """Where a callable switches at x, the size of the terms whose rounding blurs that point.

    `relu(load + x - peak)` switches to within the rounding of the load, however small x is.
    """
    largest: Array | float = 0.0
    for i, step in enumerate(cost.steps_to_switches(x)):
        size = size_of_terms(lambda x, i=i: cost.steps_to_switches(x)[i], x)  # type: ignore[misc]
        is_near = jnp.abs(step) <= rounding.KINK_ULPS * rounding.eps(x.dtype) * size
        largest = jnp.maximum(largest, jnp.where(is_near, size, 0))
    return largest


def known_breakpoints(term: Term, n: int, is_flow: bool) -> Array:
    """Where the cost changes its formula, in order along the last axis but one.

    0 is among them too. It is the flow that is preferred in a tie, and a point of moderate size
    from which to interpolate a curved cost.
    """
    cost, zeros = term.cost, term.zeros(n)
    runs = [run + zeros[..., None, :] for run in term.breakpoints(is_flow)]
    if cost.structure.switches:
        lower, upper = (side + zeros for side in term.box())
        starts, steps = [rounding.PROBE_OFFSET], 2
        if cost.structure.hidden_switches:
            # A switch such as `abs(y) > 1` has a root on each side.
            starts += [-rounding.RESTART_DISTANCE, rounding.RESTART_DISTANCE]
            steps = rounding.THRESHOLD_STEPS

        def search(start: Array) -> Array:
            start = jnp.clip(zeros + start, lower, upper)
            return thresholds(cost.steps_to_switches, start, 1.0, lower, upper, steps)

        found = jax.vmap(search)(jnp.array(starts, zeros.dtype))
        runs += [x[..., None, :] for from_one_start in found for x in from_one_start]
    if is_flow or not cost.traits.piecewise_linear:
        runs.append(zeros[..., None, :])
    return merged(runs or [zeros[..., None, :][..., :0, :]])


def interpolated(term: Term, inner: Array) -> PiecewiseQuadratic:
    """The surrogate that has the cost's own slopes on both sides of these breakpoints."""
    cost, dtype = term.cost, inner.dtype
    lower, upper = (side[..., None, :] for side in term.box())
    # Concatenating the box and the clipped points is miscompiled by jaxlib 0.10.2 on an AMD EPYC.
    padding = [(0, 0)] * (inner.ndim - 2) + [(1, 1), (0, 0)]
    breakpoints = jnp.pad(inner, padding, constant_values=(-jnp.inf, jnp.inf)).clip(lower, upper)
    starts, ends = breakpoints[..., :-1, :], breakpoints[..., 1:, :]
    exact = is_exact(term, inner.shape[-1])
    if exact and cost.traits.piecewise_linear:
        slopes = _limited(_slopes(cost, starts / 2 + ends / 2), 0)
        return PiecewiseQuadratic(breakpoints, slopes, slopes)

    # A callable's kink is known only to rounding, so each slope is taken just inside its interval.
    size, ulps = jnp.abs(breakpoints), rounding.KINK_ULPS if cost.has_callable else 1
    if exact and cost.structure.switches:
        size += jax.vmap(functools.partial(switch_terms, cost), -2, -2)(breakpoints)
    margin = ulps * rounding.eps(dtype) * size + rounding.safe_min(dtype)
    after, before = (
        jnp.minimum(x, (ends - starts) / 2) for x in (margin[..., :-1, :], margin[..., 1:, :])
    )
    first, last = _slopes(cost, starts + after), _slopes(cost, ends - before)
    if exact and cost.structure.switches:
        curvature = jax.vmap(cost.curvature, -2, -2)(starts / 2 + ends / 2)
        first, last = first - curvature * after, last + curvature * before
    # A slope that is NaN is taken to lie beyond the end of the domain that is further from 0.
    middle = jnp.clip(0, lower, upper)
    first = _limited(first, jnp.where(starts > middle, 1, -1))
    last = _limited(last, jnp.where(ends < middle, -1, 1))
    if not exact:
        first, last = _steep_towards_infinity(cost, starts, ends, first, last)
    return PiecewiseQuadratic(breakpoints, first, last)


def _steep_towards_infinity(
    cost: PreparedCost, starts: Array, ends: Array, first: Array, last: Array
) -> tuple[Array, Array]:
    """A slope that levels off has a nearly flat secant to infinity, along which x would run away.

    Such an interval gets the slope from far out instead, so that x stops at the last breakpoint.
    """
    far, eps = rounding.far_stock(starts.dtype), rounding.eps(starts.dtype)
    halfway = _slopes(cost, starts / 2 + ends / 2)
    excess = halfway - (first / 2 + last / 2)
    noise = rounding.KINK_ULPS * eps * (jnp.abs(first) + jnp.abs(last))
    return (
        jnp.where((ends >= far) & (excess > noise), last, first),
        jnp.where((starts <= -far) & (excess < -noise), first, last),
    )


def _slopes(cost: PreparedCost, points: Array) -> Array:
    return jax.vmap(cost.slope, -2, -2)(points)


def _limited(slopes: Array, side_of_nan: Array | int) -> Array:
    steepest = rounding.steepest_slope(slopes.dtype)
    return jnp.where(jnp.isnan(slopes), side_of_nan * steepest, slopes).clip(-steepest, steepest)
