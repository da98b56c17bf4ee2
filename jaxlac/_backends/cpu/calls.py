"""Calling the kernel. kernel/job.h declares the same names, and a test compares the two."""

import enum
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxlac._backends import rows
from jaxlac._backends.cpu import library
from jaxlac._core import rounding

MAX_BATCH_AXES = 32


class Operation(enum.IntEnum):
    QUADRATIC = 0
    POWER = 1
    POLE = 2
    EXPONENTIAL = 3
    """These four solve the family of that name."""
    REFINE = 4
    CHECK = 5
    ADVANCE = 6
    SETTLE = 7
    BLOCK_RATIO = 8


OPERANDS = (
    *("lower", "upper", "prefix_lower", "prefix_upper", "total"),
    *("center", "weights", "linear", "scale", "exponent", "pole", "underage", "overage"),
    *("trial", "low", "high", "flags", "y", "rate", "gap", "round"),
    *("level", "left", "right", "pins", "terms", "active"),
)
# A result holds n floats for each row, n bytes of flags, or a single int32.
FLOATS = ("y", "level", "trial", "low", "high", "ratio")
FLAGS = ("active", "flags")
COUNTS = ("status", "steps")
RESULTS = (*FLOATS, *FLAGS, *COUNTS)


class Limits(NamedTuple):
    """The tolerances of `rounding`. The first five are for the dtype of the levels."""

    sum_tolerance: float
    tangent_tolerance: float
    grain: float
    tiny: float
    largest: float
    bound_slack: float
    horizon: float
    free_rounds: float
    max_rounds: float

    @classmethod
    def of(cls, operation: Operation, dtype: np.dtype, n: int) -> "Limits":
        # Levels are doubles, unless they go back to XLA every round.
        levels = dtype if operation == Operation.ADVANCE else np.float64
        return cls(
            sum_tolerance=rounding.SUM_ULPS * rounding.eps(levels),
            tangent_tolerance=rounding.TANGENT_ULPS * rounding.eps(levels),
            grain=rounding.BRACKET_ULPS * rounding.eps(levels),
            tiny=rounding.tiny(levels),
            largest=rounding.largest(levels),
            bound_slack=rounding.BOUND_ULPS * rounding.eps(dtype),
            horizon=rounding.horizon(dtype, n),
            free_rounds=rounding.FREE_ROUNDS,
            max_rounds=rounding.MAX_ROUNDS,
        )


def call(
    operation: Operation, n: int, results: tuple[str, ...], **operands: Array | None
) -> dict[str, Array]:
    """The named results. The first operand's dtype is that of all the floats; None is left out."""
    given = {name: x for name, x in operands.items() if x is not None}
    found = _routine(operation, n, tuple(given), results)(*given.values())
    return dict(zip(results, found, strict=True))


@functools.lru_cache(maxsize=256)
def _routine(
    operation: Operation, n: int, operands: tuple[str, ...], results: tuple[str, ...]
) -> rows.Routine:
    def routine(*arrays: Array) -> Sequence[Array]:
        batch, dtype = rows.batch_shape(arrays), arrays[0].dtype
        if len(batch) > MAX_BATCH_AXES:
            raise ValueError(f"the native back end takes at most {MAX_BATCH_AXES} batch axes")
        types = [_result_type(name, batch, n, dtype) for name in results]
        return list(
            jax.ffi.ffi_call(library.TARGET, types)(
                *arrays,
                operation=np.int64(operation),
                n=np.int64(n),
                operands=np.array([OPERANDS.index(name) for name in operands], np.int64),
                results=np.array([RESULTS.index(name) for name in results], np.int64),
                limits=np.array(Limits.of(operation, dtype, n), np.float64),
            )
        )

    return rows.rowwise(routine)


def _result_type(name: str, batch: tuple[int, ...], n: int, dtype: Any) -> jax.ShapeDtypeStruct:
    if name in COUNTS:
        return jax.ShapeDtypeStruct((*batch, 1), np.int32)
    return jax.ShapeDtypeStruct((*batch, n), np.int8 if name in FLAGS else dtype)
