"""Gradient projection for one problem: the first steps of `minimize`, which are cheap."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._core import rounding
from jaxlac._core.arrays import chosen, joint_zeros
from jaxlac._problem.optimum import Optimum, first_failure
from jaxlac._problem.solution import Status
from jaxlac._solvers.descent import steps
from jaxlac._solvers.descent.problem import RUNNING, Descent, Problem, diverges, recorded
from jaxlac._solvers.descent.steps import Curvature, Point, norm

# The line search compares with the worst of this many values, so that it rarely backtracks.
MEMORY = 10
# From this far within the promised accuracy, one Newton step both ends the run and confirms it.
HANDOVER = 8
# A step is never expected to shrink by more than this.
MAX_CONTRACTION = 1000
# The order at which secants converge.
SECANT_ORDER = (1 + 5**0.5) / 2
HANDED_OVER = RUNNING - 1


class Record(NamedTuple):
    """What is remembered of earlier steps."""

    values: Array
    curvatures: Array
    """The last `MEMORY` of each."""
    distance: Array
    steepest: Array

    @classmethod
    def first(cls, start: Point, curvature: Array) -> "Record":
        zero, recent = jnp.zeros_like(start.value), jnp.zeros(MEMORY, start.value.dtype)
        return cls(start.value + recent, curvature + recent, zero, norm(start.gradient))

    def after(self, point: Point, curvature: Array, distance: Array) -> "Record":
        newest = jnp.arange(MEMORY) == 0
        return Record(
            jnp.where(newest, point.value, jnp.roll(self.values, 1)),
            jnp.where(newest, curvature, jnp.roll(self.curvatures, 1)),
            distance,
            jnp.maximum(self.steepest, norm(point.gradient)),
        )


class SpectralState(NamedTuple):
    point: Point
    curvature: Curvature
    record: Record
    trial: Optimum
    """The last projected gradient step, with the status and the count of the whole run."""
    history: Array


class Spectral(NamedTuple):
    problem: Problem

    def run(self, y0: Array) -> tuple[Descent, Array]:
        """Also returns the size of the start. A member that is left RUNNING needs Newton steps."""
        problem, bounds = self.problem, self.problem.bounds
        y0 = y0 + joint_zeros((y0, bounds, problem.fun(y0), problem.tol))
        start, entry = steps.enter(problem.evaluate, problem.project, y0, bounds)
        curvature, at_a_maximum = steps.local_curvature(problem.evaluate, start, bounds)
        status = first_failure(
            (~entry.ok, entry.status),
            (~start.finite, Status.NOT_FINITE),
            (at_a_maximum, Status.NOT_CONVEX),
            (True, RUNNING),
        )
        slots = jnp.arange(problem.options.max_steps + 1 if problem.options.history else 1)
        state = SpectralState(
            start,
            Curvature.uniform(curvature, y0),
            Record.first(start, curvature),
            entry._replace(status=status, steps=jnp.zeros_like(status)),
            jnp.where(slots == 0, start.value, jnp.nan),
        )
        first = norm(start.y)
        state = jax.lax.while_loop(
            lambda state: state.trial.status[0] == RUNNING, lambda s: self.step(s, first), state
        )
        point, secants, record, trial, history = state
        status = jnp.where(trial.status == HANDED_OVER, RUNNING, trial.status)
        residual = record.distance / problem.size(point.y, first)
        optimum = trial._replace(y=point.y, status=status)
        return Descent(optimum, point, residual, secants.weights, record.steepest, history), first

    def step(self, state: SpectralState, first: Array) -> SpectralState:
        problem, options = self.problem, self.problem.options
        here, spectral, count = state.point, options.spectral, state.trial.steps
        weights = state.curvature.weights if spectral else jnp.sqrt(count.astype(here.y.dtype) + 1)
        trial = problem.project(here.y - here.gradient / weights, weights, problem.bounds)

        # A projected step grows at most in proportion to its step size. So this bounds the step at
        # the least curvature seen lately, which estimates the distance to the answer.
        gentlest = jnp.where(
            state.curvature.separable, state.curvature.diagonal, state.record.curvatures.min()
        )
        distance = norm((trial.y - here.y) * jnp.maximum(weights / gentlest, 1))
        size, eps = problem.size(here.y, first), rounding.eps(here.y.dtype)
        # Near a pole steps are small, but they grow; near the answer they shrink.
        shrinking = distance <= jnp.maximum(state.record.distance, rounding.BOUND_ULPS * eps * size)
        # Once steps shrink fast, the next is expected to shrink as much as this one has.
        ratio = jnp.clip(distance / state.record.distance, 1 / MAX_CONTRACTION, 1)
        ratio = jnp.where(state.curvature.separable, ratio**SECANT_ORDER, ratio)
        expected = distance * jnp.where(jnp.isnan(ratio) | (not spectral), 1, ratio)
        # One Newton step squares the error, if it needs no search for its direction.
        near = jnp.where(state.curvature.separable, problem.tol**0.5, problem.accuracy / HANDOVER)
        close = shrinking & (expected <= (near if spectral else problem.tol) * size)

        ceiling = state.record.values.max() if spectral else jnp.inf
        ahead, moved = steps.line_search(problem.evaluate, here, trial.y, weights, ceiling, close)
        size = jnp.maximum(size, norm(ahead.y))
        curvature = steps.next_curvature(state.curvature, here, ahead, size)
        record = state.record.after(ahead, curvature.scalar, distance)

        status = first_failure(
            (trial.status == Status.INVALID.value, Status.NOT_FINITE),
            (~trial.ok, trial.status),
            (close, HANDED_OVER),
            (steps.bends_down(here, ahead, size, record.steepest), Status.NOT_CONVEX),
            (diverges(here, ahead), Status.UNBOUNDED),
            (~moved & ~ahead.finite, Status.NOT_FINITE),
            (~moved, HANDED_OVER),
            (count >= options.max_steps, Status.MAX_STEPS),
            ((count >= options.first_order_steps) & spectral, HANDED_OVER),
            (True, RUNNING),
        )
        going = (status[0] == RUNNING) | ((status[0] == HANDED_OVER) & moved & ~close)
        point = chosen(going | (close & ahead.finite), ahead, here)
        count = jnp.where(going, count + 1, count)
        trial = trial._replace(status=status, steps=count)
        history = recorded(state.history, count, point.value)
        return SpectralState(
            point, chosen(going, curvature, state.curvature), record, trial, history
        )
