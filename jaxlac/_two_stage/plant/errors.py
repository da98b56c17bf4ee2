"""Naming the cause when a scenario's cost is not finite."""

from typing import TYPE_CHECKING, Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlac._core.arrays import broadcasting, working_dtype
from jaxlac._core.placement import gathered
from jaxlac._problem.solution import InfeasibleError, SolverError, Status
from jaxlac._two_stage.plant import inputs, stages
from jaxlac._two_stage.plant.limits import checked_polyhedron
from jaxlac._two_stage.policy.policy import Policy
from jaxlac._two_stage.scenarios.scenarios import Scenarios, check_values, require

if TYPE_CHECKING:
    from jaxlac._two_stage.plant.model import TwoStage


@broadcasting
def explain(problem: "TwoStage", plan: Any, scenarios: Scenarios, costs: Array) -> NoReturn:
    """Raise the error of the first scenario that failed."""
    problem, plan, scenarios, costs = gathered((problem, plan, scenarios, costs))
    check_values(scenarios)
    inputs.check_values(problem)
    k, shape = int(jnp.argmax(~jnp.isfinite(costs))), jnp.shape(scenarios.yields)[:2]
    alpha = jnp.broadcast_to(stages.produce(problem, plan, scenarios), shape)
    if isinstance(plan, Policy):
        check_decision(problem, scenarios.features, alpha, k, "scenario")
    require("alpha", alpha[k], np.isfinite, "finite")
    _, supply = stages.supply_of(problem, alpha, scenarios)
    if stages.takes_batch(problem, plan):
        stages.allocate_one(problem, plan, supply, scenarios, throw=True)
    scenario = jax.tree.map(lambda x: x[k], scenarios)
    try:
        stages.allocate_one(problem, plan, supply[k], scenario, throw=True)
    except (InfeasibleError, SolverError) as error:
        error.args = (f"scenario {k}: {error}",)
        raise
    raise SolverError(f"scenario {k}: the cost is not finite", Status.NOT_FINITE)


def check_decision(problem: "TwoStage", features: Any, alpha: Array, k: int, noun: str) -> None:
    """For a row of a policy that has failed. In any other, the policy may allow for a NaN."""
    for path, leaf in jax.tree.leaves_with_path(features):
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            name = f"{noun} {k}: features{jax.tree_util.keystr(path)}"
            require(name, leaf[k], np.isfinite, "finite")
    if jnp.isnan(alpha[k]).any():
        checked_polyhedron(problem, alpha.shape[-1], working_dtype(alpha.dtype))
    require(f"{noun} {k}: the policy's alpha", alpha[k], np.isfinite, "finite")
