"""Training a policy. Its problem is not convex, so it gets checks for symptoms, and no gap test."""

import contextlib
import functools
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlac._core.arrays import broadcasting, result_dtype
from jaxlac._core.compiling import seldom_run
from jaxlac._core.placement import gathered
from jaxlac._problem.solution import InfeasibleError
from jaxlac._solvers.cuts import host
from jaxlac._two_stage.plant import stages
from jaxlac._two_stage.plant.compiled import model_jit
from jaxlac._two_stage.plant.limits import constraints_of, nearest_plan
from jaxlac._two_stage.plant.model import TwoStage
from jaxlac._two_stage.plant.objective import Objective
from jaxlac._two_stage.plant.start import cold_start
from jaxlac._two_stage.policy import optimizer as policy_optimizer
from jaxlac._two_stage.policy.clipping import feasible_part
from jaxlac._two_stage.policy.policy import Policy, variables, with_variables
from jaxlac._two_stage.scenarios.scenarios import Scenarios, mean_yields
from jaxlac._two_stage.training import gap, optimizers
from jaxlac._two_stage.training.descent import Descent, DescentOptions
from jaxlac._two_stage.training.method import (
    LONGEST_RUN,
    Outcome,
    Summary,
    TrainingInputs,
    TrainingState,
)

# A cost is still falling if it fell by this share in the last tenth of the steps, and by this many
# standard errors.
FALL, STANDARD_ERRORS = 5e-3, 3
# It oscillates if that of the last iterate is this share above that of the latest iterates' mean.
OSCILLATION = 5e-3
# A saving of this share is reported: of an output's unit cost if it grew, or by a fixed plan.
SAVING = 0.01
# That plan is sought for at most so many steps.
FIXED_STEPS = 100
# Training can stall if a shortage costs this many times the unit cost.
STEEP = 1000


class PolicyDescent(Descent):
    def __init__(
        self, job: TrainingInputs, options: DescentOptions, first: Scenarios, may_average: bool
    ) -> None:
        super().__init__(job, options)
        self.first, self.may_average, self.batches = first, may_average, [job.source]
        if callable(job.source):
            steps = range(LONGEST_RUN - gap.REPLICATIONS, LONGEST_RUN)
            self.batches = [job.batch(step, options.batch_size) for step in steps]

    def init(self, state: TrainingState) -> TrainingState:
        if state.optimizer is not None:
            return state
        params = jax.tree.map(lambda x: jnp.asarray(x, result_dtype(x)), variables(state.plan))
        if not jax.tree.leaves(params):
            raise ValueError(
                "the policy's params hold no floating array, so there is nothing to train"
            )
        problem, policy = self.job.problem, with_variables(state.plan, params)
        if np.isnan(
            gathered(_measure(problem, policy, self.batches[0], self.options.cache_key)[0])
        ):
            problem.expected_cost(policy, self.batches[0])
        if self.options.optimizer is None:
            begun = broadcasting(policy_optimizer.begin)(
                params,
                lambda x: stages.unprojected(problem, with_variables(policy, x), self.first),
                self._typical_outputs(policy),
            )
        else:
            begun = optimizers.begin(self.options.optimizer, params)
        return state._replace(plan=policy, previous=policy, optimizer=begun)

    def postprocess(self, state: TrainingState, plan: Any, outcome: Outcome) -> Summary:
        (cost, stuck), oscillates = self._measured(plan), False
        has_mean = isinstance(state.optimizer, policy_optimizer.PolicyState)
        if has_mean and self.may_average and outcome is Outcome.RUNNING:
            mean = with_variables(plan, policy_optimizer.averaged(variables(plan), state.optimizer))
            of_mean, stuck_in_mean = self._measured(mean)
            oscillates = cost - of_mean > OSCILLATION * abs(of_mean)
            if of_mean < cost:
                plan, cost, stuck = mean, of_mean, stuck_in_mean
        if not (outcome.is_orderly and len(state.history)):
            return Summary(plan, cost)
        is_unsettled = state.held_out is None and (oscillates or _is_falling(state.history))
        found = [x for x in (self._symptom(plan, cost, stuck, is_unsettled), self._stall()) if x]
        caveat = ", and ".join(caveat for caveat, _ in found)
        advice = "; if that fails, ".join(advice for _, advice in found)
        return Summary(plan, cost, caveat=caveat or None, advice=advice or None)

    @functools.cached_property
    def fixed(self) -> tuple[Objective, np.ndarray] | None:
        """The objective of a fixed plan on the first batch, and a start for it.

        None if no plan is best, or the cost is not convex. A policy can make sense even so.
        """
        try:
            objective = Objective.of(self.job.problem, self.first, None)
            return objective, cold_start(objective)
        except ValueError:
            return None

    def _fixed_cost(self) -> float:
        """What a good fixed plan costs on the scenarios that the policy is measured on."""
        if self.fixed is None:
            return np.nan
        objective, start = self.fixed
        with contextlib.suppress(InfeasibleError):
            bundle = host.begin(objective, start)
            bundle = host.solve(bundle, objective, FIXED_STEPS, gap.within(SAVING / 2))
            if bundle.has_point:
                return objective.on(self.batches).cut_at(bundle.point).cost
        return np.nan

    def _typical_outputs(self, policy: Policy) -> Any:
        """Positive sizes for the outputs of both stages, from a fixed plan."""
        sizes = np.ones(self.first.yields.shape[1])
        if self.fixed is not None:
            objective, plan = self.fixed
            # An output that the plan leaves at 0 gets a share of the others' size. Grades may have
            # units of their own, so it also costs no more than that share of what the others do.
            price = np.abs(objective.task.linear)
            with np.errstate(divide="ignore", invalid="ignore"):
                usual = np.fmin(plan.mean(), ((plan * price).mean() or np.inf) / price)
            sizes = plan + np.where(usual > 0, usual / 20, 1)
        if policy.second_stage is not None:
            yields = mean_yields(self.first)
            supply = sizes * yields if yields.ndim == 1 else sizes @ yields
            sizes = np.append(sizes, np.where(supply > 0, supply, supply.mean() or 1))
        return sizes

    def _measured(self, policy: Policy) -> tuple[float, np.ndarray]:
        problem, cache_key = self.job.problem, self.options.cache_key
        found = gathered([_measure(problem, policy, x, cache_key) for x in self.batches])
        costs, stuck = zip(*found, strict=True)
        return float(np.mean(costs, dtype=float)), np.all(stuck, axis=0)

    def _symptom(
        self, policy: Policy, cost: float, stuck: np.ndarray, is_unsettled: bool
    ) -> tuple[str, str] | None:
        """The first sign that the policy could be better, and advice."""
        if (outputs := np.flatnonzero(stuck)).size:
            return (
                f"the first stage's outputs {outputs.tolist()} are at their lower bound in every "
                "scenario, although more would cost less",
                "see that they can grow, with no relu or clip of your own at the end, and "
                "train again",
            )
        if is_unsettled:
            advice = "go on with state=fit.state, or after 1,000 steps with start=fit.policy"
            return "the policy's cost was still falling at the end", advice
        fixed = self._fixed_cost() if policy.second_stage is None else np.nan
        if cost - fixed > SAVING * abs(fixed):
            advice = "start from the best plan, and see that the policy can be constant"
            return f"the policy costs more than a fixed plan does, which is {fixed:.6g}", advice
        return None

    def _stall(self) -> tuple[str, str] | None:
        if self.fixed is None:
            return None
        objective, start = self.fixed
        saving = -objective.cut_at(start / 4).slope @ start
        if not 0 < STEEP * np.abs(objective.task.linear) @ start < saving < np.inf:
            return None
        return (
            f"a shortage costs over {STEEP:,} times the unit cost, so the policy may have stalled",
            "train with a lower penalty too, and compare the two with `evaluate`",
        )


def _is_falling(history: np.ndarray) -> bool:
    length = max(len(history) // 10, 2)
    if len(history) < 2 * length:
        return False
    before, last = history[-2 * length :].astype(float).reshape(2, length)
    # Second differences show the noise of the batches, and little of a trend.
    noise = np.sqrt((np.diff(np.append(before, last), 2) ** 2).mean() / 6)
    fall = before.mean() - last.mean()
    return bool(fall > max(FALL * abs(last.mean()), STANDARD_ERRORS * noise * np.sqrt(2 / length)))


@model_jit(3, level=seldom_run)
@broadcasting
def _measure(
    problem: TwoStage, policy: Policy, scenarios: Scenarios, cache_key: Hashable
) -> tuple[Array, Array]:
    """The objective, and which outputs of the first stage are stuck at their lower bound."""
    alpha = stages.produce(problem, policy, scenarios)

    def cost(alpha: Array) -> Array:
        costs = stages.both_stages(problem, alpha, policy, scenarios).costs
        return stages.objective(problem, costs, scenarios)

    value, gradient = jax.value_and_grad(cost)(alpha)
    gradient = gradient.sum(axis=0) + jnp.zeros_like(alpha)
    growth = -feasible_part(nearest_plan, problem, alpha, gradient).mean(axis=0)
    held = (alpha <= constraints_of(problem).lower).all(axis=0)
    return value, held & (growth > SAVING * jnp.abs(jnp.asarray(problem.unit_cost, growth.dtype)))
