"""Turning a failed status into an error that names the argument, the member and the index."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlac._core.arrays import Shape, is_concrete
from jaxlac._core.placement import gathered
from jaxlac._problem.conflicts import Step, Wording, conflicts, first_conflict
from jaxlac._problem.constraints import Constraints
from jaxlac._problem.solution import InfeasibleError, SolverError, Status

Member = tuple[int, ...]


class InputCheck(NamedTuple):
    """A requirement on an input. `values` and `holds` broadcast to (*batch, n)."""

    name: str
    values: Any
    holds: Any
    requirement: str
    entry: Any = None
    """For an input with several entries at each coordinate, the one that `values` is."""
    advice: str = ""
    """Added to the message."""
    place: str = "index"
    """The word for a coordinate."""

    @classmethod
    def on_entries(
        cls, name: str, values: Any, holds: Any, requirement: str, advice: str = ""
    ) -> "InputCheck":
        """From arrays that have the entries on one more axis, at the end."""
        entry, place = holds.argmin(axis=-1), jnp.arange(holds.shape[-1])
        first = jnp.where(place == entry[..., None], values, 0).sum(axis=-1)
        return cls(name, first, holds.all(axis=-1), requirement, entry, advice)


class FailureContext(NamedTuple):
    """What a solver knows that could explain its failures."""

    constraints: Constraints
    input_checks: Iterable[InputCheck]
    reasons: Mapping[Status, str]
    note: str = ""
    """Added to the message about an empty set."""


REASONS = {
    Status.UNBOUNDED: "there is no minimum: the cost keeps falling as y grows without bound",
    Status.INVALID: "an input is not valid",
    Status.NOT_CONVEX: "the cost is not convex between lower and upper",
    Status.NOT_FINITE: "the cost or its slope is not finite",
    Status.MAX_STEPS: "the solver ran out of rounds",
    Status.NO_MEMORY: "the native kernel could not allocate its scratch memory",
    Status.INACCURATE: "the answer cannot be confirmed in this dtype",
}

WORDING = Wording(
    "prefix",
    "total",
    lambda k: f"the sum of y[:{k + 1}]",
    lambda source, side: side if source == side else f"an earlier prefix_{side} and {side}",
)


class Failed(NamedTuple):
    """The first member of a batch that has failed."""

    member: Member
    status: Status
    shape: Shape

    @classmethod
    def first(cls, status: Any, inputs: Any, shape: Shape) -> "Failed | None":
        """None if there is none, or if the inputs are not concrete."""
        if not is_concrete((status, inputs)):
            return None
        status = np.asarray(gathered(status)).reshape(shape[:-1])
        if not status.any():
            return None
        member = tuple(int(i) for i in np.argwhere(status)[0]) if status.ndim else ()
        return cls(member, Status(status[member]), shape)

    @property
    def where(self) -> str:
        """How a message about it begins."""
        member = self.member
        return f"batch member {member[0] if len(member) == 1 else member}: " if member else ""

    def row(self, values: Any) -> np.ndarray:
        return np.broadcast_to(np.asarray(values), self.shape)[self.member]

    def raise_for_inputs(self, checks: Iterable[InputCheck]) -> None:
        """Raise for the first requirement that it breaks, if any."""
        for check in checks:
            if (broken := np.flatnonzero(~self.row(check.holds))).size:
                is_single = check.name in ("total", "start", "end")
                index = "" if is_single else f" at {check.place} {broken[0]}"
                value = self.row(check.values)[broken[0]]
                entry = "" if check.entry is None else f"[{self.row(check.entry)[broken[0]]}]"
                message = (
                    f"{check.name}{entry} must be {check.requirement}, but is {value!s}{index}"
                )
                raise SolverError(self.where + message + check.advice, self.status)


def raise_failure(
    status: Any, inputs: Any, shape: Shape, dtype: Any, gather: Callable[..., FailureContext]
) -> None:
    """Raise for the first failed member, if there is one and the inputs are concrete.

    `gather(*inputs, member)` is called only then.
    """
    if not (failed := Failed.first(status, inputs, shape)):
        return
    context = gather(*gathered(inputs), failed.member)
    if failed.status == Status.INFEASIBLE:
        bounds = {name: failed.row(values) for name, values in _bounds(context.constraints).items()}
        raise InfeasibleError(f"{failed.where}{_why_empty(bounds, dtype)}{context.note}")
    if failed.status == Status.INVALID:
        failed.raise_for_inputs((*context.input_checks, *_nan_checks(context.constraints)))
    raise SolverError(failed.where + {**REASONS, **context.reasons}[failed.status], failed.status)


def _bounds(constraints: Constraints) -> dict[str, np.ndarray]:
    given = {k: np.asarray(v, np.float64) for k, v in vars(constraints).items() if v is not None}
    return {k: v[..., None] if k == "total" else v for k, v in given.items()}


def _nan_checks(constraints: Constraints) -> Iterator[InputCheck]:
    for name, values in _bounds(constraints).items():
        yield InputCheck(name, values, ~np.isnan(values), "a number")


def _why_empty(bounds: dict[str, np.ndarray], dtype: Any) -> str:
    """The conflict that neither exact sums nor a running sum in the dtype gets past."""
    n = len(next(iter(bounds.values())))
    absent = {"lower": -np.inf, "upper": np.inf, "prefix_lower": -np.inf, "prefix_upper": np.inf}
    columns = (bounds.get(name, np.full(n, fill)).tolist() for name, fill in absent.items())
    steps, total = (
        list(map(Step, *columns)),
        float(bounds["total"][0]) if "total" in bounds else None,
    )
    with np.errstate(over="ignore"):
        both = [
            first_conflict(conflicts(steps, 0.0, total, WORDING, kind), dtype)
            for kind in (float, np.dtype(dtype).type)
        ]
    found = max(filter(None, both), key=lambda x: (not x.is_rounding(dtype), x.index), default=None)
    return "the constraints cannot be met" + (f" at index {found.text(dtype)}" if found else "")
