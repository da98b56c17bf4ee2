"""Closing a cycle, by a search for the multiplier of `start = last stock`.

With that constraint priced instead of imposed, the store is an ordinary one with a free start. Its
surplus, the last stock less the start, rises with the multiplier, and has a root or a jump across
0. At a jump both ends of the bracket are optimal, and so is the blend of them that closes the
cycle. Where a whole range of multipliers has no surplus, the search goes on to an end of it. Only
there do the two ends' active sets together make a basis, which the derivative needs.

Twin: common/storage/cycle.h.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._backends.jax.storage import dynamic_program, pieces
from jaxlac._backends.jax.storage.start_range import start_range
from jaxlac._core import rounding
from jaxlac._core.arrays import chosen, is_last, joint_zeros
from jaxlac._core.placement import counter
from jaxlac._problem.optimum import FREE
from jaxlac._problem.schedule import QuadraticStore, Schedule, packed, unpacked
from jaxlac._problem.solution import Status


class End(NamedTuple):
    """One end of the bracket. Its multiplier is infinite until there has been a trial there."""

    multiplier: Array
    surplus: Array
    """Exactly 0 if it is within rounding of that."""
    schedule: Schedule
    start_state: Array

    @property
    def exists(self) -> Array:
        return jnp.isfinite(self.multiplier)

    @property
    def is_root(self) -> Array:
        return self.exists & (self.surplus == 0)


class Bracket(NamedTuple):
    low: End
    high: End

    @property
    def width(self) -> Array:
        return self.high.multiplier - self.low.multiplier

    @property
    def has_root(self) -> Array:
        return self.low.is_root | self.high.is_root

    def is_low(self, new: End) -> Array:
        """Which end a trial replaces. All the multipliers with no surplus replace the same one."""
        low, high = self
        roots_are_low = low.is_root | (~low.exists & high.exists & ~high.is_root)
        return jnp.where(new.is_root, roots_are_low, new.surplus < 0)


class SearchState(NamedTuple):
    bracket: Bracket
    trial: Array
    margin: Array
    """How many times the resolution the next trial must be from each end."""
    earlier_width: Array
    """That of the bracket when its progress was last tested."""
    going: Array
    runs: Array
    trials: Array


def closed(store: QuadraticStore) -> Schedule:
    """The optimum that ends on its start."""
    tables = [x[..., 0, :] for x in (*store.flow, *store.stock)]
    zeros = joint_zeros((tables, store.retention, store.inflow))
    zero, count = zeros[..., :1], zeros[..., :1].astype(jnp.int32)
    lower, upper, can_close = start_range(store, zeros)
    within = store._replace(stock=pieces.with_last_between(store.stock, lower, upper))
    search = Search(within, lower, upper, _typical_slope(store))

    blank = Schedule(zeros, zeros, zeros, zeros.astype(jnp.int8), zero, count, count)
    ends = (End(zero + x * jnp.inf, zero + x, blank, zero.astype(jnp.int8)) for x in (-1, 1))
    found = jax.lax.while_loop(
        lambda x: x.going.any() & (x.trials < rounding.MAX_TRIALS),
        search.step,
        SearchState(Bracket(*ends), zero, zero + 1, zero + jnp.inf, can_close, count, counter()),
    )
    low, high = found.bracket
    closes = high.is_root | (low.exists & high.exists)
    schedule = _blended(store, chosen(low.exists, low, high), high)
    status = jnp.where(closes, schedule.status, Status.INFEASIBLE.value)
    return schedule._replace(status=status, steps=found.runs)


class Search(NamedTuple):
    store: QuadraticStore
    start_lower: Array
    start_upper: Array
    typical_slope: Array

    def step(self, old: SearchState) -> SearchState:
        is_open = old.bracket.width == jnp.inf
        new = self._evaluate(old.trial, is_lenient=is_open & (old.trials > 0))
        is_final, is_low = self._is_final(new), old.bracket.is_low(new)
        # Until the other end exists, the first root is kept.
        counts = old.going & ~(new.is_root & is_open & old.bracket.high.is_root)
        bracket = Bracket(
            chosen(counts & (is_final | is_low), new, old.bracket.low),
            chosen(counts & (is_final | ~is_low), new, old.bracket.high),
        )
        inside, margin, width = self._inwards(old, bracket, new, is_low)
        trial = jnp.where(bracket.width < jnp.inf, inside, self._outwards(new, is_low, old.trials))
        going = old.going & ~is_final & ~self._has_converged(bracket, new)
        trial, runs = jnp.where(going, trial, 0), old.runs + old.going.astype(jnp.int32)
        return SearchState(bracket, trial, margin, width, going, runs, old.trials + 1)

    def _evaluate(self, trial: Array, is_lenient: Array) -> End:
        """The surplus is a difference of stocks or a sum of flows, whichever rounds less."""
        store = self.store
        found, state = dynamic_program.solve(store, self.start_lower, self.start_upper, trial)
        gain, terms = found.net_gain(store.retention, store.inflow)
        size = found.largest_amount(store.inflow)
        surplus = jnp.where(terms < size, gain, found.stock[..., -1:] - found.start)
        scale = jnp.minimum(terms + rounding.kernel_share(size.dtype) * size, size)
        ulps = jnp.where(is_lenient, rounding.UNBRACKETED_ULPS, rounding.ROOT_ULPS)
        is_zero = jnp.abs(surplus) <= ulps * self._eps * scale
        return End(trial, jnp.where(is_zero, 0, surplus), found, state)

    def _is_final(self, new: End) -> Array:
        """Whether it has failed, or one bound holds both the start and the last stock."""
        start, last = new.start_state, unpacked(new.schedule.active)[1][..., -1:]
        on_one_bound = (start != FREE) & ((start == last) | (self.start_lower == self.start_upper))
        has_failed = (new.schedule.status != Status.OK.value) | new.schedule.is_far()
        return has_failed | (new.is_root & on_one_bound)

    def _has_converged(self, bracket: Bracket, new: End) -> Array:
        """Whether the bracket or the levels at its ends are within rounding, or there is none."""
        width, (low, high) = bracket.width, (x.schedule.level for x in bracket)
        limit = jnp.where(bracket.has_root, 4 * self._clearance(new), 2 * self._resolution(new))
        noise = rounding.BOUND_ULPS * self._eps * (jnp.abs(new.schedule.level) + self._level(new))
        agree = (jnp.maximum(jnp.abs(low - high), width) <= noise).all(axis=-1, keepdims=True)
        is_steepest = jnp.abs(new.multiplier) >= self._steepest
        return jnp.where(width < jnp.inf, (width <= limit) | agree, is_steepest)

    def _outwards(self, new: End, is_low: Array, trials: Array) -> Array:
        """The next trial while an end is missing. Each is a larger multiple of the one before."""
        level, growth = self._level(new), 2 ** (2 << trials).astype(new.surplus.dtype)
        first = jnp.where(level > 2 * self._eps * self.typical_slope, level, self.typical_slope)
        reach = jnp.where(trials > 0, jnp.abs(new.multiplier) * growth, first)
        return jnp.where(is_low, 1, -1) * jnp.minimum(reach, self._steepest)

    def _inwards(
        self, old: SearchState, bracket: Bracket, new: End, is_low: Array
    ) -> tuple[Array, Array, Array]:
        """The next trial in a bracket, with the next `margin` and `earlier_width`."""
        (low, high), width = bracket, bracket.width
        replaced, opposite = chosen(is_low, (old.bracket.low, high), (old.bracket.high, low))
        by_secant = _is_curved(self.store) & (old.trials % 2 == 1)
        wanted = jnp.where(
            by_secant, _secant(new, replaced, opposite), _break_even(self.store, low, high)
        )
        beside = _beside(wanted, low, high, self._clearance(new))
        wanted = jnp.where(bracket.has_root, beside, wanted)
        is_tested = old.trials % rounding.PATIENCE == 0
        bisects = jnp.isnan(wanted) | (is_tested & (width > old.earlier_width / 2))
        wanted = jnp.where(bisects, low.multiplier + width / 2, wanted)
        least = jnp.minimum(old.margin * self._resolution(new), width / 2)
        inside = jnp.clip(wanted, low.multiplier + least, high.multiplier - least)
        margin = jnp.where((width < jnp.inf) & (inside != wanted), 4 * old.margin, 1)
        return inside, margin, jnp.where(is_tested, width, old.earlier_width)

    @property
    def _eps(self) -> float:
        return rounding.eps(self.typical_slope.dtype)

    @property
    def _steepest(self) -> float:
        """A surrogate may be `steepest_slope` steep, and the multiplier is a sum of its slopes."""
        return rounding.steepest_slope(self.typical_slope.dtype) / self._eps

    def _level(self, end: End) -> Array:
        return jnp.abs(end.schedule.level).mean(-1, keepdims=True) + self._eps * self.typical_slope

    def _clearance(self, end: End) -> Array:
        scale = jnp.abs(end.multiplier) + self._level(end) + self.typical_slope
        return rounding.ROOT_MARGIN_ULPS * self._eps * scale

    def _resolution(self, end: End) -> Array:
        """A late level is the multiplier over the retention up to its step, so that counts too."""
        kept = (self.store.retention + jnp.zeros_like(end.schedule.y)).prod(-1, keepdims=True)
        scale = jnp.abs(end.multiplier) + jnp.maximum(kept, self._eps) * self._level(end)
        return rounding.BRACKET_ULPS * self._eps * scale + rounding.safe_min(scale.dtype)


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
    change = pieces.change(store.flow, a.y, b.y) + pieces.change(store.stock, a.stock, b.stock)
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
    states = side_by_side(*unpacked(a.active), base.start_state)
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
