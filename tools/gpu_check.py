"""Build jaxlac, check its CUDA kernel on this machine's GPU, and time it. It needs no network.

The folder gets report.md, results.json and each stage's log, which are kept up to date as it goes.
It fails without a GPU, if "auto" falls back, if an answer is wrong, or if time runs out before the
last stage. That one, the quick test suite, only uses what time is left.
"""

import argparse
import contextlib
import importlib.util
import json
import os
import signal
import subprocess
import sys
import time
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path

from gpu_report import Entry, markdown, summary

ROOT = Path(__file__).resolve().parents[1]
# A kernel suits one version of jaxlib, so each Python environment has its own build.
BUILD = ROOT / f"build/gpu-check/{zlib.crc32(sys.prefix.encode()):08x}"
KERNEL = BUILD / "package/jaxlac/_backends/native/bindings/libjaxlac_kernel.so"
STAGES = ("build", "self-check", "answers", "timings", "suite")
# The share of the time that earlier stages must leave for the timings.
FOR_TIMINGS = 0.25
# A machine with a GPU may lack these, so a rehearsal does without them.
LACKING = (
    *("cvxpy", "cvxpylayers", "highspy", "clarabel", "piqp", "moreau", "mpax"),
    *("mpmath", "flatbuffers"),
)
NEEDED = {"build": ("pip", "scikit_build_core"), "answers": ("xdist",), "suite": ("xdist",)}


def command(stage: str, workers: int) -> list[str]:
    pytest = ["-m", "pytest", "-q", "-p", "device", "-n", str(workers), "--dist", "worksteal"]
    return {
        "machine": ["tests/gpu/probe.py", stage],
        "build": [
            *("-m", "pip", "install", "--no-build-isolation", "--no-deps", "--no-index"),
            *("--config-settings", "cmake.define.JAXLAC_HOST_ONLY=ON"),
            *("--upgrade", "--target", str(BUILD / "package"), "."),
        ],
        "self-check": ["tests/gpu/probe.py", stage],
        "answers": [*pytest, "tests/gpu"],
        "timings": ["-m", "benchmarks.on_gpu"],
        "suite": [*pytest, "-m", "not slow"],
    }[stage]


def environment(stage: str, is_rehearsal: bool, entries: Path) -> dict[str, str]:
    """The stages import this source tree, with the kernel of the last build, or else of pip's."""
    path = [ROOT, ROOT / "tests", *filter(None, [os.environ.get("PYTHONPATH")])]
    found = {
        "JAXLAC_RESULTS": str(entries),
        "JAXLAC_REQUIRE_KERNEL": "1",
        "JAXLAC_CACHE_DIR": str(BUILD / "kernels"),
        "JAX_PLATFORMS": "cpu" if is_rehearsal else "cuda,cpu",
        "JAX_ENABLE_X64": "0",
        "PYTHONUNBUFFERED": "1",
        # Only the self-check must work beside a process that has taken most of the memory.
        "XLA_PYTHON_CLIENT_PREALLOCATE": str(stage == "self-check").lower(),
    }
    if KERNEL.exists():
        found["JAXLAC_KERNEL"] = str(KERNEL)
    if is_rehearsal:
        path.insert(0, without(LACKING))
    found["JAXLAC_REHEARSAL" if is_rehearsal else "JAXLAC_DEFAULT_XLA"] = "1"
    inherited = {name: x for name, x in os.environ.items() if name != "JAXLAC_REHEARSAL"}
    return inherited | found | {"PYTHONPATH": os.pathsep.join(map(str, path))}


def without(packages: Sequence[str]) -> Path:
    """A folder that hides these packages when it comes first on the path."""
    folder = BUILD / "hidden"
    folder.mkdir(parents=True, exist_ok=True)
    for name in packages:
        (folder / f"{name}.py").write_text("raise ModuleNotFoundError(__name__, name=__name__)\n")
    return folder


def is_installed() -> bool:
    """Whether pip has installed this very tree, as `make` does."""
    found = importlib.util.find_spec("jaxlac")
    return bool(found and found.origin and Path(found.origin).is_relative_to(ROOT))


def read_entries(file: Path) -> list[Entry]:
    """The last line may not be whole yet."""
    return [json.loads(line) for line in file.read_text("utf-8").split("\n")[:-1]]


def run(
    name: str, stage: Entry, seconds: float, options: argparse.Namespace, save: Callable[[], None]
) -> None:
    """Fills in `stage`. It has a process group of its own, so a crash or a hang ends it alone."""
    if missing := [x for x in NEEDED.get(name, ()) if not importlib.util.find_spec(x)]:
        why = f"Python lacks {' and '.join(missing)}. `make gpu-check` installs all that is needed"
        stage.update(status="failed", why=why)
        return
    log, entries = options.out / f"{name}.log", options.out / f"{name}.jsonl"
    entries.write_text("")
    started, stage["status"] = time.monotonic(), "running"
    with log.open("w") as output:
        process = subprocess.Popen(
            [sys.executable, *command(name, options.workers)],
            cwd=ROOT,
            env=environment(name, options.rehearse, entries),
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
    try:
        while process.returncode is None and stage["seconds"] < seconds:
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(1)
            stage.update(seconds=time.monotonic() - started, entries=read_entries(entries))
            save()
    finally:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
        code = process.returncode
        process.wait()  # The next stage needs its memory on the GPU.
        entries.unlink()
        stage["status"] = "interrupted"
    has_failure = any(x.get("outcome") == "failed" for x in stage["entries"])
    if code:
        last = log.read_text("utf-8", "replace").strip().rpartition("\n")[2]
        stage["why"] = f"exit status {code}; {log.name} ends with: {last[:400]}"
    elif code is None:
        stage["why"] = "raise --seconds to give it longer"
    ending = "passed" if code == 0 else "out of time"
    stage["status"] = "failed" if code or has_failure else ending


def check(options: argparse.Namespace, results: Entry, save: Callable[[], None]) -> bool:
    """After a wrong answer the other stages still run, as time on a GPU may be scarce."""
    stages, deadline = results["stages"], time.monotonic() + options.seconds
    for name, stage in stages.items():
        seconds = deadline - time.monotonic()
        if "timings" in stages and name not in ("timings", "suite"):
            seconds -= FOR_TIMINGS * options.seconds
        print(f"{name}: ", end="", flush=True)
        run(name, stage, seconds, options, save)
        print(f"{stage['status']} after {stage['seconds']:.0f} s. {summary(stage)}", flush=True)
        if name == "machine":
            results["machine"] = {k: x for entry in stage["entries"] for k, x in entry.items()}
        if name in ("machine", "build") and stage["status"] != "passed":
            return False
    # The suite only fills the time that the others leave.
    allowed = [("suite", "out of time")] * (len(stages) > 2)
    return all(
        x["status"] == "passed" or (name, x["status"]) in allowed for name, x in stages.items()
    )


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--out", type=Path, required=True, help="the folder for the results")
    parser.add_argument(
        "--stages", nargs="+", choices=STAGES, default=STAGES, help="run only these"
    )
    parser.add_argument("--rehearse", action="store_true", help="run at small sizes, without a GPU")
    parser.add_argument(
        "--seconds", type=float, help="the limit for all stages: 560, or 1800 for a rehearsal"
    )
    parser.add_argument(
        "--workers",
        type=int,
        default=min(os.cpu_count() or 1, 16),
        help="test processes, each with its own memory on the GPU: one a core, up to 16",
    )
    options = parser.parse_args(argv)
    if options.seconds is None:
        options.seconds = 1800 if options.rehearse else 560
    if not (options.seconds > 0 and options.workers > 0):
        parser.error("--seconds and --workers must be positive")
    options.out = options.out.expanduser().resolve()
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--out must name a folder: {error}")
    return options


def main(argv: Sequence[str] | None = None) -> int:
    options = parse(argv)
    names = ["machine", *(x for x in STAGES if x in options.stages)]
    if "build" not in names and not KERNEL.exists() and not is_installed():
        names.insert(1, "build")
    results: Entry = {
        "rehearsal": options.rehearse,
        "started": time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime()),
        "result": "not finished",
        "left out": [x for x in STAGES if x not in names],
        "machine": {},
        "stages": {x: {"status": "not run", "seconds": 0, "why": "", "entries": []} for x in names},
    }

    def save() -> None:
        texts = {"results.json": json.dumps(results, indent=1), "report.md": markdown(results)}
        for name, text in texts.items():
            (partial := options.out / f"{name}.partial").write_text(text, encoding="utf-8")
            partial.replace(options.out / name)

    for name in STAGES:
        (options.out / f"{name}.log").unlink(missing_ok=True)
    try:
        results["result"] = "passed" if check(options, results, save) else "failed"
    except KeyboardInterrupt:
        results["result"] = "interrupted"
    finally:
        save()
    print(f"{results['result']}: see {options.out / 'report.md'}")
    return int(results["result"] != "passed")


if __name__ == "__main__":
    # Like Ctrl-C, these stop the running stage too, and complete the report. `nohup` ignores one.
    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, signal.default_int_handler)
    sys.exit(main())
