"""The results of gpu_check.py, as Markdown."""

import collections
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

Entry = dict[str, Any]

REHEARSAL = (
    "**This is a rehearsal: no GPU was used.** The sizes are small, and the times say nothing "
    "about a GPU."
)
PEERS = {
    "pass": "memory pass",
    "jax": '"jax"',
    "native": '"native" on the CPU',
    "simplex": "optax's simplex",
    "qpax": "qpax",
}
METHOD = """\
In float32, without compiling. In brackets is the kernel's time over that column's, so for the
memory pass it is the number of passes, and below 1 the kernel is the faster. The pass reads the
same arrays and writes one; for small arrays it is mostly the time of a launch. optax projects rows
of the same shape onto a simplex, which is an easier problem. Beside work other than a projection,
those two are only yardsticks. qpax solves the projections only, on as many rows as its dense
matrices allow, and its time is scaled to all."""
MOST_FAULTS = 20


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(str(x).replace('|', '/') for x in line)} |" for line in lines)


def summary(stage: Entry) -> str:
    entries = stage["entries"]
    counts = collections.Counter(x["outcome"] for x in entries if "outcome" in x)
    parts = [f"{count} {outcome}" for outcome, count in sorted(counts.items())]
    collected = max(x.get("collected", 0) for x in [{}, *entries])
    if collected > counts.total():
        parts.append(f"{collected - counts.total()} not run")
    checks = [check for x in entries for check in x.get("checks", ())]
    return "; ".join(filter(None, [", ".join(parts), *checks, stage["why"]]))


def faults(stages: Iterable[Entry]) -> Iterator[str]:
    for entry in (x for stage in stages for x in stage["entries"]):
        if entry.get("outcome") == "failed":
            yield f"- `{entry['test']}`: {entry['why']}"
        elif "error" in entry:
            yield f"- {entry['work']}, on {entry['way']}: {entry['error']}"


def timings(entries: Sequence[Entry]) -> str:
    works: dict[str, dict[str, Entry]] = collections.defaultdict(dict)
    for entry in entries:
        works[entry["work"]][entry["way"]] = entry

    def cell(ways: dict[str, Entry], way: str) -> str:
        entry, ours = ways.get(way), ways.get("cuda", {}).get("seconds")
        if not entry or "error" in entry or "seconds" not in entry:
            return "not run" if not entry else "failed" if "error" in entry else "-"
        ratio = f" ({ours / entry['seconds']:.3g})" if ours and way != "cuda" else ""
        return f"{entry['seconds'] * 1e3:.4g} ms{ratio}"

    rows = ([name, *(cell(ways, x) for x in ("cuda", *PEERS))] for name, ways in works.items())
    return table(["work", '"cuda"', *PEERS.values()], rows)


def markdown(results: Entry) -> str:
    stages, machine = results["stages"], results["machine"]
    title = "a rehearsal" if results["rehearsal"] else machine.get("GPU", "no GPU")
    parts = [f"# jaxlac's GPU check: {title}", REHEARSAL * results["rehearsal"]]
    parts.append(f"Started {results['started']}. **Result: {results['result']}.**")
    if results["left out"]:
        parts[-1] += f" These stages were left out: {', '.join(results['left out'])}."
    parts.append("\n".join(f"- {name}: {value}" for name, value in machine.items()))
    rows = ([name, x["status"], f"{x['seconds']:.0f}", summary(x)] for name, x in stages.items())
    parts.append(table(["stage", "status", "seconds", "what it found"], rows))
    if found := list(faults(stages.values())):
        more = [f"- and {len(found) - MOST_FAULTS} more"] * (len(found) > MOST_FAULTS)
        parts += ["## Failures", "\n".join(found[:MOST_FAULTS] + more)]
    if entries := stages.get("timings", {}).get("entries"):
        parts += ["## Timings", timings(entries), METHOD]
    return "\n\n".join(filter(None, parts)) + "\n"
