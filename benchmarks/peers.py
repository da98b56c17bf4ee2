"""General solvers on our problems. Each returns its seconds a problem and its answers.

Their variables are the prefix sums s, with y = D s, so that every matrix is banded. Structure is
set up once, and only the solve is timed. Where a peer has a choice of method, its best one counts.
"""

import time
from collections.abc import Callable
from typing import Any

import clarabel
import cvxpy as cp
import highspy
import jax.numpy as jnp
import moreau
import numpy as np
import piqp
from cvxpylayers.jax import CvxpyLayer
from scipy import sparse

import jaxlac as jl

from .quadratic_program import by_qpax, differences, inequalities
from .timing import median, once
from .workloads import PaperProblem

Result = tuple[float, np.ndarray]


def _answers(sums: Any) -> np.ndarray:
    return np.diff(np.asarray(sums), prepend=0, axis=-1)


def _each(count: int, prepare: Callable[[int], Any], solve: Callable[[], Any]) -> Result:
    """The median time over the problems. `solve` returns the prefix sums."""
    times, sums = [], []
    for k in range(count):
        prepare(k)
        started = time.perf_counter()
        result = solve()
        times.append(time.perf_counter() - started)
        sums.append(np.array(result))
    return float(np.median(times)), _answers(sums)


def with_piqp(z: np.ndarray, c: jl.Constraints) -> Result:
    d = differences(z.shape[-1])
    low = np.full(z.shape, -np.inf) if c.prefix_lower is None else c.prefix_lower

    def data(k: int) -> dict[str, np.ndarray]:
        return {
            "c": -z[k] @ d,
            "h_l": c.lower[k],
            "h_u": c.upper[k],
            "x_l": low[k],
            "x_u": c.prefix_upper[k],
        }

    def run(method: Any) -> Result:
        solver = piqp.SparseSolver()
        solver.settings.kkt_solver = method
        solver.setup(P=(d.T @ d).tocsc(), G=d, **data(0))
        return _each(
            len(z), lambda k: solver.update(**data(k)), lambda: (solver.solve(), solver.result.x)[1]
        )

    methods = (piqp.KKTSolver.sparse_ldlt, piqp.KKTSolver.sparse_ldlt_ineq_cond)
    return min(map(run, methods), key=lambda result: result[0])


def _clarabel(p: Any, q: np.ndarray, a: Any, b: np.ndarray, cones: list[Any], n: int) -> Result:
    settings = clarabel.DefaultSettings()
    settings.verbose = settings.presolve_enable = False
    solver = clarabel.DefaultSolver(
        sparse.triu(p, format="csc"), q[0], a.tocsc(), b[0], cones, settings
    )
    seconds, y = _each(len(b), lambda k: solver.update(q=q[k], b=b[k]), lambda: solver.solve().x)
    return seconds, y[:, :n]


def with_clarabel(z: np.ndarray, c: jl.Constraints) -> Result:
    p, q, a, b = inequalities(z, c)
    return _clarabel(p, q, a, b, [clarabel.NonnegativeConeT(a.shape[0])], z.shape[-1])


def with_moreau(z: np.ndarray, c: jl.Constraints, gradient: bool = False) -> Result:
    p, q, a, b = inequalities(z, c)
    p, a = p.tocsr(), a.tocsr()

    def run(method: str) -> Result:
        settings = moreau.Settings(solver=method, batch_size=len(z), enable_grad=gradient)
        cones = moreau.Cones(num_nonneg_cones=a.shape[0])
        solver = moreau.CompiledSolver(
            *a.shape[::-1], p.indptr, p.indices, a.indptr, a.indices, cones, settings
        )
        solver.setup(np.tile(p.data, (len(z), 1)), np.tile(a.data, (len(z), 1)))

        def solve() -> np.ndarray:
            sums = solver.solve(q, b).x
            if gradient:
                solver.backward(sums)
            return sums

        seconds, sums = median(solve, seconds=0.5)
        return seconds / len(z), _answers(sums)

    # The active-set method is dense.
    return min(map(run, ("ipm", "active_set")[: 1 + (z.shape[-1] <= 100)]), key=lambda r: r[0])


def with_qpax(z: np.ndarray, c: jl.Constraints) -> Result:
    seconds, sums = median(by_qpax(z, c, 1e-8), seconds=0.5)
    return seconds / len(z), _answers(sums)


def with_cvxpylayers(z: np.ndarray, c: jl.Constraints) -> Result:
    _, _, a, b = inequalities(z, c)
    n = z.shape[-1]
    sums, point, limits = cp.Variable(n), cp.Parameter(n), cp.Parameter(a.shape[0])
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(differences(n) @ sums - point)), [a @ sums <= limits]
    )
    # Its default solver, SCS, misses y by 0.25 at n = 2000.
    layer = CvxpyLayer(problem, [point, limits], [sums], solver_args={"solve_method": "Clarabel"})
    once(layer, jnp.asarray(z), jnp.asarray(b))
    seconds, (found,) = once(layer, jnp.asarray(z), jnp.asarray(b))
    return seconds / len(z), _answers(found)


def battery_with_highs(
    sell: np.ndarray, buy: np.ndarray, rate: float, size: float
) -> tuple[list[float], np.ndarray]:
    """The seconds for each row of prices, and y. All but the first start from the last one's basis.

    With one price the variables are the prefix sums. With two they include what is bought and sold.
    """
    n, linear = sell.shape[-1], sell is buy
    d, one = differences(n), sparse.identity(n)
    a = (d if linear else sparse.hstack([d, -one, one])).tocsr()
    trades = 0 if linear else 2 * n
    costs = buy @ d if linear else np.hstack([0 * buy, buy, -sell])
    solver, columns = highspy.Highs(), np.arange(n + trades, dtype=np.int32)
    solver.setOptionValue("output_flag", False)
    solver.addVars(
        n + trades, np.repeat([-size, 0], [n, trades]), np.repeat([size, rate], [n, trades])
    )
    limit = np.full(n, rate * linear)
    solver.addRows(n, -limit, limit, a.nnz, a.indptr[:-1], a.indices, a.data)

    times, sums = [], []
    for cost in costs:
        solver.changeColsCost(len(columns), columns, cost)
        times.append(once(solver.run)[0])
        sums.append(solver.getSolution().col_value[:n])
    return times, _answers(sums)


def paper_with_clarabel(problem: PaperProblem, alphas: np.ndarray) -> Result:
    """TP-1 to TP-3 for each row of `alphas`, with a cone and a variable t a coordinate."""
    (count, n), cost = alphas.shape, problem.cost
    d, one, zero = differences(n), sparse.identity(n), sparse.csc_matrix((n, n))
    y, t, s = (sparse.hstack(pair).tocsr() for pair in ((d, zero), (zero, one), (one, zero)))
    p = sparse.csc_matrix((2 * n, 2 * n))
    if problem.name == "TP-1":  # t >= y^2, at a cost of t^2 / 4 + v y
        p, q = t.T @ t / 2, cost.linear @ y
        cone, entries = clarabel.SecondOrderConeT(3), ((t, 1), (t, -1), (2 * y, 0))
    elif problem.name == "TP-2":  # t (1 - y) >= 1, at a cost of v t
        q = cost.coefficient @ t
        cone, entries = clarabel.SecondOrderConeT(3), ((t - y, 1), (t + y, -1), (0 * y, 2))
    else:  # t >= exp(-rate y)
        rate = cost.demand.rate
        q = ((cost.underage + cost.overage) / rate) @ t + cost.overage @ y
        cone, entries = (
            clarabel.ExponentialConeT(),
            ((-sparse.diags(rate) @ y, 0), (0 * y, 1), (t, 0)),
        )
    order = np.arange(3 * n).reshape(3, n).T.ravel()
    conic = -sparse.vstack([matrix for matrix, _ in entries]).tocsr()[order]
    offsets = np.tile([offset for _, offset in entries], (count, n))

    sign, equalities = (1, 0) if problem.name == "TP-3" else (-1, 1)
    a = sparse.vstack([sign * s[::-1], -y, conic])
    a.eliminate_zeros()
    b = np.hstack([sign * alphas.cumsum(-1)[:, ::-1], np.zeros((count, n)), offsets])
    cones = [clarabel.ZeroConeT(1)] * equalities + [clarabel.NonnegativeConeT(2 * n - equalities)]
    return _clarabel(p, np.tile(q, (count, 1)), a, b, [*cones, *[cone] * n], n)
