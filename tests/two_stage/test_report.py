"""`TwoStage.report`, against the extensive form, simulation and closed forms."""

import pickle
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from plants import OPTIONS, plant
from scipy import integrate, optimize, stats
from support import slow

import jaxlac as jl
from jaxlac import demand
from jaxlac.costs import Linear, Newsvendor, Quadratic

KEY = jax.random.key(0)
NEUTRAL, FLOWS = OPTIONS[:-1], ("substitution", "leftover")


def check_balance(report, atol=1e-9):
    arriving = report.supply + np.r_[0, report.passed_down[:-1]]
    assert_allclose(arriving, report.allocated + report.passed_down + report.leftover, atol=atol)
    assert report.passed_down[-1] == 0 and min(*report.passed_down, *report.leftover) >= 0


def flows_by_highs(supply, wanted, under, over, steps, leftover):
    """Sold, unsold, passed down and left over. A tiny charge makes it pass the least."""
    n, one = len(supply), np.eye(len(supply))
    charges = np.r_[-under, over, np.where(np.isinf(steps), 0, steps) + 1e-6, 0, leftover]
    most = np.r_[wanted, [np.inf] * n, np.where(np.isinf(steps), 0, np.inf), 0, [np.inf] * n]
    balance = np.hstack([one, one, one - np.eye(n, k=-1), one])
    found = optimize.linprog(charges, A_eq=balance, b_eq=supply, bounds=np.c_[0 * charges, most])
    return found.x.reshape(4, n)


@pytest.mark.parametrize("flows", ["", "substitution leftover", *map(slow, FLOWS)])
def test_every_amount_against_the_extensive_form(flows, dtype, rng):
    n, count = 5, 12
    for _ in range(6):
        steps = rng.choice([0, 0, 0.7, 1.9, np.inf] if "substitution" in flows else [0.0], n - 1)
        leftover = rng.choice([-1.0, 0.5, 0.5, 2.0] if "leftover" in flows else [0.0], n)
        under, over = rng.uniform(5, 30, n), rng.uniform(3, 4, n)
        yields, wanted = rng.uniform(0, 0.4, (count, 3, n)), rng.uniform(0, 16, (count, n))
        alpha, on_hand, chances = rng.uniform(5, 20, 3), rng.uniform(0, 2, n), rng.random(count)
        usage, unit_cost = rng.uniform(1, 2, (2, 3)), rng.uniform(1, 3, 3)
        extras = {
            f"{k}_cost": x for k, x in zip(FLOWS, (steps, leftover), strict=True) if k in flows
        }
        extras |= {"unit_cost": unit_cost, "on_hand": on_hand, "resources": (usage, 99.0)}
        data = wanted, np.tile(under, (count, 1)), np.tile(over, (count, 1))
        extras, scenarios, given = jax.tree.map(
            dtype, (extras, jl.Scenarios(yields, None, data, chances), alpha)
        )
        cost = jl.PerScenario(lambda x: Newsvendor(*x[1:], demand.Empirical(x[0][None])))
        report = jl.TwoStage(cost=cost, cvar=0.5, **extras).report(given, scenarios)

        supply = alpha @ yields + on_hand
        each = [
            flows_by_highs(*x, under, over, steps, leftover)
            for x in zip(supply, wanted, strict=True)
        ]
        sold, unsold, passed, left = np.average(each, 0, chances)
        mean_supply, mean_demand = np.average([supply, wanted], 1, chances)
        expected = [mean_supply, sold + unsold, passed, left, sold, mean_demand - sold]
        close = {"atol": 2e-4 if dtype == np.float32 else 1e-8}
        assert_allclose(report.to_pandas().T, [*expected, sold / mean_demand], **close)
        assert_allclose(report.resource_use, usage @ alpha, **close)
        check_balance(report, **close)
        parts = {
            "production": unit_cost @ alpha,
            "shortage": under @ (mean_demand - sold),
            "overage": over @ unsold,
            "substitution": np.where(np.isinf(steps), 0, steps) @ passed[:-1],
            "leftover": leftover @ left,
        }
        parts = {k: x for k, x in parts.items() if k in flows or k not in FLOWS}
        assert list(report.cost_parts) == list(parts)
        assert_allclose([*report.cost_parts.values()], [*parts.values()], rtol=1e-5, **close)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["exponential", "sum", "kinked callable", "not separable"])
def test_the_parts_of_any_cost(kind, rng):
    case = plant(1, kind, NEUTRAL)
    alpha = rng.uniform(5, 20, 3)
    report = case.problem.report(alpha, case.scenarios)
    check_balance(report, 1e-6)
    assert_allclose(sum(report.cost_parts.values()), case.extensive_form(alpha), rtol=1e-6)
    assert (report.sales is None) == (kind not in ("exponential", "sum"))
    allocation = case.problem.decisions(alpha, case.scenarios)[1]
    paid = [case.cost_of(np.asarray(y)) for y in allocation]
    paid = np.average([getattr(x, "value", x) for x in paid], weights=case.scenarios.probabilities)
    own = sum(report.cost_parts.get(name, 0) for name in ("shortage", "overage", "recourse"))
    assert_allclose(own, paid, rtol=1e-6)


SAMPLES = np.array([1.0, 4, 4, 9, 12])
DEMANDS = {
    "exponential": (demand.Exponential(0.2), stats.expon(scale=5)),
    "normal": (demand.Normal(6, 4), stats.norm(6, 4)),
    "lognormal": (demand.LogNormal(1.5, 0.6), stats.lognorm(0.6, scale=np.exp(1.5))),
    "uniform": (demand.Uniform(2, 9), stats.uniform(2, 7)),
    "gamma": (demand.Gamma(2, 3), stats.gamma(2, scale=3)),
    "poisson": (demand.Poisson(6), stats.poisson(6)),
    "empirical": (
        demand.Empirical(SAMPLES),
        stats.rv_discrete(values=([1, 4, 9, 12], [0.2, 0.4, 0.2, 0.2])),
    ),
    "discrete": (
        demand.Discrete([9, 0, 4], [0.25, 0.25, 0.5]),
        stats.rv_discrete(values=([0, 4, 9], [0.25, 0.5, 0.25])),
    ),
}


@pytest.mark.parametrize("kind", DEMANDS)
def test_sales_are_exact_for_every_demand(kind, dtype):
    ours, theirs = DEMANDS[kind]
    problem = jl.TwoStage(1.0, Newsvendor([20, 12], 1, ours))
    alpha, yields = np.array([13, 3], dtype), np.array([[1, 0.5], [0.25, 1], [0, 0]], dtype)
    report, y = problem.report(alpha, yields), np.array(problem.decisions(alpha, yields)[1], float)

    def shortage(y):
        if hasattr(theirs, "pmf"):
            return theirs.pmf(np.arange(99)) @ np.maximum(np.arange(99) - y, 0)
        return integrate.quad(theirs.sf, y, 400, points=[2, 9, 30], epsabs=1e-12)[0]

    short = np.vectorize(shortage)(y).mean(axis=0)
    expected = short, theirs.mean() - short, 1 - short / theirs.mean()
    found = report.shortage, report.sales, report.fill_rate
    assert_allclose(found, expected, rtol=2e-5 if dtype == np.float32 else 1e-8)
    assert_allclose(
        sum(report.cost_parts.values()), problem.expected_cost(alpha, yields), rtol=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("has_second_stage", [False, True])
def test_a_policy_against_simulation(has_second_stage, rng, x32):
    """Its plans are clipped by the budget, and so are a second stage's wishes by the supply."""
    count, usage = 40_000, np.array([3.0, 2, 1])
    size, yields = rng.uniform(4, 12, (count, 1)), rng.uniform(0.2, 1, (count, 3))
    cost = jl.PerScenario(lambda size: Newsvendor(20, 2, demand.Gamma(4, size / 4)))
    problem = jl.TwoStage(usage, cost, resources=(usage, 80), leftover_cost=0.5)
    second = (lambda params, supply, size: 1.1 * size) if has_second_stage else None
    policy = jl.Policy(jnp.array([2.5, 1, 1]), lambda params, size: params * size, second)
    scenarios = jl.Scenarios(yields, size, size)
    report = problem.report(policy, scenarios)
    alpha, y = map(np.float64, problem.decisions(policy, scenarios))
    wanted = rng.gamma(4, size / 4, (count, 3))
    sold, left = np.minimum(wanted, y), (alpha * yields - y).sum(axis=1)
    costs = alpha @ usage + (20 * (wanted - sold) + 2 * (y - sold)).sum(axis=1) + 0.5 * left
    for found, drawn in (
        (report.sales, sold),
        (report.shortage, wanted - sold),
        (sum(report.cost_parts.values()), costs),
    ):
        assert (abs(found - drawn.mean(axis=0)) < 4 * drawn.std(axis=0) / count**0.5).all()
    assert_allclose(report.resource_use, (alpha @ usage).mean(), rtol=1e-5)
    assert report.resource_use < 80
    check_balance(report, 1e-4)


def test_a_scenario_that_cannot_occur_and_a_grade_without_demand():
    problem = jl.TwoStage(1.0, Newsvendor(9, 1, demand.Empirical([[0, 3]])))
    scenarios = jl.Scenarios([[1, 0.5], [np.nan, 1]], probabilities=[2, 0])
    report = problem.report([4, 2], scenarios)
    assert_allclose(report.to_pandas(), [[4, 0, 2, 2, 0, 0, 1], [1, 3, 0, 0, 3, 0, 1]])
    with pytest.raises(jl.SolverError, match="scenario 1: yields must be finite"):
        problem.report([4, 2], scenarios.yields)
    with pytest.raises(ValueError, match="call the sampler"):
        problem.report([4, 2], lambda key, count: jnp.ones((count, 2)))


@pytest.mark.slow
def test_under_vmap_and_grad():
    """All of a supply s below 10 is allocated, and sells s - s**2 / 20."""
    problem = jl.TwoStage(1.0, Newsvendor(99, 0, demand.Uniform(0, 10)) + Linear(0.1))

    def report(x):
        return problem.report(x[None], [[0.5]])

    plans = jnp.array([4.0, 12.0])
    reports = jax.jit(jax.vmap(report))(plans)
    assert_allclose(reports.sales[:, 0], [1.8, 4.2])
    assert_allclose(reports.cost_parts["recourse"], [0.2, 0.6])
    assert_allclose(jax.vmap(jax.grad(lambda x: report(x).fill_rate[0]))(plans), [0.08, 0.04])
    assert repr(reports) == "Report of shape (2, 1)"
    with pytest.raises(ValueError, match="a batch of reports"):
        reports.to_pandas()


def named_plant():
    grades = ["fast", "<slow>"]
    cost = Newsvendor(pd.Series([9, 4], grades), 1, demand.Empirical([[4, 8]]))
    usage = pd.DataFrame([[2, 1], [1, 0]], ["budget", "hours"], ["new", "old"])
    problem = jl.TwoStage([2, 1], cost, substitution_cost=0.5, resources=(usage, [40, np.inf]))
    return problem, np.array([[[0.75, 0], [0, 0.5]], [[0.25, 0], [0, 0.5]]])


def test_it_prints_with_the_names_from_pandas():
    problem, yields = named_plant()
    with jax.numpy_dtype_promotion("strict"):
        report = pickle.loads(pickle.dumps(problem.report([12, 4], yields)))
    expected = """
        Report, as means over the scenarios

        grade supply allocated passed down leftover sales shortage fill rate
        fast 6.000 3.500 2.500 0.000 3.500 0.500 87.5%
        <slow> 2.000 4.500 0.000 0.000 4.500 3.500 56.2%

        resource used available
        budget 28.000 40.000
        hours 12.000 inf

        cost mean
        production 28.0000
        shortage 18.5000
        overage 0.0000
        substitution 1.2500
        total 47.7500"""
    rows = [line.split() for line in expected.splitlines()[1:]]
    assert [line.split() for line in repr(report).splitlines()] == rows
    page = report._repr_html_()
    assert page.count("<table>") == 3 and "<slow>" not in page
    shown = re.sub("<.*?>", " ", page).replace("&lt;slow&gt;", "<slow>")
    assert shown.split() == [word for row in rows[1:] for word in row]
    assert report.to_pandas().loc["<slow>", "shortage"] == 3.5


@pytest.mark.slow
def test_a_fit_and_an_evaluation_keep_the_names():
    problem, yields = named_plant()
    fit = jl.train(problem, yields, key=KEY, progress=False)
    evidence = pickle.loads(pickle.dumps(jl.evaluate(problem, fit.alpha, yields, key=KEY)))
    for result, names in ((fit, "new old budget hours"), (evidence, "new old fast <slow>")):
        assert re.findall(r"^  (\S+) +[\d.]+$", repr(result), re.M)[-4:] == names.split()
    frame = pd.DataFrame(yields[:, 0] + 0.1, columns=["A", "B"])
    evidence = jl.evaluate(jl.TwoStage(1.0, Quadratic(4.0)), [4, 4], frame, key=KEY, replications=0)
    assert re.findall(r"^  ([AB]) ", repr(evidence), re.M) == ["A", "B"] * 2


def test_the_columns_of_data_are_not_grades():
    problem = jl.TwoStage(1.0, jl.PerScenario(lambda x: Quadratic(*x)))
    scenarios = jl.Scenarios([[1, 1]], data=pd.DataFrame({"center": [4.0], "weights": [1.0]}))
    assert list(problem.report([1, 1], scenarios).to_pandas().index) == [0, 1]
    assert list(problem.report(pd.Series(1, ["A", "B"]), scenarios).to_pandas().index) == ["A", "B"]


def test_pandas_is_needed_only_for_to_pandas(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    report = jl.TwoStage(1.0, Quadratic(4.0)).report([6, 1], [[1, 1]])
    assert "sales" not in repr(report) + report._repr_html_() and report.resource_use is None
    assert report.cost_parts == {"production": 7, "recourse": 0.25}
    with pytest.raises(ImportError):
        report.to_pandas()
