"""The sweep in `jax.numpy`, with log-depth scans: the "jax" back end.

docs/algorithms.md describes the steps that the functions here follow.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .. import _rounding
from .._arrays import blank, shift
from .._placement import counter
from .._solution import Status
from . import scans, trials
from .interface import (
    FREE,
    LIVE,
    LOW_BITS,
    PIN_BITS,
    PIN_LOWER,
    PIN_UPPER,
    SOLVED,
    Bounds,
    Response,
    Search,
    first_failure,
)
from .settle import settle as settle


def check(bounds: Bounds, n: int) -> Array:
    """The status of each member's set. One that is empty only by rounding passes."""
    slack = _rounding.BOUND_ULPS * _rounding.eps(bounds.lower.dtype)

    def down(x: Array) -> Array:
        return x * jnp.where(x > 0, 1 - slack, 1 + slack)

    def up(x: Array) -> Array:
        return -down(-x)

    lower, upper = bounds.box(n)
    low, high = bounds.corridor(n)
    zeros = blank((bounds, jnp.zeros(n, lower.dtype)))
    # The least and, negated, the greatest value that each prefix can take.
    least = jnp.expand_dims(jnp.array([True, False]), range(1, zeros.ndim + 1))
    terms, floors = (
        down(jnp.where(least, a, -b) + zeros) for a, b in ((lower, upper), (low, high))
    )
    reach = scans.clipped_sums(terms, floors, jnp.full((), jnp.inf, lower.dtype))
    empty = (reach[0] > -reach[1]) | (down(bounds.lower) > up(bounds.upper))
    empty |= (down(bounds.prefix_lower) > up(high)) | (down(low) > up(bounds.prefix_upper))
    for bottom, top in ((bounds.lower, bounds.upper), (low, high)):
        empty |= (bottom == jnp.inf) | (top == -jnp.inf)
    nans = [(jnp.isnan(bound), Status.INVALID) for bound in jax.tree.leaves(bounds)]
    return first_failure(*nans, (empty, Status.INFEASIBLE))


def begin(bounds: Bounds, zeros: Array, ok: Array) -> Search:
    """The first trial is 0, the level of a free tail. Failed members never start."""
    low, high = bounds.corridor(zeros.shape[-1])
    pins = jnp.where(low >= high, PIN_UPPER, 0)
    flags = jnp.zeros_like(zeros, jnp.int8) | (pins | jnp.where(ok, LIVE, SOLVED)).astype(jnp.int8)
    far = _rounding.largest(zeros.dtype)
    return Search(zeros, zeros - far, zeros + far, flags)


def is_live(search: Search) -> Array:
    return search.flags & LOW_BITS == LIVE


def advance(search: Search, response: Response, bounds: Bounds, round: Array) -> Search:
    """One round: find the events, split where the direction changes, choose the next trials."""
    live, pins = is_live(search), search.flags & PIN_BITS
    event = jnp.where(live, _events(response.y, pins, bounds), 0)
    direction = scans.take(event, scans.upcoming((event != 0) | (pins != 0)))
    turns = (pins == 0) & (direction != shift(direction, -1, 0))
    pins = jnp.where(turns, jnp.where(event > 0, PIN_UPPER, PIN_LOWER).astype(jnp.int8), pins)

    down = direction > 0
    tally = _tally(response, down, pins, bounds)
    tally = tally._replace(excess=jnp.where(direction == 0, 0, tally.excess))
    ahead = trials.next_trial(search, tally, down, round)
    ahead = Search(*(jnp.where(live, new, old) for new, old in zip(ahead, search, strict=True)))
    return ahead._replace(flags=ahead.flags & LOW_BITS | pins)


def _events(y: Array, pins: Array, bounds: Bounds) -> Array:
    """+1 where the clipped running sum overflows its bound, and -1 where it falls short.

    In a long row the sums are far coarser than y. So a second scan measures from the first one's
    sums, and its rounding is at the scale of y.
    """
    sums = bounds.pinned_sums(pins)
    low, high = (jnp.where(pins != 0, sums, side) for side in bounds.corridor(y.shape[-1]))

    def measure(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        reference = state[0]
        terms = y - (reference - shift(reference, 1, 0))
        floor, ceiling = low - reference, high - reference
        running = scans.clipped_sums(terms, floor, ceiling)
        before = shift(running, 1, 0)
        over, short = terms > ceiling - before, terms < floor - before
        return running, over.astype(jnp.int8) - short.astype(jnp.int8)

    return jax.lax.fori_loop(0, 2, measure, (jnp.zeros_like(y), jnp.zeros_like(pins)))[1]


def _tally(response: Response, down: Array, pins: Array, bounds: Bounds) -> trials.Tally:
    """Each segment's tally, at every one of its coordinates."""

    def join(later: Any, own: Any) -> Any:
        nearer = later[3] < own[3]
        nearest = (jnp.where(nearer, *pair) for pair in zip(later[3:], own[3:], strict=True))
        return (*scans.add(later[:3], own[:3]), *nearest)

    pinned, sums = pins != 0, bounds.pinned_sums(pins)
    first = scans.latest(scans.starts_of(pinned))
    parts = scans.segment_scan(join, tuple(trials.terms(response, down)), pinned, reverse=True)
    tally = trials.Tally(*(scans.take(part, first) for part in parts))
    target = scans.take(sums, scans.upcoming(pinned)) - scans.take(shift(sums, 1, 0), first)
    return tally._replace(excess=tally.excess - jnp.where(down, target, -target))


def refine(z: Array, weights: Array, bounds: Bounds) -> Array:
    """The projection alone, on a set that is known to be feasible to rounding."""
    z = z + blank((z, weights, bounds))
    return search_levels(z, weights, bounds, ~jnp.isnan(z).any(axis=-1, keepdims=True))[0]


def search_levels(z: Array, weights: Array, bounds: Bounds, ok: Array) -> tuple[Array, ...]:
    """Sweep until every segment is solved. Returns y, the levels, the flags and the rounds."""
    lower, upper = bounds.box(z.shape[-1])
    rate = 1 / weights + jnp.zeros_like(z)

    def respond(z: Array, trial: Array) -> Response:
        wish = z + trial * rate
        y = jnp.clip(wish, lower, upper)
        return Response(y, rate, jnp.where(lower >= upper, jnp.inf, (y - wish) * weights))

    def unfinished(state: Any) -> Array:
        return is_live(state[0]).any() & (state[-1] < _rounding.MAX_ROUNDS)

    def round_(state: Any) -> Any:
        search, z, offset, rounds, round = state
        rounds = jnp.where(is_live(search).any(axis=-1, keepdims=True), rounds + 1, rounds)
        search = advance(search, respond(z, search.trial), bounds, round)
        search, moved = _recentre(search)
        return search, z + moved * rate, offset + moved, rounds, round + 1

    zeros = jnp.zeros_like(z)
    start = (
        begin(bounds, zeros, ok),
        z,
        zeros,
        jnp.zeros_like(z[..., :1], jnp.int32),
        counter(),
    )
    search, z, offset, rounds, _ = jax.lax.while_loop(unfinished, round_, start)
    return respond(z, search.trial).y, offset + search.trial, search.flags, rounds


def _recentre(search: Search) -> tuple[Search, Array]:
    """Where z + level cancels, the level has too few digits: move it into z and go on from 0."""
    stuck = search.flags & LOW_BITS > SOLVED
    again = stuck & (search.trial != 0) & (search.low < search.high)
    moved = jnp.where(again, search.trial, 0)
    far = _rounding.largest(moved.dtype)
    # The new z is rounded, so the root may have slipped just past the far end.
    margin = jnp.where(again, trials.grain(moved), 0)
    low, high = (
        jnp.where(jnp.abs(end) >= far, end, end - moved + jnp.sign(end - moved) * margin)
        for end in (search.low, search.high)
    )
    outcome = jnp.where(again, LIVE, SOLVED).astype(jnp.int8)
    flags = jnp.where(stuck, search.flags & PIN_BITS | outcome, search.flags)
    return Search(search.trial - moved, low, high, flags), moved


def block_ratio(x: Array, weight: Array, active: Array) -> Array:
    """Over each block, sum(x) / sum(weight of the free coordinates); 0 if either is absent."""
    weight = jnp.where(active & LOW_BITS == FREE, weight, 0)
    ends = active & PIN_BITS != 0
    top, bottom = scans.segment_scan(scans.add, (x, weight), scans.starts_of(ends))
    ratio = jnp.where(ends & (bottom > 0), top / bottom, 0)
    return scans.take(ratio, scans.upcoming(ends))
