"""Computing by a kernel what JAX differentiates and transposes by its definition.

A `custom_jvp` alone would not do: JAX transposes what is inside it, and cannot see into a kernel.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxlac._core.arrays import broadcasting
from jaxlac._core.placement import on_own_mesh

T = TypeVar("T")
Flat = Callable[..., Sequence[Any]]

_opaque = core.Primitive("jaxlac_shortcut")
_opaque.multiple_results = True


def shortcut(fast: Callable[..., T], plain: Callable[..., T], *inputs: Any) -> T:
    """`fast(*inputs)`, with the derivatives of `plain`.

    The two return the same values and types, and close over no traced value.
    """
    leaves, structure = jax.tree.flatten(inputs)

    @on_own_mesh
    @broadcasting
    def flat(*leaves: Any) -> Sequence[Any]:
        return jax.tree.leaves(plain(*jax.tree.unflatten(structure, leaves)))

    traced, types = jax.make_jaxpr(fast, return_shape=True)(*inputs)
    call = jax.custom_jvp(lambda *leaves: _opaque.bind(*leaves, fast=traced, plain=flat))
    call.defjvp(functools.partial(jax.jvp, flat))
    return jax.tree.unflatten(jax.tree.structure(types), call(*leaves))


def _run(*leaves: Any, fast: core.ClosedJaxpr, plain: Flat) -> Sequence[Any]:
    return core.jaxpr_as_fun(fast)(*leaves)


def _batch(axis: Any, leaves: Any, dims: Any, *, fast: core.ClosedJaxpr, plain: Flat) -> Any:
    count = len(fast.out_avals)
    if all(dim is None for dim in dims):
        return _opaque.bind(*leaves, fast=fast, plain=plain), [None] * count
    mapped = functools.partial(jax.vmap, in_axes=tuple(dims), spmd_axis_name=axis.spmd_name)
    return shortcut(mapped(core.jaxpr_as_fun(fast)), mapped(plain), *leaves), [0] * count


def _transpose(cotangents: Any, *leaves: Any, fast: core.ClosedJaxpr, plain: Flat) -> Any:
    types = {i: x.aval for i, x in enumerate(leaves) if ad.is_undefined_primal(x)}

    def linear(given: dict[int, Any]) -> Sequence[Any]:
        return plain(*(given.get(i, x) for i, x in enumerate(leaves)))

    (found,) = jax.linear_transpose(linear, types)([ad.instantiate_zeros(x) for x in cotangents])
    return [found.get(i) for i in range(len(leaves))]


_opaque.def_impl(_run)
_opaque.def_effectful_abstract_eval(lambda *_, fast, plain: (fast.out_avals, fast.effects))
mlir.register_lowering(_opaque, mlir.lower_fun(_run))
batching.fancy_primitive_batchers[_opaque] = _batch
ad.primitive_transposes[_opaque] = _transpose
