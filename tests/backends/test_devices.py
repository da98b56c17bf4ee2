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

HERE = Path(__file__).parent


def lowered(function, platform, *inputs):
    unchecked = [jax.export.DisabledSafetyCheck.custom_call("jaxlac_kernel")] * (platform == "cpu")
    export = jax.export.export(jax.jit(function), platforms=[platform], disabled_checks=unchecked)
    return export(*inputs).mlir_module()


def training_step(n):
    problem, yields = small_model(np.random.default_rng(0), n)
    optimizer = optax.chain(optax.adam(0.1), jl.keep_feasible(jl.Constraints(0)))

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


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_training_step_stays_on_the_device(platform, x32):
    step, inputs = training_step(1000)
    module = lowered(step, platform, *inputs)
    assert "custom_call" not in module
    assert "f64" not in module
    # Two passes and the log2(n) steps of a scan. The only other loops are those over the rounds.
    assert loop_lengths(jax.make_jaxpr(step)(*inputs).jaxpr) == {2, 10, None}


def test_auto_lowers_to_the_kernel_on_cpu(x32):
    step, inputs = training_step(1000)
    module = lowered(step, "cpu", *inputs)
    assert "jaxlac_kernel" in module
    assert "stablehlo.while" not in module


def test_minimize_and_callables_lower_for_cuda(x32):
    def loss(z):
        smooth = jl.minimize(lambda y: jnp.sum((jnp.cumsum(y) - z) ** 2), z, jl.ascending(z))
        return smooth.y[0] + jl.solve(lambda y: jnp.cosh(y - z), jl.ascending(z)).y[0]

    assert "custom_call" not in lowered(jax.grad(loss), "cuda", jnp.ones(8))


def test_one_host_call_for_a_batch():
    for backend, call in (("callback", "pure_callback"), ("native", "ffi_call")):
        nested = jax.vmap(jax.vmap(lambda z, b=backend: jl.project(z, jl.ascending(z), backend=b)))
        module = jax.jit(nested).lower(jnp.ones((2, 3, 4))).as_text()
        [line] = [line for line in module.splitlines() if "stablehlo.custom_call" in line]
        assert "tensor<2x3x4xf64>" in line, call


@pytest.mark.parametrize(
    "cases",
    [
        "two_stage:auto",
        slow("cvar:native projection:native mapped:native training"),
        slow("a_callable:native non_separable:native"),
        slow("two_stage:jax mapped:jax"),
    ],
)
def test_sharded_scenarios_on_four_devices(cases):
    printed = run_python(HERE / "sharded.py", *cases.split())
    assert printed.count("checked") >= 2 * len(cases.split())


@pytest.mark.slow
def test_training_across_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    script = HERE.parents[1] / "examples" / "distributed.py"
    runs = [(address, 2, 0), (address, 2, 1), ()]
    with ThreadPoolExecutor(2) as pool:
        printed = list(pool.map(lambda arguments: run_python(script, *arguments), runs))
    assert ["of 2 devices" in text for text in printed] == [True, True, False]
    plans = [np.fromstring(text.split("plan:")[1].strip(" []\n"), sep=" ") for text in printed]
    np.testing.assert_array_equal(plans[0], plans[1])
    np.testing.assert_allclose(plans[0], plans[2], rtol=1e-3)
