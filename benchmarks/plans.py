"""The time to a plan or a policy, against a general solver that is given all scenarios at once."""

import dataclasses
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import clarabel
import highspy
import jax
import numpy as np
from scipy import sparse

import jaxlac as jl

from .peers import differences
from .targets import Target, require
from .timing import duration, median, once, table, times

GRADES, TOL = 50, 1e-3
COUNTS = (256, 1024, 4096, 65_536)
# A general solver is stopped after this many seconds. It is not given the largest problem, for
# which it would need many minutes and gigabytes.
CAP = 45.0
# For a cost and a number of scenarios, the speed-up that is wanted, and that on a first call.
GOALS = {("kinked", 1024): (100, 12), ("smooth", 256): (None, 0.5)}


@dataclasses.dataclass(frozen=True)
class Model:
    """A shortage s costs `penalty * s`, or if smooth `penalty * s**2 / demand`."""

    smooth: bool
    demand: np.ndarray
    penalty: np.ndarray
    unit_cost: np.ndarray
    yields: np.ndarray
    features: np.ndarray | None = None
    """With these, alpha is linear in them, and the demand has a row for each scenario."""

    def train(self, steps: int = 1000) -> jl.Fit:
        options: dict[str, Any] = {"key": jax.random.key(0), "steps": steps, "progress": False}
        if self.features is not None:
            problem = jl.TwoStage(self.unit_cost, jl.PerScenario(_shortage))
            data = self.demand, np.broadcast_to(self.penalty, self.demand.shape)
            start = jl.Policy(np.zeros((self.features.shape[1], len(self.unit_cost))), _linear)
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
                return jl.train(
                    problem, jl.Scenarios(self.yields, self.features, data), start=start, **options
                )
        cost = _shortage((self.demand, self.penalty))
        if self.smooth:
            cost = jl.costs.Quadratic(self.demand, 2 * self.penalty / self.demand)
        return jl.train(jl.TwoStage(self.unit_cost, cost), self.yields, tol=TOL, **options)

    def production(self) -> Any:
        """From the first stage's variables to alpha, for one scenario after another."""
        basis = np.ones((len(self.yields), 1)) if self.features is None else self.features
        return sparse.kron(basis, sparse.identity(len(self.unit_cost)), format="csr")

    def balance(self) -> Any:
        """A (first stage, served, passed on) = 0: what a grade has, it serves or passes on."""
        count, n = len(self.yields), self.yields.shape[-1]
        if self.yields.ndim == 2:
            made = sparse.diags(self.yields.ravel())
        else:
            made = sparse.block_diag([sparse.csr_matrix(x.T) for x in self.yields])
        passed = sparse.kron(sparse.identity(count), differences(n))
        return sparse.hstack(
            [-made @ self.production(), sparse.identity(count * n), passed]
        ).tocsr()


def _shortage(data: tuple[Any, Any]) -> Any:
    return jl.costs.Newsvendor(data[1], 0.0, jl.demand.Empirical(data[0][None]))


def _linear(weights: Any, features: Any) -> Any:
    return features @ weights


def model(count: int, kind: str) -> Model:
    rng, n = np.random.default_rng(0), 10 if kind == "policy" else GRADES
    demand, penalty = rng.uniform(5, 10, n), rng.uniform(20, 25, n)
    yields, unit_cost, features = rng.uniform(0.3, 1, (count, n)), np.linspace(6, 3, n), None
    if kind == "binning":
        centres = np.linspace(0, n - 1, 10)[:, None] + rng.normal(0, 2, (count, 10, 1))
        shares = np.exp(-((np.arange(n) - centres) ** 2) / 18)
        shares *= shares > 0.01
        yields, unit_cost = (
            yields[:, :10, None] * shares / shares.sum(-1, keepdims=True),
            np.linspace(6, 3, 10),
        )
    if kind == "policy":
        features = np.c_[np.ones(count), rng.uniform(0, 1, (count, 4))]
        demand = features @ rng.uniform(0, 4, (5, n)) * rng.uniform(0.8, 1.2, (count, n))
    return Model(kind == "smooth", demand, penalty, unit_cost, yields, features)


def with_highs(m: Model, method: str, cap: float) -> tuple[float, float]:
    """The seconds and the optimum; infinite seconds if it was stopped."""
    a, alpha, count, solver = m.balance(), m.production(), len(m.yields), highspy.Highs()
    options = {"output_flag": False, "solver": method, "time_limit": cap, "run_crossover": "off"}
    for name, value in options.items():
        solver.setOptionValue(name, value)
    (rows, columns), first = a.shape, alpha.shape[1]
    demand = np.broadcast_to(m.demand, (count, len(m.penalty)))
    lower, most = np.zeros(columns), np.zeros(rows)
    upper = np.concatenate([np.full(first, np.inf), demand.ravel(), np.full(rows, np.inf)])
    costs = [np.tile(m.unit_cost, count) @ alpha, -np.tile(m.penalty, count), np.zeros(rows)]
    if m.features is not None:
        # The weights are free, and alpha is not negative.
        a = sparse.vstack([a, sparse.hstack([alpha, sparse.csr_matrix((rows, 2 * rows))])], "csr")
        lower[:first], most = -np.inf, np.append(most, np.full(rows, np.inf))
    solver.addVars(columns, lower, upper)
    solver.changeColsCost(
        columns, np.arange(columns, dtype=np.int32), np.concatenate(costs) / count
    )
    solver.changeObjectiveOffset(demand.mean(axis=0) @ m.penalty)
    solver.addRows(len(most), np.zeros(len(most)), most, a.nnz, a.indptr[:-1], a.indices, a.data)
    seconds = once(solver.run)[0]
    solved = solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return seconds if solved else np.inf, solver.getObjectiveValue()


def with_clarabel(m: Model) -> tuple[float, float]:
    a, (count, n) = m.balance(), m.yields.shape
    rows, columns = a.shape
    curvature = np.tile(2 * m.penalty / m.demand, count) / count
    p = sparse.diags(np.concatenate([np.zeros(n), curvature, np.zeros(rows)]), format="csc")
    q = np.concatenate([m.unit_cost, -np.tile(2 * m.penalty, count) / count, np.zeros(rows)])
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit = False, CAP
    cones = [clarabel.ZeroConeT(rows), clarabel.NonnegativeConeT(columns)]
    matrix = sparse.vstack([a, -sparse.identity(columns)], format="csc")
    started = time.perf_counter()
    found = clarabel.DefaultSolver(p, q, matrix, np.zeros(rows + columns), cones, settings).solve()
    seconds = time.perf_counter() - started
    solved = found.status == clarabel.SolverStatus.Solved
    return seconds if solved else np.inf, found.obj_val + m.penalty @ m.demand


def _general(m: Model) -> tuple[float, float, str]:
    if m.smooth:
        return *with_clarabel(m), "Clarabel"
    interior = with_highs(m, "ipm", CAP)
    simplex = with_highs(m, "simplex", min(CAP, interior[0]))
    return min((*interior, "HiGHS, interior point"), (*simplex, "HiGHS, simplex"))


def _rows(kind: str, counts: Sequence[int]) -> Iterator[list[str]]:
    theirs = 0.0
    for count in counts:
        m = model(count, kind)
        firsts = [first_call(m.train) for _ in range(3 if (kind, count) in GOALS else 1)]
        first, (ours, fit) = (
            float(np.median(firsts)),
            (median if count < COUNTS[-1] else once)(m.train),
        )
        require(float(not fit.converged), 0, "converged")
        other = ["not run", "", ""]
        if theirs < np.inf and count < COUNTS[-1]:
            theirs, optimum, name = _general(m)
            other = _beside(name, theirs, ours, first)
            if theirs < np.inf:
                require(abs(fit.cost / optimum - 1 - TOL / 2), TOL / 2 + 1e-7, "the plan's cost")
        goals = GOALS.get((kind, count), ())
        for work, seconds, goal in zip(
            ("a plan", "a first plan"), (ours, first), goals, strict=False
        ):
            if goal:
                print(Target(f"{work}, {kind}", seconds, min(theirs, CAP), name, goal).comparison())
        yield [kind, f"{count:,}", str(len(fit.history)), duration(ours), duration(first), *other]


def _policy_row() -> list[str]:
    """The time of the shortest run that ends within 1% of the linear programme."""
    m = model(1024, "policy")
    theirs, optimum, name = _general(m)
    require(theirs, CAP, "the time of the policy's linear programme")
    steps = next(x for x in range(10, 1001, 10) if m.train(x).cost <= 1.01 * optimum)
    first, ours = first_call(lambda: m.train(steps)), median(m.train, steps)[0]
    timings = [duration(ours), duration(first), *_beside(name, theirs, ours, first)]
    return ["a linear policy, to 1%", "1,024", str(steps), *timings]


def first_call(function: Callable[[], Any]) -> float:
    jax.clear_caches()
    return once(function)[0]


def _beside(name: str, theirs: float, *ours: float) -> list[str]:
    if theirs < np.inf:
        return [f"{name}, {duration(theirs)}", *(times(theirs / x) for x in ours)]
    capped = f"{name.split(',')[0]}, **capped** at {CAP:g} s"
    return [capped, *(f"over {times(CAP / x)}" for x in ours)]


def plans_table() -> str:
    header = ["model", "scenarios", "steps", "`train`", "first call", "the whole problem"]
    rows = [*_rows("kinked", COUNTS), *_rows("smooth", COUNTS), *_rows("binning", [1024])]
    return table([*header, "speed-up", "on a first call"], [*rows, _policy_row()])
