"""What XLA makes of our work for an A100. As a script, with JAX's CUDA plugin, it prints that."""

import functools
import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import emulation
import jax
import numpy as np
import offline
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxlac as jl
from jaxlac import _self_check
from jaxlac._backends.native.bindings.cuda import approval, launcher
from jaxlac._core.arrays import broadcasting
from jaxlac._two_stage.scenarios.sources import as_source
from jaxlac._two_stage.training import descent, optimizers

GRADES, YIELDS = np.ones(50, np.float32), np.ones((4096, 50), np.float32)
DEMANDS = {
    "exponential": jl.demand.Exponential(GRADES),
    "empirical": jl.demand.Empirical(YIELDS[:365]),
}


def model(demand, backend, **options):
    return jl.TwoStage(
        GRADES, jl.costs.Newsvendor(GRADES, GRADES, DEMANDS[demand]), backend=backend, **options
    )


def projection(rows, n, backend="cuda", gradient=False):
    z, project = (
        jax.ShapeDtypeStruct((int(rows), int(n)), np.float32),
        functools.partial(jl.project, backend=backend),
    )
    function = jax.value_and_grad(lambda *x: (project(*x) ** 2).sum()) if gradient else project
    return offline.for_an_a100(function, z, jax.tree.map(lambda _: z, jl.Constraints(0, 0, 0, 0)))


def gradient(rows, n):
    return projection(rows, n, gradient=True)


def approved():
    """As if the self-check had passed."""
    approval.decide = lambda: approval.Approval(True, "")
    return projection(4096, 50, "auto")


def two_stage(demand, backend="cuda"):
    step = jax.value_and_grad(jl.TwoStage.expected_cost, 1)
    return offline.for_an_a100(step, model(demand, backend), GRADES, YIELDS)


def training(demand, source):
    """A compiled call of `train`. With a sampler it has CVaR and a capacity too."""
    key, options = (
        jax.random.key(0),
        {"cvar": 0.5, "constraints": jl.Constraints(total=9)} if source == "sampler" else {},
    )
    problem = model(demand, "cuda", **options)
    given = (lambda key, count: jax.random.uniform(key, (count, 50))) if options else YIELDS
    job = descent.TrainingInputs(problem, as_source(given, key, 1024, problem), key)
    settings = descent.DescentOptions(
        optimizers.FOR_PLANS, 1024, None, descent.STEPS_PER_ITERATION, False, 1024 * 50
    )
    carry = GRADES, GRADES, settings.optimizer.init(GRADES)
    return offline.for_an_a100(lambda *x: descent._take_steps(*x, settings), job, carry, 0, 256)


def best_plans():
    """A batch in float32, with the gradient of its cost."""

    def total(yields):
        problem = model("exponential", "cuda", resources=(GRADES, 9.0))
        return jax.vmap(lambda x: jl.best_plan(problem, x).cost)(yields).sum()

    return offline.for_an_a100(jax.value_and_grad(total), YIELDS.reshape(32, 128, 50))


def self_check(name):
    """The first program of one of its checks."""

    def compile_only(function, *inputs):
        raise StopIteration(offline.for_an_a100(broadcasting(function), *inputs))

    jax.config.update("jax_enable_x64", True)
    assert launcher.unavailable_reason() is None
    _self_check.run = compile_only
    try:
        getattr(_self_check, f"check_{name}")()
    except StopIteration as stop:
        return stop.value


def stores(rows, n):
    """Batteries on a tariff, which has three intervals, with no cost on the stock."""

    def solve(price):
        tariff = jl.costs.PiecewiseLinear([0.0], [price * 0.9, price / 0.9])
        return jl.solve(tariff, jl.Storage(-1, 1, stock_upper=4), backend="cuda")

    return offline.compiled_for_an_a100(solve, jax.ShapeDtypeStruct((rows, n), np.float32))


def store_bytes(*shapes):
    """All the device memory that a solve of each shape takes."""
    script = f"""import on_an_a100
for shape in {shapes}:
    used = on_an_a100.stores(*shape).memory_analysis()
    print(used.argument_size_in_bytes + used.temp_size_in_bytes + used.output_size_in_bytes)"""
    environment = offline.with_the_plugin(emulation.BUILD / "12")
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment)
    return list(map(int, printed.split()))


def outside_graphs(case):
    """For each call of our kernel in the program, whether it is in no CUDA graph."""
    environment = offline.with_the_plugin(emulation.BUILD / "12")
    with tempfile.TemporaryDirectory() as folder:
        environment["XLA_FLAGS"] += f" --xla_dump_to={folder}"
        subprocess.run([sys.executable, __file__, case], env=environment, check=True)
        [dump] = Path(folder).glob("*thunk_sequence_after_thunk_passes.txt")
        thunks = re.findall(r"(?m)^( *)\d+: (k\w+)", dump.read_text())
    # What a graph holds is indented under it.
    parents, outside = {}, []
    for indent, kind in thunks:
        parents = {depth: x for depth, x in parents.items() if depth < len(indent)}
        if kind == "kCustomCall":
            outside.append("kCommandBuffer" not in parents.values())
        parents[len(indent)] = kind
    return outside


def sharded():
    """Rows that need scratch memory, on two GPUs."""
    mesh = Mesh(np.array(offline.a100s(2)), ("rows",))
    z, bound = (
        jax.ShapeDtypeStruct(shape, np.float32, sharding=NamedSharding(mesh, PartitionSpec(*axes)))
        for shape, axes in (((8, 3000), ["rows"]), ((3000,), []))
    )
    project = jax.jit(
        lambda z, bound: jl.project(z, jl.Constraints(0, None, None, bound), backend="cuda")
    )
    text = project.lower(z, bound).compile().as_text()
    assert "all-gather" not in text and "f32[8," not in text
    return text


def count(*cases):
    """The `Work` of each case, which is the name of a function here and its arguments."""
    environment = offline.with_the_plugin(emulation.BUILD / "12")
    done = subprocess.run(
        [sys.executable, __file__, *cases], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return [offline.Work(*json.loads(line)) for line in done.stdout.splitlines()]


if __name__ == "__main__":
    for name, *arguments in map(str.split, sys.argv[1:]):
        print(json.dumps(offline.work_of(globals()[name](*arguments))))
