"""The wait for a first answer, each in a new process with no cache on disk.

`python -m benchmarks.first_calls NAME [jit]` prints the seconds of one.
"""

import os
import subprocess
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxlac as jl

from .targets import Target
from .timing import duration, once, table, times

N, REPEATS = 48, 5
RANDOM = np.random.default_rng(0)
PRICES, LOAD = RANDOM.uniform(0.1, 0.4, N).astype("f4"), RANDOM.normal(0.3, 1, N).astype("f4")
SIZE, AVAILABLE = np.float32(4), np.array([30, 32], np.float32)
YIELDS = RANDOM.uniform(0.5, 1, (256, N)).astype("f4")
FEATURES = RANDOM.normal(size=(256, 4)).astype("f4")


def simplex(prices: Any, _: Any) -> Any:
    return jax.grad(lambda z: (optax.projections.projection_simplex(z) ** 2).sum())(prices)


def _tariff(prices: Any) -> Any:
    return jl.costs.PiecewiseLinear([0.0], [0.95 * prices, prices / 0.95])


def tariff(prices: Any, size: Any) -> jl.Solution:
    return jl.solve(_tariff(prices), jl.Storage(-1, 1, 0, size))


def gradient(prices: Any, size: Any) -> Any:
    return jax.grad(lambda size: tariff(prices, size).value)(size)


def reserve(prices: Any, size: Any) -> jl.Solution:
    storage = jl.Storage(-1, 1, 0, size, retention=0.999, cyclic=True)
    return jl.solve(_tariff(prices), storage, stock_cost=lambda s: 0.1 * jax.nn.relu(1 - s))


def household(prices: Any, size: Any) -> jl.Solution:
    def bill(y: jax.Array) -> jax.Array:
        grid = LOAD + jnp.maximum(y / 0.95, 0.95 * y)
        return jnp.maximum(prices * grid, 0.05 * jnp.maximum(grid, -1)) + jnp.maximum(grid - 1.5, 0)

    return jl.solve(bill, jl.Storage(-1, 1, 0, size, cyclic=True))


def minimize(prices: Any, size: Any) -> jl.Solution:
    def smooth(y: jax.Array) -> jax.Array:
        return (jnp.diff(y) ** 2).sum() + ((y - LOAD) ** 2).sum()

    return jl.minimize(smooth, np.zeros(N, "f4"), jl.ascending(prices))


def _train(**limits: Any) -> Callable[[Any, Any], Any]:
    """The network and the key are made before the clock starts."""
    key = jax.random.key(0)
    network = jax.block_until_ready(eqx.nn.MLP(4, N, 16, 1, key=key))

    def run(prices: Any, _: Any) -> Any:
        shortage = jl.costs.Newsvendor(
            underage=4, overage=0, demand=jl.demand.Exponential(1 + prices)
        )
        problem = jl.TwoStage(1 + prices, shortage, **limits)
        policy = jl.Policy(network, lambda network, x: network(x))
        scenarios = jl.Scenarios(YIELDS, features=FEATURES)
        return jl.train(problem, scenarios, key=key, steps=64, start=policy, progress=False).cost

    return run


class Case(NamedTuple):
    work: str
    prepare: Callable[[], Callable[[Any, Any], Any]]
    goal: float
    goal_under_jit: float | None = None


CASES = {
    "unit": Case("", lambda: jax.jit(simplex), 1),
    "tariff": Case("a tariff on a `Storage`", lambda: tariff, 1.5, 1.6),
    "gradient": Case("`grad` of its value in the size", lambda: gradient, 3, 2.6),
    "reserve": Case("cyclic and leaky, with a callable reserve", lambda: reserve, 4, 8.5),
    "household": Case("cyclic, with a household's bill as a callable", lambda: household, 6, 26),
    "minimize": Case("`minimize`, a smooth quadratic", lambda: minimize, 6, 9),
    "train": Case("`train`, 64 steps of a small Equinox MLP", _train, 10),
    "resources": Case(
        "the same with `resources`", lambda: _train(resources=(YIELDS[:2], AVAILABLE)), 16
    ),
}


def in_a_new_process(*arguments: str) -> float:
    environment = {k: x for k, x in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, "-W", "ignore", "-m", __name__, *arguments]
    return float(
        subprocess.run(command, check=True, stdout=subprocess.PIPE, env=environment).stdout
    )


def first_calls_table() -> str:
    calls: list[tuple[str, ...]] = [(name,) for name in CASES]
    calls += [(name, "jit") for name, case in CASES.items() if case.goal_under_jit]
    turns = [[in_a_new_process(*call) for call in calls] for _ in range(REPEATS)]
    seconds = dict(zip(calls, np.median(turns, axis=0), strict=True))
    unit = seconds["unit",]

    def cells(goal: float | None, *call: str) -> list[str]:
        if goal is None:
            return ["", ""]
        print(Target(" under ".join(call), seconds[call], unit, "", goal, True).comparison())
        return [duration(seconds[call]), times(seconds[call] / unit)]

    rows = [["the gradient of optax's simplex projection", "", "", duration(unit), "1x"]]
    for name, case in list(CASES.items())[1:]:
        rows.append([case.work, *cells(case.goal, name), *cells(case.goal_under_jit, name, "jit")])
    return table(["first call", "time", "ratio", "under your `jit`", "ratio"], rows)


def main(name: str, jit: str = "") -> None:
    function = CASES[name].prepare()
    jax.devices()
    seconds, result = once(jax.jit(function) if jit else function, PRICES, SIZE)
    if not np.isfinite(getattr(result, "value", result)).all():
        raise SystemExit(f"{name} has failed")
    print(seconds)


if __name__ == "__main__":
    main(*sys.argv[1:])
