"""Policies to train, each with the least cost that it can reach, from a linear programme."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from optional import cp, nnx

import jaxlac as jl

UNIT_COST, CONTEXTS, DRAWS = np.array([1.5, 1.2, 1.0]), 12, 16


def shortage(data):
    return jl.costs.Newsvendor(data["penalty"], 0.0, jl.demand.Empirical(data["demand"][None]))


def linear(params, x):
    return x @ params["weights"] + params["bias"]


def exponential(params, x):
    return jnp.exp(params[x])


def softplus(params, x):
    return jax.nn.softplus(params[x])


def look_up(params, x):
    return params[x]


def call(module, x):
    return module(x)


def in_flax(seed):
    rngs = nnx.Rngs(seed)
    first, second, last = (nnx.Linear(*x, rngs=rngs) for x in ((2, 32), (32, 32), (32, 3)))
    return nnx.Sequential(first, nnx.relu, second, nnx.relu, last)


class Case(NamedTuple):
    """Demand depends on a context of two features. Each context meets several yields."""

    kind: str
    goods: float = 1.0
    """The unit of the demand."""
    start: float = 0.0
    units: Any = 1.0
    """Those of the features."""
    offset: Any = 0.0
    """Added to the features."""
    batch_size: int = 1024
    penalty: float = 6.0
    budget: bool = False
    seed: int = 0

    def problem(self):
        resources = (UNIT_COST, 55 * self.goods) if self.budget else None
        return jl.TwoStage(UNIT_COST, jl.PerScenario(shortage), resources=resources)

    def scenarios(self):
        x, demand, yields = records(self.seed)
        features = (x + self.offset) * np.asarray(self.units)
        if self.kind in ("table", "exp", "softplus"):
            features = np.repeat(np.arange(CONTEXTS), DRAWS)
        data = {"demand": self.goods * demand, "penalty": np.full(len(x), self.penalty)}
        return jl.Scenarios(yields, features, data)

    def policy(self):
        if self.kind == "equinox":
            return jl.Policy(eqx.nn.MLP(2, 3, 32, 2, key=jax.random.key(self.seed)), call)
        if self.kind == "flax":
            return jl.Policy(in_flax(self.seed), call)
        if self.kind == "linear":
            params = {"weights": np.zeros((2, 3)), "bias": np.full(3, self.start)}
            return jl.Policy(params, linear)
        link = {"table": look_up, "exp": exponential, "softplus": softplus}[self.kind]
        return jl.Policy(np.full((CONTEXTS, 3), self.start), link)

    def optimum(self):
        """A network can give each context its own plan, so for it that of a table counts."""
        return self.goods * _optimum(self.kind == "linear", self.penalty, self.budget, self.seed)

    def train(self, **options):
        options |= {"start": self.policy(), "batch_size": self.batch_size, "progress": False}
        return jl.train(self.problem(), self.scenarios(), key=jax.random.key(0), **options)


def records(seed):
    rng = np.random.default_rng(seed)
    x = np.repeat(rng.uniform(-1, 1, (CONTEXTS, 2)), DRAWS, axis=0)
    demand = 10 + x @ [[4, -3, 1], [2, 3, -5]] + 3 * np.sin(3 * x[:, :1]) * [1, 0, -1]
    return x, demand, rng.uniform(0.5, 1, demand.shape)


@functools.cache
def _optimum(is_linear, penalty, budget, seed):
    x, demand, yields = records(seed)
    basis = np.c_[x, np.ones(len(x))] if is_linear else np.repeat(np.eye(CONTEXTS), DRAWS, axis=0)
    alpha = basis @ cp.Variable((basis.shape[1], 3))
    served = cp.Variable(demand.shape, nonneg=True)
    rules = [alpha >= 0, served <= demand]
    rules += [cp.cumsum(cp.multiply(alpha, yields) - served, axis=1) >= 0]
    rules += [alpha @ UNIT_COST <= 55] * budget
    cost = (cp.sum(alpha @ UNIT_COST) + penalty * cp.sum(demand - served)) / len(x)
    return cp.Problem(cp.Minimize(cost), rules).solve("SCIPY", canon_backend="SCIPY")
