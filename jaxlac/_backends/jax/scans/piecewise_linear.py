"""The sweep for a piecewise-linear cost. native/common/piecewise_linear.h does the same.

If no trial balances a segment, its level is one of its coordinates' slopes, so this is a selection
problem. Each coordinate keeps the interval between its responses to the nearest trials on each
side, and the slopes just inside it. A trial between a segment's least and greatest slope rules out
at least one of the two, and about half of the others. Once those two are equal they are the level,
and y can lie anywhere in its interval: the search has collapsed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._backends.jax.rounds.driver import Levels
from jaxlac._backends.jax.rounds.response import Interval, Responder
from jaxlac._backends.jax.rounds.search import COLLAPSED, LIVE, SOLVED, Response, Search, is_live
from jaxlac._backends.jax.scans import primitives, sweep
from jaxlac._core import bisection, rounding
from jaxlac._core.placement import counter
from jaxlac._problem.bounds import Bounds


class SlopeCandidates(NamedTuple):
    """A segment's totals. The last four are over the coordinates whose interval is not a point."""

    excess: Array
    abs_sum: Array
    interval: Array
    number: Array
    middles: Array
    """The sum of the midpoints between each one's first and last slope."""
    least: Array
    most: Array


def search_levels(respond: Responder, bounds: Bounds, start: Search, integer: bool) -> Levels:
    def unfinished(state: Any) -> Array:
        return is_live(state[0]).any() & (state[-1] < rounding.MAX_ROUNDS)

    def round_(state: Any) -> Any:
        search, y, interval, rounds, round = state
        live = is_live(search)
        breakpoint = respond.breakpoint(search.trial, interval, live)
        y = jnp.where(live, breakpoint.y, y)
        pins, direction = sweep.split(search, y, bounds)
        down, up = live & (direction > 0), live & (direction < 0)
        interval = Interval(
            jnp.where(up, y, interval.low),
            jnp.where(down, y, interval.high),
            jnp.where(up, breakpoint.above, interval.first),
            jnp.where(down, breakpoint.below, interval.last),
        )
        found = _candidates(y, interval, down, pins, bounds)
        tolerance = 0 if integer else rounding.SUM_ULPS * rounding.eps(y.dtype) * found.abs_sum
        is_open = (down | up) & (found.excess > tolerance) & (found.number > 0)
        size = jnp.minimum(jnp.abs(found.least), jnp.abs(found.most))
        going = is_open & (found.most - found.least > bisection.resolution(size))
        trial = jnp.where(is_open, found.least, search.trial)
        ahead = search._replace(
            trial=jnp.where(going, _next_trial(search.trial, found, down, round), trial),
            flags=jnp.where(going, LIVE, jnp.where(is_open, COLLAPSED, SOLVED)).astype(jnp.int8),
        )
        rounds = jnp.where(live.any(axis=-1, keepdims=True), rounds + 1, rounds)
        return sweep.updated(search, ahead, pins), y, interval, rounds, round + 1

    zeros = start.trial
    interval = Interval(respond.lower, respond.upper, respond.first_slope, respond.last_slope)
    state = (start, respond.lower, interval, jnp.zeros_like(zeros[..., :1], jnp.int32), counter())
    search, y, interval, rounds, _ = jax.lax.while_loop(unfinished, round_, state)
    return Levels(search, Response(y, zeros, zeros), (interval.low, interval.high), rounds)


def _candidates(
    y: Array, interval: Interval, down: Array, pins: Array, bounds: Bounds
) -> SlopeCandidates:
    def join(later: Any, own: Any) -> Any:
        ends = jnp.minimum(later[-2], own[-2]), jnp.maximum(later[-1], own[-1])
        return (*primitives.add(later[:-2], own[:-2]), *ends)

    moves = interval.high > interval.low
    terms = SlopeCandidates(
        excess=jnp.where(down, y, -y),
        abs_sum=jnp.abs(y),
        interval=interval.high - interval.low,
        number=moves.astype(y.dtype),
        middles=jnp.where(moves, (interval.first + interval.last) / 2, 0),
        least=jnp.where(moves, interval.first, jnp.inf),
        most=jnp.where(moves, interval.last, -jnp.inf),
    )
    return SlopeCandidates(*sweep.over_segments(join, terms, down, pins, bounds))


def _next_trial(trial: Array, found: SlopeCandidates, down: Array, round: Array) -> Array:
    """Interpolates between the least, mean and greatest slope, by how far y has to move.

    If the far slope is that at big M, the mean says nothing, and this bisects.
    """
    least, most, dtype = found.least, found.most, trial.dtype
    near, far = jnp.where(down, most, least), jnp.where(down, least, most)
    mean, share = (
        found.middles / found.number,
        jnp.clip(found.excess / found.interval, rounding.LEAST_SHARE, 1 - rounding.LEAST_SHARE),
    )
    chosen = mean + (jnp.where(share < 0.5, near, far) - mean) * jnp.abs(2 * share - 1)
    scale = jnp.maximum(jnp.abs(near), jnp.abs(trial))
    remote = (jnp.abs(far) > scale * rounding.REMOTE) & (
        (scale > 0) | (found.interval >= rounding.max_argument(dtype))
    )
    trusted = (chosen > least) & (chosen < most) & ~remote
    trusted &= (round < rounding.MEAN_ROUNDS) | (round % 2 == 0)

    small, large = (
        jnp.minimum(extreme(jnp.abs(near), jnp.abs(far)), rounding.max_level(dtype))
        for extreme in (jnp.minimum, jnp.maximum)
    )
    seed = small + jnp.abs(trial - near)
    middle = bisection.bisect(
        small,
        large,
        jnp.where(seed < large, seed, small),
        remote,
        bisection.growth_in(round, trial),
    )
    middle = jnp.where((least < 0) & (most > 0), 0, jnp.where(least < 0, -middle, middle))
    return jnp.where(
        trusted, chosen, jnp.where((middle > least) & (middle < most), middle, least / 2 + most / 2)
    )
