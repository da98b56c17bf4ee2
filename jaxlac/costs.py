"""Separable convex costs for `solve`. Parameters broadcast like bounds, and are differentiable.

Calling a cost gives the vector of per-coordinate costs. A cost that is defined on a half-line
confines y to it. `cost + cost` is their sum, and either may be a callable. `2 * cost` and
`cost / 2` scale it, by a positive factor that broadcasts like a parameter.

An infinite `center`, `slope`, `linear` or score fixes its coordinate on the bound that the term
pushes it to, and the value leaves that term out.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlac._core import rounding
from jaxlac._core.arrays import (
    Shape,
    as_floats,
    as_leaf,
    broadcasting,
    choose,
    is_concrete,
    shift,
)
from jaxlac._core.entries import as_entries, entry_shapes, listed, stacked
from jaxlac._core.fast_paths import FastPath
from jaxlac._core.pytree import Pytree, static
from jaxlac._problem import families, metered
from jaxlac._problem.cost import (
    ABOVE_ONE,
    PIECEWISE_LINEAR,
    POSITIVE,
    Breakpoint,
    Cost,
    ImpliedBounds,
    Traits,
)
from jaxlac._problem.diagnose import InputCheck
from jaxlac._problem.distributions import Atoms, Demand
from jaxlac._problem.pieces import FewPieces, ManyPieces
from jaxlac._problem.sums import Arithmetic, Sum, as_pytree, inverse_of_scaled, scaled_call, times
from jaxlac.demand import Discrete, Empirical, Exponential, Uniform

__all__ = [
    "Custom",
    "Entropy",
    "Linear",
    "Logarithmic",
    "Metered",
    "Newsvendor",
    "PiecewiseLinear",
    "Power",
    "Quadratic",
    "Reciprocal",
]


# Up to this many slopes, going through all of them is cheaper than a table.
_FEW_SLOPES = 5
_FALLING_SLOPE = (
    ". A falling slope is not convex. In a tariff it means selling above the buying price, for "
    "which sell = minimum(sell, buy) is an approximation. If losses at negative prices are the "
    "cause, give those to costs.Metered, with approximate=True"
)


class Quadratic(Arithmetic, Cost):
    """`weights * (y - center)**2 / 2`: a projection, with its value and prices.

    >>> print(jl.solve(jl.costs.Quadratic([3.0, 1.0]), jl.Constraints(total=2)).prices)
    [1. 1.]
    """

    center: Any = 0.0
    weights: Any = 1.0
    _ranges: ClassVar = {"weights": POSITIVE}
    _linear: ClassVar = ("center", -1)
    _proportional_to: ClassVar = ("weights",)
    _traits = property(lambda _: Traits(piecewise_quadratic=True))

    def _value(self, y: Array) -> Array:
        return self._slope(y) * (y - self.center) / 2

    def _slope(self, y: Array) -> Array:
        return self.weights * (y - self.center)

    def _slope_terms(self, y: Array) -> Array:
        return jnp.abs(self.weights * self.center)

    def _inverse(self, level: Array) -> Array:
        return self.center + level / self.weights

    def _family(self) -> families.Family:
        return families.Quadratic(self.center, self.weights)


class Linear(Arithmetic, Cost):
    """`slope * y`.

    >>> print(jl.solve(jl.costs.Linear([2, 1, 3]), jl.Constraints(0, 2, total=3)).y)
    [1. 2. 0.]
    """

    slope: Any
    _linear: ClassVar = ("slope", 1)
    _proportional_to: ClassVar = ("slope",)
    _traits = property(
        lambda _: PIECEWISE_LINEAR._replace(may_kink=False, integer_breakpoints=True)
    )

    def _value(self, y: Array) -> Array:
        return self.slope * y

    def _slope(self, y: Array) -> Array:
        return self.slope + jnp.zeros_like(y)

    def _breakpoint(self, level: Array) -> Breakpoint:
        return Breakpoint(jnp.zeros_like(level), self._slope(level), self._slope(level))


class PiecewiseLinear(Arithmetic, Cost):
    """The convex function that is 0 at 0, and has `slopes[i]` up to `breakpoints[i]`.

    There are k breakpoints and k + 1 slopes, and neither may fall. Each is a list of entries that
    broadcast like bounds, or an array with the entries on its first axis. An infinite slope keeps y
    off its piece, and infinite breakpoints pad a short list.

    >>> sell, buy = [2, 9], [3, 10]
    >>> tariff = jl.costs.PiecewiseLinear([0.0], [sell, buy])
    >>> print(jl.solve(tariff, jl.Constraints(-1, 1, total=0)).y)
    [ 1. -1.]
    """

    breakpoints: Any
    slopes: Any
    _traits = property(lambda _: PIECEWISE_LINEAR)

    def __post_init__(self) -> None:
        vars(self).update({name: as_entries(value, name) for name, value in self._items()})

    def _scaled(self, factor: Any) -> Self:
        slopes = self.slopes
        if isinstance(slopes, tuple):
            return self._replace(slopes=tuple(times(factor, x) for x in slopes))
        # The entries are on the first axis, which the factor must not meet.
        axes = [None] * (1 + jnp.ndim(factor) - jnp.ndim(slopes))
        return self._replace(slopes=times(factor, slopes[:, *axes]))

    @property
    def _is_short(self) -> bool:
        return len(self.slopes) <= (_FEW_SLOPES if FastPath.FEW_PIECES.enabled else 1)

    def _shapes(self) -> dict[str, Shape]:
        shapes = entry_shapes(self.breakpoints, "breakpoints") | entry_shapes(self.slopes, "slopes")
        if len(self.slopes) != len(self.breakpoints) + 1:
            raise ValueError(
                f"there must be one more slope than breakpoints, not {len(self.slopes)} slopes and "
                f"{len(self.breakpoints)} breakpoints"
            )
        return shapes

    def _input_checks(self) -> Iterator[InputCheck]:
        rising = "at least the one before it"
        for name, values in self._items():
            advice = _FALLING_SLOPE if name == "slopes" else ""
            if self._is_short:
                entries: tuple[Any, ...] = listed(values)
                for i, (x, before) in enumerate(zip(entries, (-jnp.inf, *entries), strict=False)):
                    yield InputCheck(f"{name}[{i}]", x, ~jnp.isnan(x), "a number")
                    yield InputCheck(f"{name}[{i}]", x, ~(x < before), rising, advice=advice)
            else:
                x = stacked(values)
                yield InputCheck.on_entries(name, x, ~jnp.isnan(x), "a number")
                yield InputCheck.on_entries(name, x, ~(x < shift(x, 1, -jnp.inf)), rising, advice)

    def _implied_bounds(self) -> Iterator[ImpliedBounds]:
        if self._is_short:
            ends = FewPieces.implied_bounds(listed(self.breakpoints), listed(self.slopes))
        else:
            ends = ManyPieces.implied_bounds(stacked(self.breakpoints), stacked(self.slopes))
        yield ImpliedBounds("slope", self.slopes[0], *ends)

    def _without_nans(self) -> Self:
        return (
            self if self._is_short else jax.tree.map(lambda x: jnp.where(jnp.isnan(x), 0, x), self)
        )

    def _tabulated(self) -> Cost:
        self._shapes()
        if self._is_short:
            return FewPieces(listed(self.breakpoints), listed(self.slopes))
        return ManyPieces.of(stacked(self.breakpoints), stacked(self.slopes))


class Power(Arithmetic, Cost):
    """`coefficient * abs(y)**exponent + linear * y`, with an exponent above 1.

    The paper's TP-1 is `Power(1/4, 4, v)`; its smoothing and flow costs are `Power(theta, p)`.

    >>> print(jl.solve(jl.costs.Power([1, 8], 4), jl.Constraints(total=3)).y)
    [2. 1.]
    """

    coefficient: Any
    exponent: Any
    linear: Any = 0.0
    _ranges: ClassVar = {"coefficient": POSITIVE, "exponent": ABOVE_ONE}
    _linear: ClassVar = ("linear", 1)
    _proportional_to: ClassVar = ("coefficient", "linear")

    def _value(self, y: Array) -> Array:
        return self.coefficient * jnp.abs(y) ** self.exponent + self.linear * y

    def _slope(self, y: Array) -> Array:
        return jnp.where(y < 0, -self._steepness(y), self._steepness(y)) + self.linear

    def _steepness(self, y: Array) -> Array:
        return self.coefficient * self.exponent * jnp.abs(y) ** (self.exponent - 1)

    def _slope_terms(self, y: Array) -> Array:
        return jnp.abs(self.linear)

    def _inverse(self, level: Array) -> Array:
        scaled = (level - self.linear) * (1 / (self.coefficient * self.exponent))
        return jnp.sign(scaled) * jnp.abs(scaled) ** (1 / (self.exponent - 1))

    def _rate(self, level: Array, y: Array) -> Array:
        return jnp.where(y == 0, 1, jnp.abs(y)) / (
            (self.exponent - 1) * jnp.abs(level - self.linear)
        )

    def _family(self) -> families.Family:
        return families.Power(self.linear, self.coefficient * self.exponent, self.exponent - 1)


class Reciprocal(Arithmetic, Cost):
    """`coefficient / abs(y - pole)**exponent`, for y on one `side` of the pole.

    The paper's TP-2 is `Reciprocal(v, pole=1, side="below")`.

    >>> print(jl.solve(jl.costs.Reciprocal([1, 4]), jl.Constraints(total=3)).y)
    [1. 2.]
    """

    coefficient: Any
    exponent: Any = 1.0
    pole: Any = 0.0
    side: str = static(default="above")
    _ranges: ClassVar = {"coefficient": POSITIVE, "exponent": POSITIVE}
    _proportional_to: ClassVar = ("coefficient",)
    _traits = property(lambda _: Traits(may_have_poles=True))

    def __post_init__(self) -> None:
        choose("side", self.side, ("above", "below"))
        super().__post_init__()

    @property
    def _sign(self) -> float:
        return 1.0 if self.side == "above" else -1.0

    def _value(self, y: Array) -> Array:
        return self.coefficient * jnp.abs(y - self.pole) ** -self.exponent

    def _slope(self, y: Array) -> Array:
        return -self._sign * self.exponent * self._value(y) / jnp.abs(y - self.pole)

    def _inverse(self, level: Array) -> Array:
        return self.pole + self._sign * self._distance(level)

    def _rate(self, level: Array, y: Array) -> Array:
        return self._distance(level) * (1 / jnp.abs(level)) * (1 / (self.exponent + 1))

    def _distance(self, level: Array) -> Array:
        ratio = self.coefficient * self.exponent * (1 / jnp.abs(level))
        return ratio ** (1 / (self.exponent + 1))

    def _domain(self) -> tuple[Any, Any]:
        return (self.pole, None) if self.side == "above" else (None, self.pole)

    def _family(self) -> families.Family:
        scale = self._sign * self.coefficient * self.exponent
        return families.Pole(self.pole, scale, self.exponent + 1)


class Logarithmic(Arithmetic, Cost):
    """`-coefficient * log(y + offset)`: water-filling, with the noise levels as the offset.

    >>> print(jl.solve(jl.costs.Logarithmic(offset=[1, 2, 9]), jl.Constraints(0, total=5)).y)
    [3. 2. 0.]
    """

    coefficient: Any = 1.0
    offset: Any = 0.0
    _ranges: ClassVar = {"coefficient": POSITIVE}
    _proportional_to: ClassVar = ("coefficient",)
    _traits = property(lambda _: Traits(may_have_poles=True))

    def _value(self, y: Array) -> Array:
        return -self.coefficient * jnp.log(y + self.offset)

    def _slope(self, y: Array) -> Array:
        return -self.coefficient / jnp.abs(y + self.offset)

    def _inverse(self, level: Array) -> Array:
        return self.coefficient / jnp.abs(level) - self.offset

    def _rate(self, level: Array, y: Array) -> Array:
        return (self.coefficient / jnp.abs(level)) / jnp.abs(level)

    def _domain(self) -> tuple[Any, Any]:
        return -self.offset, None

    def _family(self) -> families.Family:
        return families.Pole(-self.offset, self.coefficient, 1.0)


class Entropy(Arithmetic, Cost):
    """`temperature * y * log(y) - scores * y`. On the simplex the answer is a softmax.

    >>> print(jl.solve(jl.costs.Entropy(jnp.log(jnp.array([1.0, 3.0]))), jl.Constraints(total=1)).y)
    [0.25 0.75]
    """

    scores: Any = 0.0
    temperature: Any = 1.0
    _ranges: ClassVar = {"temperature": POSITIVE}
    _linear: ClassVar = ("scores", -1)
    _proportional_to: ClassVar = ("scores", "temperature")

    def _log(self, y: Array) -> Array:
        """Finite at 0, so that a coordinate with no supply has a finite price."""
        least = rounding.tiny(jnp.result_type(y, 1.0))
        return jnp.log(jnp.where(y < least, least, y))

    def _value(self, y: Array) -> Array:
        return y * (self.temperature * self._log(y) - self.scores)

    def _slope(self, y: Array) -> Array:
        return self.temperature * (self._log(y) + 1) - self.scores

    def _slope_terms(self, y: Array) -> Array:
        return self.temperature + jnp.abs(self.scores)

    def _curvature(self, y: Array) -> Array:
        return self.temperature / jnp.maximum(y, rounding.tiny(y.dtype))

    def _inverse(self, level: Array) -> Array:
        return jnp.exp((level + self.scores) * (1 / self.temperature) - 1)

    def _rate(self, level: Array, y: Array) -> Array:
        return y * (1 / self.temperature)

    def _domain(self) -> tuple[Any, Any]:
        return 0.0, None


class Newsvendor(Arithmetic, Cost):
    """`underage * E max(D - y, 0) + overage * E max(y - D, 0)`, for a demand D from `jl.demand`.

    Only the sum of the two costs need be positive: a negative `overage` is a salvage value.

    >>> cost = jl.costs.Newsvendor(3, 1, jl.demand.Uniform(0, 8))
    >>> print(jl.solve(cost, jl.ascending([2, 20])).y)
    [2. 6.]
    """

    underage: Any
    overage: Any
    demand: Demand
    _proportional_to: ClassVar = ("underage", "overage")

    def __post_init__(self) -> None:
        if not isinstance(self.demand, Demand):
            raise ValueError(
                f"demand must come from jaxlac.demand, not {type(self.demand).__name__}"
            )
        super().__post_init__()

    @property
    def _traits(self) -> Traits:
        return Traits(
            may_kink=self.demand._discrete,
            piecewise_linear=self.demand._discrete,
            piecewise_quadratic=isinstance(self.demand, Atoms | Uniform),
            integer_breakpoints=self.demand._integer,
        )

    @property
    def _stake(self) -> Any:
        return self.underage + self.overage

    def _input_checks(self) -> Iterator[InputCheck]:
        yield from super()._input_checks()
        stake = jnp.add(self.underage, self.overage)
        yield InputCheck("underage + overage", stake, stake > 0, "positive")

    def _without_nans(self) -> Self:
        if not isinstance(self.demand, Empirical | Discrete):
            return self
        return jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 1), self)

    def _tabulated(self) -> Self:
        return self._replace(demand=self.demand._tabulated())

    def _value(self, y: Array) -> Array:
        y = as_floats(y)
        return self._stake * self.demand._shortage(y) + self.overage * (y - self.demand._expected())

    def _slope(self, y: Array) -> Array:
        return self.overage - self._stake * self.demand._survival(y)

    def _slope_terms(self, y: Array) -> Array:
        return jnp.abs(self.overage)

    def _inverse(self, level: Array) -> Array | None:
        return self.demand._exceeded(self._chance(level))

    def _rate(self, level: Array, y: Array) -> Array:
        return self.demand._spread(self._chance(level), 1 / self._stake)

    def _chance(self, level: Array) -> Array:
        """The probability of a shortage at the y whose slope is `level`."""
        return jnp.clip((self.overage - level) * (1 / self._stake), 0, 1)

    def _breakpoints(self) -> list[Array]:
        return self.demand._breakpoints()

    def _breakpoint(self, level: Array) -> Breakpoint | None:
        if not isinstance(self.demand, Atoms):
            return None
        y, *chances = self.demand._atom((self.overage - level) / self._stake)
        return Breakpoint(y, *(self.overage - self._stake * chance for chance in chances))

    def _family(self) -> families.Family | None:
        if not isinstance(self.demand, Exponential):
            return None
        return families.Exponential(self.underage, self.overage, self.demand.rate)


class Metered(Arithmetic, Cost):
    """`cost`, paid on what a meter reads when y flows into a store that is behind it.

    The reading is `load + y / charge_efficiency` for y > 0, and `load + y * discharge_efficiency`
    otherwise. An infinite slope in a `PiecewiseLinear` is a hard limit on it.

    Args:
        cost: Any cost that `solve` takes, such as `PiecewiseLinear([0], [sell, buy])`.
        load: What the meter would read without the store. It is negative while there is a surplus.
        charge_efficiency: The share of what is drawn that is stored: above 0, and at most 1.
        discharge_efficiency: The share of what is released that arrives, in the same range.
        approximate: At a negative price, losses make the bill concave at y = 0, which is refused.
            With True, those steps take the reading for y > 0 on both sides. The value then
            overstates the bill, as calling the cost does. `bill` gives the true one.

    >>> tariff = jl.costs.PiecewiseLinear([0.0], [1.0, [2.0, 10.0]])
    >>> cost = jl.costs.Metered(tariff, load=[1, 1], charge_efficiency=0.5)
    >>> found = jl.solve(cost, jl.Storage(-2, 2))
    >>> print(found.y, cost.reading(found.y), found.value)
    [ 1. -1.] [3. 0.] 6.0
    """

    cost: Any
    load: Any = 0
    charge_efficiency: Any = 1
    discharge_efficiency: Any = 1
    approximate: bool = static(default=False)

    def __post_init__(self) -> None:
        if not callable(self.cost):
            raise ValueError(
                f"cost must be one of jaxlac.costs or a callable, not {type(self.cost).__name__}. "
                "For a unit price x, give costs.Linear(x)"
            )
        if not isinstance(self.approximate, bool | np.bool_):
            raise ValueError(f"approximate must be True or False, not {self.approximate!r}")
        arrays = {name: as_leaf(x, name) for name, x in self._arrays.items()}
        if absent := [name for name, x in arrays.items() if x is None]:
            raise ValueError(f"{absent[0]} must be a number or an array, not None")
        vars(self).update(arrays, cost=as_pytree(self.cost), approximate=bool(self.approximate))

    @broadcasting
    def reading(self, y: Any) -> Array:
        """What the meter reads in each step, with the true losses.

        Args:
            y: The flow into the store, of a shape that broadcasts to (*batch, n).

        Returns:
            An array of shape (*batch, n).

        Raises:
            ValueError: An efficiency is out of range. Under a transformation that gives NaN.
        """
        y, (load, charge, discharge) = as_floats(as_leaf(y, "y")), self._arrays.values()
        reading = load + jnp.where(y < 0, y * discharge, y / charge)
        for name, x, holds, rule, *_ in metered.efficiency_checks(self._arrays):
            if is_concrete(holds) and not np.all(holds):
                wrong = np.asarray(x)[~np.asarray(holds)][0]
                raise ValueError(f"{name} must be {rule}, but is {wrong!s}")
            reading = jnp.where(holds, reading, jnp.nan)
        return reading

    @broadcasting
    def bill(self, y: Any) -> Array:
        """The true cost of each step, whatever `approximate` is. Hard limits are not checked.

        Args:
            y: The flow into the store. With 0 this is the bill without a store.

        Returns:
            An array of shape (*batch, n).

        Raises:
            ValueError: An efficiency is out of range. Under a transformation that gives NaN.
        """
        pay = self.cost.bill if isinstance(self.cost, Metered) else self.cost
        return pay(self.reading(y))

    @property
    def _arrays(self) -> dict[str, Any]:
        return {name: x for name, x in self._items() if name != "cost"}

    @property
    def _inner(self) -> Any:
        """As a `Cost`, also if it is a function that has not been traced."""
        return Sum.of(self.cost)

    _has_callable = property(lambda self: self._inner._has_callable)
    _structure = property(lambda self: self._inner._structure)

    def _scaled(self, factor: Any) -> Self:
        return self._replace(cost=self._inner._scaled(factor))

    def _shapes(self) -> dict[str, Shape]:
        own = {name: jnp.shape(x) for name, x in self._arrays.items()}
        return metered.shapes_of(self._inner) | own

    def _on_box(self, lower: Any, upper: Any) -> Cost:
        arrays = {name: as_floats(x) for name, x in self._arrays.items()}
        inner = self._inner._on_box(-jnp.inf, jnp.inf)
        return metered.MeteredCost.of(inner, arrays, self.approximate, (lower, upper))


class Custom(Arithmetic, Pytree):
    """A callable cost together with the inverse of its slope, which spares a numerical search.

    `inverse(t)` is the y at which the slope is t. It need not respect the bounds, and is asked only
    for t between the slopes at them. Both may close over arrays.

    >>> cost = jl.costs.Custom(jnp.cosh, inverse=jnp.arcsinh)
    >>> print(jl.solve(cost, jl.ascending([1, 3], equality=True)).y)
    [1. 3.]
    """

    function: Callable[[Array], Array] = static()
    inverse: Callable[[Array], Array] = static()

    def __call__(self, y: Array) -> Array:
        return self.function(y)

    def _scaled(self, factor: Any) -> "Custom":
        return Custom(
            functools.partial(scaled_call, factor, self.function),
            functools.partial(inverse_of_scaled, factor, self.inverse),
        )
