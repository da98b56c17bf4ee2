"""Whether "auto" may take the CUDA kernel: only once it has given known answers on this GPU."""

import contextlib
import json
import os
import re
import subprocess
import sys
import threading
from pathlib import Path
from typing import NamedTuple

import jax
import jaxlib

from jaxlac._backends.native.bindings.cuda import launcher, source
from jaxlac._backends.native.bindings.library import UnavailableError, digest
from jaxlac._core.warn import warn

SWITCH = "JAXLAC_CUDA"
SECONDS = 300
# The child imports this very package, wherever its own path would lead. The arguments are the
# package's file, its folders and the GPU's number.
BOOTSTRAP = """
import importlib.util, sys
file, *folders, ordinal = sys.argv[1:]
spec = importlib.util.spec_from_file_location("jaxlac", file, submodule_search_locations=folders)
sys.modules["jaxlac"] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(sys.modules["jaxlac"])
"""
CHECK = "from jaxlac._self_check import main; main(int(ordinal))"
# The child prints this, and then its `Verdict` in JSON.
VERDICT = "jaxlac's self-check: "
# JAX may need this one to use the GPU. Its other settings could make a right kernel fail.
NEEDED_SETTING = "JAX_SKIP_CUDA_CONSTRAINTS_CHECK"


class Approval(NamedTuple):
    approved: bool
    reason: str
    checks: tuple[str, ...] = ()
    """What the self-check found on each GPU that it was asked about."""
    failed: bool = False
    """Whether the kernel was wanted for a GPU, and did not pass."""


class Verdict(NamedTuple):
    fault: str
    """Empty if every answer was right."""
    is_lasting: bool
    """Whether it is about the kernel, and not about the circumstances of this run."""


# This process's decisions, by the argument of `decide`.
_decided: dict[bool, Approval] = {}
_lock = threading.Lock()


def gpus() -> list[int]:
    """The driver's numbers for this process's NVIDIA GPUs."""
    try:
        return [device.local_hardware_id for device in jax.local_devices(backend="cuda")]
    except RuntimeError:
        return []


def decide(afresh: bool = False) -> Approval:
    """`afresh` forgets the compiled kernels, and runs the self-check even if it is on record."""
    with _lock:
        if afresh in _decided:
            return _decided[afresh]
        # Recorded first, so that a warning which is raised as an error does not repeat the check.
        found = _decided[afresh] = _decide(afresh)
    if found.failed:
        everywhere = " in every process, as all must run one program" * (jax.process_count() > 1)
        warn(
            f'jaxlac is using its slower "jax" back end on the GPU: {found.reason}. '
            "`python -m jaxlac --check` tries again. "
            f"Set {SWITCH}=0 to skip the kernel{everywhere}."
        )
    return found


def _decide(afresh: bool) -> Approval:
    if os.environ.get(SWITCH, "").lower() in ("0", "false", "no", "off"):
        return Approval(False, f"{SWITCH}={os.environ[SWITCH]} turns the CUDA kernel off")
    if not (ordinals := gpus()):
        return Approval(False, "JAX sees no NVIDIA GPU")
    found = _examine(ordinals, afresh)
    return found._replace(failed=not found.approved)


def _examine(ordinals: list[int], afresh: bool) -> Approval:
    if reason := launcher.unavailable_reason():
        return Approval(False, reason)
    if afresh:
        launcher.forget_kernels()
    checks: dict[str, str] = {}
    for ordinal in ordinals:
        try:
            identity = launcher.identify(ordinal)
        except UnavailableError as error:
            return Approval(False, str(error), tuple(checks.values()))
        if identity in checks:
            continue
        fault = _recorded_fault(ordinal, identity, afresh)
        checks[identity] = f"{identity}: {fault or 'agreed with the known answers'}"
        if fault:
            reason = f"the self-check on GPU {ordinal} {fault}"
            return Approval(False, reason, tuple(checks.values()))
    reason = "the CUDA kernel has passed its self-check on each type of GPU"
    return Approval(True, reason, tuple(checks.values()))


def _recorded_fault(ordinal: int, identity: str, afresh: bool) -> str:
    """Empty if there is none."""
    record = _record(identity)
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        if record and not afresh:
            return str(json.loads(record.read_bytes())["fault"])
    again = "It is done once" if record else "Set JAXLAC_CACHE_DIR to a folder to do it only once"
    print(
        f"jaxlac: compiling its CUDA kernel and checking it against known answers, on {identity}. "
        f"That may take a minute. {again}.",
        file=sys.stderr,
        flush=True,
    )
    fault, is_lasting = _run(ordinal)
    with contextlib.suppress(OSError):
        if record and is_lasting:
            record.write_text(json.dumps({"gpu": identity, "fault": fault}), encoding="utf-8")
    return fault


def _record(identity: str) -> Path | None:
    """A change of GPU, driver, jaxlib, XLA's flags, launcher or device code gives a new file."""
    driver = ""
    with contextlib.suppress(OSError):
        driver = Path("/proc/driver/nvidia/version").read_text(encoding="utf-8")
    software = driver, jaxlib.__version__, os.environ.get("XLA_FLAGS", "")
    key = source.key_of(" ".join([identity, *software, digest(), source.digest()]))
    return (folder := launcher.cache_folder()) and folder / f"{key}.json"


def _run(ordinal: int) -> Verdict:
    """In a process of its own, as a fault on the device would end this one's use of the GPU."""
    package = sys.modules["jaxlac"]
    places = [os.path.abspath(x) for x in (str(package.__file__), *package.__path__)]
    try:
        # With -P the working directory is not on the path.
        done = subprocess.run(
            [sys.executable or "python3", "-P", "-c", BOOTSTRAP + CHECK, *places, str(ordinal)],
            env=_environment(),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=SECONDS,
        )
    except subprocess.TimeoutExpired as error:
        return _printed_verdict(error.stdout) or Verdict(f"did not finish in {SECONDS} s", False)
    except OSError as error:
        return Verdict(f"could not start ({error})", False)
    end = f"signal {-done.returncode}" if done.returncode < 0 else f"exit status {done.returncode}"
    cause = ": ".join([end, *done.stderr.decode(errors="replace").strip().splitlines()[-1:]])
    return _printed_verdict(done.stdout) or Verdict(f"could not run ({cause})", False)


def _printed_verdict(output: bytes | None) -> Verdict | None:
    found = re.search(VERDICT + "(.*)\n", (output or b"").decode(errors="replace"))
    return Verdict(*json.loads(found[1])) if found else None


def _environment() -> dict[str, str]:
    inherited = {
        name: value
        for name, value in os.environ.items()
        if name == NEEDED_SETTING or not name.startswith(("JAX_", "PYTHONWARNINGS"))
    }
    return inherited | {
        "JAX_TRACEBACK_FILTERING": "off",
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
        "PYTHONPATH": os.pathsep.join(x for x in map(str, sys.path) if os.path.isabs(x)),
    }
