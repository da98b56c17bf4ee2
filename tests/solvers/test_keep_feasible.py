"""The projection as an optax transformation."""

import jax
import jax.numpy as jnp
import optax
import pytest
from numpy.testing import assert_allclose

import jaxlac as jl


def test_keep_feasible_projects_each_update(rng):
    target, simplex = rng.normal(size=6), jl.Constraints(0, total=1)
    optimizer = optax.chain(optax.sgd(0.5), jl.keep_feasible({"mix": simplex, "bias": None}))

    @jax.jit
    def step(params, state):
        gradients = jax.tree.map(lambda x: x - target, params)
        updates, state = optimizer.update(gradients, state, params)
        return optax.apply_updates(params, updates), state

    params = {"mix": jnp.ones(6), "bias": jnp.ones(6)}
    state = optimizer.init(params)
    for _ in range(60):
        params, state = step(params, state)
        assert params["mix"].min() >= 0
        assert_allclose(params["mix"].sum(), 1, atol=1e-14)
    assert_allclose(params["mix"], optax.projections.projection_simplex(target), atol=1e-12)
    assert_allclose(params["bias"], target, atol=1e-12)
    with pytest.raises(ValueError, match="needs the parameters"):
        optimizer.update(params, state)
