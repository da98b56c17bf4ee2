"""Each optional fast path, timed on and off on the work that it is for: `make fast-paths`."""

import functools
import os
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxlac as jl
from jaxlac._core.fast_paths import VARIABLE, FastPath

from . import best_plans, costs, storage
from .targets import require
from .timing import in_turns, machine, publish, table, times
from .workloads import paper_problem, projections

Work = tuple[Callable[..., Any], Any]
"""A function, and its arguments."""


def project(batch: int, n: int, dtype: Any = float) -> Work:
    return jl.project, jax.tree.map(lambda x: x.astype(dtype), projections(batch, n))


def gradient(batch: int, n: int) -> Work:
    return jax.grad(lambda z, c: (jl.project(z, c) ** 2).sum()), projections(batch, n)


def isotonic(n: int) -> Work:
    z = np.random.default_rng(0).normal(size=n) + np.linspace(0, 10, n)
    return lambda z: z - jl.project(z, jl.Constraints(prefix_lower=0, total=0)), (z,)


def value(cost: Any, constraints: jl.Constraints) -> jax.Array:
    return jl.solve(cost, constraints).value


def softmax() -> Work:
    scores = np.random.default_rng(0).normal(size=(1024, 96))
    return value, (jl.costs.Entropy(scores), jl.Constraints(0, 0.05, total=1))


def paper(name: str, as_callable: bool = False) -> Work:
    problem = paper_problem(name, 2000)
    if as_callable:
        return functools.partial(value, problem.callable), (problem.constraints,)
    return value, (problem.cost, problem.constraints)


def two_stage(demand: str, supply: float) -> Work:
    return lambda *x: costs.step(*x)[0], costs.two_stage(demand, float, supply)


def battery(form: Callable[[Any, Any], Any], rows: int = 1024) -> Work:
    prices = np.maximum(np.random.default_rng(0).normal(50, 15, (rows, 96)), 1)
    store = jl.Constraints(-1, 1, -4, 4)
    return lambda sell, buy: value(form(sell, buy), store), (prices * 0.95, prices / 0.95)


def store(rows: int, n: int, size: float, stock_cost: str = "reserve", **options: Any) -> Work:
    battery = storage.Battery.of(rows, n, size, stock_cost)
    return lambda *x: battery.solve(*x).value, (battery.prices, battery.storage(**options))


def plans(count: int) -> Work:
    return jax.vmap(lambda x: best_plans.planned(x, None).cost), (best_plans.products(count),)


def with_wear(sell: Any, buy: Any) -> Any:
    return lambda y: jnp.maximum(sell * y, buy * y) + 5 * y**2


def with_a_loop(sell: Any, buy: Any) -> Any:
    """A kernel has no loops, so JAX evaluates this cost between its rounds."""
    return lambda y: buy * y + jax.lax.fori_loop(0, 2, lambda _, x: x + jnp.cosh(2 * y), 0 * y)


CALLABLE, PIECES = costs.TARIFFS["a callable"], costs.TARIFFS["`PiecewiseLinear`"]
WORK: dict[FastPath, tuple[str, Callable[[], Work]]] = {
    FastPath.FAST_NEWTON: ("`project`, 4096 x 50", lambda: project(4096, 50)),
    FastPath.FLOAT32_FIRST: ("the same in float32", lambda: project(4096, 50, np.float32)),
    FastPath.UNIT_WEIGHTS: ("`project`, 4096 x 50", lambda: project(4096, 50)),
    FastPath.SPLIT_ROW: ("`project`, 1 x 100000", lambda: project(1, 100_000)),
    FastPath.HALVE_ROW: ("isotonic regression, n = 10^6", lambda: isotonic(10**6)),
    FastPath.LONG_SEGMENTS: ("the same", lambda: isotonic(10**6)),
    FastPath.LONG_ACTIVE_SET: ("the same", lambda: isotonic(10**6)),
    FastPath.DIRECT_BLOCK_RATIO: ("`project`'s gradient, 1 x 100000", lambda: gradient(1, 10**5)),
    FastPath.SINGLE_BLOCK: ("`Entropy` on a capped simplex, 1024 x 96", softmax),
    FastPath.PRIMAL_STEP: (
        "two-stage step, lognormal demand, short supply",
        lambda: two_stage("lognormal", 0.25),
    ),
    FastPath.KINK_SEARCH: ("a tariff with wear as a callable", lambda: battery(with_wear)),
    FastPath.SMALL_POWERS: ("`solve`, TP-2, n = 2000", lambda: paper("TP-2")),
    FastPath.RATE_FORMULA: ("the same", lambda: paper("TP-2")),
    FastPath.SYMBOLIC_INVERSE: ("TP-3 as a callable", lambda: paper("TP-3", as_callable=True)),
    FastPath.PIECEWISE_LINEAR: ("a tariff as a callable, 1024 x 96", lambda: battery(CALLABLE)),
    FastPath.FEW_PIECES: ("the same as `PiecewiseLinear`", lambda: battery(PIECES)),
    FastPath.NATIVE_ROUNDS: ("a callable with a loop, 64 x 96", lambda: battery(with_a_loop, 64)),
    FastPath.STAIRCASE: ("a store of 500 with a tariff, n = 8,760", lambda: store(1, 8760, 500)),
    FastPath.SHORT_STAIRCASE: ("a store of 4, 1024 x 96", lambda: store(1024, 96, 4)),
    FastPath.HELD_STOCK: ("the same as a cycle", lambda: store(1024, 96, 4, cyclic=True)),
    FastPath.FEW_BREAKPOINTS: ("a smooth reserve, 256 x 96", lambda: store(256, 96, 4, "smooth")),
    FastPath.NATIVE_MASTER: ("`best_plan`, 200 plans of 5 grades", lambda: plans(200)),
}


def compiled(work: Work, disabled: str) -> Callable[[], Any]:
    function, inputs = work[0], jax.device_put(work[1])
    os.environ[VARIABLE] = disabled
    jax.clear_caches()
    program = jax.jit(function).lower(*inputs).compile()
    del os.environ[VARIABLE]
    return functools.partial(program, *inputs)


def row(path: FastPath) -> list[str]:
    name, (description, build) = path.name.lower(), WORK[path]
    on, off = (compiled(build(), disabled) for disabled in ("", name))
    error = np.abs(on() - off()).max() / np.abs(on()).max()
    require(error, np.finfo(on().dtype).eps ** 0.5, f"the answer without {name}")
    with_it, without = in_turns(on, off)
    print(name, times(without / with_it), flush=True)
    return [f"`{name}`", description, times(without / with_it)]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    rows = [row(path) for path in [FastPath[x.upper()] for x in sys.argv[1:]] or FastPath]
    if not sys.argv[1:]:
        text = table(["switch", "work", "speed-up"], rows)
        publish("algorithms.md", "fast paths", f"{text}\n\n{machine()}.")
