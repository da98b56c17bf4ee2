"""Calling a kernel with named arrays, batched and sharded."""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxlac._backends.native.bindings.abi import (
    COUNTS,
    FLAGS,
    MAX_BATCH_AXES,
    MEASURES,
    RESULTS,
    Operation,
)
from jaxlac._core import rows
from jaxlac._core.arrays import Shape
from jaxlac._jax_internals import ffi


class Call(NamedTuple):
    """The static part of a call to a kernel."""

    operation: Operation
    n: int
    operands: tuple[int, ...]
    """Their numbers. A program's parameters follow on from `OPERANDS`."""
    results: tuple[str, ...]
    program: Hashable
    """In the kernel's own form, or None. For a `QuadraticStore`, the bytes of scratch for a row."""
    integer: bool


class Target(NamedTuple):
    """How a `Call` goes to XLA."""

    name: str
    attributes: Mapping[str, Any]
    scratch_length: int = 0


Describe = Callable[[Call, np.dtype, Shape], Target]
"""Its last argument is the shape of the batch."""


@functools.lru_cache(maxsize=256)
def routine(call: Call, describe: Describe) -> rows.Routine:
    def run(*arrays: Array) -> Sequence[Array]:
        batch, dtype = rows.batch_shape(arrays), arrays[0].dtype
        if len(batch) > MAX_BATCH_AXES:
            raise ValueError(f"a kernel takes at most {MAX_BATCH_AXES} batch axes")
        # With several devices, the first operand is broadcast to the full batch. Putting a batched
        # one first avoids copying a shared one.
        named = sorted(
            zip(call.operands, arrays, strict=True), key=lambda x: x[1].shape[:-1] != batch
        )
        target = describe(call, dtype, batch)
        results = {name: _row(name, call.n, dtype) for name in call.results}
        if target.scratch_length:
            results["scratch"] = target.scratch_length, dtype
        return ffi.call(
            target.name,
            [array for _, array in named],
            list(results.values()),
            operands=tuple(number for number, _ in named),
            results=tuple(map(RESULTS.index, results)),
            **target.attributes,
        )[: len(call.results)]

    return rows.rowwise(run)


def _row(result: str, n: int, dtype: np.dtype) -> ffi.Row:
    if result in COUNTS:
        return 1, np.dtype(np.int32)
    if result in MEASURES:
        return 1, dtype
    return n, np.dtype(np.int8) if result in FLAGS else dtype
