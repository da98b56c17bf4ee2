"""An integer problem, as a continuous one.

The matrix of prefix sums has the consecutive-ones property, so it is totally unimodular, and a set
with integer bounds has integer vertices. The cost that interpolates linearly between integers then
has an integer optimum, which is the one that is wanted.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._core import rounding
from jaxlac._core.special import jaxlac_roundoff
from jaxlac._problem.constraints import Constraints
from jaxlac._problem.cost import PIECEWISE_LINEAR, Cost
from jaxlac._tracing.structure import Structure


def rounded_inward(constraints: Constraints) -> Constraints:
    """The same integer points. A total that is not an integer leaves none."""
    total = constraints.total
    lows, highs = ("lower", "prefix_lower"), ("upper", "prefix_upper")
    changes: dict[str, Any] = {
        name: (jnp.ceil if name in lows else jnp.floor)(bound) + 0.0
        for name in (*lows, *highs)
        if (bound := getattr(constraints, name)) is not None
    }
    if total is not None:
        changes["total"] = jnp.where(jnp.floor(total) < total, jnp.inf, total)
    return jax.lax.stop_gradient(constraints._replace(**changes))


class IntegerCost(Cost):
    """`cost` at integers, with the slopes of the chords between them."""

    cost: Cost

    _traits = property(lambda _: PIECEWISE_LINEAR._replace(integer_breakpoints=True, integer=True))

    @property
    def _has_callable(self) -> bool:
        return self.cost._has_callable

    @property
    def _structure(self) -> Structure:
        return self.cost._structure

    def _value(self, y: Array) -> Array:
        value = self.cost._value(y)
        if not self._has_callable:
            return value
        # A formula such as y log y is NaN on its bound, so take the limit there.
        margin = rounding.eps(y.dtype) * jnp.abs(y) + rounding.safe_min(y.dtype)
        for side in (1, -1):
            missing = jnp.isnan(value)
            value = jnp.where(
                missing, self.cost._value(y + jnp.where(missing, side * margin, 0)), value
            )
        return value

    def _slope(self, y: Array) -> Array:
        """Far out, the difference of two values is lost in their rounding. Simpson's rule on the
        slopes then takes its place, and convexity keeps either between the slopes at the ends.
        """
        start = jnp.floor(y)
        before, after = self._value(start), self._value(start + 1)
        first, middle, last = (self.cost._slope(start + x) for x in (0, 0.5, 1))
        simpson = middle + ((first - middle) + (last - middle)) / 6
        noise = rounding.SUM_ULPS * jaxlac_roundoff(jnp.abs(before) + jnp.abs(after))
        chord = after - before
        trusted = (jnp.abs(simpson - chord) > noise) | jnp.isinf(chord) | ~jnp.isfinite(simpson)
        slope = jnp.where(trusted & ~jnp.isnan(chord), chord, simpson)
        if self._structure.hidden_switches:
            # The slopes of `table[y.astype(int)]` say nothing of its chords.
            return slope
        slope = jnp.where((first <= middle) & (slope < first), first, slope)
        return jnp.where((last >= middle) & (slope > last), last, slope)

    def _slope_terms(self, y: Array) -> Any:
        return self.cost._slope_terms(y)

    def _error(self, y: Array) -> Array:
        return self.cost._error(y)

    def _steps_to_switches(self, y: Array) -> list[Array]:
        return self.cost._steps_to_switches(y)

    def _curvature(self, y: Array) -> Array:
        return jnp.zeros_like(y)
