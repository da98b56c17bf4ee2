"""pandas inputs: labels that do not line up, text, and a Series inside a function."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxlac as jl
from jaxlac import costs, demand

GRADES = pd.Series([3.0, 1.0, 2.0], index=["fine", "fair", "poor"])
SORTED = GRADES.sort_values()
YIELDS = pd.DataFrame(np.ones((2, 3)), columns=GRADES.index, index=["may", "june"])
MODEL, KEY = jl.TwoStage(GRADES, costs.Quadratic(9)), jax.random.key(0)


@pytest.mark.parametrize(
    ("call", "names"),
    [
        (lambda: jl.project(GRADES, jl.Constraints(upper=SORTED)), "z and upper"),
        (lambda: jl.project(GRADES.values, jl.ascending(GRADES, SORTED)), "beta and alpha"),
        (lambda: jl.project(YIELDS, jl.Constraints(total=YIELDS.fine[::-1])), "z and total"),
        (
            lambda: jl.solve(
                costs.Newsvendor(GRADES, 1, demand.Normal(SORTED, 1)), jl.Constraints()
            ),
            "underage and mean",
        ),
        (
            lambda: jl.solve(
                costs.Newsvendor(SORTED, 1, demand.Empirical(YIELDS)), jl.Constraints()
            ),
            "underage and samples",
        ),
        (lambda: jl.minimize(jnp.dot, GRADES, jl.Constraints(), args=(SORTED,)), "args and y0"),
        (lambda: MODEL.expected_cost(SORTED, YIELDS), "unit_cost and alpha"),
        (
            lambda: jl.train(jl.TwoStage(SORTED, MODEL.cost), YIELDS, key=KEY),
            "unit_cost and yields",
        ),
        (lambda: jl.train(MODEL, lambda *_: YIELDS[SORTED.index], key=KEY), "unit_cost and yields"),
        (lambda: jl.train(MODEL, YIELDS, key=KEY, start=SORTED), "unit_cost and start"),
        (lambda: jl.evaluate(MODEL, SORTED, YIELDS, key=KEY), "unit_cost and alpha"),
        (
            lambda: jl.train(MODEL, jl.Scenarios(YIELDS, YIELDS.fine[::-1]), key=KEY),
            "yields and features",
        ),
    ],
)
def test_the_same_labels_in_another_order_are_refused(call, names):
    with pytest.raises(ValueError, match=f"{names} have the same labels in different orders"):
        call()


def test_labels_that_agree_or_are_unrelated_pass():
    other = pd.Series([2, None, 2], index=[7, 8, 9], dtype="Int64").fillna(2)
    assert_allclose(jl.project(GRADES, jl.Constraints(GRADES / 2, other)), [2, 1, 2])
    # Samples of demand are not paired with the scenarios, whatever their labels.
    cost = costs.Newsvendor(1, 1, demand.Empirical(YIELDS[::-1]))
    assert_allclose(jl.TwoStage(GRADES, cost).expected_cost(np.ones(3), YIELDS), 6)


def test_text_and_missing_numbers_are_named():
    with pytest.raises(ValueError, match=r"yields must hold numbers only.*'a' in column 'lot'"):
        jl.train(MODEL, YIELDS.assign(lot=["a", "b"]), key=KEY)
    with pytest.raises(ValueError, match="upper must hold numbers only"):
        jl.Constraints(upper=pd.Series(["1", "2"]))
    with pytest.raises(jl.SolverError, match="z must be a number, but is nan at index 1"):
        jl.project(pd.DataFrame({"a": [1], "b": pd.array([None], "Int64")}), jl.Constraints())


@pytest.mark.parametrize(
    "formula",
    [
        lambda y: GRADES * y,
        lambda y: y * GRADES,
        lambda y: jnp.maximum(y, GRADES),
        lambda y: y**GRADES,
    ],
)
def test_a_series_inside_a_function_is_named(formula):
    box = jl.Constraints(np.zeros(3), 1)
    with pytest.raises(ValueError, match=r"the cost computes with a pandas .*to_numpy"):
        jl.solve(formula, box)
    with pytest.raises(ValueError, match="fun computes with a pandas"):
        jl.minimize(lambda y: formula(y).sum(), np.zeros(3), box)
