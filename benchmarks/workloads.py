"""The problems that the benchmarks solve, as float64 NumPy arrays."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxlac as jl

PATTERNS = ("random", "sorted", "reversed", "geometric", "equal")


def projections(
    batch: int, n: int, *, one_sided: bool = False, pattern: str = "random"
) -> tuple[np.ndarray, jl.Constraints]:
    """z and its set, with every array batched."""
    rng, shape = np.random.default_rng(0), (batch, n)
    upper, z = rng.uniform(0.5, 2, shape), rng.normal(0.6, 1, shape)
    middle = np.cumsum(rng.random(shape) * upper, axis=-1)
    low, high = middle - rng.uniform(0, 2, shape), middle + rng.uniform(0, 2, shape)
    z = {
        "random": z,
        "sorted": np.sort(z),
        "reversed": -np.sort(-z),
        "geometric": np.broadcast_to(np.geomspace(1e6, 1e-6, n), shape).copy(),
        "equal": np.full(shape, 0.6),
    }[pattern]
    return z, jl.Constraints(np.zeros(shape), upper, None if one_sided else low, high)


@dataclasses.dataclass(frozen=True)
class PaperProblem:
    """One of TP-1 to TP-3: as a built-in cost, and as a function of y and an array module."""

    name: str
    cost: Any
    formula: Callable[[Any, Any], Any]
    alpha: np.ndarray
    constraints: jl.Constraints

    def callable(self, y: Any) -> Any:
        return self.formula(y, jnp)

    def value(self, y: np.ndarray) -> float:
        return float(self.formula(np.asarray(y), np).sum())


def paper_problem(name: str, n: int, seed: int = 0) -> PaperProblem:
    rng = np.random.default_rng(seed)
    v, alpha = np.sort(rng.random(n)), rng.random(n)
    if name == "TP-1":
        constraints = jl.ascending(alpha, sense=">=", equality=True)
        return PaperProblem(
            name, jl.costs.Power(0.25, 4.0, v), lambda y, _: y**4 / 4 + v * y, alpha, constraints
        )
    if name == "TP-2":
        constraints = jl.ascending(alpha, 1.0, sense=">=", equality=True)
        cost = jl.costs.Reciprocal(v, pole=1.0, side="below")
        return PaperProblem(name, cost, lambda y, _: v / (1 - y), alpha, constraints)
    over, under, rate = rng.uniform(5, 10, n), rng.uniform(20, 25, n), rng.uniform(0.1, 0.2, n)

    def formula(y: Any, xp: Any) -> Any:
        return (under + over) / rate * xp.exp(-rate * y) + over * (y - 1 / rate)

    newsvendor = jl.costs.Newsvendor(under, over, jl.demand.Exponential(rate))
    return PaperProblem(name, newsvendor, formula, 20 * alpha, jl.ascending(20 * alpha))
