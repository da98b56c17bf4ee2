"""Gradient projection for one problem: the iteration behind `minimize`, and when it stops."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._backends.choice import Choice
from jaxlac._backends.contract import Backend
from jaxlac._core import rounding
from jaxlac._core.arrays import blank
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.optimum import Optimum, first_failure
from jaxlac._problem.solution import Status
from jaxlac._solvers.descent import steps
from jaxlac._solvers.descent.steps import Curvature, Point, norm
from jaxlac.costs import Quadratic

# The line search compares with the worst of this many values, so spectral steps are rarely cut.
MEMORY = 10
# Without a new best value or distance in this many steps, rounding has the last word.
PATIENCE = 100
RUNNING = -1


class Settings(NamedTuple):
    """The static choices of one call."""

    backend: Choice
    spectral: bool
    max_steps: int
    history: bool


class Record(NamedTuple):
    """What is remembered of earlier steps."""

    values: Array
    curvatures: Array
    """The last `MEMORY` of each."""
    distance: Array
    least_value: Array
    least_distance: Array
    idle: Array
    steepest: Array

    @classmethod
    def first(cls, start: Point, curvature: Array) -> "Record":
        zero, recent = jnp.zeros_like(start.value), jnp.zeros(MEMORY, start.value.dtype)
        idle, steepest = zero.astype(jnp.int32), norm(start.gradient)
        return cls(
            start.value + recent,
            curvature + recent,
            zero,
            start.value,
            zero + jnp.inf,
            idle,
            steepest,
        )

    def after(self, point: Point, curvature: Array, distance: Array) -> "Record":
        improved = (point.value < self.least_value) | (distance < self.least_distance)
        newest = jnp.arange(MEMORY) == 0
        return Record(
            jnp.where(newest, point.value, jnp.roll(self.values, 1)),
            jnp.where(newest, curvature, jnp.roll(self.curvatures, 1)),
            distance,
            jnp.minimum(self.least_value, point.value),
            jnp.minimum(self.least_distance, distance),
            jnp.where(improved, 0, self.idle + 1),
            jnp.maximum(self.steepest, norm(point.gradient)),
        )


class State(NamedTuple):
    point: Point
    curvature: Curvature
    record: Record
    trial: Optimum
    """The last projected gradient step, with the status and the count of the whole run."""
    history: Array


class Outcome(NamedTuple):
    optimum: Optimum
    point: Point
    residual: Array
    curvature: Array
    history: Array


class Descent(NamedTuple):
    """One problem, on one of the back ends in `settings`."""

    fun: Callable[[Array], Array]
    bounds: Bounds
    tol: Array
    settings: Settings
    backend: Backend

    def run(self, y0: Array) -> Outcome:
        y0 = y0 + blank((y0, self.bounds, self.fun(y0), self.tol))
        start, entry = steps.enter(self.evaluate, self.project, y0, self.bounds)
        curvature, at_a_peak = steps.local_curvature(self.evaluate, start, self.bounds)
        status = first_failure(
            (~entry.ok, entry.status),
            (~start.finite, Status.NOT_FINITE),
            (at_a_peak, Status.NOT_CONVEX),
            (True, RUNNING),
        )
        slots = jnp.arange(self.settings.max_steps + 1 if self.settings.history else 1)
        state = State(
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
        residual = state.record.distance / _size(state.point.y, first)
        optimum = state.trial._replace(y=state.point.y)
        return Outcome(optimum, state.point, residual, state.curvature.scalar, state.history)

    def evaluate(self, y: Array) -> Point:
        return Point(y, *jax.value_and_grad(self.fun)(y))

    def project(self, z: Array, weights: Array, bounds: Bounds) -> Optimum:
        return self.backend.solve(Quadratic(z, weights), bounds, z.shape[-1])

    def step(self, state: State, first: Array) -> State:
        """`first` is the size of the start."""
        here, spectral, count = state.point, self.settings.spectral, state.trial.steps
        weights = state.curvature.weights if spectral else jnp.sqrt(count.astype(here.y.dtype) + 1)
        trial = self.project(here.y - here.gradient / weights, weights, self.bounds)

        # A projected step grows at most in proportion to its step size. So this bounds the step at
        # the least curvature seen lately, which estimates the distance to the answer.
        gentlest = jnp.where(
            state.curvature.separable, state.curvature.diagonal, state.record.curvatures.min()
        )
        distance = norm((trial.y - here.y) * jnp.maximum(weights / gentlest, 1))
        converged, misled, local = self._is_converged(
            state, distance, gentlest, _size(here.y, first)
        )

        ceiling = state.record.values.max() if spectral else jnp.inf
        ahead, moved = steps.line_search(self.evaluate, here, trial.y, weights, ceiling, converged)
        size = jnp.maximum(_size(here.y, first), norm(ahead.y))
        curvature = steps.next_curvature(state.curvature, here, ahead, size)
        curvature = _select(misled, Curvature.uniform(local, here.y), curvature)
        record = state.record.after(ahead, curvature.scalar, distance)

        stalled = (~moved & ~misled) | ((record.idle > PATIENCE) & spectral)
        status = first_failure(
            (trial.status == Status.INVALID.value, Status.NOT_FINITE),
            (~trial.ok, trial.status),
            (converged, Status.OK),
            (
                steps.bends_down(
                    ahead.y - here.y, ahead.gradient - here.gradient, size, record.steepest
                ),
                Status.NOT_CONVEX,
            ),
            (_runs_away(here, ahead), Status.UNBOUNDED),
            (stalled & (distance <= self._blur(state, trial.y, gentlest, first)), Status.OK),
            (stalled & ~ahead.finite, Status.NOT_FINITE),
            (stalled | (count >= self.settings.max_steps), Status.MAX_STEPS),
            (True, RUNNING),
        )
        going = status[0] == RUNNING
        point, count = (
            _select(going | (converged & ahead.finite), ahead, here),
            jnp.where(going, count + 1, count),
        )
        history = jnp.where(
            jnp.arange(len(state.history), dtype=count.dtype) == count, point.value, state.history
        )
        curvature = _select(going, curvature, state.curvature)
        return State(point, curvature, record, trial._replace(status=status, steps=count), history)

    def _is_converged(
        self, state: State, distance: Array, gentlest: Array, size: Array
    ) -> tuple[Array, Array, Array]:
        """Whether it is, whether it only seemed to be, and the curvature that showed that."""
        eps = rounding.eps(size.dtype)
        # Near a pole steps are small, but they grow; near the answer they shrink.
        shrinking = distance <= jnp.maximum(state.record.distance, rounding.BOUND_ULPS * eps * size)
        close = (distance <= self.tol * size) & shrinking
        # A secant from far away can overstate the curvature here, and a step then says nothing.
        # This loop runs at most once. Unlike `cond`, it is skipped under `vmap` too.
        _, local = jax.lax.while_loop(
            lambda probe: probe[0],
            lambda _: (
                jnp.zeros_like(close),
                steps.local_curvature(self.evaluate, state.point, self.bounds)[0],
            ),
            (close, state.curvature.scalar),
        )
        excess = gentlest.mean() / local
        misled = (
            close & (excess > 2) & (jnp.maximum(distance, eps * size) * excess > self.tol * size)
        )
        return close & ~misled, misled, local

    def _blur(self, state: State, target: Array, gentlest: Array, first: Array) -> Array:
        """All that a stalled search can resolve, if the answer is 0 or the gradient dwarfs it."""
        y, value, gradient = state.point
        natural = jnp.maximum(first, jnp.sqrt(jnp.abs(value) / state.curvature.scalar))
        noise = norm(jnp.where(target != y, gradient, 0) / gentlest) * rounding.eps(y.dtype)
        return jnp.maximum(self.tol * natural, rounding.BOUND_ULPS * noise)


def _size(y: Array, first: Array) -> Array:
    """What distances are relative to. The start counts a little, in case the answer is 0."""
    floor = jnp.maximum(rounding.eps(y.dtype) ** 0.25 * first, rounding.tiny(y.dtype))
    return jnp.maximum(norm(y), floor)


def _runs_away(here: Point, ahead: Point) -> Array:
    """Whether y is out of reach, or still growing as the gradient underflows."""
    dtype, slope = here.y.dtype, norm(ahead.gradient)
    faded = (slope > 0) & (slope < rounding.faded(dtype))
    growing = norm(ahead.y) > norm(here.y) * (1 + rounding.eps(dtype) ** 0.5)
    return (norm(ahead.y) >= rounding.reach(dtype)) | (faded & growing)


def _select(condition: Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)
