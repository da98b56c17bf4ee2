"""The stage `timings` of tools/gpu_check.py: the CUDA kernel beside other ways, in float32."""

import contextlib
import functools
import importlib.util
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import device
import jax
import numpy as np
import optax

import jaxlac as jl

from . import workloads
from .quadratic_program import by_qpax

Call = Callable[[], Any]

if device.IS_REHEARSAL:
    SHAPES, SCENARIOS, STORES, STEPS, SECONDS = ((16, 20), (2, 300)), (16, 5), (16, 6), 2, 0.0
else:
    SHAPES = ((4096, 50), (256, 2000), (1, 100_000), (10**6, 50))
    SCENARIOS, STORES, STEPS, SECONDS = (4096, 50), (65_536, 96), 128, 0.1
# qpax is dense. It gets as many rows as keep its matrices to this many numbers.
DENSE_NUMBERS = 2**27
# The first gives the answers that those of the next two must match.
WAYS = ("native", "cuda", "jax", "pass", "simplex", "qpax")


class Work(NamedTuple):
    name: str
    arrays: Any
    """What it reads. The first has a row for each problem."""
    prepare: Callable[[str, Any], Call]
    """From a back end and the arrays on its device."""
    tolerance: float
    """Between two back ends' answers, relative to the largest entry."""
    is_projection: bool = False
    steps: int = 1
    """In one call."""


def jitted(function: Callable[..., Any]) -> Callable[[str, Any], Call]:
    return lambda backend, x: functools.partial(jax.jit(functools.partial(function, backend)), *x)


def projection(rows: int, n: int) -> Work:
    arrays = jax.tree.map(np.float32, workloads.projections(rows, n))
    project = jitted(lambda backend, *x: jl.project(*x, backend=backend))
    # y is a difference of prefix sums, which are about n times as large. So in a long row this sees
    # only a gross error. The stage `answers` has the fine checks.
    tolerance = 8 * n * float(np.finfo(np.float32).eps)
    return Work(f"`project`, {rows:,} x {n:,}", arrays, project, tolerance, True)


def two_stage() -> list[Work]:
    (count, n), rng = SCENARIOS, np.random.default_rng(0)
    problem = jl.TwoStage(rng.uniform(3, 3.5, n), workloads.paper_problem("TP-3", n).cost)
    problem, yields = jax.tree.map(np.float32, (problem, rng.uniform(0.2, 1, (2 * count, n))))

    def gradient(backend: str, yields: Any) -> Any:
        cost = problem._replace(backend=backend).expected_cost
        return jax.value_and_grad(cost)(np.full(n, 8, np.float32), yields)

    def training(backend: str, _: Any) -> Call:
        given = problem._replace(backend=backend), jax.device_put(yields)
        options = {"key": jax.random.key(0), "batch_size": count, "progress": False}
        state = jl.train(*given, steps=0, **options).state
        return lambda: jl.train(*given, steps=STEPS, state=state, **options).history

    arrays, shape = (yields[:count],), f"{count:,} x {n}"
    return [
        Work(f"two-stage value and gradient, {shape}", arrays, jitted(gradient), 1e-3),
        Work(f"a step of `train`, {shape}", arrays, training, 1e-3, steps=STEPS),
    ]


def stores(rows: int, n: int) -> Work:
    def solve(backend: str, price: Any) -> Any:
        tariff = jl.costs.PiecewiseLinear([0.0], [price * 0.95, price / 0.95])
        battery = jl.Storage(-1, 1, 0, 4, retention=0.9995)
        found = jl.solve(tariff, battery, backend=backend)
        return found.value, (price * found.y).sum(-1)

    price = np.random.default_rng(0).normal(50, 15, (rows, n)).clip(1).astype(np.float32)
    return Work(f"batteries on a tariff, {rows:,} x {n}", (price,), jitted(solve), 1e-2)


def prepared(work: Work, way: str) -> tuple[Call, float] | None:
    """A call, and the share of its time that stands for one step of the work; or else None."""
    rows, n = work.arrays[0].shape
    if way == "qpax":
        taken = min(rows, DENSE_NUMBERS // (4 * n * n))
        if not (work.is_projection and taken and importlib.util.find_spec("qpax")):
            return None
        return by_qpax(*jax.tree.map(lambda x: x[:taken], work.arrays), 1e-3), rows / taken
    arrays = jax.device_put(work.arrays)
    if way == "pass":
        return functools.partial(jax.jit(lambda x: 2 * sum(jax.tree.leaves(x))), arrays), 1
    if way == "simplex":
        simplex = jax.jit(jax.vmap(optax.projections.projection_simplex))
        return functools.partial(simplex, arrays[0]), 1
    return work.prepare(way, arrays), 1 / work.steps


def seconds_for(call: Call) -> float:
    """The median of three turns. Within a turn the host does not wait for the device."""

    def turn(count: int) -> float:
        started = time.perf_counter()
        for _ in range(count - 1):
            call()
        jax.block_until_ready(call())
        return (time.perf_counter() - started) / count

    count = int(np.clip(SECONDS / turn(1), 1, 200))
    return float(np.median([turn(count) for _ in range(3)]))


def difference(found: Any, expected: Any) -> float:
    pairs = zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True)
    return float(np.max([np.abs(x - wanted).max() / np.abs(wanted).max() for x, wanted in pairs]))


def measure(works: list[Work], way: str, answers: dict[str, Any]) -> bool:
    """Compiles side by side, and then times one at a time. Returns whether nothing went wrong."""
    place = device.on_cpu if way == "native" else contextlib.nullcontext

    def first_call(work: Work) -> Any:
        with place():
            found = prepared(work, way)
            return found and (*found, jax.device_get(found[0]()))

    with ThreadPoolExecutor(len(works)) as pool:
        firsts = [pool.submit(first_call, work) for work in works]
    passed = True
    for work, first in zip(works, firsts, strict=True):
        entry: dict[str, Any] = {"work": work.name, "way": way}
        if error := first.exception():
            # Only the kernels must run: the others may need more memory than a card has.
            entry |= {"error": " ".join(f"{type(error).__name__}: {error}".split())[:300]}
            passed &= way not in ("native", "cuda") and not device.IS_REHEARSAL
        elif first.result():
            call, share, answer = first.result()
            with place():
                entry["seconds"] = share * seconds_for(call)
            if way == "native":
                answers[work.name] = answer
            elif way in ("cuda", "jax") and work.name in answers:
                off = difference(answer, answers[work.name])
                if not off <= work.tolerance:
                    entry["error"], passed = f"its answer is off by {off:.2g}", False
        device.record(**entry)
    return passed


if __name__ == "__main__":
    device.prepare()
    works = [*(projection(*shape) for shape in SHAPES), *two_stage(), stores(*STORES)]
    answers: dict[str, Any] = {}
    # The ways that compile slowly come last, in case time runs out.
    order = sorted(WAYS, key=("jax", "qpax").__contains__)
    passed = [measure(works, way, answers) for way in order]
    sys.exit(0 if all(passed) else "a back end failed, or gave a wrong answer")
