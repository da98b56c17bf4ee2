"""The training loop: several steps in each compiled call, with a progress bar between calls."""

import functools
import time
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxlac._core.arrays import broadcasting
from jaxlac._core.packed import Packed
from jaxlac._two_stage import level_bundle, optimizers, policy_optimizer
from jaxlac._two_stage.clipping import feasible_part, leak_at
from jaxlac._two_stage.cuts import Objective
from jaxlac._two_stage.model import TwoStage
from jaxlac._two_stage.policy import Policy, variables, with_variables
from jaxlac._two_stage.scenarios import Scenarios, is_valid
from jaxlac._two_stage.sources import is_traceable, is_whole, random_numbers, select_batch

MAX_STEPS_PER_CALL, SHARED_STEPS_PER_CALL = 256, 32
# Steps are counted in int32.
LONGEST_RUN = 2**31 - 1
# An accelerator waits for the host at each test of a loop's condition, so it takes this many steps
# between tests. Those past the end are computed and dropped.
STEPS_PER_TEST = 16
# Short enough for the bar to move and for Ctrl-C to be prompt.
SECONDS_PER_CALL = 0.2
# Why the loop has ended.
NO_FAULT, BAD_YIELDS, BAD_COST, BAD_GRADIENT, BAD_UPDATE, BAD_TRIALS = range(6)
INTERRUPTED, STOPPED_BY_CALLBACK, REACHED = range(6, 9)


class State(NamedTuple):
    """All that training needs to go on."""

    plan: Any
    previous: Any
    """The plan before the last step."""
    optimizer: Any
    """An optax state, or a `level_bundle.Search`."""
    history: np.ndarray
    best: Any = None
    """With held-out scenarios, the plan that had the least of their costs."""
    held_out: np.ndarray | None = None
    """Those costs, one for every `validation.PERIOD` steps."""


class TrainingInputs(NamedTuple):
    problem: TwoStage
    source: Any
    key: Array

    def batch(self, step: Any, size: int) -> Any:
        if is_whole(self.source, size):
            return self.source
        return select_batch(self.source, self.random_numbers(step, size), size)

    def random_numbers(self, step: Any, size: int) -> Any:
        return random_numbers(self.source, jax.random.fold_in(self.key, step), size)


class Settings(NamedTuple):
    """What the loop is compiled for."""

    optimizer: Any
    """None stands for the default for policies."""
    batch_size: int
    cache_key: Hashable
    steps_per_test: int
    is_exact: bool
    """Whether each step sees all the scenarios that there are."""


class Method(NamedTuple):
    """How steps are taken."""

    take_steps: Callable[[TrainingInputs, State, int], tuple[Any, np.ndarray, int]]
    """Up to so many steps: the state's first three fields, the steps' costs, and the fault."""
    batch_size: int
    steps_per_test: int = 1


class Monitor(NamedTuple):
    """What happens between compiled calls."""

    period: int
    """A compiled call ends at each multiple of this many steps."""
    update: Callable[[State], State]
    reached: Callable[[State], bool]
    stops: Callable[[State], Any]
    progress: bool


def steps_per_test_for(source: Any) -> int:
    return STEPS_PER_TEST if is_traceable(source) and jax.default_backend() != "cpu" else 1


def is_search(state: Any) -> bool:
    return isinstance(getattr(state, "optimizer", None), level_bundle.Search)


def by_optimizer(settings: Settings) -> Method:
    def take_steps(job: TrainingInputs, state: State, count: int) -> tuple[Any, np.ndarray, int]:
        carry, losses, taken, fault = _take_steps(
            job, state[:3], len(state.history), count, settings
        )
        losses, fault = np.asarray(losses)[: int(taken)], int(fault)
        if fault == BAD_COST:
            batch = job.batch(len(state.history) + len(losses), settings.batch_size)
            fault = BAD_COST if is_valid(batch.yields).all() else BAD_YIELDS
        return carry, losses, fault

    return Method(take_steps, settings.batch_size, settings.steps_per_test)


def by_level_bundle(
    objective: Objective, is_good_enough: Callable[[level_bundle.Search], bool]
) -> Method:
    def take_steps(job: TrainingInputs, state: State, count: int) -> tuple[Any, np.ndarray, int]:
        search, costs = state.optimizer, list[float]()
        while (
            len(costs) < count
            and search.failures <= level_bundle.HALVINGS
            and not is_good_enough(search)
        ):
            search = level_bundle.step(search, objective)
            costs.append(search.best if len(search.costs) else objective.cut_at(state.plan).cost)
        plan = objective.as_array(search.plans[0]) if len(search.costs) else state.plan
        fault = BAD_TRIALS if search.failures > level_bundle.HALVINGS else NO_FAULT
        return (plan, plan, search), np.array(costs, objective.dtype), fault

    return Method(take_steps, 0)


def run(
    job: TrainingInputs, state: State, method: Method, steps: int, monitor: Monitor
) -> tuple[State, int, TrainingInputs]:
    """The state after the last good step, why the loop ended, and the job of its last call."""
    from tqdm.auto import tqdm  # In a notebook this import is slow, and may warn.

    end, length, fault = len(state.history) + steps, method.steps_per_test, NO_FAULT
    last = job
    with tqdm(total=steps, desc="training", unit="step", disable=not monitor.progress) as bar:
        try:
            while fault == NO_FAULT and (done := len(state.history)) < end:
                started = time.perf_counter()
                if not is_traceable(job.source):
                    last, length = job._replace(source=job.batch(done, method.batch_size)), 1
                count = min(length, end - done, monitor.period - done % monitor.period)
                carry, losses, fault = method.take_steps(last, state, count)
                history = np.concatenate([state.history.astype(losses.dtype), losses])
                state = State._make([*carry, history, *state[4:]])
                length = _next_length(count, time.perf_counter() - started)
                length += -length % method.steps_per_test
                if len(losses):
                    bar.set_postfix(cost=f"{losses.mean():.6g}", refresh=False)
                    bar.update(len(losses))
                state = monitor.update(state)
                if fault == NO_FAULT and monitor.stops(state):
                    fault = STOPPED_BY_CALLBACK
                if fault == NO_FAULT and monitor.reached(state):
                    fault = REACHED
        except KeyboardInterrupt:
            fault = INTERRUPTED
    return state, fault, last


def _next_length(length: int, seconds: float) -> int:
    """Several processes must make the same calls, so their clocks cannot choose the length."""
    if jax.process_count() > 1:
        return SHARED_STEPS_PER_CALL
    return int(np.clip(length * SECONDS_PER_CALL / seconds, 1, MAX_STEPS_PER_CALL))


@functools.partial(jax.jit, static_argnums=4)
def _take_steps(
    job: TrainingInputs, carry: Any, first: Array, count: Array, settings: Settings
) -> Any:
    def going(state: Packed) -> Array:
        _, _, taken, fault = state.unpacked()
        return (taken < count) & (fault == NO_FAULT)

    def step(state: Packed, drawn: Any) -> tuple[Packed, None]:
        (carry, losses, taken, fault), wanted = state.unpacked(), going(state)
        scenarios = select_batch(job.source, drawn, settings.batch_size)
        ahead, loss, found = _step(job.problem, scenarios, carry, first + taken, settings)
        kept = wanted & (found == NO_FAULT)
        carry = jax.tree.map(
            lambda new, old: old if new is old else jnp.where(kept, new, old).astype(old.dtype),
            ahead,
            carry,
        )
        losses = losses.at[taken].set(loss.astype(losses.dtype), mode="drop")
        taken, fault = jnp.where(kept, taken + 1, taken), jnp.where(wanted, found, fault)
        return Packed.of((carry, losses, taken, fault)), None

    def steps(state: Packed) -> Packed:
        """Their random numbers are drawn at once, which takes fewer launches."""
        _, _, taken, _ = state.unpacked()
        indices = first + taken + jnp.arange(settings.steps_per_test)
        drawn = jax.vmap(lambda index: job.random_numbers(index, settings.batch_size))(indices)
        return jax.lax.scan(step, state, drawn, len(indices))[0]

    dtype = jnp.result_type(jnp.float32, *jax.tree.leaves(variables(carry[0])))
    start = (carry, jnp.zeros(MAX_STEPS_PER_CALL, dtype), jnp.int32(0), jnp.int32(NO_FAULT))
    return jax.lax.while_loop(going, steps, Packed.of(start)).unpacked()


def _step(
    problem: TwoStage, scenarios: Scenarios, carry: Any, index: Array, settings: Settings
) -> Any:
    (plan, _, optimizer_state), optimizer = carry, settings.optimizer
    is_policy = isinstance(plan, Policy)
    params = variables(plan)

    def feasible(params: Any) -> Any:
        return with_variables(plan, params) if is_policy else problem._feasible(params)

    def usable(gradient: Any) -> Any:
        """An optimiser that rescales each coordinate would otherwise come to rest at the wrong
        point of a capacity, where all its steps are equal and the projection undoes them. One that
        learns the curvature would learn that of directions in which it cannot move.
        """
        # The default optimiser is not misled by a bound at 0, and spares the projection.
        is_free = problem.constraints is None and problem.resources is None
        if is_policy or (is_free and optimizer is optimizers.FOR_PLANS):
            return gradient
        return feasible_part(TwoStage._feasible, problem, params, gradient)

    loss, gradient = _cost_and_gradient(problem, plan, scenarios, leak_at(index))
    if optimizer is None:
        updates, optimizer_state = broadcasting(policy_optimizer.update)(
            gradient,
            optimizer_state,
            params,
            lambda x: problem._unprojected(with_variables(plan, x), scenarios),
            settings.is_exact,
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
    fault = jnp.where(_finite(params), NO_FAULT, BAD_UPDATE)
    fault = jnp.where(_finite(loss), jnp.where(_finite(gradient), fault, BAD_GRADIENT), BAD_COST)
    return (feasible(params), plan, optimizer_state), loss, fault.astype(jnp.int32)


@broadcasting
def _cost_and_gradient(problem: TwoStage, plan: Any, scenarios: Scenarios, leak: Array) -> Any:
    def cost(params: Any) -> Array:
        outcomes = problem._outcomes(with_variables(plan, params), scenarios, leak)
        return problem._objective(outcomes.costs, scenarios)

    if isinstance(plan, Policy):
        return jax.value_and_grad(cost)(variables(plan))
    # The second stage's gradient is minus its prices. Differentiating the solve would take their
    # differences and add them up again, in two more launches.
    (production, supply), pull_back = jax.vjp(lambda x: problem._supply(x, scenarios), plan)
    costs, _, prices = problem._second_stage(supply, plan, scenarios)
    loss, weights = jax.value_and_grad(problem._objective)(production + costs, scenarios)
    slopes = jnp.where(weights[:, None] > 0, -weights[:, None] * prices, 0)
    return loss, *pull_back((weights.sum().astype(production.dtype), slopes.astype(supply.dtype)))


def _finite(tree: Any) -> Array:
    return jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(tree)]).all()
