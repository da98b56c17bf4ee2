"""What is reported of a trained policy. Its problem is not convex, so there is no bound."""

import contextlib
import functools
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlac._core.arrays import broadcasting
from jaxlac._core.placement import gathered
from jaxlac._problem.solution import InfeasibleError
from jaxlac._two_stage import gap, level_bundle, loop
from jaxlac._two_stage.clipping import feasible_part
from jaxlac._two_stage.cuts import Objective
from jaxlac._two_stage.model import TwoStage
from jaxlac._two_stage.policy import Policy, variables, with_variables
from jaxlac._two_stage.policy_optimizer import PolicyState, averaged
from jaxlac._two_stage.scenarios import Scenarios
from jaxlac._two_stage.start import cold_start
from jaxlac._two_stage.termination import Termination, TerminationTest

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


class PolicyTest(TerminationTest):
    def __init__(self, job: loop.TrainingInputs, first: Scenarios, settings: loop.Settings) -> None:
        self.problem, self.cache_key = job.problem, settings.cache_key
        self.first, self.batches, self.oscillates = first, [job.source], False
        if callable(job.source):
            steps = range(loop.LONGEST_RUN - gap.REPLICATIONS, loop.LONGEST_RUN)
            self.batches = [job.batch(step, settings.batch_size) for step in steps]

    @functools.cached_property
    def fixed(self) -> tuple[Objective, np.ndarray] | None:
        """The objective of a fixed plan on the first batch, and a start for it.

        None if no plan is best, or the cost is not convex. A policy can make sense even so.
        """
        try:
            objective = Objective.of(self.problem, self.first, None)
            return objective, cold_start(objective)
        except ValueError:
            return None

    def _fixed_cost(self) -> float:
        """What a good fixed plan costs on the scenarios that the policy is measured on."""
        if self.fixed is None:
            return np.nan
        objective, start = self.fixed
        with contextlib.suppress(InfeasibleError):
            search = level_bundle.begin(start, start)
            search = level_bundle.solve(search, objective, FIXED_STEPS, gap.within(SAVING / 2))
            if len(search.costs):
                return objective.on(self.batches).cut_at(search.plans[0]).cost
        return np.nan

    def require_finite(self, policy: Policy) -> None:
        scenarios = self.batches[0]
        if np.isnan(gathered(_measure(self.problem, policy, scenarios, self.cache_key)[0])):
            self.problem.expected_cost(policy, scenarios)

    def _measured(self, policy: Policy) -> tuple[float, np.ndarray]:
        found = gathered([_measure(self.problem, policy, x, self.cache_key) for x in self.batches])
        costs, stuck = zip(*found, strict=True)
        return float(np.mean(costs, dtype=float)), np.all(stuck, axis=0)

    def result(self, state: loop.State) -> Any:
        if not isinstance(state.optimizer, PolicyState):
            return state.plan
        mean = with_variables(state.plan, averaged(variables(state.plan), state.optimizer))
        of_mean, of_last = self._measured(mean)[0], self._measured(state.plan)[0]
        self.oscillates = of_last - of_mean > OSCILLATION * abs(of_mean)
        return mean if of_mean < of_last else state.plan

    def assess(self, state: loop.State, plan: Any, thorough: bool) -> Termination:
        cost, stuck = self._measured(plan)
        report = Termination(cost)
        if not (thorough and len(state.history)):
            return report
        report = self._with_symptom(report, state, plan, stuck)
        if not self._is_steep():
            return report
        caveat = (
            f"a shortage costs over {STEEP:,} times the unit cost, so the policy may have stalled"
        )
        advice = "train with a lower penalty too, and compare the two with `evaluate`"
        if report.caveat:
            caveat, advice = (
                f"{report.caveat}, and {caveat}",
                f"{report.advice}; if that fails, {advice}",
            )
        return report._replace(caveat=caveat, advice=advice)

    def _with_symptom(
        self, report: Termination, state: loop.State, plan: Policy, stuck: np.ndarray
    ) -> Termination:
        cost = report.cost
        if (outputs := np.flatnonzero(stuck)).size:
            return report._replace(
                caveat=f"the first stage's outputs {outputs.tolist()} are at their lower bound in "
                "every scenario, although more would cost less",
                advice="see that they can grow, with no relu or clip of your own at the end, and "
                "train again",
            )
        if state.held_out is None and (self.oscillates or _is_falling(state.history)):
            return report._replace(
                caveat="the policy's cost was still falling at the end",
                advice="go on with state=fit.state, or after 1,000 steps with start=fit.policy",
            )
        if plan.second_stage is None and cost - (fixed := self._fixed_cost()) > SAVING * abs(fixed):
            return report._replace(
                caveat=f"the policy costs more than a fixed plan does, which is {fixed:.6g}",
                advice="start from the best plan, and see that the policy can be constant",
            )
        return report

    def _is_steep(self) -> bool:
        if self.fixed is None:
            return False
        objective, start = self.fixed
        saving = -objective.cut_at(start / 4).slope @ start
        return bool(0 < STEEP * np.abs(objective.unit_cost) @ start < saving < np.inf)


def _is_falling(history: np.ndarray) -> bool:
    length = max(len(history) // 10, 2)
    if len(history) < 2 * length:
        return False
    before, last = history[-2 * length :].astype(float).reshape(2, length)
    # Second differences show the noise of the batches, and little of a trend.
    noise = np.sqrt((np.diff(np.append(before, last), 2) ** 2).mean() / 6)
    fall = before.mean() - last.mean()
    return bool(fall > max(FALL * abs(last.mean()), STANDARD_ERRORS * noise * np.sqrt(2 / length)))


@functools.partial(jax.jit, static_argnums=3)
@broadcasting
def _measure(
    problem: TwoStage, policy: Policy, scenarios: Scenarios, cache_key: Hashable
) -> tuple[Array, Array]:
    """The objective, and which outputs of the first stage are stuck at their lower bound."""
    alpha = problem._production(policy, scenarios)

    def cost(alpha: Array) -> Array:
        return problem._objective(problem._outcomes_of(alpha, policy, scenarios).costs, scenarios)

    value, gradient = jax.value_and_grad(cost)(alpha)
    gradient = gradient.sum(axis=0) + jnp.zeros_like(alpha)
    growth = -feasible_part(TwoStage._feasible, problem, alpha, gradient).mean(axis=0)
    held = (alpha <= problem._plans().lower).all(axis=0)
    return value, held & (growth > SAVING * jnp.abs(jnp.asarray(problem.unit_cost, growth.dtype)))
