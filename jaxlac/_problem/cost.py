"""The interface between a separable cost and the solvers."""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._core import rounding
from jaxlac._core.arrays import Shape, as_leaf, broadcasting, unwrapped
from jaxlac._core.pytree import Pytree
from jaxlac._core.tables import Table
from jaxlac._problem.bounds import Bounds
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

        A table gets none, as that would copy it for each member. `_finite` protects it instead.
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


class Cost(Parameters):
    """A convex cost on each coordinate. Calling it gives the vector of costs."""

    _linear: ClassVar[tuple[str, int] | None] = None
    """The parameter that multiplies y, and its sign. An infinite one masks its coordinate."""

    @property
    def _may_kink(self) -> bool:
        """Whether the slope can jump. Gradients at a kink are wrong unless this says so."""
        return False

    @property
    def _may_have_poles(self) -> bool:
        """Whether the slope can be infinite at a bound other than 0."""
        return False

    @property
    def _piecewise_linear(self) -> bool:
        """Whether its slope is piecewise constant."""
        return False

    @property
    def _piecewise_quadratic(self) -> bool:
        """Whether its slope is linear between its `_breakpoints`, or a callable's switches."""
        return self._piecewise_linear

    @property
    def _integer_breakpoints(self) -> bool:
        """Whether its slope changes at integers only."""
        return False

    @property
    def _integer(self) -> bool:
        """Whether y must be an integer."""
        return False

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
        return self._unmasked()._tabulated()._value(unwrapped(y))

    def _implied_bounds(self) -> Iterator[ImpliedBounds]:
        if self._linear is not None:
            name, sign = self._linear
            push = sign * jnp.asarray(values := getattr(self, name))
            ends = (jnp.where(push == -end, end, -end) for end in (jnp.inf, -jnp.inf))
            yield ImpliedBounds(name, values, *ends)

    def _unmasked(self) -> Self:
        """This cost without its infinite linear terms."""
        if self._linear is None:
            return self
        values = getattr(self, self._linear[0])
        return self._replace(**{self._linear[0]: jnp.where(jnp.isinf(values), 0, values)})

    def _finite(self) -> Self:
        """This cost with its NaNs replaced, where they could reach a shared table's gradient."""
        return self

    def _tabulated(self) -> "Cost":
        """The same cost with its data in tables. Only that form has the methods below."""
        return self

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
        """`_inverse` for a cost that is `_piecewise_linear`."""
        return None

    def _domain(self) -> tuple[Any, Any]:
        """The ends of the interval on which the cost is defined; None where there is no end."""
        return None, None

    def _family(self) -> Family | None:
        """Its closed form for the NumPy implementation of Algorithm 1, if it has one."""
        return None


def family_of(cost: Cost, dtype: Any) -> Family | None:
    """The cost's family, with arrays of this dtype that have a last axis."""
    family = cost._family()
    return None if family is None else type(family)(*(jnp.array(p, dtype, ndmin=1) for p in family))


def is_numeric(cost: Cost, like: Array) -> bool:
    """Whether the cost's inverse has to be searched for."""
    return jax.eval_shape(cost._inverse, like) is None


def evaluation_interval(cost: Cost, bounds: Bounds, zeros: Array) -> tuple[Array, Array]:
    """The part of the box in which the cost is evaluated, with the shape of `zeros`."""
    lower, upper = (side + zeros for side in bounds.box(zeros.shape[-1]))
    if not is_numeric(cost, zeros):
        return lower, upper
    reach = rounding.max_argument(zeros.dtype)
    return (
        jnp.where(bounds.lower == -jnp.inf, jnp.minimum(-reach, upper), lower),
        jnp.where(bounds.upper == jnp.inf, jnp.maximum(reach, lower), upper),
    )
