"""A plan's cost for cutting planes that run in JAX, and a start for them."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._core.pytree import Pytree, static
from jaxlac._jax_internals.float64 import in_float64
from jaxlac._problem.constraints import Constraints
from jaxlac._solvers.cuts.bundle import EMPTY, Cut
from jaxlac._solvers.cuts.namespaces import repeat
from jaxlac._solvers.solve import solve
from jaxlac._tracing.closure import Traced
from jaxlac._two_stage.plant import cuts, inputs, stages
from jaxlac._two_stage.plant.model import TwoStage
from jaxlac._two_stage.plant.recourse import NonSeparable
from jaxlac._two_stage.plant.start import covering
from jaxlac._two_stage.scenarios import scenarios as scenario_checks
from jaxlac._two_stage.scenarios.scenarios import Scenarios, probabilities_of
from jaxlac.costs import Linear

# A rough start looks at the costs of so many scenarios.
SAMPLE = 8


class TracedObjective(Pytree):
    """A `ConvexSum`. Its functions are traced, so that what a cost closes over is a leaf too."""

    cut_at: Traced
    planes: Traced
    excess: Traced
    parts: int = static()
    mixes_points: bool = static()
    takes_nan = True

    @classmethod
    def of(cls, problem: TwoStage, scenarios: Scenarios, like: Array) -> "TracedObjective":
        problem = jax.tree.map(jnp.asarray, problem._replace(constraints=None, resources=None))
        parts = cuts.count_groups(problem, scenarios)
        cut_at, planes = (functools.partial(f, problem, scenarios) for f in (_cut_at, cuts.planes))

        def excess(labels: Array, alpha: Array) -> Array:
            values, slopes = cuts.minimum_rows(problem, scenarios, labels)
            return (values + slopes @ alpha).astype(alpha.dtype)

        points = jnp.broadcast_to(like, (parts, len(like)))
        labels = jnp.zeros_like(like, jnp.int32, shape=len(like) + parts + 1)
        return cls(
            jax.lax.stop_gradient(Traced.of(cut_at, like)),
            Traced.of(planes, labels[:parts], points, points[:, 0], like),
            Traced.of(excess, labels, like),
            parts,
            cuts.mixes_points(problem),
        )


def _cut_at(problem: TwoStage, scenarios: Scenarios, alpha: Array) -> Cut:
    sums, n = cuts.block_sums(problem, alpha, scenarios, False), scenarios.yields.shape[-1]
    unit_cost = jnp.full(alpha.shape, problem.unit_cost, alpha.dtype)
    cut = in_float64(cuts.cut_of, alpha.dtype, sums, unit_cost, alpha)
    none = jnp.zeros(n, alpha.dtype), jnp.zeros((n, len(alpha)), alpha.dtype), jnp.full(n, EMPTY)

    def separate(state: tuple[Array, Any]) -> tuple[Any, Any]:
        """Were it not to read the state, XLA would move it out of the loop and always run it."""
        return False, cuts.feasibility_cuts(problem, jnp.where(state[0], alpha, 0), scenarios)

    # Unlike a `cond`, a loop is skipped under `vmap` if no member needs it.
    has_failed = ~(cut.is_finite | jnp.isnan(alpha[0]))
    _, rows = repeat(jnp, lambda state: state[0], separate, (has_failed, none))
    return cut.plus(*rows)._replace(aux=None)


def rough_start(problem: TwoStage, scenarios: Scenarios) -> Array:
    """Cover what each grade would use, if it could buy any amount at its mean cost of production.

    `cold_start` is surer, but solves every scenario several times.
    """
    yields = jnp.asarray(scenarios.yields, float).mean(axis=0)
    each = jnp.asarray(problem.unit_cost) / (yields if yields.ndim == 1 else yields.sum(axis=1))
    price = jnp.where(jnp.isfinite(each), each, 0) if yields.ndim == 1 else jnp.nanmin(each)

    def wanted(cost: object, like: Array) -> Array:
        if isinstance(cost, NonSeparable):
            return like
        buying = Linear(jax.lax.stop_gradient(price + 0 * like))
        return solve(buying + cost, Constraints(0.0), backend=problem.backend, throw=False).y

    like = jnp.full(yields.shape[-1], 1.0)
    if not stages.takes_batch(problem):
        scenarios = jax.tree.map(lambda x: x[:SAMPLE], scenarios)
        like = jnp.tile(like, (len(scenarios.yields), 1))
    amounts = jnp.atleast_2d(stages.for_each_cost(problem, wanted, scenarios, like))
    amounts = jnp.where(jnp.isfinite(amounts), amounts, 1).mean(axis=0)
    return jax.lax.stop_gradient(covering(yields, amounts))


def is_valid(problem: TwoStage, scenarios: Scenarios) -> Array:
    """Whether the arrays are in range, but for the cost's own and the limits."""
    given = ((getattr(problem, name), holds) for name, (holds, _) in inputs.ARRAYS.items())
    checks = [holds(jnp.asarray(x)) for x, holds in given if x is not None]
    checks.append(scenario_checks.is_valid(scenarios.yields))
    if (probabilities := probabilities_of(scenarios, float)) is not None:
        checks.append(jnp.isfinite(probabilities))
    if (risk := problem._risk) is not None:
        checks.append((risk.tail > 0) & (risk.tail <= 1) & (risk.weight >= 0) & (risk.weight <= 1))
    return jnp.stack([jnp.all(x) for x in checks]).all()
