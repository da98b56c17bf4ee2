"""The set of plans: alpha is not negative, and meets the constraints and the resources."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlac._backends import select
from jaxlac._core.arrays import is_concrete
from jaxlac._core.placement import gathered
from jaxlac._problem.constraints import Constraints
from jaxlac._problem.solution import InfeasibleError
from jaxlac._solvers.cuts.gap import USUAL_GAP
from jaxlac._solvers.cuts.master import Task
from jaxlac._solvers.cuts.namespaces import namespace
from jaxlac._solvers.cuts.polyhedron import Polyhedron
from jaxlac._solvers.cuts.problem import precision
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


def polyhedron_of(problem: "TwoStage", m: int, dtype: Any, xp: Any = np) -> Polyhedron:
    """The same set. Its last rows are the resources."""
    limits = Polyhedron.of(problem.constraints or Constraints(), m, dtype, xp)
    limits = limits._replace(lower=xp.where(limits.lower < 0, 0, limits.lower))
    if problem.resources is None:
        return limits
    usage, available = (xp.asarray(x, dtype) for x in problem.resources)
    return limits.plus(usage := xp.atleast_2d(usage), xp.broadcast_to(available, (len(usage),)))


def checked_polyhedron(problem: "TwoStage", m: int, dtype: np.dtype) -> Polyhedron:
    """On the host, in float64. Raises if it is not valid, or is empty."""
    if problem.constraints is not None:
        nearest_plan(problem._replace(resources=None), np.zeros(m, dtype), throw=True)
    problem = gathered(problem)
    limits = polyhedron_of(problem, m, float)
    if problem.resources is not None:
        usage, available = problem.resources
        require("the resources' usage", usage, np.isfinite, "finite")
        name = "what is available of a resource"
        require(name, available, lambda x: x > -np.inf, "finite, or inf")
        raise_if_empty(problem, limits, dtype)
    return limits


def task_of(problem: "TwoStage", limits: Polyhedron, aim: Any, dtype: np.dtype) -> Task:
    """A loose aim needs no polish, unless there are limits whose multipliers that makes exact."""
    linear = namespace(limits.lower).full(len(limits.lower), problem.unit_cost, limits.lower.dtype)
    polishes = len(limits.most) > 0 or (is_concrete(aim) and aim <= USUAL_GAP)
    return Task(limits, linear, aim, dtype, precision(dtype), problem.backend, polishes, True)


def raise_if_empty(problem: "TwoStage", limits: Polyhedron, dtype: np.dtype, cuts: int = 0) -> None:
    """The limits may end with so many feasibility cuts."""
    if not (conflicts := limits.nearest(limits.lower, dtype)[1]).any():
        return
    names = [f"resource {k}" for k in range(count_resources(problem))]
    names += ["the least amounts that the cost allows, in every scenario"] * cuts
    names = ["the constraints"] * (len(conflicts) - len(names)) + names
    blamed = " and ".join(dict.fromkeys(np.array(names)[conflicts].tolist()))
    is_boxed = limits.lower.any() or (limits.upper < np.inf).any()
    bounds = "within lower and upper" if is_boxed else "at 0 or more"
    raise InfeasibleError(f"no plan can meet {blamed}, with alpha {bounds}")


def count_resources(problem: "TwoStage") -> int:
    return 0 if problem.resources is None else int(np.prod(np.shape(problem.resources[0])[:-1]))
