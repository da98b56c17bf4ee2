"""The cost on held-out scenarios as training goes, and the plan that is best by it."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxlac._two_stage.plant.compiled import model_jit
from jaxlac._two_stage.plant.model import TwoStage
from jaxlac._two_stage.scenarios.scenarios import Scenarios
from jaxlac._two_stage.training.descent import STEPS_PER_ITERATION
from jaxlac._two_stage.training.method import TrainingState

# Fixed steps, not the clock, so that a resumed run finds the same plan as an unbroken one.
PERIOD = 2 * STEPS_PER_ITERATION


class Validation(NamedTuple):
    problem: TwoStage
    scenarios: Scenarios
    cache_key: Hashable

    def begin(self, state: TrainingState) -> TrainingState:
        """A run may gain its held-out scenarios when it is resumed. Earlier costs are then NaN."""
        self.problem.expected_cost(state.plan, self.scenarios)
        known = np.empty(0) if state.held_out is None else state.held_out
        missed = np.full(max(-(-len(state.history) // PERIOD) - len(known), 0), np.nan)
        best = state.plan if state.best is None else state.best
        return self.update(state._replace(best=best, held_out=np.append(known, missed)))

    def update(self, state: TrainingState) -> TrainingState:
        assert state.held_out is not None
        if len(state.history) != PERIOD * len(state.held_out):
            return state
        cost, best = self._score(state)
        return state._replace(best=best, held_out=np.append(state.held_out, cost))

    def result(self, state: TrainingState) -> tuple[Any, dict[int, float]]:
        """The best plan and the costs by step. The last iterate counts, but is not stored."""
        assert state.held_out is not None
        costs = {PERIOD * i: x for i, x in enumerate(state.held_out.tolist()) if not np.isnan(x)}
        if len(state.history) in costs:
            return state.best, costs
        costs[len(state.history)], best = self._score(state)
        return best, costs

    def _score(self, state: TrainingState) -> tuple[float, Any]:
        """The cost of the latest plan, which is infinite if it fails, and the best plan so far."""
        assert state.held_out is not None
        cost = float(_cost(self.problem, state.plan, self.scenarios, self.cache_key))
        cost = np.inf if np.isnan(cost) else cost
        return cost, state.plan if cost < np.nanmin(state.held_out, initial=np.inf) else state.best


@model_jit(3)
def _cost(problem: TwoStage, plan: Any, scenarios: Scenarios, cache_key: Hashable) -> Array:
    return problem.expected_cost(plan, scenarios)
