"""The interface of a training method, and what passes through it."""

import abc
import enum
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxlac._two_stage.plant.model import TwoStage
from jaxlac._two_stage.policy.policy import Policy
from jaxlac._two_stage.scenarios.sources import is_whole, random_numbers, select_batch

MAX_STEPS_PER_CALL = 256
# Steps are counted in int32.
LONGEST_RUN = 2**31 - 1


class Outcome(enum.IntEnum):
    """How the latest steps ended. The compiled loop carries it as an integer."""

    RUNNING = 0
    """Nothing is wrong. At the end of a run, all the steps that were asked for have been taken."""
    CONVERGED = 1
    STOPPED_BY_CALLBACK = 2
    INTERRUPTED = 3
    BAD_YIELDS = 4
    BAD_COST = 5
    BAD_GRADIENT = 6
    BAD_UPDATE = 7
    BAD_TRIALS = 8
    """The cutting planes found no point with a finite cut near the best one."""

    @property
    def is_orderly(self) -> bool:
        return self < Outcome.INTERRUPTED

    @property
    def blames_the_plan(self) -> bool:
        """Whether the last iterate is itself at fault, so that the one before it is returned."""
        return self in (Outcome.BAD_COST, Outcome.BAD_GRADIENT)


class TrainingState(NamedTuple):
    """All that training needs to go on."""

    plan: Any
    previous: Any
    """The plan before the last step."""
    optimizer: Any
    """An optax state, a `PolicyState` or a `Bundle`. None before `Method.init`."""
    history: np.ndarray
    best: Any = None
    """With held-out scenarios, the plan that had the least of their costs."""
    held_out: np.ndarray | None = None
    """Those costs, one for every `validation.PERIOD` steps."""

    def after(self, plan: Any, previous: Any, optimizer: Any, costs: Any) -> "TrainingState":
        history = np.concatenate([self.history.astype(costs.dtype), costs])
        return self._replace(plan=plan, previous=previous, optimizer=optimizer, history=history)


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


class Steps(NamedTuple):
    state: TrainingState
    """After the last good step."""
    outcome: Outcome = Outcome.RUNNING
    cause: str | None = None
    """Why the run ends early."""


class Summary(NamedTuple):
    """The plan or policy of a `Fit`, and what the `Fit` says of it."""

    plan: Any
    cost: float
    relative_gap: float | None = None
    converged: bool | None = None
    gap_text: str | None = None
    caveat: str | None = None
    advice: str | None = None
    resource_prices: Any = None


class Method(abc.ABC):
    """`train` calls `init`, then `step` and `terminate` in turn, and last `postprocess`."""

    steps_per_iteration = 1
    """`step` is quickest for a multiple of this many steps."""

    @abc.abstractmethod
    def init(self, state: TrainingState) -> TrainingState:
        """From a state with no optimiser, or with that of an earlier run, to one for `step`."""

    @abc.abstractmethod
    def step(self, state: TrainingState, count: int) -> Steps:
        """Take up to `count` steps."""

    def compiles_again(self, state: TrainingState) -> bool:
        """Whether the next step takes a new program, though it is not the first."""
        return False

    def terminate(self, state: TrainingState) -> bool:
        """Whether `tol` has been reached."""
        return False

    def postprocess(self, state: TrainingState, plan: Any, outcome: Outcome) -> Summary:
        """After an orderly outcome, this may take about as long as training did."""
        return self.so_far(state, plan)

    def so_far(self, state: TrainingState, plan: Any) -> Summary:
        """For a callback, which must not slow training. The latest batches give the cost."""
        cost = float(state.history[-20:].mean()) if len(state.history) else np.nan
        return Summary(plan, cost, converged=None if isinstance(plan, Policy) else False)


def cause_of_failure(problem: TwoStage, plan: Any, scenarios: Any, otherwise: str) -> str:
    try:
        problem.expected_cost(plan, scenarios)
    except ValueError as error:
        return str(error)
    return otherwise
