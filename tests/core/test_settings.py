"""JAX's settings and tools: export, contexts, and running without `jit`."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from each_solver import by_callable, by_minimize, by_project, by_solve
from jax import export
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose
from support import run_python, slow

import jaxlac as jl

Z, SIMPLEX = np.array([[2.0, 1.5, -1.0], [0, 0, 0]] * 2), jl.Constraints(0, total=1)
ANSWER = np.array([[0.75, 0.25, 0], [1 / 3] * 3] * 2)


@pytest.mark.parametrize(
    "solver", [by_project, slow(by_solve), slow(by_callable), slow(by_minimize)]
)
def test_export_with_a_symbolic_batch(solver):
    rows = jax.ShapeDtypeStruct(export.symbolic_shape("batch, 3"), np.float64)
    exported = export.export(jax.jit(jax.vmap(lambda z: solver(z, SIMPLEX))))(rows)
    assert_allclose(exported.call(Z), ANSWER, atol=1e-9)


@pytest.mark.slow
def test_export_with_leading_axes_and_a_gradient():
    rows = jax.ShapeDtypeStruct(export.symbolic_shape("batch, 3"), np.float64)
    problem = jl.TwoStage(1.0, jl.costs.Quadratic(4.0))
    exported = export.export(jax.jit(jax.grad(problem.expected_cost)))(np.ones(3), rows)
    assert_allclose(exported.call(np.ones(3), np.ones((5, 3))), -2)
    callable_ = export.export(jax.jit(lambda z: by_callable(z, SIMPLEX)))(rows)
    assert_allclose(callable_.call(Z), ANSWER, atol=1e-9)


@pytest.mark.slow
def test_export_on_an_abstract_mesh_runs_in_a_new_process(tmp_path):
    pytest.importorskip("flatbuffers")
    by_row = NamedSharding(AbstractMesh((2,), ("rows",)), PartitionSpec("rows"))
    rows = jax.ShapeDtypeStruct(Z.shape, Z.dtype, sharding=by_row)
    solve = jax.jit(lambda z, constraints: jl.solve(jl.costs.Quadratic(z), constraints))
    exported = export.export(solve, platforms=["cpu", "cuda"])(rows, SIMPLEX)
    (tmp_path / "solve").write_bytes(exported.serialize())
    script = f"""
import sys, jax, numpy as np, jaxlac as jl
from jax.sharding import *
mesh = jax.make_mesh((2,), ("rows",), axis_types=(AxisType.Auto,))
z = jax.device_put(np.array({Z.tolist()}), NamedSharding(mesh, PartitionSpec("rows")))
solve = jax.export.deserialize(bytearray(open(sys.argv[1], "rb").read()))
print(*np.ravel(solve.call(z, jl.Constraints(0, total=1)).y))
"""
    printed = run_python(
        "-c", script, tmp_path / "solve", JAX_NUM_CPU_DEVICES="2", JAX_ENABLE_X64="1"
    )
    assert_allclose(np.array(printed.split(), float), ANSWER.ravel(), atol=1e-15)


@pytest.mark.every_backend
@pytest.mark.parametrize("backend", ["auto", "callback"])
def test_double_precision_by_a_context(backend, rng, x32):
    z = rng.normal(size=(200, 300))
    with jax.enable_x64():
        y = np.asarray(jl.project(z, jl.Constraints(total=1), backend=backend))
    assert_allclose(y, z - z.mean(-1, keepdims=True) + 1 / 300, rtol=0, atol=1e-14)


@pytest.mark.parametrize("backend", ["auto", "jax"])
@pytest.mark.parametrize("n", [1, 3])
def test_without_jit(backend, n):
    with jax.disable_jit():
        y = jl.project(np.full(n, 2.0), jl.ascending(np.ones(n)), backend=backend)
    assert_allclose(y, 1)


def test_the_suite_forbids_rank_promotion():
    with pytest.raises(ValueError, match="rank_promotion"):
        jnp.ones((2, 2)) + jnp.ones(2)


@pytest.mark.parametrize("solver", [by_project, slow(by_minimize)])
def test_the_docs_quote_the_errors_of_forward_mode(solver):
    page = (Path(__file__).parents[2] / "docs/gradients.md").read_text("utf-8")
    quotes = re.findall(r"^    \w+Error: (.*)", page, re.MULTILINE)

    def root(shift, **options):
        def equation(x):
            return solver(jnp.stack([x, 0 * x]), jl.Constraints(total=0), **options)[0] - shift

        return jax.lax.custom_root(equation, 0.0, lambda *_: 2 * shift, lambda g, b: b / g(1.0))

    forward = lambda z: jax.jvp(lambda z: solver(z, SIMPLEX), (z,), (z,))  # noqa: E731
    for call in (
        lambda: forward(Z[0]),
        lambda: jax.jit(forward)(Z[0]),
        lambda: jax.grad(root)(1.0),
        lambda: jax.jacfwd(lambda z: solver(z, SIMPLEX))(Z[0]),
    ):
        with pytest.raises((TypeError, NotImplementedError)) as raised:
            call()
        assert any(quote in str(raised.value) for quote in quotes), str(raised.value)
    assert_allclose(jax.grad(root)(1.0, autodiff="forward"), 2)


@pytest.mark.cpu
def test_the_kernel_can_be_exported_by_asking_for_it():
    unchecked = [export.DisabledSafetyCheck.custom_call("jaxlac_kernel")]
    native = jax.jit(lambda z: by_project(z, SIMPLEX, backend="native"))
    exported = export.export(native, disabled_checks=unchecked)(Z)
    assert "jaxlac_kernel" in exported.mlir_module()
    assert_allclose(exported.call(Z), ANSWER)
