"""The passes of the sweep, which `SweepBackend` and `Backend` describe.

docs/algorithms.md describes the steps that the functions here follow.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._backends.jax.rounds import trials
from jaxlac._backends.jax.rounds.search import LIVE, SOLVED, Response, Search, begin, is_live
from jaxlac._backends.jax.scans import primitives
from jaxlac._core import bisection, rounding
from jaxlac._core.arrays import joint_zeros, shift
from jaxlac._core.placement import counter
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.optimum import BOX_BITS, FREE, PIN_BITS, PIN_LOWER, PIN_UPPER


def sweep_round(search: Search, response: Response, bounds: Bounds, round: Array) -> Search:
    pins, direction = split(search, response.y, bounds)
    down = direction > 0
    stats = _segment_stats(response, down, pins, bounds)
    stats = stats._replace(excess=jnp.where(direction == 0, 0, stats.excess))
    return updated(search, trials.next_trial(search, stats, down, round), pins)


def split(search: Search, y: Array, bounds: Bounds) -> tuple[Array, Array]:
    """The new pins, and each coordinate's direction: +1 if its level is below the trial."""
    pins = search.flags & PIN_BITS
    event = jnp.where(is_live(search), _events(y, pins, bounds), 0)
    direction = primitives.take(event, primitives.upcoming((event != 0) | (pins != 0)))
    turns = (pins == 0) & (direction != shift(direction, -1, 0))
    return jnp.where(
        turns, jnp.where(event > 0, PIN_UPPER, PIN_LOWER).astype(jnp.int8), pins
    ), direction


def updated(search: Search, ahead: Search, pins: Array) -> Search:
    """`ahead` where the search was live, with the new pins."""
    pairs = zip(ahead, search, strict=True)
    ahead = Search(*(jnp.where(is_live(search), new, old) for new, old in pairs))
    return ahead._replace(flags=ahead.flags & BOX_BITS | pins)


def over_segments(join: Any, terms: Any, down: Array, pins: Array, bounds: Bounds) -> list[Array]:
    """Each segment's totals, at every one of its coordinates.

    The first term is y, or -y if not `down`. Its total is taken less what the pins ask of it.
    """
    pinned, sums = pins != 0, bounds.pinned_sums(pins)
    first = primitives.latest(primitives.starts_of(pinned))
    parts = primitives.segment_scan(join, tuple(terms), pinned, reverse=True)
    total, *others = (primitives.take(part, first) for part in parts)
    origin = primitives.take(shift(sums, 1, 0), first)
    target = primitives.take(sums, primitives.upcoming(pinned)) - origin
    return [total - jnp.where(down, target, -target), *others]


def _events(y: Array, pins: Array, bounds: Bounds) -> Array:
    """+1 where the clipped running sum overflows its bound, and -1 where it falls short.

    In a long row the sums are far coarser than y. So a second scan measures from the first one's
    sums, and its rounding is at the scale of y.
    """
    sums = bounds.pinned_sums(pins)
    low, high = (jnp.where(pins != 0, sums, side) for side in bounds.prefix_bounds(y.shape[-1]))

    def measure(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        reference = state[0]
        terms = y - (reference - shift(reference, 1, 0))
        floor, ceiling = low - reference, high - reference
        running = primitives.clipped_sums(terms, floor, ceiling)
        before = shift(running, 1, 0)
        over, short = terms > ceiling - before, terms < floor - before
        return running, over.astype(jnp.int8) - short.astype(jnp.int8)

    return jax.lax.fori_loop(0, 2, measure, (jnp.zeros_like(y), jnp.zeros_like(pins)))[1]


def _segment_stats(
    response: Response, down: Array, pins: Array, bounds: Bounds
) -> trials.SegmentStats:
    def join(later: Any, own: Any) -> Any:
        nearer = later[3] < own[3]
        nearest = (jnp.where(nearer, *pair) for pair in zip(later[3:], own[3:], strict=True))
        return (*primitives.add(later[:3], own[:3]), *nearest)

    return trials.SegmentStats(
        *over_segments(join, trials.terms(response, down), down, pins, bounds)
    )


def project_unchecked(z: Array, weights: Array, bounds: Bounds) -> Array:
    z = z + joint_zeros((z, weights, bounds))
    return search_levels(z, weights, bounds, ~jnp.isnan(z).any(axis=-1, keepdims=True))[0]


def search_levels(z: Array, weights: Array, bounds: Bounds, ok: Array) -> tuple[Array, ...]:
    """Sweep until every segment is solved. Returns y, the levels, the flags and the rounds."""
    lower, upper = bounds.box(z.shape[-1])
    rate = 1 / weights + jnp.zeros_like(z)

    def respond(z: Array, trial: Array) -> Response:
        unclipped = z + trial * rate
        y = jnp.clip(unclipped, lower, upper)
        return Response(y, rate, jnp.where(lower >= upper, jnp.inf, (y - unclipped) * weights))

    def unfinished(state: Any) -> Array:
        return is_live(state[0]).any() & (state[-1] < rounding.MAX_ROUNDS)

    # The loop carries the response, so that the y returned is the y that was tested. Computed
    # twice, it may differ where z + level cancels: XLA fuses the multiply and add in some places.
    def round_(state: Any) -> Any:
        search, response, z, offset, rounds, round = state
        rounds = jnp.where(is_live(search).any(axis=-1, keepdims=True), rounds + 1, rounds)
        search, moved = _recentre(sweep_round(search, response, bounds, round))
        z += moved * rate
        return search, respond(z, search.trial), z, offset + moved, rounds, round + 1

    zeros = jnp.zeros_like(z)
    rounds = jnp.zeros_like(z[..., :1], jnp.int32)
    start = begin(bounds, zeros, ok), respond(z, zeros), z, zeros, rounds, counter()
    search, response, _, offset, rounds, _ = jax.lax.while_loop(unfinished, round_, start)
    return response.y, offset + search.trial, search.flags, rounds


def _recentre(search: Search) -> tuple[Search, Array]:
    """Iterative refinement.

    Where z + level cancels, the level has too few digits to determine y. Returns the search, reset
    to a trial of 0, and the level that the caller must add to z.
    """
    stuck = search.flags & BOX_BITS > SOLVED
    again = stuck & (search.trial != 0) & (search.low < search.high)
    moved = jnp.where(again, search.trial, 0)
    far = rounding.max_level(moved.dtype)
    # The new z is rounded, so the root may have slipped just past the far end.
    margin = jnp.where(again, bisection.resolution(moved), 0)
    low, high = (
        jnp.where(jnp.abs(end) >= far, end, end - moved + jnp.sign(end - moved) * margin)
        for end in (search.low, search.high)
    )
    outcome = jnp.where(again, LIVE, SOLVED).astype(jnp.int8)
    flags = jnp.where(stuck, search.flags & PIN_BITS | outcome, search.flags)
    return Search(search.trial - moved, low, high, flags), moved


def block_ratio(x: Array, weight: Array, active: Array) -> Array:
    weight = jnp.where(active & BOX_BITS == FREE, weight, 0)
    ends = active & PIN_BITS != 0
    top, bottom = primitives.segment_scan(primitives.add, (x, weight), primitives.starts_of(ends))
    ratio = jnp.where(ends & (bottom > 0), top / bottom, 0)
    return primitives.take(ratio, primitives.upcoming(ends))


def solve_kkt_system(
    force: Array, supply: Array, rate: Array, active: Array
) -> tuple[Array, Array]:
    """Where one rate dwarfs the others, the price is nearly that coordinate's force, and
    `force - price` would cancel. So both are measured from that force, the block's pivot.
    """
    most, pivot = _block_pivots(rate, force, active)
    weight = jnp.where(most > 0, jnp.where(rate == most, 1, rate / most), 0)
    force -= pivot
    price = block_ratio(weight * force, weight, active)
    move = jnp.where(rate < jnp.inf, rate * (force - price), 0)
    share = block_ratio(supply - move, weight, active)
    return move + weight * share, pivot + (price - jnp.where(most > 0, share / most, 0))


def _block_pivots(key: Array, value: Array, active: Array) -> list[Array]:
    """Each block's greatest key, and the value where it first occurs.

    Both are 0 in a free tail, and in a block without a positive key.
    """

    def join(earlier: Any, own: Any) -> Any:
        return tuple(jnp.where(own[0] > earlier[0], *x) for x in zip(own, earlier, strict=True))

    ends = active & PIN_BITS != 0
    found = primitives.segment_scan(join, (key, value), primitives.starts_of(ends))
    end = primitives.upcoming(ends)
    return [primitives.take(jnp.where(ends & (found[0] > 0), x, 0), end) for x in found]
