"""The paper's Algorithm 1 in NumPy, for one problem with prefix sums bounded from above.

Where the paper has multipliers this keeps their running sum, the level: a coordinate's level is
minus the sum of the lambdas from it on. `prefix_upper` is the paper's cumulative sum of alpha.
"""

import bisect
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np


class Coordinates(Protocol):
    def respond(self, level: float, span: slice) -> np.ndarray:
        """The paper's H: where each coordinate's slope is `level`, clipped to its bounds."""

    def root(self, span: slice, supply: float, ceiling: float) -> tuple[float, np.ndarray]:
        """A level of at most `ceiling` at which the span adds up to `supply`, and its y."""


class Block(NamedTuple):
    """Coordinates of one level that end at a prefix with a positive multiplier."""

    end: int
    bound: float
    level: float
    y: np.ndarray


def algorithm_1(
    cost: Coordinates, prefix_upper: np.ndarray, total: float | None
) -> tuple[list[Block], int]:
    """The blocks from first to last, and the number of equations solved.

    The coordinates after the last block have level 0.
    """
    bounds = prefix_upper if total is None else np.append(prefix_upper[:-1], total)
    if total is None:
        candidates, tail = _candidates(cost.respond(0.0, slice(None)), bounds), 0.0
    else:
        # The last multiplier may be negative, so y may exceed ybar and no prefix is ruled out.
        candidates, tail = np.flatnonzero(bounds < np.inf).tolist(), np.inf

    # Step 1. `blocks` runs from the last to the first, so the current one is on top.
    blocks: list[Block] = []
    equations = 0
    for j in reversed(range(len(candidates))):
        start = candidates[j - 1] + 1 if j else 0
        origin = bounds[start - 1] if j else 0.0
        blocks.append(Block(candidates[j] + 1, bounds[candidates[j]], np.nan, np.empty(0)))

        def level_after(r: int) -> float:
            return blocks[r - 1].level if r else tail

        def overflows(r: int, start: int = start, origin: float = origin) -> bool:
            if r == 0 and total is not None:
                return True
            y = cost.respond(level_after(r), slice(start, blocks[r].end))
            return y.sum() >= blocks[r].bound - origin

        # Case 1 is r* = j. Case 2 searches only the r with a positive multiplier, which Lemma 2
        # allows: over all r, as printed, the test is not monotone.
        top = len(blocks) - 1
        r = top if overflows(top) else _last_true(overflows, top)
        del blocks[r + 1 :]
        if r >= 0:
            end, bound = blocks[r].end, blocks[r].bound
            level, y = cost.root(slice(start, end), bound - origin, level_after(r))
            blocks[r] = Block(end, bound, level, y)
            equations += 1
    return blocks[::-1], equations


def _candidates(ybar: np.ndarray, bounds: np.ndarray) -> list[int]:
    """Step 0, the set S: the prefixes at which d_k = sum(ybar[:k]) - bounds[k] sets a record."""
    records, origin, since = [], 0.0, 0.0
    for k, (y, bound) in enumerate(zip(ybar.tolist(), bounds.tolist(), strict=True)):
        # Summing from the last record keeps a huge ybar from swamping the ones after it.
        since += y
        if since >= bound - origin:
            records.append(k)
            origin, since = bound, 0.0
    return records


def _last_true(test: Callable[[int], bool], count: int) -> int:
    """The last r in range(count) that passes, or -1, for a test that passes, then fails."""
    return bisect.bisect_left(range(count), True, key=lambda r: not test(r)) - 1
