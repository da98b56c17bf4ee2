"""Inverting a slope that has no formula for it, by Newton steps inside a bracket."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._core import bisection, rounding
from jaxlac._core.placement import counter
from jaxlac._problem.cost import Breakpoint

# The search keeps the length of its last Newton step, or one of these.
AT_ROOT, AT_JUMP, BISECTED = -1.0, -2.0, jnp.inf


class Iterate(NamedTuple):
    y: Array
    low: Array
    high: Array
    stride: Array
    curvature: Array
    """At the point before y. It is NaN only if the slope there was."""
    steps: Array


class Inversion(NamedTuple):
    """The search for `slope(y) = level` between `low` and `high`."""

    slope: Callable[[Array], Array]
    level: Array
    low: Array
    high: Array
    start: Array
    defined: Array
    """The search heads for this point from wherever the slope is NaN."""
    side: Array
    """Where the slope equals the level: +1 to search on to the left, -1 to the right, 0 to stop."""

    def run(self, wanted: Array) -> tuple[Array, Array]:
        """y, and where it is a root and not a jump."""
        zeros = jnp.zeros_like(self.start)
        stride = jnp.where(wanted, zeros + BISECTED, AT_ROOT)
        y, low, high, stride, *_ = jax.lax.while_loop(
            lambda state: (state.stride > 0).any() & (state.steps < rounding.MAX_ITERATIONS),
            self.step,
            Iterate(self.start, self.low, self.high, stride, zeros, counter()),
        )
        # A jump may be one out of the cost's domain. Then the other end is the one to keep.
        outside = (stride == AT_JUMP) & ~jnp.isfinite(self.slope(y))
        return jnp.where(outside, jnp.where(y < high, high, low), y), stride != AT_JUMP

    def step(self, old: Iterate) -> Iterate:
        y, eps = old.y, rounding.eps(old.y.dtype)
        slope, curvature = jax.jvp(self.slope, (y,), (jnp.ones_like(y),))
        excess = slope - self.level
        # A formula such as sqrt(y**2) has a NaN slope at one point, so look beside the first NaN.
        aside = y + bisection.resolution(y) + rounding.tiny(y.dtype) ** 0.5
        sidesteps = jnp.isnan(excess) & ~jnp.isnan(old.curvature) & (aside < old.high)
        sign = jnp.where(sidesteps, jnp.nan, self._sign(y, excess))
        low, high = jnp.where(sign < 0, y, old.low), jnp.where(sign > 0, y, old.high)

        move, ulp = excess / curvature, eps * jnp.abs(y)
        usable = (curvature > 0) & (curvature < jnp.inf) & (excess != 0)
        short = usable & (jnp.abs(move) <= rounding.LAST_STEP_ULPS * ulp)
        # Beside a pole a step is short however far the root is. There it changes the curvature.
        steady = (old.stride < BISECTED) & (jnp.abs(curvature - old.curvature) < curvature / 4)
        noise = eps * jnp.abs(self.level)
        closed = high - low <= rounding.INVERSION_ULPS * ulp + rounding.tiny(y.dtype)
        last = short & (steady | closed | (jnp.abs(excess) < rounding.LAST_STEP_ULPS * noise))
        # A last step beyond the bracket tolerance could cross a kink, so the first one is
        # evaluated.
        repeated = old.stride <= rounding.LAST_STEP_ULPS * ulp
        last &= (jnp.abs(move) <= bisection.resolution(y)) | repeated
        root = last | (sign == 0) | (jnp.abs(excess) < 2 * noise)

        # Newton is kept while its steps at least halve. Each moves y by a float at least.
        stride = jnp.maximum(jnp.abs(move), ulp)
        target = jnp.where(move > 0, y - stride, y + stride)
        newton = usable & (target > low) & (target < high) & (stride <= old.stride / 2)
        ahead = jnp.where(
            newton, target, jnp.where(sidesteps, aside, between(low, high, old.steps))
        )
        ahead = jnp.where(
            root, jnp.where(last, y - move, y), jnp.where(closed, self._end(low, high), ahead)
        )
        stride = jnp.where(
            root, AT_ROOT, jnp.where(closed, AT_JUMP, jnp.where(newton, stride, BISECTED))
        )

        going = old.stride > 0
        ahead, stride = jnp.where(going, ahead, y), jnp.where(going, stride, old.stride)
        curvature = jnp.where(jnp.isnan(curvature), jnp.inf, curvature)
        curvature = jnp.where(jnp.isnan(excess), excess, curvature)
        return Iterate(ahead, low, high, stride, curvature, old.steps + 1)

    def _sign(self, y: Array, excess: Array) -> Array:
        """Positive if y is past the root."""
        lost = jnp.where(y > self.defined, 1, -1).astype(y.dtype)
        return jnp.where(jnp.isnan(excess), lost, jnp.where(excess == 0, self.side, excess))

    def _end(self, low: Array, high: Array) -> Array:
        """The end of a closed bracket to return.

        An original end is preferred, or y would drift off a kink from round to round.
        """
        lowest = (high != self.high) & ((low == self.low) | (jnp.abs(low) < jnp.abs(high)))
        return jnp.where(lowest, low, high)


def on_integers(
    slope: Callable[[Array], Array], level: Array, bracket: Any, wanted: Array
) -> Breakpoint:
    """For a slope that changes at integers only. Two steps in three follow the secant.

    `bracket` is low, high, and the slopes just inside each.
    """

    def going(low: Array, high: Array) -> Array:
        size = jnp.minimum(jnp.abs(low), jnp.abs(high))
        return wanted & (
            high - low
            > jnp.where(size < rounding.max_exact_integer(low.dtype), 1, bisection.resolution(size))
        )

    def step(state: Any) -> Any:
        low, high, below, above, count = state
        secant = low + (level - below) / (above - below) * (high - low)
        usable = jnp.isfinite(above - below) & jnp.isfinite(secant) & (count % 3 != 2)
        usable &= jnp.maximum(-low, high) < rounding.max_argument(low.dtype)
        probe = jnp.clip(
            jnp.floor(jnp.where(usable, secant, between(low, high, count))), low + 1, high - 1
        )
        found = slope(probe)
        # On a linear piece, or outside the cost's domain, go towards 0.
        past = (found > level) | ((probe >= 0) & ~(found < level))
        lowers, raises = going(low, high) & past, going(low, high) & ~past
        low, below = jnp.where(raises, probe, low), jnp.where(raises, found, below)
        return (
            low,
            jnp.where(lowers, probe, high),
            below,
            jnp.where(lowers, found, above),
            count + 1,
        )

    low, high, *slopes = bracket
    _, y, below, above, _ = jax.lax.while_loop(
        lambda state: going(*state[:2]).any() & (state[-1] < 3 * rounding.MAX_ITERATIONS),
        step,
        (jnp.floor(low), jnp.ceil(high) - 1, *slopes, counter()),
    )
    return Breakpoint(y, below, above)


def between(low: Array, high: Array, count: Array) -> Array:
    near, far = (extreme(jnp.abs(low), jnp.abs(high)) for extreme in (jnp.minimum, jnp.maximum))
    is_open = far >= rounding.max_argument(far.dtype)
    middle = bisection.bisect(near, far, near, is_open, bisection.growth_in(2 * count, far))
    return jnp.where((low < 0) & (high > 0), 0, jnp.where(low < 0, -middle, middle))
