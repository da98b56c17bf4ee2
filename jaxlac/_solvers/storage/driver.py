"""From a store's true costs to a checked answer, by calls of a back end's dynamic programme.

Twin: cpu/storage/driver.h, which does all this in one call if both costs can be compiled.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._backends.interface import Backend, StoreBackend
from jaxlac._backends.kkt.residual import tolerance
from jaxlac._backends.kkt.status import final_status
from jaxlac._core import rounding
from jaxlac._core.arrays import chosen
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
from jaxlac._solvers.storage.conditions import Condition, conditions, kkt_residual
from jaxlac._solvers.storage.refinement import Hint, polished, refined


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
    if isinstance(backend, StoreBackend) and (found := backend.solve_store(problem, n)):
        return found
    schedule, residual = _by_surrogates(problem, n, backend)
    both = conditions(problem, schedule)
    flow, stock = checks = [condition.check() for condition in both]
    value = (flow.values + stock.values).sum(axis=-1, keepdims=True)
    curved = [x for x in both if not surrogate.is_exact(x.term, n)]
    searched = first_failure(
        (problem.status != Status.OK.value, problem.status),
        (schedule.status != Status.OK.value, schedule.status),
        (schedule.is_far(), Status.UNBOUNDED),
        *((x.has_underflowed(), Status.UNBOUNDED) for x in curved),
    )
    status = final_status(None, searched, checks, value, residual)

    slopes = [condition.local().left for condition in both]
    active = packed(*(_state(problem, *pair, n) for pair in zip(both, slopes, strict=True)))
    schedule = schedule._replace(active=active, status=status)
    return CheckedSchedule(schedule, value, slopes[0], slopes[1], residual).without_failures()


def failing_steps(problem: StorageProblem, n: int, backend: Backend) -> list[dict[Status, Array]]:
    """For each cost, the steps that cause each status. A failed answer is NaN, so solve again."""
    schedule = _by_surrogates(problem, n, backend).schedule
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


def _by_surrogates(problem: StorageProblem, n: int, backend: Backend) -> Attempt:
    """Solves on surrogates of the costs, which are refined until the true conditions hold."""
    terms = problem.terms
    known = [surrogate.known_breakpoints(term, n, term is problem.flow) for term in terms]
    exact = [surrogate.is_exact(term, n) for term in terms]
    # The status refuses a row with other values, but the back end still goes through it.
    retention = jnp.where((problem.retention > 0) & (problem.retention <= 1), problem.retention, 1)
    inflow, start = jax.tree.map(
        lambda x: jnp.where(jnp.isfinite(x), x, 0), (problem.inflow, problem.start)
    )

    def solved(breakpoints: list[Array]) -> Schedule:
        flow, stock = map(surrogate.interpolated, terms, breakpoints)
        return backend.solve_quadratic_store(QuadraticStore(flow, stock, retention, inflow, start))

    first = Attempt.of(problem, solved(known))
    if all(exact):
        return first
    dtype = first.residual.dtype

    def judged(new: Attempt, passes: Array | int) -> tuple[Array, Array]:
        """How often the tolerance has been met, and whether to go on."""
        passed = new.residual <= tolerance(dtype)
        passes = passed.astype(jnp.int32) + passes
        met = (passed & (passes >= rounding.ENOUGH_PASSES)) | (
            new.residual <= rounding.TARGET_ULPS * rounding.eps(dtype)
        )
        return passes, new.is_usable & (problem.status == Status.OK.value) & ~met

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
        return state.going.any() & (state.rounds < rounding.MAX_SURROGATES)

    hints = {i: Hint(x, x) for i, x in enumerate(first.schedule.amounts) if not exact[i]}
    begun = Refinement(first, hints, *judged(first, 0), counter())
    return jax.lax.while_loop(is_going, refine, begun).latest
