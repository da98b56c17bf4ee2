"""Run by test_devices.py, twice at once: arrays that span two processes."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxlac as jl


def check():
    mesh = jax.make_mesh((2,), ("rows",), axis_types=(AxisType.Auto,))
    by_row, key = NamedSharding(mesh, PartitionSpec("rows")), jax.random.key(0)

    def spread(x):
        return jax.make_array_from_callback(x.shape, by_row, lambda index: np.float32(x[index]))

    totals, z = np.array([1, 1, 1, -1.0]), spread(np.ones((4, 2)))
    with pytest.raises(jl.InfeasibleError, match="batch member 3"):
        jl.project(z, jl.Constraints(0, total=spread(totals)))
    solution = jl.solve(jl.costs.Quadratic(z), jl.Constraints(0, total=spread(totals)), throw=False)
    if jax.process_index() == 1:
        assert "1 OK, 1 INFEASIBLE" in repr(solution)

    def sampler(key, count):
        return jax.lax.with_sharding_constraint(jax.random.uniform(key, (count, 1)), by_row)

    def poisoned(step_key, count):
        bad = (
            jax.random.key_data(step_key) == jax.random.key_data(jax.random.fold_in(key, 9))
        ).all()
        return jax.lax.with_sharding_constraint(
            sampler(step_key, count).at[50].multiply(jnp.where(bad, -1, 1)), by_row
        )

    problem = jl.TwoStage(0.25, jl.costs.Quadratic(6.0))
    with pytest.warns(RuntimeWarning, match="step 9: scenario 50: yields must be"):
        fit = jl.train(problem, poisoned, key=key, batch_size=64, progress=False)
    assert len(fit.history) == 9

    # The mean cost of 12 is 6, as in two_stage/test_evaluate.py.
    for yields in (sampler, spread(np.random.default_rng(0).random((20_000, 1)))):
        result = jl.evaluate(problem, [12.0], yields, key=key, count=20_000, confidence=0.999)
        assert result.cost.low < 6 < result.cost.high
        assert 0 <= result.gap < 0.5
        np.testing.assert_allclose(result.prices, 1.5, rtol=0.05)
        fit = jl.train(problem, yields, key=key, tol=1e-3, progress=False)
        assert fit.converged
        np.testing.assert_allclose(fit.alpha, 12, rtol=0.06)
    print("all checked")


if __name__ == "__main__":
    address, processes, index = sys.argv[1:]
    jax.distributed.initialize(
        address, int(processes), int(index), coordinator_bind_address=address
    )
    check()
