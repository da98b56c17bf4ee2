"""The cost of an amount that may be used in part, with the rest left over at a price."""

from collections.abc import Iterator
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxlac._problem.cost import Breakpoint, Cost, ImpliedBounds, Traits
from jaxlac._problem.sums import is_built_in


class WithLeftover(Cost):
    """The least `cost(y) + leftover_cost * (x - y)` over y <= x, plus `linear * x`.

    This is an infimal convolution. Up to `most_used` it is `cost`, and beyond that a line. The
    solver's variable is `x / unit`.
    """

    cost: Any
    leftover_cost: Array
    most_used: Array
    """The minimiser of `cost(y) - leftover_cost * y`."""
    linear: Array
    unit: Array
    """Powers of 2, so that scaling is exact and moves no kink."""

    _structure = property(lambda self: self.cost._structure)

    @property
    def _traits(self) -> Traits:
        """The kink at `most_used` need not be at an integer, nor among the `_breakpoints`."""
        return self.cost._traits._replace(integer_breakpoints=False, piecewise_quadratic=False)

    @property
    def _has_callable(self) -> bool:
        return not is_built_in(self.cost)

    def used(self, scaled: Array) -> Array:
        x = scaled * self.unit
        return jnp.where(x > self.most_used, self.most_used, x)

    def _on_box(self, lower: Any, upper: Any) -> Self:
        return self._replace(cost=self.cost._on_box(lower * self.unit, upper * self.unit))

    def _domain(self) -> tuple[Any, Any]:
        start, _ = self.cost._domain()
        return None if start is None else start / self.unit, None

    def _implied_bounds(self) -> Iterator[ImpliedBounds]:
        for bounds in self.cost._implied_bounds():
            yield bounds._replace(floor=bounds.floor / self.unit, ceiling=jnp.inf)

    def _without_infinities(self) -> Self:
        return self._replace(cost=self.cost._without_infinities())

    def _without_nans(self) -> Self:
        return self._replace(cost=self.cost._without_nans())

    def _tabulated(self) -> Self:
        return self._replace(cost=self.cost._tabulated())

    def _value(self, scaled: Array) -> Array:
        x, y = scaled * self.unit, self.used(scaled)
        return self.cost._value(y) + self.leftover_cost * (x - y) + self.linear * x

    def _is_all_used(self, scaled: Array) -> Array:
        return scaled * self.unit < self.most_used

    def _slope(self, scaled: Array) -> Array:
        return self._capped(self.cost._slope(self.used(scaled)), ~self._is_all_used(scaled))

    def _capped(self, slope: Array, is_left_over: Any) -> Array:
        is_left_over |= slope > self.leftover_cost
        return (jnp.where(is_left_over, self.leftover_cost, slope) + self.linear) * self.unit

    def _slope_terms(self, scaled: Array) -> Array:
        inner = self.cost._slope_terms(self.used(scaled))
        terms = jnp.where(self._is_all_used(scaled), inner, jnp.abs(self.leftover_cost))
        return (terms + jnp.abs(self.linear)) * self.unit

    def _curvature(self, scaled: Array) -> Array:
        curvature = self.cost._curvature(self.used(scaled)) * self.unit**2
        return jnp.where(self._is_all_used(scaled), curvature, 0)

    def _steps_to_switches(self, scaled: Array) -> list[Array]:
        return [step / self.unit for step in self.cost._steps_to_switches(scaled * self.unit)]

    def _inner_level(self, level: Array) -> Array:
        return level / self.unit - self.linear

    def _inverse(self, level: Array) -> Array | None:
        y = self.cost._inverse(self._inner_level(level))
        return None if y is None else self.used(y / self.unit) / self.unit

    def _rate(self, level: Array, scaled: Array) -> Array:
        return self.cost._rate(self._inner_level(level), scaled * self.unit) / self.unit**2

    def _breakpoint(self, level: Array) -> Breakpoint | None:
        if (found := self.cost._breakpoint(self._inner_level(level))) is None:
            return None
        return Breakpoint(
            self.used(found.y / self.unit) / self.unit,
            self._capped(found.below, found.y > self.most_used),
            self._capped(found.above, found.y >= self.most_used),
        )
