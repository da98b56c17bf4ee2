"""The parts of a gradient projection step: the start, the curvature and the line search."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._core import rounding
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.optimum import Optimum

# The usual constant of Armijo's rule.
SUFFICIENT_DECREASE = 1e-4
# Each backtrack divides the step by 2 to 1000, so this many cross any mismatch of scale.
MAX_BACKTRACKS = 100
# The step size grows by this factor along a direction with no curvature.
GROWTH = 10.0
# Diagonal curvatures stay within this factor of the scalar one.
SPREAD = 1e4


class Point(NamedTuple):
    y: Array
    value: Array
    gradient: Array

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.value) & jnp.isfinite(norm(self.gradient))


class Curvature(NamedTuple):
    """Secant estimates of the Hessian: one number (the spectral step), and one a coordinate."""

    scalar: Array
    diagonal: Array
    separable: Array
    """Whether the diagonal is the one to use."""

    @classmethod
    def uniform(cls, scalar: Array, y: Array) -> "Curvature":
        return cls(scalar, scalar + jnp.zeros_like(y), jnp.zeros_like(scalar, bool))

    @property
    def weights(self) -> Array:
        return jnp.where(self.separable, self.diagonal, self.scalar)


def norm(x: Array) -> Array:
    return jnp.abs(x).max()


def length_scale(y: Array, bounds: Bounds) -> Array:
    """The size of y or, if that is 0, of the bounds."""
    return jnp.where(norm(y) > 0, norm(y), _size_of(bounds))


def _size_of(bounds: Bounds) -> Array:
    sizes = [norm(jnp.where(jnp.isfinite(bound), bound, 0)) for bound in jax.tree.leaves(bounds)]
    largest = functools.reduce(jnp.maximum, sizes)
    return jnp.where(largest > 0, largest, 1)


def enter(evaluate: Any, project: Any, y0: Array, bounds: Bounds) -> tuple[Point, Optimum]:
    """A feasible start. If that is on or too near a pole, the box is shrunk until it is not."""
    one = jnp.ones(1, y0.dtype)
    entry = project(y0, one, bounds)
    width = jnp.minimum(bounds.upper - bounds.lower, jnp.maximum(norm(entry.y), _size_of(bounds)))

    def retreat(state: Any) -> Any:
        margin = state[1] * width
        inner = bounds._replace(lower=bounds.lower + margin, upper=bounds.upper - margin)
        return evaluate(project(y0, one, inner).y), state[1] / 4

    def outside(state: Any) -> Array:
        point, eps = state[0], rounding.eps(y0.dtype)
        curvature = norm(point.gradient) / length_scale(point.y, bounds)
        usable = point.finite & (curvature < eps * rounding.max_level(y0.dtype))
        return entry.ok[0] & ~usable & (state[1] > eps)

    start = (evaluate(entry.y), jnp.full_like(entry.y[0], 0.25))
    return jax.lax.while_loop(outside, retreat, start)[0], entry


def local_curvature(evaluate: Any, start: Point, bounds: Bounds) -> tuple[Array, Array]:
    """From a short probe, and whether the objective bends down there."""
    length = length_scale(start.y, bounds)
    distance = length * rounding.eps(length.dtype) ** (1 / 3)
    downhill = jnp.where(start.gradient > 0, -distance, distance)
    probe = evaluate(jnp.clip(start.y + downhill, bounds.lower, bounds.upper))
    s, change = probe.y - start.y, probe.gradient - start.gradient
    measured = _secant(s, change)
    guess = jnp.where(norm(start.gradient) > 0, norm(start.gradient), 1) / length
    usable = probe.finite & (measured > 0) & (measured < jnp.inf)
    at_a_maximum = (
        (norm(start.gradient) == 0) & probe.finite & (measured < 0) & (probe.value < start.value)
    )
    return jnp.where(usable, measured, guess), at_a_maximum


def _secant(s: Array, change: Array) -> Array:
    """s . change / s . s, without squaring the scale."""
    unit = s / norm(s)
    return (unit * change).sum() / (unit * s).sum()


def bends_down(here: Point, ahead: Point, size: Array, steepest: Array) -> Array:
    """Whether the slope along a step fell by more than rounding explains."""
    s, eps = ahead.y - here.y, rounding.eps(size.dtype)
    fall = -_secant(s, ahead.gradient - here.gradient) * norm(s)
    visible = fall * norm(s) > eps * jnp.abs(here.value)
    return (norm(s) > eps ** (1 / 3) * size) & (fall > eps ** (1 / 3) * steepest) & visible


def next_curvature(old: Curvature, here: Point, ahead: Point, size: Array) -> Curvature:
    """The estimates after a step from `here` to `ahead`.

    A nearly separable objective is far better served by a secant for each coordinate. It is used
    only while it predicts the change of the gradient much better than one number does.
    """
    s, change, eps = ahead.y - here.y, ahead.gradient - here.gradient, rounding.eps(size.dtype)
    measured = _secant(s, change)
    scalar = jnp.where(measured > 0, measured, old.scalar / GROWTH)
    # A step of more than 1 / eps times y would leave nothing of y in z.
    least = eps * norm(jnp.where(s != 0, here.gradient, 0)) / size
    scalar = jnp.maximum(scalar, jnp.maximum(least, rounding.tiny(s.dtype)))

    own = change / s
    usable = (own > 0) & (jnp.abs(s) > rounding.BOUND_ULPS**2 * eps * jnp.abs(here.y))
    diagonal = jnp.clip(jnp.where(usable, own, old.diagonal), scalar / SPREAD, scalar * SPREAD)

    misses = jnp.abs(change - old.diagonal * s) - jnp.abs(change - scalar * s) / 2
    return Curvature(scalar, diagonal, (misses.sum() < 0) & (measured > 0))


def line_search(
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

    def attempt(y: Array, share: Array, backtracks: Array) -> Any:
        there = evaluate(y)
        return there, share, acceptable(there, share), backtracks

    def backtrack(state: Any) -> Any:
        there, share, _, backtracks = state
        rise = there.value - here.value + share * descent
        factor = jnp.where(there.finite & (rise > 0), share * descent / (2 * rise), 0.25)
        share *= jnp.clip(factor, 1e-3, 0.5)
        return attempt(here.y + share * direction, share, backtracks + 1)

    def rejected(state: Any) -> Array:
        return ~skip & ~state[2] & (state[3] < MAX_BACKTRACKS)

    start = attempt(target, jnp.ones_like(descent), jnp.zeros_like(descent, jnp.int32))
    there, _, accepted, _ = jax.lax.while_loop(rejected, backtrack, start)
    return there, accepted & (norm(there.y - here.y) > 0)
