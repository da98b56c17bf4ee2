"""Calling the kernel. kernel/job.h declares the same names, and a test compares the two."""

import enum
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxlac._backends import foreign, rows
from jaxlac._backends.cpu import library
from jaxlac._backends.cpu.assembly import assemble
from jaxlac._backends.programs.routines import Program
from jaxlac._core import rounding

MAX_BATCH_AXES = 32


class Operation(enum.IntEnum):
    PROJECT = 0
    SOLVE = 1
    REFINE = 2
    CHECK = 3
    ADVANCE = 4
    SETTLE = 5
    BLOCK_RATIO = 6
    RUNNING_SUM = 7
    MISFIT = 8


OPERANDS = (
    *("lower", "upper", "prefix_lower", "prefix_upper", "total"),
    *("center", "weights", "valid"),
    *("trial", "low", "high", "flags", "y", "rate", "gap", "round"),
    *("level", "left", "right", "pins", "terms", "active"),
)
# A result holds n floats for each row, n bytes of flags, a single float or a single int32.
FLOATS = ("y", "level", "slope", "trial", "low", "high", "ratio", "sums")
FLAGS = ("active", "flags")
MEASURES = ("misfit", "value", "residual")
COUNTS = ("status", "steps")
RESULTS = (*FLOATS, *FLAGS, *MEASURES, *COUNTS)


class Limits(NamedTuple):
    """The tolerances of `rounding`. Those up to `largest` are for the dtype of the levels."""

    sum_tolerance: float
    tangent_tolerance: float
    grain: float
    ulp: float
    tiny: float
    faded: float
    largest: float
    eps: float
    bound_slack: float
    kink_margin: float
    squeeze: float
    faint: float
    reach: float
    horizon: float
    last_step_ulps: float
    confirmed_ulps: float
    free_rounds: float
    max_rounds: float
    least_share: float
    remote: float

    @classmethod
    def of(cls, operation: Operation, dtype: np.dtype, n: int, whole: bool) -> "Limits":
        """Sums of `whole` numbers are exact, and get no allowance."""
        # Levels are doubles, unless they go back to XLA every round.
        levels = dtype if operation == Operation.ADVANCE else np.float64
        return cls(
            sum_tolerance=0 if whole else rounding.SUM_ULPS * rounding.eps(levels),
            tangent_tolerance=rounding.TANGENT_ULPS * rounding.eps(levels),
            grain=rounding.BRACKET_ULPS * rounding.eps(levels),
            ulp=rounding.eps(levels),
            tiny=rounding.tiny(levels),
            faded=rounding.faded(levels),
            largest=rounding.largest(levels),
            eps=rounding.eps(dtype),
            bound_slack=0 if whole else rounding.BOUND_ULPS * rounding.eps(dtype),
            kink_margin=rounding.KINK_ULPS * rounding.eps(dtype),
            squeeze=rounding.SQUEEZE_ULPS * rounding.eps(dtype),
            faint=rounding.faint(dtype),
            reach=rounding.reach(dtype),
            horizon=rounding.horizon(dtype, n),
            last_step_ulps=rounding.LAST_STEP_ULPS,
            confirmed_ulps=rounding.CONFIRMED_ULPS,
            free_rounds=rounding.FREE_ROUNDS,
            max_rounds=rounding.MAX_ROUNDS,
            least_share=rounding.LEAST_SHARE,
            remote=rounding.REMOTE,
        )


def call(
    operation: Operation,
    n: int,
    results: tuple[str, ...],
    program: Program | None = None,
    /,
    **operands: Array | None,
) -> dict[str, Array]:
    """The named results. The first operand's dtype is that of all the floats; None is left out."""
    given = {OPERANDS.index(name): x for name, x in operands.items() if x is not None}
    words: tuple[int, ...] = (0,)
    whole = False
    if program is not None:
        given |= dict(enumerate(program.arrays(given[0].dtype), len(OPERANDS)))
        words, whole = assemble(program), program.traits.whole
    found = _routine(operation, n, tuple(given), results, words, whole)(*given.values())
    return dict(zip(results, found, strict=True))


@functools.lru_cache(maxsize=256)
def _routine(
    operation: Operation,
    n: int,
    operands: tuple[int, ...],
    results: tuple[str, ...],
    words: tuple[int, ...],
    whole: bool,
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
            operands=tuple(number for number, _ in named),
            results=tuple(map(RESULTS.index, results)),
            limits=Limits.of(operation, dtype, n, whole),
            program=words,
        )

    return rows.rowwise(routine)


def _row(result: str, n: int, dtype: np.dtype) -> foreign.Row:
    if result in COUNTS:
        return 1, np.dtype(np.int32)
    if result in MEASURES:
        return 1, dtype
    return n, np.dtype(np.int8) if result in FLAGS else dtype
