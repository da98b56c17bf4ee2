"""A cost's response to a level: the inverse of its slope, clipped to the box."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlac._backends.jax.rounds.search import Response
from jaxlac._core import rounding
from jaxlac._core.placement import counter
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.cost import Breakpoint
from jaxlac._problem.inversion import Inversion, between, on_integers
from jaxlac._problem.local import beside, next_float
from jaxlac._problem.prepared import PreparedCost


class Interval(NamedTuple):
    """Where a piecewise-linear cost's y can still lie, and its slopes just inside each end."""

    low: Array
    high: Array
    first: Array
    last: Array


class Responder(NamedTuple):
    """A cost on its box. Arrays have the full shape (*batch, n)."""

    cost: PreparedCost
    lower: Array
    upper: Array
    first: Array
    last: Array
    """The interval in which the inverse is sought."""
    first_slope: Array
    last_slope: Array

    @classmethod
    def of(cls, cost: PreparedCost, bounds: Bounds, zeros: Array) -> "Responder":
        lower, upper = (side + zeros for side in bounds.box(zeros.shape[-1]))
        first, last = cost.evaluation_interval(bounds, zeros)
        ends = (
            (next_float(first, 1), next_float(last, -1)) if cost.traits.may_kink else (first, last)
        )

        def slope(y: Array, outside: float) -> Array:
            """A callable's slope may be finite even where its value is not, so test both."""
            undefined = jnp.isnan(cost.slope(y)) | (cost.has_callable & ~(cost.value(y) < jnp.inf))
            return jnp.where(undefined, outside, cost.slope(y))

        # The slope of a linear piece may fall by rounding.
        least, most = slope(ends[0], -jnp.inf), slope(ends[1], jnp.inf)
        return cls(cost, lower, upper, first, last, least, jnp.maximum(least, most))

    def __call__(
        self, level: Array, low: Array, high: Array, guess: Array, live: Array
    ) -> Response:
        """The response, known to lie in [low, high]. Where not `live` its y is `guess`."""
        below, above = level < self.first_slope, level > self.last_slope
        within = jnp.clip(level, self.first_slope, self.last_slope)
        fixed = self.lower >= self.upper
        if (y := self.cost.inverse(within)) is not None:
            smooth = jnp.ones_like(live)
        else:
            # On a linear piece that starts at a bound, the bound will do.
            below |= (level == self.first_slope) & (self.first == self.lower)
            above |= (level == self.last_slope) & (self.last == self.upper) & ~below
            y, smooth = self._search(level, low, high, guess, live & ~(below | above | fixed))
        y = jnp.where(below, self.lower, jnp.where(above, self.upper, y))
        y = jnp.where(live, jnp.clip(y, low, high), guess)
        curvature = self.cost.curvature(y)
        rate = jnp.where(smooth & ~jnp.isnan(curvature), 1 / jnp.maximum(curvature, 0), 0)
        # Big M is not a real bound, so a coordinate there gives no Newton step.
        beyond = jnp.abs(y) >= rounding.big_m(y.dtype, y.shape[-1])
        to_breakpoint = jnp.where(fixed, jnp.inf, jnp.where(beyond, 0, within - level))
        return Response(y, jnp.where(beyond, jnp.inf, jnp.abs(rate)), to_breakpoint)

    def breakpoint(self, level: Array, interval: Interval, live: Array) -> Breakpoint:
        """The response of a piecewise-linear cost, where it is `live`."""
        low, high = (
            (level < interval.first) | (interval.low >= interval.high),
            level > interval.last,
        )
        if (found := self.cost.breakpoint(level)) is None:
            far = rounding.big_m(level.dtype, level.shape[-1])
            low |= (level == interval.first) & (interval.low > -far)
            high |= (level == interval.last) & (interval.high < far)
            found = self._search_breakpoint(level, interval, live & ~(low | high))
        y = jnp.where(
            low,
            interval.low,
            jnp.where(high, interval.high, jnp.clip(found.y, interval.low, interval.high)),
        )
        below = jnp.where(low | high, interval.last, jnp.fmin(found.below, level))
        return Breakpoint(
            y, below, jnp.where(low | high, interval.first, jnp.fmax(found.above, level))
        )

    def _search_breakpoint(self, level: Array, interval: Interval, wanted: Array) -> Breakpoint:
        if not self.cost.traits.integer_breakpoints:
            y, _ = self._search(level, interval.low, interval.high, jnp.nan * level, wanted)
            return Breakpoint(y, *map(self.cost.slope, beside(y)))
        low, high = jnp.maximum(interval.low, self.first), jnp.minimum(interval.high, self.last)
        found = on_integers(
            self.cost.slope, level, (low, high, interval.first, interval.last), wanted
        )
        nearby = jnp.where(found.y > 0, found.below, found.above)
        return found._replace(y=self._past_underflow(found.y, nearby, self._flat_side(level)))

    def _flat_side(self, level: Array) -> Array:
        """At a level of 0, search for where a flat end starts: the slope may have underflowed."""
        flat_right = (level == 0) & (self.last_slope == 0)
        flat_left = (level == 0) & (self.first_slope == 0)
        return flat_right.astype(level.dtype) - flat_left.astype(level.dtype)

    def _past_underflow(self, y: Array, nearby: Array, side: Array) -> Array:
        """If the slope `nearby` is about to underflow, the cost still falls: go to the bound."""
        threshold = rounding.near_underflow(y.dtype)
        underflows = (side * y >= threshold) & (jnp.abs(nearby) < threshold)
        return jnp.where(underflows, jnp.where(side > 0, self.upper, self.lower), y)

    def _search(
        self, level: Array, low: Array, high: Array, guess: Array, wanted: Array
    ) -> tuple[Array, Array]:
        """The y at which the slope is `level`, and where that is a root and not a jump."""
        side = self._flat_side(level)
        low, high = jnp.maximum(low, self.first), jnp.minimum(high, self.last)
        inside = (guess >= low) & (guess <= high) & (guess > self.first) & (guess < self.last)
        start = jnp.where(inside, guess, between(low, high, counter()))
        defined = jnp.where(inside, guess, self._likely_defined())
        y, smooth = Inversion(self.cost.slope, level, low, high, start, defined, side).run(wanted)
        nearby = self.cost.slope(y * (1 - rounding.UNDERFLOW_PROBE))
        return self._past_underflow(y, nearby, side), smooth

    def _likely_defined(self) -> Array:
        """An end of the interval at which the slope is finite, or else a point between them."""
        middle = between(self.first, self.last, counter())
        middle = jnp.where(jnp.isfinite(self.last_slope), self.last, middle)
        return jnp.where(jnp.isfinite(self.first_slope), self.first, middle)
