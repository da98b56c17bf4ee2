"""A store in the forms that its solver takes, and its answer."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._core import rounding
from jaxlac._core.arrays import is_last, shift
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.optimum import BOX_BITS, STOCK_SHIFT, has_y
from jaxlac._problem.prepared import PreparedCost
from jaxlac._tracing.switches import MAX_SWITCHES

# So many breakpoints are merged into a sorted list one at a time, which is quicker than a sort.
FEW_BREAKPOINTS = 24


class Term(NamedTuple):
    """A cost, and the box in which it is defined. No prefix is bounded."""

    cost: PreparedCost
    bounds: Bounds

    def box(self) -> tuple[Array, Array]:
        """The bounds, with far ones for those that are infinite."""
        far = rounding.far_stock(self.bounds.lower.dtype)
        return self.bounds.lower.clip(-far, far), self.bounds.upper.clip(-far, far)

    def is_exact(self, switches: int) -> bool:
        """Whether the cost is known to equal its surrogate, if it has so many switches."""
        structure = self.cost.structure
        may_hide_one = structure.hidden_switches or structure.custom_rules
        return self.cost.traits.piecewise_quadratic and not may_hide_one and switches < MAX_SWITCHES

    def breakpoints(self, is_flow: bool) -> list[Array]:
        """Those of the cost, as rising runs. A surrogate adds 0 itself for a flow."""
        lacks_zero = self.cost.traits.kinks_at_zero and not is_flow
        return self.cost.breakpoints() + [jnp.zeros((1, 1), self.bounds.lower.dtype)] * lacks_zero

    def zeros(self, n: int) -> Array:
        """A callable takes the one shape that it was traced for. Any other cost broadcasts."""
        return jnp.zeros(
            self.cost.shape(n) if self.cost.has_callable else n, self.bounds.lower.dtype
        )


class StorageProblem(NamedTuple):
    """A store and its costs in one dtype. `end` is in the stock's bounds.

    The last two have a last axis of length 1.
    """

    flow: Term
    stock: Term
    retention: Array
    inflow: Array
    start: Array | None
    status: Array
    """INVALID for a parameter out of range, INFEASIBLE if a step's bounds conflict, or else OK."""

    @property
    def is_cyclic(self) -> bool:
        return self.start is None

    @property
    def terms(self) -> tuple[Term, Term]:
        return self.flow, self.stock

    def next_step(self, x: Array) -> Array:
        """x at the following step. After the last comes the first of a cycle, or else 0."""
        return jnp.where(is_last(x.shape[-1]), x[..., :1] if self.is_cyclic else 0, shift(x, -1, 0))


class PiecewiseQuadratic(NamedTuple):
    """A convex cost whose slope is linear between breakpoints, the outer two of which are bounds.

    Each array is finite, and has shape (*batch, entries, n). An interval may be empty. 0 is a
    breakpoint, except in a piecewise-linear cost on the stock.
    """

    breakpoints: Array
    start_slopes: Array
    end_slopes: Array
    """Just inside each end of each interval."""

    @property
    def intervals(self) -> int:
        return self.start_slopes.shape[-2]


class QuadraticStore(NamedTuple):
    """A store as a back end takes it. A cycle has no start; any other's has a last axis of 1."""

    flow: PiecewiseQuadratic
    stock: PiecewiseQuadratic
    retention: Array
    inflow: Array
    start: Array | None

    @property
    def n(self) -> int:
        return self.flow.breakpoints.shape[-1]

    def as_rows(self) -> list[Array]:
        """Every array, with the entries of a cost end to end along the last axis."""
        tables = [x.reshape(*x.shape[:-2], x.shape[-2] * self.n) for x in (*self.flow, *self.stock)]
        return tables + jax.tree.leaves((self.retention, self.inflow, self.start))


class Schedule(NamedTuple):
    """A solved batch of stores. The last three have a last axis of length 1."""

    y: Array
    stock: Array
    level: Array
    """Minus the price: the marginal cost of a unit in the store. It is not how full that is."""
    active: Array
    start: Array
    status: Array
    steps: Array
    """How often the dynamic programme was run."""

    @property
    def amounts(self) -> tuple[Array, Array]:
        """The arguments of a problem's two `terms`."""
        return self.y, self.stock

    def previous_stock(self) -> Array:
        return jnp.where(jnp.arange(self.y.shape[-1]) == 0, self.start, shift(self.stock, 1, 0))

    def largest_amount(self, inflow: Array | float = 0) -> Array:
        largest = jnp.maximum(jnp.maximum(jnp.abs(self.y), jnp.abs(self.stock)), jnp.abs(inflow))
        return largest.max(axis=-1, keepdims=True)

    def net_gain(self, retention: Array, inflow: Array) -> tuple[Array, Array]:
        """The last stock less the start, as a sum of the flows, and the size of its terms.

        If the stock is much larger than the flows, this keeps digits that the difference loses.
        """
        leak = (1 - retention) * self.previous_stock()
        sizes = jnp.abs(self.y) + jnp.abs(inflow) + jnp.abs(leak)
        return (self.y + inflow - leak).sum(-1, keepdims=True), sizes.sum(-1, keepdims=True)

    def is_far(self) -> Array:
        """Whether it has gone out to where an infinite bound is cut off."""
        return self.largest_amount() >= rounding.far_stock(self.y.dtype) / 4


class CheckedSchedule(NamedTuple):
    """A `Schedule` with its final status, its value, both costs' slopes and its residual."""

    schedule: Schedule
    value: Array
    flow_slope: Array
    stock_slope: Array
    residual: Array

    def without_failures(self) -> "CheckedSchedule":
        """A member without an answer gets NaN, and nothing active."""

        def kept(x: Array) -> Array:
            if x.dtype == jnp.int32:
                return x
            return jnp.where(has_y(self.schedule.status), x, 0 if x.dtype == jnp.int8 else jnp.nan)

        return jax.tree.map(kept, self)


def packed(flow_state: Array, stock_state: Array) -> Array:
    """A store's active set, from what holds each flow and each stock."""
    return flow_state.astype(jnp.int8) | stock_state.astype(jnp.int8) << STOCK_SHIFT


def unpacked(active: Array) -> tuple[Array, Array]:
    return active & BOX_BITS, active >> STOCK_SHIFT & BOX_BITS


def merged(runs: Sequence[Array], is_sorted_later: bool = False) -> Array:
    """One rising run from several, along the last axis but one. With `is_sorted_later`, a few
    breakpoints may be out of order."""
    longest, *others = sorted(runs, key=lambda run: -run.shape[-2])
    if not others:
        return longest
    rest = _joined(*others)
    if rest.shape[-2] > FEW_BREAKPOINTS:
        return jnp.sort(_joined(longest, rest), axis=-2)
    if is_sorted_later:
        return _joined(longest, rest)

    def insert(run: Array, x: Array) -> tuple[Array, None]:
        before = jnp.concatenate(
            [jnp.full_like(run[..., :1, :], -jnp.inf), run[..., :-1, :]], axis=-2
        )
        return jnp.clip(x[..., None, :], before, run), None

    padded = _joined(longest, jnp.full_like(rest, jnp.inf))
    return jax.lax.scan(insert, padded, jnp.moveaxis(rest, -2, 0))[0]


def _joined(*runs: Array) -> Array:
    zeros = sum(jnp.zeros_like(run[..., :1, :]) for run in runs if run.shape[-2])
    return jnp.concatenate([run + zeros for run in runs], axis=-2)
