"""The set of plans: alpha is not negative, and meets the constraints and the resources."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlac._backends import select
from jaxlac._core.placement import gathered
from jaxlac._problem.constraints import Constraints
from jaxlac._solvers.cuts.polyhedron import Polyhedron
from jaxlac._solvers.project import project
from jaxlac._two_stage.plant.resources import project_with_resources
from jaxlac._two_stage.scenarios.scenarios import require

if TYPE_CHECKING:
    from jaxlac._two_stage.plant.model import TwoStage


def constraints_of(problem: "TwoStage") -> Constraints:
    given = problem.constraints or Constraints()
    return given._replace(lower=0.0 if given.lower is None else jnp.maximum(given.lower, 0))


def nearest_plan(problem: "TwoStage", alpha: Any, *, throw: bool = False) -> Array:
    """The projection onto the set, on the device."""
    if problem.constraints is None and problem.resources is None:
        # As `project`, with NaN for NaN or +inf. XLA fuses it, which spares a GPU a launch.
        return jnp.where(alpha < jnp.inf, jnp.where(alpha > 0, alpha, 0), jnp.nan)
    constraints, backend = constraints_of(problem), select.for_any_set(problem.backend)
    if problem.resources is None:
        return project(alpha, constraints, backend=backend, throw=throw)
    # A backward pass sets the mesh even if it is empty, and `jit` would then trace this again.
    with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
        return project_with_resources(alpha, constraints, *problem.resources, backend)


def polyhedron_of(problem: "TwoStage", m: int, dtype: np.dtype) -> Polyhedron:
    """The same set, on the host. Raises if it is empty."""
    if problem.constraints is not None:
        nearest_plan(problem._replace(resources=None), np.zeros(m, dtype), throw=True)
    limits = Polyhedron.of(gathered(problem.constraints) or Constraints(), m, dtype)
    lower = np.maximum(limits.lower, 0)
    is_boxed = lower.any() or (limits.upper < np.inf).any()
    bounds = "within lower and upper" if is_boxed else "at 0 or more"
    limits = limits._replace(lower=lower, refusal="no plan can meet {}, with alpha " + bounds)
    if problem.resources is not None:
        usage, available = (np.asarray(x, float) for x in gathered(problem.resources))
        require("the resources' usage", usage, np.isfinite, "finite")
        name = "what is available of a resource"
        require(name, available, lambda x: x > -np.inf, "finite, or inf")
        usage = np.atleast_2d(usage)
        for k, amount in enumerate(np.broadcast_to(available, len(usage))):
            if amount < np.inf:
                limits = limits.plus(usage[k, None], amount[None], f"resource {k}")
        limits.nearest(lower)
    return limits
