"""Choosing between two computations by what the program is being lowered for.

`lax.platform_dependent` cannot tell that a program is for export, where a kernel of ours is
refused. It also traces both, and the portable computation takes many times as long to trace.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax.extend import core
from jax.interpreters import batching, mlir

from jaxlac._core.arrays import broadcasting

T = TypeVar("T")
Flat = Callable[..., Sequence[Any]]

_choose = core.Primitive("jaxlac_by_target")
_choose.multiple_results = True


def by_target(on_cpu: Callable[..., T], portable: Callable[..., T], *inputs: Any) -> T:
    """`on_cpu(*inputs)` for this process's CPU, and `portable(*inputs)` for anything else.

    The two return the same types, and close over no traced value. The result has no derivative.
    """
    leaves, structure = jax.tree.flatten(inputs)
    x64, precision = jax.enable_x64.value, jax.default_matmul_precision.value

    @broadcasting
    def later(*leaves: Any) -> Sequence[Any]:
        with jax.enable_x64(x64), jax.default_matmul_precision(precision):
            return jax.tree.leaves(portable(*jax.tree.unflatten(structure, leaves)))

    traced, types = jax.make_jaxpr(on_cpu, return_shape=True)(*inputs)
    results = _choose.bind(*leaves, on_cpu=traced, portable=later)
    return jax.tree.unflatten(jax.tree.structure(types), results)


@_choose.def_effectful_abstract_eval
def _types(*_: Any, on_cpu: core.ClosedJaxpr, portable: Flat) -> Any:
    return on_cpu.out_avals, on_cpu.effects


@_choose.def_impl
def _without_jit(*leaves: Any, on_cpu: core.ClosedJaxpr, portable: Flat) -> Sequence[Any]:
    platforms = {d.platform for x in leaves if isinstance(x, jax.Array) for d in x.devices()}
    return (core.jaxpr_as_fun(on_cpu) if platforms == {"cpu"} else portable)(*leaves)


def _batch(
    axis: Any, leaves: Any, dims: Any, *, on_cpu: core.ClosedJaxpr, portable: Flat
) -> tuple[Sequence[Any], Sequence[int | None]]:
    if all(dim is None for dim in dims):
        results = _choose.bind(*leaves, on_cpu=on_cpu, portable=portable)
        return results, [None] * len(results)
    mapped = functools.partial(jax.vmap, in_axes=tuple(dims), spmd_axis_name=axis.spmd_name)
    results = by_target(mapped(core.jaxpr_as_fun(on_cpu)), mapped(portable), *leaves)
    return results, [0] * len(results)


def _lower(
    ctx: mlir.LoweringRuleContext, *values: Any, on_cpu: core.ClosedJaxpr, portable: Flat, cpu: bool
) -> Any:
    native = cpu and not ctx.module_context.lowering_parameters.for_export
    return mlir.lower_fun(core.jaxpr_as_fun(on_cpu) if native else portable)(ctx, *values)


batching.fancy_primitive_batchers[_choose] = _batch
mlir.register_lowering(_choose, functools.partial(_lower, cpu=False))
mlir.register_lowering(_choose, functools.partial(_lower, cpu=True), platform="cpu")
