"""The "native" back end: the C++ kernel, through XLA's FFI."""

import enum
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _rounding
from . import library, rows
from .interface import Bounds, Family, Optimum, Response, Search

MAX_BATCH_AXES = 32


class Operation(enum.IntEnum):
    SOLVE = 0
    REFINE = 1
    CHECK = 2
    ADVANCE = 3
    SETTLE = 4
    BLOCK_RATIO = 5


def solve(family: Family, parameters: Sequence[Array], bounds: Bounds, n: int) -> Optimum:
    y, active, status, steps, level = _call(Operation.SOLVE, "fbssf", n, bounds, parameters, family)
    return Optimum(y, level, active, status, steps)


def project(z: Array, weights: Array, bounds: Bounds, n: int) -> tuple[Array, Array, Array]:
    """y, the active set and the status. A projection has no use for the levels."""
    y, active, status, _ = _call(Operation.SOLVE, "fbss", n, bounds, (z, weights))
    return y, active, status


def refine(z: Array, weights: Array, bounds: Bounds) -> Array:
    return _call(Operation.REFINE, "f", z.shape[-1], bounds, (z, weights))[0]


def check(bounds: Bounds, n: int) -> Array:
    return _call(Operation.CHECK, "s", n, bounds, ())[0]


def advance(search: Search, response: Response, bounds: Bounds, round: Array) -> Search:
    count = jnp.asarray(round, search.trial.dtype)[None]
    operands = (*search[:3], *response, search.flags, count)
    return Search(*_call(Operation.ADVANCE, "fffb", search.trial.shape[-1], bounds, operands))


def settle(
    y: Array, level: Array, left: Array, right: Array, pins: Array, bounds: Bounds
) -> tuple[Array, Array]:
    level, active = _call(
        Operation.SETTLE, "fb", y.shape[-1], bounds, (y, level, left, right, pins)
    )
    return level, active


def block_ratio(x: Array, weight: Array, active: Array) -> Array:
    return _call(Operation.BLOCK_RATIO, "f", active.shape[-1], None, (x, weight, active))[0]


def _call(
    operation: Operation,
    results: str,
    n: int,
    bounds: Bounds | None,
    operands: Sequence[Array],
    family: Family = Family.QUADRATIC,
) -> Sequence[Array]:
    """`results` has a letter for each: n floats, n bytes of flags, or a single int32."""
    has_total = bounds is not None and bounds.total is not None
    if bounds is not None:
        total = jnp.zeros(1, bounds.lower.dtype) if bounds.total is None else bounds.total
        operands = (*bounds[:4], total, *operands)
    return _routine(operation, results, n, family, has_total)(*operands)


@functools.lru_cache(maxsize=256)
def _routine(
    operation: Operation, results: str, n: int, family: Family, has_total: bool
) -> rows.Routine:
    def routine(*operands: Array) -> Sequence[Array]:
        batch, dtype = rows.batch_shape(operands), operands[0].dtype
        if len(batch) > MAX_BATCH_AXES:
            raise ValueError(f"the native back end takes at most {MAX_BATCH_AXES} batch axes")
        kinds: dict[str, Any] = {"f": (n, dtype), "b": (n, np.int8), "s": (1, np.int32)}
        types = [jax.ShapeDtypeStruct((*batch, kinds[k][0]), kinds[k][1]) for k in results]
        return list(
            jax.ffi.ffi_call(library.TARGET, types)(
                *operands,
                options=np.array([operation, family, has_total, n], np.int64),
                limits=_limits(operation, dtype, n),
            )
        )

    return rows.rowwise(routine)


def _limits(operation: Operation, dtype: np.dtype, n: int) -> np.ndarray:
    """`Limits` of kernel/job.h. Levels are doubles, unless they go back to XLA every round."""
    levels = dtype if operation == Operation.ADVANCE else np.float64
    return np.array(
        [
            _rounding.SUM_ULPS * _rounding.eps(levels),
            _rounding.TANGENT_ULPS * _rounding.eps(levels),
            _rounding.BRACKET_ULPS * _rounding.eps(levels),
            _rounding.tiny(levels),
            _rounding.largest(levels),
            _rounding.BOUND_ULPS * _rounding.eps(dtype),
            _rounding.horizon(dtype, n),
            _rounding.FREE_ROUNDS,
            _rounding.MAX_ROUNDS,
        ],
        np.float64,
    )
