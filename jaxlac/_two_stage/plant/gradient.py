"""The gradient of the objective in a plan, which both Adam and the cuts take from here.

The second stage's gradient in the supply is minus its prices. Differentiating the solve would take
their differences and add them up again, in two more launches.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlac._core.arrays import broadcasting, working_dtype
from jaxlac._two_stage.plant import stages
from jaxlac._two_stage.plant.model import TwoStage
from jaxlac._two_stage.plant.recourse import Allocation
from jaxlac._two_stage.scenarios import risk
from jaxlac._two_stage.scenarios.scenarios import Scenarios, probabilities_of


class PricedPlan(NamedTuple):
    """All but `production` have a row for each scenario."""

    production: Array
    supply: Array
    allocation: Allocation
    savings: Array
    """What one more unit on each process saves in the second stage."""
    weights: Array
    """The objective's derivative in the scenario's cost."""

    @classmethod
    def of(cls, problem: TwoStage, alpha: Array, scenarios: Scenarios) -> "PricedPlan":
        production, supply = stages.supply_of(problem, alpha, scenarios)
        found, yields = stages.allocate(problem, alpha, supply, scenarios), scenarios.yields
        assert found.prices is not None
        prices = found.prices if yields.ndim == 2 else found.prices[:, None]
        savings = jnp.where(yields > 0, yields * prices, 0)
        savings = savings if yields.ndim == 2 else savings.sum(axis=-1)
        probabilities = probabilities_of(scenarios, working_dtype(found.costs.dtype))
        costs = risk.without_impossible(found.costs, probabilities)
        weights, _ = risk.risk_weights(costs, probabilities, problem._risk)
        return cls(production, supply, found, savings, weights)

    def weighted(self, rows: Array) -> Array:
        """A scenario of weight 0 may have failed, or have an infinite price."""
        return jnp.where(self.weights[:, None] == 0, 0, self.weights[:, None] * rows)


@broadcasting
def cost_and_gradient(problem: TwoStage, alpha: Array, scenarios: Scenarios) -> tuple[Array, Array]:
    priced = PricedPlan.of(problem, alpha, scenarios)
    cost = priced.production + priced.weighted(priced.allocation.costs[:, None]).sum()
    gradient = jnp.asarray(problem.unit_cost) - priced.weighted(priced.savings).sum(axis=0)
    return cost, gradient.astype(alpha.dtype)
