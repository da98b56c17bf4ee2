"""The optimum of a store, checked, and its derivative."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._backends.jax.storage.driver import solve_and_check
from jaxlac._core.arrays import broadcasting
from jaxlac._problem.optimum import FREE
from jaxlac._problem.schedule import CheckedSchedule, StorageProblem, Term, unpacked
from jaxlac._solvers import implicit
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

    def linearised(term: Term, d_term: Term, x: Array, level: Array, state: Array) -> Linearisation:
        d_held = implicit.held_tangent(state, d_term.bounds)
        return Linearisation.of(*term, d_term.cost, d_held, x, level, state, ok)

    levels = level, problem.next_step(retention * level) - level
    flows, stocks = map(
        linearised, problem[:2], d[:2], (y, stock), levels, unpacked(schedule.active)
    )
    d_inflow = given(d.inflow) + given(d.retention) * before
    d_value = flows.d_value(levels[0]) + stocks.d_value(levels[1]) - level * d_inflow
    d_value = d_value.sum(axis=-1, keepdims=True)

    # A change of retention acts on the stock before it as a change of that stock's slope.
    force = stocks.d_slope - problem.next_step(given(d.retention) * level)
    steps = kkt_system.Steps(
        _element(flows, flows.d_slope), _element(stocks, force), retention, d_inflow
    )
    if problem.is_cyclic:
        moves = kkt_system.with_cycle(steps, _stiffness(steps, stock, level))
    else:
        moves = kkt_system.with_start(steps, given(d.start))
        d_value -= (retention * level)[..., :1] * given(d.start)

    d_slopes = (
        x.d_slope + x.curvature * move for x, move in zip((flows, stocks), moves, strict=False)
    )
    dy, d_stock, d_level, d_start, *d_checked = (
        jnp.where(ok, x, 0) for x in (*moves, d_value, *d_slopes)
    )
    zero = implicit.zero_tangent(result)
    d_schedule = zero.schedule._replace(y=dy, stock=d_stock, level=d_level, start=d_start)
    return result, CheckedSchedule._make((d_schedule, *d_checked, zero.residual))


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
