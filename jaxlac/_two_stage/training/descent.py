"""Steps of an optimiser, many in one compiled call, for a plan or a policy."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxlac._core.arrays import broadcasting
from jaxlac._core.compiling import MODERATE
from jaxlac._core.packed import Packed
from jaxlac._two_stage.plant import stages
from jaxlac._two_stage.plant.compiled import model_jit
from jaxlac._two_stage.plant.gradient import cost_and_gradient
from jaxlac._two_stage.plant.limits import nearest_plan
from jaxlac._two_stage.plant.model import TwoStage
from jaxlac._two_stage.policy import optimizer as policy_optimizer
from jaxlac._two_stage.policy.clipping import feasible_part, leak_at
from jaxlac._two_stage.policy.policy import Policy, variables, with_variables
from jaxlac._two_stage.scenarios.scenarios import Scenarios, is_valid
from jaxlac._two_stage.scenarios.sources import is_traceable, select_batch
from jaxlac._two_stage.training import optimizers
from jaxlac._two_stage.training.method import (
    MAX_STEPS_PER_CALL,
    Method,
    Outcome,
    Steps,
    TrainingInputs,
    TrainingState,
    cause_of_failure,
)

# An accelerator waits for the host at each iteration of a while loop, so one iteration takes this
# many steps. Those past the end are computed and dropped.
STEPS_PER_ITERATION = 16
# A small batch takes so many steps on a program that compiles sooner and runs slower. Its last bits
# differ too, so the change is at a fixed step: a resumed run must equal an unbroken one.
EARLY_STEPS = 1024
CAUSES = {
    Outcome.BAD_GRADIENT: "the gradient is not finite",
    Outcome.BAD_UPDATE: "the optimiser's update is not finite",
}


class DescentOptions(NamedTuple):
    """What the loop is compiled for."""

    optimizer: Any
    """None stands for the default for policies."""
    batch_size: int
    cache_key: Hashable
    steps_per_iteration: int
    is_full_batch: bool
    """Whether each step sees all the scenarios that there are."""
    batch_numbers: int
    """How many numbers a batch holds."""


def steps_per_iteration_for(source: Any) -> int:
    return STEPS_PER_ITERATION if is_traceable(source) and jax.default_backend() != "cpu" else 1


class Descent(Method):
    def __init__(self, job: TrainingInputs, options: DescentOptions) -> None:
        self.job, self.options, self.steps_per_iteration = job, options, options.steps_per_iteration

    def _is_small(self, state: TrainingState) -> bool:
        parameters = sum(map(np.size, jax.tree.leaves(state.plan)))
        return self.options.batch_numbers + parameters <= MODERATE

    def compiles_again(self, state: TrainingState) -> bool:
        return len(state.history) == EARLY_STEPS and self._is_small(state)

    def step(self, state: TrainingState, count: int) -> Steps:
        job, done, size = self.job, len(state.history), self.options.batch_size
        if not is_traceable(job.source):
            job, count = job._replace(source=job.batch(done, size)), 1
        carry = state.plan, state.previous, state.optimizer
        count = min(count, EARLY_STEPS - done) if done < EARLY_STEPS else count
        level = 1 if done < EARLY_STEPS and self._is_small(state) else None
        ahead, costs, taken, code = _take_steps(
            job, carry, done, count, self.options, level=lambda _: level
        )
        # The compiled loop returns the functions of the policy that it was compiled for.
        plan, previous, optimizer = jax.tree.unflatten(
            jax.tree.structure(carry), jax.tree.leaves(ahead)
        )
        outcome = Outcome(int(code))
        state = state.after(plan, previous, optimizer, np.asarray(costs)[: int(taken)])
        if outcome is not Outcome.BAD_COST:
            return Steps(state, outcome, CAUSES.get(outcome))
        batch = job.batch(len(state.history), size)
        cause = cause_of_failure(job.problem, plan, batch, "the cost is not finite")
        return Steps(state, outcome if is_valid(batch.yields).all() else Outcome.BAD_YIELDS, cause)


@model_jit(4)
def _take_steps(
    job: TrainingInputs, carry: Any, first: Array, count: Array, options: DescentOptions
) -> Any:
    def going(state: Packed) -> Array:
        _, _, taken, outcome = state.unpacked()
        return (taken < count) & (outcome == Outcome.RUNNING.value)

    def step(state: Packed, drawn: Any) -> tuple[Packed, None]:
        (carry, losses, taken, outcome), wanted = state.unpacked(), going(state)
        scenarios = select_batch(job.source, drawn, options.batch_size)
        ahead, loss, found = _step(job.problem, scenarios, carry, first + taken, options)
        kept = wanted & (found == Outcome.RUNNING.value)
        carry = jax.tree.map(
            lambda new, old: old if new is old else jnp.where(kept, new, old).astype(old.dtype),
            ahead,
            carry,
        )
        losses = losses.at[taken].set(loss.astype(losses.dtype), mode="drop")
        taken, outcome = jnp.where(kept, taken + 1, taken), jnp.where(wanted, found, outcome)
        return Packed.of((carry, losses, taken, outcome)), None

    def steps(state: Packed) -> Packed:
        """Their random numbers are drawn at once, which takes fewer launches."""
        _, _, taken, _ = state.unpacked()
        indices = first + taken + jnp.arange(options.steps_per_iteration)
        drawn = jax.vmap(lambda index: job.random_numbers(index, options.batch_size))(indices)
        return jax.lax.scan(step, state, drawn, len(indices))[0]

    dtype = jnp.result_type(jnp.float32, *jax.tree.leaves(variables(carry[0])))
    start = (carry, jnp.zeros(MAX_STEPS_PER_CALL, dtype), jnp.int32(0), jnp.int32(Outcome.RUNNING))
    return jax.lax.while_loop(going, steps, Packed.of(start)).unpacked()


def _step(
    problem: TwoStage, scenarios: Scenarios, carry: Any, index: Array, options: DescentOptions
) -> Any:
    (plan, _, optimizer_state), optimizer = carry, options.optimizer
    is_policy = isinstance(plan, Policy)
    params = variables(plan)

    def feasible(params: Any) -> Any:
        return with_variables(plan, params) if is_policy else nearest_plan(problem, params)

    def usable(gradient: Any) -> Any:
        """An optimiser that rescales each coordinate would otherwise come to rest at the wrong
        point of a capacity, where all its steps are equal and the projection undoes them. One that
        learns the curvature would learn that of directions in which it cannot move.
        """
        # The default optimiser is not misled by a bound at 0, and spares the projection.
        is_free = problem.constraints is None and problem.resources is None
        if is_policy or (is_free and optimizer is optimizers.FOR_PLANS):
            return gradient
        return feasible_part(nearest_plan, problem, params, gradient)

    def policy_cost(params: Any) -> Array:
        found = stages.run(problem, with_variables(plan, params), scenarios, leak_at(index))
        return stages.objective(problem, found.costs, scenarios)

    if is_policy:
        loss, gradient = broadcasting(jax.value_and_grad(policy_cost))(params)
    else:
        loss, gradient = cost_and_gradient(problem, plan, scenarios)
    if optimizer is None:
        updates, optimizer_state = broadcasting(policy_optimizer.update)(
            gradient,
            optimizer_state,
            params,
            lambda x: stages.unprojected(problem, with_variables(plan, x), scenarios),
            options.is_full_batch,
        )
    else:
        # A line search sees the cost where its step would end, which is finite outside the set too.
        updates, optimizer_state = optimizers.update(
            optimizer,
            (usable(gradient), optimizer_state, params),
            value=loss,
            value_fn=lambda x: problem.expected_cost(feasible(x), scenarios),
        )
    params = optax.apply_updates(params, updates)
    outcome = jnp.int32(Outcome.RUNNING)
    for bad, x in (
        (Outcome.BAD_UPDATE, params),
        (Outcome.BAD_GRADIENT, gradient),
        (Outcome.BAD_COST, loss),
    ):
        outcome = jnp.where(_finite(x), outcome, bad.value)
    return (feasible(params), plan, optimizer_state), loss, outcome


def _finite(tree: Any) -> Array:
    return jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(tree)]).all()
