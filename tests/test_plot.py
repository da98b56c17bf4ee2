"""The plots."""

import jax
import matplotlib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import small_model

import jaxlac as jl
from jaxlac import plot

matplotlib.use("Agg")


def test_the_solution_plot_marks_the_active_prefixes():
    constraints = jl.ascending([[1, 1, 5], [9, 9, 9]])
    solution = jl.solve(jl.costs.Quadratic([3, 2, 1]), constraints)
    top, bottom = plot.solution(solution, constraints, member=0).axes
    lines = {line.get_label(): line.get_xydata() for line in top.lines}
    assert_allclose(lines["cumsum(y)"][:, 1], [1, 2, 3])
    assert_allclose(lines["active"], [[0, 1], [1, 2]])
    assert_allclose(bottom.patches[0].get_data().values, [2, 1, 0])
    with pytest.raises(ValueError, match="member="):
        plot.solution(solution, constraints)
    assert "2 OK" in repr(solution)


def test_the_solution_plot_draws_a_stock():
    store = jl.Storage(-1, 1, stock_upper=1.25, retention=0.5)
    solution = jl.solve(jl.costs.Linear([1, 1, 6]), store)
    lines = {
        line.get_label(): line.get_xydata() for line in plot.solution(solution, store).axes[0].lines
    }
    assert_allclose(lines["stock"][:, 1], [0.5, 1.25, 0])
    assert_allclose(lines["stock_upper"][:, 1], 1.25)
    assert_allclose(lines["active"], [[1, 1.25], [2, 0]])
    with pytest.raises(ValueError, match="not found on a Constraints"):
        plot.solution(solution, jl.Constraints(-1, 1))


def test_the_training_and_plan_plots(rng):
    fit = jl.train(*small_model(rng), key=jax.random.key(0), steps=60, progress=False)
    assert_allclose(plot.history(fit).lines[0].get_ydata(), fit.history)
    bars = plot.plan(fit.alpha, baseline=np.ones(5)).patches
    assert_allclose([bar.get_height() for bar in bars], [*fit.alpha, *np.ones(5)])
    assert "steps    60" in repr(fit)


def test_the_running_mean_starts_on_its_curve():
    history = 100 * 0.9 ** np.arange(500) + (-1.0) ** np.arange(500)
    mean = plot.history(jl.Fit(np.ones(1), None, history, None, None)).lines[1]
    assert_allclose(mean.get_xydata()[:4], np.c_[np.arange(4), history[:4]])
    assert np.abs(mean.get_ydata()[200:]).max() < 0.05


def test_a_fit_names_its_processes():
    problem = jl.TwoStage(pd.Series([1.0, 2.0], ["old line", "new line"]), jl.costs.Quadratic(9.0))
    fit = jl.train(
        problem, [[[0.1, 0.2, 0.5], [0.6, 0.2, 0]]], key=jax.random.key(0), progress=False
    )
    ax = plot.plan(fit, baseline=pd.Series({"new line": 5, "old line": 7}))
    assert [bar.get_height() for bar in ax.patches[2:]] == [7, 5]
    assert [x.get_text() for x in ax.get_xticklabels()] == ["old line", "new line"]
    assert ax.get_xlabel() == "process" and "process" in repr(fit) and "new line" in repr(fit)
    with pytest.raises(ValueError, match="for a policy"):
        plot.plan(jl.Policy(np.ones(2), np.multiply))


def test_the_report_plot_stacks_what_comes_in_and_what_goes_out():
    cost = jl.costs.Newsvendor(9, 1, jl.demand.Uniform(0, 10))
    report = jl.TwoStage(1.0, cost).report([20, 4], pd.DataFrame([[1, 1]], columns=["A", "B"]))
    ax = plot.report(report)
    bars = {x.get_label(): [(bar.get_y(), bar.get_height()) for bar in x] for x in ax.containers}
    assert_allclose(bars["from above"], [(20, 0), (4, 5)])
    assert_allclose(bars["sold"], [(0, 4.95), (0, 4.95)])
    assert_allclose(bars["passed down"], [(9, 5), (9, 0)])
    assert_allclose(bars["left over"], [(14, 6), (9, 0)])
    assert [x.get_text() for x in ax.get_xticklabels()] == ["A", "B"]
    with pytest.raises(ValueError, match=r"must come from TwoStage\.report"):
        plot.report(np.ones(2))
