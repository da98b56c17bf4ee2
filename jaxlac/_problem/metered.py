"""A cost f on a meter's reading, as a cost on the flow y into a store.

The reading is `load + gain * y`. The gain is `1 / charge_efficiency` for y >= 0, and
`discharge_efficiency` below. So the cost is convex on each side of y = 0, and is convex across it
unless `discharge_efficiency * f'(load) > f'(load) / charge_efficiency`, which takes a negative
slope. f' is the one-sided slope on each side.

A user's `costs.Metered` becomes a `MeteredCost` by `_on_box`, which settles its checks and its
limits. `_tabulated` makes that a `TabulatedMetered`, which has the formulas.
"""

from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._core import rounding
from jaxlac._core.arrays import Shape, chosen
from jaxlac._core.tables import Table
from jaxlac._problem.cost import Breakpoint, Cost, ImpliedBounds, Parameters, Traits
from jaxlac._problem.diagnose import InputCheck
from jaxlac._problem.local import next_float

NEGATIVE_PRICE = (
    ". The bill is not convex there: at a negative price, a store with losses gains by charging "
    "and discharging at once. Pass approximate=True, and take the true cost from .bill(y)"
)


class Meter(Parameters):
    """The reading as a function of y, with the efficiencies that the solver is to use."""

    load: Array
    charging: Array
    discharging: Array
    """The gains for y >= 0 and for y < 0."""

    def gain(self, y: Array) -> Array:
        return jnp.where(y < 0, self.discharging, self.charging)

    def reading(self, y: Array) -> Array:
        return self.load + self.gain(y) * y

    def flow(self, reading: Array) -> Array:
        """The inverse of `reading`. An infinite one stays so, with no gradient."""
        is_finite = jnp.isfinite(excess := reading - self.load)
        finite = jnp.where(is_finite, excess, 0)
        return jnp.where(is_finite, finite / self.gain(finite), jax.lax.stop_gradient(excess))


class MeteredCost(Cost):
    """A `Metered` on a given box, with a cost that is still as it was given."""

    cost: Cost
    meter: Meter
    never_charges: Array
    limits: tuple[Any, Any]
    """On y, from the cost's domain and its infinite slopes."""
    checks: list[InputCheck]
    convexity: InputCheck | None
    """None if it is approximated."""

    def __post_init__(self) -> None:
        """Nothing is converted: these fields are not a user's arrays."""

    @classmethod
    def of(cls, cost: Cost, arrays: dict[str, Array], approximate: bool, box: Any) -> "MeteredCost":
        """Losses may make the cost concave at y = 0, which does no harm if y has only one sign."""
        load, checks = arrays["load"], list(efficiency_checks(arrays))
        # What the checks refuse must not put a NaN in the gradient of an array that is shared.
        charge, discharge = (jnp.where(x.holds, x.values, 1) for x in checks)
        checks.append(InputCheck("load", load, jnp.isfinite(load), "finite"))
        meter = Meter(load, 1 / charge, discharge)

        (start, end), (lower, upper) = _limits(cost), box
        floor, ceiling = meter.flow(start), meter.flow(end)
        left, slope, noise = _slopes_at(cost, load.astype(jnp.result_type(load, charge, discharge)))
        # A slope that falls by itself is the cost's own fault, and has its own error.
        is_concave = jnp.minimum(left, slope) * discharge > slope * meter.charging + noise
        never_charges, convexity = (load >= end) | (upper <= 0), None
        if approximate:
            gain = jnp.where(is_concave & ~never_charges, meter.charging, discharge)
            meter = meter._replace(discharging=gain)
            if (least := cost._domain()[0]) is not None:  # The lower reading must be in it too.
                floor = jnp.where(meter.flow(least) > floor, meter.flow(least), floor)
        else:
            holds = ~is_concave | never_charges | (load <= start) | (lower >= 0)
            name, rule = "with losses, the cost's slope at the load", "at least 0"
            convexity = InputCheck(name, slope, holds, rule, advice=NEGATIVE_PRICE)

        # A limit that the box meets exactly must not be missed by the rounding of the reading.
        noise = rounding.BOUND_ULPS * rounding.eps(charge.dtype) * jnp.abs(load) / discharge
        floor = jnp.where((floor > upper) & (floor <= upper + noise), upper, floor)
        ceiling = jnp.where((ceiling < lower) & (ceiling >= lower - noise), lower, ceiling)
        return cls(cost, meter, never_charges, (floor, ceiling), checks, convexity)

    def _as_term_of(self, total: Cost) -> Self:
        """A kink of another term at y = 0, such as wear on |y|, may make the sum convex there."""
        if self.convexity is None:
            return self
        left, right, noise = _slopes_at(total, jnp.zeros((), self.meter.load.dtype))
        holds = self.convexity.holds | (left <= right + noise)
        return self._replace(convexity=self.convexity._replace(holds=holds))

    def _input_checks(self) -> Iterator[InputCheck]:
        for check in filter(None, (*self.cost._input_checks(), *self.checks, self.convexity)):
            yield check._replace(place="step")

    _traits = property(lambda _: Traits(may_kink=True))

    def _domain(self) -> tuple[Any, Any]:
        return self.limits

    def _implied_bounds(self) -> Iterator[ImpliedBounds]:
        """Only those of a cost whose slope is infinite everywhere. The others are `limits`."""
        for name, values, floor, ceiling in self.cost._implied_bounds():
            floor = jnp.where(floor == jnp.inf, floor, -jnp.inf)
            yield ImpliedBounds(
                name, values, floor, jnp.where(ceiling == -jnp.inf, ceiling, jnp.inf)
            )

    def _without_infinities(self) -> Self:
        return self._replace(cost=self.cost._without_infinities())

    def _without_nans(self) -> Self:
        return self._replace(cost=self.cost._without_nans())

    def _tabulated(self) -> Cost:
        cost = self.cost._tabulated()
        runs = jax.lax.stop_gradient(cost._breakpoints())
        runs += [jnp.zeros((1, 1), self.meter.load.dtype)] * cost._traits.kinks_at_zero
        meter = jax.lax.stop_gradient(self.meter)
        return TabulatedMetered(
            cost, self.meter, self.never_charges, tuple(Kinks.of(run, meter) for run in runs)
        )


class Kinks(Parameters):
    """A rising run of the cost's breakpoints, and the flows at which the meter reaches them."""

    readings: Table
    flows: Table

    @classmethod
    def of(cls, run: Array, meter: Meter) -> "Kinks":
        flows = jax.tree.map(lambda x: jnp.atleast_1d(x)[..., None, :], meter).flow(run)
        return cls(*(Table.of(x.swapaxes(-1, -2)) for x in (run, flows)))

    def snapped(self, reading: Array, y: Array) -> Array:
        if self.flows.count == 1:
            return _on_side(reading, self.readings.entries, y >= self.flows.entries)
        passed = self.flows.rank(y)
        reading = _on_side(reading, self.readings[passed - 1], passed > 0)
        return _on_side(reading, self.readings[passed], passed == self.flows.count)


class TabulatedMetered(Cost):
    """The form that the solvers take.

    A small y is rounded away in a large load, and the solvers must see each kink within a few ulps
    of y. So y decides which piece of the cost applies, and the reading is moved onto that piece.
    """

    cost: Cost
    meter: Meter
    never_charges: Array
    kinks: tuple[Kinks, ...]

    _has_callable = property(lambda self: self.cost._has_callable)
    _structure = property(lambda self: self.cost._structure)

    @property
    def _traits(self) -> Traits:
        inner = self.cost._traits
        return inner._replace(may_kink=True, kinks_at_zero=True, integer_breakpoints=False)

    def __post_init__(self) -> None:
        """Nothing is converted: these fields are not a user's arrays."""

    def _items(self) -> Iterator[tuple[str, Any]]:
        yield from (
            ("cost", self.cost),
            ("meter", self.meter),
            ("never_charges", self.never_charges),
        )
        yield from ((f"run {i}", run) for i, run in enumerate(self.kinks))

    def _shapes(self) -> dict[str, Shape]:
        return shapes_of(self.cost) | self.meter._shapes()

    def _kink_arrays(self) -> Any:
        """The kink that losses make stays at y = 0."""
        return (self.cost._kink_arrays(), self.meter) if self.cost._traits.may_kink else ()

    def _reading(self, y: Array) -> Array:
        reading, traits = self.meter.reading(y), self.cost._traits
        snapped = reading
        for run in self.kinks:
            snapped = run.snapped(snapped, y)
        if traits.may_kink and not (traits.piecewise_quadratic or self._has_callable):
            # It may have Poisson demand, which kinks at each integer and lists no breakpoints.
            whole = jnp.floor(reading + 0.5)
            snapped = _on_side(snapped, whole, y >= self.meter.flow(whole))
        start, end = self.cost._domain()
        return _with_value(reading, jnp.clip(snapped, start, end))

    def _value(self, y: Array) -> Array:
        return self.cost._value(self._reading(y))

    def _slope(self, y: Array) -> Array:
        return self.cost._slope(self._reading(y)) * self.meter.gain(y)

    def _curvature(self, y: Array) -> Array:
        return self.cost._curvature(self._reading(y)) * self.meter.gain(y) ** 2

    def _slope_terms(self, y: Array) -> Array:
        terms = self.cost._slope_terms(reading := self._reading(y))
        if not self._traits.piecewise_linear:
            of_load = jnp.abs(self.cost._curvature(reading) * self.meter.load)
            terms += jnp.where(of_load < jnp.inf, of_load, 0)
        return terms * self.meter.gain(y)

    def _steps_to_switches(self, y: Array) -> list[Array]:
        reading = self.meter.reading(y)
        # A store takes a step's rounding from `size_of_terms`, which adds up the terms of a sum but
        # does not look inside `flow`. The term `x - x` is 0, and has the load among its own terms.
        # A step to a hidden switch may be infinite, and a store then needs no such size.
        return [
            self.meter.flow(reading + x) - y + (0 if self._structure.hidden_switches else x - x)
            for x in self.cost._steps_to_switches(reading)
        ]

    def _breakpoints(self) -> list[Array]:
        return [run.flows.rows for run in self.kinks]

    def _breakpoint(self, level: Array) -> Breakpoint | None:
        load, meter = self.meter.load, self.meter
        if not self._traits.piecewise_linear or self._has_callable:
            return None
        zero = jnp.zeros_like(load)
        left = self._slope(_just_below(zero))
        # If y <= 0, the slope beyond 0 may be lower, and must not be taken for the level's piece.
        right = jnp.where(self.never_charges, left, self._slope(zero))
        discharges = (level < right) | self.never_charges
        gain = jnp.where(discharges, meter.discharging, meter.charging)
        if (found := self.cost._breakpoint(level / gain)) is None:
            return None
        y = (found.y - load) / gain
        is_beyond = jnp.where(discharges, (level < left) & (y < 0), y > 0)
        beyond = Breakpoint(y, found.below * gain, found.above * gain)
        return chosen(is_beyond, beyond, Breakpoint(jnp.zeros_like(y), left, right))


def shapes_of(cost: Cost) -> dict[str, Shape]:
    return {f"the metered {name.removeprefix('the ')}": x for name, x in cost._shapes().items()}


def efficiency_checks(arrays: dict[str, Array]) -> Iterator[InputCheck]:
    for name in ("charge_efficiency", "discharge_efficiency"):
        x = arrays[name]
        yield InputCheck(name, x, (x > 0) & (x <= 1), "above 0 and at most 1")


def _limits(cost: Cost) -> tuple[Any, Any]:
    """On the reading. They are hard, so a store that cannot keep to them is infeasible."""
    start, end = cost._domain()
    start, end = -jnp.inf if start is None else start, jnp.inf if end is None else end
    for *_, floor, ceiling in cost._implied_bounds():
        start = jnp.where((floor > start) & (floor < jnp.inf), floor, start)
        end = jnp.where((ceiling < end) & (ceiling > -jnp.inf), ceiling, end)
    return start, end


def _slopes_at(cost: Cost, x: Array) -> tuple[Array, Array, Array]:
    """To the left and to the right of x, and their rounding error."""
    cost, x = jax.lax.stop_gradient((cost._without_infinities()._tabulated(), x))
    x += jnp.zeros(jax.lax.broadcast_shapes((), *cost._shapes().values()), x.dtype)
    noise = rounding.KINK_ULPS * rounding.eps(x.dtype) * cost._slope_terms(x)
    return cost._slope(next_float(x, -1)), cost._slope(x), noise


def _just_below(x: Array) -> Array:
    eps = rounding.eps(x.dtype)
    return x * jnp.where(x > 0, 1 - eps, 1 + eps).astype(x.dtype) - rounding.safe_min(x.dtype)


def _on_side(reading: Array, breakpoint: Array, is_past: Array) -> Array:
    below = jnp.minimum(reading, _just_below(breakpoint))
    return jnp.where(is_past, jnp.maximum(reading, breakpoint), below)


@jax.custom_jvp
def _with_value(x: Array, value: Array) -> Array:
    """`value`, with the derivative of x."""
    return value


_with_value.defjvp(lambda x, d: (_with_value(*x), d[0] + jnp.zeros_like(x[1])))
