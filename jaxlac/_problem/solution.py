"""The result of a solve, and the ways in which one can fail."""

import enum
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxlac._core.arrays import is_concrete
from jaxlac._core.placement import is_spread, own_part
from jaxlac._core.pytree import Pytree, StablyPickled


class StablyPickledEnum(StablyPickled, enum.EnumType):
    """`StablyPickled`, for an enumeration."""


class Status(enum.IntEnum, metaclass=StablyPickledEnum):
    """The outcome for one member of a batch.

    Attributes:
        OK: The answer has been confirmed.
        INFEASIBLE: The set is empty.
        UNBOUNDED: The cost has no minimum on the set.
        INVALID: An input is NaN or out of its range, or a cost given to `solve` is not separable.
        NOT_CONVEX: A slope was seen to fall, or the cost's values contradict its slopes.
        NOT_FINITE: The cost or its slope is not finite where it is needed.
        MAX_STEPS: The steps ran out, or `minimize` stopped making progress.
        NO_MEMORY: The native kernel could not get its scratch memory.
        INACCURATE: The dtype cannot confirm the answer. y is the last iterate.
    """

    OK = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    INVALID = 3
    NOT_CONVEX = 4
    NOT_FINITE = 5
    MAX_STEPS = 6
    NO_MEMORY = 7
    INACCURATE = 8


class InfeasibleError(ValueError, metaclass=StablyPickled):
    """The constraints admit no point."""


class SolverError(ValueError, metaclass=StablyPickled):
    """The inputs are well formed, but no minimum was found. `status` says why."""

    def __init__(self, message: str, status: Status | None = None) -> None:
        super().__init__(message)
        self.status = status


class Solution(Pytree):
    """What `solve` and `minimize` return.

    At the optimum `gradient(y) + prices + bound_multipliers = 0`. A multiplier is positive on an
    upper bound and negative on a lower one. For a `Storage`, `prices` is the value's derivative in
    the inflow, and `multipliers` are those of the stock's bounds.

    Attributes:
        y: The minimiser, of shape (*batch, n).
        value: Its cost, of shape (*batch,).
        prices: What one more unit of supply at i saves: `sum(multipliers[i:])`. Shaped like y.
        multipliers: One for each prefix, shaped like y. The last includes that of `total`.
        bound_multipliers: One for each coordinate's `lower` and `upper`, shaped like y.
        status: A `Status` for each member, as integers of shape (*batch,).
        ok: Whether the status is `OK`, of shape (*batch,).
        steps: Rounds of the sweep, equations of Algorithm 1, runs of a store's dynamic programme,
            or steps or cuts of `minimize`, of shape (*batch,).
        residual: For `solve` the relative KKT residual, and for `minimize` the estimated error
            relative to y, or with `method="cuts"` the certified gap: relative to the value,
            unless that may be 0. Of shape (*batch,).
        history: From `minimize(..., history=True)`, the objective at the start and after each step,
            of shape (*batch, max_steps + 1), with NaN after the last. Otherwise None.
        stock: For a `Storage`, the stock after each step, shaped like y. Otherwise None.
        aux: From `minimize(..., has_aux=True)`, the mean of aux over the points whose cuts prove
            the gap, with their weights. Otherwise None.
    """

    y: Array
    value: Array
    prices: Array
    multipliers: Array
    bound_multipliers: Array
    status: Array
    steps: Array
    residual: Array
    history: Array | None = None
    stock: Array | None = None
    aux: Any = None

    @property
    def ok(self) -> Array:
        """Whether the status is `OK`."""
        return self.status == Status.OK.value

    def __repr__(self) -> str:
        return summary(self, "value", "y", "stock", "prices", "steps", "residual")


def summary(result: Any, *fields: str) -> str:
    """The printed form of a result: its status, and these fields unless they are None."""
    title, (first, *_), leaves = type(result).__name__, vars(result), jax.tree.leaves(result)
    if not (all(isinstance(x, Array | np.ndarray) for x in leaves) and is_concrete(leaves)):
        return f"{title}({first}={getattr(result, first)!r}, status={result.status!r}, ...)"
    codes, counts = np.unique(own_part(result.status), return_counts=True)
    counted = [f"{k} {Status(c).name}" for c, k in zip(codes, counts, strict=True)]
    rows = {"status": ", ".join(counted) if result.status.ndim else Status(codes[0]).name}
    width = max(map(len, fields)) + 2
    for name in fields:
        if (values := getattr(result, name)) is not None:
            rows[name] = summarise(values, indent=width + 2)
    title += ", as far as this process holds it" if is_spread(leaves[0]) else ""
    return "\n".join([title, *(f"  {name:<{width}}{text}" for name, text in rows.items())])


def summarise(values: Array | np.ndarray, indent: int) -> str:
    """An array in a few lines, for the printed form of a result."""
    return np.array2string(
        own_part(values), precision=4, threshold=12, edgeitems=3, prefix=" " * indent
    )
