"""How a row is divided among a GPU's threads."""

from typing import Any, NamedTuple

import numpy as np

from jaxlac._backends.native.bindings.abi import Operation

WARP = 32
# The threads that a short row may get, and those of the block that holds several such rows.
TEAMS, SHARED_BLOCK = (8, 16, 32), 64
# In a block of this many threads each may have 255 registers, which is the most there can be.
REGISTER_BLOCK, SCRATCH_BLOCK = 256, 512
# As many as `Tile::for_each_array` visits, and as many of those as a projection uses.
ARRAYS, PROJECTION_ARRAYS = 33, 19
# With more coordinates in float32, a thread's arrays would outgrow its registers.
# A cost whose slope must be inverted by a search needs the most registers for each.
PROJECTION_ITEMS, SOLVE_ITEMS, SEARCH_ITEMS = 8, 7, 4
# At most this many stores are solved at a time, which is about as many threads as an H100 holds.
STORES_AT_ONCE = 2**16


class Layout(NamedTuple):
    items: int
    """Coordinates for each thread. For a store, the floats of scratch that a thread needs."""
    threads: int
    """In a block."""
    rows_per_block: int
    scratch_length: int
    """Floats for each row; 0 if the row is in registers."""

    @classmethod
    def of(cls, operation: Operation, n: int, dtype: np.dtype, searches: bool) -> "Layout":
        """The fewest threads that can hold the row, as a scan across threads costs the most."""
        most, arrays = PROJECTION_ITEMS, PROJECTION_ARRAYS
        if operation == Operation.SOLVE:
            most, arrays = SEARCH_ITEMS if searches else SOLVE_ITEMS, ARRAYS
        most = most * 4 // dtype.itemsize
        for team in TEAMS:
            if n <= team * most:
                return cls(-(-n // team), SHARED_BLOCK, SHARED_BLOCK // team, 0)
        if n <= REGISTER_BLOCK * most:
            return cls(most, WARP * -(-n // (WARP * most)), 1, 0)
        items = -(-n // SCRATCH_BLOCK)
        return cls(items, SCRATCH_BLOCK, 1, arrays * items * SCRATCH_BLOCK)

    @classmethod
    def of_stores(cls, floats: int, rows: Any) -> "Layout":
        """The rows pool their scratch, so a large batch's rows have a share of `floats` each."""
        is_large = isinstance(rows, int) and rows > STORES_AT_ONCE  # It is symbolic in an export.
        return cls(floats, WARP, WARP, -(-floats * STORES_AT_ONCE // rows) if is_large else floats)

    @property
    def team(self) -> int:
        """The threads of a row that shares its block, or else 0."""
        return self.threads // self.rows_per_block * (self.rows_per_block > 1)

    @property
    def most_threads(self) -> int:
        """In a block of any layout that has the same device code."""
        return self.threads if self.team or self.scratch_length else REGISTER_BLOCK
