"""A solved batch: y, its levels, its active set and its status."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlac._problem.solution import Status

# An active set is one int8 a coordinate. Bits 0 and 1 say what holds the coordinate, bits 2 and 3
# which bound pins the prefix that ends there.
FREE, AT_LOWER, AT_UPPER, ON_KINK = 0, 1, 2, 3
PIN_LOWER, PIN_UPPER = 4, 8
BOX_BITS, PIN_BITS = 3, 12
# For a store, bits 0 and 1 are about the flow, and the next two say the same about the stock.
STOCK_SHIFT = 2


class Optimum(NamedTuple):
    """A solved batch. `status` and `steps` have a last axis of length 1.

    A failed member has NaN for y and level, and an empty active set, unless it is only inaccurate.
    """

    y: Array
    level: Array
    active: Array
    status: Array
    steps: Array

    @property
    def ok(self) -> Array:
        return self.status == Status.OK.value

    def failing(self, status: Array) -> "Optimum":
        """This optimum with the given status, and NaN in its failed members."""
        ok = has_y(status)
        y, level = (jnp.where(ok, x, jnp.nan) for x in (self.y, self.level))
        return Optimum(y, level, jnp.where(ok, self.active, 0), status, self.steps)


class CheckedOptimum(NamedTuple):
    """An `Optimum` with its final status, value, slope and residual. Those are NaN without a y."""

    optimum: Optimum
    value: Array
    slope: Array
    """At y. On a kink, to its left."""
    residual: Array

    def failing(self, status: Array) -> "CheckedOptimum":
        kept = (
            jnp.where(has_y(status), x, jnp.nan) for x in (self.value, self.slope, self.residual)
        )
        return CheckedOptimum(self.optimum.failing(status), *kept)


def has_y(status: Array) -> Array:
    """Whether a member with this status keeps its answer."""
    return (status == Status.OK.value) | (status == Status.INACCURATE.value)


def first_failure(*checks: tuple[Array | bool, int | Array]) -> Array:
    """For each member, the status of the first check that any of its coordinates fails."""
    status = jnp.int32(Status.OK)
    for failed, code in reversed(checks):
        failed = jnp.any(jnp.atleast_1d(failed), axis=-1, keepdims=True)
        status = jnp.where(failed, jnp.asarray(code, jnp.int32), status)
    return status
