"""`TwoStage.plan`, and a stored policy in another process."""

import json
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from optional import cp, nnx
from support import ROOT, SHORT_RUN, run_python

import jaxlac as jl

WEIGHTS = np.array([[30.0, -5, 12], [4, 20, 9]])
POLICY = jl.Policy(WEIGHTS, lambda weights, x: x @ weights)
COST = jl.costs.Quadratic(9.0)


@pytest.mark.parametrize("limits", ["none", "capacity", "both"])
def test_it_is_the_nearest_feasible_plan(limits, dtype, rng):
    capacity = None if limits == "none" else jl.Constraints(upper=60, prefix_upper=[99, 99, 90])
    resources = ([1, 3, 2], 150) if limits == "both" else None
    problem = jl.TwoStage(1.0, COST, capacity, resources=resources)
    features = rng.uniform(0, 3, (6, 2)).astype(dtype)
    policy = jl.Policy(WEIGHTS.astype(dtype), POLICY.first_stage)
    alpha = cp.Variable((6, 3), nonneg=True)
    rules = [alpha <= 60, cp.sum(alpha, axis=1) <= 90] * (limits != "none")
    rules += [alpha @ np.array([1, 3, 2]) <= 150] * (limits == "both")
    cp.Problem(cp.Minimize(cp.sum_squares(alpha - features @ WEIGHTS)), rules).solve(
        "CLARABEL", canon_backend="SCIPY", tol_gap_abs=1e-12, tol_gap_rel=1e-12
    )
    # The search for a resource's multiplier stops at 4 eps of the sum of its row's terms.
    terms = (abs(features @ WEIGHTS) + alpha.value).sum(axis=1).max()
    close = {"atol": 4 * np.finfo(np.float32).eps * terms if dtype == np.float32 else 1e-6}
    for found in (problem.plan(policy, features), jax.jit(problem.plan)(policy, features)):
        assert found.dtype == dtype
        assert_allclose(found, alpha.value, **close)


def test_features_of_any_form(x32):
    problem, rows = jl.TwoStage([1, 1, 1], COST), [[1, 0], [1, 1]]
    expected = [[30, 0, 12], [34, 15, 21]]
    for features in (rows, pd.DataFrame(rows), jl.Scenarios(np.ones((2, 3)), rows)):
        assert_allclose(problem.plan(POLICY, features), expected)
    by_name = jl.Policy(WEIGHTS, lambda weights, x: x["a"] * weights[0] + x["b"] * weights[1])
    assert_allclose(problem.plan(by_name, {"a": [1, 1], "b": [0, 1]}), expected)
    assert_allclose(problem.plan(jl.Policy(WEIGHTS, lambda w, _: w[0]), None), expected[:1])
    slopes = jax.grad(lambda x: problem.plan(POLICY, x).sum())(jnp.array(rows, float))
    assert_allclose(slopes, [[42, 13], [37, 33]])


def test_errors_name_the_cause():
    problem = jl.TwoStage([1, 1, 1], COST)
    with pytest.raises(jl.SolverError, match="row 1: features must be finite, but is nan"):
        problem.plan(POLICY, [[1, 1], [1, np.nan]])
    assert np.isnan(problem.plan(POLICY, [[1, 1], [1, np.nan]], throw=False)[1]).all()
    with pytest.raises((TypeError, ValueError), match=r"for one row x, give x\[None\]"):
        problem.plan(POLICY, [1, 1])
    with pytest.raises(ValueError, match="a row for each decision"):
        problem.plan(POLICY, 3.0)
    with pytest.raises(ValueError, match=r"returns shape \(3,\), but unit_cost has shape \(2,\)"):
        jl.TwoStage([1, 1], COST).plan(POLICY, [[1, 1]])
    with pytest.raises(ValueError, match=r"usage has shape \(\)"):
        jl.TwoStage(1.0, COST, resources=(1, 5)).plan(POLICY, [[1, 1]])
    with pytest.raises(jl.InfeasibleError, match="no plan can meet resource 0"):
        jl.TwoStage(1.0, COST, resources=([1, 1, 1], -1)).plan(POLICY, [[1, 1]])
    with pytest.raises(ValueError, match=r"must be a Policy.*fit\.policy"):
        problem.plan(np.ones(3), [[1, 1]])


@SHORT_RUN
@pytest.mark.slow
@pytest.mark.parametrize("library", ["equinox", "flax"])
def test_the_manuals_way_to_store_a_policy(library, tmp_path, monkeypatch, x32):
    """Each block defines `network`, `save` and `load`. Another process runs only that block."""
    if library == "flax":
        assert nnx.Module  # It skips the test where Flax cannot be imported.
    blocks = re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/policies.md").read_text("utf-8"), re.S
    )
    [block] = [x for x in blocks if re.match(f"(import|from) {library}", x)]
    model = """if True:
        import jax, jaxlac as jl
        cost = jl.PerScenario(jl.costs.Quadratic)
        problem = jl.TwoStage([1.0, 0.5, 0.2], cost, jl.Constraints(prefix_upper=[99, 99, 20]))
        decide = lambda network, size: network(size)
    """
    monkeypatch.chdir(tmp_path)
    exec(model + "\n" + block, names := {})
    problem, sizes = names["problem"], np.linspace(1, 4, 32, dtype=np.float32)[:, None]
    scenarios = jl.Scenarios(np.ones((32, 3)), sizes, sizes * [2, 3, 4])
    start = jl.Policy(names["network"](), names["decide"])
    fit = jl.train(
        problem, scenarios, key=jax.random.key(0), start=start, steps=300, progress=False
    )
    names["save"]("stored", fit.policy.params)

    use = 'print(problem.plan(jl.Policy(load("stored"), decide), [[1.0], [4.0]]).tolist())'
    found = np.array(json.loads(run_python("-c", "\n".join([model, block, use]))))
    assert_allclose(found, problem.plan(fit.policy, [[1.0], [4.0]]), rtol=1e-5)
    assert abs(found - problem.plan(start, [[1.0], [4.0]])).max() > 5
    assert_allclose(found[1].sum(), 20, rtol=1e-5)
    assert_allclose(
        jax.jit(lambda x: problem.plan(fit.policy, x))(sizes[-1:]), found[1:], rtol=1e-5
    )
