"""Solving a separable cost: on the host where it knows the cost, else by rounds driven from JAX."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from . import _backends, _rounding
from ._arrays import blank
from ._backends import callback, native, sweep
from ._backends.interface import (
    COLLAPSED,
    LOW_BITS,
    PIN_BITS,
    TANGENT,
    Bounds,
    Family,
    Optimum,
    Response,
    Search,
    first_failure,
)
from ._callable import CallableCost
from ._cost import Cost
from ._dual_method import algorithm_1
from ._local import Local, defects
from ._placement import counter
from ._response import Responder, is_numeric
from ._solution import Status


def optimum(cost: Cost, bounds: Bounds, n: int, backend: str, dual_sign: int) -> Optimum:
    """`dual_sign` is 0 for the sweep. Algorithm 1 has +1 for "at most" and -1 for "at least"."""
    family = cost._family()
    if family is not None and (backend == "callback" or not dual_sign):
        form, parameters = family[0], [jnp.array(p, bounds.lower.dtype, ndmin=1) for p in family[1]]
        if form == Family.QUADRATIC:
            return _backends.solve_quadratic(parameters[0], parameters[1], bounds, n, backend)
        if backend == "native":
            return native.solve(form, parameters, bounds, n)
        if backend == "callback":
            status = sweep.check(bounds, n)
            y, level, pins, steps = callback.solve(form, parameters, bounds, status == 0, n)
            return _conclude(cost, y, level, pins, bounds, status, steps, sweep)
    return _by_rounds(cost, bounds, n, _backends.passes(backend), dual_sign)


def _by_rounds(cost: Cost, bounds: Bounds, n: int, passes: ModuleType, dual_sign: int) -> Optimum:
    zeros = blank(
        (
            bounds,
            jnp.zeros(jnp.broadcast_shapes((n,), *cost._shapes().values()), bounds.lower.dtype),
        )
    )
    zeros = blank((zeros, cost(zeros)))
    status = passes.check(bounds, n)
    respond = Responder.of(cost, bounds, zeros)
    start = sweep.begin(bounds, zeros, status == 0)
    if dual_sign:
        search, response, jump, steps = algorithm_1(respond, bounds, start, dual_sign)
    else:
        search, response, jump, steps = _sweep(respond, bounds, start, passes)
    y = _finish(search, response, jump, bounds, passes)
    checks: list[Any] = [(status != 0, status)]
    if isinstance(cost, CallableCost):
        checks += defects(y, respond)
    status = first_failure(*checks, (sweep.is_live(search), Status.MAX_STEPS))
    # A jump at 0 is approached without ever being reached.
    level = jnp.where(jnp.abs(search.trial) <= _rounding.tiny(y.dtype), 0, search.trial)
    return _conclude(cost, y, level, search.flags & PIN_BITS, bounds, status, steps, passes)


def _sweep(
    respond: Responder, bounds: Bounds, start: Search, passes: ModuleType
) -> tuple[Search, Response, tuple[Array, Array], Array]:
    """The final search, the response to its trials and to its brackets' ends, and the rounds."""

    def unfinished(state: Any) -> Array:
        return sweep.is_live(state[0]).any() & (state[-1] < _rounding.MAX_ROUNDS)

    def round_(state: Any) -> Any:
        search, old, (y_low, y_high), rounds, round = state
        live = sweep.is_live(search)
        new = respond(search.trial, y_low, y_high, old.y, live)
        new = Response(new.y, jnp.where(live, new.rate, old.rate), new.gap)
        ahead = passes.advance(search, new, bounds, round)
        y_low = jnp.where(ahead.low != search.low, new.y, y_low)
        y_high = jnp.where(ahead.high != search.high, new.y, y_high)
        rounds = jnp.where(live.any(axis=-1, keepdims=True), rounds + 1, rounds)
        return ahead, new, (y_low, y_high), rounds, round + 1

    zeros = start.trial
    rounds = jnp.zeros_like(zeros[..., :1], jnp.int32)
    first = Response(respond.lower, zeros, zeros)
    state = (start, first, (respond.lower, respond.upper), rounds, counter())
    return jax.lax.while_loop(unfinished, round_, state)[:4]


def _finish(
    search: Search,
    response: Response,
    jump: tuple[Array, Array],
    bounds: Bounds,
    passes: ModuleType,
) -> Array:
    """The digits of y that the level cannot hold, from a projection with the pins in place.

    A segment whose Newton step was too small slides along the tangent. One whose bracket collapsed
    on a linear piece may go anywhere between the responses to the bracket's ends. Its coordinates
    move in proportion to their room, from the point nearest 0, so that nothing cancels.
    """
    y, rate, gap = response
    outcome, pinned = search.flags & LOW_BITS, search.flags & PIN_BITS != 0
    jumps = outcome == COLLAPSED
    slides = (outcome == TANGENT) & (gap == 0) & (rate > _rounding.tiny(y.dtype))
    lower = jnp.where(jumps, jump[0], jnp.where(slides, bounds.lower, y))
    upper = jnp.where(jumps, jump[1], jnp.where(slides, bounds.upper, y))
    width = upper - lower
    usable = (width > _rounding.tiny(y.dtype)) & (
        width < _rounding.horizon(y.dtype, y.shape[-1]) / 2
    )
    rate = jnp.where(jumps & usable, width, jnp.where(slides, rate, 1))
    sums = bounds.pinned_sums(search.flags)
    low, high = (
        jnp.where(pinned, sums, side) for side in (bounds.prefix_lower, bounds.prefix_upper)
    )
    z = jnp.where(jumps, jnp.clip(0, lower, upper), y)
    return passes.refine(z, 1 / rate, Bounds(lower, upper, low, high, bounds.total))


def _conclude(
    cost: Cost,
    y: Array,
    level: Array,
    pins: Array,
    bounds: Bounds,
    status: Array,
    steps: Array,
    passes: ModuleType,
) -> Optimum:
    local = Local.of(cost, y, level, bounds)
    level, active = passes.settle(y, level, local.left, local.right, pins, bounds)
    limit = _rounding.horizon(y.dtype, y.shape[-1])
    escaped = jnp.abs(y) >= limit
    if is_numeric(cost, y):
        reach = _rounding.reach(y.dtype)
        escaped |= ((y >= reach) & (bounds.upper == jnp.inf)) | (
            (y <= -reach) & (bounds.lower == -jnp.inf)
        )
    status = first_failure(
        (status != 0, status),
        (escaped, Status.UNBOUNDED),
        (jnp.isnan(local.left) | jnp.isnan(local.right), Status.NOT_FINITE),
    )
    return Optimum(y, level, active, status, steps)
