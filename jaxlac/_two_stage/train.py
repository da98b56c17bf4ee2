"""Training a production plan or a policy by stochastic gradient."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxlac._core.arrays import (
    broadcasting,
    cast,
    positive_int,
    result_dtype,
    working_dtype,
)
from jaxlac._problem.solution import SolverError, Status, summarise
from jaxlac._two_stage import loop, optimizers
from jaxlac._two_stage.model import Policy, TwoStage, as_given, as_plan
from jaxlac._two_stage.scenarios import Scenarios
from jaxlac._two_stage.sources import as_key, as_source
from jaxlac._two_stage.validation import PERIOD, Validation

# The cold start looks for the plan's size between 2 ** -WIDEST and 2 ** WIDEST.
WIDEST = 64


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What `train` returns."""

    alpha: Array | None
    """The plan, if no policy was trained."""
    policy: Policy | None
    history: np.ndarray
    """The objective on each step's batch, before that step."""
    state: Any
    """Pass it to `train` to go on."""
    stopped: str | None
    """Why training ended early, if it did."""
    validation: dict[int, float] | None = None
    """The cost on the held-out scenarios, by the number of steps taken."""

    def __repr__(self) -> str:
        rows = {"steps": str(len(self.history))}
        if len(self.history):
            rows["cost"] = f"{self.history[0]:.6g} at first, {self.history[-20:].mean():.6g} lately"
        if self.alpha is not None:
            rows["alpha"] = summarise(self.alpha, indent=11)
        else:
            leaves = jax.tree.leaves(loop.variables(as_plan(self.policy, "policy")))
            rows["policy"] = f"{sum(x.size for x in leaves)} parameters"
        if self.validation:
            step = min(self.validation, key=self.validation.__getitem__)
            rows["held out"] = f"{self.validation[step]:.6g} at step {step}, which is returned"
        if self.stopped:
            rows["stopped"] = self.stopped
        return "\n".join(["Fit", *(f"  {name:<9}{text}" for name, text in rows.items())])


def train(
    problem: TwoStage,
    yields: Any,
    *,
    key: Array,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 1000,
    batch_size: int = 1024,
    start: Any = None,
    state: Any = None,
    validation: Any = None,
    callback: Callable[[Fit], Any] | None = None,
    progress: bool = True,
) -> Fit:
    """Minimise `problem.expected_cost` over the plan alpha, or over a policy's parameters.

    After a failed or non-finite step, or Ctrl-C, it warns and returns the last good iterate, with
    the reason in `Fit.stopped`.

    Args:
        problem: The model.
        yields: An array of shape (scenarios, n), a `Scenarios`, or a sampler `(key, count)` that
            returns either. One that draws with NumPy or SciPy is called at every step.
        key: The same key gives the same result.
        optimizer: Any optax optimiser. For a plan the default needs no tuning, in any units.
        steps: How many steps to take in this call.
        batch_size: Scenarios a step. An array with no more than this is used whole.
        start: A plan to start from, or the `Policy` to train.
        state: A `Fit.state` to go on from, with the same other arguments.
        validation: Held-out scenarios, as an array or a `Scenarios`. Their cost is recorded every
            32 steps and at the end, and the best of those iterates is returned.
        callback: Called with the `Fit` so far between compiled stretches of steps, a few times a
            second. If it returns True, training stops.
        progress: Whether to show a progress bar.

    >>> problem = jl.TwoStage([1.0, 0.5], jl.costs.Quadratic(center=[4, 4]))
    >>> fit = jl.train(problem, [[1, 1]], key=jax.random.key(0), progress=False)
    >>> print(fit.alpha.round(2))
    [3.  3.5]
    """
    if not isinstance(problem, TwoStage):
        raise ValueError(f"problem must be a jaxlac.TwoStage, not {type(problem).__name__}")
    steps, batch_size = positive_int("steps", steps, 0), positive_int("batch_size", batch_size)
    key, start = as_key(key), as_plan(start, "start")
    job = loop.Job(problem, as_source(yields, key, batch_size, (problem, start)), key)
    if state is not None and not isinstance(state, loop.State):
        raise ValueError(f"state must be the state of a Fit, not {type(state).__name__}")
    if callable(validation):
        raise ValueError(
            "validation must be an array or a Scenarios; draw them from the sampler once"
        )
    if callback is not None and not callable(callback):
        raise ValueError(f"callback must be a function of a Fit, not {type(callback).__name__}")
    is_policy = isinstance(start if state is None else state.plan, Policy)
    if optimizer is None:
        optimizer = optimizers.FOR_POLICIES if is_policy else optimizers.FOR_PLANS
    scenarios = job.batch(0, batch_size)
    if state is None:
        state = _first_state(problem, scenarios, start, optimizer)

    edition = problem._edition(state.plan, scenarios)
    settings = loop.Settings(optimizer, batch_size, edition, loop.burst_for(job.source))
    watch, held_out = (
        loop.Watch(loop.LONGEST_RUN, lambda state: state, lambda _: False, progress),
        None,
    )
    if validation is not None:
        held_out = Validation(
            problem, as_source(validation, key, batch_size, (problem, start)), edition
        )
        state, watch = held_out.begin(state), watch._replace(period=PERIOD, update=held_out.update)
    if callback is not None:
        watch = watch._replace(stops=lambda state: callback(_fit(state, state.plan, held_out)))

    state, fault, job = loop.run(job, state, settings, steps, watch)
    stopped = None
    if fault != loop.FINE:
        stopped = f"step {len(state.history)}: {_why(job, state, fault, batch_size)}"
    if fault not in (loop.FINE, loop.CALLED_OFF):
        warnings.warn(f"training stopped at {stopped}", RuntimeWarning, stacklevel=2)
    plan = state.previous if fault in (loop.BAD_COST, loop.BAD_GRADIENT) else state.plan
    return _fit(state, plan, held_out, stopped)


def _fit(
    state: loop.State, plan: Any, held_out: Validation | None, stopped: str | None = None
) -> Fit:
    plan, costs = (plan, None) if held_out is None else held_out.outcome(state)
    alpha, policy = (None, as_given(plan)) if isinstance(plan, Policy) else (plan, None)
    return Fit(alpha, policy, state.history, state, stopped, costs)


def _first_state(problem: TwoStage, scenarios: Scenarios, start: Any, optimizer: Any) -> loop.State:
    if isinstance(start, Policy):
        like = jax.tree.map(lambda x: jnp.asarray(x, result_dtype(x)), loop.variables(start))
        if not jax.tree.leaves(like):
            raise ValueError(
                "the policy's params hold no floating array, so there is nothing to train"
            )
        plan = loop.with_variables(start, like)
    else:
        dtype = working_dtype(result_dtype((problem, scenarios.yields, start)))
        like = plan = _cold_start(problem, scenarios, dtype)
        if start is not None:
            given = problem._production(cast(start, dtype), scenarios)
            plan = problem._feasible(given, throw=True)
            # The default optimiser takes its scale from the cold start, as the given one may be 0.
            like = like if optimizer is optimizers.FOR_PLANS else plan
    problem.expected_cost(plan, scenarios)
    # Weak types would change in the first step, and compile the loop twice.
    with optimizers.explained():
        optimizer_state = jax.tree.map(
            lambda x: jnp.asarray(x, jnp.result_type(x)), optimizer.init(like)
        )
    return loop.State(plan, plan, optimizer_state, np.empty(0))


def _cold_start(problem: TwoStage, scenarios: Scenarios, dtype: np.dtype) -> Array:
    """What each grade uses when there is just enough of every one, whatever the units."""
    n = scenarios.yields.shape[-1]
    problem._feasible(jnp.zeros(n, dtype), throw=True)
    low, high, edition = -WIDEST, WIDEST, problem._edition(None, scenarios)
    while high - low > 1:
        middle = (low + high) // 2
        enough, _ = _try_plenty(problem, scenarios, jnp.full(n, 2.0**middle, dtype), edition)
        low, high = (low, middle) if enough else (middle, high)
    plenty = jnp.full(n, 2.0**high, dtype)
    if high == WIDEST:
        problem.expected_cost(jnp.ones(n, dtype), scenarios)
        if problem.constraints is None:
            message = "there is no best plan: producing more keeps lowering the cost"
            raise SolverError(message, Status.UNBOUNDED)
        return problem._feasible(plenty)
    return problem._feasible(_try_plenty(problem, scenarios, plenty, edition)[1])


@functools.partial(jax.jit, static_argnums=3)
@broadcasting
def _try_plenty(
    problem: TwoStage, scenarios: Scenarios, alpha: Array, edition: Hashable
) -> tuple[Array, Array]:
    """Whether no grade is worth producing more of, and the plan that would cover what is used."""
    outcomes = problem._outcomes(alpha, scenarios)
    assert outcomes.prices is not None
    worth = (outcomes.prices * scenarios.yields).mean(axis=0)
    # A grade that hardly yields would otherwise start absurdly high.
    mean_yield = jnp.maximum(scenarios.yields.mean(axis=0), scenarios.yields.mean())
    covering = jnp.where(mean_yield > 0, outcomes.y.mean(axis=0) / mean_yield, 0)
    return (worth <= problem.unit_cost).all(), covering.astype(alpha.dtype)


def _why(job: loop.Job, state: loop.State, fault: int, batch_size: int) -> str:
    if fault in (loop.BAD_YIELDS, loop.BAD_COST):
        try:
            job.problem.expected_cost(state.plan, job.batch(len(state.history), batch_size))
        except ValueError as error:
            return str(error)
    return {
        loop.BAD_GRADIENT: "the gradient is not finite",
        loop.BAD_UPDATE: "the optimiser's update is not finite",
        loop.INTERRUPTED: "interrupted",
        loop.CALLED_OFF: "the callback asked to stop",
    }.get(fault, "the cost is not finite")
