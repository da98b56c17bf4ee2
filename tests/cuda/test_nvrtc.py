"""NVIDIA's own compiler on the device source."""

import itertools
import re

import emulation
import jax.numpy as jnp
import numpy as np
import offline
import pytest
from jax.scipy import special

import jaxlac as jl
from jaxlac._backends.cost_compiler.graph import Op
from jaxlac._backends.native.bindings.cuda.backend import CudaBackend
from jaxlac._problem.bounds import Bounds

COMPILERS = [
    *itertools.product(offline.TARGETS, ("12", "13")),
    (80, "12-oldest"),
    (90, "13-oldest"),
]


def clean(function, z, target, version):
    [text] = offline.sources(function, z)
    found = offline.compiled(emulation.nvrtc_library(version), text, target)
    assert found.complaints == []
    assert found.shared_bytes <= 48 * 1024
    return found


def project(z):
    return jl.project(z, jl.ascending(z), backend="cuda")


def solving(cost, **options):
    return lambda z: jl.solve(cost(z), jl.ascending(z), backend="cuda", **options)


def computes_in_float64(ptx):
    return re.search(r"(?m)^\s+[a-z][\w.]*\.f64", ptx)


@pytest.mark.parametrize("compiler", COMPILERS)
def test_a_float32_projection_stays_in_registers(compiler):
    """This layout takes the most of them."""
    found = clean(project, np.ones(2048, np.float32), *compiler)
    assert found.local_bytes == 0
    assert not computes_in_float64(found.ptx)


def test_so_do_the_short_rows_whose_instructions_are_counted():
    newsvendor = solving(lambda z: jl.costs.Newsvendor(z, z, jl.demand.Exponential(z)))
    for function in (project, newsvendor):
        assert clean(function, np.ones(50, np.float32), 80, "12").local_bytes == 0


def every_function(z):
    """It is only compiled, so it need not be convex."""
    functions = [
        jnp.cbrt,
        jnp.sin,
        jnp.cos,
        jnp.tan,
        jnp.asin,
        jnp.acos,
        jnp.atan,
        jnp.asinh,
        jnp.acosh,
        jnp.atanh,
    ]
    functions += [
        jnp.expm1,
        jnp.log1p,
        jnp.floor,
        jnp.sign,
        special.erf,
        lambda y: jnp.minimum(y, z) ** z,
    ]
    return jl.costs.Custom(lambda y: y * y, lambda t: sum(f(t) for f in functions))


def bounds_of(z):
    return Bounds.of(jl.ascending(z), z.dtype)


OTHERS = {
    "float64": (project, 2000, np.float64),
    "scratch": (project, 10_000, np.float32),
    "gradient": (lambda z: CudaBackend().block_ratio(z, z, z.astype(np.int8)), 2000, np.float32),
    "solve_kkt_system": (
        lambda z: CudaBackend().solve_kkt_system(z, z, z, z.astype(np.int8)),
        100,
        np.float32,
    ),
    "project_unchecked": (
        lambda z: CudaBackend().project_unchecked(z, z, bounds_of(z)),
        30,
        np.float32,
    ),
    "check": (lambda z: CudaBackend().check_feasibility(bounds_of(z), len(z)), 300, np.float32),
    "prefix_kkt_residual": (
        lambda z: CudaBackend().prefix_kkt_residual(z, z, z, bounds_of(z)),
        3000,
        np.float32,
    ),
    "running sum": (CudaBackend().running_sum, 50, np.float64),
    "normal": (
        solving(lambda z: jl.costs.Newsvendor(z, 1, jl.demand.Normal(z, z))),
        50,
        np.float32,
    ),
    "samples": (
        solving(lambda z: jl.costs.Newsvendor(z, 1, jl.demand.Empirical(z[:, None]))),
        500,
        np.float32,
    ),
    "whole": (
        solving(lambda z: jl.costs.Newsvendor(z, 1, jl.demand.Poisson(z)), integer=True),
        20,
        np.float32,
    ),
    "callable": (solving(lambda z: lambda y: jnp.cosh(y) + jnp.abs(y - z)), 5000, np.float32),
    "quadratic": (solving(jl.costs.Quadratic), 30, np.float64),
    "functions": (solving(every_function), 20, np.float64),
}


@pytest.mark.parametrize(("name", "compiler"), list(zip(OTHERS, itertools.cycle(COMPILERS))))
def test_each_other_kind_of_kernel_compiles(name, compiler):
    function, n, dtype = OTHERS[name]
    found = clean(function, np.ones(n, dtype), *compiler)
    assert bool(computes_in_float64(found.ptx)) == (dtype == np.float64)


@pytest.mark.parametrize("compiler", COMPILERS[-3:])
def test_the_kernel_for_a_store_compiles(compiler):
    def store(z):
        return jl.solve(jl.costs.Linear(z), jl.Storage(-z, z), backend="cuda")

    clean(store, np.ones(50, np.float32), *compiler)


def test_every_operation_has_a_device_function():
    [text] = offline.sources(project, np.ones(1, np.float32))
    names = ("k" + "".join(map(str.capitalize, op.name.split("_"))) for op in Op)
    text += "".join(f"using jaxlac::ops::{name};\n" for name in names)
    assert offline.compiled(emulation.nvrtc_library("13"), text, 80).complaints == []
