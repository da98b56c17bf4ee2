"""The line search of a Newton step, along its projection on the face."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._core import rounding
from jaxlac._core.arrays import chosen
from jaxlac._solvers.descent.faces import face_bounds
from jaxlac._solvers.descent.problem import Problem
from jaxlac._solvers.descent.steps import SUFFICIENT_DECREASE, Point
from jaxlac._solvers.descent.subproblem import JITTER_ULPS, Subproblem

# Each backtrack divides the step by 4, so this many cross any mismatch of scale.
MAX_BACKTRACKS = 30
# After this many the step goes straight to the first bound in its way.
PROJECTED_BACKTRACKS = 7
# After a value that is not finite, a step divides the distance to a bound by at most this.
MAX_APPROACH = 64


class _Backtracking(NamedTuple):
    there: Point
    share: Array
    cautious: Array
    found: Array
    backtracks: Array


def line_search(problem: Problem, local: Subproblem, direction: Array, short: Array) -> Point:
    """Backtracks to the first acceptable point, or returns y. A `short` step is always accepted."""
    here, eps = local.here, rounding.eps(direction.dtype)
    within, pull = face_bounds(problem.bounds, local.face), local.on_face(local.gradient)
    max_step = local.slacks.max_step(direction, local.face) * (1 + JITTER_ULPS * eps)

    def acceptable(there: Point) -> Array:
        move, noise = there.y - here.y, rounding.SUM_ULPS * eps * jnp.abs(here.value)
        slope, turn = (pull * move).sum(), ((there.gradient - here.gradient) * move).sum()
        lower = there.value <= here.value + SUFFICIENT_DECREASE * slope - noise
        # Where values hardly differ, the mean of the slopes at both ends says whether it fell.
        visible = jnp.abs(there.value - here.value) > eps**0.5 * jnp.abs(here.value)
        return (slope < 0) & (lower | (turn <= -slope * jnp.where(visible, 1, 1.5)))

    def attempt(old: _Backtracking) -> _Backtracking:
        share, cautious = old.share, ~old.there.finite | old.cautious
        to_the_bound = (share > max_step) & (
            (share < 4 * max_step) | (old.backtracks >= PROJECTED_BACKTRACKS)
        )
        share = jnp.where(to_the_bound & ~cautious, max_step, share / 4)
        share = jnp.where((old.backtracks == 0) | (cautious != old.cautious), old.share, share)
        # The objective may not be finite on a bound. Then no step goes all the way there.
        lower, upper = (
            jnp.where(cautious & jnp.isfinite(end), end + (here.y - end) / MAX_APPROACH, end)
            for end in (within.lower, within.upper)
        )
        y = problem.backend.project_unchecked(
            here.y + share * direction, local.weights, within._replace(lower=lower, upper=upper)
        )
        there = problem.evaluate(y)
        found = there.finite & (short | (share == 0) | acceptable(there))
        return _Backtracking(there, share, cautious, found, old.backtracks + 1)

    one = jnp.ones_like(max_step)
    there, _, _, found, _ = jax.lax.while_loop(
        lambda line_search: ~line_search.found & (line_search.backtracks < MAX_BACKTRACKS),
        attempt,
        _Backtracking(here, one, one < 0, one < 0, jnp.zeros_like(one, jnp.int32)),
    )
    return chosen(found, there, here)
