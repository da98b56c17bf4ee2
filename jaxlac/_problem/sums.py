"""Multiples of costs, and their sums, in which a term may be a user's function."""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlac._core.arrays import Shape, as_floats, as_leaf, broadcasting, is_concrete, unwrapped
from jaxlac._core.labels import labelled_like, require_one_order
from jaxlac._problem.cost import Breakpoint, Cost, ImpliedBounds, Traits
from jaxlac._problem.diagnose import InputCheck
from jaxlac._tracing.structure import Structure


def as_pytree(function: Any) -> Any:
    """A callable that is no pytree becomes one, so that it can pass through `jit`."""
    return jax.tree_util.Partial(function) if jax.tree_util.all_leaves([function]) else function


def is_built_in(cost: Any) -> bool:
    """Whether it has no callable in it, and so takes an entire batch without being traced first."""
    return isinstance(cost, Cost) and not cost._has_callable


class Arithmetic:
    """Gives `+`, `*` and `/` to the costs that users write. A term of a sum may be a callable."""

    # Without this, `array + cost` would add the cost to each element.
    __array_ufunc__: ClassVar[None] = None
    _proportional_to: ClassVar[tuple[str, ...]] = ()
    """The parameters that scale the cost, when all are multiplied by one factor."""

    def __add__(self, other: Any) -> "Sum":
        return Sum.of(self, other)

    def __radd__(self, other: Any) -> "Sum":
        return Sum.of(other, self)

    def __mul__(self, factor: Any) -> Self:
        if callable(factor):
            return NotImplemented
        return self._scaled(_as_factor(factor))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Self:
        if callable(divisor):
            return NotImplemented
        return self._scaled(1 / _as_factor(divisor))

    def _scaled(self: Any, factor: Any) -> Any:
        fields = {name: getattr(self, name) for name in self._proportional_to}
        return self._replace(**{name: times(factor, x) for name, x in fields.items()})


def _as_factor(given: Any) -> Any:
    factor = as_leaf(given, "a cost's factor")
    if is_concrete(factor) and not ((np.asarray(factor) > 0) & np.isfinite(factor)).all():
        raise ValueError(f"a cost's factor must be positive and finite, not {given}")
    return factor


@broadcasting
def times(factor: Any, x: Any) -> Any:
    require_one_order((factor, x))
    # A product of integers could overflow.
    is_integer = np.issubdtype(getattr(x, "dtype", float), np.integer)
    return labelled_like(x, unwrapped(factor * (as_floats(x) if is_integer else x)))


def scaled_call(factor: Any, function: Callable[[Array], Array], y: Array) -> Array:
    return factor * function(y)


def inverse_of_scaled(factor: Any, inverse: Callable[[Array], Array], level: Array) -> Array:
    return inverse(level / factor)


class Sum(Arithmetic, Cost):
    """What `cost + cost` gives. `solve` traces the `functions`, which makes them one more part."""

    parts: tuple[Cost, ...]
    functions: tuple[Any, ...] = ()

    @property
    def _traits(self) -> Traits:
        parts = [part._traits for part in self.parts]
        return Traits(
            may_kink=any(x.may_kink for x in parts),
            kinks_at_zero=any(x.kinks_at_zero for x in parts),
            may_have_poles=any(x.may_have_poles for x in parts),
            piecewise_linear=all(x.piecewise_linear for x in parts),
            piecewise_quadratic=all(x.piecewise_quadratic for x in parts),
            integer_breakpoints=all(x.integer_breakpoints for x in parts),
        )

    def __post_init__(self) -> None:
        pass

    def _kink_arrays(self) -> Any:
        return [
            part._kink_arrays()
            for part in self.parts
            if part._has_callable or part._traits.may_kink
        ]

    @classmethod
    def of(cls, *terms: Any) -> Any:
        parts: list[Cost] = []
        functions: list[Any] = []
        for term in terms:
            if isinstance(term, Sum):
                parts, functions = [*parts, *term.parts], [*functions, *term.functions]
            elif isinstance(term, Cost):
                parts.append(term)
            elif callable(term):
                functions.append(as_pytree(term))
            elif not (isinstance(term, int) and term == 0):  # where Python's `sum` starts
                return NotImplemented
        return (
            parts[0] if (len(parts), functions) == (1, []) else cls(tuple(parts), tuple(functions))
        )

    def _scaled(self, factor: Any) -> "Sum":
        parts: Any = self.parts
        return Sum(
            tuple(part._scaled(factor) for part in parts),
            tuple(jax.tree_util.Partial(scaled_call, factor, f) for f in self.functions),
        )

    @property
    def _has_callable(self) -> bool:
        return bool(self.functions) or any(part._has_callable for part in self.parts)

    @property
    def _structure(self) -> Structure:
        structures = (part._structure for part in self.parts)
        return Structure(*map(any, zip(*structures, strict=True)))

    def _items(self) -> Iterator[tuple[str, Any]]:
        return ((f"term {i}", part) for i, part in enumerate(self.parts))

    def _input_checks(self) -> Iterator[InputCheck]:
        return (check for part in self.parts for check in part._input_checks())

    def _shapes(self) -> dict[str, Shape]:
        named = ((term, part._shapes()) for term, part in self._items())
        return {f"{name} in {term}": x for term, shapes in named for name, x in shapes.items()}

    def _on_box(self, lower: Any, upper: Any) -> Self:
        total = self._replace(parts=tuple(part._on_box(lower, upper) for part in self.parts))
        if sum(part._has_callable or part._traits.may_kink for part in total.parts) < 2:
            return total
        return total._replace(parts=tuple(part._as_term_of(total) for part in total.parts))

    def _implied_bounds(self) -> Iterator[ImpliedBounds]:
        return (push for part in self.parts for push in part._implied_bounds())

    def _without_infinities(self) -> Self:
        return self._replace(parts=tuple(part._without_infinities() for part in self.parts))

    def _without_nans(self) -> Self:
        return self._replace(parts=tuple(part._without_nans() for part in self.parts))

    def _tabulated(self) -> Self:
        return self._replace(parts=tuple(part._tabulated() for part in self.parts))

    def _domain(self) -> tuple[Any, Any]:
        starts, ends = zip((None, None), *(part._domain() for part in self.parts), strict=True)
        return _tightest(jnp.maximum, starts), _tightest(jnp.minimum, ends)

    def _value(self, y: Array) -> Array:
        return _add([*(part._value(y) for part in self.parts), *(f(y) for f in self.functions)])

    def _slope(self, y: Array) -> Array:
        own = (jax.jvp(f, (y,), (jnp.ones_like(y),))[1] for f in self.functions)
        return _add([*(part._slope(y) for part in self.parts), *own])

    def _curvature(self, y: Array) -> Array:
        return _add([part._curvature(y) for part in self.parts])

    def _slope_terms(self, y: Array) -> Array:
        sizes = (jnp.abs(part._slope(y)) + part._slope_terms(y) for part in self.parts)
        return _add([jnp.where(jnp.isfinite(size), size, 0) for size in sizes] or [0])

    def _steps_to_switches(self, y: Array) -> list[Array]:
        return [step for part in self.parts for step in part._steps_to_switches(y)]

    def _breakpoints(self) -> list[Array]:
        return [run for part in self.parts for run in part._breakpoints()]

    def _inverse(self, level: Array) -> Array | None:
        bent, slope = self._without_lines(level)
        return None if bent is None else bent._inverse(level - slope)

    def _rate(self, level: Array, y: Array) -> Array:
        bent, slope = self._without_lines(level)
        assert bent is not None
        return bent._rate(level - slope, y)

    def _breakpoint(self, level: Array) -> Breakpoint | None:
        bent, slope = self._without_lines(level)
        if bent is None or (found := bent._breakpoint(level - slope)) is None:
            return None
        return Breakpoint(found.y, found.below + slope, found.above + slope)

    def _without_lines(self, like: Array) -> tuple[Cost | None, Any]:
        """If all parts but one are linear, that one and the others' slope: its inverse serves."""
        bent, *lines = sorted(self.parts, key=_is_linear)
        if not all(map(_is_linear, lines)):
            return None, 0
        return bent, _add([jnp.zeros_like(like), *(part._slope(like) for part in lines)])


def _is_linear(cost: Cost) -> bool:
    return not cost._has_callable and cost._traits.piecewise_linear and not cost._traits.may_kink


def _add(terms: list[Any]) -> Array:
    return functools.reduce(operator.add, terms)


def _tightest(choose: Any, ends: Any) -> Any:
    given = [end for end in ends if end is not None]
    return functools.reduce(choose, given) if given else None
