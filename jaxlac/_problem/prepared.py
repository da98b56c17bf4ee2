"""A cost in the one form that the solvers and the back ends take."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._core import rounding
from jaxlac._core.arrays import Shape
from jaxlac._core.fast_paths import FastPath
from jaxlac._core.pytree import Pytree, static
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.cost import Breakpoint, Cost, Traits
from jaxlac._problem.diagnose import InputCheck
from jaxlac._problem.families import Family
from jaxlac._problem.integer import IntegerCost
from jaxlac._tracing.structure import Structure


class PreparedCost(Pytree):
    """What `prepare` returns. `Cost` documents each formula, under its name with an underscore."""

    _cost: Cost
    traits: Traits = static(default=None)
    has_callable: bool = static(default=None)
    structure: Structure = static(default=None)

    def __post_init__(self) -> None:
        cost = self._cost
        vars(self).update(
            traits=cost._traits, has_callable=cost._has_callable, structure=cost._structure
        )

    def value(self, y: Array) -> Array:
        return self._cost._value(y)

    def slope(self, y: Array) -> Array:
        return self._cost._slope(y)

    def curvature(self, y: Array) -> Array:
        return self._cost._curvature(y)

    def slope_terms(self, y: Array) -> Any:
        return self._cost._slope_terms(y)

    def error(self, y: Array) -> Array:
        return self._cost._error(y)

    def steps_to_switches(self, y: Array) -> list[Array]:
        return self._cost._steps_to_switches(y)

    def breakpoints(self) -> list[Array]:
        return self._cost._breakpoints()

    def kink_arrays(self) -> Any:
        return self._cost._kink_arrays()

    def inverse(self, level: Array) -> Array | None:
        return self._cost._inverse(level)

    def breakpoint(self, level: Array) -> Breakpoint | None:
        return self._cost._breakpoint(level)

    def rate(self, level: Array, y: Array) -> Array:
        owner = type(self._cost) if FastPath.RATE_FORMULA.enabled else Cost
        return owner._rate(self._cost, level, y)

    def masks(self, ok: Array) -> list[Any]:
        return self._cost._masks(ok)

    def shape(self, n: int) -> Shape:
        """That of its values, for n coordinates."""
        return jax.lax.broadcast_shapes((n,), *self._cost._shapes().values())

    def family(self, dtype: Any) -> Family | None:
        """With arrays of this dtype that have a last axis."""
        if (family := self._cost._family()) is None:
            return None
        return type(family)(*(jnp.array(x, dtype, ndmin=1) for x in family))

    def has_inverse(self, like: Array) -> bool:
        """Whether there is a formula for it. Otherwise it is searched for."""
        return jax.eval_shape(self.inverse, like) is not None

    def evaluation_interval(self, bounds: Bounds, zeros: Array) -> tuple[Array, Array]:
        """The part of the box in which the cost is evaluated, with the shape of `zeros`."""
        lower, upper = (side + zeros for side in bounds.box(zeros.shape[-1]))
        if self.has_inverse(zeros):
            return lower, upper
        reach = rounding.max_argument(zeros.dtype)
        return (
            jnp.where(bounds.lower == -jnp.inf, jnp.minimum(-reach, upper), lower),
            jnp.where(bounds.upper == jnp.inf, jnp.maximum(reach, lower), upper),
        )


def prepare(cost: Cost, integer: bool = False) -> PreparedCost:
    """For a cost that is `_on_box`, and whose callables are traced. Its infinite terms and its NaNs
    are dropped, so the caller must impose the bounds that the former imply, and apply
    `parameter_checks`."""
    cost = cost._without_infinities()._without_nans()._tabulated()
    return PreparedCost(IntegerCost(cost) if integer else cost)


def parameter_checks(cost: Cost) -> Iterator[InputCheck]:
    """That each parameter is in its range. An infinite linear term is."""
    return cost._without_infinities()._input_checks()
