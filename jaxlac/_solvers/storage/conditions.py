"""The optimality conditions of a store, tested with its true costs and not their surrogates."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlac._backends.kkt.residual import stationarity_errors, tolerance
from jaxlac._backends.kkt.status import CostCheck
from jaxlac._core import rounding
from jaxlac._problem.local import LocalSlopes, beside, values_at
from jaxlac._problem.optimum import AT_LOWER, AT_UPPER, FREE, ON_KINK
from jaxlac._problem.schedule import Schedule, StorageProblem, Term, unpacked
from jaxlac._solvers.storage.surrogate import is_exact, switch_terms


class Condition(NamedTuple):
    """Stationarity of one cost term: `level` is a subgradient of it at x, given its bounds."""

    term: Term
    x: Array
    level: Array
    state: Array
    x_terms: Array
    level_terms: Array
    """The sizes of what x and the level were computed from, which sets their rounding."""

    def errors(self) -> Array:
        cost, bounds = self.term
        terms = self.level_terms + cost.slope_terms(self.x)
        return stationarity_errors(cost, self.x, self.level, bounds, terms, self.x_terms)

    def local(self, extra_margin: Any = 0) -> LocalSlopes:
        return LocalSlopes.of(self.term.cost, self.x, self.level, self.term.bounds, extra_margin)

    def values(self) -> Array:
        return values_at(self.term.cost, self.x, self.level, self.term.bounds)

    def true_state(self) -> Array:
        """x's active bounds and kinks under the true cost, not under its surrogate."""
        share = tolerance(self.x.dtype)
        _, left, right = self.local(share * (jnp.abs(self.x) + self.x_terms))
        noise = share * (jnp.abs(self.level) + self.level_terms)
        inside = (left + noise < self.level) & (self.level < right - noise)
        kinked = (left < right) & ((self.state == ON_KINK) | inside)
        on_bound = (self.state == AT_LOWER) | (self.state == AT_UPPER)
        return jnp.where(on_bound, self.state, jnp.where(kinked, ON_KINK, FREE))

    def check(self) -> CostCheck:
        """The level is clipped to the slopes beside x, so that its own error refutes nothing."""
        (cost, bounds), level = self.term, self.level
        if cost.structure.needs_value_check:
            before, after = beside(self.x)
            left, right = cost.slope(before), cost.slope(after)
            level = jnp.where((before > bounds.lower) & (level < left), left, level)
            level = jnp.where((after < bounds.upper) & (level > right), right, level)
        return CostCheck.of(cost, self.x, level, bounds)

    def has_underflowed(self) -> Array:
        """Whether x has stopped only because a slope such as that of exp(-x) has vanished."""
        cost, bounds = self.term
        slope = cost.slope(self.x * (1 - rounding.UNDERFLOW_PROBE))
        is_open = jnp.where(self.x > 0, bounds.upper == jnp.inf, bounds.lower == -jnp.inf)
        faint = jnp.abs(slope) < rounding.near_underflow(self.x.dtype)
        return is_open & faint & (jnp.sign(slope) * self.x < 0) & (self.level == 0)


def conditions(problem: StorageProblem, schedule: Schedule) -> tuple[Condition, Condition]:
    """Those on the flow and on the stock."""
    y, stock, level = schedule.y, schedule.stock, schedule.level
    later = problem.next_step(problem.retention * level)
    amounts = rounding.ROUNDING_SHARE * (jnp.abs(stock) + jnp.abs(problem.inflow)) + _mean_size(y)
    levels = _mean_size(level)
    flow_state, stock_state = unpacked(schedule.active)
    stock_terms = levels + jnp.abs(later) + jnp.abs(level)
    flow_kinks, stock_kinks = (
        rounding.ROUNDING_SHARE * switch_terms(term.cost, x) if is_exact(term, y.shape[-1]) else 0
        for term, x in ((problem.flow, y), (problem.stock, stock))
    )
    return (
        Condition(problem.flow, y, level, flow_state, amounts + flow_kinks, levels),
        Condition(
            problem.stock, stock, later - level, stock_state, amounts + stock_kinks, stock_terms
        ),
    )


def kkt_residual(problem: StorageProblem, schedule: Schedule) -> Array:
    """The largest relative error in stationarity, or in the balance of a step or of a cycle."""
    flow, stock = conditions(problem, schedule)
    carried = problem.retention * schedule.previous_stock() + problem.inflow
    size = schedule.largest_amount(problem.inflow) + rounding.safe_min(schedule.y.dtype)
    imbalance = jnp.abs(schedule.stock - carried - schedule.y) / size
    if problem.is_cyclic:
        gain, terms = schedule.net_gain(problem.retention, problem.inflow)
        terms += rounding.kernel_share(size.dtype) * size
        imbalance = jnp.maximum(
            imbalance, jnp.abs(gain) / jnp.maximum(terms, rounding.safe_min(size.dtype))
        )
    errors = jnp.maximum(imbalance, jnp.maximum(flow.errors(), stock.errors()))
    return errors.max(axis=-1, keepdims=True)


def _mean_size(x: Array) -> Array:
    return jnp.abs(x).mean(axis=-1, keepdims=True)
