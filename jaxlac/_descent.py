"""Gradient projection for one problem: the iteration behind `minimize`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from . import _backends, _rounding
from ._arrays import blank
from ._backends.interface import Bounds, Optimum, first_failure
from ._response import FADED
from ._solution import Status

# The usual constants of the non-monotone line search.
MEMORY, SUFFICIENT_DECREASE = 10, 1e-4
# Each cut divides the step by 2 to 1000, so this many cross any mismatch of scale.
MAX_CUTS = 100
# Without a new best value or residual in this many steps, rounding has the last word.
PATIENCE = 100
# The step size grows by this factor along a direction with no curvature.
GROWTH = 10.0
# Diagonal curvatures stay within this factor of the scalar one.
SPREAD = 1e4
RUNNING = -1


class Settings(NamedTuple):
    """The static choices of one call."""

    backend: str
    spectral: bool
    max_steps: int
    history: bool


class Point(NamedTuple):
    y: Array
    value: Array
    gradient: Array

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.value) & jnp.isfinite(self.gradient).all()


class State(NamedTuple):
    point: Point
    curvature: Array
    """The spectral estimate, one number."""
    diagonal: Array
    """The same estimate for each coordinate alone."""
    weights: Array
    """Whichever of the two predicted the last step better."""
    values: Array
    curvatures: Array
    """The last `MEMORY` of each."""
    trial: Optimum
    """The projected gradient step, which the residual measures."""
    distance: Array
    best: Array
    """The least value and the least distance so far."""
    idle: Array
    steepest: Array
    status: Array
    steps: Array
    history: Array


class Outcome(NamedTuple):
    optimum: Optimum
    point: Point
    residual: Array
    curvature: Array
    history: Array


def norm(x: Array) -> Array:
    return jnp.abs(x).max()


def descend(
    fun: Callable[[Array], Array], y0: Array, bounds: Bounds, tol: Array, settings: Settings
) -> Outcome:
    """`settings.backend` must be definite."""
    n, eps = y0.shape[-1], _rounding.eps(y0.dtype)
    y0 = y0 + blank((y0, bounds, fun(y0), tol))

    def evaluate(y: Array) -> Point:
        return Point(y, *jax.value_and_grad(fun)(y))

    def project(z: Array, weights: Array, bounds: Bounds = bounds) -> Optimum:
        return _backends.solve_quadratic(z, weights, bounds, n, settings.backend)

    def probe(point: Point) -> tuple[Array, Array]:
        return _local_curvature(evaluate, point, bounds)

    start, entry = _enter(evaluate, project, y0, bounds)
    curvature, concave = probe(start)

    def size(y: Array) -> Array:
        """What distances are relative to. The start counts a little, in case the answer is 0."""
        return jnp.maximum(jnp.maximum(norm(y), eps**0.25 * norm(start.y)), _rounding.tiny(y.dtype))

    def step(state: State) -> State:
        y, value, gradient = state.point
        count = state.steps.astype(y.dtype)
        weights = state.weights if settings.spectral else jnp.sqrt(count + 1) + jnp.zeros_like(y)
        trial = project(y - gradient / weights, weights)
        direction = trial.y - y

        # A projected step is no longer than in proportion to its step size, so this bounds the
        # step at the least curvature seen lately, which estimates the distance to the answer.
        scalar = state.weights.max() == state.weights.min()
        gentlest = jnp.where(scalar, state.curvatures.min(), state.weights)
        distance = norm(direction * jnp.maximum(weights / gentlest, 1))
        # Near a pole steps are small, but they grow; near the answer they shrink.
        shrinking = (distance <= state.distance) | (
            distance <= _rounding.BOUND_ULPS * eps * size(y)
        )
        close = (distance <= tol * size(y)) & shrinking
        # A secant from far away can overstate the curvature here, and a step then says nothing.
        local = jax.lax.cond(close, lambda: probe(state.point)[0], lambda: state.curvature)
        overstated = gentlest.mean() / local
        refuted = (
            close
            & (overstated > 2)
            & (jnp.maximum(distance, eps * size(y)) * overstated > tol * size(y))
        )
        converged = close & ~refuted

        ceiling = state.values.max() if settings.spectral else jnp.inf
        ahead, moved = _line_search(evaluate, state.point, trial.y, weights, ceiling, converged)
        improved = (ahead.value < state.best[0]) | (distance < state.best[1])
        idle = jnp.where(improved, 0, state.idle + 1)
        stalled = (~moved & ~refuted) | (settings.spectral & (idle > PATIENCE))
        # All that a stalled search can resolve, if the answer is 0 or the gradient dwarfs it.
        blur = jnp.maximum(
            tol * jnp.maximum(norm(start.y), jnp.sqrt(jnp.abs(value) / state.curvature)),
            _rounding.BOUND_ULPS * eps * norm(jnp.where(direction != 0, gradient, 0) / gentlest),
        )

        s, change = ahead.y - y, ahead.gradient - gradient
        steepest = jnp.maximum(state.steepest, norm(ahead.gradient))
        faded = (norm(ahead.gradient) > 0) & (
            norm(ahead.gradient) < FADED * _rounding.tiny(y.dtype)
        )
        status = jnp.select(
            [
                trial.status[0] == Status.INVALID.value,
                ~trial.ok[0],
                converged,
                _bends_down(s, change, size(y), steepest),
                (norm(ahead.y) >= _rounding.reach(y.dtype))
                | (faded & (norm(ahead.y) > norm(y) * (1 + eps**0.5))),
                stalled & (distance <= blur),
                stalled & ~ahead.finite,
                stalled | (state.steps >= settings.max_steps),
            ],
            [
                Status.NOT_FINITE.value,
                trial.status[0],
                Status.OK.value,
                Status.NOT_CONVEX.value,
                Status.UNBOUNDED.value,
                Status.OK.value,
                Status.NOT_FINITE.value,
                Status.MAX_STEPS.value,
            ],
            RUNNING,
        ).astype(jnp.int32)

        going = status == RUNNING
        keep = going | (converged & ahead.finite)
        point = jax.tree.map(lambda new, old: jnp.where(keep, new, old), ahead, state.point)
        estimates = _curvatures(state, s, change, jnp.maximum(size(y), size(ahead.y)))
        curvature, diagonal, weights = (jnp.where(refuted, local, x) for x in estimates)
        return State(
            point,
            jnp.where(going, curvature, state.curvature),
            diagonal,
            weights,
            jnp.roll(state.values, 1).at[0].set(point.value),
            jnp.roll(state.curvatures, 1).at[0].set(curvature),
            trial,
            distance,
            jnp.minimum(state.best, jnp.stack([ahead.value, distance])),
            idle,
            steepest,
            status,
            state.steps + going,
            state.history.at[state.steps + going].set(point.value, mode="drop"),
        )

    zero = jnp.zeros_like(start.value)
    status = first_failure(
        (~entry.ok, entry.status), (~start.finite, Status.NOT_FINITE), (concave, Status.NOT_CONVEX)
    )[0]
    history = jnp.full(settings.max_steps + 1 if settings.history else 1, jnp.nan, y0.dtype) + zero
    state = State(
        point=start,
        curvature=curvature,
        diagonal=curvature + jnp.zeros_like(y0),
        weights=curvature + jnp.zeros_like(y0),
        values=jnp.repeat(start.value, MEMORY),
        curvatures=jnp.repeat(curvature, MEMORY),
        trial=entry,
        distance=zero,
        best=jnp.stack([start.value, zero + jnp.inf]),
        idle=zero.astype(jnp.int32),
        steepest=norm(start.gradient),
        status=jnp.where(status == Status.OK.value, RUNNING, status),
        steps=zero.astype(jnp.int32),
        history=history.at[0].set(start.value),
    )
    state = jax.lax.while_loop(lambda state: state.status == RUNNING, step, state)
    optimum = state.trial._replace(
        y=state.point.y, status=state.status[None], steps=state.steps[None]
    )
    residual = state.distance / size(state.point.y)
    return Outcome(optimum, state.point, residual, state.curvature, state.history)


def _length_scale(y: Array, bounds: Bounds) -> Array:
    """The size of y or, if that is 0, of the bounds."""
    sizes = [norm(jnp.where(jnp.isfinite(bound), bound, 0)) for bound in jax.tree.leaves(bounds)]
    of_bounds = jnp.stack(sizes).max()
    return jnp.where(norm(y) > 0, norm(y), jnp.where(of_bounds > 0, of_bounds, 1))


def _enter(evaluate: Any, project: Any, y0: Array, bounds: Bounds) -> tuple[Point, Optimum]:
    """A feasible start. If the objective is not finite there, the box is shrunk until it is."""
    one = jnp.ones(1, y0.dtype)
    entry = project(y0, one)
    width = jnp.minimum(bounds.upper - bounds.lower, _length_scale(entry.y, bounds))

    def retreat(state: Any) -> Any:
        margin = state[1] * width
        inner = bounds._replace(lower=bounds.lower + margin, upper=bounds.upper - margin)
        return evaluate(project(y0, one, inner).y), state[1] / 4

    def outside(state: Any) -> Array:
        return entry.ok[0] & ~state[0].finite & (state[1] > _rounding.eps(y0.dtype))

    start = (evaluate(entry.y), jnp.asarray(0.25, y0.dtype))
    return jax.lax.while_loop(outside, retreat, start)[0], entry


def _local_curvature(evaluate: Any, start: Point, bounds: Bounds) -> tuple[Array, Array]:
    """From a short probe, and whether the objective bends down there."""
    length = _length_scale(start.y, bounds)
    reach = length * _rounding.eps(length.dtype) ** (1 / 3)
    downhill = jnp.where(start.gradient > 0, -reach, reach)
    probe = evaluate(jnp.clip(start.y + downhill, bounds.lower, bounds.upper))
    s, change = probe.y - start.y, probe.gradient - start.gradient
    measured = _secant(s, change)
    guess = jnp.where(norm(start.gradient) > 0, norm(start.gradient), 1) / length
    usable = probe.finite & (measured > 0) & (measured < jnp.inf)
    at_a_peak = (
        (norm(start.gradient) == 0) & probe.finite & (measured < 0) & (probe.value < start.value)
    )
    return jnp.where(usable, measured, guess), at_a_peak


def _secant(s: Array, change: Array) -> Array:
    """s . change / s . s, without squaring the scale."""
    unit = s / norm(s)
    return (unit * change).sum() / (unit * s).sum()


def _bends_down(s: Array, change: Array, size: Array, steepest: Array) -> Array:
    """Whether the slope along s fell by more than rounding explains."""
    tolerance = _rounding.eps(s.dtype) ** (1 / 3)
    fall = -_secant(s, change) * norm(s)
    return (norm(s) > tolerance * size) & (fall > tolerance * steepest)


def _curvatures(state: State, s: Array, change: Array, size: Array) -> tuple[Array, Array, Array]:
    """The next scalar and diagonal estimates, and the weights of the next step.

    A nearly separable objective is far better served by a secant for each coordinate. It is used
    only while it predicts the change of the gradient much better than one number does.
    """
    eps = _rounding.eps(s.dtype)
    measured = _secant(s, change)
    curvature = jnp.where(measured > 0, measured, state.curvature / GROWTH)
    # A step of more than 1 / eps times y would leave nothing of y in z.
    least = eps * norm(jnp.where(s != 0, state.point.gradient, 0)) / size
    curvature = jnp.maximum(curvature, jnp.maximum(least, _rounding.tiny(s.dtype)))

    own = change / s
    usable = (own > 0) & (jnp.abs(s) > _rounding.BOUND_ULPS**2 * eps * jnp.abs(state.point.y))
    diagonal = jnp.clip(
        jnp.where(usable, own, state.diagonal), curvature / SPREAD, curvature * SPREAD
    )

    def miss(model: Array) -> Array:
        return jnp.abs(change - model * s).sum()

    separable = (miss(state.diagonal) < miss(curvature) / 2) & (measured > 0)
    return curvature, diagonal, jnp.where(separable, diagonal, curvature)


def _line_search(
    evaluate: Any, here: Point, target: Array, weights: Array, ceiling: Any, skip: Array
) -> tuple[Point, Array]:
    """The first acceptable point on the way back from `target`, and whether it is a new one."""
    direction = target - here.y
    # The projection guarantees gradient . direction <= -descent. Computing that product would lose
    # it in the rounding of large multipliers, and near the answer values no longer differ at all.
    descent = (weights * direction * direction).sum()

    def acceptable(there: Point, share: Array) -> Array:
        lower = there.value <= ceiling - SUFFICIENT_DECREASE * share * descent
        still_falling = ((there.gradient - here.gradient) * direction).sum() <= descent
        return there.finite & (lower | still_falling)

    def cut(state: Any) -> Any:
        there, share, cuts = state
        rise = there.value - here.value + share * descent
        factor = jnp.where(there.finite & (rise > 0), share * descent / (2 * rise), 0.25)
        share *= jnp.clip(factor, 1e-3, 0.5)
        return evaluate(here.y + share * direction), share, cuts + 1

    def rejected(state: Any) -> Array:
        return ~skip & ~acceptable(state[0], state[1]) & (state[2] < MAX_CUTS)

    start = (evaluate(target), jnp.ones_like(descent), jnp.int32(0))
    there, share, _ = jax.lax.while_loop(rejected, cut, start)
    return there, acceptable(there, share) & (there.y != here.y).any()
