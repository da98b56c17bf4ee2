"""The cost of an amount that may be used in part, with the rest left over at a price."""

from collections.abc import Iterator
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxlac._problem.cost import Breakpoint, Cost, ImpliedBounds
from jaxlac._problem.sums import is_built_in


def _of_cost(name: str) -> Any:
    return property(lambda self: getattr(self.cost, name))


class WithLeftover(Cost):
    """The least `cost(y) + leftover_cost * (x - y)` over y <= x, plus `linear * x`.

    This is an infimal convolution. Up to `most_used` it is `cost`, and beyond that a line.
    """

    cost: Any
    leftover_cost: Array
    most_used: Array
    """The minimiser of `cost(y) - leftover_cost * y`."""
    linear: Array

    _may_kink = _of_cost("_may_kink")
    _may_have_poles = _of_cost("_may_have_poles")
    _piecewise_linear = _of_cost("_piecewise_linear")
    _structure = _of_cost("_structure")

    @property
    def _has_callable(self) -> bool:
        return not is_built_in(self.cost)

    def used(self, x: Array) -> Array:
        return jnp.where(x > self.most_used, self.most_used, x)

    def _domain(self) -> tuple[Any, Any]:
        return self.cost._domain()[0], None

    def _implied_bounds(self) -> Iterator[ImpliedBounds]:
        return (x._replace(ceiling=jnp.inf) for x in self.cost._implied_bounds())

    def _unmasked(self) -> Self:
        return self._replace(cost=self.cost._unmasked())

    def _finite(self) -> Self:
        return self._replace(cost=self.cost._finite())

    def _tabulated(self) -> Self:
        return self._replace(cost=self.cost._tabulated())

    def _value(self, x: Array) -> Array:
        y = self.used(x)
        return self.cost._value(y) + self.leftover_cost * (x - y) + self.linear * x

    def _slope(self, x: Array) -> Array:
        return self._capped(self.cost._slope(self.used(x)), x >= self.most_used)

    def _capped(self, slope: Array, is_left_over: Any) -> Array:
        is_left_over |= slope > self.leftover_cost
        return jnp.where(is_left_over, self.leftover_cost, slope) + self.linear

    def _slope_terms(self, x: Array) -> Array:
        own = jnp.abs(self.leftover_cost) + jnp.abs(self.linear)
        return own + jnp.where(x < self.most_used, self.cost._slope_terms(x), 0)

    def _curvature(self, x: Array) -> Array:
        return jnp.where(x < self.most_used, self.cost._curvature(self.used(x)), 0)

    def _steps_to_switches(self, x: Array) -> list[Array]:
        return self.cost._steps_to_switches(x)

    def _inverse(self, level: Array) -> Array | None:
        y = self.cost._inverse(level - self.linear)
        return None if y is None else self.used(y)

    def _rate(self, level: Array, x: Array) -> Array:
        return self.cost._rate(level - self.linear, x)

    def _breakpoint(self, level: Array) -> Breakpoint | None:
        if (found := self.cost._breakpoint(level - self.linear)) is None:
            return None
        return Breakpoint(
            self.used(found.y),
            self._capped(found.below, found.y > self.most_used),
            self._capped(found.above, found.y >= self.most_used),
        )
