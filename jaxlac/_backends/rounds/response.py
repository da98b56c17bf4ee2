"""How a cost's coordinates answer a level: the inverse of its slope, clipped to the box."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._backends.rounds import trials
from jaxlac._backends.rounds.search import Response
from jaxlac._core import rounding
from jaxlac._core.placement import counter
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.cost import Cost, span
from jaxlac._problem.local import beside

# As for levels: up to 32 steps for the exponent and 64 for the digits, at least every other step.
MAX_ITERATIONS = 200
# The search keeps the length of its last step, or one of these once it has ended.
AT_ROOT, AT_JUMP = -1.0, -2.0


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
        ends = (beside(first)[1], beside(last)[0]) if cost._may_kink else (first, last)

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
        """Safeguarded Newton on slope(y) = level. Also says where it found a root, not a jump."""
        eps = rounding.eps(level.dtype)
        given = low, high = jnp.maximum(low, self.first), jnp.minimum(high, self.last)
        # Where the slope is 0 far out, look for where it becomes so: the cost may only be fading.
        flat_right = (level == 0) & (self.last_slope == 0)
        flat_left = (level == 0) & (self.first_slope == 0)
        side = flat_right.astype(level.dtype) - flat_left.astype(level.dtype)

        def step(state: Any) -> Any:
            y, low, high, stride, count = state
            slope, curvature = jax.jvp(self.cost._slope, (y,), (jnp.ones_like(y),))
            excess = slope - level
            # A NaN means that y has left the cost's domain: go back towards the start, or up.
            lost = jnp.where(y > start, 1, -1).astype(y.dtype)
            sign = jnp.where(jnp.isnan(excess), lost, jnp.where(excess == 0, side, excess))
            low, high = jnp.where(sign < 0, y, low), jnp.where(sign > 0, y, high)
            move = excess / curvature
            usable = (curvature > 0) & (curvature < jnp.inf) & (excess != 0)
            # After a step this small the error is its square, or the noise in the slope.
            final = usable & (jnp.abs(move) <= eps**0.75 * jnp.abs(y))
            root = (sign == 0) | final | (jnp.abs(excess) < 2 * eps * jnp.abs(level))
            jump = high - low <= trials.grain(y)
            # Newton is kept while its steps at least halve.
            newton = usable & (y - move > low) & (y - move < high) & (jnp.abs(move) <= stride / 2)
            ahead = jnp.where(newton, y - move, self._between(low, high, count))
            # An end that came from an earlier round is kept, or y would creep away from a kink.
            lowest = (high != given[1]) & ((low == given[0]) | (jnp.abs(low) < jnp.abs(high)))
            last = jnp.where(root, jnp.where(final, y - move, y), jnp.where(lowest, low, high))
            ahead = jnp.where(stride > 0, jnp.where(root | jump, last, ahead), y)
            moved = jnp.where(
                root, AT_ROOT, jnp.where(jump, AT_JUMP, jnp.where(newton, jnp.abs(move), jnp.inf))
            )
            return ahead, low, high, jnp.where(stride > 0, moved, stride), count + 1

        def unfinished(state: Any) -> Array:
            return (state[-2] > 0).any() & (state[-1] < MAX_ITERATIONS)

        inside = (guess >= low) & (guess <= high) & (guess > self.first) & (guess < self.last)
        start = jnp.where(inside, guess, self._between(low, high, counter()))
        state = (
            start,
            low,
            high,
            jnp.where(wanted, jnp.full_like(start, jnp.inf), AT_ROOT),
            counter(),
        )
        y, _, _, stride, *_ = jax.lax.while_loop(unfinished, step, state)

        nearby = jnp.abs(self.cost._slope(y * (1 - 1 / 64)))
        fades = (side * y > 0) & (nearby < rounding.faded(y.dtype)) & ~_is_faint(y)
        return jnp.where(fades, jnp.where(side > 0, self.upper, self.lower), y), stride != AT_JUMP

    def _between(self, low: Array, high: Array, count: Array) -> Array:
        near, far = (pick(jnp.abs(low), jnp.abs(high)) for pick in (jnp.minimum, jnp.maximum))
        is_open = far >= rounding.reach(far.dtype)
        middle = trials.bisect(near, far, near, is_open, trials.growth_in(2 * count, far))
        return jnp.where((low < 0) & (high > 0), 0, jnp.where(low < 0, -middle, middle))


def _is_faint(y: Array) -> Array:
    return jnp.abs(y) < rounding.faded(y.dtype)
