"""What the solvers ask of a separable cost."""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._core import rounding
from jaxlac._core.arrays import Shape, as_leaf, broadcasting
from jaxlac._core.pytree import Pytree
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.diagnose import Rule
from jaxlac._problem.families import Family

_REQUIREMENTS = {
    "finite": lambda x: True,
    "positive and finite": lambda x: x > 0,
    "finite and above 1": lambda x: x > 1,
}
FINITE, POSITIVE, ABOVE_ONE = _REQUIREMENTS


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

    def _rules(self) -> Iterator[Rule]:
        for name, value in self._items():
            if isinstance(value, Parameters):
                yield from value._rules()
            else:
                requirement = self._ranges.get(name, FINITE)
                holds = jnp.isfinite(value) & _REQUIREMENTS[requirement](value)
                yield Rule(name, value, holds, requirement)

    def _shapes(self) -> dict[str, Shape]:
        shapes: dict[str, Shape] = {}
        for name, value in self._items():
            shapes |= value._shapes() if isinstance(value, Parameters) else {name: jnp.shape(value)}
        return shapes

    def _masks(self, ok: Array) -> list[Any]:
        """`ok`, of shape (*batch, 1), as it broadcasts against each leaf."""
        masks = (v._masks(ok) if isinstance(v, Parameters) else [ok] for _, v in self._items())
        return [mask for group in masks for mask in group]


class Cost(Parameters):
    """A convex cost on each coordinate. Calling it gives the vector of costs."""

    _linear: ClassVar[tuple[str, int] | None] = None
    """The parameter that multiplies y, and its sign. An infinite one masks its coordinate."""

    @property
    def _may_kink(self) -> bool:
        return False

    @property
    def _may_be_flat(self) -> bool:
        """Whether the curvature can be 0 on a free coordinate."""
        return False

    @property
    def _may_have_poles(self) -> bool:
        """Whether the slope can be infinite at a bound other than 0."""
        return False

    @broadcasting
    def __call__(self, y: Array) -> Array:
        return self._unmasked()._value(y)

    def _unmasked(self) -> Self:
        """This cost without its infinite linear terms."""
        if self._linear is None:
            return self
        values = getattr(self, self._linear[0])
        return self._replace(**{self._linear[0]: jnp.where(jnp.isinf(values), 0, values)})

    def _value(self, y: Array) -> Array:
        raise NotImplementedError

    def _slope(self, y: Array) -> Array:
        raise NotImplementedError

    def _slope_terms(self, y: Array) -> Any:
        """The size of the terms that can cancel in the slope, and so round it."""
        return 0.0

    def _slope_change(self, y: Array, reach: Array) -> Array | None:
        """About how much the slope changes within a very short reach of y, if that is cheap."""
        return None

    def _curvature(self, y: Array) -> Array:
        return jax.jvp(self._slope, (y,), (jnp.ones_like(y),))[1]

    def _inverse(self, level: Array) -> Array | None:
        """Where the slope is `level`, for a level within its range; None if there is no formula."""
        return None

    def _domain(self) -> tuple[Any, Any]:
        """The ends of the interval on which the cost is defined; None where there is no end."""
        return None, None

    def _family(self) -> Family | None:
        """The form in which the host back ends know this cost, if they do."""
        return None


def family_of(cost: Cost, dtype: Any) -> Family | None:
    """The cost's family, with arrays of this dtype that have a last axis."""
    family = cost._family()
    return None if family is None else type(family)(*(jnp.array(p, dtype, ndmin=1) for p in family))


def is_numeric(cost: Cost, like: Array) -> bool:
    """Whether the cost's inverse has to be searched for."""
    return jax.eval_shape(cost._inverse, like) is None


def span(cost: Cost, bounds: Bounds, zeros: Array) -> tuple[Array, Array]:
    """The part of the box in which the cost is evaluated, with the shape of `zeros`."""
    lower, upper = (side + zeros for side in bounds.box(zeros.shape[-1]))
    if not is_numeric(cost, zeros):
        return lower, upper
    reach = rounding.reach(zeros.dtype)
    return (
        jnp.where(bounds.lower == -jnp.inf, jnp.minimum(-reach, upper), lower),
        jnp.where(bounds.upper == jnp.inf, jnp.maximum(reach, lower), upper),
    )
