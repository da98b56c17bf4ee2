"""`best_plan` and `minimize(method="cuts")` under `jit`, against HiGHS's own solving time."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import highspy
import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

import jaxlac as jl

from . import plans
from .targets import Target, require
from .timing import in_turns, once, table

TOL = 1e-3
# HiGHS solves so many of the products, one after another.
SOLVED = 40


def products(count: int, scenarios: int = 128, grades: int = 5) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    return {
        "demand": rng.uniform(5, 10, (count, grades)),
        "penalty": rng.uniform(20, 25, (count, grades)),
        "unit_cost": np.linspace(6, 3, grades) * rng.uniform(0.8, 1.2, (count, grades)),
        "yields": rng.uniform(0.3, 1, (count, scenarios, grades)),
    }


def planned(x: dict[str, Any], tol: float | None = TOL) -> jl.BestPlan:
    cost = jl.costs.Newsvendor(x["penalty"], 0.0, jl.demand.Empirical(x["demand"][None]))
    return jl.best_plan(jl.TwoStage(x["unit_cost"], cost), x["yields"], tol=tol)


def with_gradient(solve: Callable[..., jl.BestPlan]) -> Callable[..., Any]:
    return jax.value_and_grad(lambda x: solve(x).cost.sum())


def _within_tol(best: jl.BestPlan, optima: Any) -> None:
    require(float(not best.ok.all()), 0, "every status")
    excess = np.atleast_1d(best.cost)[: np.size(optima)] / optima - 1
    require(np.abs(excess - TOL / 2).max(), TOL / 2 + 1e-7, "the plans' costs")


def _gradient_row(work: str, solve: Callable[..., jl.BestPlan], given: Any) -> Target:
    calls = (functools.partial(jax.jit(f), given) for f in (with_gradient(solve), solve))
    both, alone = in_turns(*calls)
    return Target(
        f"{work}, with the cost's gradient in every array", both, alone, "none", 1.5, True
    )


def many_plans() -> Iterator[Target]:
    given, solve = products(1000), jax.vmap(planned)
    models = [plans.Model(False, **{k: x[i] for k, x in given.items()}) for i in range(SOLVED)]

    def loop() -> tuple[float, np.ndarray]:
        each = [[plans.with_highs(m, x, plans.CAP) for m in models] for x in ("simplex", "ipm")]
        seconds, optima = np.moveaxis(each, -1, 0)
        return 1000 * seconds.mean(axis=1).min(), optima[0]

    call = functools.partial(jax.jit(solve), on_device := jax.device_put(given))
    _within_tol(call(), loop()[1])
    ours, theirs = in_turns(call, peer=lambda: loop()[:1])
    yield Target("1,000 plans of 5 grades and 128 scenarios", ours, theirs, "HiGHS", 20)
    yield _gradient_row("the same", solve, on_device)


def one_plan() -> Iterator[Target]:
    model = plans.model(1024, "kinked")
    on_host = {name: getattr(model, name) for name in products(1)}
    given = jax.device_put(on_host)
    theirs, optimum = plans.with_highs(model, "ipm", plans.CAP)
    _within_tol(jax.jit(planned)(given), optimum)
    compiled, concrete = in_turns(lambda: jax.jit(planned)(given), lambda: planned(on_host))
    first = float(np.median([plans.first_call(lambda: planned(on_host)) for _ in range(5)]))
    yield Target("one plan of 50 grades and 1,024 scenarios", compiled, theirs, "HiGHS", 150)
    yield Target("the same without `jit`", concrete, theirs, "HiGHS", 100)
    yield Target("its first call", first, theirs, "HiGHS", 25)
    yield Target(
        "its first call under `jit`",
        plans.first_call(lambda: jax.jit(planned)(given)),
        theirs,
        "HiGHS",
        1,
    )
    yield _gradient_row("the same", planned, given)


DAYS, STEPS, EFFICIENCY, SIZE_COST, PEAK_COST = 368, 96, 0.95, 9000.0, 30_000.0


def sized(prices: Any, load: Any) -> jl.Solution:
    """Each day starts empty. A reading above the peak costs twice what a higher peak does."""

    def daily(x: jax.Array) -> jax.Array:
        room = (x[1] - load) * EFFICIENCY
        tariff = jl.costs.PiecewiseLinear([0.0], [prices * EFFICIENCY, prices / EFFICIENCY])
        excess = jl.costs.PiecewiseLinear([room], [0, 2 * PEAK_COST])
        found = jl.solve(tariff + excess, jl.Constraints(-1, 1, 0, x[0]))
        shares = (SIZE_COST * x[0] + PEAK_COST * x[1]) / DAYS
        return found.value + 2 * PEAK_COST * jnp.maximum(-room, 0).sum(axis=1) + shares

    return jl.minimize(daily, np.zeros(2), jl.Constraints(lower=0), method="cuts", tol=1e-6)


def _sized_by_highs(prices: np.ndarray, load: np.ndarray, method: str) -> tuple[float, float]:
    """The variables: the stocks, what is stored and released, the excess, the size, the peak."""
    n, one, ones = prices.size, sparse.identity(prices.size), np.ones((prices.size, 1))
    steps = sparse.kron(sparse.identity(DAYS), sparse.identity(STEPS) - sparse.eye(STEPS, k=-1))
    a = sparse.block_array(
        [
            [steps, -one, one, None, None, None],
            [one, None, None, None, -ones, None],
            [None, one, -one, -one, None, -EFFICIENCY * ones],
        ],
        format="csr",
    )
    costs = [0 * prices, prices / EFFICIENCY, -prices * EFFICIENCY, 0 * prices + 2 * PEAK_COST]
    upper = np.append(np.repeat([np.inf, 1, 1, np.inf], n), [np.inf, np.inf])
    solver = highspy.Highs()
    for name, value in {"output_flag": False, "solver": method, "run_crossover": "off"}.items():
        solver.setOptionValue(name, value)
    solver.addVars(len(upper), 0 * upper.clip(max=1), upper)
    columns = np.arange(len(upper), dtype=np.int32)
    solver.changeColsCost(len(upper), columns, np.append(costs, [SIZE_COST, PEAK_COST]))
    least, most = (
        np.repeat([0, -np.inf, -np.inf], n),
        np.append(np.zeros(2 * n), -EFFICIENCY * load),
    )
    solver.addRows(3 * n, least, most, a.nnz, a.indptr[:-1], a.indices, a.data)
    return once(solver.run)[0], solver.getObjectiveValue()


def battery() -> Target:
    rng, daily = np.random.default_rng(0), np.sin(np.linspace(0, np.pi, STEPS)) ** 2
    prices = np.maximum(rng.normal(50, 15, (DAYS, STEPS)), 1)
    load = 1 + daily * rng.uniform(0, 2, (DAYS, STEPS))
    theirs, optimum = min(_sized_by_highs(prices, load, x) for x in ("simplex", "ipm"))
    call = functools.partial(jax.jit(sized), *jax.device_put((prices, load)))
    require(abs(call().value / optimum - 1) + call().status, 1.1e-6, "the battery's cost")
    work = "a battery's size and peak over 368 days of 96 steps, to 1e-6"
    return Target(work, in_turns(call)[0], theirs, "HiGHS", 100)


def targets() -> Iterator[Target]:
    yield from many_plans()
    yield battery()
    yield from one_plan()


def memory_table() -> str:
    """What XLA allocates for the cost and its gradient in every array."""
    rows = []
    for count, scenarios in ((1000, 128), (10_000, 128), (1000, 1280)):
        types = jax.eval_shape(lambda x: x, products(count, scenarios))
        used = jax.jit(with_gradient(jax.vmap(planned))).lower(types).compile().memory_analysis()
        total = used.argument_size_in_bytes + used.temp_size_in_bytes + used.output_size_in_bytes
        each = f"{total / count / scenarios:.0f} B"
        rows.append([f"{count:,}", f"{scenarios:,}", f"{total / 1e6:,.0f} MB", each])
    return table(["plans", "scenarios", "memory", "for a scenario of a plan"], rows)
