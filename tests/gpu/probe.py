"""Two stages of tools/gpu_check.py: `machine` describes it, and `self-check` runs that."""

import os
import platform
import shutil
import subprocess
import sys
from importlib import metadata

import device
import jax
import jax.numpy as jnp

import jaxlac as jl
from benchmarks.timing import processor
from jaxlac import _self_check
from jaxlac._backends.native.bindings.cuda import approval, launcher

PACKAGES = ("jax", "jaxlib", "jax-cuda12-plugin", "jax-cuda13-plugin", "numpy", "scipy", "optax")
REHEARSED_CHECK = """
import device, jaxlac._self_check as check
device.prepare()
check.main(int(ordinal), "cpu")
"""


def output_of(*command):
    done = shutil.which(command[0]) and subprocess.run(command, capture_output=True, text=True)
    return done.stdout.strip() if done and not done.returncode else "unknown"


def machine():
    if device.IS_REHEARSAL:
        what = "an interpreter of PTX" if device.IS_INTERPRETED else "the CPU kernel"
        facts = {"GPU": f"none; {what} stands in for it"}
    elif approval.gpus():
        driver = output_of("nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader")
        facts = {"GPU": jax.devices()[0].device_kind, "driver": driver.partition("\n")[0]}
    else:
        sys.exit(
            "JAX sees no NVIDIA GPU. Check that nvidia-smi shows one, and that the extra cuda12 or "
            "cuda13 is installed. --rehearse needs no GPU."
        )
    facts |= {"CPU": processor(), "Python": platform.python_version()}
    installed = {x.name.lower().replace("_", "-"): x.version for x in metadata.distributions()}
    facts |= {name: installed[name] for name in (*PACKAGES, "qpax") if name in installed}
    device.record(**facts, commit=output_of("git", "describe", "--always", "--dirty"))


def self_check():
    """As in a user's program, this process holds most of the GPU's memory while the check runs."""
    device.prepare()
    z = jax.block_until_ready(jnp.array([2.0, 0.0]))
    if device.IS_REHEARSAL and not device.IS_INTERPRETED:
        fault = _self_check.verdict().fault
        sys.exit(f"the self-check {fault}" if fault else 0)
    if device.IS_REHEARSAL:
        approval.gpus, approval.CHECK = lambda: [0], REHEARSED_CHECK
        os.environ.pop(approval.SWITCH, None)
    for verdict in launcher.cache_folder().glob("*.json"):
        verdict.unlink()
    decision = approval.decide()
    device.record(checks=decision.checks)
    traced = jax.jit(lambda z: jl.project(z, jl.Constraints(0, total=1))).trace(z)
    if launcher.TARGET not in traced.lower(lowering_platforms=("cuda",)).as_text():
        sys.exit(f'"auto" fell back to "jax": {decision.reason}')


if __name__ == "__main__":
    {"machine": machine, "self-check": self_check}[sys.argv[1]]()
