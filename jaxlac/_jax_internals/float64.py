"""A computation in float64 inside a program for which JAX's 64-bit types are off.

`jax.enable_x64` holds only while tracing. Batching and lowering come later, and would narrow the
types again, so they are done here with the same setting.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import batching, mlir

T = TypeVar("T")

_in_float64 = core.Primitive("jaxlac_in_float64")
_in_float64.multiple_results = True


def in_float64(function: Callable[..., T], dtype: Any, *inputs: Any) -> T:
    """`function(*inputs)`, with all floats widened. Its results are this dtype, int32 or bool.

    It closes over no traced value, and has no derivative.
    """

    def converted(tree: Any, floats: Any) -> Any:
        kinds = {"f": floats, "i": jnp.int32, "b": bool}
        return jax.tree.map(lambda x: jnp.asarray(x, kinds[jnp.result_type(x).kind]), tree)

    def widened(*inputs: Any) -> T:
        return converted(function(*converted(inputs, jnp.float64)), dtype)

    return widened(*inputs) if jax.enable_x64.value else _bound(widened, *converted(inputs, dtype))


def _bound(function: Callable[..., T], *inputs: Any) -> T:
    with jax.enable_x64(True):
        program, types = jax.make_jaxpr(function, return_shape=True)(*inputs)
    results = _in_float64.bind(*jax.tree.leaves(inputs), program=program)
    return jax.tree.unflatten(jax.tree.structure(types), results)


def _call(*leaves: Any, program: core.ClosedJaxpr) -> Sequence[Any]:
    with jax.enable_x64(True):
        return core.jaxpr_as_fun(program)(*leaves)


def _batch(axis: Any, leaves: Any, dims: Any, *, program: core.ClosedJaxpr) -> Any:
    if all(dim is None for dim in dims):
        return _in_float64.bind(*leaves, program=program), [None] * len(program.out_avals)
    mapped = jax.vmap(core.jaxpr_as_fun(program), tuple(dims), spmd_axis_name=axis.spmd_name)
    return _bound(mapped, *leaves), [0] * len(program.out_avals)


def _lower(ctx: mlir.LoweringRuleContext, *values: Any, program: core.ClosedJaxpr) -> Any:
    with jax.enable_x64(True):
        return mlir.lower_fun(core.jaxpr_as_fun(program))(ctx, *values)


_in_float64.def_impl(_call)
_in_float64.def_abstract_eval(lambda *_, program: program.out_avals)
batching.fancy_primitive_batchers[_in_float64] = _batch
mlir.register_lowering(_in_float64, _lower)
