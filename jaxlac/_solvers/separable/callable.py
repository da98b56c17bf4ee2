"""A plain callable as a cost."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlac._core.arrays import Shape, problem_shape
from jaxlac._core.fast_paths import FastPath
from jaxlac._core.pytree import static
from jaxlac._problem.cost import Cost, Traits
from jaxlac._problem.diagnose import InputCheck
from jaxlac._problem.leftover import WithLeftover
from jaxlac._problem.sums import Sum, is_built_in
from jaxlac._tracing.closure import Closure, fitting_mask
from jaxlac._tracing.interpret import varies_smoothly
from jaxlac._tracing.structure import Structure
from jaxlac._tracing.switches import radicands, steps_to_switches
from jaxlac._tracing.terms import size_of_terms
from jaxlac._tracing.ties import from_the_right
from jaxlac.costs import Custom, Metered


class CallableCost(Cost):
    """Its derivatives come from autodiff. It takes y of the one `shape` that it was traced for."""

    function: Closure
    inverse: Closure | None
    shape: Shape = static()
    unguarded: tuple[Array, Array] | None = None
    underflow: Array | None = None
    """Where to take the slope in a search: see safeguards.py."""

    @property
    def _structure(self) -> Structure:
        return Structure.of(self.function.program.jaxpr)

    @property
    def _traits(self) -> Traits:
        is_linear = self._is_stepwise(_slope)
        may_use_pieces = self.inverse is None and FastPath.PIECEWISE_LINEAR.enabled
        return Traits(
            may_kink=True,
            may_have_poles=True,
            piecewise_linear=is_linear and may_use_pieces,
            piecewise_quadratic=is_linear or self._is_stepwise(_curvature),
        )

    def _is_stepwise(self, derivative: Callable[[Closure, Array], Array]) -> bool:
        """Whether this derivative depends on y only through conditions."""
        types = [x.aval for x in self.function.program.jaxpr.invars]
        function = self.function._replace(arrays=tuple(types[:-1]))
        jaxpr = jax.make_jaxpr(derivative)(function, types[-1]).jaxpr
        return not varies_smoothly(jaxpr, [x is jaxpr.invars[-1] for x in jaxpr.invars])[0]

    @property
    def _has_callable(self) -> bool:
        return True

    def _value(self, y: Array) -> Array:
        return self.function(y)

    def _slope(self, y: Array) -> Array:
        if y.ndim > len(self.shape):  # A batch of loads, before the members are taken apart.
            return jax.vmap(self._slope)(y)
        if self.unguarded is not None:
            low, high = self.unguarded
            y = jnp.where(y < low, low, jnp.where(y > high, high, y))
        if self.underflow is None:
            return _slope(self.function, y)
        least = self.underflow
        y = jnp.where(jnp.abs(y) < least, jnp.where(y < 0, -least, least), y)
        # Where the argument of a root overflows, the root's slope comes out as 0.
        slope = _slope(self.function, y)
        for radicand in radicands(self.function, y):
            slope = jnp.where(radicand < jnp.inf, slope, jnp.nan)
        return slope

    def _inverse(self, level: Array) -> Array | None:
        return None if self.inverse is None else self.inverse(level)

    def _slope_terms(self, y: Array) -> Array:
        if y.ndim > len(self.shape):
            return jax.vmap(self._slope_terms)(y)
        return size_of_terms(jax.grad(lambda y: self.function(y).sum()), self.function.placed(y))

    def _steps_to_switches(self, y: Array) -> list[Array]:
        return steps_to_switches(self.function, y) if self._structure.switches else []

    def _input_checks(self) -> Iterator[InputCheck]:
        return iter(())

    def _shapes(self) -> dict[str, Shape]:
        return {"the cost": self.shape}

    def _masks(self, ok: Array) -> list[Any]:
        batch = self.shape[:-1]

        def mask(x: Array) -> Array:
            if batch and x.ndim > len(batch) and x.shape[: len(batch)] == batch:
                return ok.reshape(*batch, *[1] * (x.ndim - len(batch)))
            return ok.any()

        return [fitting_mask(mask(x), x) for x in jax.tree.leaves(self)]


def is_callable(x: Any) -> TypeGuard[CallableCost]:
    return isinstance(x, CallableCost)


@jax.jit
def _slope(function: Closure, y: Array) -> Array:
    """On a kink, the slope to its right."""
    return from_the_right(jax.grad(lambda y: function(y).sum()), function.placed(y))


@jax.jit
def _curvature(function: Closure, y: Array) -> Array:
    return jax.jvp(lambda y: _slope(function, y), (y,), (jnp.ones_like(y),))[1]


def trace_cost(
    cost: Any, shapes: Mapping[str, Shape], others: Any, name: str = "the cost"
) -> tuple[Cost, np.dtype]:
    """A cost in which the user's functions are traced, and the dtype of the answer."""
    if isinstance(cost, WithLeftover):
        inner, dtype = trace_cost(cost.cost, shapes, (others, cost.most_used))
        return cost._replace(cost=inner), dtype
    if isinstance(cost, Metered):
        shapes, others = {**cost._shapes(), **shapes}, (others, cost._arrays)
        inner, dtype = trace_cost(cost.cost, shapes, others, name)
        return cost._replace(cost=inner), dtype
    if isinstance(cost, Sum):
        return _trace_sum(cost, {**cost._shapes(), **shapes}, others, name)
    return _trace_callable(cost, shapes, others, name)


def _trace_sum(cost: Sum, shapes: Mapping[str, Shape], others: Any, name: str) -> tuple[Any, Any]:
    """Its functions become one part, and a `Metered` among the others may hold a function too.

    Any of those may set the shape or the dtype, so the earlier ones are traced again.
    """
    given: list[Any] = list(cost.parts)
    if cost.functions:
        first, *rest = cost.functions
        given.append((lambda y: sum((f(y) for f in rest), first(y))) if rest else first)
    parts = {i: x for i, x in enumerate(given) if is_built_in(x)}
    pending = [i for i in range(len(given)) if i not in parts]
    for i in pending + pending[:-1]:
        parts.pop(i, None)
        known = {**Sum(tuple(x for x in parts.values() if x._has_callable))._shapes(), **shapes}
        parts[i], dtype = trace_cost(given[i], known, (others, parts), name)
    traced: Cost = Sum(tuple(parts[i] for i in range(len(given))))
    if len(pending) > 1 and has_batched_callable(traced):
        traced = for_whole_batch(traced, problem_shape({**traced._shapes(), **shapes}))
    return traced, dtype


def has_batched_callable(costs: Any) -> bool:
    return any(is_callable(x) and len(x.shape) > 1 for x in jax.tree.leaves(costs, is_callable))


def for_whole_batch(cost: Cost, shape: Shape) -> Cost:
    """The cost, with a callable that was traced for one member mapped over the batch."""

    def mapped(part: Any) -> Any:
        if not is_callable(part) or part.shape == shape:
            return part
        function: Any = part.function
        for _ in shape[:-1]:
            function = jax.vmap(function)
        like = np.zeros((), part.function.program.jaxpr.invars[-1].aval.dtype)  # type: ignore[attr-defined]
        return CallableCost(_trace(function, shape, like, "the cost")[0], None, shape)

    return jax.tree.map(mapped, cost, is_leaf=is_callable)


def _trace_callable(
    cost: Any, shapes: Mapping[str, Shape], others: Any, name: str
) -> tuple[CallableCost, np.dtype]:
    """Trace a callable for one member, or for the whole batch if its own arrays have batch axes.

    Returns the dtype of the answer too, in which those arrays count.
    """
    length = (jax.lax.broadcast_shapes((), *(s[-1:] for s in shapes.values())) or (1,))[-1:]
    function, dtype = _trace(cost, length, others, name)
    result = function.result.shape
    if not result or (length != (1,) and result[-1:] != length):
        _reject(length, result, name)
    shape = result if len(result) == 1 else problem_shape({name: result, **shapes})
    if shape != length:
        function, dtype = _trace(cost, shape, others, name)
    if function.result.shape != shape:
        _reject(length, result, name)
    inverse = None
    if isinstance(cost, Custom):
        inverse, _ = _trace(cost.inverse, shape, (others, function), "inverse")
        if inverse.result.shape != shape:
            raise ValueError(
                f"inverse must keep the shape {shape}, not give {inverse.result.shape}"
            )
    return CallableCost(function, inverse, shape), dtype


def _trace(function: Any, shape: Shape, others: Any, name: str) -> tuple[Closure, np.dtype]:
    try:
        return Closure.of(function, shape, others, name)
    except (TypeError, IndexError, ValueError) as error:
        unknown_length = shape == (1,) and "shape" in str(error)
        if isinstance(error, jax.errors.JAXTypeError) or (
            isinstance(error, ValueError) and not unknown_length
        ):
            raise
        advice = " To say how long y is, give a bound of shape (n,)." * unknown_length
        raise ValueError(
            f"{name} does not accept an array of shape {shape}: {error}{advice}"
        ) from error


def _reject(given: Shape, result: Shape, name: str) -> None:
    advice = "For an objective that is not separable, use minimize"
    if name == "stock_cost":
        advice = "For a cost on some steps only, such as the last, multiply it by a mask"
    raise ValueError(
        f"{name} must return one value for each coordinate, but for y of shape {given} it gave "
        f"shape {result}. {advice}"
    )
