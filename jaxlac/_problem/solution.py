"""The result of a solve, and the ways in which one can fail."""

import enum

import jax
import numpy as np
from jax import Array

from jaxlac._core.arrays import is_concrete
from jaxlac._core.placement import is_spread, own_part
from jaxlac._core.pytree import Pytree


class Status(enum.IntEnum):
    """The outcome for one member of a batch."""

    OK = 0
    """The answer has been confirmed."""
    INFEASIBLE = 1
    """The set is empty."""
    UNBOUNDED = 2
    """The cost has no minimum on the set."""
    INVALID = 3
    """An input is NaN or out of its range, or a cost given to `solve` is not separable."""
    NOT_CONVEX = 4
    """A slope was seen to fall."""
    NOT_FINITE = 5
    """The cost or its slope is not finite where it is needed."""
    MAX_STEPS = 6
    """The steps ran out, or `minimize` stopped making progress, before the answer was reached."""
    NO_MEMORY = 7
    """The native kernel could not get its scratch memory."""
    INACCURATE = 8
    """The dtype cannot confirm the answer. y is the last iterate."""


class InfeasibleError(ValueError):
    """The constraints admit no point."""


class SolverError(ValueError):
    """The inputs are well formed, but no minimum was found. `status` says why."""

    def __init__(self, message: str, status: Status | None = None) -> None:
        super().__init__(message)
        self.status = status


class Solution(Pytree):
    """What `solve` and `minimize` return. Every field has the batch axes in front.

    At the optimum `gradient(y) + prices + bound_multipliers = 0`. A multiplier is positive on an
    upper bound and negative on a lower one.
    """

    y: Array
    """The minimiser."""
    value: Array
    """Its cost."""
    prices: Array
    """`prices[i] = sum(multipliers[i:])`: what one more unit of `alpha[i]` saves."""
    multipliers: Array
    """One for each prefix. The last includes that of `total`."""
    bound_multipliers: Array
    """One for each coordinate's `lower` and `upper`."""
    status: Array
    """A `Status`, as an integer array."""
    steps: Array
    """Rounds of the sweep, equations of Algorithm 1, or steps of `minimize`."""
    residual: Array
    """For `solve` the relative KKT residual; for `minimize` the estimated error relative to y."""
    history: Array | None = None
    """The objective after each step, from `minimize(..., history=True)`; NaN after the last."""

    @property
    def ok(self) -> Array:
        """Whether the status is `OK`."""
        return self.status == Status.OK.value

    def __repr__(self) -> str:
        leaves = jax.tree.leaves(self)
        if not (all(isinstance(x, Array | np.ndarray) for x in leaves) and is_concrete(leaves)):
            return f"Solution(y={self.y!r}, status={self.status!r}, ...)"
        codes, counts = np.unique(own_part(self.status), return_counts=True)
        tally = [f"{k} {Status(c).name}" for c, k in zip(codes, counts, strict=True)]
        rows = {"status": ", ".join(tally) if self.status.ndim else Status(codes[0]).name}
        for name in ("value", "y", "prices", "steps", "residual"):
            rows[name] = summarise(getattr(self, name), indent=12)
        title = "Solution, as far as this process holds it" if is_spread(self.y) else "Solution"
        return "\n".join([title, *(f"  {name:<10}{text}" for name, text in rows.items())])


def summarise(values: Array | np.ndarray, indent: int) -> str:
    """An array in a few lines, for the printed form of a result."""
    return np.array2string(
        own_part(values), precision=4, threshold=12, edgeitems=3, prefix=" " * indent
    )
