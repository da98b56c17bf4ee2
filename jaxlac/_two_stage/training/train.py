"""Training a production plan or a policy."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jax import Array

from jaxlac._core.arrays import is_concrete, positive_int
from jaxlac._core.compiling import is_tracing
from jaxlac._core.warn import warn
from jaxlac._problem.solution import SolverError
from jaxlac._two_stage.plant import inputs, names, stages
from jaxlac._two_stage.plant.model import TwoStage, require_model
from jaxlac._two_stage.plant.objective import Objective
from jaxlac._two_stage.plant.start import cold_start
from jaxlac._two_stage.policy.policy import Policy, as_given, as_plan
from jaxlac._two_stage.scenarios.scenarios import Scenarios, check_values
from jaxlac._two_stage.scenarios.sources import as_key, as_source, is_whole
from jaxlac._two_stage.training import descent, loop, pitfalls
from jaxlac._two_stage.training.cutting_planes import CuttingPlanes
from jaxlac._two_stage.training.fit import Fit
from jaxlac._two_stage.training.method import (
    LONGEST_RUN,
    Method,
    Outcome,
    TrainingInputs,
    TrainingState,
)
from jaxlac._two_stage.training.plan_descent import PlanDescent
from jaxlac._two_stage.training.policy_descent import PolicyDescent
from jaxlac._two_stage.training.validation import PERIOD, Validation

UNDER_A_TRANSFORMATION = (
    "train runs a loop in Python, so it cannot be under jit, vmap or grad. For a plan use "
    "jaxlac.best_plan, which can"
)
# By default cutting planes take the whole of an array of up to so many scenarios.
FEW_SCENARIOS = 8192


class _NotGiven(int):
    """A default that can be told from the same number when the user gives it."""


BATCH_SIZE = _NotGiven(1024)


def train(
    problem: TwoStage,
    yields: Any,
    *,
    key: Array,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 1000,
    batch_size: int = BATCH_SIZE,
    start: Any = None,
    state: Any = None,
    tol: float | None = None,
    validation: Any = None,
    callback: Callable[[Fit], Any] | None = None,
    progress: bool = True,
) -> Fit:
    """Minimise `problem.expected_cost` over the plan alpha, or over a policy's parameters.

    After a failed or non-finite step, or Ctrl-C, it warns and returns the last good iterate, with
    the reason in `Fit.stopped`. It also warns if a policy's cost is still falling at the end or
    is above a fixed plan's, if one of its outputs is held at a bound in every scenario although it
    should grow, or if a penalty is steep enough to stall it. Before it starts, it warns of a policy
    with many parameters for its records and no `validation`, of a `Newsvendor` whose `overage` is
    below `leftover_cost`, and of one whose random demand `cvar` cannot see.

    Args:
        problem: The model.
        yields: An array of shape (scenarios, n) or (scenarios, m, n), a `Scenarios`, or a sampler
            `(key, count)` that returns either. One that draws with NumPy or SciPy is called at
            every step.
        key: A JAX random key. The same key gives the same result.
        optimizer: Any optax optimiser. The default needs no tuning, in any units: it is cutting
            planes for a plan on an array that is used whole, and otherwise a scaled Adam.
        steps: How many steps to take in this call; with `tol`, at most.
        batch_size: Scenarios a step. An array with no more than this is used whole. For a plan
            with the default optimiser so is any array if there is a `tol`, and one of up to 8,192
            if `batch_size` is not given.
        start: A plan of shape (m,) to start from, or the `Policy` to train.
        state: A `Fit.state` to go on from, with the same other arguments.
        tol: Stop once the plan's cost is within this share of the least possible: by a certified
            bound for an array, and at 95% confidence for a sampler. Not for a policy.
        validation: Held-out scenarios, as an array or a `Scenarios`. Their cost is recorded every
            32 steps and at the end, and the best of those iterates is returned.
        callback: Called with the `Fit` so far a few times a second. If it returns True, training
            stops.
        progress: Whether to show a progress bar.

    Returns:
        A `Fit`, with a plan `alpha` of shape (m,) or a trained `policy`.

    Raises:
        InfeasibleError: No plan meets the constraints and the resources, or is feasible in every
            scenario.
        SolverError: A value is not valid, the start has no finite cost, or no plan is best.
        ValueError: The shapes do not match, or an option is not valid.

    >>> problem = jl.TwoStage([1.0, 0.5], jl.costs.Quadratic(center=[4, 4]))
    >>> fit = jl.train(problem, [[1, 1]], key=jax.random.key(0), progress=False)
    >>> print(fit.alpha.round(2), fit.converged)
    [3.  3.5] True
    """
    require_model(problem)
    if is_tracing() or not is_concrete((problem, yields, key, start, tol)):
        raise ValueError(UNDER_A_TRANSFORMATION)
    is_default = batch_size is BATCH_SIZE and optimizer is None
    steps, batch_size = positive_int("steps", steps, 0), positive_int("batch_size", batch_size)
    key, start = as_key(key), as_plan(start, "start")
    job = TrainingInputs(problem, as_source(yields, key, batch_size, (problem, start)), key)
    if state is not None and not isinstance(state, TrainingState):
        raise ValueError(f"state must be the state of a Fit, not {type(state).__name__}")
    if callable(validation):
        raise ValueError(
            "validation must be an array or a Scenarios; draw them from the sampler once"
        )
    if callback is not None and not callable(callback):
        raise ValueError(f"callback must be a function of a Fit, not {type(callback).__name__}")
    state = state or TrainingState(start, start, None, np.empty(0))
    if tol is not None and isinstance(state.plan, Policy):
        raise ValueError(
            "tol needs a plan: nothing bounds the gap of a policy. Stop it with validation and "
            "a callback"
        )
    tol = inputs.checked_tol(tol)
    if is_default and is_whole(job.source, FEW_SCENARIOS) and not isinstance(state.plan, Policy):
        batch_size = FEW_SCENARIOS
    with loop.progress_bar(steps, progress) as bar:
        options, scenarios = _first_batch(job, state, optimizer, batch_size, tol)
        method = (
            PolicyDescent(job, options, scenarios, may_average=validation is None)
            if isinstance(state.plan, Policy)
            else _method_for_plan(job, options, scenarios, state, tol, steps)
        )
        held_out, given = None, (problem, state.plan)
        state = method.init(state)
        pitfalls.check_model(problem, scenarios)
        is_in_sample = isinstance(state.plan, Policy) and not callable(job.source)
        if validation is not None:
            source = as_source(validation, key, batch_size, given)
            held_out = Validation(problem, source, options.cache_key)
            state = held_out.begin(state)
        elif is_in_sample and not len(state.history):
            pitfalls.check_records(state.plan, job.source)

        labels = names.of_plan(problem, scenarios if callable(job.source) else job.source)
        resources = names.as_text(names.of_resources(problem))
        results = _Results(method, held_out, labels, resources, is_in_sample)
        monitor = loop.Monitor(
            period=LONGEST_RUN if held_out is None and tol is None else PERIOD,
            update=(lambda state: state) if held_out is None else held_out.update,
            stops=lambda state: callback is not None and callback(results.fit(state)),
            bar=bar,
        )
        ended = loop.run(method, state, steps, monitor)
    return results.final(*ended)


def _first_batch(
    job: TrainingInputs, state: TrainingState, optimizer: Any, batch_size: int, tol: float | None
) -> tuple[descent.DescentOptions, Scenarios]:
    """What the steps are compiled for, and the scenarios that it was read from."""
    # With `tol`, the default method for an array never draws a batch.
    draws = callable(job.source) or tol is None or optimizer is not None
    scenarios = job.batch(0, batch_size) if draws else job.source
    if callable(job.source):
        check_values(scenarios)
    if stages.reads_tracers(job.problem, scenarios):
        raise ValueError(UNDER_A_TRANSFORMATION)
    cache_key = stages.cache_key(job.problem, state.plan, scenarios)
    block, is_full = descent.steps_per_iteration_for(job.source), is_whole(job.source, batch_size)
    numbers = sum(map(np.size, jax.tree.leaves(scenarios)))
    options = descent.DescentOptions(optimizer, batch_size, cache_key, block, is_full, numbers)
    return options, scenarios


class _Results(NamedTuple):
    """Makes the `Fit` of a state."""

    method: Method
    held_out: Validation | None
    labels: tuple[str, list[str] | None]
    resources: list[str] | None
    is_in_sample: bool

    def fit(
        self, state: TrainingState, outcome: Outcome | None = None, stopped: str | None = None
    ) -> Fit:
        """Without an outcome, it is the quick one that a callback gets."""
        plan = state.previous if outcome and outcome.blames_the_plan else state.plan
        plan, costs = (plan, None) if self.held_out is None else self.held_out.result(state)
        found, is_policy = self.method.so_far(state, plan), isinstance(plan, Policy)
        if outcome is not None:
            with contextlib.suppress(KeyboardInterrupt):
                found = self.method.postprocess(state, plan, outcome)
        return Fit(
            None if is_policy else found.plan,
            as_given(found.plan) if is_policy else None,
            state.history,
            state,
            stopped,
            costs,
            converged=found.converged,
            cost=found.cost,
            relative_gap=found.relative_gap,
            _gap=found.gap_text,
            _caveat=found.caveat,
            _advice=found.advice,
            _labels=self.labels,
            _is_in_sample=self.is_in_sample,
            resource_prices=found.resource_prices,
            _resources=self.resources,
        )

    def final(self, state: TrainingState, outcome: Outcome, cause: str | None) -> Fit:
        stopped = cause and f"step {len(state.history)}: {cause}"
        if not outcome.is_orderly:
            warn(f"training stopped at {stopped}")
        fit = self.fit(state, outcome, stopped)
        if not outcome.is_orderly and outcome is not Outcome.INTERRUPTED:
            return dataclasses.replace(fit, _advice="remove the cause; going on would fail again")
        if fit.policy is not None and fit._caveat and outcome is Outcome.RUNNING:
            warn(f"{fit._caveat}; {fit._advice}")
        return fit


def _method_for_plan(
    job: TrainingInputs,
    options: descent.DescentOptions,
    first: Scenarios,
    state: TrainingState,
    tol: float | None,
    steps: int,
) -> Method:
    may_cut = options.optimizer is None and not callable(job.source)
    uses_cuts = may_cut and (tol is not None or options.is_full_batch)
    objective = Objective.of(job.problem, job.source if uses_cuts else first, state.plan)
    # The start may be 0, so sizes come from the cold start.
    needs_sizes = state.optimizer is None or (tol is not None and not uses_cuts)
    typical = objective.as_array(_cold_start(objective, job.source)) if needs_sizes else state.plan
    if uses_cuts:
        return CuttingPlanes(objective, typical, tol)
    if may_cut and objective.has_hard_minimum:
        # No minibatch can see whether every scenario gets the least that the cost allows.
        return CuttingPlanes(objective.on([job.source]), typical, tol)
    return PlanDescent(job, options, objective, typical, tol, steps)


def _cold_start(objective: Objective, source: Any) -> np.ndarray:
    try:
        return cold_start(objective)
    except SolverError:
        if callable(source) or objective.batches[0] is source:
            raise
    # A minibatch may have no best plan although the whole array has one.
    return cold_start(objective.on([source]))
