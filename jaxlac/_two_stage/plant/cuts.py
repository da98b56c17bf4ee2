"""A plan's cost, and a cut: a linear function of the plan that lies below the cost everywhere.

A cut comes from weak duality. For any prices p that the flows admit, the recourse costs at least
`sum(min over y of cost(y) + p * y) - p @ supply`. That holds however inexact the prices are. The
tangent through the primal value does not: if the supply is a rounding error short of a steep kink,
the value has the penalty while the prices may not.

A mean is a sum over groups of scenarios, and each group gets a cut of its own. Together those say
much more than their sum does, for the same solves.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlac._core import rounding
from jaxlac._core.arrays import broadcasting, working_dtype
from jaxlac._core.placement import replicated
from jaxlac._problem.constraints import Constraints
from jaxlac._problem.cost import Cost
from jaxlac._problem.prepared import prepare
from jaxlac._problem.sums import is_built_in
from jaxlac._solvers.cuts.bundle import EMPTY, Cut
from jaxlac._solvers.cuts.namespaces import namespace
from jaxlac._solvers.cuts.problem import precision
from jaxlac._solvers.separable.canonical import within_domain, within_implied_bounds
from jaxlac._two_stage.plant import stages
from jaxlac._two_stage.plant.gradient import PricedPlan
from jaxlac._two_stage.plant.model import TwoStage
from jaxlac._two_stage.plant.recourse import NonSeparable, prefix_sums
from jaxlac._two_stage.scenarios.scenarios import Scenarios, probabilities_of

# The solver's y is this near to the exact one for its prices, relative to the sums that it is in.
NEAR_ULPS = 2 * rounding.TANGENT_ULPS
# More groups save few steps, and add to the master's work.
GROUPS = 32
# The most scenarios that are added up in float32.
BLOCK = 16


def count_groups(problem: TwoStage, scenarios: Scenarios) -> int:
    """Which scenarios are in the tail depends on all of them, so CVaR is no sum over groups."""
    count, m = scenarios.yields.shape[:2]
    return min(GROUPS, max(m, 4), count) if problem._risk is None else 1


def _blocks(problem: TwoStage, scenarios: Scenarios, dtype: Any) -> tuple[int, int, int]:
    """The groups, the blocks in each, and the scenarios in each of those.

    A long sum in float32 would lose digits, so short ones are added up in float64.
    """
    count, groups = len(scenarios.yields), count_groups(problem, scenarios)
    blocks = -(-count // (groups * BLOCK)) if dtype == np.float32 else 1
    return groups, blocks, -(-count // (groups * blocks))


def cut_of(sums: Any, unit_cost: Any, plan: Any) -> Cut:
    """From the result of `block_sums`, in float64. Its `aux` is the mean of y."""
    xp, sums = namespace(sums), sums.sum(axis=1)
    sums = sums / sums[:, 0].sum()
    shares, dual = sums[:, :1] * unit_cost, sums[:, 2]
    savings, y = sums[:, 3 : 3 + len(plan)], sums[:, 3 + len(plan) :]
    costs, slopes = shares @ plan + sums[:, 1], shares - savings
    # Beside a pole of the cost there may be no dual value, but nor is there a kink.
    values = xp.where(xp.isfinite(dual), shares @ plan + dual, costs)
    # A cost is below its dual value only if rounding has let y exceed the supply.
    return Cut(xp.maximum(costs, values), values, slopes, xp.arange(len(costs)), y.sum(axis=0))


@broadcasting
def block_sums(problem: TwoStage, alpha: Array, scenarios: Scenarios, with_y: bool = True) -> Array:
    """Sums over scenarios with the objective's weights, of shape (groups, blocks, columns).

    The columns are 1, the second stage's cost and its dual value, what a unit on each process saves
    of it, and if wanted each grade's allocation. One reduction keeps the program quick to compile.
    """
    priced = PricedPlan.of(problem, alpha, scenarios)
    supply, (costs, y, prices) = priced.supply, priced.allocation
    assert prices is not None
    dtype, flow = working_dtype(costs.dtype), stages.flow_costs(problem, supply)
    # The size of the sums that each y is in, in the units that the solver had.
    unit = 1 if flow is None else flow.units(supply)
    sums = prefix_sums(supply / unit, problem.backend)
    sums = jnp.minimum(sums, _row_sums(y / unit)[:, None]) * unit
    margin = NEAR_ULPS * rounding.eps(dtype) * sums
    least = stages.for_each_cost(problem, _least_value, scenarios, y, prices, margin)
    # Where there is no supply, its price may be infinite.
    price = jnp.where(supply + y > 0, prices, 0)
    terms = jnp.abs(least) + jnp.abs(price) * supply
    if flow is not None:
        terms += jnp.abs(flow.to_last) * supply
    dual = least + price * (y - supply) - precision(dtype) * terms

    scalars = [x[:, None] for x in (jnp.ones_like(costs), costs, _row_sums(dual))]
    columns = priced.weighted(jnp.concatenate([*scalars, priced.savings, *[y] * with_y], -1, dtype))
    shape = _blocks(problem, scenarios, alpha.dtype)

    def add_up(rows: Array) -> Array:
        padded = jnp.pad(rows, ((0, math.prod(shape) - len(rows)), (0, 0)))
        return padded.reshape(*shape, -1).sum(axis=2)

    return replicated(add_up)(columns)


def _row_sums(x: Array) -> Array:
    """For short rows, XLA on a CPU is quicker at a product than at a sum."""
    return jnp.matmul(x, jnp.ones(x.shape[-1], x.dtype), precision="highest")


def mixes_points(problem: TwoStage) -> bool:
    """Whether groups can be taken in any order: not if the cost has a row for each scenario."""
    shapes = problem.cost._shapes().values() if is_built_in(problem.cost) else ()
    return problem._risk is None and all(len(shape) < 2 for shape in shapes)


@broadcasting
def planes(
    problem: TwoStage, scenarios: Scenarios, groups: Array, points: Array, weights: Array, y: Array
) -> Array:
    """The weighted sum of these groups' tangent planes from these points, at the plan y.

    Its derivative in the model's arrays includes how each plane tilts, which the prices give.
    """
    (count, blocks, size), total = _blocks(problem, scenarios, y.dtype), len(scenarios.yields)
    size, shares = size * blocks, None

    def taken(x: Array, mode: str = "edge") -> Array:
        x = jnp.pad(x, [(0, count * size - total)] + [(0, 0)] * (x.ndim - 1), mode)
        return x.reshape(count, size, *x.shape[1:])[groups].reshape(x.shape)

    if mixes_points(problem):
        shares = probabilities_of(scenarios, y.dtype)
        shares = taken(jnp.full(total, 1 / total) if shares is None else shares, "constant")
        scenarios = jax.tree.map(taken, scenarios._replace(probabilities=None))
    points, weights = (jnp.repeat(x, size, 0)[: len(scenarios.yields)] for x in (points, weights))
    at = PricedPlan.of(problem, points, scenarios)
    production, supply = stages.supply_of(problem, y, scenarios)
    # An impossible scenario may have failed, and without supply a price may be infinite.
    costs, _, prices = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), at.allocation)
    costs += production - (prices * (supply - at.supply)).sum(axis=-1)
    return (weights * (at.weights if shares is None else shares) * costs).sum()


def _domain(cost: Any, like: Array) -> tuple[Array, Array]:
    """The least and the most of each grade that the cost allows."""
    box = Constraints(0.0, jnp.inf)
    if isinstance(cost, Cost):
        cost = cost._on_box(box.lower, box.upper)
        box = within_implied_bounds(cost, within_domain(cost, box))
    return jnp.zeros_like(like) + box.lower, jnp.zeros_like(like) + box.upper


def _least_value(cost: Any, y: Array, prices: Array, margin: Array) -> Array:
    """A lower bound on `cost(z) + prices * (z - y)` over z.

    The minimum is within `margin` of y. The tangents at those two ends lie below the function, and
    so does the weighted mean of the two whose slope is 0.
    """
    lower, upper = _domain(cost, y)
    if isinstance(cost, NonSeparable):
        # `minimize` takes smooth functions only, for which the value at y is off to second order.
        return jnp.zeros_like(y) + cost.fun(y) / y.shape[-1]
    left, right = jnp.maximum(y - margin, lower), jnp.minimum(y + margin, upper)

    prepared = prepare(cost._on_box(0.0, jnp.inf)) if is_built_in(cost) else None

    def tangent(z: Array) -> tuple[Array, Array]:
        if prepared is not None:
            return prepared.value(z), prepared.slope(z)
        value, pull_back = jax.vjp(cost, z)
        return value, pull_back(jnp.ones_like(value))[0]

    (at_left, left_slope), (at_right, right_slope) = tangent(left), tangent(right)
    falls, rises = left_slope + prices, right_slope + prices
    # The mean has no slope, so it can be taken anywhere. It is taken at the left end.
    from_right = at_right - jnp.where(left < right, right_slope, 0) * (right - left)
    # The weight of the left tangent. If the slope has one sign, the minimum is at an end.
    share = jnp.where(falls >= 0, 1, rises / (rises - falls))
    mixed = jnp.where(share > 0, share * at_left + (1 - share) * from_right, from_right)
    move = jnp.where(rises <= 0, right, left) - y
    return jnp.where(rises <= 0, at_right, mixed) + jnp.where(move == 0, 0, prices) * move


@broadcasting
def requirements(problem: TwoStage, scenarios: Scenarios) -> tuple[Array, Array]:
    """What production must supply of each grade, and whether grade i may serve grade k."""
    _, on_hand = stages.supply_of(problem, jnp.full(scenarios.yields.shape[1], 0.0), scenarios)
    required = stages.for_each_cost(problem, _domain, scenarios, on_hand)[0] - on_hand
    if scenarios.probabilities is not None:
        required = jnp.where(scenarios.probabilities[:, None] > 0, required, 0)
    flow = stages.flow_costs(problem, on_hand)
    families = jnp.zeros(on_hand.shape[-1]) if flow is None else flow.families
    return required, jnp.triu(families[:, None] == families)


@broadcasting
def feasibility_cuts(
    problem: TwoStage, alpha: Array, scenarios: Scenarios
) -> tuple[Array, Array, Array]:
    """A grade and those that may substitute for it must together get what the cost requires.

    For each grade, the row is that of the scenario with the largest shortfall, if there is one.
    Returns their values, slopes and labels, as in a `Cut`.
    """
    (required, allowed), yields = requirements(problem, scenarios), scenarios.yields
    made = alpha * yields if yields.ndim == 2 else (alpha[:, None] * yields).sum(axis=1)
    missing = required - made - rounding.eps(alpha.dtype) * made
    shortfall = jnp.matmul(missing, allowed, precision="highest")
    labels = shortfall.argmax(axis=0) * len(allowed) + jnp.arange(len(allowed))
    labels = (labels + count_groups(problem, scenarios)).astype(jnp.int32)
    values, slopes = minimum_rows(problem, scenarios, labels)
    return values, slopes, jnp.where(shortfall.max(axis=0) > 0, labels, EMPTY)


@broadcasting
def minimum_rows(problem: TwoStage, scenarios: Scenarios, labels: Array) -> tuple[Array, Array]:
    """The feasibility cuts with these labels, each of which names a scenario and a grade."""
    required, allowed = requirements(problem, scenarios)
    scenario, grade = jnp.divmod((labels - count_groups(problem, scenarios)).clip(0), len(allowed))
    sources, yields = allowed.T[grade], jnp.asarray(scenarios.yields)[scenario]
    rows = yields * sources if yields.ndim == 2 else (yields * sources[:, None]).sum(axis=-1)
    return jnp.where(sources, required[scenario], 0).sum(axis=-1), -rows
