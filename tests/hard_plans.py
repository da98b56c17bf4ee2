"""Two-stage models that are hard to train, and their optima from the whole problem."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from optional import cp

import jaxlac as jl

YIELDS = {
    "uniform": lambda rng, shape: rng.uniform(0.3, 1, shape),
    "skewed": lambda rng, shape: np.minimum(1, rng.lognormal(-2, 1.5, shape)),
    "rare": lambda rng, shape: rng.uniform(0.5, 1, shape) * (rng.random(shape) < 0.06),
}
UNITS = {
    "plain": lambda rng, n: np.linspace(6, 3, n),
    "cheap": lambda rng, n: np.full(n, 0.01),
    "dear": lambda rng, n: rng.uniform(3, 25, n),
    "mixed": lambda rng, n: 10 ** rng.uniform(-3, 1.5, n),
}
SIZES = {"alike": lambda rng, n: np.ones(n), "unlike": lambda rng, n: 10 ** rng.uniform(-2, 2, n)}
COSTS = ("kinked", "kinked callable", "smooth")
RULES = ("free", "cvar", "capacity", "both")
AXES = (YIELDS, UNITS, SIZES, COSTS, RULES)


@dataclasses.dataclass
class Case:
    """A shortage of each grade costs `penalty` a unit, or its square is charged."""

    kind: tuple[str, ...]
    yields: np.ndarray
    unit_cost: np.ndarray
    demand: np.ndarray
    penalty: np.ndarray
    capacity: np.ndarray | None
    cvar: float | None

    def problem(self):
        demand, penalty = jnp.asarray(self.demand), jnp.asarray(self.penalty)
        cost = {
            "kinked": jl.costs.Newsvendor(penalty, 0, jl.demand.Empirical(demand[None])),
            "kinked callable": lambda y: penalty * jnp.maximum(demand - y, 0),
            "smooth": jl.costs.Quadratic(demand, 2 * penalty / demand),
        }[self.kind[3]]
        limits = None if self.capacity is None else jl.Constraints(prefix_upper=self.capacity)
        return jl.TwoStage(self.unit_cost, cost, limits, self.cvar)

    def optimum(self):
        """With every scenario's y as a variable: by HiGHS, or by Clarabel if the cost is smooth."""
        (count, n), smooth = self.yields.shape, self.kind[3] == "smooth"
        alpha, served = cp.Variable(n, nonneg=True), cp.Variable((count, n), nonneg=True)
        short = cp.square(1 - served) if smooth else cp.pos(1 - served)
        whole = self.penalty @ self.demand
        values = short @ (self.penalty * self.demand / whole)
        risk = cp.sum(values) / count
        if self.cvar:
            threshold = cp.Variable()
            risk = threshold + cp.sum(cp.pos(values - threshold)) / count / (1 - self.cvar)
        left = self.yields @ cp.diag(alpha) - served @ np.diag(self.demand)
        rules = [cp.cumsum(left, axis=1) >= 0]
        if self.capacity is not None:
            rules.append(cp.cumsum(alpha) <= self.capacity)
        model = cp.Problem(cp.Minimize(self.unit_cost @ alpha + whole * risk), rules)
        tight = {"solver": "CLARABEL", "tol_feas": 1e-10, "tol_gap_rel": 1e-10}
        return model.solve(**tight if smooth else {"solver": "SCIPY"}, canon_backend="SCIPY")


def case(kind, seed, count=96, n=10):
    rng, (yields, units, sizes, _, rules) = np.random.default_rng(seed), kind
    demand = rng.uniform(5, 10, n) * SIZES[sizes](rng, n)
    capacity = np.cumsum(demand) * rng.uniform(1, 3, n) if rules in ("capacity", "both") else None
    return Case(
        kind,
        YIELDS[yields](rng, (count, n)),
        UNITS[units](rng, n),
        demand,
        rng.uniform(10, 30, n),
        capacity,
        0.9 if rules in ("cvar", "both") else None,
    )


def random_case(seed, **size):
    rng = np.random.default_rng([1, seed])
    return case(tuple(str(rng.choice(list(axis))) for axis in AXES), seed, **size)
