"""The optimum of a store, checked, and its derivative."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._core import rounding
from jaxlac._core.arrays import broadcasting
from jaxlac._jax_internals.deferred import deferred
from jaxlac._problem.optimum import AT_LOWER, AT_UPPER, FREE, has_y
from jaxlac._problem.schedule import CheckedSchedule, Schedule, StorageProblem, Term, unpacked
from jaxlac._solvers import implicit, ties
from jaxlac._solvers.separable.linearisation import (
    Linearisation,
    Stationary,
    moves_kinks,
    value_tangent,
)
from jaxlac._solvers.separable.optimum import SolveOptions
from jaxlac._solvers.separable.safeguards import safeguarded
from jaxlac._solvers.storage import kkt_system
from jaxlac._solvers.storage.driver import solve_and_check


def with_safeguards(problem: StorageProblem) -> StorageProblem:
    flow, stock = (Term(safeguarded(*term), term.bounds) for term in problem.terms)
    return problem._replace(flow=flow, stock=stock)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
@functools.partial(jax.jit, static_argnums=1)
@broadcasting
def checked_schedule(problem: StorageProblem, options: SolveOptions) -> CheckedSchedule:
    return options.backend.run(
        lambda chosen, x: solve_and_check(x, options.n, chosen), with_safeguards(problem)
    )


@functools.partial(checked_schedule.defjvp, symbolic_zeros=True)
@broadcasting
def _tangent(options: SolveOptions, primals: Any, tangents: Any) -> Any:
    [problem], [d] = primals, tangents
    result = checked_schedule(problem, options)
    schedule, slopes = result.schedule, (result.flow_slope, result.stock_slope)
    like = schedule.y, schedule.stock, schedule.level, schedule.start, *slopes
    dy, d_stock, d_level, d_start, *d_slopes = deferred(
        _schedule_tangent, like, problem, d, schedule
    )

    at = _Answer.of(problem, d, schedule)
    d_value = -at.flow.level * at.d_inflow
    for term, d_term, point, slope in zip(problem.terms, d.terms, at[:2], slopes, strict=True):
        d_value += value_tangent(term.cost, term.bounds, d_term.cost, d_term.bounds, point, slope)
    d_value = d_value.sum(axis=-1, keepdims=True)
    if at.d_start is not None:
        d_value -= (at.retention * at.flow.level)[..., :1] * at.d_start

    zero = implicit.zero_tangent(result)
    d_schedule = zero.schedule._replace(y=dy, stock=d_stock, level=d_level, start=d_start)
    d_value = jnp.where(at.flow.ok, d_value, 0)
    return result, CheckedSchedule._make((d_schedule, d_value, *d_slopes, zero.residual))


class _Answer(NamedTuple):
    """Where the store is linearised, and the tangents of its balances: 0 for a failed member."""

    flow: Stationary
    stock: Stationary
    retention: Array
    d_retention: Array
    d_inflow: Array
    """With what a change of retention adds."""
    d_start: Array | None

    @classmethod
    def of(cls, problem: StorageProblem, d: StorageProblem, schedule: Schedule) -> "_Answer":
        ok = has_y(schedule.status)
        y, stock, level, before, retention = (
            jnp.where(ok, x, 1)
            for x in (
                *schedule.amounts,
                schedule.level,
                schedule.previous_stock(),
                problem.retention,
            )
        )

        def given(tangent: Any) -> Array:
            return jnp.where(ok, implicit.instantiate(tangent), 0)

        later = problem.next_step(retention * level)
        size = schedule.largest_amount(problem.inflow)
        flow_size = (jnp.abs(y) + jnp.abs(problem.inflow)).max(axis=-1, keepdims=True)
        flow_size += rounding.kernel_share(y.dtype) * size
        flow_state, stock_state = unpacked(schedule.active)
        return cls(
            Stationary(y, level, flow_state, ok, flow_size, jnp.abs(level)),
            Stationary(
                stock, later - level, stock_state, ok, size, jnp.abs(level) + jnp.abs(later)
            ),
            retention,
            given(d.retention),
            given(d.inflow) + given(d.retention) * before,
            None if problem.is_cyclic else given(d.start),
        )


def _schedule_tangent(
    problem: StorageProblem, d: StorageProblem, schedule: Schedule
) -> tuple[Array, ...]:
    """Those of y, the stock, the levels, the start, and the slopes of the two costs."""
    at = _Answer.of(problem, d, schedule)
    level, retention = at.flow.level, at.retention
    flows, stocks = (
        Linearisation.of(*term, *d_term, point)
        for term, d_term, point in zip(problem.terms, d.terms, at[:2], strict=True)
    )

    def solved(flows: Linearisation, stocks: Linearisation) -> kkt_system.Moves:
        steps = kkt_system.Steps(_element(flows), _element(stocks), retention, at.d_inflow)
        return _moves(steps, at.d_start, at.stock.y, level)

    # A change of retention acts on the stock before it as a change of that stock's slope.
    forced = stocks._replace(d_slope=stocks.d_slope - problem.next_step(at.d_retention * level))
    # The prices follow the solver's own active set. The amounts must also keep to what they touch.
    d_level = solved(flows, forced).level
    if problem.is_cyclic:
        forced = _loosened(forced, problem, at.stock.level_terms)
    roles = ties.roles(
        flows.contact, forced.contact, _has_surplus(problem, d), retention, problem.is_cyclic
    )
    moves = solved(*map(Linearisation.with_role, (flows, forced), roles))._replace(level=d_level)
    d_slopes = (x.d_slope + x.curvature * dx for x, dx in ((flows, moves.y), (stocks, moves.stock)))
    return tuple(jnp.where(at.flow.ok, x, 0) for x in (*moves, *d_slopes))


def _has_surplus(problem: StorageProblem, d: StorageProblem) -> bool:
    """Whether this tangent may upset a balance, and not only change slopes."""
    amounts = d.flow.bounds, d.stock.bounds, d.inflow, d.retention, d.start
    terms = (problem.flow.cost, d.flow.cost), (problem.stock.cost, d.stock.cost)
    return implicit.is_moving(amounts) or any(moves_kinks(*term) for term in terms)


def _loosened(stocks: Linearisation, problem: StorageProblem, level_terms: Array) -> Linearisation:
    """A cycle's stocks may be free to rise or fall together at no cost.

    No bound or kink of theirs then holds a flow. Only one stays held, to say where they are.
    """
    noise = ties.TIE_ULPS * rounding.eps(level_terms.dtype) * level_terms
    lower, upper = problem.stock.bounds.lower, problem.stock.bounds.upper
    may_shift = (stocks.curvature == 0) & (problem.retention == 1) & (lower < upper)
    down, up = (
        (may_shift & (jnp.abs(slope) <= noise) & (stocks.touched != wall)).all(-1, keepdims=True)
        for slope, wall in zip(stocks.sides, (AT_LOWER, AT_UPPER), strict=True)
    )
    first = (stocks.active != FREE).argmax(axis=-1, keepdims=True)
    active = jnp.where(jnp.arange(noise.shape[-1], dtype=first.dtype) == first, stocks.active, FREE)
    return stocks._replace(
        active=jnp.where(up | down, active, stocks.active),
        touched=jnp.where(up | down, active, stocks.touched),
    )


@jax.jit
@broadcasting
def _moves(
    steps: kkt_system.Steps, d_start: Array | None, stock: Array, level: Array
) -> kkt_system.Moves:
    if d_start is None:
        return kkt_system.with_cycle(steps, _stiffness(steps, stock, level))
    return kkt_system.with_start(steps, d_start)


def _element(local: Linearisation) -> kkt_system.Element:
    return kkt_system.Element(local.active != FREE, local.curvature, local.d_held, local.d_slope)


def _stiffness(steps: kkt_system.Steps, stock: Array, level: Array) -> Array:
    """The geometric mean of the free curvatures; without any, a level over a stock."""
    logs: Any = 0
    count: Any = 0
    for x in (steps.flow, steps.stock):
        counts = ~x.is_held & (x.curvature > 0)
        logs += jnp.log(jnp.where(counts, x.curvature, 1)).sum(axis=-1, keepdims=True)
        count += counts.sum(axis=-1, keepdims=True, dtype=level.dtype)
    rise, run = (jnp.abs(x).max(axis=-1, keepdims=True) for x in (level, stock))
    ratio = jnp.where(rise > 0, rise, 1) / jnp.where(run > 0, run, 1)
    return jax.lax.stop_gradient(jnp.where(count > 0, jnp.exp(logs / jnp.maximum(count, 1)), ratio))
