"""How a cost's coordinates answer a level: the inverse of its slope, clipped to the box."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlac._backends.rounds.inversion import Inversion, between
from jaxlac._backends.rounds.search import Response
from jaxlac._core import rounding
from jaxlac._core.placement import counter
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.cost import Cost, span
from jaxlac._problem.local import next_float


class Responder(NamedTuple):
    """A cost on its box. Arrays have the full shape (*batch, n)."""

    cost: Cost
    lower: Array
    upper: Array
    first: Array
    last: Array
    """The interval in which the inverse is sought."""
    first_slope: Array
    last_slope: Array

    @classmethod
    def of(cls, cost: Cost, bounds: Bounds, zeros: Array) -> "Responder":
        lower, upper = (side + zeros for side in bounds.box(zeros.shape[-1]))
        first, last = span(cost, bounds, zeros)
        ends = (next_float(first, 1), next_float(last, -1)) if cost._may_kink else (first, last)

        def slope(y: Array, outside: float) -> Array:
            undefined = jnp.isnan(cost._slope(y)) | (cost._may_kink & jnp.isnan(cost(y)))
            return jnp.where(undefined, outside, cost._slope(y))

        return cls(
            cost, lower, upper, first, last, slope(ends[0], -jnp.inf), slope(ends[1], jnp.inf)
        )

    def __call__(
        self, level: Array, low: Array, high: Array, guess: Array, live: Array
    ) -> Response:
        """The response, known to lie in [low, high]. Where not `live` its y is `guess`."""
        below, above = level < self.first_slope, level > self.last_slope
        within = jnp.clip(level, self.first_slope, self.last_slope)
        fixed = self.lower >= self.upper
        if (y := self.cost._inverse(within)) is not None:
            smooth = jnp.ones_like(live)
        else:
            # On a linear piece that starts at a bound, the bound will do.
            below |= (level == self.first_slope) & (self.first == self.lower)
            above |= (level == self.last_slope) & (self.last == self.upper) & ~below
            y, smooth = self._search(level, low, high, guess, live & ~(below | above | fixed))
        y = jnp.where(below, self.lower, jnp.where(above, self.upper, y))
        y = jnp.where(live, jnp.clip(y, low, high), guess)
        curvature = self.cost._curvature(y)
        rate = jnp.where(smooth & ~jnp.isnan(curvature), 1 / jnp.maximum(curvature, 0), 0)
        # The horizon is no real bound, and says nothing about the next level.
        beyond = jnp.abs(y) >= rounding.horizon(y.dtype, y.shape[-1])
        gap = jnp.where(fixed, jnp.inf, jnp.where(beyond, 0, within - level))
        return Response(y, jnp.where(beyond, jnp.inf, jnp.abs(rate)), gap)

    def _search(
        self, level: Array, low: Array, high: Array, guess: Array, wanted: Array
    ) -> tuple[Array, Array]:
        """The y at which the slope is `level`, and where that is a root and not a jump."""
        # Where the slope is 0 far out, look for where it becomes so: the cost may only be fading.
        flat_right = (level == 0) & (self.last_slope == 0)
        flat_left = (level == 0) & (self.first_slope == 0)
        side = flat_right.astype(level.dtype) - flat_left.astype(level.dtype)
        low, high = jnp.maximum(low, self.first), jnp.minimum(high, self.last)
        inside = (guess >= low) & (guess <= high) & (guess > self.first) & (guess < self.last)
        start = jnp.where(inside, guess, between(low, high, counter()))
        y, smooth = Inversion(self.cost._slope, level, low, high, start, side).run(wanted)

        nearby = jnp.abs(self.cost._slope(y * (1 - 1 / 64)))
        faded = rounding.faded(y.dtype)
        fades = (side * y > 0) & (nearby < faded) & (jnp.abs(y) >= faded)
        return jnp.where(fades, jnp.where(side > 0, self.upper, self.lower), y), smooth
