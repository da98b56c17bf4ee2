"""From a store's true costs to a checked answer, by calls of a back end's dynamic programme."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._backends.interface import Backend
from jaxlac._backends.jax.kkt.residual import tolerance
from jaxlac._backends.jax.storage import model
from jaxlac._backends.jax.storage.cycle import chosen, closed
from jaxlac._backends.jax.storage.kkt import Condition, conditions, kkt_residual
from jaxlac._backends.jax.storage.refinement import TARGET_ULPS, Hint, polished, refined
from jaxlac._core import rounding
from jaxlac._core.arrays import is_last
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

# Refinement takes about six models. It also ends once so many have been within the tolerance.
MAX_MODELS, ENOUGH_PASSES = 64, 4
# The factor by which the room for an unbounded cyclic stock grows. Ties may put the stock anywhere
# in that room, so a larger factor would cost digits.
WIDENING = 16

Failure = tuple[Array, Status]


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


def solve_and_check(problem: StorageProblem, n: int, backend: Backend) -> CheckedSchedule:
    schedule, residual = _attempt(problem, n, backend)
    both = conditions(problem, schedule)
    values = [condition.values() for condition in both]
    value = (values[0] + values[1]).sum(axis=-1, keepdims=True)
    checks: list[Any] = [(~problem.valid, Status.INVALID), (problem.is_empty, Status.INFEASIBLE)]
    checks.append((schedule.status != Status.OK.value, schedule.status))
    checks += [failure for condition in both for failure in condition.failures()]
    checks += [(schedule.is_far(), Status.UNBOUNDED), (~jnp.isfinite(value), Status.NOT_FINITE)]
    checks += [failure for condition in both for failure in _late_failures(condition, n)]
    checks.append((~(residual <= tolerance(value.dtype)), Status.INACCURATE))

    slopes = [condition.local().left for condition in both]
    active = packed(*(_state(problem, *pair, n) for pair in zip(both, slopes, strict=True)))
    schedule = schedule._replace(active=active, status=first_failure(*checks))
    return CheckedSchedule(schedule, value, slopes[0], slopes[1], residual).without_failures()


def failing_steps(problem: StorageProblem, n: int, backend: Backend) -> list[dict[Status, Array]]:
    """For each cost, the steps that cause each status. A failed answer is NaN, so solve again."""

    def blamed(condition: Condition) -> dict[Status, Array]:
        found = {Status.NOT_FINITE: ~jnp.isfinite(condition.values())}
        for where, status in (*condition.failures(), *_late_failures(condition, n)):
            found[status] = found.get(status, False) | where
        return found

    return list(map(blamed, conditions(problem, _attempt(problem, n, backend).schedule)))


def _late_failures(condition: Condition, n: int) -> Iterator[Failure]:
    if condition.term.cost._structure.needs_value_check:
        yield condition.is_refuted(), Status.NOT_CONVEX
    if not model.is_exact(condition.term, n):
        yield condition.has_underflowed(), Status.UNBOUNDED


def _state(problem: StorageProblem, condition: Condition, slope: Array, n: int) -> Array:
    cost, bounds = condition.term
    is_own_model = cost._piecewise_linear and model.is_exact(condition.term, n)
    state = condition.state if is_own_model else condition.true_state()
    if not problem.is_cyclic:
        return state
    # Where the two bounds are equal, the multiplier's sign says which one holds.
    side = jnp.where(condition.level > slope, AT_UPPER, AT_LOWER)
    return jnp.where(bounds.lower == bounds.upper, side, state)


def _attempt(problem: StorageProblem, n: int, backend: Backend) -> Attempt:
    """A cycle's start is free, so it needs finite bounds. They widen for as long as they bind."""
    if not problem.is_cyclic:
        return _by_models(problem, n, backend)
    bounds, zeros = problem.stock.bounds, problem.zeros(n)
    open_below, open_above = (
        is_last(n) & (jnp.abs(side) >= rounding.far_stock(zeros.dtype))
        for side in (bounds.lower, bounds.upper)
    )
    is_open = (open_below | open_above).any(axis=-1, keepdims=True)

    def widen(state: Any) -> Any:
        old, room, going = state
        limited = bounds._replace(
            lower=jnp.where(open_below, -room, bounds.lower),
            upper=jnp.where(open_above, room, bounds.upper),
        )
        within = problem._replace(stock=problem.stock._replace(bounds=limited))
        found = _by_models(within, n, backend).schedule
        new = Attempt.of(problem, found)
        binds = (jnp.abs(found.start) >= room) & ~(new.residual <= tolerance(zeros.dtype))
        again = is_open & jnp.where(new.is_usable, binds, found.status == Status.INFEASIBLE.value)
        # By now the other amounts are lost in the rounding of the stock.
        gives_up = room * rounding.eps(zeros.dtype) > scale
        status = jnp.where(new.is_usable & again & gives_up, Status.UNBOUNDED.value, found.status)
        new = new._replace(schedule=found._replace(status=status))
        return old.followed_by(new, going), WIDENING * room, going & again & ~gives_up

    scale = zeros[..., :1] + _typical_amount(problem, n)
    # An irrational factor keeps the limit off an optimum at a round number.
    start = Attempt(Schedule.blank(zeros), zeros[..., :1]), 5**0.5 * scale, scale > 0
    return jax.lax.while_loop(lambda state: state[-1].any(), widen, start)[0]


def _typical_amount(problem: StorageProblem, n: int) -> Array:
    """The largest finite inflow, bound on the last stock, or kink; or else 1."""
    bounds = problem.stock.bounds
    kinks = (model.known_breakpoints(x, n, True) for x in (problem.flow, problem.stock))
    sizes = [problem.inflow, bounds.lower[..., -1:], bounds.upper[..., -1:]]
    largest: Any = 0
    for x in (*map(jnp.abs, sizes), *(jnp.abs(x).max(axis=-2) for x in kinks)):
        finite = jnp.where(x < rounding.far_stock(x.dtype), x, 0)
        largest = jnp.maximum(largest, finite.max(axis=-1, keepdims=True))
    return jnp.where(largest > 0, largest, 1)


def _by_models(problem: StorageProblem, n: int, backend: Backend) -> Attempt:
    """Solves on models of the costs, which are refined until the true conditions hold."""
    terms = problem.flow, problem.stock
    known = [model.known_breakpoints(term, n, term is problem.flow) for term in terms]
    exact = [model.is_exact(term, n) for term in terms]

    def solved(breakpoints: list[Array]) -> Schedule:
        flow, stock = map(model.interpolated, terms, breakpoints)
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

    def refine(state: Any) -> Any:
        old, hints, passes, going, count = state
        size = old.schedule.largest_amount(problem.inflow)
        closer = {i: refined(known[i], old.schedule[i], hints[i], size) for i in hints}
        found = solved([closer.get(i, x) for i, x in enumerate(known)])
        amounts, states = list(found[:2]), list(unpacked(found.active))
        noise = rounding.BOUND_ULPS * rounding.eps(dtype) * found.largest_amount(problem.inflow)
        both, hints = conditions(problem, found), dict(hints)
        for i in hints:
            amounts[i], states[i], hints[i] = polished(both[i], old.schedule[i], noise)
        found = found._replace(y=amounts[0], stock=amounts[1], active=packed(*states))
        new = Attempt.of(problem, found)
        passes, goes_on = judged(new, passes)
        return old.followed_by(new, going), hints, passes, going & goes_on, count + 1

    # Both the flow and the stock are known by their place: in a problem, and in its schedule.
    hints = {i: Hint(first.schedule[i], first.schedule[i]) for i in range(2) if not exact[i]}
    start = first, hints, *judged(first, 0), counter()
    return jax.lax.while_loop(lambda x: x[3].any() & (x[4] < MAX_MODELS), refine, start)[0]
