"""Choosing a segment's next trial level. native/common/trials.h does the same in C++."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlac._backends.jax.rounds.search import COLLAPSED, LIVE, SOLVED, TANGENT, Response, Search
from jaxlac._core import bisection, rounding


class SegmentStats(NamedTuple):
    """What a segment adds up to at its trial level."""

    excess: Array
    """How far its sum overshoots, in the direction that the level is to move against."""
    abs_sum: Array
    """The sum of |y|."""
    rate: Array
    """The sum of the free coordinates' rates."""
    to_breakpoint: Array
    """How far the level must move until a coordinate does."""
    breakpoint_rate: Array
    """That coordinate's rate."""


def terms(response: Response, down: Array) -> SegmentStats:
    """Each coordinate's terms in its segment's totals."""
    y, rate, to_breakpoint = response
    ahead = jnp.where(down, -to_breakpoint, to_breakpoint)
    return SegmentStats(
        excess=jnp.where(down, y, -y),
        abs_sum=jnp.abs(y),
        rate=jnp.where(to_breakpoint == 0, rate, 0),
        to_breakpoint=jnp.where(ahead >= 0, ahead, jnp.inf),
        breakpoint_rate=rate,
    )


def next_trial(search: Search, stats: SegmentStats, down: Array, round: Array) -> Search:
    """Shrink the bracket and pick the next trial. The result's flags hold the outcome alone."""
    trial, dtype = search.trial, search.trial.dtype
    end = jnp.where(down, search.low, search.high)
    width, least = jnp.abs(end - trial), bisection.resolution(trial)
    is_open = jnp.abs(end) >= rounding.max_level(dtype)

    moving = stats.rate > 0
    rate = jnp.where(moving, stats.rate, stats.breakpoint_rate)
    has_step = (rate > 0) & (rate < jnp.inf)
    step = stats.excess / rate + jnp.where(moving, 0, stats.to_breakpoint)

    balanced = stats.excess <= rounding.SUM_ULPS * rounding.eps(dtype) * stats.abs_sum
    slight = stats.excess <= rounding.TANGENT_ULPS * rounding.eps(dtype) * stats.abs_sum
    solved = balanced | (~moving & (stats.to_breakpoint == jnp.inf))
    outcome = jnp.where(width <= least, COLLAPSED, LIVE)
    outcome = jnp.where(moving & has_step & (step <= least) & slight, TANGENT, outcome)
    outcome = jnp.where(solved, SOLVED, outcome).astype(jnp.int8)

    step = jnp.maximum(step, least / 2)
    trusted = has_step & ((round < rounding.NEWTON_ROUNDS) | (round % 4 != 3))
    near = jnp.minimum(jnp.abs(trial), jnp.abs(end))
    far = jnp.maximum(jnp.abs(trial), jnp.abs(end))
    seed = jnp.where(near + stats.to_breakpoint < far, near + stats.to_breakpoint, near)
    middle = bisection.bisect(near, far, seed, is_open, bisection.growth_in(round, trial))
    chosen = jnp.where(trial + end < 0, -middle, middle)
    # Now and then a Newton step that leaves the bracket tries its end instead. Ties put the level
    # exactly there, where bisection never arrives.
    chosen = jnp.where(has_step & (round % 4 == 2) & (round > 2) & ~is_open, end, chosen)
    chosen = jnp.where(trusted & (step < width), trial + jnp.where(down, -step, step), chosen)

    return Search(
        jnp.where(outcome == LIVE, chosen, trial),
        jnp.where(down | solved, search.low, trial),
        jnp.where(~down | solved, search.high, trial),
        outcome,
    )
