"""The training loop: several steps in each call of a method, with a progress bar between calls."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlac._two_stage.training.method import (
    MAX_STEPS_PER_CALL,
    Method,
    Outcome,
    Steps,
    TrainingState,
)

# Short enough for the bar to move and for Ctrl-C to be prompt.
SECONDS_PER_CALL = 0.2
# Several processes must make the same calls, so their clocks cannot choose the length.
SHARED_STEPS_PER_CALL = 32


class Monitor(NamedTuple):
    """What happens between calls."""

    period: int
    """A call ends at each multiple of this many steps."""
    update: Callable[[TrainingState], TrainingState]
    stops: Callable[[TrainingState], Any]
    bar: Any


def progress_bar(steps: int, is_shown: bool) -> Any:
    """Until the first steps are done, nearly all the wait is for the compiler."""
    from tqdm.auto import tqdm  # In a notebook this import is slow, and may warn.

    return tqdm(total=steps, desc="compiling", unit="step", disable=not is_shown)


def run(method: Method, state: TrainingState, steps: int, monitor: Monitor) -> Steps:
    end, length, bar = len(state.history) + steps, method.steps_per_iteration, monitor.bar
    try:
        while (done := len(state.history)) < end:
            started = time.perf_counter()
            count = min(length, end - done, monitor.period - done % monitor.period)
            if method.compiles_again(state):
                bar.set_description("compiling")
            state, outcome, cause = method.step(state, count)
            bar.set_description("training", refresh=False)
            costs = state.history[done:]
            length = _next_length(len(costs), time.perf_counter() - started)
            length += -length % method.steps_per_iteration
            if len(costs):
                bar.set_postfix(cost=f"{costs.mean():.6g}", refresh=False)
                bar.update(len(costs))
            state = monitor.update(state)
            if outcome is not Outcome.RUNNING:
                return Steps(state, outcome, cause)
            if monitor.stops(state):
                return Steps(state, Outcome.STOPPED_BY_CALLBACK, "the callback asked to stop")
            if method.terminate(state):
                return Steps(state, Outcome.CONVERGED)
    except KeyboardInterrupt:
        return Steps(state, Outcome.INTERRUPTED, "interrupted")
    return Steps(state)


def _next_length(length: int, seconds: float) -> int:
    if jax.process_count() > 1:
        return SHARED_STEPS_PER_CALL
    return int(np.clip(length * SECONDS_PER_CALL / seconds, 1, MAX_STEPS_PER_CALL))
