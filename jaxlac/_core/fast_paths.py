"""Switches for timing each optional fast path. docs/algorithms.md describes the paths."""

import enum
import os

from jaxlac._core.arrays import choose

VARIABLE = "JAXLAC_DISABLE"


class FastPath(enum.IntEnum):
    """Each can be turned off without changing an answer by more than rounding."""

    FAST_NEWTON = 0
    FLOAT32_FIRST = 1
    UNIT_WEIGHTS = 2
    SPLIT_ROW = 3
    HALVE_ROW = 4
    LONG_SEGMENTS = 5
    LONG_ACTIVE_SET = 6
    DIRECT_BLOCK_RATIO = 7
    SINGLE_BLOCK = 8
    PRIMAL_STEP = 9
    KINK_SEARCH = 10
    SMALL_POWERS = 11
    RATE_FORMULA = 12
    SYMBOLIC_INVERSE = 13
    PIECEWISE_LINEAR = 14
    FEW_PIECES = 15
    NATIVE_ROUNDS = 16
    STAIRCASE = 17
    SHORT_STAIRCASE = 18
    HELD_STOCK = 19
    FEW_BREAKPOINTS = 20
    NATIVE_MASTER = 21

    @property
    def enabled(self) -> bool:
        return self not in disabled()


def disabled() -> set[FastPath]:
    """The paths that the environment lists. It is read while tracing; `jit` caches the choice."""
    names = os.environ.get(VARIABLE, "").replace(",", " ").split()
    for name in names:
        choose(f"each name in {VARIABLE}", name, tuple(path.name.lower() for path in FastPath))
    return {FastPath[name.upper()] for name in names}
