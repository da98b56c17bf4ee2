"""Modules of Equinox and Flax NNX as a policy's parameters."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from optional import nnx
from support import SHORT_RUN, slow

import jaxlac as jl

KEY = jax.random.key(0)
PROBLEM = jl.TwoStage([1.0, 0.5], jl.PerScenario(jl.costs.Quadratic))
SIZES = np.linspace(1, 3, 32, dtype=np.float32)[:, None]
SCENARIOS = jl.Scenarios(
    np.ones((32, 2), np.float32), features=SIZES, data=SIZES * np.float32([2, 3])
)


class Dropping(eqx.Module):
    mlp: eqx.nn.MLP = eqx.field(default_factory=lambda: eqx.nn.MLP(1, 2, 16, 1, key=KEY))
    dropout: eqx.nn.Dropout = eqx.field(
        default_factory=lambda: eqx.nn.Dropout(0.25, inference=True)
    )
    order: jax.Array = eqx.field(default_factory=lambda: jnp.array([1, 0]))

    def __call__(self, x):
        return self.dropout(self.mlp(x))[self.order]


def in_flax(deterministic=True):
    rngs = nnx.Rngs(0)
    dropout = nnx.Dropout(0.25, deterministic=deterministic, rngs=rngs)
    return nnx.Sequential(
        nnx.Linear(1, 16, rngs=rngs), nnx.relu, dropout, nnx.Linear(16, 2, rngs=rngs)
    )


def decide(module, size):
    return 3 + module(size)


def train(module, **options):
    return jl.train(
        PROBLEM, SCENARIOS, key=KEY, start=jl.Policy(module, decide), progress=False, **options
    )


@pytest.mark.parametrize("build", [slow(Dropping), slow(in_flax)])
def test_a_module_learns_the_closed_form(build, x32):
    """With certain yields and falling unit costs, the best alpha is demand minus unit cost."""
    fit = train(module := build())
    assert type(fit.policy.params) is type(module)
    assert_allclose(
        PROBLEM.decisions(fit.policy, SCENARIOS)[0], SCENARIOS.data - [1, 0.5], atol=0.1
    )
    assert "66 parameters" in repr(fit)
    start = jl.Policy(module, decide)
    evidence = jl.evaluate(PROBLEM, fit.policy, SCENARIOS, key=KEY, baseline=start)
    assert evidence.saving.low > 0 and type(evidence.baseline.params) is type(module)


@pytest.mark.slow
@SHORT_RUN
def test_weight_decay_leaves_rates_and_integers_alone(x32):
    module = train(
        Dropping(), optimizer=optax.adamw(0.01, weight_decay=0.5), steps=20
    ).policy.params
    assert (module.dropout.p, module.dropout.inference, module.order.tolist()) == (
        0.25,
        True,
        [1, 0],
    )
    assert module.mlp.activation is Dropping().mlp.activation


@pytest.mark.slow
@SHORT_RUN
def test_an_active_dropout_is_carried_and_the_given_module_is_unchanged(x32):
    module = in_flax(deterministic=False)
    before = np.array(module.layers[0].kernel[...])
    fit = train(module, steps=50)
    least = 6.375  # at the closed form above
    assert fit.history[-1] - least < (fit.history[0] - least) / 2
    assert_array_equal(module.layers[0].kernel[...], before)
    assert module.layers[2].rngs.count[...] == fit.policy.params.layers[2].rngs.count[...] == 0


def scaled(params, size):
    return params["slope"] * size if params["linear"] else None


@SHORT_RUN
@pytest.mark.slow
def test_plain_numbers_are_trained_and_flags_are_carried():
    options = {"key": KEY, "steps": 5, "progress": False}
    fit = jl.train(
        PROBLEM,
        SCENARIOS,
        start=jl.Policy({"slope": np.array([1, 1]), "linear": True}, scaled),
        **options,
    )
    stored = pickle.loads(pickle.dumps(fit))
    assert stored.policy.params["linear"] is True and (stored.policy.params["slope"] > 1).all()
    assert len(jl.train(PROBLEM, SCENARIOS, state=stored.state, **options).history) == 10
    with pytest.raises(ValueError, match="nothing to train"):
        train(eqx.nn.Dropout())
