"""The optimum of a store, checked, and its derivative."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._backends.jax.storage.driver import solve_and_check
from jaxlac._core import rounding
from jaxlac._core.arrays import broadcasting
from jaxlac._problem.optimum import AT_LOWER, AT_UPPER, FREE
from jaxlac._problem.schedule import CheckedSchedule, StorageProblem, Term, unpacked
from jaxlac._solvers import implicit, ties
from jaxlac._solvers.separable.linearisation import Linearisation
from jaxlac._solvers.separable.optimum import Settings
from jaxlac._solvers.separable.safeguards import safeguarded
from jaxlac._solvers.storage import kkt_system


def with_safeguards(problem: StorageProblem) -> StorageProblem:
    flow, stock = (Term(safeguarded(*term), term.bounds) for term in problem[:2])
    return problem._replace(flow=flow, stock=stock)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
@broadcasting
def checked_schedule(problem: StorageProblem, settings: Settings) -> CheckedSchedule:
    return settings.backend.run(
        lambda chosen, x: solve_and_check(x, settings.n, chosen), with_safeguards(problem)
    )


@functools.partial(checked_schedule.defjvp, symbolic_zeros=True)
@broadcasting
def _tangent(settings: Settings, primals: Any, tangents: Any) -> Any:
    [problem], [d] = primals, tangents
    result = checked_schedule(problem, settings)
    ok, schedule = result.has_y, result.schedule
    y, stock, level, before, retention = (
        jnp.where(ok, x, 1) for x in (*schedule[:3], schedule.previous_stock(), problem.retention)
    )

    def given(tangent: Any) -> Array:
        return jnp.where(ok, implicit.instantiate(tangent), 0)

    # With linear pieces only, y is a vertex, which no change of the slopes moves.
    is_curved = not all(term.cost._piecewise_linear for term in problem[:2])
    later = problem.next_step(retention * level)
    levels, size = (level, later - level), schedule.largest_amount(problem.inflow)
    flow_size = (jnp.abs(y) + jnp.abs(problem.inflow)).max(axis=-1, keepdims=True)
    sizes = (
        (flow_size + rounding.kernel_share(y.dtype) * size, jnp.abs(level)),
        (size, jnp.abs(level) + jnp.abs(later)),
    )

    def linearised(term: Term, d_term: Term, x: Array, i: int) -> Linearisation:
        state, terms = unpacked(schedule.active)[i], sizes[i] if is_curved else None
        return Linearisation.of(*term, *d_term, x, levels[i], state, ok, terms)

    flows, stocks = map(linearised, problem[:2], d[:2], (y, stock), range(2))
    d_inflow = given(d.inflow) + given(d.retention) * before
    d_value = flows.d_value(levels[0]) + stocks.d_value(levels[1]) - level * d_inflow
    d_value = d_value.sum(axis=-1, keepdims=True)

    # A change of retention acts on the stock before it as a change of that stock's slope.
    force = stocks.d_slope - problem.next_step(given(d.retention) * level)
    d_start = None if problem.is_cyclic else given(d.start)
    if d_start is not None:
        d_value -= (retention * level)[..., :1] * d_start

    def solved(flows: Linearisation, stocks: Linearisation) -> kkt_system.Moves:
        elements = _element(flows, flows.d_slope), _element(stocks, force)
        return _moves(kkt_system.Steps(*elements, retention, d_inflow), d_start, stock, level)

    # The prices follow the solver's own basis. The amounts must also keep to what they touch.
    moves = solved(flows, stocks)
    if is_curved:
        leaks = None
        if problem.is_cyclic:
            leaks = (retention < 1).any(axis=-1, keepdims=True)
            is_fixed = problem.stock.bounds.lower == problem.stock.bounds.upper
            stocks = _loosened(stocks, levels[1], sizes[1][1], leaks | is_fixed)
        stay_free = ties.must_stay_free(flows.freedom, stocks.freedom, leaks)
        held = map(Linearisation.holding_ties, (flows, stocks), stay_free)
        moves = solved(*held)._replace(level=moves.level)

    d_slopes = (
        x.d_slope + x.curvature * move for x, move in zip((flows, stocks), moves, strict=False)
    )
    dy, d_stock, d_level, d_start, *d_checked = (
        jnp.where(ok, x, 0) for x in (*moves, d_value, *d_slopes)
    )
    zero = implicit.zero_tangent(result)
    d_schedule = zero.schedule._replace(y=dy, stock=d_stock, level=d_level, start=d_start)
    return result, CheckedSchedule._make((d_schedule, *d_checked, zero.residual))


def _loosened(stocks: Linearisation, level: Array, terms: Array, is_stuck: Array) -> Linearisation:
    """A cycle's stocks may be free to rise or fall together at no cost.

    No bound on them then holds a flow. Only one stays held, to say where they are.
    """
    noise = ties.TIE_ULPS * rounding.eps(level.dtype) * terms
    is_flat = (stocks.curvature == 0) & (jnp.abs(stocks.slope - level) <= noise) & ~is_stuck
    up, down = (
        (is_flat & (stocks.touched != side)).all(axis=-1, keepdims=True)
        for side in (AT_UPPER, AT_LOWER)
    )
    first = (stocks.active != FREE).argmax(axis=-1, keepdims=True)
    active = jnp.where(jnp.arange(level.shape[-1], dtype=first.dtype) == first, stocks.active, FREE)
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


def _element(local: Linearisation, force: Array) -> kkt_system.Element:
    return kkt_system.Element(local.active != FREE, local.curvature, local.d_held, force)


def _stiffness(steps: kkt_system.Steps, stock: Array, level: Array) -> Array:
    """The geometric mean of the free curvatures; without any, a level over a stock."""
    logs: Any = 0
    count: Any = 0
    for x in steps[:2]:
        counts = ~x.is_held & (x.curvature > 0)
        logs += jnp.log(jnp.where(counts, x.curvature, 1)).sum(axis=-1, keepdims=True)
        count += counts.sum(axis=-1, keepdims=True, dtype=level.dtype)
    rise, run = (jnp.abs(x).max(axis=-1, keepdims=True) for x in (level, stock))
    ratio = jnp.where(rise > 0, rise, 1) / jnp.where(run > 0, run, 1)
    return jax.lax.stop_gradient(jnp.where(count > 0, jnp.exp(logs / jnp.maximum(count, 1)), ratio))
