"""NVIDIA's and XLA's compilers, which need no GPU."""

import ctypes
import functools
import os
import re
import sys
from typing import NamedTuple

import jax
import jax.extend
import numpy as np
from jax.experimental import topologies

from jaxlac._backends.native.bindings.cuda import launcher, source

TARGETS = (75, 80, 90, 120)


def calls(function, *inputs):
    """The equations of a function that call the CUDA kernel."""

    def visit(jaxpr):
        for eqn in jaxpr.eqns:
            if eqn.params.get("target") == launcher.TARGET:
                yield eqn
            for inner in jax.extend.core.jaxprs_in_params(eqn.params):
                yield from visit(inner)

    return list(visit(jax.make_jaxpr(function)(*inputs).jaxpr))


def sources(function, *inputs):
    return [dict(call.params["attributes"])["source"] for call in calls(function, *inputs)]


class Compiled(NamedTuple):
    complaints: list
    """Whatever the log holds but for the report on resources."""
    registers: int
    shared_bytes: int
    local_bytes: int
    """Each thread's stack, which holds what did not fit its registers."""
    ptx: str


@functools.cache
def _opened(path):
    launcher.load_builtins(str(path))
    return ctypes.CDLL(str(path))


def compiled(library, text, target):
    nvrtc, program = _opened(library), ctypes.c_void_p()
    options = [x.encode() for x in (*source.options(), f"-arch=sm_{target}", "--ptxas-options=-v")]
    assert not nvrtc.nvrtcCreateProgram(
        ctypes.byref(program), text.encode(), b"jaxlac.cu", 0, None, None
    )
    failed = nvrtc.nvrtcCompileProgram(
        program, len(options), (ctypes.c_char_p * len(options))(*options)
    )

    def fetch(what):
        size = ctypes.c_size_t()
        getattr(nvrtc, f"nvrtcGet{what}Size")(program, ctypes.byref(size))
        buffer = ctypes.create_string_buffer(size.value)
        getattr(nvrtc, f"nvrtcGet{what}")(program, buffer)
        return buffer.value.decode()

    log, ptx = fetch("ProgramLog"), fetch("PTX")
    nvrtc.nvrtcDestroyProgram(ctypes.byref(program))
    assert not failed, log
    shared = re.search(r"(\d+) bytes smem", log)
    return Compiled(
        [
            line
            for line in log.splitlines()
            if not re.match(r"ptxas info|ptxas +\. +\d+ bytes stack|\s*$", line)
        ],
        int(re.search(r"Used (\d+) registers", log)[1]),
        int(shared[1]) if shared else 0,
        max(map(int, re.findall(r"(\d+) bytes (?:stack frame|spill)", log))),
        ptx,
    )


# The figures of an A100, for XLA. Without a driver's version it puts no custom call in a graph.
A100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936 core_count: 108 fpus_per_core: 64
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 1555200000000 l2_cache_size: 41943040 clock_rate_ghz: 1.41
  device_memory_size: 42331013120 cuda_compute_capability { major: 8 }
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  driver_version: "12.9.0"
}
platform_name: "CUDA" device_description_str: "A100"
dnn_version_info { major: 9 minor: 8 } runtime_version { major: 12 minor: 9 }
"""
# Instructions that only name or wrap data.
NO_WORK = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier")


def a100s(count=1):
    """The process must have JAX's CUDA plugin on its path: see `with_the_plugin`."""
    return topologies.get_topology_desc(
        "a100", "cuda", target_config=A100, topology=f"1x1x{count}"
    ).devices


def with_the_plugin(folder):
    """The environment of a process in which XLA compiles for a GPU that is not there."""
    flags = f"--xla_gpu_autotune_level=0 --xla_gpu_cuda_data_dir={folder}/nvidia/cuda_nvcc"
    return os.environ | {
        "JAX_ENABLE_X64": "0",
        "PYTHONPATH": os.pathsep.join([str(folder), *sys.path]),
        "JAX_PLATFORMS": "cpu",
        "XLA_FLAGS": flags,
    }


def for_an_a100(function, *inputs):
    """The optimised program, as text."""
    return compiled_for_an_a100(function, *inputs).as_text()


def compiled_for_an_a100(function, *inputs):
    place = jax.sharding.SingleDeviceSharding(a100s()[0])
    types = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place),
        jax.eval_shape(lambda *x: x, *inputs),
    )
    return jax.jit(function).lower(*types).compile()


class Work(NamedTuple):
    launches: int
    ours: int
    waits: int
    """For the host: a conditional, or a loop without a count. Its body is counted once."""


def work_of(text):
    bodies = dict(re.findall(r"(?ms)^(?:ENTRY )?%(\S+) [^\n]*{\n(.*?)^}", text))

    def count(name):
        total = np.zeros(3, int)
        for line in bodies[name].splitlines():
            kind = re.search(r" ([a-z-]+)\(", line.partition(" = ")[2])[1]
            if kind in ("while", "conditional", "call"):
                trips = re.search(r'known_trip_count":{"n":"(\d+)', line)
                [parts] = re.findall(
                    r"(?:body=|to_apply=|branch_computations={)(%[^=}]*?)(?:}|, [\w-]+=|$)", line
                )
                total += sum(map(count, re.findall(r"%([\w.-]+)", parts))) * (
                    int(trips[1]) if trips else 1
                )
                total[2] += kind != "call" and not trips
            elif kind not in NO_WORK and not kind.endswith("-done"):
                total += 1, f'target="{launcher.TARGET}"' in line, 0
        return total

    return Work(*count(re.search(r"ENTRY %(\S+)", text)[1]).tolist())
