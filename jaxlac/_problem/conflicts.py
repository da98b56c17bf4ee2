"""Why a set is empty, or a store cannot be run: the first pair of bounds that conflict.

Both bound y and a running total `s[k] = retention[k] * s[k - 1] + inflow[k] + y[k]`. The interval
that s can reach is followed forwards, on the host, until it is empty.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxlac._core import rounding


class Limit(NamedTuple):
    value: float
    source: str
    """The arguments that it comes from."""


class Conflict(NamedTuple):
    index: int  # type: ignore[assignment]
    subject: str
    least: Limit
    most: Limit

    def is_rounding(self, dtype: Any) -> bool:
        least, most = self.least.value, self.most.value
        return least - most < rounding.BOUND_ULPS * rounding.eps(dtype) * (abs(least) + abs(most))

    def text(self, dtype: Any) -> str:
        least, most = (
            f"{np.dtype(dtype).type(x.value)!s} (by {x.source})" for x in (self.least, self.most)
        )
        return f"{self.index}: {self.subject} must be at least {least} and at most {most}"


class Wording(NamedTuple):
    """What the user's arguments are called."""

    running: str
    """The start of the names of the bounds on s."""
    end: str
    subject: Callable[[int], str]
    carried: Callable[[str, str], str]
    """The source of a limit on s, from that of the one before and the name of the bound on y."""


class Step(NamedTuple):
    lower: float
    upper: float
    least: float
    most: float
    """The bounds on y, and then those on s."""
    retention: float = 1.0
    inflow: float = 0.0


def is_empty(lower: Any, upper: Any) -> Any:
    """Whether no finite number lies between these bounds, which are numbers or arrays."""
    return (lower > upper) | (lower == np.inf) | (upper == -np.inf)


def conflicts(
    steps: list[Step], start: float | None, end: float | None, words: Wording, kind: Any = float
) -> Iterator[Conflict]:
    """Without a start it is a cycle, which may start wherever it may end. Sums round to `kind`."""
    least = Limit(steps[-1].least if start is None else start, "lower")
    most = Limit(steps[-1].most if start is None else start, "upper")
    for k, step in enumerate(steps):
        box = Limit(step.lower, "lower"), Limit(step.upper, "upper")
        if is_empty(step.lower, step.upper):
            yield Conflict(k, f"y[{k}]", *box)
        low, high = (
            Limit(
                float(kind(step.retention * s.value + step.inflow + y.value)),
                words.carried(s.source, y.source),
            )
            for s, y in zip((least, most), box, strict=True)
        )
        last = [Limit(end, words.end)] if end is not None and k == len(steps) - 1 else []
        floors = [Limit(step.least, f"{words.running}_lower"), low, *last]
        ceilings = [Limit(step.most, f"{words.running}_upper"), high, *last]
        least = max(floors, key=lambda x: x.value)
        most = min(ceilings, key=lambda x: x.value)
        if is_empty(least.value, most.value):
            yield Conflict(k, words.subject(k), least, most)


def first_conflict(found: Iterator[Conflict], dtype: Any) -> Conflict | None:
    """The first that is more than rounding, or else the first."""
    slight = None
    for conflict in found:
        if not conflict.is_rounding(dtype):
            return conflict
        slight = slight or conflict
    return slight
