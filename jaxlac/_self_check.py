"""Planted answers for the CUDA kernel, which approval.py checks in a process of its own."""

import functools
import json
import os
import re
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlac._backends.native.bindings.cuda import launcher
from jaxlac._backends.native.bindings.cuda.approval import VERDICT, Verdict
from jaxlac._backends.native.bindings.cuda.backend import CudaBackend
from jaxlac._core.arrays import broadcasting
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.constraints import Constraints
from jaxlac._problem.optimum import AT_LOWER, FREE, PIN_LOWER, PIN_UPPER
from jaxlac._problem.solution import Status
from jaxlac._problem.storage import Storage
from jaxlac._solvers.project import project
from jaxlac._solvers.solve import solve
from jaxlac.costs import Newsvendor, Quadratic
from jaxlac.demand import Empirical

ROWS, BLOCK, SAMPLES, GRAPH_STEPS = 65, 10, 8, 4
# Rows for 8 threads; for 16, or in float64 for 32; for a block; and for scratch memory.
SHORT, MEDIUM, LONG, LONGEST = 20, 70, 300, 2100
OPTIONS: dict[str, Any] = {"backend": "cuda", "throw": False}
# The driver's errors that a kernel causes by what it does.
DEVICE_FAULT = re.compile(
    r"CUDA_ERROR_(ILLEGAL_|MISALIGNED_|INVALID_PC|INVALID_ADDRESS_SPACE|HARDWARE_STACK|LAUNCH_FAILED)"
)


class WrongAnswerError(Exception):
    pass


class Planted(NamedTuple):
    """All its numbers are short binary fractions. The last row's set is empty."""

    y: np.ndarray
    level: np.ndarray
    slope: np.ndarray
    active: np.ndarray
    constraints: Constraints

    @classmethod
    def of(cls, n: int, dtype: Any) -> "Planted":
        rng, place = np.random.default_rng(0), np.arange(n) % BLOCK
        y = np.where(place == 3, 0, rng.integers(1, 16, (ROWS, n)) / 8)
        rises = rng.choice([-0.5, 0.25, 0.75, -0.5], (ROWS, n)) * (place == BLOCK - 1)
        level, sums = -np.cumsum(rises[:, ::-1], -1)[:, ::-1], y.cumsum(-1)
        low, high = sums - (rises >= 0), sums + (rises <= 0)
        high[-1, n // 2] = -1
        active = (
            np.where(y == 0, AT_LOWER, FREE) + PIN_UPPER * (rises > 0) + PIN_LOWER * (rises < 0)
        )
        sides = [np.array(x, dtype, ndmin=1) for x in (0, 2, low, high)]
        y, level, slope = (x.astype(dtype) for x in (y, level, level + (y == 0)))
        return cls(y, level, slope, active.astype(np.int8), Constraints(*sides))

    def pulled_back(self, cotangent: np.ndarray, curvature: Any) -> np.ndarray:
        """The gradient of `cotangent @ y` in the negated linear term of a cost."""
        rate = np.where(self.y == 0, 0, 1 / curvature)
        moved, total = (x.reshape(ROWS, -1, BLOCK).sum(-1) for x in (rate * cotangent, rate))
        return rate * (cotangent - (moved / total).repeat(BLOCK, -1))


def require(what: str, found: Any, expected: Any, ulps: float = 0) -> None:
    """All rows but the last, which is infeasible, must agree to so many ulps."""
    found, expected = np.asarray(found)[:-1], np.broadcast_to(expected, found.shape)[:-1]
    allowed = ulps and ulps * np.finfo(found.dtype).eps * max(np.abs(expected).max(), 1)
    if not (np.abs(found - expected) <= allowed).all():
        raise WrongAnswerError(f"a wrong {what}, of shape {expected.shape} in {found.dtype}")


def require_optimum(what: str, found: Any, planted: Planted, scale: float) -> None:
    if np.asarray(found.status).ravel().tolist() != [Status.OK] * (ROWS - 1) + [Status.INFEASIBLE]:
        raise WrongAnswerError(f"a wrong status of a {what}")
    require(what, found.y, planted.y, 16 * scale)


def run(function: Any, *inputs: Any) -> Any:
    """The answer of a third run, after two on the same rows in another order.

    In those two XLA may warm the program up and record it as a CUDA graph. Their arrays are kept,
    so the replay has new numbers at new addresses, and a stale one cannot give the right answer.
    """
    compiled = jax.jit(broadcasting(function))
    others = jax.device_put(
        jax.tree.map(lambda x: np.roll(x, 1, 0) if np.shape(x)[:1] == (ROWS,) else x, inputs)
    )
    runs = [jax.block_until_ready(compiled(*x)) for x in (others, others, jax.device_put(inputs))]
    return runs[-1]


def projected(z: Any, constraints: Constraints) -> Any:
    weights, bounds = jax.numpy.ones(1, z.dtype), Bounds.of(constraints, z.dtype)
    return CudaBackend().project(z, weights, bounds, z.shape[-1])


def check_projection(n: int, dtype: Any) -> None:
    y, level, slope, active, constraints = planted = Planted.of(n, dtype)
    found = run(projected, y - slope, constraints)
    require_optimum("projection", found, planted, 1 + np.abs(level).max())
    require("active set", found.active, active)


def check_graph() -> None:
    """XLA makes no graph of a few launches. These steps of gradient projection have enough."""
    y, level, slope, _, constraints = planted = Planted.of(SHORT, np.float32)

    def steps(y: Any, slope: Any, constraints: Constraints) -> Any:
        for _ in range(GRAPH_STEPS):
            found = projected(y - slope, constraints)
            y = jax.numpy.nan_to_num(found.y)  # The infeasible row has none.
        return found

    found = run(steps, y, slope, constraints)
    require_optimum("replay of a graph", found, planted, GRAPH_STEPS * (1 + np.abs(level).max()))


def check_gradient() -> None:
    y, _, slope, _, constraints = planted = Planted.of(MEDIUM, np.float32)
    gradient = jax.grad(lambda z, constraints: (project(z, constraints, **OPTIONS) * y).sum())
    require("gradient", run(gradient, y - slope, constraints), planted.pulled_back(y, 1), 16)
    require("running sum", run(CudaBackend().running_sum, y), y.cumsum(-1))


def check_callable() -> None:
    """A cubic, whose slope the kernel must invert by a search."""
    y, level, slope, _, constraints = planted = Planted.of(SHORT, np.float32)

    def cubic(x: Any, linear: Any) -> Any:
        return x * (x * (x / 3 + 0.5) + linear)

    def weighted(linear: Any, constraints: Constraints) -> Any:
        found = solve(lambda x: cubic(x, linear), constraints, **OPTIONS)
        return (found.y * y).sum(), found

    linear = slope - y * (y + 1)
    gradient, found = run(jax.grad(weighted, has_aux=True), linear, constraints)
    require_optimum("solution", found, planted, 8)
    require("price", found.prices, -level, 128)
    require("value", found.value, cubic(y.astype(float), linear).sum(-1), 128)
    require("gradient of a solution", gradient, -planted.pulled_back(y, 2 * y + 1), 128)


def check_table() -> None:
    """Each y is one of its samples of demand, and the slopes beside it enclose the planted one."""
    y, _, slope, _, constraints = planted = Planted.of(SHORT, np.float32)
    place = np.random.default_rng(0).integers(0, SAMPLES, y.shape)
    beyond = (np.arange(SAMPLES)[:, None] - place[:, None]).astype(y.dtype) / 8
    overage = (slope + (SAMPLES - place - 0.5)).astype(y.dtype)

    def value(underage: Any, samples: Any, constraints: Constraints) -> Any:
        found = solve(Newsvendor(underage, overage, Empirical(samples)), constraints, **OPTIONS)
        return found.value.sum(), found

    gradient, found = run(
        jax.grad(value, has_aux=True), SAMPLES - overage, y[:, None] + beyond, constraints
    )
    shortage, surplus = (x.clip(min=0).mean(axis=1) for x in (beyond, -beyond))
    require_optimum("newsvendor's solution", found, planted, 1)
    cost = (SAMPLES - overage) * shortage + overage * surplus
    require("newsvendor's value", found.value, cost.sum(-1), 16)
    require("newsvendor's gradient", gradient, shortage, 16)


def check_store() -> None:
    """Every flow is free, and a quadratic cost holds each stock off its bounds."""
    y, level, *_ = planted = Planted.of(LONG, np.float32)
    stock, later = np.roll(y, 1, axis=0) + 1, np.pad(level[:, 1:] / 2, ((0, 0), (0, 1)))
    inflow = stock - np.pad(stock[:, :-1] / 2, ((0, 0), (1, 0))) - y
    upper = np.where(np.arange(ROWS)[:, None] == ROWS - 1, -9, 4).astype(y.dtype)

    def solved(center: Any, stock_center: Any, storage: Storage) -> Any:
        return solve(Quadratic(center), storage, stock_cost=Quadratic(stock_center), **OPTIONS)

    storage = Storage(-16, upper, inflow=inflow, retention=0.5)
    found = run(solved, y - level, stock - later + level, storage)
    require_optimum("store's solution", found, planted, 1 + np.abs(level).max())
    require("store's price", found.prices, -level, 16)


CHECKS: list[Callable[[], None]] = [
    check_callable,
    check_table,
    *(functools.partial(check_projection, n, np.float32) for n in (SHORT, LONG, LONGEST)),
    functools.partial(check_projection, MEDIUM, np.float64),
    check_graph,
    check_gradient,
    check_store,
]


def verdict() -> Verdict:
    """Most of the time goes into compiling, so the checks run side by side."""
    try:
        jax.config.update("jax_enable_x64", True)
        jax.numpy.ones(2).sum().block_until_ready()
    except Exception as error:
        return Verdict(f"could not use the GPU ({_described(error)})", False)
    # This also registers the launcher, which the checks that call the back end itself rely on.
    if reason := launcher.unavailable_reason():
        return Verdict(f"could not run ({reason})", False)
    try:
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            list(pool.map(lambda check: check(), CHECKS))
    except WrongAnswerError as error:
        return Verdict(f"failed ({error})", True)
    except Exception as error:
        is_fault = bool(DEVICE_FAULT.search(str(error)))
        return Verdict(
            f"{'failed' if is_fault else 'could not run'} ({_described(error)})", is_fault
        )
    return Verdict("", True)


def _described(error: Exception) -> str:
    return " ".join(f"{type(error).__name__}: {error}".split())[:500]


def main(ordinal: int, platforms: str = "cuda,cpu") -> None:
    jax.config.update("jax_cuda_visible_devices", str(ordinal))
    jax.config.update("jax_platforms", platforms)
    print(VERDICT + json.dumps(verdict()), flush=True)
