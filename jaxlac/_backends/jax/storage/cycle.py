"""Closing a cycle, by a search for the multiplier of `start = last stock`.

With that constraint priced instead of imposed, the store is an ordinary one with a free start. Its
surplus, the last stock less the start, rises with the multiplier, and has a root or a jump across
0. At a jump both ends of the bracket are optimal, and so is the blend of them that closes the
cycle.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._backends.jax.storage.model import cost_change
from jaxlac._core import rounding
from jaxlac._core.arrays import is_last, joint_zeros
from jaxlac._core.placement import counter
from jaxlac._problem.optimum import AT_LOWER, AT_UPPER, FREE
from jaxlac._problem.schedule import QuadraticStore, Schedule, packed, unpacked
from jaxlac._problem.solution import Status

T = TypeVar("T")

# A search takes about ten. The rest is for bisecting where rounding misleads the other rules.
MAX_TRIALS = 256
# Every so many trials, a bracket that has not halved is bisected.
PATIENCE = 4
# A surplus this small, relative to the largest amount, is 0. Before there is a bracket a larger one
# is accepted, as the cycle may close only to the rounding of a long sum.
ROOT_ULPS, UNBRACKETED_ULPS = 4, 64


class End(NamedTuple):
    """One end of the bracket. Its multiplier is infinite until there has been a trial there."""

    multiplier: Array
    schedule: Schedule

    @property
    def surplus(self) -> Array:
        return self.schedule.stock[..., -1:] - self.schedule.start


class Search(NamedTuple):
    low: End
    high: End
    trial: Array
    margin: Array
    """How many times the resolution the next trial must be from each end."""
    earlier_width: Array
    """That of the bracket when its progress was last tested."""
    going: Array
    calls: Array
    trials: Array


def chosen(condition: Array, yes: T, no: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def closed(store: QuadraticStore, solve: Callable[[QuadraticStore], Schedule]) -> Schedule:
    """The optimum that ends on its start. The start's range must be that of the last stock."""
    zeros = joint_zeros([x[..., 0, :] for x in (*store.flow, *store.stock)] + [*store[2:]])
    zero, eps = zeros[..., :1], rounding.eps(zeros.dtype)
    # A model may be that steep, and the multiplier is a sum of its slopes.
    steepest = rounding.steepest_slope(zeros.dtype) / eps
    is_curved, typical_slope = _is_curved(store), _typical_slope(store)

    def step(old: Search) -> Search:
        new = End(old.trial, solve(store._replace(closing_level=old.trial)))
        is_open = jnp.isinf(old.low.multiplier) | jnp.isinf(old.high.multiplier)
        size = new.schedule.largest_amount(store.inflow)
        ulps = jnp.where(is_open & (old.trials > 0), UNBRACKETED_ULPS, ROOT_ULPS)
        is_root = jnp.abs(new.surplus) <= ulps * eps * size
        is_root |= (new.schedule.status != Status.OK.value) | new.schedule.is_far()
        low = chosen(old.going & (is_root | (new.surplus < 0)), new, old.low)
        high = chosen(old.going & (is_root | (new.surplus > 0)), new, old.high)

        level = jnp.abs(new.schedule.level).mean(axis=-1, keepdims=True)
        level += eps * typical_slope
        width = high.multiplier - low.multiplier
        resolution = _resolution(store, old.trial, level)
        replaced = chosen(new.surplus < 0, old.low, old.high)
        by_secant = is_curved & (old.trials % 2 == 1)
        wanted = jnp.where(
            by_secant, _secant(low, high, new, replaced), _break_even(store, low, high)
        )
        is_tested = old.trials % PATIENCE == 0
        bisects = jnp.isnan(wanted) | (is_tested & (width > old.earlier_width / 2))
        wanted = jnp.where(bisects, low.multiplier + width / 2, wanted)
        least = jnp.minimum(old.margin * resolution, width / 2)
        inside = jnp.clip(wanted, low.multiplier + least, high.multiplier - least)
        # Each step outwards is a larger multiple of the one before.
        first = jnp.where(level > 2 * eps * typical_slope, level, typical_slope)
        reach = jnp.where(old.trials > 0, jnp.abs(old.trial) * 2.0 ** (2 << old.trials), first)
        outside = jnp.minimum(reach, steepest) * -jnp.sign(new.surplus)
        trial = jnp.where(width < jnp.inf, inside, outside).astype(zeros.dtype)

        apart = jnp.maximum(jnp.abs(low.schedule.level - high.schedule.level), width)
        agree = apart <= rounding.BOUND_ULPS * eps * (jnp.abs(new.schedule.level) + level)
        is_narrow = (width <= 2 * resolution) | agree.all(axis=-1, keepdims=True)
        ends = jnp.where(width < jnp.inf, is_narrow, jnp.abs(old.trial) >= steepest)
        going = old.going & ~(is_root | ends)
        margin = jnp.where((width < jnp.inf) & (inside != wanted), 4 * old.margin, 1)
        calls = old.calls + old.going
        trial, width = jnp.where(going, trial, 0), jnp.where(is_tested, width, old.earlier_width)
        return Search(low, high, trial, margin, width, going, calls, old.trials + 1)

    blank, count = Schedule.blank(zeros), zero.astype(jnp.int32)
    unknown = End(zero - jnp.inf, blank), End(zero + jnp.inf, blank)
    found = jax.lax.while_loop(
        lambda search: search.going.any() & (search.trials < MAX_TRIALS),
        step,
        Search(*unknown, zero, zero + 1, zero + jnp.inf, zero == 0, count, counter()),
    )
    schedule = _blended(store, found.low, found.high)
    has_bracket = found.high.multiplier - found.low.multiplier < jnp.inf
    status = jnp.where(has_bracket, schedule.status, Status.INFEASIBLE.value)
    return schedule._replace(status=status, steps=found.calls)


def _is_curved(store: QuadraticStore) -> Array:
    bends = [(x.end_slopes > x.start_slopes).any(axis=(-2, -1)) for x in (store.flow, store.stock)]
    return (bends[0] | bends[1])[..., None]


def _typical_slope(store: QuadraticStore) -> Array:
    """The scale of the multiplier, for when every level is 0."""
    largest: Any = 0
    for cost in (store.flow, store.stock):
        sizes = jnp.minimum(jnp.abs(cost.start_slopes), jnp.abs(cost.end_slopes))
        sizes = jnp.where(sizes < rounding.far_stock(sizes.dtype) ** 0.5, sizes, 0)
        largest = jnp.maximum(largest, sizes.max(axis=(-2, -1))[..., None])
    return jnp.where(largest > 0, largest, 1)


def _resolution(store: QuadraticStore, multiplier: Array, level: Array) -> Array:
    """A late level is the multiplier over the retention up to its step, so that counts too."""
    eps = rounding.eps(level.dtype)
    kept = jnp.broadcast_to(store.retention, (*store.retention.shape[:-1], store.n))
    scale = jnp.abs(multiplier) + jnp.maximum(kept.prod(axis=-1, keepdims=True), eps) * level
    return rounding.BRACKET_ULPS * eps * scale + rounding.safe_min(level.dtype)


def _secant(low: End, high: End, new: End, replaced: End) -> Array:
    """It is exact if both its points are on the root's own piece, as two on one side often are."""

    def root(a: End, b: End) -> Array:
        return a.multiplier - a.surplus * (b.multiplier - a.multiplier) / (b.surplus - a.surplus)

    onward = root(new, replaced)
    inside = (
        (low.multiplier <= onward) & (onward <= high.multiplier) & jnp.isfinite(replaced.multiplier)
    )
    return jnp.where(inside, onward, root(new, chosen(new.surplus < 0, high, low)))


def _break_even(store: QuadraticStore, low: End, high: End) -> Array:
    """The multiplier at which both ends cost the same. It is exact if one jump lies between."""
    a, b = low.schedule, high.schedule
    change = cost_change(store.flow, a.y, b.y) + cost_change(store.stock, a.stock, b.stock)
    return change / (high.surplus - low.surplus)


def _blended(store: QuadraticStore, low: End, high: End) -> Schedule:
    """What the end with the lesser multiplier holds stays held, unless it has moved."""
    near, far = chosen(-low.multiplier < high.multiplier, (low, high), (high, low))
    rise = far.surplus - near.surplus
    own_share = jnp.where(rise == 0, 1, far.surplus / rise)
    other_share = jnp.where(rise == 0, 0, -near.surplus / rise)
    a, b = near.schedule, far.schedule
    tolerance = rounding.BOUND_ULPS * rounding.eps(rise.dtype)
    noise = tolerance * jnp.minimum(*(x.largest_amount(store.inflow) for x in (a, b)))

    def blend(ours: Array, theirs: Array, state: Any) -> tuple[Array, Array]:
        mixed = own_share * ours + other_share * theirs
        cancels = jnp.abs(mixed) <= tolerance * jnp.abs(own_share * ours)
        stays = (ours == theirs) | ((state != FREE) & (jnp.abs(theirs - ours) <= noise))
        return jnp.where(stays, ours, jnp.where(cancels, 0, mixed)), jnp.where(stays, state, FREE)

    flow_state, stock_state = unpacked(a.active)
    y, flow_state = blend(a.y, b.y, flow_state)
    stock, stock_state = blend(a.stock, b.stock, stock_state)
    bound = jnp.where(
        a.start <= store.start_lower, AT_LOWER, AT_UPPER * (a.start >= store.start_upper)
    )
    start, start_state = blend(a.start, b.start, bound)
    # A bound that holds the start holds the last stock, as the two are one.
    held = is_last(store.n) & (start_state != FREE)
    stock, stock_state = jnp.where(held, start, stock), jnp.where(held, start_state, stock_state)
    # Levels that are all 0 have no rounding in which the other end's could hide.
    exact = (a.level == 0).all(axis=-1, keepdims=True)
    level = jnp.where(exact, 0, a.level + other_share * (b.level - a.level))
    return Schedule(y, stock, level, packed(flow_state, stock_state), stock[..., -1:], *a[-2:])
