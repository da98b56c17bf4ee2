"""A user's function as a pytree: the arrays that it closes over become its leaves.

That makes them differentiable through a custom rule. It also lets `jit` recognise the same
computation in a new closure, so a new `lambda` with new arrays does not compile again.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlac._core.arrays import Shape, broadcasting, result_dtype, working_dtype
from jaxlac._core.labels import explaining_pandas
from jaxlac._core.placement import vary, varying_axes
from jaxlac._core.pytree import Pytree, static
from jaxlac._jax_internals.jaxprs import Jaxpr, evaluate, with_constants_as_inputs
from jaxlac._tracing import wrapped
from jaxlac._tracing.fingerprint import fingerprint
from jaxlac._tracing.flat_roots import with_flat_roots
from jaxlac._tracing.structure import Structure


class HashableJaxpr:
    """A jaxpr that is equal to any other with the same operations."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        self.jaxpr, self._key = jaxpr, fingerprint(jaxpr)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, HashableJaxpr) and self._key == other._key


class Closure(Pytree):
    """A function of one array that returns one array."""

    arrays: tuple[Array, ...]
    program: HashableJaxpr = static()

    @classmethod
    def of(
        cls, function: Callable[[Array], Any], shape: Shape, others: Any, name: str
    ) -> tuple["Closure", np.dtype]:
        """Trace `function` on an array of this shape. Also returns the dtype of the answer.

        The array's type follows from `others` and from what the function closes over.
        """
        kind = result_dtype(others), varying_axes(others)
        closure = cls._trace(function, shape, *kind, name)
        # A real function may compute with complex numbers, as `abs(y + 1j * a)` does.
        arrays = [x.real if jnp.iscomplexobj(x) else x for x in closure.arrays]
        joint = result_dtype((others, arrays)), varying_axes((others, arrays))
        return closure if joint == kind else cls._trace(function, shape, *joint, name), joint[0]

    @classmethod
    def _trace(
        cls, function: Any, shape: Shape, dtype: np.dtype, axes: frozenset[Any], name: str
    ) -> "Closure":
        def single(y: Array) -> Array:
            try:
                with explaining_pandas(name):
                    result = function(y)
            except OverflowError as error:
                raise ValueError(
                    f"{name} computes with an integer that is too large for JAX. {wrapped.ADVICE}"
                ) from error
            if not isinstance(result, Array | np.ndarray | np.number | int | float):
                raise ValueError(f"{name} must return one array, not {type(result).__name__}")
            if jnp.iscomplexobj(result):
                raise ValueError(f"{name} must return real numbers, not complex ones")
            return jnp.asarray(result)

        if not callable(function):
            raise ValueError(f"{name} must be callable, not {type(function).__name__}")
        example: Any = jax.ShapeDtypeStruct(shape, working_dtype(dtype))
        if axes:
            example = vary(jnp.zeros(shape, example.dtype), axes)
        with full_precision():
            traced = jax.make_jaxpr(single)(example)
            wrapped.require_unwrapped(function, traced, name)
            # The rewrite opens every call, so it would lose the cached trace of a nested solve.
            if (structure := Structure.of(traced.jaxpr)).guards and structure.roots:
                rewrite = broadcasting(functools.partial(with_flat_roots, traced))
                traced = jax.make_jaxpr(rewrite)(example)
            return cls(
                tuple(jnp.asarray(x) for x in traced.consts),
                HashableJaxpr(with_constants_as_inputs(traced)),
            )

    @property
    def result(self) -> Any:
        return self.program.jaxpr.outvars[0].aval

    def placed(self, y: Array) -> Array:
        """y as the function was traced for it under `shard_map`. A gradient in a y that all devices
        share would be summed over them."""
        return vary(y, self.program.jaxpr.invars[-1].aval.manual_axis_type.varying)  # type: ignore[attr-defined]

    def __call__(self, y: Array) -> Array:
        y = self.placed(y)
        [result] = evaluate(self.program.jaxpr, *self.arrays, y)
        return vary(result.astype(y.dtype), varying_axes(y))


class Traced(Pytree):
    """The same for a function of ours that may call the user's. It takes and returns pytrees."""

    arrays: tuple[Array, ...]
    program: HashableJaxpr = static()
    results: Any = static()

    @classmethod
    def of(cls, function: Callable[..., Any], *examples: Array) -> "Traced":
        with full_precision():
            traced, types = jax.make_jaxpr(broadcasting(function), return_shape=True)(*examples)
        program = HashableJaxpr(with_constants_as_inputs(traced))
        return cls(tuple(traced.consts), program, jax.tree.structure(types))

    def __call__(self, *inputs: Array) -> Any:
        types = [x.aval for x in self.program.jaxpr.invars[len(self.arrays) :]]
        placed = map(vary, inputs, [x.manual_axis_type.varying for x in types])  # type: ignore[attr-defined]
        return jax.tree.unflatten(self.results, evaluate(self.program.jaxpr, *self.arrays, *placed))


def full_precision() -> contextlib.AbstractContextManager[Any]:
    """Unless the user has chosen one. On recent GPUs the default keeps ten bits of a product."""
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")


def fitting_mask(mask: Array, array: Array) -> Any:
    """The mask, or True if applying it would change `array`'s type under `shard_map`."""
    return mask if varying_axes(mask) <= varying_axes(array) else True
