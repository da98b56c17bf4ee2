"""Integers beyond 32 bits, which JAX wraps or refuses unless it has 64 bits enabled."""

import pickle
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxlac as jl
from jaxlac import costs

pytestmark = pytest.mark.usefixtures("x32")
BIG = 5_000_000_000
FORMS = {
    "an array": lambda x: np.full(2, x),
    "unsigned": lambda x: np.full(2, x, np.uint64),
    "a Series": lambda x: pd.Series([x, x]),
    "an int": int,
    "a NumPy scalar": np.int64,
    "a list with an array": lambda x: [jnp.float32(x), x],
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_in_a_set_or_a_cost(form):
    store = jl.Storage(stock_upper=form(BIG))
    assert_allclose(jl.solve(costs.Linear([1, 5]), store).value, -4 * BIG, rtol=1e-6)
    assert_allclose(jl.project([9e9, 1], jl.Constraints(upper=form(BIG))), [BIG, 1], rtol=1e-6)
    free = jl.Constraints([0, 0])
    assert_allclose(jl.solve(costs.Quadratic(form(BIG)), free).y, BIG, rtol=1e-6)
    kinked = costs.PiecewiseLinear([form(BIG)], [-1, 1])
    assert_allclose(jl.solve(kinked, free).y, BIG, rtol=1e-6)
    assert_allclose(jax.jit(lambda x: x.stock_upper)(store), BIG, rtol=1e-6)


@pytest.mark.slow
def test_everywhere_else():
    big = np.full(2, BIG)
    assert_allclose(jl.project(2 * big, jl.ascending(big)), BIG, rtol=1e-6)
    vendor = costs.Newsvendor(3, 1, jl.demand.Empirical(big[None]))
    assert_allclose(jl.solve(vendor, jl.Constraints(0)).y, BIG, rtol=1e-6)
    assert_allclose(vendor(2 * big), BIG, rtol=1e-6)
    problem = jl.TwoStage(1, vendor, on_hand=big // 2)
    assert_allclose(problem.expected_cost(big // 2, np.ones((1, 2))), BIG, rtol=1e-6)
    found = jl.minimize(lambda y, c: ((y - c) ** 2).sum(), big // 2, jl.Constraints(0), args=(big,))
    assert_allclose(found.y, BIG, rtol=1e-4)


@pytest.mark.parametrize("slope", [np.array([5_000_000]), jnp.array([5_000_000]), 5_000_000])
def test_a_product_of_small_integers(slope):
    assert_allclose((1000 * costs.Linear(slope))(jnp.ones(1)), BIG, rtol=1e-6)


def test_a_change_of_units_by_tree_map():
    in_kwh = jl.Constraints(upper=np.full(2, BIG // 1000))
    in_wh = jax.tree.map(lambda x: 1000 * x, in_kwh)
    assert_allclose(jl.project([9e9, 1], in_wh), [BIG, 1], rtol=1e-6)


def test_a_stored_set():
    stored = pickle.dumps(jl.Constraints()._replace(upper=np.full(2, BIG)))
    assert_allclose(jl.project([9e9, 1], pickle.loads(stored)), [BIG, 1], rtol=1e-6)


def test_labels_are_kept():
    lower, upper = pd.Series([0, 0], ["a", "b"]), pd.Series([BIG, BIG], ["b", "a"])
    with pytest.raises(ValueError, match="different orders"):
        jl.project([1, 1], jl.Constraints(lower, upper))


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
@pytest.mark.parametrize("center", [np.full(2, BIG), np.int64(BIG), BIG, np.array([1, 2**32])])
def test_a_callable_that_closes_over_one_is_refused(center, wrap):
    small = np.array([1, 2])
    jl.solve(lambda y: (y - small) ** 2, jl.Constraints([0, 0]))
    with pytest.raises(ValueError, match=r"the cost computes with .* integer .*astype\(float\)"):
        jl.solve(wrap(lambda y: (y - center) ** 2), jl.Constraints([0, 0]))
    with pytest.raises(ValueError, match="fun computes with"):
        jl.minimize(wrap(lambda y: ((y - center) ** 2).sum()), [0, 0], jl.Constraints())


class Plant:
    sizes = np.full(2, BIG)


SIZES, SETTINGS = Plant.sizes, types.ModuleType("settings")
SETTINGS.sizes = SIZES


@pytest.mark.parametrize(
    "cost",
    [
        lambda y: sum((y - SIZES) ** power for power in (2, 4)),
        lambda y: (y - SETTINGS.sizes) ** 2,
        lambda y: (y - Plant.sizes) ** 2,
        lambda y, *, sizes=SIZES: (y - sizes) ** 2,
    ],
    ids=["in a generator", "in a module", "in a class", "as a keyword's default"],
)
def test_wherever_the_callable_finds_it(cost):
    with pytest.raises(ValueError, match="computes with the integer 5000000000"):
        jl.solve(cost, jl.Constraints([0, 0]))


def test_a_callable_may_convert_one_itself():
    big = np.full(2, BIG)
    found = jl.solve(lambda y: (y - big.astype(float) / 2 - BIG / 2) ** 2, jl.Constraints([0, 0]))
    assert_allclose(found.y, BIG, rtol=1e-6)
