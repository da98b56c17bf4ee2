"""The face of the set that y is on: which constraints hold it, and how far it can go."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlac._backends.interface import Backend
from jaxlac._core import rounding
from jaxlac._core.arrays import shift
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.optimum import (
    AT_LOWER,
    AT_UPPER,
    BOX_BITS,
    FREE,
    PIN_BITS,
    PIN_LOWER,
    PIN_UPPER,
)


class Slacks(NamedTuple):
    """From y to each of its bounds: 0 where it is on one, to rounding."""

    below: Array
    above: Array
    prefix_below: Array
    prefix_above: Array
    backend: Backend

    @classmethod
    def of(cls, y: Array, bounds: Bounds, backend: Backend) -> "Slacks":
        (sums, abs_sum), (low, high) = (
            map(backend.running_sum, (y, jnp.abs(y))),
            bounds.prefix_bounds(len(y)),
        )
        tolerance = rounding.SUM_ULPS * rounding.eps(y.dtype) * abs_sum
        # An equality is met from both sides, however its sum has been rounded.
        tolerance = jnp.where(low >= high, jnp.inf, tolerance)
        below, above = (jnp.maximum(slacks, 0) for slacks in (y - bounds.lower, bounds.upper - y))
        under, over = (
            jnp.where(slacks > tolerance, slacks, 0) for slacks in (sums - low, high - sums)
        )
        return cls(below, above, under, over, backend)

    @property
    def clearance(self) -> Array:
        """The distance to the nearer end of the box or, from on that end, to the other."""
        nearest = jnp.minimum(self.below, self.above)
        return jnp.where(nearest > 0, nearest, jnp.maximum(self.below, self.above))

    def holding(self, face: Array) -> Array:
        """The part of a face that y is on."""
        held, pin = face & BOX_BITS, face & PIN_BITS
        on_bound = jnp.where(held == AT_UPPER, self.above, self.below) == 0
        on_prefix = jnp.where(pin == PIN_UPPER, self.prefix_above, self.prefix_below) == 0
        return jnp.where(on_bound, held, FREE) | jnp.where(on_prefix, pin, 0)

    def on_pins(self, face: Array) -> "Slacks":
        """With no slack at the face's pins, which a projection meets only to its own rounding."""
        return self._replace(
            prefix_below=jnp.where(face & PIN_LOWER, 0, self.prefix_below),
            prefix_above=jnp.where(face & PIN_UPPER, 0, self.prefix_above),
        )

    def cone(self, bounds: Bounds) -> Bounds:
        """The directions in which y can move a little."""
        slacks = self.below, self.above, self.prefix_below, self.prefix_above
        below, above, prefix_below, prefix_above = (jnp.where(x > 0, jnp.inf, x) for x in slacks)
        total = None if bounds.total is None else jnp.zeros_like(bounds.total)
        return Bounds(-below, above, -prefix_below, prefix_above, total)

    def strictly_complementary(
        self, face: Array, gradient: Array, level: Array, margin: Array
    ) -> Array:
        """Strict complementarity: whether each multiplier has its sign by more than the margin."""
        held, pin, rise = face & BOX_BITS, face & PIN_BITS, shift(level, -1, 0) - level
        own = jnp.where(held == AT_UPPER, level - gradient, gradient - level) > margin
        prefix = jnp.where(pin == PIN_UPPER, rise, -rise) > margin
        # An equality's multiplier may be 0. Its sign still says which side presses.
        own |= (self.below == 0) & (self.above == 0) & ((level > gradient) == (held == AT_UPPER))
        equal = (
            (self.prefix_below == 0)
            & (self.prefix_above == 0)
            & ((rise >= 0) == (pin == PIN_UPPER))
        )
        return ((own | (held == FREE)) & (prefix | (pin == 0) | equal)).all()

    def max_step(self, step: Array, face: Array) -> Array:
        """The ratio test: the greatest feasible multiple of a step along the face."""
        own, prefix = self._fits(step, face)
        return jnp.minimum(own, prefix).min()

    def with_blocking(self, step: Array, face: Array) -> Array:
        """The face, plus the constraints that block the step at once."""
        own, prefix = self._fits(step, face)
        held = jnp.where(own > 0, FREE, jnp.where(step > 0, AT_UPPER, AT_LOWER))
        pins = jnp.where(
            prefix > 0, 0, jnp.where(self.backend.running_sum(step) > 0, PIN_UPPER, PIN_LOWER)
        )
        return face | (held | pins).astype(face.dtype)

    def _fits(self, step: Array, face: Array) -> tuple[Array, Array]:
        def fits(move: Array, below: Array, above: Array, free: Array) -> Array:
            slacks = jnp.where(move > 0, above, below)
            return jnp.where(free & (move != 0), slacks / jnp.abs(move), jnp.inf)

        return (
            fits(step, self.below, self.above, face & BOX_BITS == FREE),
            fits(
                self.backend.running_sum(step),
                self.prefix_below,
                self.prefix_above,
                face <= BOX_BITS,
            ),
        )


def face_bounds(bounds: Bounds, face: Array) -> Bounds:
    """The part of the set in which the face's constraints are equalities."""
    held, pinned, sums = face & BOX_BITS, face > BOX_BITS, bounds.pinned_sums(face)
    return Bounds(
        jnp.where(held == AT_UPPER, bounds.upper, bounds.lower),
        jnp.where(held == AT_LOWER, bounds.lower, bounds.upper),
        jnp.where(pinned, sums, bounds.prefix_lower),
        jnp.where(pinned, sums, bounds.prefix_upper),
        bounds.total,
    )


def along_face(
    block_ratio: Callable[[Array, Array, Array], Array], face: Array, weights: Array
) -> Callable[[Array], Array]:
    """The function from a gradient to `gradient / weights`, projected on the face."""
    rate = 1 / weights
    # A block's only free coordinate cannot move. Projecting would leave it its rounding.
    alone = block_ratio((face > BOX_BITS).astype(rate.dtype), jnp.ones_like(rate), face) == 1
    free = (face & BOX_BITS == FREE) & ~alone

    def along(gradient: Array) -> Array:
        step = jnp.where(free, gradient * rate, 0)
        return jnp.where(free, step - rate * block_ratio(step, rate, face), 0)

    return along
