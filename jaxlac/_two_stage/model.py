"""The two-stage model: choose production, see the yields, then allocate the supply."""

import functools
import numbers
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlac._backends import select
from jaxlac._core.arrays import (
    as_floats,
    as_leaf,
    broadcasting,
    choose,
    is_concrete,
    result_dtype,
    working_dtype,
)
from jaxlac._core.labels import explaining_pandas, require_one_order
from jaxlac._core.placement import gathered
from jaxlac._core.pytree import Pytree, static
from jaxlac._problem.constraints import Constraints, shapes_of
from jaxlac._problem.solution import InfeasibleError, SolverError, Status
from jaxlac._problem.sums import as_pytree, is_built_in
from jaxlac._solvers.project import project
from jaxlac._tracing.fingerprint import fingerprint
from jaxlac._two_stage import inputs, risk
from jaxlac._two_stage.clipping import leaky
from jaxlac._two_stage.limits import Limits
from jaxlac._two_stage.policy import Policy, as_plan, has_second_stage
from jaxlac._two_stage.recourse import FlowCosts, Outcomes, PerScenario, Recourse, total_cost
from jaxlac._two_stage.resources import project_with_resources
from jaxlac._two_stage.scenarios import (
    Scenarios,
    as_scenarios,
    check_features,
    check_probabilities,
    check_values,
    explaining_absent,
    is_valid,
    probabilities_of,
)
from jaxlac.costs import Custom


class TwoStage(Pytree):
    """Minimise `unit_cost @ alpha + E min sum(cost(y))` over `y` in `ascending(supply)`.

    The supply of the n grades is `on_hand + alpha * yields`. If the yields have shape
    (scenarios, m, n) it is `on_hand + alpha @ yields`, for m processes; otherwise m is n. A scalar
    in place of an array of costs or amounts serves for all its entries.

    Args:
        unit_cost: The cost of starting one unit, of shape (m,).
        cost: The recourse: any cost that `solve` takes, a `PerScenario` or a `NonSeparable`.
        constraints: Limits on alpha, such as a capacity. alpha is never negative.
        cvar: A level in [0, 1): minimise the mean of the worst `1 - cvar` of the total costs.
        backend: The back end of every solve.
        on_hand: Stock that adds to the supply, of shape (n,).
        substitution_cost: For each unit that is passed from grade i down to i + 1, of shape
            (n - 1,). An infinite one forbids that.
        leftover_cost: For each unit that is not allocated, at the grade where it ends, of shape
            (n,). Below 0 it is a salvage value.
        resources: A pair `(usage, available)`, of shapes (k, m) and (k,), which limits alpha to
            `usage @ alpha <= available`.
        cvar_weight: With `cvar`, minimise `(1 - cvar_weight) * mean + cvar_weight * CVaR`.

    >>> problem = jl.TwoStage([1, 1], jl.costs.Quadratic(center=[4, 4]))
    >>> print(problem.expected_cost([2, 2], [[1, 1], [0.5, 0.5]]))
    10.5
    """

    unit_cost: Any
    cost: Any
    constraints: Constraints | None = None
    cvar: float | None = static(default=None)
    backend: str = static(default="auto")
    on_hand: Any = None
    substitution_cost: Any = None
    leftover_cost: Any = None
    resources: Any = None
    cvar_weight: float = static(default=1.0)

    def __post_init__(self) -> None:
        choose("backend", self.backend, select.NAMES)
        if self.cvar is not None and not 0 <= self.cvar < 1:
            raise ValueError(f"cvar must be at least 0 and below 1, not {self.cvar}")
        weight = np.asarray(self.cvar_weight)[()] if is_concrete(self.cvar_weight) else None
        if not (isinstance(weight, numbers.Real) and 0 <= float(weight) <= 1):
            raise ValueError(
                f"cvar_weight must be a fixed number from 0 to 1, not {self.cvar_weight}"
            )
        if self.cvar is None and 0 < float(weight) < 1:
            raise ValueError("cvar_weight needs the level of the CVaR too, such as cvar=0.95")
        if self.constraints is not None:
            shapes_of(self.constraints)
        vars(self).update(
            {name: as_leaf(getattr(self, name), name) for name in inputs.ARRAYS},
            cost=as_pytree(self.cost) if callable(self.cost) else self.cost,
            resources=inputs.as_resources(self.resources),
            cvar_weight=float(weight),
        )

    def expected_cost(self, alpha: Any, yields: Any, *, throw: bool = True) -> Array:
        """The objective: the mean of `scenario_costs`, their CVaR, or a mix of the two.

        Args:
            alpha: A plan of shape (m,) or (scenarios, m), or a `Policy`.
            yields: An array of shape (scenarios, n) or (scenarios, m, n), or a `Scenarios`.
            throw: Whether a failure raises when the inputs are concrete. Otherwise it gives NaN.

        Returns:
            A scalar.

        Raises:
            SolverError: A yield is not valid, or a scenario has no confirmed minimum.
            ValueError: The shapes do not match. If a scenario has no feasible y, an
                `InfeasibleError`.
        """
        scenarios = as_scenarios(yields)
        if throw and is_concrete(scenarios.probabilities):
            check_probabilities(scenarios)
        return self._objective(self._checked(alpha, scenarios, throw).costs, scenarios)

    def scenario_costs(self, alpha: Any, yields: Any, *, throw: bool = True) -> Array:
        """The cost of production and recourse in each scenario.

        Args:
            alpha: A plan of shape (m,) or (scenarios, m), or a `Policy`.
            yields: An array of shape (scenarios, n) or (scenarios, m, n), or a `Scenarios`.
            throw: Whether a failure raises when the inputs are concrete. Otherwise it gives NaN.

        Returns:
            An array of shape (scenarios,).

        Raises:
            SolverError: A yield is not valid, or a scenario has no confirmed minimum.
            ValueError: The shapes do not match. If a scenario has no feasible y, an
                `InfeasibleError`.
        """
        return self._checked(alpha, yields, throw).costs

    def decisions(self, alpha: Any, yields: Any, *, throw: bool = True) -> tuple[Array, Array]:
        """What is produced and what is allocated.

        Args:
            alpha: A plan of shape (m,) or (scenarios, m), or a `Policy`.
            yields: An array of shape (scenarios, n) or (scenarios, m, n), or a `Scenarios`.
            throw: Whether a failure raises when the inputs are concrete. Otherwise it gives NaN.

        Returns:
            alpha, of shape (scenarios, m), and y, of shape (scenarios, n).

        Raises:
            SolverError: A yield is not valid, or a scenario has no confirmed minimum.
            ValueError: The shapes do not match. If a scenario has no feasible y, an
                `InfeasibleError`.
        """
        y = self._checked(alpha, yields, throw).y
        alpha = self._production(as_plan(alpha, "alpha"), as_scenarios(yields))
        return jnp.broadcast_to(alpha, (len(y), alpha.shape[-1])), y

    def _checked(self, plan: Any, yields: Any, throw: bool) -> Outcomes:
        plan, scenarios = as_plan(plan, "alpha"), as_scenarios(yields)
        require_one_order((self, plan, scenarios))
        outcomes = self._outcomes(plan, scenarios)
        if throw and is_concrete((self, plan, scenarios, outcomes)):
            costs = risk.without_impossible(outcomes.costs, scenarios.probabilities)
            if jnp.isnan(costs).any():
                self._explain(plan, scenarios, costs)
        return outcomes

    def _objective(self, costs: Array, scenarios: Scenarios) -> Array:
        wide = costs.astype(working_dtype(costs.dtype))
        probabilities = probabilities_of(scenarios, wide.dtype)
        return risk.objective(wide, probabilities, self.cvar, self.cvar_weight).astype(costs.dtype)

    def _plans(self) -> Constraints:
        given = self.constraints or Constraints()
        return given._replace(lower=0.0 if given.lower is None else jnp.maximum(given.lower, 0))

    def _feasible(self, alpha: Any, *, throw: bool = False) -> Array:
        """The nearest plan that meets the constraints and the resources."""
        if self.constraints is None and self.resources is None:
            # As `project`, with NaN for NaN or +inf. XLA fuses it, which spares a GPU a launch.
            return jnp.where(alpha < jnp.inf, jnp.where(alpha > 0, alpha, 0), jnp.nan)
        plans, backend = self._plans(), select.for_any_set(self.backend)
        if self.resources is None:
            return project(alpha, plans, backend=backend, throw=throw)
        return project_with_resources(alpha, plans, *self.resources, backend)

    def _limits(self, m: int, dtype: np.dtype) -> Limits:
        """The same set, for the host. Raises if it is empty."""
        if self.constraints is not None:
            self._replace(resources=None)._feasible(np.zeros(m, dtype), throw=True)
        return Limits.of(*gathered((self.constraints, self.resources)), m, dtype)

    def _production(self, plan: Any, scenarios: Scenarios, leak: Array | None = None) -> Array:
        inputs.check_shapes(self, shape := jnp.shape(scenarios.yields))
        count, m = shape[:2]
        if not isinstance(plan, Policy):
            if jnp.shape(plan) not in ((m,), (count, m)):
                raise ValueError(f"alpha has shape {jnp.shape(plan)}, but yields {shape}")
            return jnp.asarray(plan)
        raw = jax.vmap(plan._decide, axis_size=count)(scenarios.features)
        if raw.shape != (count, m):
            raise ValueError(f"first_stage must return shape {(m,)}, not {raw.shape[1:]}")
        return leaky(TwoStage._feasible, self, as_floats(raw), leak)

    def _unprojected(self, policy: Policy, scenarios: Scenarios) -> Array:
        """A policy's outputs for each scenario: the first stage's, then any of the second's."""
        raw = as_floats(
            jax.vmap(policy._decide, axis_size=len(scenarios.yields))(scenarios.features)
        )
        if policy.second_stage is None:
            return raw
        _, supply = self._supply(self._feasible(jax.lax.stop_gradient(raw)), scenarios)
        second = jax.vmap(policy._second_stage)(supply, scenarios.features) + jnp.zeros_like(supply)
        return jnp.concatenate([raw, second], axis=-1)

    def _supply(self, alpha: Array, scenarios: Scenarios) -> tuple[Array, Array]:
        """The cost of production, and the supply."""
        arrays = [getattr(self, name) for name in inputs.ARRAYS]
        dtype = result_dtype((arrays, self.cost, alpha, scenarios.yields))
        return _produce(self.unit_cost, self.on_hand, alpha, scenarios.yields, dtype)

    @broadcasting
    def _outcomes(self, plan: Any, scenarios: Scenarios, leak: Array | None = None) -> Outcomes:
        """`leak` lets gradients through a policy's projections, for training: see clipping.py."""
        return self._outcomes_of(self._production(plan, scenarios, leak), plan, scenarios, leak)

    def _outcomes_of(
        self, alpha: Array, plan: Any, scenarios: Scenarios, leak: Array | None = None
    ) -> Outcomes:
        """With this production. Of `plan`, only a second stage is used."""
        production, supply = self._supply(alpha, scenarios)
        found = self._second_stage(supply, plan, scenarios, leak)
        return found._replace(costs=production.astype(found.costs.dtype) + found.costs)

    def _second_stage(
        self, supply: Array, plan: Any, scenarios: Scenarios, leak: Array | None = None
    ) -> Outcomes:
        allocate = functools.partial(self._allocate, plan, throw=False, leak=leak)
        found = (allocate if self._takes_batch(plan) else jax.vmap(allocate))(supply, scenarios)
        if (shape := found.costs.shape) != supply.shape[:1]:
            raise ValueError(f"the cost has batch axes {shape}; use PerScenario to vary it")
        return found

    def _takes_batch(self, plan: Any) -> bool:
        """A built-in cost takes all scenarios at once, and may have a row for each."""
        return is_built_in(self.cost) and not has_second_stage(plan)

    def _cost_in(self, scenario: Scenarios) -> Any:
        if not isinstance(self.cost, PerScenario):
            return self.cost
        name = "PerScenario's build"
        with explaining_pandas(name), explaining_absent(name, "data", scenario.data):
            cost = self.cost.build(scenario.data)
        require_one_order((self.unit_cost, cost))
        return cost

    def _flow_costs(self, n: int, dtype: Any) -> FlowCosts | None:
        if self.substitution_cost is None and self.leftover_cost is None:
            return None
        return FlowCosts.of(self.substitution_cost, self.leftover_cost, n, dtype)

    def _allocate(
        self, plan: Any, supply: Array, scenario: Scenarios, throw: bool, leak: Array | None = None
    ) -> Outcomes:
        def recourse(where: tuple[Array, FlowCosts | None]) -> Recourse:
            return Recourse(*where, self.backend, throw)

        where = supply, self._flow_costs(supply.shape[-1], supply.dtype)
        if not has_second_stage(plan):
            return recourse(where).best(self._cost_in(scenario))
        wanted = as_floats(plan._second_stage(supply, scenario.features)) + jnp.zeros_like(supply)
        # Until some of a grade is wanted, its supply is worth nothing, and would stay at 0.
        y = leaky(lambda where, y: recourse(where).nearest(y), where, wanted, leak, wanted <= 0)
        return recourse(where).given(self._cost_in(scenario), y)

    @broadcasting
    def _cache_key(self, plan: Any, scenarios: Scenarios) -> Hashable:
        """A fingerprint of what the user's functions compute now, to add to `jit`'s cache key.

        `jit` knows them by identity alone, and would miss a change to a variable that they read.
        """

        def call(problem: TwoStage, plan: Any, scenarios: Scenarios) -> Any:
            scenario = jax.tree.map(lambda x: x[0], scenarios)
            y, cost = jnp.zeros(scenario.yields.shape[-1]), problem._cost_in(scenario)
            results = [total_cost(cost, y), cost.inverse(y) if isinstance(cost, Custom) else None]
            if isinstance(plan, Policy):
                results.append(plan._decide(scenario.features))
            if has_second_stage(plan):
                results.append(plan._second_stage(y, scenario.features))
            return results

        if is_built_in(self.cost) and not isinstance(plan, Policy):
            return None
        types = jax.tree.map(_plain_type, (self, plan, scenarios))
        try:
            return fingerprint(jax.make_jaxpr(call)(*types))
        except Exception:
            # The solver will meet the same fault, and explain it better.
            return object()

    @broadcasting
    def _explain(self, plan: Any, scenarios: Scenarios, costs: Array) -> None:
        """Raise the error of the first scenario that failed."""
        self, plan, scenarios, costs = gathered((self, plan, scenarios, costs))
        check_values(scenarios)
        inputs.check_values(self)
        k, shape = int(jnp.argmax(~jnp.isfinite(costs))), jnp.shape(scenarios.yields)[:2]
        alpha = jnp.broadcast_to(self._production(plan, scenarios), shape)
        if isinstance(plan, Policy):
            check_features(scenarios, k)
            if jnp.isnan(alpha[k]).any():
                self._limits(shape[1], working_dtype(alpha.dtype))
        name = f"scenario {k}: the policy's alpha" if isinstance(plan, Policy) else "alpha"
        inputs.require(name, alpha[k], np.isfinite, "finite")
        _, supply = self._supply(alpha, scenarios)
        if self._takes_batch(plan):
            self._allocate(plan, supply, scenarios, throw=True)
        try:
            self._allocate(plan, supply[k], jax.tree.map(lambda x: x[k], scenarios), throw=True)
        except (InfeasibleError, SolverError) as error:
            error.args = (f"scenario {k}: {error}",)
            raise
        raise SolverError(f"scenario {k}: the cost is not finite", Status.NOT_FINITE)


def _plain_type(x: Any) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(x)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


@functools.partial(jax.jit, static_argnums=4)
@broadcasting
def _produce(
    unit_cost: Array, on_hand: Array | None, alpha: Array, yields: Array, dtype: np.dtype
) -> tuple[Array, Array]:
    """A bad yield gives NaN, but a finite gradient if its scenario is masked."""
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
