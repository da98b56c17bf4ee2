"""A plan's cost, and a cut: a linear function of the plan that lies below the cost everywhere.

A cut comes from weak duality. For any prices p that the flows admit, the recourse costs at least
`sum(min over y of cost(y) + p * y) - p @ supply`. That holds however inexact the prices are. The
tangent through the primal value does not: if the supply is a rounding error short of a steep kink,
the value has the penalty while the prices may not.

A mean is a sum over groups of scenarios, and each group gets a cut of its own. Together those say
much more than their sum does, for the same solves.
"""

import functools
import zlib
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlac._core import rounding
from jaxlac._core.arrays import broadcasting, result_dtype, working_dtype
from jaxlac._core.compiling import often_run, seldom_run
from jaxlac._core.placement import gathered, on_device, replicated
from jaxlac._problem.constraints import Constraints
from jaxlac._problem.cost import Cost
from jaxlac._problem.prepared import prepare
from jaxlac._problem.sums import is_built_in
from jaxlac._solvers.cuts.oracle import Cut, Oracle
from jaxlac._solvers.cuts.polyhedron import HOST_ROUNDING, Polyhedron
from jaxlac._solvers.separable.canonical import within_domain, within_implied_bounds
from jaxlac._two_stage.plant import inputs, stages
from jaxlac._two_stage.plant.compiled import model_jit
from jaxlac._two_stage.plant.gradient import PricedPlan
from jaxlac._two_stage.plant.limits import polyhedron_of
from jaxlac._two_stage.plant.model import TwoStage
from jaxlac._two_stage.plant.recourse import NonSeparable, prefix_sums
from jaxlac._two_stage.scenarios.scenarios import Scenarios

# The solver's y is this near to the exact one for its prices, relative to the sums that it is in.
NEAR_ULPS = 2 * rounding.TANGENT_ULPS
# More groups save few steps, and add to the host's work.
GROUPS = 16
# The most scenarios that are added up in float32.
BLOCK = 16


class Objective(Oracle):
    """The mean of a problem's objective over some batches. A cut's `aux` is the mean of y."""

    domain = "the least amounts that the cost allows, in every scenario"

    def __init__(
        self,
        problem: TwoStage,
        limits: Polyhedron,
        batches: Sequence[Scenarios],
        cache_key: Hashable,
    ) -> None:
        self.problem, self.limits, self.dtype = problem, limits, limits.dtype
        self.batches, self.cache_key = batches, cache_key
        self.linear = np.full(len(limits.lower), np.asarray(gathered(problem.unit_cost), float))
        self._latest: tuple[np.ndarray, Cut] | None = None
        self.precision = _precision(self.dtype)
        self._on_device = jax.tree.map(
            on_device, problem._replace(constraints=None, resources=None)
        )

    @classmethod
    def of(cls, problem: TwoStage, scenarios: Scenarios, plan: Any) -> "Objective":
        """`plan`, which may be None, has a say in the dtype. Raises if the model is not valid."""
        inputs.check_shapes(problem, scenarios.yields.shape)
        inputs.check_values(gathered(problem))
        dtype = working_dtype(result_dtype((problem, scenarios.yields, plan)))
        limits = polyhedron_of(problem, scenarios.yields.shape[1], dtype)
        return cls(problem, limits, [scenarios], stages.cache_key(problem, None, scenarios))

    def on(self, batches: Sequence[Scenarios]) -> "Objective":
        return Objective(self.problem, self.limits, batches, self.cache_key)

    @functools.cached_property
    def checksum(self) -> int:
        """Of the model's and the scenarios' numbers."""
        arrays = [self.problem, *(batch._replace(features=None) for batch in self.batches)]
        checksum = zlib.crc32(repr((self.problem.cvar, self.problem.cvar_weight)).encode())
        for leaf in jax.tree.leaves(gathered(arrays)):
            if jnp.issubdtype(jnp.result_type(leaf), jnp.number):
                checksum = zlib.crc32(np.asarray(leaf).tobytes(), checksum)
        return checksum

    def cut_at(self, x: Any) -> Cut:
        plan = np.asarray(gathered(x), self.dtype)
        plan = plan * (np.abs(plan) >= np.finfo(self.dtype).tiny)  # XLA may take these for 0.
        # A search begins where its start was checked.
        if self._latest is None or (self._latest[0] != plan).any():
            found = [_sums(self._on_device, plan, each, self.cache_key) for each in self.batches]
            with np.errstate(invalid="ignore"):
                sums = sum(np.asarray(each).sum(axis=1, dtype=float) for each in gathered(found))
                self._latest = plan, _cut(np.asarray(sums), self.linear, plan)
        return self._latest[1]

    def as_array(self, plan: np.ndarray) -> Array:
        return on_device(plan.astype(self.dtype))

    def explain(self, plan: Any) -> None:
        """Raise the error of a plan that fails."""
        for batch in self.batches:
            self.problem.expected_cost(np.asarray(plan, self.dtype), batch)

    @functools.cached_property
    def has_hard_minimum(self) -> bool:
        """Whether the cost's domain requires that some of a grade is produced."""
        found = [_requirements(self._on_device, x, self.cache_key)[0] for x in self.batches]
        return any((np.asarray(x) > 0).any() for x in gathered(found))

    def feasibility_cuts(self, x: np.ndarray) -> list[np.ndarray]:
        """A grade and those that may substitute for it must together get what the cost requires.

        For each grade, the row is that of the scenario with the largest shortfall.
        """
        if not self.has_hard_minimum:
            return []
        yields, required, allowed = self._needs
        shortfall = (required - (x * yields if yields.ndim == 2 else x @ yields)) @ allowed
        rows = []
        for i in np.flatnonzero(shortfall.max(axis=0) > 0):
            s, sources = shortfall[:, i].argmax(), allowed[:, i]
            row = yields[s] * sources if yields.ndim == 2 else yields[s] @ sources
            rows.append(-np.append(row, required[s] @ sources))
        return rows

    @functools.cached_property
    def _needs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The yields and the `_requirements` of all batches, on the host."""
        each = [
            (x.yields, *_requirements(self._on_device, x, self.cache_key)) for x in self.batches
        ]
        yields, required, allowed = zip(*gathered(each), strict=True)
        return (
            np.concatenate(yields, dtype=float),
            np.concatenate(required, dtype=float),
            np.asarray(allowed[0], float),
        )


def _cut(sums: np.ndarray, unit_cost: np.ndarray, plan: np.ndarray) -> Cut:
    """From the columns of `_sums`, with a row for each group."""
    sums = sums / sums[:, 0].sum()
    shares, savings = sums[:, :1] * unit_cost, sums[:, 2 : 2 + len(plan)]
    dual, y = np.split(sums[:, 2 + len(plan) :], 2, axis=1)
    costs, slopes = shares @ plan + sums[:, 1], shares - savings
    # Beside a pole of the cost there may be no dual value, but nor is there a kink.
    values = np.where(np.isfinite(dual).all(axis=1), shares @ plan + dual.sum(axis=1), costs)
    # A cost is below its dual value only if rounding has let y exceed the supply.
    costs = np.maximum(costs, values)
    return Cut(float(costs.sum()), values, slopes, y.sum(axis=0))


def _precision(dtype: Any) -> float:
    """A cost is a mean of sums, each of a few roundings."""
    return max(rounding.SUM_ULPS * rounding.eps(dtype), HOST_ROUNDING)


@model_jit(3, level=often_run)
@broadcasting
def _sums(problem: TwoStage, alpha: Array, scenarios: Scenarios, cache_key: Hashable) -> Array:
    """Sums over scenarios with the objective's weights, of shape (groups, blocks, columns).

    The columns are 1, the second stage's cost, what a unit on each process saves of it, and then
    each grade's dual value and allocation. One reduction keeps the program quick to compile.
    """
    priced = PricedPlan.of(problem, alpha, scenarios)
    supply, (costs, y, prices) = priced.supply, priced.allocation
    assert prices is not None
    dtype, flow = working_dtype(costs.dtype), stages.flow_costs(problem, supply)
    # The size of the sums that each y is in, in the units that the solver had.
    unit = 1 if flow is None else flow.units(supply)
    sums = prefix_sums(supply / unit, problem.backend)
    sums = jnp.minimum(sums, (y / unit).sum(axis=-1, keepdims=True)) * unit
    margin = NEAR_ULPS * rounding.eps(dtype) * sums
    least = stages.for_each_cost(problem, _least_value, scenarios, y, prices, margin)
    # Where there is no supply, its price may be infinite.
    price = jnp.where(supply + y > 0, prices, 0)
    terms = jnp.abs(least) + jnp.abs(price) * supply
    if flow is not None:
        terms += jnp.abs(flow.to_last) * supply
    dual = least + price * (y - supply) - _precision(dtype) * terms

    scalars = [jnp.ones_like(costs)[:, None], costs[:, None]]
    columns = priced.weighted(jnp.concatenate([*scalars, priced.savings, dual, y], -1, dtype))
    # Which scenarios are in the tail depends on all of them, so CVaR is no sum over groups.
    groups = min(GROUPS, len(costs)) if problem._risk is None else 1

    # A long sum in float32 would lose digits, so the host adds up short ones.
    blocks = -(-len(costs) // (groups * BLOCK)) if dtype == np.float32 else 1

    def add_up(rows: Array) -> Array:
        padded = jnp.pad(rows, ((0, -len(rows) % (groups * blocks)), (0, 0)))
        return padded.reshape(groups, blocks, -1, rows.shape[-1]).sum(axis=2)

    return replicated(add_up)(columns)


def _domain(cost: Any, like: Array) -> tuple[Array, Array]:
    """The least and the most of each grade that the cost allows."""
    box = Constraints(0.0, jnp.inf)
    if isinstance(cost, Cost):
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

    prepared = prepare(cost) if is_built_in(cost) else None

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


@model_jit(2, level=seldom_run)
@broadcasting
def _requirements(problem: TwoStage, scenarios: Scenarios, cache_key: Hashable) -> Any:
    """What production must supply of each grade, and whether grade i may serve grade k."""
    _, on_hand = stages.supply_of(problem, jnp.zeros(scenarios.yields.shape[1]), scenarios)
    required = stages.for_each_cost(problem, _domain, scenarios, on_hand)[0] - on_hand
    if scenarios.probabilities is not None:
        required = jnp.where(scenarios.probabilities[:, None] > 0, required, 0)
    flow = stages.flow_costs(problem, on_hand)
    families = jnp.zeros(on_hand.shape[-1]) if flow is None else flow.families
    return required, jnp.triu(families[:, None] == families)
