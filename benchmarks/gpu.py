"""What the compilers say of the CUDA back end, without a GPU: `make gpu-facts`."""

import math
from typing import Any

import emulation
import instructions
import jax
import jax.numpy as jnp
import numpy as np
import offline
import on_an_a100

import jaxlac as jl
from jaxlac._two_stage.training.descent import STEPS_PER_ITERATION

from .timing import publish, table

PAGE = "devices.md"
SHAPES = ((4096, 50), (256, 2000), (1, 100_000))


def launches() -> str:
    cases = {f"`project`, {rows} x {n}": f"projection {rows} {n}" for rows, n in SHAPES}
    cases |= {
        "with its gradient, 4096 x 50": "gradient 4096 50",
        "two-stage value and gradient, exponential demand": "two_stage exponential",
        "the same, 365 samples": "two_stage empirical",
        f"{STEPS_PER_ITERATION} steps of `train`, exponential demand": "training exponential array",
        '`project` on "jax", 4096 x 50, with one turn of each loop': "projection 4096 50 jax",
    }
    rows = (
        [name, *work] for name, work in zip(cases, on_an_a100.count(*cases.values()), strict=True)
    )
    return table(["work", "launches", "of our kernel", "waits for the host"], rows)


def counts() -> str:
    stand_in, rows = emulation.install(), []
    for name, case in instructions.WORK.items():
        found, batch = instructions.count(stand_in, *case), case[1]
        rows.append([name, *(f"{x / batch:,.0f}" for x in found[:2]), f"{found.warps:,}"])
    return table(["work", "warp instructions a row", "barriers a row", "warps"], rows)


def kernel_row(name: str, cost: Any, shape: tuple[int, int], dtype: Any) -> list[Any]:
    """Every array has the whole shape."""

    def run(z: jax.Array) -> Any:
        constraints = jl.Constraints(z, z, z, z)
        return (
            jl.solve(cost(z), constraints, backend="cuda")
            if cost
            else jl.project(z, constraints, backend="cuda")
        )

    [call] = offline.calls(run, np.ones(shape, dtype))
    attributes = dict(call.params["attributes"])
    found = offline.compiled(emulation.nvrtc_library("12"), attributes["source"], 80)
    layout = attributes["config"]
    moved = sum(x.aval.size * x.aval.dtype.itemsize for x in (*call.invars, *call.outvars))
    scratch = layout.scratch_length * shape[0] * np.dtype(dtype).itemsize
    return [
        f"{name}, {np.dtype(dtype)}, {shape[0]} x {shape[1]}",
        f"{layout.threads // layout.rows_per_block} x {layout.items}",
        *(found.registers, found.local_bytes, found.shared_bytes),
        *(f"{size / math.prod(shape):.0f}" for size in (moved - scratch, scratch)),
    ]


def kernels() -> str:
    costs = {
        "exponential newsvendor": lambda z: jl.costs.Newsvendor(z, 1, jl.demand.Exponential(1)),
        "newsvendor with 8 samples": lambda z: jl.costs.Newsvendor(
            z, 1, jl.demand.Empirical(jnp.arange(8, dtype=z.dtype))
        ),
        "a smooth callable": lambda z: lambda y: jnp.cosh(y - z) + y**4,
        "a callable tariff": lambda z: lambda y: jnp.maximum(0.95 * z * y, z * y / 0.95),
    }
    rows = [
        kernel_row("`project`", None, shape, dtype)
        for dtype in (np.float32, np.float64)
        for shape in SHAPES
    ]
    rows += [
        kernel_row(name, cost, shape, np.float32)
        for name, cost in costs.items()
        for shape in SHAPES[:2]
    ]
    header = [
        "kernel",
        "threads x coordinates a row",
        "registers",
        "spilt bytes a thread",
        "shared bytes a block",
    ]
    return table([*header, "bytes in and out a coordinate", "scratch bytes a coordinate"], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, make in (("instructions", counts), ("launches", launches), ("kernels", kernels)):
        publish(PAGE, name, make())
