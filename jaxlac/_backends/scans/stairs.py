"""The sweep for a piecewise-linear cost. The kernels' stairs.h has the same rule.

A segment that no trial balances has its level at one of its coordinates' slopes. Each coordinate
keeps the room between its responses to the nearest trials on each side, and the slopes just inside
that room. A trial between a segment's least and greatest slope rules out one of the two at least,
and about half of the others. Once they are equal, that is the level, and y can lie anywhere in the
room: the search has collapsed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._backends.rounds import trials
from jaxlac._backends.rounds.driver import Levels
from jaxlac._backends.rounds.response import Responder, Room
from jaxlac._backends.rounds.search import COLLAPSED, LIVE, SOLVED, Response, Search, is_live
from jaxlac._backends.scans import primitives, sweep
from jaxlac._core import rounding
from jaxlac._core.placement import counter
from jaxlac._problem.bounds import Bounds


class Candidates(NamedTuple):
    """A segment's totals. The last four are over the coordinates that have room."""

    excess: Array
    mass: Array
    room: Array
    number: Array
    middles: Array
    """The sum of the midpoints between each one's first and last slope."""
    least: Array
    most: Array


def search_levels(respond: Responder, bounds: Bounds, start: Search, whole: bool) -> Levels:
    def unfinished(state: Any) -> Array:
        return is_live(state[0]).any() & (state[-1] < rounding.MAX_ROUNDS)

    def round_(state: Any) -> Any:
        search, y, room, rounds, round = state
        live = is_live(search)
        stair = respond.stair(search.trial, room, live)
        y = jnp.where(live, stair.y, y)
        pins, direction = sweep.split(search, y, bounds)
        down, up = live & (direction > 0), live & (direction < 0)
        room = Room(
            jnp.where(up, y, room.low),
            jnp.where(down, y, room.high),
            jnp.where(up, stair.above, room.first),
            jnp.where(down, stair.below, room.last),
        )
        found = _candidates(y, room, down, pins, bounds)
        slack = 0 if whole else rounding.SUM_ULPS * rounding.eps(y.dtype) * found.mass
        is_open = (down | up) & (found.excess > slack) & (found.number > 0)
        size = jnp.minimum(jnp.abs(found.least), jnp.abs(found.most))
        going = is_open & (found.most - found.least > trials.grain(size))
        trial = jnp.where(is_open, found.least, search.trial)
        ahead = search._replace(
            trial=jnp.where(going, _next_trial(search.trial, found, down, round), trial),
            flags=jnp.where(going, LIVE, jnp.where(is_open, COLLAPSED, SOLVED)).astype(jnp.int8),
        )
        rounds = jnp.where(live.any(axis=-1, keepdims=True), rounds + 1, rounds)
        return sweep.updated(search, ahead, pins), y, room, rounds, round + 1

    zeros = start.trial
    room = Room(respond.lower, respond.upper, respond.first_slope, respond.last_slope)
    state = (start, respond.lower, room, jnp.zeros_like(zeros[..., :1], jnp.int32), counter())
    search, y, room, rounds, _ = jax.lax.while_loop(unfinished, round_, state)
    return Levels(search, Response(y, zeros, zeros), (room.low, room.high), rounds)


def _candidates(y: Array, room: Room, down: Array, pins: Array, bounds: Bounds) -> Candidates:
    def join(later: Any, own: Any) -> Any:
        ends = jnp.minimum(later[-2], own[-2]), jnp.maximum(later[-1], own[-1])
        return (*primitives.add(later[:-2], own[:-2]), *ends)

    moves = room.high > room.low
    terms = Candidates(
        excess=jnp.where(down, y, -y),
        mass=jnp.abs(y),
        room=room.high - room.low,
        number=moves.astype(y.dtype),
        middles=jnp.where(moves, (room.first + room.last) / 2, 0),
        least=jnp.where(moves, room.first, jnp.inf),
        most=jnp.where(moves, room.last, -jnp.inf),
    )
    return Candidates(*sweep.over_segments(join, terms, down, pins, bounds))


def _next_trial(trial: Array, found: Candidates, down: Array, round: Array) -> Array:
    """Near the mean of the slopes: short of it or past it, by the share of the room that is needed.

    Where the far slope is out of all proportion the mean says nothing, and this bisects.
    """
    least, most, dtype = found.least, found.most, trial.dtype
    near, far = jnp.where(down, most, least), jnp.where(down, least, most)
    mean, share = (
        found.middles / found.number,
        jnp.clip(found.excess / found.room, rounding.LEAST_SHARE, 1 - rounding.LEAST_SHARE),
    )
    chosen = mean + (jnp.where(share < 0.5, near, far) - mean) * jnp.abs(2 * share - 1)
    scale = jnp.maximum(jnp.abs(near), jnp.abs(trial))
    remote = (jnp.abs(far) > scale * rounding.REMOTE) & (
        (scale > 0) | (found.room >= rounding.reach(dtype))
    )
    trusted = (chosen > least) & (chosen < most) & ~remote
    trusted &= (round < rounding.MEAN_ROUNDS) | (round % 2 == 0)

    small, large = (
        jnp.minimum(pick(jnp.abs(near), jnp.abs(far)), rounding.largest(dtype))
        for pick in (jnp.minimum, jnp.maximum)
    )
    seed = small + jnp.abs(trial - near)
    middle = trials.bisect(
        small, large, jnp.where(seed < large, seed, small), remote, trials.growth_in(round, trial)
    )
    middle = jnp.where((least < 0) & (most > 0), 0, jnp.where(least < 0, -middle, middle))
    return jnp.where(
        trusted, chosen, jnp.where((middle > least) & (middle < most), middle, least / 2 + most / 2)
    )
