"""Warnings about models that are solved rightly, but are seldom what their author meant."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlac._core.arrays import broadcasting
from jaxlac._core.placement import gathered
from jaxlac._core.warn import warn
from jaxlac._problem.sums import Sum
from jaxlac._two_stage.plant import stages
from jaxlac._two_stage.plant.model import TwoStage
from jaxlac._two_stage.plant.recourse import PerScenario
from jaxlac._two_stage.policy.policy import Policy, variables
from jaxlac._two_stage.scenarios.scenarios import Scenarios
from jaxlac.costs import Linear, Newsvendor
from jaxlac.demand import Discrete, Empirical

# With so many records for each parameter, an in-sample cost is too low by about 5%.
RECORDS_FOR_A_PARAMETER = 20


@broadcasting
def check_model(problem: TwoStage, scenarios: Scenarios) -> None:
    fears_tail = bool(problem.cvar and problem.cvar_weight)
    if problem.leftover_cost is None and not fears_tail:
        return

    def symptoms(scenario: Scenarios) -> tuple[Any, Any]:
        cost = stages.cost_in(problem, scenario)
        parts = cost.parts if isinstance(cost, Sum) else (cost,)
        vendors = [x for x in parts if isinstance(x, Newsvendor)]
        is_unpaid: Any = False
        # Any other term may itself make a surplus dear.
        is_known = all(isinstance(x, Newsvendor | Linear) for x in parts)
        if vendors and is_known and problem.leftover_cost is not None:
            slopes = [x.overage for x in vendors] + [
                x.slope for x in parts if isinstance(x, Linear)
            ]
            is_unpaid = _is_below(slopes, problem.leftover_cost)
        return is_unpaid, [_is_random(x.demand) for x in vendors if fears_tail]

    is_built = isinstance(problem.cost, PerScenario)
    is_unpaid, is_random = gathered((jax.vmap(symptoms) if is_built else symptoms)(scenarios))
    if np.any(is_unpaid):
        warn(
            "the Newsvendor's overage is below leftover_cost, so a surplus is allocated instead of "
            "being left over, and leftover_cost is not paid on it. Give overage the same value"
        )
    if np.any(is_random):
        warn(
            "cvar is the risk over the scenarios only. A Newsvendor's cost is the mean over its "
            "demand, whose own risk cvar does not see. To include that, draw the demand into "
            "Scenarios(yields, data=demand), with the cost "
            "PerScenario(lambda d: Newsvendor(underage, overage, Empirical(d[None])))"
        )


def check_records(policy: Policy, records: Scenarios) -> None:
    """For a policy that is trained on an array, with nothing held out."""
    count, outputs = records.yields.shape[:2]
    outputs += records.yields.shape[-1] * (policy.second_stage is not None)
    parameters = sum(np.size(x) for x in jax.tree.leaves(variables(policy)))
    if parameters > outputs * max(count / RECORDS_FOR_A_PARAMETER, 1):
        warn(
            f"the policy may overfit: it has {parameters:,} parameters for {count:,} records. Its "
            "cost is in-sample, and on new data may be worse than a fixed plan's. Hold some "
            "records out, as validation="
        )


def _is_below(slopes: list[Any], leftover: Any) -> Array:
    """Whether the slopes add up to less, by more than the rounding of a change of dtype."""
    margin = 4 * np.finfo(np.float32).eps * jnp.abs(leftover)
    return jnp.any(
        sum(jnp.asarray(x, float) for x in slopes) < jnp.asarray(leftover - margin, float)
    )


def _is_random(demand: Any) -> Any:
    if not isinstance(demand, Empirical | Discrete):
        return True
    values = jnp.asarray(demand.samples if isinstance(demand, Empirical) else demand.values)
    return jnp.any(jnp.ptp(values, axis=max(values.ndim - 2, 0)) > 0)
