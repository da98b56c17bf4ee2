"""The two-stage model: choose production, see the yields, then allocate the supply."""

import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlac._backends import select
from jaxlac._core.arrays import as_leaf, choose, is_concrete
from jaxlac._core.labels import require_one_order
from jaxlac._core.pytree import Pytree, static
from jaxlac._problem.constraints import Constraints, shapes_of
from jaxlac._problem.sums import as_pytree
from jaxlac._two_stage.plant import inputs, stages
from jaxlac._two_stage.plant.errors import explain
from jaxlac._two_stage.plant.orders import plans_of
from jaxlac._two_stage.plant.recourse import Allocation
from jaxlac._two_stage.plant.report import Report, report_on
from jaxlac._two_stage.policy.policy import Policy, as_plan
from jaxlac._two_stage.scenarios import risk
from jaxlac._two_stage.scenarios.scenarios import as_scenarios, check_probabilities


class TwoStage(Pytree):
    """Minimise `unit_cost @ alpha + E min sum(cost(y))` over `y` in `ascending(supply)`.

    The supply of the n grades is `on_hand + alpha * yields`. If the yields have shape
    (scenarios, m, n) it is `on_hand + alpha @ yields`, for m processes; otherwise m is n. A scalar
    in place of an array of costs or amounts serves for all its entries.

    Args:
        unit_cost: The cost of starting one unit, of shape (m,).
        cost: The recourse: any cost that `solve` takes, a `PerScenario` or a `NonSeparable`.
        constraints: Limits on alpha, such as a capacity. alpha is never negative.
        cvar: A share in [0, 1): minimise the mean of the worst `1 - cvar` of the total costs.
        backend: The back end of every solve.
        on_hand: Stock that adds to the supply, of shape (n,).
        substitution_cost: For each unit that is passed from grade i down to i + 1, of shape
            (n - 1,). An infinite one forbids that.
        leftover_cost: For each unit that is not allocated, at the grade where it ends, of shape
            (n,). Below 0 it is a salvage value.
        resources: A pair `(usage, available)`, of shapes (k, m) and (k,), which limits alpha to
            `usage @ alpha <= available`.
        cvar_weight: With `cvar`, minimise `(1 - cvar_weight) * mean + cvar_weight * CVaR`. Either
            may be traced, so that a risk frontier is one `vmap`.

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
        cvar: Any = self.cvar
        weight: Any = self.cvar_weight
        if np.ndim(cvar) or np.ndim(weight):
            raise ValueError("cvar and cvar_weight must be scalars; for several, use jax.vmap")
        if cvar is not None and is_concrete(cvar) and not 0 <= cvar < 1:
            raise ValueError(f"cvar must be at least 0 and below 1, not {cvar}")
        if is_concrete(weight):
            weight = np.asarray(weight)[()]
            weight = float(weight) if isinstance(weight, numbers.Real) else np.nan
        if is_concrete(weight) and not 0 <= weight <= 1:
            raise ValueError(f"cvar_weight must be a number from 0 to 1, not {self.cvar_weight}")
        if cvar is None and (not is_concrete(weight) or 0 < weight < 1):
            raise ValueError("cvar_weight needs cvar too, such as cvar=0.95")
        if self.constraints is not None:
            shapes_of(self.constraints)
        vars(self).update(
            {name: as_leaf(getattr(self, name), name) for name in inputs.ARRAYS},
            cost=as_pytree(self.cost) if callable(self.cost) else self.cost,
            resources=inputs.as_resources(self.resources),
            cvar_weight=weight,
        )
        if cvar is not None and not is_concrete((cvar, weight)):
            with_risk_as_leaves(self, risk.Risk(1 - cvar, weight))

    @property
    def _risk(self) -> risk.Risk | None:
        return None if self.cvar is None else risk.Risk(1 - float(self.cvar), self.cvar_weight)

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
        return stages.objective(self, _checked(self, alpha, scenarios, throw).costs, scenarios)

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
        return _checked(self, alpha, yields, throw).costs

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
        y = _checked(self, alpha, yields, throw).y
        alpha = stages.produce(self, as_plan(alpha, "alpha"), as_scenarios(yields))
        return jnp.broadcast_to(alpha, (len(y), alpha.shape[-1])), y

    def report(self, alpha: Any, yields: Any, *, throw: bool = True) -> Report:
        """Where the supply goes, how much demand is met, and what the cost is made of.

        Args:
            alpha: A plan of shape (m,) or (scenarios, m), or a `Policy`.
            yields: An array of shape (scenarios, n) or (scenarios, m, n), or a `Scenarios`.
            throw: Whether a failure raises when the inputs are concrete. Otherwise it gives NaN.

        Returns:
            A `Report` of means over the scenarios. It prints as a table.

        Raises:
            SolverError: A yield is not valid, or a scenario has no confirmed minimum.
            ValueError: The shapes do not match. If a scenario has no feasible y, an
                `InfeasibleError`.

        >>> cost = jl.costs.Newsvendor(9, 1, jl.demand.Uniform(0, [10, 20]))
        >>> report = jl.TwoStage([2, 1], cost).report([30, 10], [[1, 0.5]])
        >>> print(report.passed_down.round(2), report.leftover.round(2), report.fill_rate.round(2))
        [13.  0.] [8. 0.] [0.99 0.99]
        """
        plan, scenarios = as_plan(alpha, "alpha"), as_scenarios(yields)
        if throw and is_concrete(scenarios.probabilities):
            check_probabilities(scenarios)
        return report_on(self, plan, scenarios, _checked(self, plan, scenarios, throw))

    def plan(self, policy: Policy, features: Any, *, throw: bool = True) -> Array:
        """What a policy starts, within the constraints and the resources. It needs no yields.

        Args:
            policy: A `Policy`, such as `fit.policy`.
            features: As in `Scenarios`: any pytree, with a row for each decision on the first axis.
            throw: Whether a failure raises when the inputs are concrete. Otherwise it gives NaN.

        Returns:
            alpha, of shape (rows, m).

        Raises:
            InfeasibleError: No plan meets the constraints and the resources.
            SolverError: A feature, or the policy's output, is not finite.
            ValueError: The shapes do not match.

        >>> problem = jl.TwoStage([2, 1], jl.costs.Quadratic(), jl.Constraints(upper=9))
        >>> policy = jl.Policy(jnp.array([1.0, 2.0]), lambda params, size: params * size)
        >>> print(problem.plan(policy, [3, 6]).tolist())
        [[3.0, 6.0], [6.0, 9.0]]
        """
        return plans_of(self, policy, features, throw)


class WithTracedRisk(TwoStage):
    """In a `TwoStage` itself the risk is static, as a leaf would change what users can `vmap`."""

    _risk: risk.Risk | None = None


def with_risk_as_leaves(problem: TwoStage, given: risk.Risk | None) -> TwoStage:
    """Changes it in place."""
    vars(problem).update(cvar=None, cvar_weight=None, _risk=given)
    object.__setattr__(problem, "__class__", WithTracedRisk)
    return problem


def require_model(problem: Any) -> None:
    if not isinstance(problem, TwoStage):
        raise ValueError(f"problem must be a jaxlac.TwoStage, not {type(problem).__name__}")


def _checked(problem: TwoStage, plan: Any, yields: Any, throw: bool) -> Allocation:
    plan, scenarios = as_plan(plan, "alpha"), as_scenarios(yields)
    require_one_order((problem, plan, scenarios))
    found = stages.run(problem, plan, scenarios)
    if throw and is_concrete((problem, plan, scenarios, found)):
        costs = risk.without_impossible(found.costs, scenarios.probabilities)
        if jnp.isnan(costs).any():
            explain(problem, plan, scenarios, costs)
    return found
