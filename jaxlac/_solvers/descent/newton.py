"""Newton steps on the active face: they end a run of `minimize`, and measure its error.

docs/algorithms.md describes the steps and the stopping tests.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._core import rounding
from jaxlac._core.arrays import chosen, if_needed
from jaxlac._problem.optimum import BOX_BITS, FREE, Optimum, first_failure
from jaxlac._problem.solution import Status
from jaxlac._solvers.descent import hessian
from jaxlac._solvers.descent.conjugate import RESOLVED_ULPS, Solve
from jaxlac._solvers.descent.faces import Slacks
from jaxlac._solvers.descent.line_search import line_search
from jaxlac._solvers.descent.problem import RUNNING, Descent, Problem, diverges, recorded
from jaxlac._solvers.descent.steps import Point, bends_down, norm
from jaxlac._solvers.descent.subproblem import JITTER_ULPS, Subproblem

# A step is an estimate of the error, and on a flat minimum such as y**8 it is a seventh of it.
SAFETY = 8
# So many short steps in a row, each with rounding errors of its own, confirm an answer.
CONFIRMATIONS = 3
# A step shrinks if it is at most this share of the last. On y**16 the share is 15 / 16.
SHRINKS = 0.95
# After so many steps that neither shrink nor lower the value, the run has stalled.
PATIENCE = 8
# A stalled run has sampled its rounding well, so its steps may be this many times the accuracy.
STEADY = 3


class Step(NamedTuple):
    """A Newton step, and what came of it."""

    solve: Solve
    direction: Array
    ahead: Point
    length: Array
    short: Array
    """Whether it puts the minimum on the face within the accuracy, where there is curvature."""
    flat: Array
    """Whether a direction without curvature was left out of it."""
    bent: Array
    """The coordinates whose curvature it changed."""
    grows: Array
    """Whether one of those moved further than in the step before."""
    gradient: Array
    """The best estimate of the gradient at the minimum on the face."""


class StepHistory(NamedTuple):
    """What is remembered of earlier Newton steps."""

    direction: Array
    lowest: Array
    shortest: Array
    """The shortest step since the value last fell."""
    longest: Array
    """The longest step since one last shrank; infinite if one gave no estimate of the error."""
    taken: Array
    confirmed: Array
    """Short steps in a row."""
    flat: Array
    """How many steps were short but for a flat direction, since y last moved."""
    idle: Array
    met_flat: Array
    """Whether any step has left out a direction without curvature."""

    def after(self, step: Step, advanced: Array, blocked: Array, moved: Array) -> "StepHistory":
        shrank = step.length < SHRINKS * self.shortest
        # Steps that are long by chance can also be short by chance, so each demands two more short
        # ones.
        doubt = jnp.where(
            advanced, 0, jnp.minimum(self.confirmed, 0) - jnp.where(shrank | blocked, 0, 2)
        )
        error = jnp.where(step.solve.converged & ~step.flat & ~step.grows, step.length, jnp.inf)
        idle = jnp.where(shrank | advanced, 0, jnp.where(blocked, self.idle, self.idle + 1))
        # Where y is not unique, noise may release a bound that then blocks, again and again. Such a
        # run has shown enough once it stalls.
        flat = jnp.where(idle > PATIENCE, CONFIRMATIONS, self.flat + 1)
        flat = jnp.where(step.short & step.flat, flat, self.flat)
        return StepHistory(
            step.direction,
            jnp.minimum(self.lowest, step.ahead.value),
            jnp.where(advanced, step.length, jnp.minimum(self.shortest, step.length)),
            jnp.where(shrank | advanced, error, jnp.maximum(self.longest, error)),
            self.taken + 1,
            jnp.where(step.short & ~step.flat, self.confirmed + 1, doubt),
            jnp.where(advanced | moved, 0, flat),
            idle,
            self.met_flat | step.flat,
        )


class Newton(NamedTuple):
    problem: Problem
    first: Array
    """The size of the start."""

    def run(self, found: Descent) -> Descent:
        """Goes on where gradient projection has left the status RUNNING."""
        zero, y = jnp.zeros_like(found.optimum.steps[0]), found.point.y
        face = Slacks.of(y, self.problem.bounds, self.problem.backend).holding(found.optimum.active)
        never = jnp.full_like(y[0], jnp.inf)
        history = StepHistory(
            jnp.zeros_like(y), found.point.value, never, never, zero, zero, zero, zero, zero > 0
        )
        return jax.lax.while_loop(
            lambda state: state[0].optimum.status[0] == RUNNING,
            lambda state: self._advance(*state),
            (found, face, history),
        )[0]

    def _advance(
        self, old: Descent, face: Array, earlier: StepHistory
    ) -> tuple[Descent, Array, StepHistory]:
        problem, here, count = self.problem, old.point, old.optimum.steps
        eps, size = rounding.eps(here.y.dtype), problem.size(here.y, self.first)
        accuracy, tol = problem.accuracy * size / SAFETY, problem.tol * size
        local = Subproblem.of(problem, here, face, size, earlier.taken)
        probing = earlier.flat >= CONFIRMATIONS
        step = self._step(local, accuracy, probing, earlier.direction)
        ahead, solve = step.ahead, step.solve

        # A step that was stopped adds constraints to the face. After any other, the steepest
        # direction that stays in the set says which to let go.
        slacks = Slacks.of(ahead.y, problem.bounds, problem.backend).on_pins(face)
        level, release, strict = self._release(local, step, slacks)

        def stopped() -> Array:
            leaves = local.slacks.max_step(step.direction, face) < 1
            return jnp.where(leaves, slacks.with_blocking(step.direction, face), face)

        with_blocking = if_needed(~step.short, stopped, face)
        blocked = (with_blocking != face).any()

        move = ahead.y - here.y
        fell = ahead.value < earlier.lowest - rounding.BOUND_ULPS * eps * jnp.abs(here.value)
        moved = norm(move) > accuracy
        advanced = fell & (moved | blocked | step.grows)
        history = earlier.after(step, advanced, blocked, moved)

        # One step is enough if the problem is too well conditioned for rounding to mislead it.
        left = norm(local.along(ahead.gradient)) / solve.least
        well_conditioned = SAFETY * eps * solve.most * size <= accuracy * solve.least
        near = step.short | (local.separable & (step.length <= problem.tol**0.5 * size))
        certain = strict & near & ~step.flat & ~step.bent.any() & well_conditioned & (left <= tol)
        repeated = (history.confirmed >= CONFIRMATIONS) & (
            (step.length <= tol) | (history.idle > 0)
        )
        # y is not unique if a gap lies between no curvature and the least that there is.
        has_spectral_gap = solve.converged & (solve.least > RESOLVED_ULPS * eps * solve.most)
        # Short steps are not counted, so they have a limit of their own.
        patience = jnp.where(history.met_flat, 3 * PATIENCE, PATIENCE)
        stalled = (history.idle > patience) | (history.taken > 4 * count[0] + 200)

        status = first_failure(
            (probing & has_spectral_gap, Status.OK),
            (probing, Status.INACCURATE),
            (certain | repeated, Status.OK),
            (bends_down(here, ahead, size, old.steepest), Status.NOT_CONVEX),
            (diverges(here, ahead), Status.UNBOUNDED),
            (~step.short & (count >= problem.options.max_steps), Status.MAX_STEPS),
            (
                stalled & ((history.longest <= STEADY * accuracy) | self._is_zero(step, local)),
                Status.OK,
            ),
            (stalled & (norm(move) < step.length / 16), Status.MAX_STEPS),
            (stalled, Status.INACCURATE),
            (True, RUNNING),
        )
        stays = probing | (status[0] == Status.MAX_STEPS.value)
        point, count = chosen(stays, here, ahead), jnp.where(stays | step.short, count, count + 1)
        found = Descent(
            Optimum(point.y, level, release, status, count),
            point,
            jnp.where(probing, old.residual, jnp.where(certain, left, step.length) / size),
            local.weights,
            jnp.maximum(old.steepest, norm(point.gradient)),
            recorded(old.history, count, point.value),
        )
        return found, jnp.where(blocked, with_blocking, release), history

    def _step(self, local: Subproblem, accuracy: Array, probing: Array, last: Array) -> Step:
        solve = local.minimum(STEADY * accuracy, probing)
        # The part of the step without curvature is long, and mostly noise. It is left out until the
        # rest has converged, and then followed only if the objective surely falls along it.
        rest = solve.x - solve.resolved
        long = (norm(rest) > accuracy) | ~solve.converged
        flat_part = if_needed(long, lambda: local.is_flat(rest, solve.most), long)
        ready = flat_part & (norm(solve.resolved) <= accuracy)
        follows = if_needed(ready, lambda: local.surely_falls(rest), ready)
        share = jnp.where(follows, jnp.minimum(SAFETY * local.size / norm(rest), 1), 0)
        direction = jnp.where(flat_part, solve.resolved + share * rest, solve.x)
        direction, flat = jnp.where(probing, 0, direction), flat_part & ~follows
        short = (norm(direction) <= accuracy) & (solve.converged | flat)
        ahead = line_search(self.problem, local, direction, short)
        length = jnp.maximum(norm(direction), norm(ahead.y - local.here.y))

        # Beside a pole steps are short however far the answer is. But they change the curvature,
        # and they grow.
        image, extent = local.product(direction), jnp.abs(direction)
        change = hessian.linearise(self.problem.fun, ahead.y, local.size)(direction) - image
        bent = jnp.abs(change) > (local.weights * extent + jnp.abs(image)) / 4
        bent &= extent > 2 * jnp.abs(local.jitter)
        grows = (bent & (extent > SHRINKS * jnp.abs(last))).any()
        short &= (length <= accuracy) & ~grows

        # After a short step the subproblem knows the multipliers better than the gradient does,
        # in which the greatest curvature magnifies the rounding of y.
        gradient = jnp.where(short, local.gradient + image, ahead.gradient)
        return Step(solve, direction, ahead, length, short, flat, bent, grows, gradient)

    def _release(self, local: Subproblem, step: Step, slacks: Slacks) -> tuple[Array, Array, Array]:
        """The levels and the active set of the steepest direction that stays in the set.

        Also says whether that is the face itself, with every multiplier well above rounding.
        """
        problem, face, weights, gradient = self.problem, local.face, local.weights, step.gradient
        scaled = jnp.where(face & BOX_BITS == FREE, gradient / weights, 0)
        level = problem.backend.block_ratio(scaled, 1 / weights, face)
        noise = JITTER_ULPS * rounding.eps(level.dtype) * (step.solve.most + 1) * local.size
        strict = slacks.strictly_complementary(face, gradient, level, noise * weights)

        def steepest() -> tuple[Array, Array]:
            cone = problem.project(-gradient / weights, weights, slacks.cone(problem.bounds))
            return cone.level, cone.active

        return *if_needed(~strict, steepest, (level, face)), strict

    def _is_zero(self, step: Step, local: Subproblem) -> Array:
        """Whether y is 0 but for rounding. Its error is then relative to the start or value."""
        natural = jnp.sqrt(jnp.abs(step.ahead.value) / local.weights.max())
        noise = rounding.KKT_ULPS * rounding.eps(natural.dtype)
        return norm(step.ahead.y) + step.length <= noise * jnp.maximum(self.first, natural)
