"""Lowering for accelerators, and scenarios spread over devices and processes."""

import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import run_python, slow, small_model

import jaxlac as jl
from jaxlac._backends.native.bindings.cuda import approval
from jaxlac._backends.select import resolve

pytestmark = pytest.mark.cpu
HERE = Path(__file__).parent


@pytest.fixture(autouse=True)
def _no_gpu_is_approved(monkeypatch):
    monkeypatch.setattr(approval, "decide", lambda: approval.Approval(False, ""))


def lowered(function, platform, *inputs):
    return jax.jit(function).trace(*inputs).lower(lowering_platforms=(platform,)).as_text()


def training_step(n, backend="auto"):
    problem, yields = small_model(np.random.default_rng(0), n, backend=backend)
    optimizer = optax.chain(optax.adam(0.1), jl.keep_feasible(jl.Constraints(0), backend=backend))

    def step(alpha, state, yields):
        value, gradient = jax.value_and_grad(problem.expected_cost)(alpha, yields)
        updates, state = optimizer.update(gradient, state, alpha)
        return optax.apply_updates(alpha, updates), state, value

    return step, (jnp.ones(n), optimizer.init(jnp.ones(n)), jnp.asarray(yields))


def loop_lengths(jaxpr):
    """The length of every counted loop. A loop without a count is None."""
    own = {
        eqn.params.get("length") for eqn in jaxpr.eqns if eqn.primitive.name in ("scan", "while")
    }
    return own.union(*map(loop_lengths, jax.extend.core.subjaxprs(jaxpr)))


@pytest.mark.parametrize("platform", ["cuda", slow("tpu")])
def test_the_training_step_stays_on_the_device(platform, x32):
    step, inputs = training_step(1000)
    module = lowered(step, platform, *inputs)
    assert "custom_call" not in module
    assert "f64" not in module
    # Two passes and the log2(n) steps of a scan. The only other loops are those over the rounds.
    scans, inputs = training_step(1000, "jax")
    assert (
        resolve("auto", jl.Constraints(), 1000).portable
        == resolve("jax", jl.Constraints(), 1000).on_cpu
    )
    assert loop_lengths(jax.make_jaxpr(scans)(*inputs).jaxpr) == {2, 10, None}


def test_auto_lowers_to_the_kernel_on_cpu(x32):
    step, inputs = training_step(1000)
    module = lowered(step, "cpu", *inputs)
    assert "jaxlac_kernel" in module
    assert "stablehlo.while" not in module


@pytest.mark.slow
def test_minimize_and_callables_lower_for_cuda(x32):
    def loss(z):
        smooth = jl.minimize(lambda y: jnp.sum((jnp.cumsum(y) - z) ** 2), z, jl.ascending(z))
        return smooth.y[0] + jl.solve(lambda y: jnp.cosh(y - z), jl.ascending(z)).y[0]

    assert "custom_call" not in lowered(jax.grad(loss), "cuda", jnp.ones(8))


def test_one_host_call_for_a_batch():
    for backend, batch in (("callback", "tensor<2x3x4x2xui32>"), ("native", "tensor<2x3x4xf64>")):
        nested = jax.vmap(jax.vmap(lambda z, b=backend: jl.project(z, jl.ascending(z), backend=b)))
        module = jax.jit(nested).lower(jnp.ones((2, 3, 4))).as_text()
        [line] = [line for line in module.splitlines() if "stablehlo.custom_call" in line]
        assert batch in line


@pytest.mark.parametrize(
    "cases",
    [
        slow("two_stage:auto"),
        slow("cvar:native projection:native mapped:native training"),
        slow("a_callable:native non_separable:native"),
        slow("two_stage:jax mapped:jax"),
        slow("from_data:auto"),
        slow("plant"),
        slow("best_plan"),
        slow("store:auto metered:auto"),
        slow("store:jax cycle:auto"),
    ],
)
def test_sharded_scenarios_on_four_devices(cases):
    printed = run_python(HERE / "sharded.py", *cases.split())
    assert printed.count("checked") >= 2 * len(cases.split())


@pytest.mark.slow
def test_sharding_without_shardy():
    printed = run_python(HERE / "sharded.py", "two_stage:auto", JAX_USE_SHARDY_PARTITIONER="0")
    assert printed.count("checked") >= 2


@pytest.mark.slow
def test_a_sharded_program_is_found_in_the_persistent_cache(tmp_path):
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    entries = []
    for _ in range(2):
        run_python(HERE / "sharded.py", "projection:auto", **settings)
        entries.append(sorted(path.name for path in tmp_path.glob("*cache")))
    assert len(entries[0]) >= 4
    assert entries[1] == entries[0]


def in_two_processes(script):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(lambda index: run_python(script, address, 2, index), range(2)))


@pytest.mark.slow
def test_failures_and_evidence_across_two_processes():
    assert all("all checked" in printed for printed in in_two_processes(HERE / "processes.py"))


@pytest.mark.slow
def test_training_across_two_processes():
    script = HERE.parents[1] / "examples" / "distributed.py"
    printed = [*in_two_processes(script), run_python(script)]
    assert ["of 2 devices" in text for text in printed] == [True, True, False]
    plans = [np.fromstring(text.split("plan:")[1].strip(" []\n"), sep=" ") for text in printed]
    np.testing.assert_array_equal(plans[0], plans[1])
    np.testing.assert_allclose(plans[0], plans[2], rtol=1e-3)
