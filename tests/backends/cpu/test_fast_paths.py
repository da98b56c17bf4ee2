"""Turning the fast paths off changes the route, and not the answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlac as jl
from jaxlac._core.fast_paths import VARIABLE, FastPath

STORE, CONE = jl.Constraints(-1, 1, -2, 2), jl.Constraints(prefix_lower=0, total=0)


def answers():
    jax.clear_caches()
    z = np.random.default_rng(0).normal(size=40_000)
    rows, trend = z[:480].reshape(10, 48), z + np.linspace(0, 10, len(z))
    costs = [
        jl.costs.Reciprocal(np.exp(rows), pole=-2.0),
        jl.costs.PiecewiseLinear([0.0], [rows, rows + 1]),
        lambda y: jnp.maximum(rows * y, (rows + 1) * y),
        lambda y: jnp.abs(y - 0.3) + (y - rows) ** 2,
        lambda y: y**4 + rows * y,
    ]
    solutions = [jl.solve(cost, STORE) for cost in costs]
    solutions.append(jl.solve(jl.costs.Entropy(rows), jl.Constraints(0, 0.1, total=1)))
    reserve, tank = (
        jl.costs.PiecewiseLinear([1.0], [-0.2, 0]),
        jl.Storage(-1, 1, 0, 9, retention=0.99),
    )
    solutions.append(jl.solve(costs[1], tank, stock_cost=reserve))
    found = [jl.project(rows, STORE), jl.project(z, STORE), jl.project(trend, CONE)]
    found.append(jax.grad(lambda z: (jl.project(z, STORE) ** 2).sum())(z[:100]))
    return found + [x.value for x in solutions], [int(x.steps.sum()) for x in solutions]


@pytest.mark.slow
def test_with_all_of_them_off(monkeypatch):
    expected, usual_rounds = answers()
    monkeypatch.setenv(VARIABLE, ",".join(path.name.lower() for path in FastPath))
    found, rounds = answers()
    jax.clear_caches()
    for x, right in zip(found, expected, strict=True):
        assert_allclose(x, right, rtol=1e-12, atol=1e-12)
    assert sum(rounds) > sum(usual_rounds)


def test_a_misspelt_name_is_an_error(monkeypatch):
    monkeypatch.setenv(VARIABLE, "halve_row, fast_newtn")
    with pytest.raises(ValueError, match=f"{VARIABLE} must be one of .* not 'fast_newtn'"):
        jl.project(np.ones(13), STORE)
