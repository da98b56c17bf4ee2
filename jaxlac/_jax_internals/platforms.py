"""Choosing a computation by what the program is being lowered for.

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

_by_platform = core.Primitive("jaxlac_by_platform")
_by_platform.multiple_results = True


def by_platform(on_cpu: Callable[..., T], elsewhere: Callable[..., T], *inputs: Any) -> T:
    """`on_cpu(*inputs)` for this process's CPU, and `elsewhere(on_gpu, *inputs)` for anything else.

    `on_gpu` is true for an NVIDIA GPU, unless the program is for export. The two return the same
    types, and close over no traced value. The result has no derivative.
    """
    leaves, structure = jax.tree.flatten(inputs)

    @with_these_settings
    def later(on_gpu: bool, *leaves: Any) -> Sequence[Any]:
        return jax.tree.leaves(elsewhere(on_gpu, *jax.tree.unflatten(structure, leaves)))

    traced, types = jax.make_jaxpr(on_cpu, return_shape=True)(*inputs)
    results = _by_platform.bind(*leaves, on_cpu=traced, elsewhere=later)
    return jax.tree.unflatten(jax.tree.structure(types), results)


def with_these_settings(function: Flat) -> Flat:
    """For a function that is traced later, when JAX may be configured otherwise."""
    x64, precision = jax.enable_x64.value, jax.default_matmul_precision.value

    @broadcasting
    def call(*args: Any) -> Sequence[Any]:
        with jax.enable_x64(x64), jax.default_matmul_precision(precision):
            return function(*args)

    return call


@_by_platform.def_effectful_abstract_eval
def _types(*_: Any, on_cpu: core.ClosedJaxpr, elsewhere: Flat) -> Any:
    return on_cpu.out_avals, on_cpu.effects


@_by_platform.def_impl
def _without_jit(*leaves: Any, on_cpu: core.ClosedJaxpr, elsewhere: Flat) -> Sequence[Any]:
    platforms = {d.platform for x in leaves if isinstance(x, jax.Array) for d in x.devices()}
    if platforms == {"cpu"}:
        return core.jaxpr_as_fun(on_cpu)(*leaves)
    return elsewhere(platforms == {"gpu"}, *leaves)


def _batch(
    axis: Any, leaves: Any, dims: Any, *, on_cpu: core.ClosedJaxpr, elsewhere: Flat
) -> tuple[Sequence[Any], Sequence[int | None]]:
    if all(dim is None for dim in dims):
        results = _by_platform.bind(*leaves, on_cpu=on_cpu, elsewhere=elsewhere)
        return results, [None] * len(results)
    mapped = functools.partial(jax.vmap, in_axes=tuple(dims), spmd_axis_name=axis.spmd_name)

    def mapped_elsewhere(on_gpu: bool, *leaves: Any) -> Sequence[Any]:
        return mapped(functools.partial(elsewhere, on_gpu))(*leaves)

    results = by_platform(mapped(core.jaxpr_as_fun(on_cpu)), mapped_elsewhere, *leaves)
    return results, [0] * len(results)


def _lower(
    ctx: mlir.LoweringRuleContext,
    *values: Any,
    on_cpu: core.ClosedJaxpr,
    elsewhere: Flat,
    platform: str | None,
) -> Any:
    if ctx.module_context.lowering_parameters.for_export:
        platform = None
    chosen = (
        core.jaxpr_as_fun(on_cpu)
        if platform == "cpu"
        else functools.partial(elsewhere, platform == "cuda")
    )
    return mlir.lower_fun(chosen)(ctx, *values)


batching.fancy_primitive_batchers[_by_platform] = _batch
for _platform in (None, "cpu", "cuda"):
    mlir.register_lowering(
        _by_platform, functools.partial(_lower, platform=_platform), platform=_platform
    )
