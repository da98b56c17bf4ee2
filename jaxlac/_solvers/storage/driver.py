"""From a store's true costs to a checked answer, by calls of a back end's dynamic programme."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._backends.interface import Backend
from jaxlac._backends.kkt.residual import tolerance
from jaxlac._backends.kkt.status import final_status
from jaxlac._core import rounding
from jaxlac._core.arrays import if_needed, is_last
from jaxlac._core.placement import counter
from jaxlac._problem.optimum import AT_LOWER, AT_UPPER, first_failure
from jaxlac._problem.schedule import (
    CheckedSchedule,
    QuadraticStore,
    Schedule,
    StorageProblem,
    packed,
    unpacked,
)
from jaxlac._problem.solution import Status
from jaxlac._solvers.storage import surrogate
from jaxlac._solvers.storage.closing import cannot_close
from jaxlac._solvers.storage.conditions import Condition, conditions, kkt_residual
from jaxlac._solvers.storage.cycle import chosen, closed
from jaxlac._solvers.storage.refinement import TARGET_ULPS, Hint, polished, refined

# Refinement takes about six surrogates. It also ends once so many have been within the tolerance.
MAX_SURROGATES, ENOUGH_PASSES = 64, 4
# The factor by which the radius of a cycle's last stock grows. A larger one would cost digits.
WIDENING = 16


class Attempt(NamedTuple):
    schedule: Schedule
    residual: Array

    @classmethod
    def of(cls, problem: StorageProblem, schedule: Schedule) -> "Attempt":
        return cls(schedule, kkt_residual(problem, schedule))

    @property
    def is_usable(self) -> Array:
        return (self.schedule.status == Status.OK.value) & ~self.schedule.is_far()

    def followed_by(self, new: "Attempt", going: Array) -> "Attempt":
        steps = self.schedule.steps + new.schedule.steps
        return chosen(going, new._replace(schedule=new.schedule._replace(steps=steps)), self)


class Widening(NamedTuple):
    """The state of the loop that widens the bounds on a cycle's last stock."""

    best: Attempt
    values: Array
    """Each step's cost in the latest attempt."""
    radius: Array
    going: Array


class Refinement(NamedTuple):
    """The state of the loop that refines the surrogates."""

    latest: Attempt
    hints: dict[int, Hint]
    """For each term that is not exact, by its index in `problem.terms`."""
    passes: Array
    """How often the tolerance has been met."""
    going: Array
    rounds: Array


def solve_and_check(problem: StorageProblem, n: int, backend: Backend) -> CheckedSchedule:
    schedule, residual = _attempt(problem, n, backend)
    both = conditions(problem, schedule)
    flow, stock = checks = [condition.check() for condition in both]
    value = (flow.values + stock.values).sum(axis=-1, keepdims=True)
    curved = [x for x in both if not surrogate.is_exact(x.term, n)]
    searched = first_failure(
        (problem.is_empty, Status.INFEASIBLE),
        (schedule.status != Status.OK.value, schedule.status),
        (schedule.is_far(), Status.UNBOUNDED),
        *((x.has_underflowed(), Status.UNBOUNDED) for x in curved),
    )
    status = final_status(problem.valid, searched, checks, value, residual)

    slopes = [condition.local().left for condition in both]
    active = packed(*(_state(problem, *pair, n) for pair in zip(both, slopes, strict=True)))
    if problem.is_cyclic:
        suspect = (status != Status.OK.value) & (status != Status.INVALID.value)
        is_empty = if_needed(suspect.any(), lambda: suspect & cannot_close(problem, n), suspect)
        status = jnp.where(is_empty, Status.INFEASIBLE.value, status)
    schedule = schedule._replace(active=active, status=status)
    return CheckedSchedule(schedule, value, slopes[0], slopes[1], residual).without_failures()


def failing_steps(problem: StorageProblem, n: int, backend: Backend) -> list[dict[Status, Array]]:
    """For each cost, the steps that cause each status. A failed answer is NaN, so solve again."""
    schedule = _attempt(problem, n, backend).schedule
    return [condition.check().by_status() for condition in conditions(problem, schedule)]


def _state(problem: StorageProblem, condition: Condition, slope: Array, n: int) -> Array:
    """One cost's active set: the bound, kink or piece on which each step lies."""
    cost, bounds = condition.term
    is_own_surrogate = cost.traits.piecewise_linear and surrogate.is_exact(condition.term, n)
    state = condition.state if is_own_surrogate else condition.true_state()
    if not problem.is_cyclic:
        return state
    # Where the two bounds are equal, the multiplier's sign says which one holds.
    side = jnp.where(condition.level > slope, AT_UPPER, AT_LOWER)
    return jnp.where(bounds.lower == bounds.upper, side, state)


def _attempt(problem: StorageProblem, n: int, backend: Backend) -> Attempt:
    """A cycle's last stock is kept within a radius, which grows while that lowers the cost.

    With wide bounds, two trials could put the start on opposite ones, and their weighted mean
    would lose digits to cancellation.
    """
    if not problem.is_cyclic:
        return _by_surrogates(problem, n, backend)
    bounds, zeros = problem.stock.bounds, problem.zeros(n)
    zero, eps = zeros[..., :1], rounding.eps(zeros.dtype)
    lower, upper = (side[..., -1:] for side in problem.stock.box())
    centre = jnp.clip(0, lower, upper)

    def widen(state: Widening) -> Widening:
        old, old_values, radius, going = state
        limits_below, limits_above = (
            centre - lower > WIDENING * radius,
            upper - centre > WIDENING * radius,
        )
        limited = bounds._replace(
            lower=jnp.where(is_last(n) & limits_below, centre - radius, bounds.lower),
            upper=jnp.where(is_last(n) & limits_above, centre + radius, bounds.upper),
        )
        within = problem._replace(stock=problem.stock._replace(bounds=limited))
        found = _by_surrogates(within, n, backend).schedule
        new, (flow, stock) = Attempt.of(problem, found), conditions(problem, found)
        values = jnp.where(new.is_usable, flow.values() + stock.values(), jnp.inf)
        gain, terms = (x.sum(-1, keepdims=True) for x in (old_values - values, jnp.abs(values)))
        pays = ~(gain <= rounding.BOUND_ULPS * eps * terms)
        pays |= stock.errors()[..., -1:] > rounding.TANGENT_ULPS * eps
        reach = radius - rounding.KKT_ULPS * eps * found.largest_amount()
        binds = (limits_below & (centre - found.start >= reach)) | (
            limits_above & (found.start - centre >= reach)
        )
        is_blocked = (limits_below | limits_above) & (found.status == Status.INFEASIBLE.value)
        again = jnp.where(
            new.is_usable, binds & pays, is_blocked & problem.valid & ~problem.is_empty
        )
        # A wider radius that gains nothing has only moved the stock along a tie.
        is_better = pays | ~new.is_usable | ~(old.residual <= tolerance(zeros.dtype))
        best = old.followed_by(new, going & is_better)
        return Widening(best, values, WIDENING * radius, going & again)

    # An irrational factor keeps the limit off an optimum at a round number.
    radius = zero + 5**0.5 * jnp.maximum(
        _typical_amount(problem), rounding.KKT_ULPS * eps * jnp.abs(centre)
    )
    nothing = Attempt(Schedule.blank(zeros), zero + jnp.inf)
    start = Widening(nothing, zeros + jnp.inf, radius, radius > 0)
    return jax.lax.while_loop(lambda x: x.going.any(), widen, start).best


def _typical_amount(problem: StorageProblem) -> Array:
    """The largest inflow; or else the narrower box, as a wide one may stand for none; or else 1."""
    widths = [
        (upper - lower).max(-1, keepdims=True)
        for lower, upper in (problem.flow.box(), problem.stock.box())
    ]
    width, inflow = jnp.minimum(*widths), jnp.abs(problem.inflow).max(axis=-1, keepdims=True)
    is_moderate = (width > 0) & (width < rounding.far_stock(width.dtype) / 2)
    return jnp.where(inflow > 0, inflow, jnp.where(is_moderate, width, 1))


def _by_surrogates(problem: StorageProblem, n: int, backend: Backend) -> Attempt:
    """Solves on surrogates of the costs, which are refined until the true conditions hold."""
    terms = problem.terms
    known = [surrogate.known_breakpoints(term, n, term is problem.flow) for term in terms]
    exact = [surrogate.is_exact(term, n) for term in terms]

    def solved(breakpoints: list[Array]) -> Schedule:
        flow, stock = map(surrogate.interpolated, terms, breakpoints)
        lower, upper = (side[..., -1:] for side in problem.stock.box())
        if problem.start is not None:
            lower = upper = problem.start
        level = jnp.zeros(1, lower.dtype)
        store = QuadraticStore(flow, stock, problem.retention, problem.inflow, lower, upper, level)
        solve = backend.solve_storage
        return closed(store, solve) if problem.is_cyclic else solve(store)

    first = Attempt.of(problem, solved(known))
    if all(exact):
        return first
    dtype = first.residual.dtype

    def judged(new: Attempt, passes: Array | int) -> tuple[Array, Array]:
        """How often the tolerance has been met, and whether to go on."""
        passed = new.residual <= tolerance(dtype)
        passes = passed.astype(jnp.int32) + passes
        met = (passed & (passes >= ENOUGH_PASSES)) | (
            new.residual <= TARGET_ULPS * rounding.eps(dtype)
        )
        return passes, new.is_usable & problem.valid & ~problem.is_empty & ~met

    def refine(state: Refinement) -> Refinement:
        old, hints, passes, going, count = state
        size = old.schedule.largest_amount(problem.inflow)
        closer = {i: refined(known[i], old.schedule.amounts[i], hints[i], size) for i in hints}
        found = solved([closer.get(i, x) for i, x in enumerate(known)])
        amounts, states = list(found.amounts), list(unpacked(found.active))
        noise = rounding.BOUND_ULPS * rounding.eps(dtype) * found.largest_amount(problem.inflow)
        both, hints = conditions(problem, found), dict(hints)
        for i in hints:
            amounts[i], states[i], hints[i] = polished(both[i], old.schedule.amounts[i], noise)
        found = found._replace(y=amounts[0], stock=amounts[1], active=packed(*states))
        new = Attempt.of(problem, found)
        passes, goes_on = judged(new, passes)
        return Refinement(old.followed_by(new, going), hints, passes, going & goes_on, count + 1)

    def is_going(state: Refinement) -> Array:
        return state.going.any() & (state.rounds < MAX_SURROGATES)

    hints = {i: Hint(x, x) for i, x in enumerate(first.schedule.amounts) if not exact[i]}
    start = Refinement(first, hints, *judged(first, 0), counter())
    return jax.lax.while_loop(is_going, refine, start).latest
