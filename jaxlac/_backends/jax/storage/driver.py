"""From a store's true costs to a checked answer, by calls of a back end's dynamic programme."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._backends.interface import Backend
from jaxlac._backends.jax.kkt.residual import tolerance
from jaxlac._backends.jax.storage import model
from jaxlac._backends.jax.storage.closing import cannot_close
from jaxlac._backends.jax.storage.cycle import chosen, closed
from jaxlac._backends.jax.storage.kkt import Condition, conditions, kkt_residual
from jaxlac._backends.jax.storage.refinement import TARGET_ULPS, Hint, polished, refined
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

# Refinement takes about six models. It also ends once so many have been within the tolerance.
MAX_MODELS, ENOUGH_PASSES = 64, 4
# The factor by which the radius of a cycle's last stock grows. A larger one would cost digits.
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
    status = first_failure(*checks)
    if problem.is_cyclic:
        suspect = (status != Status.OK.value) & (status != Status.INVALID.value)
        is_empty = if_needed(suspect.any(), lambda: suspect & cannot_close(problem, n), suspect)
        status = jnp.where(is_empty, Status.INFEASIBLE.value, status)
    schedule = schedule._replace(active=active, status=status)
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
    """A cycle's trials may put the start on either bound, and blending those costs digits.

    So the last stock is kept within a radius, which grows for as long as that lowers the cost.
    """
    if not problem.is_cyclic:
        return _by_models(problem, n, backend)
    bounds, zeros = problem.stock.bounds, problem.zeros(n)
    zero, eps = zeros[..., :1], rounding.eps(zeros.dtype)
    lower, upper = (side[..., -1:] for side in problem.stock.box())
    centre = jnp.clip(0, lower, upper)

    def widen(state: Any) -> Any:
        old, old_values, radius, going = state
        cuts_below, cuts_above = (
            centre - lower > WIDENING * radius,
            upper - centre > WIDENING * radius,
        )
        limited = bounds._replace(
            lower=jnp.where(is_last(n) & cuts_below, centre - radius, bounds.lower),
            upper=jnp.where(is_last(n) & cuts_above, centre + radius, bounds.upper),
        )
        within = problem._replace(stock=problem.stock._replace(bounds=limited))
        found = _by_models(within, n, backend).schedule
        new, (flow, stock) = Attempt.of(problem, found), conditions(problem, found)
        values = jnp.where(new.is_usable, flow.values() + stock.values(), jnp.inf)
        gain, terms = (x.sum(-1, keepdims=True) for x in (old_values - values, jnp.abs(values)))
        pays = ~(gain <= rounding.BOUND_ULPS * eps * terms)
        pays |= stock.errors()[..., -1:] > rounding.TANGENT_ULPS * eps
        reach = radius - rounding.KKT_ULPS * eps * found.largest_amount()
        binds = (cuts_below & (centre - found.start >= reach)) | (
            cuts_above & (found.start - centre >= reach)
        )
        is_blocked = (cuts_below | cuts_above) & (found.status == Status.INFEASIBLE.value)
        again = jnp.where(
            new.is_usable, binds & pays, is_blocked & problem.valid & ~problem.is_empty
        )
        # A wider radius that gains nothing has only moved the stock along a tie.
        is_better = pays | ~new.is_usable | ~(old.residual <= tolerance(zeros.dtype))
        return old.followed_by(new, going & is_better), values, WIDENING * radius, going & again

    # An irrational factor keeps the limit off an optimum at a round number.
    radius = zero + 5**0.5 * jnp.maximum(
        _typical_amount(problem), rounding.KKT_ULPS * eps * jnp.abs(centre)
    )
    start = Attempt(Schedule.blank(zeros), zero + jnp.inf), zeros + jnp.inf, radius, radius > 0
    return jax.lax.while_loop(lambda state: state[-1].any(), widen, start)[0]


def _typical_amount(problem: StorageProblem) -> Array:
    """The largest inflow; or else the narrower box, as a wide one may stand for none; or else 1."""
    widths = [
        (upper - lower).max(-1, keepdims=True)
        for lower, upper in (problem.flow.box(), problem.stock.box())
    ]
    width, inflow = jnp.minimum(*widths), jnp.abs(problem.inflow).max(axis=-1, keepdims=True)
    is_moderate = (width > 0) & (width < rounding.far_stock(width.dtype) / 2)
    return jnp.where(inflow > 0, inflow, jnp.where(is_moderate, width, 1))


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
