"""The operations, operands and settings of a kernel call.

`make generate` writes these and the other shared constants into common/constants.h.
"""

import enum
from typing import Any, NamedTuple

import numpy as np

from jaxlac._core import fast_paths, rounding

MAX_BATCH_AXES = 32
# The entries of a node in a store's B+ tree, and enough layers of those for 2^31 vertices.
STORAGE_FANOUT, STORAGE_LAYERS = 64, 7
# The sizes of the structs in common/storage/.
STORAGE_STEP_BYTES, STORAGE_VERTEX_BYTES, STORAGE_LAYER_BYTES = 120, 24, 56
STORAGE_DECISION_BYTES = 32
STORAGE_NODE_BYTES = 56 + STORAGE_FANOUT * STORAGE_VERTEX_BYTES


class Operation(enum.IntEnum):
    PROJECT = 0
    SOLVE = 1
    PROJECT_UNCHECKED = 2
    CHECK_FEASIBILITY = 3
    SWEEP_ROUND = 4
    RECOVER_ACTIVE_SET = 5
    BLOCK_RATIO = 6
    RUNNING_SUM = 7
    PREFIX_KKT_RESIDUAL = 8
    SOLVE_KKT_SYSTEM = 9
    SOLVE_QUADRATIC_STORE = 10
    SOLVE_STORE = 11
    NEAREST = 12


OPERANDS = (
    *("lower", "upper", "prefix_lower", "prefix_upper", "total"),
    *("center", "weights", "valid"),
    *("trial", "low", "high", "flags", "y", "rate", "to_breakpoint", "round"),
    *("level", "left", "right", "pins", "terms", "active"),
    *("force", "supply"),
)
# A store has these instead. Those up to the start are the leaves of a `QuadraticStore`.
STORAGE_OPERANDS = (
    *("flow_breakpoints", "flow_start_slopes", "flow_end_slopes"),
    *("stock_breakpoints", "stock_start_slopes", "stock_end_slopes"),
    *("retention", "inflow", "start"),
    *("lower", "upper", "stock_lower", "stock_upper", "status"),
)
# A result holds n floats for each row, n bytes of flags, a single float or a single int32.
FLOATS = (
    *("y", "level", "slope", "trial", "low", "high", "ratio", "sums", "move", "price"),
    *("stock", "stock_slope"),
)
FLAGS = ("active", "flags")
MEASURES = ("prefix_kkt_residual", "value", "residual", "start")
COUNTS = ("status", "steps")
RESULTS = (*FLOATS, *FLAGS, *MEASURES, *COUNTS, "scratch")


class StoreLayout(NamedTuple):
    """What precedes the two programs of `SOLVE_STORE`."""

    scratch_bytes: int
    flow_program: int
    """The word at which it starts."""
    flow_is_exact: int
    flow_breakpoints: int
    """How many its operand has for each step."""
    flow_intervals: int
    """The most that a surrogate has."""
    stock_program: int
    stock_is_exact: int
    stock_breakpoints: int
    stock_intervals: int


def storage_scratch_bytes(n: int, intervals: int, is_cyclic: bool) -> int:
    """For one row, whose two costs have so many intervals between them at each step.

    Few of the nodes are touched, unless the store never fills.
    """
    vertices = 2 * intervals * (n + 2)
    if vertices >= 2**31 - 2:
        raise ValueError(f"{n} steps with {intervals} pieces of cost each are too many for a store")
    layer = STORAGE_LAYER_BYTES + 2 * (STORAGE_FANOUT + 2 * intervals) * STORAGE_VERTEX_BYTES
    nodes = vertices // (STORAGE_FANOUT // 2 - 1) + STORAGE_LAYERS
    tree = STORAGE_LAYERS * layer + nodes * STORAGE_NODE_BYTES
    step = STORAGE_STEP_BYTES + 2 * is_cyclic * STORAGE_DECISION_BYTES
    return (n + 2) * step + vertices * STORAGE_VERTEX_BYTES + tree


def settings(dtype: np.dtype, levels: Any, n: int, integer: bool) -> dict[str, float]:
    """The values of `rounding` for one call, and a bit for each fast path that is turned off.

    Those up to `max_level` are for the levels' dtype. With `integer`, sums get no tolerance.
    """
    return dict(
        sum_tolerance=0 if integer else rounding.SUM_ULPS * rounding.eps(levels),
        tangent_tolerance=rounding.TANGENT_ULPS * rounding.eps(levels),
        bracket_tolerance=rounding.BRACKET_ULPS * rounding.eps(levels),
        ulp=rounding.eps(levels),
        tiny=rounding.tiny(levels),
        near_underflow=rounding.near_underflow(levels),
        max_level=rounding.max_level(levels),
        eps=rounding.eps(dtype),
        bound_tolerance=0 if integer else rounding.BOUND_ULPS * rounding.eps(dtype),
        kink_margin=rounding.KINK_ULPS * rounding.eps(dtype),
        shrink_margin=rounding.SHRINK_ULPS * rounding.eps(dtype),
        safe_min=rounding.safe_min(dtype),
        overflow=rounding.overflow(dtype),
        max_argument=rounding.max_argument(dtype),
        big_m=rounding.big_m(dtype, n),
        far_stock=rounding.far_stock(dtype),
        steepest_slope=rounding.steepest_slope(dtype),
        last_step_ulps=rounding.LAST_STEP_ULPS,
        kkt_ulps=rounding.KKT_ULPS,
        newton_rounds=rounding.NEWTON_ROUNDS,
        max_rounds=rounding.MAX_ROUNDS,
        least_share=rounding.LEAST_SHARE,
        remote=rounding.REMOTE,
        disabled=float(sum(1 << path for path in fast_paths.disabled())),
    )
