"""A policy's plans for given features, before any yield is known."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from jaxlac._core.arrays import broadcasting, is_concrete
from jaxlac._core.labels import require_one_order
from jaxlac._core.placement import gathered
from jaxlac._problem.constraints import shapes_of
from jaxlac._two_stage.plant import stages
from jaxlac._two_stage.plant.errors import check_decision
from jaxlac._two_stage.plant.limits import nearest_plan
from jaxlac._two_stage.policy.policy import Policy, as_plan
from jaxlac._two_stage.scenarios.scenarios import Scenarios

if TYPE_CHECKING:
    from jaxlac._two_stage.plant.model import TwoStage

ROWS = "features needs a row for each decision, on its first axis: for one row x, give x[None]"


@broadcasting
def plans_of(problem: "TwoStage", policy: Any, features: Any, throw: bool) -> Array:
    if not isinstance(policy, Policy):
        raise ValueError(
            f"policy must be a Policy, not {type(policy).__name__}: pass fit.policy, or "
            "Policy(params, first_stage)"
        )
    features = (features if isinstance(features, Scenarios) else Scenarios((), features)).features
    require_one_order((problem, features))
    lengths = {np.shape(x)[:1] for x in jax.tree.leaves(features)} or {(1,)}
    if len(lengths) > 1 or lengths == {()}:
        raise ValueError(f"{ROWS}. Its shapes are {jax.tree.map(np.shape, features)}")
    try:
        raw = stages.first_outputs(as_plan(policy, "policy"), features, *lengths.pop())
    except (TypeError, ValueError, IndexError) as error:
        error.add_note(f"first_stage was given one row of the features. {ROWS}")
        raise
    _check_shape(problem, raw.shape[1:])
    alpha = nearest_plan(problem, raw)
    if throw and is_concrete((problem, alpha)):
        problem, features, whole = gathered((problem, features, alpha))
        for k in np.flatnonzero(np.isnan(whole).any(axis=-1))[:1]:
            check_decision(problem, features, whole, k, "row")
    return alpha


def _check_shape(problem: "TwoStage", shape: tuple[int, ...]) -> None:
    """Without yields, the model's own arrays are all that says how long a plan is."""
    known = {"unit_cost": np.shape(problem.unit_cost)}
    if problem.resources is not None:
        known["a row of the resources' usage"] = np.shape(problem.resources[0])[-1:]
    if problem.constraints is not None:
        known |= {k: x for k, x in shapes_of(problem.constraints).items() if x not in ((), (1,))}
    if not known["unit_cost"]:
        del known["unit_cost"]
    for name, expected in known.items():
        if shape != expected:
            raise ValueError(f"first_stage returns shape {shape}, but {name} has shape {expected}")
    if len(shape) != 1:
        raise ValueError(f"first_stage must return shape (m,), not {shape}. {ROWS}")
