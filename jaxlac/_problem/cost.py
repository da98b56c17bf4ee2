"""What a separable cost must define. The solvers see it through prepared.py."""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._core.arrays import Shape, as_leaf, broadcasting, unwrapped
from jaxlac._core.pytree import Pytree
from jaxlac._core.tables import Table
from jaxlac._problem.diagnose import InputCheck
from jaxlac._problem.families import Family
from jaxlac._tracing.running_error import running_error
from jaxlac._tracing.structure import Structure

_REQUIREMENTS = {
    "finite": lambda x: True,
    "positive and finite": lambda x: x > 0,
    "finite and above 1": lambda x: x > 1,
    "finite and at least 0": lambda x: x >= 0,
}
FINITE, POSITIVE, ABOVE_ONE, NOT_NEGATIVE = _REQUIREMENTS


class Parameters(Pytree):
    """Arrays that broadcast to (*batch, n), each with a range, and nested groups of them."""

    _ranges: ClassVar[dict[str, str]] = {}
    """What each array must be, if more than finite."""

    def __post_init__(self) -> None:
        vars(self).update({name: as_leaf(value, name) for name, value in self._items()})

    def _items(self) -> Iterator[tuple[str, Any]]:
        for field in dataclasses.fields(self):
            if not field.metadata.get("static"):
                yield field.name, getattr(self, field.name)

    def _input_checks(self) -> Iterator[InputCheck]:
        for name, value in self._items():
            if isinstance(value, Parameters):
                yield from value._input_checks()
            elif not isinstance(value, Table):
                requirement = self._ranges.get(name, FINITE)
                holds = jnp.isfinite(value) & _REQUIREMENTS[requirement](value)
                yield InputCheck(name, value, holds, requirement)

    def _shapes(self) -> dict[str, Shape]:
        shapes: dict[str, Shape] = {}
        for name, value in self._items():
            if isinstance(value, Parameters):
                shapes |= value._shapes()
            else:
                shapes[name] = value.shape if isinstance(value, Table) else jnp.shape(value)
        return shapes

    def _masks(self, ok: Array) -> list[Any]:
        """`ok`, of shape (*batch, 1), as it broadcasts against each leaf.

        A table gets none, as that would copy it for each member. It has `_without_nans`.
        """
        masks: list[Any] = []
        for _, x in self._items():
            masks += x._masks(ok) if isinstance(x, Parameters) else [isinstance(x, Table) or ok]
        return masks


class ImpliedBounds(NamedTuple):
    """What infinite slopes imply: `floor` <= y <= `ceiling`, as far as the box allows."""

    name: str
    values: Any
    floor: Array
    ceiling: Array


class Breakpoint(NamedTuple):
    """A y at which a piecewise-linear cost meets a level, and its slopes on each side."""

    y: Array
    below: Array
    above: Array


class Traits(NamedTuple):
    """What is known of a cost's slope without evaluating it. It decides how the cost is solved."""

    may_kink: bool = False
    """Whether the slope can jump. Gradients at a kink are wrong unless this says so."""
    kinks_at_zero: bool = False
    """Whether it may kink at y = 0 although its breakpoints do not list that."""
    may_have_poles: bool = False
    """Whether the slope can be infinite at a bound other than 0."""
    piecewise_linear: bool = False
    piecewise_quadratic: bool = False
    """Whether the slope is linear between the breakpoints, or between a callable's switches."""
    integer_breakpoints: bool = False
    """Whether the slope changes at integers only."""
    integer: bool = False
    """Whether y must be an integer."""


PIECEWISE_LINEAR = Traits(may_kink=True, piecewise_linear=True, piecewise_quadratic=True)


class Cost(Parameters):
    """A convex cost on each coordinate, as it was given. Calling it gives the vector of costs."""

    _linear: ClassVar[tuple[str, int] | None] = None
    """The parameter that multiplies y, and its sign. An infinite one fixes y on a bound."""

    @property
    def _traits(self) -> Traits:
        return Traits()

    @property
    def _has_callable(self) -> bool:
        """Whether some of it is a user's function, which may not be convex or separable."""
        return False

    @property
    def _structure(self) -> Structure:
        """The structure of the callable in this cost, if it has one."""
        return Structure()

    @broadcasting
    def __call__(self, y: Array) -> Array:
        cost = self._on_box(-jnp.inf, jnp.inf)
        return cost._without_infinities()._tabulated()._value(unwrapped(y))

    def _on_box(self, lower: Any, upper: Any) -> "Cost":
        """The cost for y between these bounds. It comes before all the methods below."""
        return self

    def _as_term_of(self, total: "Cost") -> "Cost":
        """The same cost, with the checks that suit it in a sum in which another term may kink."""
        return self

    def _domain(self) -> tuple[Any, Any]:
        """The ends of the interval on which the cost is defined; None where there is no end."""
        return None, None

    def _implied_bounds(self) -> Iterator[ImpliedBounds]:
        if self._linear is not None:
            name, sign = self._linear
            push = sign * jnp.asarray(values := getattr(self, name))
            ends = (jnp.where(push == -end, end, -end) for end in (jnp.inf, -jnp.inf))
            yield ImpliedBounds(name, values, *ends)

    # The steps of `prepare`, in order.

    def _without_infinities(self) -> Self:
        """This cost with 0 for its infinite linear terms, which `_implied_bounds` stand for."""
        if self._linear is None:
            return self
        values = getattr(self, self._linear[0])
        return self._replace(**{self._linear[0]: jnp.where(jnp.isinf(values), 0, values)})

    def _without_nans(self) -> Self:
        """This cost with its NaNs replaced, where they could reach a shared table's gradient."""
        return self

    def _tabulated(self) -> "Cost":
        """The same cost with its samples or pieces sorted into tables."""
        return self

    # The formulas, which a cost need define only in its tabulated form.

    def _value(self, y: Array) -> Array:
        raise NotImplementedError

    def _slope(self, y: Array) -> Array:
        """The derivative of `_value`. On a kink, the one from the right."""
        raise NotImplementedError

    def _slope_terms(self, y: Array) -> Any:
        """The size of the terms that can cancel in the slope, and so round it."""
        return 0.0

    def _error(self, y: Array) -> Array:
        """A bound on the rounding error of the value."""
        return running_error(self._value, y)

    def _steps_to_switches(self, y: Array) -> list[Array]:
        """Newton's step towards each point at which a user's function switches its formula."""
        return []

    def _breakpoints(self) -> list[Array]:
        """Where its formula changes: rising runs, each of shape (*batch, count, n or 1)."""
        return []

    def _kink_arrays(self) -> Any:
        """The arrays that may move its kinks. Of a tangent of the cost, it gives their tangents."""
        return self

    def _curvature(self, y: Array) -> Array:
        return jax.jvp(self._slope, (y,), (jnp.ones_like(y),))[1]

    def _inverse(self, level: Array) -> Array | None:
        """Where the slope is `level`, for a level within its range; None if there is no formula."""
        return None if (breakpoint := self._breakpoint(level)) is None else breakpoint.y

    def _rate(self, level: Array, y: Array) -> Array:
        """How fast the inverse y grows with the level. A formula can spare the curvature."""
        return 1 / jnp.abs(self._curvature(y))

    def _breakpoint(self, level: Array) -> Breakpoint | None:
        """`_inverse` for a cost that is piecewise linear."""
        return None

    def _family(self) -> Family | None:
        """Its closed form for the NumPy implementation of Algorithm 1, if it has one."""
        return None
