"""Solving a separable cost by rounds, between which JAX evaluates its response."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._backends.jax.rounds.response import Responder
from jaxlac._backends.jax.rounds.search import (
    COLLAPSED,
    TANGENT,
    Response,
    Search,
    SweepBackend,
    begin,
    is_live,
)
from jaxlac._core import rounding
from jaxlac._core.arrays import joint_zeros
from jaxlac._core.placement import counter
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.local import LocalSlopes
from jaxlac._problem.optimum import BOX_BITS, PIN_BITS, Optimum, first_failure
from jaxlac._problem.prepared import PreparedCost
from jaxlac._problem.solution import Status


class Levels(NamedTuple):
    """A search that has ended."""

    search: Search
    response: Response
    """The response to its last trials."""
    jump: tuple[Array, Array]
    """The y at each end of its brackets."""
    steps: Array


Method = Callable[[Responder, Bounds, Search], Levels]


def solve(
    cost: PreparedCost, bounds: Bounds, n: int, passes: SweepBackend, method: Method | None = None
) -> Optimum:
    """`method` finds the levels; by default the sweep does."""
    shape = cost.shape(n)
    zeros = joint_zeros((bounds, jnp.zeros(shape, bounds.lower.dtype)))
    zeros = joint_zeros((zeros, cost.value(zeros)))
    status = passes.check_feasibility(bounds, n)
    respond, start = Responder.of(cost, bounds, zeros), begin(bounds, zeros, status == 0)
    search, response, jump, steps = (
        _sweep(respond, bounds, start, passes) if method is None else method(respond, bounds, start)
    )
    y = _finish(search, response, jump, bounds, passes)
    status = first_failure((status != 0, status), (is_live(search), Status.MAX_STEPS))
    # Bisection gets within `tiny` of a level of 0, but never reaches it.
    level = jnp.where(jnp.abs(search.trial) <= rounding.tiny(y.dtype), 0, search.trial)
    return conclude(cost, y, level, search.flags & PIN_BITS, bounds, status, steps, passes)


def _sweep(respond: Responder, bounds: Bounds, start: Search, passes: SweepBackend) -> Levels:
    def unfinished(state: Any) -> Array:
        return is_live(state[0]).any() & (state[-1] < rounding.MAX_ROUNDS)

    def round_(state: Any) -> Any:
        search, old, (y_low, y_high), rounds, round = state
        live = is_live(search)
        new = respond(search.trial, y_low, y_high, old.y, live)
        new = Response(new.y, jnp.where(live, new.rate, old.rate), new.to_breakpoint)
        ahead = passes.sweep_round(search, new, bounds, round)
        y_low = jnp.where(ahead.low != search.low, new.y, y_low)
        y_high = jnp.where(ahead.high != search.high, new.y, y_high)
        rounds = jnp.where(live.any(axis=-1, keepdims=True), rounds + 1, rounds)
        return ahead, new, (y_low, y_high), rounds, round + 1

    zeros = start.trial
    rounds = jnp.zeros_like(zeros[..., :1], jnp.int32)
    first = Response(respond.lower, zeros, zeros)
    state = (start, first, (respond.lower, respond.upper), rounds, counter())
    return Levels(*jax.lax.while_loop(unfinished, round_, state)[:4])


def _finish(
    search: Search,
    response: Response,
    jump: tuple[Array, Array],
    bounds: Bounds,
    passes: SweepBackend,
) -> Array:
    """Corrects y where its level cannot be refined further, by a projection with the pins fixed.

    A segment whose Newton step was below the level's resolution moves along the tangent. One whose
    bracket collapsed on a linear piece may go anywhere between the responses to the bracket's ends.
    Its coordinates move in proportion to those intervals, from the point nearest 0, so that nothing
    cancels.
    """
    y, rate, to_breakpoint = response
    outcome, pinned = search.flags & BOX_BITS, search.flags & PIN_BITS != 0
    jumps = outcome == COLLAPSED
    slides = (outcome == TANGENT) & (to_breakpoint == 0) & (rate > rounding.tiny(y.dtype))
    lower = jnp.where(jumps, jump[0], jnp.where(slides, bounds.lower, y))
    upper = jnp.where(jumps, jump[1], jnp.where(slides, bounds.upper, y))
    width = upper - lower
    usable = (width > rounding.tiny(y.dtype)) & (width < rounding.big_m(y.dtype, y.shape[-1]) / 2)
    rate = jnp.where(jumps & usable, width, jnp.where(slides, rate, 1))
    sums = bounds.pinned_sums(search.flags)
    low, high = (
        jnp.where(pinned, sums, side) for side in (bounds.prefix_lower, bounds.prefix_upper)
    )
    z = jnp.where(jumps, jnp.clip(0, lower, upper), y)
    return passes.project_unchecked(z, 1 / rate, Bounds(lower, upper, low, high, bounds.total))


def conclude(
    cost: PreparedCost,
    y: Array,
    level: Array,
    pins: Array,
    bounds: Bounds,
    status: Array,
    steps: Array,
    passes: SweepBackend,
) -> Optimum:
    """Recovers the active set, and sets the status if y is unbounded or its slope is NaN."""
    local = LocalSlopes.of(cost, y, level, bounds)
    level, active = passes.recover_active_set(y, level, local.left, local.right, pins, bounds)
    limit = rounding.big_m(y.dtype, y.shape[-1])
    escaped = jnp.abs(y) >= limit
    undefined = jnp.isnan(local.left) | jnp.isnan(local.right)
    if not cost.has_inverse(y):
        inner = jnp.where(y > 0, local.left, local.right)
        overflows = undefined & jnp.isfinite(inner) & (level == 0)
        far = jnp.where(overflows, rounding.overflow(y.dtype), rounding.max_argument(y.dtype))
        escaped |= (jnp.abs(y) >= far) & jnp.isinf(jnp.where(y > 0, bounds.upper, bounds.lower))
    status = first_failure(
        (status != 0, status), (escaped, Status.UNBOUNDED), (undefined, Status.NOT_FINITE)
    )
    return Optimum(y, level, active, status, steps)
