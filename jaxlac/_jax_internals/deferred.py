"""A part of a tangent rule that is traced only if its results are used.

JAX traces a whole rule, and outside `jit` it also compiles and runs all that any cotangent could
need. Most gradients are of an optimum's value, for which the derivative of y is then wasted.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxlac._core.placement import on_own_mesh
from jaxlac._jax_internals.platforms import Flat, with_these_settings

T = TypeVar("T")

_deferred = core.Primitive("jaxlac_deferred")
_deferred.multiple_results = True


def deferred(function: Callable[..., Any], like: T, *inputs: Any, inspect: Any = None) -> T:
    """`function(*inputs)`, whose results have the types of `like`.

    It closes over no traced value, and is linear in those inputs that are tangents. In a
    backward pass, `inspect` sees the cotangents that go in and come out.
    """
    (leaves, structure), (examples, results) = jax.tree.flatten(inputs), jax.tree.flatten(like)
    arrays = [i for i, x in enumerate(leaves) if not isinstance(x, SymbolicZero)]
    zeros = [x if isinstance(x, SymbolicZero) else None for x in leaves]

    def flat(*operands: Any) -> Sequence[Any]:
        return jax.tree.leaves(
            function(*jax.tree.unflatten(structure, _with(zeros, arrays, operands)))
        )

    operands, later = [leaves[i] for i in arrays], with_these_settings(on_own_mesh(flat))
    options = {"function": later, "count": len(examples), "inspect": inspect}
    found = _deferred.bind(*examples, *operands, **options)
    return jax.tree.unflatten(results, found)


def _with(values: Sequence[Any], places: Sequence[int], changed: Sequence[Any]) -> list[Any]:
    new = dict(zip(places, changed, strict=True))
    return [new.get(i, x) for i, x in enumerate(values)]


def _call(*operands: Any, function: Flat, count: int, inspect: Any) -> Sequence[Any]:
    return function(*operands[count:])


def _jvp(primals: Any, tangents: Any, *, count: int, **options: Any) -> Any:
    moving = [i for i, x in enumerate(tangents) if not isinstance(x, ad.Zero)]

    def call(*changed: Any) -> Sequence[Any]:
        return _call(*_with(primals, moving, changed), count=count, **options)

    return jax.jvp(call, [primals[i] for i in moving], [tangents[i] for i in moving])


def _transpose(cotangents: Any, *operands: Any, **options: Any) -> list[Any]:
    linear = [i for i, x in enumerate(operands) if ad.is_undefined_primal(x)]
    used = {i: x for i, x in enumerate(cotangents) if not isinstance(x, ad.Zero)}

    def call(*tangents: Any) -> dict[int, Any]:
        results = _call(*_with(operands, linear, tangents), **options)
        return {i: results[i] for i in used}

    nothing = [None] * len(operands)
    if not used:
        return nothing
    types = (operands[i].aval for i in linear)
    gradients = jax.linear_transpose(call, *types)(used)
    if options["inspect"] is not None:
        options["inspect"](used, gradients)
    return _with(nothing, linear, gradients)


def _batch(axis: Any, operands: Any, dims: Any, *, function: Flat, count: int, **_: Any) -> Any:
    bind = functools.partial(_deferred.bind, count=count, inspect=None)
    if all(dim is None for dim in dims):
        return bind(*operands, function=function), [None] * count
    mapped = functools.partial(jax.vmap, axis_size=axis.size, spmd_axis_name=axis.spmd_name)
    examples = mapped(lambda *x: x[:count], tuple(dims))(*operands)
    function = on_own_mesh(mapped(function, tuple(dims[count:])))
    return bind(*examples, *operands[count:], function=function), [0] * count


_deferred.def_impl(_call)
_deferred.def_abstract_eval(lambda *types, count, **_: types[:count])
ad.primitive_jvps[_deferred], ad.primitive_transposes[_deferred] = _jvp, _transpose
batching.fancy_primitive_batchers[_deferred] = _batch
mlir.register_lowering(_deferred, mlir.lower_fun(_call))
