"""A store in the forms that its solver takes, and its answer."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._core import rounding
from jaxlac._core.arrays import is_last, joint_zeros, shift
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.optimum import BOX_BITS, START_SHIFT, STOCK_SHIFT, has_y
from jaxlac._problem.prepared import PreparedCost


class Term(NamedTuple):
    """A cost, and the box in which it is defined. No prefix is bounded."""

    cost: PreparedCost
    bounds: Bounds

    def box(self) -> tuple[Array, Array]:
        """The bounds, with far ones for those that are infinite."""
        far = rounding.far_stock(self.bounds.lower.dtype)
        return self.bounds.lower.clip(-far, far), self.bounds.upper.clip(-far, far)

    def zeros(self, n: int) -> Array:
        """A callable takes the one shape that it was traced for. Any other cost broadcasts."""
        return jnp.zeros(
            self.cost.shape(n) if self.cost.has_callable else n, self.bounds.lower.dtype
        )


class StorageProblem(NamedTuple):
    """A store and its costs in one dtype. `end` is in the stock's bounds.

    The last three have a last axis of length 1.
    """

    flow: Term
    stock: Term
    retention: Array
    inflow: Array
    start: Array | None
    valid: Array
    is_empty: Array
    """Whether the bounds of some step conflict."""

    @property
    def is_cyclic(self) -> bool:
        return self.start is None

    @property
    def terms(self) -> tuple[Term, Term]:
        return self.flow, self.stock

    def next_step(self, x: Array) -> Array:
        """x at the following step. After the last comes the first of a cycle, or else 0."""
        return jnp.where(is_last(x.shape[-1]), x[..., :1] if self.is_cyclic else 0, shift(x, -1, 0))

    def zeros(self, n: int) -> Array:
        """With the shape and placement of y."""
        zeros = joint_zeros(
            (
                self.flow.bounds,
                self.stock.bounds,
                self.retention,
                self.inflow,
                self.start,
                self.flow.zeros(n),
            )
        )
        return joint_zeros(
            [zeros, *(term.cost.slope(zeros + term.zeros(n)) for term in self.terms)]
        )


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
    """A store as a back end takes it. The last three have a last axis of length 1."""

    flow: PiecewiseQuadratic
    stock: PiecewiseQuadratic
    retention: Array
    inflow: Array
    start_lower: Array
    start_upper: Array
    closing_level: Array
    """What a unit of the start costs, and a unit of the last stock earns: a cycle's multiplier."""

    @property
    def n(self) -> int:
        return self.flow.breakpoints.shape[-1]

    @property
    def others(self) -> list[Array]:
        """The arrays that are not the costs'."""
        return [self.retention, self.inflow, self.start_lower, self.start_upper, self.closing_level]

    def as_rows(self) -> list[Array]:
        """Every array, with the entries of a cost end to end along the last axis."""
        tables = [x.reshape(*x.shape[:-2], x.shape[-2] * self.n) for x in (*self.flow, *self.stock)]
        return tables + self.others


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

    @classmethod
    def of_one_call(cls, found: Sequence[Array]) -> "Schedule":
        """From every field but `steps`."""
        return cls._make((*found, jnp.ones_like(found[-1])))

    @classmethod
    def blank(cls, zeros: Array) -> "Schedule":
        count = zeros[..., :1].astype(jnp.int32)
        return cls(zeros, zeros, zeros, zeros.astype(jnp.int8), zeros[..., :1], count, count)

    @property
    def amounts(self) -> tuple[Array, Array]:
        """The arguments of a problem's two `terms`."""
        return self.y, self.stock

    def start_state(self) -> Array:
        return self.active[..., :1] >> START_SHIFT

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
