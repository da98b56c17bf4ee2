"""A whole search: on the host if the problem is concrete, and otherwise as a loop in JAX."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlac._core.arrays import broadcasting, is_concrete
from jaxlac._core.compiling import is_tracing, jit_for_work, often_run
from jaxlac._core.placement import gathered, on_device, vary, varying_axes
from jaxlac._jax_internals.float64 import in_float64
from jaxlac._solvers.cuts import host, level_bundle
from jaxlac._solvers.cuts.bundle import Bundle, Cut, Cuts, Stage
from jaxlac._solvers.cuts.master import Task
from jaxlac._solvers.cuts.namespaces import repeat
from jaxlac._solvers.cuts.problem import ConvexSum, Minimum, Problem, Settings
from jaxlac._tracing.closure import full_precision

# JAX has room for this many cuts for each entry of x and each part, beside those of one step.
ROOM = 4


def search(problem: Problem) -> Minimum:
    if is_tracing() or not is_concrete(problem):
        return _in_jax(problem)
    oracle = _Compiled(problem)
    bundle = host.begin(oracle, problem.start)
    return jax.tree.map(
        on_device, on_host(oracle, bundle, problem.settings, bool(problem.is_valid))
    )


@host.quietly
def on_host(
    oracle: host.Oracle, bundle: Bundle, settings: Settings, is_valid: bool = True
) -> Minimum:
    """In NumPy arrays of the task's dtype."""
    history = np.full(settings.max_steps + 1, np.nan) if settings.history else None
    while is_valid and bundle.is_running and bundle.steps < settings.max_steps:
        bundle = host.step(bundle, oracle)
        if history is not None:
            history[bundle.steps - 1] = bundle.best
    found = Minimum.of(bundle, oracle.task, jax.tree.map(float, settings), is_valid, history)
    kinds: dict[str, Any] = {"f": oracle.task.dtype, "i": np.int32}
    return jax.tree.map(lambda x: np.asarray(x, kinds[np.asarray(x).dtype.kind]), found)


class _Compiled(host.Oracle):
    def __init__(self, problem: Problem) -> None:
        self.function = jax.tree.map(on_device, problem.function)
        self.parts = problem.function.parts
        self.task = jax.tree.map(lambda x: np.asarray(x, float), gathered(problem.task))
        self.latest: tuple[np.ndarray, Cut] | None = None
        x = jax.ShapeDtypeStruct(np.shape(problem.start), self.task.dtype)
        self.aux = jax.eval_shape(_cut_at, self.function, x).aux

    def cut_at(self, x: np.ndarray) -> Cut:
        if self.latest is None or not np.array_equal(self.latest[0], x):
            cut = gathered(_cut_at(self.function, x.astype(self.task.dtype)))
            wide = jax.tree.map(lambda x: np.asarray(x, float), cut)
            self.latest = x, wide._replace(labels=np.asarray(cut.labels))
        return self.latest[1]


@jit_for_work(level=often_run)
@broadcasting
def _cut_at(function: ConvexSum, x: Array) -> Cut:
    with full_precision():
        return function.cut_at(x)


@jax.jit
@broadcasting
def _in_jax(problem: Problem) -> Minimum:
    function, task, settings = problem.function, problem.task, problem.settings
    dtype, m = task.dtype, len(problem.start)
    start = vary(jnp.asarray(problem.start, dtype), varying_axes(problem))
    like = jax.eval_shape(_cut_at, function, start)
    cuts = Cuts.none(jnp, ROOM * (m + function.parts) + len(like.labels), m, dtype, like.aux)
    bundle = level_bundle.begin(start, cuts, function.parts, task)
    bundle = bundle._replace(stage=jnp.where(problem.is_valid, bundle.stage, Stage.DONE.value))
    history = jnp.full(settings.max_steps + 1, jnp.nan, dtype) if settings.history else None

    def going(state: tuple[Bundle, Any]) -> Array:
        return state[0].is_running & (state[0].steps < settings.max_steps)

    def step(state: tuple[Bundle, Any]) -> tuple[Bundle, Any]:
        old, history = state
        old = in_float64(level_bundle.at_feasible_trial, dtype, old, task)
        # Under `vmap` a member that has ended comes here too. A kernel skips rows of NaN.
        trial = jnp.where(old.is_running | (not function.takes_nan), old.trial, jnp.nan)
        new = in_float64(_step, dtype, old, _cut_at(function, trial), task)
        return new, None if history is None else history.at[old.steps].set(new.best)

    bundle, history = repeat(jnp, going, step, (bundle, history))
    return in_float64(Minimum.of, dtype, bundle, task, settings, problem.is_valid, history)


def _step(old: Bundle, cut: Cut, task: Task) -> Bundle:
    """A set that was just found empty stays so."""
    new = level_bundle.step(old, cut, task)
    return new._replace(stage=jnp.where(old.is_running, new.stage, old.stage))
