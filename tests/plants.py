"""Random plants with every option of `TwoStage`, and their extensive forms in CVXPY."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from optional import cp

import jaxlac as jl
from jaxlac import costs

OPTIONS = ("binning", "probabilities", "on_hand", "substitution", "leftover", "resources", "cvar")


def recourse_cost(kind, demand, penalty):
    """Ours, and a function of a row of y for CVXPY."""

    def squared(y):
        return (penalty / demand) @ cp.square(y - demand)

    def hinge(y):
        return penalty @ cp.pos(demand - y) + 2 * cp.sum(cp.pos(y - demand))

    def exponential(y):
        return ((penalty + 2) * demand) @ cp.exp(-y / demand) + 2 * cp.sum(y - demand)

    def tariff(y):
        return cp.sum(cp.maximum(*(cp.multiply(s, y) + b for s, b in lines)))

    lines = [(-penalty, 0), (-penalty / 3, -penalty * demand * 2 / 3)]
    quadratic = costs.Quadratic(demand, 2 * penalty / demand)
    kinked = costs.Newsvendor(penalty, 2.0, jl.demand.Empirical(demand[None]))
    return {
        "quadratic": (quadratic, squared),
        "kinked": (kinked, hinge),
        "exponential": (
            costs.Newsvendor(penalty, 2.0, jl.demand.Exponential(1 / demand)),
            exponential,
        ),
        "linear": (costs.Linear(-penalty / 9), lambda y: -penalty / 9 @ y),
        "ceiling": (
            costs.PiecewiseLinear([demand, 2 * demand], [-penalty, -penalty / 3, np.inf]),
            tariff,
        ),
        "sum": (kinked / 2 + 0.5 * quadratic, lambda y: (hinge(y) + squared(y)) / 2),
        "smooth callable": (lambda y: penalty / demand * (y - demand) ** 2, squared),
        "kinked callable": (lambda y: jnp.maximum(penalty * (demand - y), 2 * (y - demand)), hinge),
        "not separable": (
            jl.NonSeparable(lambda y: quadratic(y).sum() + (y.sum() - demand.sum()) ** 2 / 4),
            lambda y: squared(y) + cp.square(cp.sum(y) - demand.sum()) / 4,
        ),
    }[kind]


@dataclasses.dataclass
class Plant:
    problem: jl.TwoStage
    scenarios: jl.Scenarios
    cost_of: Any
    most: Any
    """The bound on y that the cost implies."""

    def extensive_form(self, alpha=None, y=None, basis=None):
        """The optimum, with all flows as variables. With a basis, alpha is linear in its rows."""
        problem, yields = self.problem, np.asarray(self.scenarios.yields, float)
        count, m, n = len(yields), yields.shape[1], yields.shape[-1]

        def given(x, length):
            return np.broadcast_to(np.asarray(0 if x is None else x, float), length)

        rules, totals = [], []
        if alpha is None:
            basis = np.ones((count, 1)) if basis is None else basis
            alpha = basis @ cp.Variable((basis.shape[1], m))
            rules.append(alpha >= 0)
            if problem.resources is not None:
                usage, available = problem.resources
                rules += [usage @ alpha[s] <= available for s in range(count)]
        else:
            alpha = np.broadcast_to(np.asarray(alpha, float), (count, m))
        steps = given(problem.substitution_cost, n - 1)
        for s in range(count):
            left, passed = cp.Variable(n, nonneg=True), cp.Variable(n - 1, nonneg=True)
            used = cp.Variable(n, nonneg=True) if y is None else cp.Constant(y[s])
            made = alpha[s] @ (yields[s] if yields.ndim == 3 else np.diag(yields[s]))
            arriving, leaving = cp.hstack([0, passed]), cp.hstack([passed, 0])
            rules += [made + given(problem.on_hand, n) + arriving == used + left + leaving]
            rules += [np.isinf(steps) @ passed == 0, used <= self.most]
            flows = (
                np.where(np.isinf(steps), 0, steps) @ passed
                + given(problem.leftover_cost, n) @ left
            )
            totals.append(given(problem.unit_cost, m) @ alpha[s] + self.cost_of(used) + flows)
        chances = self.scenarios.probabilities
        chances = np.full(count, 1 / count) if chances is None else chances / chances.sum()
        totals, threshold = cp.hstack(totals), cp.Variable()
        objective = chances @ totals
        if problem.cvar is not None:
            tail = threshold + chances @ cp.pos(totals - threshold) / (1 - problem.cvar)
            objective = (1 - problem.cvar_weight) * objective + problem.cvar_weight * tail
        return cp.Problem(cp.Minimize(objective), rules).solve("CLARABEL", canon_backend="SCIPY")


def plant(seed, kind="kinked", options=OPTIONS, count=7, n=4, backend="auto"):
    rng = np.random.default_rng(seed)
    m = n - 1 if "binning" in options else n
    yields = rng.uniform(0.3, 1, (count, n))
    if "binning" in options:
        yields = rng.dirichlet(np.ones(n + 1), (count, m))[..., :n] * (rng.random((m, n)) > 0.2)
    demand, penalty = rng.uniform(5, 10, n), rng.uniform(10, 30, n)
    cost, cost_of = recourse_cost(kind, demand, penalty)
    extras = {
        "on_hand": {"on_hand": rng.uniform(0, 12, n) * (rng.random(n) < 0.6)},
        "substitution": {
            "substitution_cost": np.where(rng.random(n - 1) < 0.3, np.inf, rng.uniform(0, 4, n - 1))
        },
        "leftover": {"leftover_cost": rng.uniform(-2, 3, n)},
        "resources": {"resources": (rng.uniform(0.2, 2, (2, m)), rng.uniform(15, 40, 2))},
        "cvar": {"cvar": 0.7, "cvar_weight": 0.6},
    }
    extras = {k: v for name in options for k, v in extras.get(name, {}).items()}
    problem = jl.TwoStage(rng.uniform(3.5, 6, m), cost, backend=backend, **extras)
    chances = rng.exponential(size=count) if "probabilities" in options else None
    most = 2 * demand if kind == "ceiling" else 1e4
    return Plant(problem, jl.Scenarios(yields, probabilities=chances), cost_of, most)
