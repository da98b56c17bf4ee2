"""From a plan or a policy to production, to supply, to its allocation, and to the objective.

A `leak` lets gradients through a policy's projections, for training: see policy/clipping.py.
"""

import functools
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlac._core.arrays import as_floats, broadcasting, is_concrete, result_dtype, working_dtype
from jaxlac._core.labels import explaining_pandas, require_one_order
from jaxlac._problem.cost import Cost
from jaxlac._problem.sums import Sum, is_built_in
from jaxlac._tracing.fingerprint import fingerprint
from jaxlac._two_stage.plant import inputs
from jaxlac._two_stage.plant.limits import nearest_plan
from jaxlac._two_stage.plant.recourse import (
    Allocation,
    FlowCosts,
    PerScenario,
    Recourse,
    total_cost,
)
from jaxlac._two_stage.policy.clipping import leaky
from jaxlac._two_stage.policy.policy import Policy, first_output, has_second_stage, second_output
from jaxlac._two_stage.scenarios import risk
from jaxlac._two_stage.scenarios.scenarios import (
    Scenarios,
    explaining_absent,
    is_valid,
    probabilities_of,
)
from jaxlac.costs import Custom

if TYPE_CHECKING:
    from jaxlac._two_stage.plant.model import TwoStage


def produce(
    problem: "TwoStage", plan: Any, scenarios: Scenarios, leak: Array | None = None
) -> Array:
    """alpha: the plan itself, or a policy's feasible decision in each scenario."""
    inputs.check_shapes(problem, shape := jnp.shape(scenarios.yields))
    count, m = shape[:2]
    if not isinstance(plan, Policy):
        if jnp.shape(plan) not in ((m,), (count, m)):
            raise ValueError(f"alpha has shape {jnp.shape(plan)}, but yields {shape}")
        return jnp.asarray(plan)
    raw = first_outputs(plan, scenarios.features, count)
    if raw.shape != (count, m):
        raise ValueError(f"first_stage must return shape {(m,)}, not {raw.shape[1:]}")
    return leaky(nearest_plan, problem, raw, leak)


def supply_of(problem: "TwoStage", alpha: Array, scenarios: Scenarios) -> tuple[Array, Array]:
    """The cost of production, and the supply."""
    arrays = [getattr(problem, name) for name in inputs.ARRAYS]
    dtype = result_dtype((arrays, problem.cost, alpha, scenarios.yields))
    return _supply(problem.unit_cost, problem.on_hand, alpha, scenarios.yields, dtype)


@functools.partial(jax.jit, static_argnums=4)
@broadcasting
def _supply(
    unit_cost: Array, on_hand: Array | None, alpha: Array, yields: Array, dtype: np.dtype
) -> tuple[Array, Array]:
    """A bad yield gives NaN, but a finite gradient if the loss leaves its scenario out."""
    unit_cost, alpha, yields = (jnp.asarray(x, dtype) for x in (unit_cost, alpha, yields))
    valid, started = is_valid(yields), alpha if yields.ndim == 2 else alpha[..., None]
    # Where nothing comes out, the price of supply may be infinite.
    started = jnp.where(yields == 0, jax.lax.stop_gradient(started), started)
    supply = started * jnp.where(valid, yields, 0) + jnp.where(valid, 0, jnp.nan)
    if yields.ndim == 3:
        supply = supply.sum(axis=1)
    if on_hand is not None:
        supply += jnp.where(is_valid(on_hand), jnp.asarray(on_hand, dtype), jnp.nan)
    return (unit_cost * alpha).sum(axis=-1), supply


def allocate(
    problem: "TwoStage", plan: Any, supply: Array, scenarios: Scenarios, leak: Array | None = None
) -> Allocation:
    """The second stage in every scenario. Of `plan`, only a policy's second stage is used."""
    one = functools.partial(allocate_one, problem, plan, throw=False, leak=leak)
    found = (one if takes_batch(problem, plan) else jax.vmap(one))(supply, scenarios)
    if (shape := found.costs.shape) != supply.shape[:1]:
        raise ValueError(f"the cost has batch axes {shape}; use PerScenario to vary it")
    return found


def allocate_one(
    problem: "TwoStage",
    plan: Any,
    supply: Array,
    scenario: Scenarios,
    throw: bool,
    leak: Array | None = None,
) -> Allocation:
    """For one scenario, or for all of them if `takes_batch`."""

    def recourse(where: tuple[Array, FlowCosts | None]) -> Recourse:
        return Recourse(*where, problem.backend, throw)

    where = supply, flow_costs(problem, supply)
    if not has_second_stage(plan):
        return recourse(where).best(cost_in(problem, scenario))
    wanted = second_output(plan, supply, scenario.features)
    # Until some of a grade is wanted, its supply is worth nothing, and would stay at 0.
    y = leaky(lambda where, y: recourse(where).nearest(y), where, wanted, leak, wanted <= 0)
    return recourse(where).given(cost_in(problem, scenario), y)


@broadcasting
def both_stages(
    problem: "TwoStage", alpha: Array, plan: Any, scenarios: Scenarios, leak: Array | None = None
) -> Allocation:
    """The allocation of what alpha yields, with the cost of production added to its costs."""
    production, supply = supply_of(problem, alpha, scenarios)
    found = allocate(problem, plan, supply, scenarios, leak)
    return found._replace(costs=production.astype(found.costs.dtype) + found.costs)


@broadcasting
def run(
    problem: "TwoStage", plan: Any, scenarios: Scenarios, leak: Array | None = None
) -> Allocation:
    return both_stages(problem, produce(problem, plan, scenarios, leak), plan, scenarios, leak)


def objective(problem: "TwoStage", costs: Array, scenarios: Scenarios) -> Array:
    wide = costs.astype(working_dtype(costs.dtype))
    probabilities = probabilities_of(scenarios, wide.dtype)
    value = risk.objective(wide, probabilities, problem._risk)
    return value.astype(costs.dtype)


def unprojected(problem: "TwoStage", policy: Policy, scenarios: Scenarios) -> Array:
    """A policy's outputs for each scenario: the first stage's, then any of the second's."""
    raw = first_outputs(policy, scenarios.features, len(scenarios.yields))
    if policy.second_stage is None:
        return raw
    _, supply = supply_of(problem, nearest_plan(problem, jax.lax.stop_gradient(raw)), scenarios)
    second = jax.vmap(functools.partial(second_output, policy))(supply, scenarios.features)
    return jnp.concatenate([raw, second], axis=-1)


def first_outputs(policy: Policy, features: Any, count: int) -> Array:
    return as_floats(jax.vmap(functools.partial(first_output, policy), axis_size=count)(features))


def takes_batch(problem: "TwoStage", plan: Any = None) -> bool:
    """A built-in cost takes all scenarios at once, and may have a row for each."""
    return is_built_in(problem.cost) and not has_second_stage(plan)


def cost_in(problem: "TwoStage", scenario: Scenarios) -> Any:
    if not isinstance(problem.cost, PerScenario):
        return problem.cost
    name = "PerScenario's build"
    with explaining_pandas(name), explaining_absent(name, "data", scenario.data):
        cost = problem.cost.build(scenario.data)
    require_one_order((problem.unit_cost, cost))
    return cost


def for_each_cost(
    problem: "TwoStage", function: Callable[..., Any], scenarios: Scenarios, *rows: Array
) -> Any:
    """`function(cost, *rows)` for each scenario."""

    def call(scenario: Scenarios, *rows: Array) -> Any:
        return function(cost_in(problem, scenario), *rows)

    return (call if takes_batch(problem) else jax.vmap(call))(scenarios, *rows)


def flow_costs(problem: "TwoStage", supply: Array) -> FlowCosts | None:
    given = problem.substitution_cost, problem.leftover_cost
    return None if all(x is None for x in given) else FlowCosts.of(*given, supply)


@broadcasting
def cache_key(problem: "TwoStage", plan: Any, scenarios: Scenarios) -> Hashable:
    """A fingerprint of what the user's functions compute now, to add to `jit`'s cache key.

    By their identity `jit` would miss a change to a variable that they read, and take an equal
    `lambda` for a new one. Nothing else tells them apart, so this must call every one that a solver
    can.
    """

    def call(problem: "TwoStage", plan: Any, scenarios: Scenarios) -> Any:
        scenario = jax.tree.map(lambda x: x[0], scenarios)
        y, cost = jnp.zeros(scenario.yields.shape[-1]), cost_in(problem, scenario)
        kinds.append(_kinds(cost))
        parts = jax.tree.leaves(cost, lambda x: isinstance(x, Custom))
        results = [total_cost(cost, y), *(x.inverse(y) for x in parts if isinstance(x, Custom))]
        if isinstance(plan, Policy):
            results.append(first_output(plan, scenario.features))
        if has_second_stage(plan):
            results.append(second_output(plan, y, scenario.features))
        return results, [x for x in jax.tree.leaves(cost) if not callable(x)]

    if is_built_in(problem.cost) and not isinstance(plan, Policy):
        return None
    kinds: list[Hashable] = []
    types = _types((problem, plan, scenarios))
    try:
        return fingerprint(jax.make_jaxpr(call)(*types)), *kinds
    except Exception:
        # The solver will meet the same fault, and explain it better.
        return object()


@broadcasting
def reads_tracers(problem: "TwoStage", scenarios: Scenarios) -> bool:
    """Whether the cost closes over a value that a transformation is tracing."""

    def call(scenarios: Scenarios) -> Array:
        scenario = jax.tree.map(lambda x: x[0], scenarios)
        return total_cost(cost_in(problem, scenario), jnp.zeros(scenario.yields.shape[-1]))

    try:
        traced = None if is_built_in(problem.cost) else jax.make_jaxpr(call)(_types(scenarios))
    except Exception:
        return False  # The solver will meet the same fault, and explain it better.
    return traced is not None and not is_concrete(traced.consts)


def _types(tree: Any) -> Any:
    """Those of its leaves, without their placement."""
    kinds = jax.tree.map(jax.typeof, tree)
    return jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type), kinds
    )


def _kinds(cost: Any) -> Hashable:
    """Two costs with the same formula may differ in their domains, which their classes give."""
    parts = cost.parts if isinstance(cost, Sum) else [cost] * isinstance(cost, Cost)
    return tuple(map(jax.tree.structure, parts))
