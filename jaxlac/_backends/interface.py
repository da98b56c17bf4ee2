"""The data that every back end takes and returns."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .. import _rounding
from .._arrays import is_last
from .._constraints import Constraints
from .._placement import on_mesh
from .._solution import Status

# An active set is one int8 a coordinate. Bits 0 and 1 say what holds the coordinate, bits 2 and 3
# which bound pins the prefix that ends there. A sweep's flags keep its outcome in bits 0 and 1.
FREE, AT_LOWER, AT_UPPER, ON_KINK = 0, 1, 2, 3
PIN_LOWER, PIN_UPPER = 4, 8
LOW_BITS, PIN_BITS = 3, 12

# How a segment's search for its level stands. TANGENT: the Newton step is too small for the level
# to hold. COLLAPSED: the bracket is a few floats wide and the sum jumps inside it.
LIVE, SOLVED, TANGENT, COLLAPSED = 0, 1, 2, 3


class Family(enum.IntEnum):
    """Costs that the host back ends invert themselves, each with three parameters (a, b, c)."""

    QUADRATIC = 0
    """Slope b (y - a)."""
    POWER = 1
    """Slope a + b sign(y) |y|^c."""
    POLE = 2
    """Slope -b |y - a|^-c, on the side of a that the sign of b gives."""
    EXPONENTIAL = 3
    """Slope b - (a + b) exp(-c max(y, 0)): a newsvendor with exponential demand."""


class Bounds(NamedTuple):
    """`Constraints` with infinities for absent bounds, and a last axis on `total`."""

    lower: Array
    upper: Array
    prefix_lower: Array
    prefix_upper: Array
    total: Array | None

    @classmethod
    def of(cls, constraints: Constraints, dtype: Any) -> "Bounds":
        def fill(bound: Any, absent: float) -> Array:
            return on_mesh(jnp.array(absent if bound is None else bound, dtype, ndmin=1))

        total = constraints.total
        return cls(
            fill(constraints.lower, -jnp.inf),
            fill(constraints.upper, jnp.inf),
            fill(constraints.prefix_lower, -jnp.inf),
            fill(constraints.prefix_upper, jnp.inf),
            None if total is None else on_mesh(jnp.asarray(total, dtype)[..., None]),
        )

    def box(self, n: int) -> tuple[Array, Array]:
        """The bounds on the coordinates, within the horizon."""
        far = _rounding.horizon(self.lower.dtype, n)
        return jnp.clip(self.lower, -far, far), jnp.clip(self.upper, -far, far)

    def corridor(self, n: int) -> tuple[Array, Array]:
        """The bounds on the prefixes, with the total in place of the last pair."""
        if self.total is None:
            return self.prefix_lower, self.prefix_upper
        last = is_last(n)
        return (
            jnp.where(last, self.total, self.prefix_lower),
            jnp.where(last, self.total, self.prefix_upper),
        )

    def pinned_sums(self, flags: Array) -> Array:
        """The value of each pinned prefix, and 0 elsewhere."""
        low, high = self.corridor(flags.shape[-1])
        return jnp.where(flags & PIN_UPPER, high, jnp.where(flags & PIN_LOWER, low, 0))


class Optimum(NamedTuple):
    """A solved batch. `status` and `steps` have a last axis of length 1.

    A failed member has NaN for y and level, and an empty active set.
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
        """This optimum with the given status, and its failed members blanked."""
        ok = status == Status.OK.value
        y, level = (jnp.where(ok, x, jnp.nan) for x in (self.y, self.level))
        return Optimum(y, level, jnp.where(ok, self.active, 0), status, self.steps)


class Response(NamedTuple):
    """How each coordinate answers a trial level."""

    y: Array
    rate: Array
    """dy/dlevel; for a coordinate on a bound, where it leaves the bound."""
    gap: Array
    """The change of level that frees the coordinate: 0 if it is free, infinite if it is fixed."""


class Search(NamedTuple):
    """A sweep between rounds. All coordinates of a segment hold the same values, but for pins."""

    trial: Array
    low: Array
    high: Array
    flags: Array


def first_failure(*checks: tuple[Array | bool, int | Array]) -> Array:
    """For each member, the status of the first check that any of its coordinates fails."""
    status = jnp.int32(Status.OK)
    for failed, code in reversed(checks):
        failed = jnp.any(jnp.atleast_1d(failed), axis=-1, keepdims=True)
        status = jnp.where(failed, jnp.asarray(code, jnp.int32), status)
    return status
