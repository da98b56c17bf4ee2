"""Algorithm 1 on the host, one call a batch."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlac._backends.reference import algorithm, roots
from jaxlac._core import rounding, rows
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.families import Family, Quadratic
from jaxlac._problem.optimum import PIN_LOWER, PIN_UPPER


def solve(family: Family, bounds: Bounds, ok: Array, n: int) -> Sequence[Array]:
    """y, the levels, the pins and the number of equations, for the members that are `ok`."""
    dtype = bounds.lower.dtype
    total = jnp.full(1, jnp.nan, dtype) if bounds.total is None else bounds.total
    host = functools.partial(_in_words, functools.partial(_solve_batch, type(family), n), dtype)

    # The host runs on a thread of XLA's. Where 64 bits are enabled only by a context, JAX would cut
    # doubles to 32 on their way in and out, so all floats travel as words.
    def routine(ok: Array, *floats: Array) -> Sequence[Array]:
        batch, words = rows.batch_shape((ok, *floats)), dtype.itemsize // 4
        kinds = (((n, words), np.uint32),) * 2 + (((n,), np.int8), ((1,), np.int32))
        types = [jax.ShapeDtypeStruct((*batch, *row), kind) for row, kind in kinds]
        packed = (
            jax.lax.bitcast_convert_type(x, np.uint32).reshape(*x.shape, words) for x in floats
        )
        y, level, *rest = jax.pure_callback(host, types, ok, *packed, vmap_method="expand_dims")
        unpacked = (jax.lax.bitcast_convert_type(x, dtype).reshape(*batch, n) for x in (y, level))
        return [*unpacked, *rest]

    sides = bounds.lower, bounds.upper, bounds.prefix_lower, bounds.prefix_upper
    return rows.varying_like(routine)(*rows.same_rank([ok, total, *sides, *family]))


def _in_words(work: Any, dtype: np.dtype, ok: Any, *words: Any) -> list[np.ndarray]:
    floats = (np.ascontiguousarray(x).view(dtype)[..., 0] for x in words)
    y, level, *rest = work(np.asarray(ok), *floats)
    return [*(x[..., None].view(np.uint32) for x in (y, level)), *rest]


def _solve_batch(form: type[Family], n: int, *operands: Any) -> list[np.ndarray]:
    batch, dtype = rows.batch_shape(operands), operands[1].dtype
    ok, total, *arrays = (np.broadcast_to(np.asarray(x, np.float64), (*batch, n)) for x in operands)
    y, level = np.zeros((2, *batch, n), dtype)
    pins, steps = np.zeros((*batch, n), np.int8), np.zeros((*batch, 1), np.int32)
    far = rounding.big_m(dtype, n)
    with np.errstate(all="ignore"):
        for row in np.ndindex(batch):
            if ok[row][0]:
                y[row], level[row], pins[row], steps[row] = _solve_row(
                    form, far, total[row][0], *(x[row] for x in arrays)
                )
    return [y, level, pins, steps]


def _solve_row(
    form: type[Family], far: float, total: float, *arrays: np.ndarray
) -> tuple[Any, ...]:
    lower, upper, prefix_lower, prefix_upper, *parameters = arrays
    family = form._make(parameters)
    # Negating y turns the "at least" form into "at most" without losing a digit.
    sign = -1.0 if (prefix_lower > -np.inf).any() else 1.0
    if sign < 0:
        lower, upper, prefix_upper = -upper, -lower, -prefix_lower
    mirrored_total = None if np.isnan(total) else sign * total
    if isinstance(family, Quadratic):
        cost = roots.Quadratic(sign * family.center, family.weights, lower, upper)
        y, level, pinned, steps = _project(
            cost, prefix_upper, mirrored_total, rounding.MAX_RECENTRINGS
        )
    else:
        box = np.clip(lower, -far, far), np.clip(upper, -far, far)
        smooth = roots.Smooth(family, *box, sign)
        y, level, pinned, steps = _output(smooth, prefix_upper, mirrored_total)
    return sign * y + 0.0, sign * level, pinned * (PIN_UPPER if sign > 0 else PIN_LOWER), steps


def _output(
    cost: algorithm.Coordinates, bounds: np.ndarray, total: float | None
) -> tuple[Any, ...]:
    """Step 2: y, the levels, the pinned prefixes and the number of equations."""
    blocks, steps = algorithm.algorithm_1(cost, bounds, total)
    y, level = cost.respond(0.0, slice(None)), np.zeros(len(bounds))
    pinned = np.zeros(len(bounds), bool)
    for block in blocks:
        span = slice(block.end - len(block.y), block.end)
        y[span], level[span], pinned[block.end - 1] = block.y, block.level, True
    return y, level, pinned, steps


def _project(
    cost: roots.Quadratic, bounds: np.ndarray, total: float | None, depth: int
) -> tuple[Any, ...]:
    """Algorithm 1, run again about its level on each block in which z + level cancelled."""
    y, level, pinned, steps = _output(cost, bounds, total)
    start, origin = 0, 0.0
    for end in (np.flatnonzero(pinned) + 1).tolist():
        bound = total if total is not None and end == len(y) else bounds[end - 1]
        span, supply = slice(start, end), bound - origin
        tolerance = rounding.SUM_ULPS * rounding.eps(np.float64) * np.abs(y[span]).sum()
        z = cost.z[span] + level[start] / cost.weights[span]
        moves = np.isfinite(z).all() and (z != cost.z[span]).any()
        if depth and moves and abs(y[span].sum() - supply) > tolerance:
            centred = roots.Quadratic(z, cost.weights[span], cost.lower[span], cost.upper[span])
            y[span], change, pinned[span], more = _project(
                centred, bounds[span] - origin, supply, depth - 1
            )
            level[span] += np.where(np.isfinite(change), change, 0)
            steps += more
        start, origin = end, bound
    return y, level, pinned, steps
