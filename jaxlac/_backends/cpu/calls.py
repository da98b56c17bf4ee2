"""Calling the kernel. kernel/job.h declares the same names, and a test compares the two."""

import enum
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxlac._backends import foreign, rows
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
    RUNNING_SUM = 9
    MISFIT = 10


OPERANDS = (
    *("lower", "upper", "prefix_lower", "prefix_upper", "total"),
    *("center", "weights", "linear", "scale", "exponent", "pole", "underage", "overage"),
    *("trial", "low", "high", "flags", "y", "rate", "gap", "round"),
    *("level", "left", "right", "pins", "terms", "active"),
)
# A result holds n floats for each row, n bytes of flags, a single float or a single int32.
FLOATS = ("y", "level", "trial", "low", "high", "ratio", "sums")
FLAGS = ("active", "flags")
MEASURES = ("misfit",)
COUNTS = ("status", "steps")
RESULTS = (*FLOATS, *FLAGS, *MEASURES, *COUNTS)


class Limits(NamedTuple):
    """The tolerances of `rounding`. The first five are for the dtype of the levels."""

    sum_tolerance: float
    tangent_tolerance: float
    grain: float
    tiny: float
    largest: float
    bound_slack: float
    horizon: float
    faint: float
    confirmed_ulps: float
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
            faint=rounding.faint(dtype),
            confirmed_ulps=rounding.CONFIRMED_ULPS,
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
        # On several devices the first operand must span the batch, so spare a shared one that.
        named = sorted(zip(operands, arrays, strict=True), key=lambda x: x[1].shape[:-1] != batch)
        return foreign.call(
            library.TARGET,
            [array for _, array in named],
            [_row(name, n, dtype) for name in results],
            operation=int(operation),
            n=n,
            operands=tuple(OPERANDS.index(name) for name, _ in named),
            results=tuple(map(RESULTS.index, results)),
            limits=Limits.of(operation, dtype, n),
        )

    return rows.rowwise(routine)


def _row(result: str, n: int, dtype: np.dtype) -> foreign.Row:
    if result in COUNTS:
        return 1, np.dtype(np.int32)
    if result in MEASURES:
        return 1, dtype
    return n, np.dtype(np.int8) if result in FLAGS else dtype
