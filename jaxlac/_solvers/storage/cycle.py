"""Closing a cycle, by a search for the multiplier of `start = last stock`.

With that constraint priced instead of imposed, the store is an ordinary one with a free start. Its
surplus, the last stock less the start, rises with the multiplier, and has a root or a jump across
0. At a jump both ends of the bracket are optimal, and so is the blend of them that closes the
cycle. Where a whole range of multipliers has no surplus, the search goes on to an end of it. Only
there do the two ends' active sets together make a basis, which the derivative needs.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._core import rounding
from jaxlac._core.arrays import is_last, joint_zeros
from jaxlac._core.placement import counter
from jaxlac._problem.optimum import FREE
from jaxlac._problem.schedule import QuadraticStore, Schedule, packed, unpacked
from jaxlac._problem.solution import Status
from jaxlac._solvers.storage.surrogate import cost_change

T = TypeVar("T")
Solve = Callable[[QuadraticStore], Schedule]

# A search takes about ten. The rest is for bisecting where rounding misleads the other rules.
MAX_TRIALS = 256
# Every so many trials, a bracket that has not halved is bisected.
PATIENCE = 4
# A surplus this small, relative to the largest amount, is 0. Before there is a bracket a larger one
# is accepted, as the cycle may close only to the rounding of a long sum.
ROOT_ULPS, UNBRACKETED_ULPS = 4, 64
# Trials stay this far from the end of a range of roots, where two active sets tie.
ROOT_MARGIN_ULPS = 64


class End(NamedTuple):
    """One end of the bracket. Its multiplier is infinite until there has been a trial there."""

    multiplier: Array
    surplus: Array
    """Exactly 0 if it is within rounding of that."""
    schedule: Schedule

    @property
    def exists(self) -> Array:
        return jnp.isfinite(self.multiplier)

    @property
    def is_root(self) -> Array:
        return self.exists & (self.surplus == 0)


class Bracket(NamedTuple):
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


def closed(store: QuadraticStore, solve: Solve) -> Schedule:
    """The optimum that ends on its start. The start's range must be that of the last stock."""
    zeros = joint_zeros([x[..., 0, :] for x in (*store.flow, *store.stock)] + store.others)
    zero, eps = zeros[..., :1], rounding.eps(zeros.dtype)
    # A surrogate may be that steep, and the multiplier is a sum of its slopes.
    steepest = rounding.steepest_slope(zeros.dtype) / eps
    is_curved, typical_slope = _is_curved(store), _typical_slope(store)

    def step(old: Bracket) -> Bracket:
        is_open = ~(old.low.exists & old.high.exists)
        new = _end(store, old.trial, solve, is_open & (old.trials > 0))
        has_failed = (new.schedule.status != Status.OK.value) | new.schedule.is_far()
        is_final = has_failed | (new.is_root & _is_on_one_bound(store, new.schedule))
        # Multipliers with no surplus all update the same end of the bracket. Until the other end
        # exists, the first of them is kept.
        roots_are_low = old.low.is_root | (~old.low.exists & old.high.exists & ~old.high.is_root)
        is_low = jnp.where(new.is_root, roots_are_low, new.surplus < 0)
        counts = old.going & ~(new.is_root & is_open & old.high.is_root)
        low = chosen(counts & (is_final | is_low), new, old.low)
        high = chosen(counts & (is_final | ~is_low), new, old.high)

        level = jnp.abs(new.schedule.level).mean(axis=-1, keepdims=True)
        level += eps * typical_slope
        width = high.multiplier - low.multiplier
        resolution = _resolution(store, old.trial, level)
        replaced, opposite = chosen(is_low, (old.low, high), (old.high, low))
        by_secant = is_curved & (old.trials % 2 == 1)
        wanted = jnp.where(
            by_secant, _secant(new, replaced, opposite), _break_even(store, low, high)
        )
        has_root = low.is_root | high.is_root
        clearance = ROOT_MARGIN_ULPS * eps * (jnp.abs(old.trial) + level + typical_slope)
        wanted = jnp.where(has_root, _beside(wanted, low, high, clearance), wanted)
        is_tested = old.trials % PATIENCE == 0
        bisects = jnp.isnan(wanted) | (is_tested & (width > old.earlier_width / 2))
        wanted = jnp.where(bisects, low.multiplier + width / 2, wanted)
        least = jnp.minimum(old.margin * resolution, width / 2)
        inside = jnp.clip(wanted, low.multiplier + least, high.multiplier - least)
        # Each step outwards is a larger multiple of the one before.
        first = jnp.where(level > 2 * eps * typical_slope, level, typical_slope)
        reach = jnp.where(
            old.trials > 0, jnp.abs(old.trial) * 2 ** (2 << old.trials).astype(level.dtype), first
        )
        outside = jnp.minimum(reach, steepest) * jnp.where(is_low, 1, -1)
        trial = jnp.where(width < jnp.inf, inside, outside).astype(zeros.dtype)

        apart = jnp.maximum(jnp.abs(low.schedule.level - high.schedule.level), width)
        agree = apart <= rounding.BOUND_ULPS * eps * (jnp.abs(new.schedule.level) + level)
        is_narrow = (width <= jnp.where(has_root, 4 * clearance, 2 * resolution)) | agree.all(
            axis=-1, keepdims=True
        )
        ends = jnp.where(width < jnp.inf, is_narrow, jnp.abs(old.trial) >= steepest)
        going = old.going & ~(is_final | ends)
        margin = jnp.where((width < jnp.inf) & (inside != wanted), 4 * old.margin, 1)
        calls = old.calls + old.going.astype(jnp.int32)
        trial, width = jnp.where(going, trial, 0), jnp.where(is_tested, width, old.earlier_width)
        return Bracket(low, high, trial, margin, width, going, calls, old.trials + 1)

    blank, count = Schedule.blank(zeros), zero.astype(jnp.int32)
    unknown = End(zero - jnp.inf, zero - 1, blank), End(zero + jnp.inf, zero + 1, blank)
    found = jax.lax.while_loop(
        lambda x: x.going.any() & (x.trials < MAX_TRIALS),
        step,
        Bracket(*unknown, zero, zero + 1, zero + jnp.inf, zero == 0, count, counter()),
    )
    low = chosen(found.low.exists, found.low, found.high)
    schedule = _blended(store, low, chosen(found.high.exists, found.high, low))
    closes = found.high.is_root | (found.low.exists & found.high.exists)
    status = jnp.where(closes, schedule.status, Status.INFEASIBLE.value)
    return schedule._replace(status=status, steps=found.calls)


def _end(store: QuadraticStore, trial: Array, solve: Solve, is_lenient: Array) -> End:
    """The surplus is a difference of two stocks or a sum of the flows, whichever rounds less."""
    found = solve(store._replace(closing_level=trial))
    (gain, terms), size = (
        found.net_gain(store.retention, store.inflow),
        found.largest_amount(store.inflow),
    )
    surplus = jnp.where(terms < size, gain, found.stock[..., -1:] - found.start)
    scale = jnp.minimum(terms + rounding.kernel_share(size.dtype) * size, size)
    noise = jnp.where(is_lenient, UNBRACKETED_ULPS, ROOT_ULPS) * rounding.eps(size.dtype) * scale
    return End(trial, jnp.where(jnp.abs(surplus) <= noise, 0, surplus), found)


def _is_on_one_bound(store: QuadraticStore, schedule: Schedule) -> Array:
    """Whether one bound holds both the start and the last stock, and so closes the cycle."""
    start, last = schedule.start_state(), unpacked(schedule.active)[1][..., -1:]
    return (start != FREE) & ((start == last) | (store.start_lower == store.start_upper))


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


def _secant(new: End, replaced: End, opposite: End) -> Array:
    """It is exact if both its points are on the root's own piece, as two on one side often are."""

    def root(a: End, b: End) -> Array:
        return a.multiplier - a.surplus * (b.multiplier - a.multiplier) / (b.surplus - a.surplus)

    onward = root(new, replaced)
    share = (onward - new.multiplier) / (opposite.multiplier - new.multiplier)
    return jnp.where(replaced.exists & (share >= 0) & (share <= 1), onward, root(new, opposite))


def _beside(end: Array, low: End, high: End, margin: Array) -> Array:
    """Just inside the end of a range of roots, or just outside if a root is already that near."""
    to_root = jnp.where(low.is_root, low.multiplier, high.multiplier) - end
    inward = jnp.where(low.is_root, -margin, margin)
    return end + jnp.where(jnp.abs(to_root) > 2 * margin, inward, -inward)


def _break_even(store: QuadraticStore, low: End, high: End) -> Array:
    """The multiplier at which both ends cost the same. It is exact if one jump lies between."""
    a, b = low.schedule, high.schedule
    change = cost_change(store.flow, a.y, b.y) + cost_change(store.stock, a.stock, b.stock)
    return change / (high.surplus - low.surplus)


def _blended(store: QuadraticStore, low: End, high: End) -> Schedule:
    """The mean of the ends that has no surplus.

    It has the active set of one end, less what differs in the other. If that end is a root, only
    one coordinate is freed, as in a pivot of the simplex method.
    """
    from_low = low.is_root | (~high.is_root & (-low.multiplier < high.multiplier))
    base, other = chosen(from_low, (low, high), (high, low))
    rise = other.surplus - base.surplus
    own_share = jnp.where(rise == 0, 1, other.surplus / rise)
    other_share = jnp.where(rise == 0, 0, -base.surplus / rise)
    a, b = base.schedule, other.schedule
    tolerance = rounding.BOUND_ULPS * rounding.eps(rise.dtype)
    size = jnp.minimum(*(x.largest_amount(store.inflow) for x in (a, b)))
    flow_size = jnp.minimum(*(jnp.abs(x.y).max(axis=-1, keepdims=True) for x in (a, b)))
    flow_size += jnp.abs(store.inflow).max(axis=-1, keepdims=True)
    flow_size += rounding.kernel_share(size.dtype) * size

    def side_by_side(*parts: Array) -> Array:
        return jnp.concatenate([x + jnp.zeros_like(rise, x.dtype) for x in parts], axis=-1)

    ours, theirs = (side_by_side(x.y, x.stock, x.start) for x in (a, b))
    states = side_by_side(*unpacked(a.active), a.start_state())
    place = jnp.arange(2 * store.n + 1)
    change = jnp.where(states == FREE, 0, jnp.abs(theirs - ours))
    is_freed = change > tolerance * jnp.where(place < store.n, flow_size, size)
    is_pivot = (place == change.argmax(axis=-1, keepdims=True)) & (change > 0)
    is_freed = jnp.where(base.is_root, is_pivot, is_freed)
    states = jnp.where(is_freed, FREE, states)
    mixed = own_share * ours + other_share * theirs
    mixed = jnp.where(jnp.abs(mixed) <= tolerance * jnp.abs(own_share * ours), 0, mixed)
    mixed = jnp.where((states != FREE) | (ours == theirs), ours, mixed)
    (y, stock, start), (flow_state, stock_state, start_state) = (
        jnp.split(x, [store.n, 2 * store.n], axis=-1) for x in (mixed, states)
    )

    # A bound that holds the start holds the last stock, as the two are one.
    held = is_last(store.n) & (start_state != FREE)
    stock, stock_state = jnp.where(held, start, stock), jnp.where(held, start_state, stock_state)
    # The check is relative to the levels, so if they are all 0 they must stay exactly that.
    exact = (a.level == 0).all(axis=-1, keepdims=True)
    level = jnp.where(exact, 0, a.level + other_share * (b.level - a.level))
    active = packed(flow_state, stock_state)
    return Schedule(y, stock, level, active, stock[..., -1:], a.status, a.steps)
