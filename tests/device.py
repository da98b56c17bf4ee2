"""What the stages of tools/gpu_check.py share: their device, and the file for their results.

It is also a plugin for pytest, which records each test's outcome.
"""

import functools
import json
import os

import emulation
import jax

from jaxlac._backends.native.bindings.cpu import CpuBackend
from jaxlac._backends.native.bindings.cuda.backend import CudaBackend

IS_REHEARSAL = "JAXLAC_REHEARSAL" in os.environ
# `make gpu-rehearsal` fetches the compiler that the interpreter needs.
IS_INTERPRETED = IS_REHEARSAL and emulation.nvrtc_library("12").exists()
# A rehearsal collects the whole suite, and runs one test in so many.
SAMPLE = 40


@functools.cache
def prepare():
    """In a rehearsal, let backend="cuda" run on the CPU."""
    if IS_INTERPRETED:
        emulation.install()
    elif IS_REHEARSAL:
        CudaBackend._encode = CpuBackend._encode
        CudaBackend._describe = staticmethod(CpuBackend._describe)


def on_cpu():
    return jax.default_device(jax.devices("cpu")[0])


def record(**entry):
    with open(os.environ["JAXLAC_RESULTS"], "a", encoding="utf-8") as file:
        file.write(json.dumps(entry) + "\n")


def pytest_collection_modifyitems(items):
    if IS_REHEARSAL and not any(item.path.parent.name == "gpu" for item in items):
        items[:] = items[::SAMPLE]


def pytest_collection_finish(session):
    if os.environ.get("PYTEST_XDIST_WORKER", "gw0") == "gw0":
        record(collected=len(session.items))


def pytest_runtest_logreport(report):
    """The workers' reports all reach the main process, also that of a worker which has crashed."""
    if "PYTEST_XDIST_WORKER" not in os.environ and (report.when == "call" or not report.passed):
        crash = getattr(report.longrepr, "reprcrash", None)
        why = report.longrepr[2] if report.skipped else crash.message if crash else report.longrepr
        why = " ".join(str(why or "").split())[:300]
        record(test=report.nodeid, outcome=report.outcome, seconds=report.duration, why=why)
