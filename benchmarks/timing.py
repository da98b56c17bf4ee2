"""Timing, and describing the machine."""

import os
import platform
import re
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxlac._backends.select import explain

DOCS = Path(__file__).parent.parent / "docs"


def once(function: Callable[..., Any], *inputs: Any) -> tuple[float, Any]:
    started = time.perf_counter()
    result = jax.block_until_ready(function(*inputs))
    return time.perf_counter() - started, result


def median(function: Callable[..., Any], *inputs: Any, seconds: float = 1.0) -> tuple[float, Any]:
    """The median time of at least three calls, after one that compiles, and the result."""
    _, result = once(function, *inputs)
    times: list[float] = []
    deadline = time.perf_counter() + seconds
    while len(times) < 3 or time.perf_counter() < deadline:
        times.append(once(function, *inputs)[0])
    return float(np.median(times)), result


def in_turns(
    *functions: Callable[[], Any], seconds: float = 2.0, peer: Callable[[], Sequence[float]] = tuple
) -> list[float]:
    """The median time of each. They take short turns, so that a change of load affects all.

    `peer` takes its turn too, and times itself. Its medians come last.
    """
    turns = [[*(median(f, seconds=seconds / 20)[0] for f in functions), *peer()] for _ in range(10)]
    return np.median(turns, axis=0).tolist()


def duration(seconds: float) -> str:
    unit, scale = next(
        (x for x in (("s", 1), ("ms", 1e3), ("µs", 1e6)) if seconds * x[1] >= 1), ("ns", 1e9)
    )
    return (
        f"{seconds * scale:.3g} {unit}"
        if seconds * scale < 999.5
        else f"{seconds * scale:.0f} {unit}"
    )


def times(ratio: float) -> str:
    return f"{float(f'{ratio:.3g}'):g}x"


def processor() -> str:
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    return f"{names[0] if names else platform.machine()}, {os.cpu_count()} cores"


def machine() -> str:
    return (
        f"{processor()}; device {jax.devices()[0].device_kind}; "
        f"back end {explain().backend}; JAX {jax.__version__}"
    )


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(page: str, name: str, text: str) -> None:
    """Print the text, and put it between the page's markers of that name."""
    print(text, end="\n\n", flush=True)
    path, start, end = DOCS / page, f"<!-- {name} -->", f"<!-- end of {name} -->"
    before, _, rest = path.read_text(encoding="utf-8").partition(start)
    path.write_text(f"{before}{start}\n{text}\n{end}{rest.partition(end)[2]}", encoding="utf-8")
