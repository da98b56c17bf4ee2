"""The projections' times in a process that has one core, so that XLA starts one thread."""

import json
import os
import subprocess
import sys


def measured(shapes: list[tuple[int, int]]) -> list[float] | None:
    """The seconds a call for each shape. None where a process cannot be held to a core."""
    if not hasattr(os, "sched_setaffinity"):
        return None
    command = [sys.executable, "-m", __name__, json.dumps(shapes)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


if __name__ == "__main__":
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    import jax

    import jaxlac as jl

    from .timing import median
    from .workloads import projections

    jax.config.update("jax_enable_x64", True)
    inputs = (jax.device_put(projections(*shape)) for shape in json.loads(sys.argv[1]))
    print(json.dumps([median(jax.jit(jl.project), *each)[0] for each in inputs]))
