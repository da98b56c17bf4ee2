"""The derivative of a minimiser, by the implicit function theorem on the active limits.

It exists if the function is smooth and strictly convex on their face. Both are tested.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlac._core import rounding
from jaxlac._problem.solution import Status
from jaxlac._solvers.cuts.problem import Minimum, Problem

# The test for a kink takes the slope at so many pairs of opposite points.
PAIRS = 3
# Their distance is so many times Newton's last step.
NEWTON_STEPS = 2
# It is at most that at which the cost rises by GAPS gaps, and at least that over NEAREST.
GAPS, NEAREST = 4, 64
# At a kink its change misses what the Hessian predicts by more than this share.
MISMATCH = 0.2


def limits_at(problem: Problem, found: Minimum) -> tuple[Array, Array]:
    """The excess of y over every limit, and their multipliers."""
    limits, cuts, parts, y = problem.task.limits, found.support, problem.function.parts, found.y
    domain = problem.function.excess(cuts.labels, y)
    excess = [limits.rows @ y - limits.most, limits.lower - y, y - limits.upper]
    excess.append(jnp.where(cuts.labels >= parts, domain, -jnp.inf))
    multipliers = [found.multipliers, found.reduced.clip(0), (-found.reduced).clip(0)]
    multipliers.append(jnp.where(cuts.labels >= parts, cuts.weights, 0))
    return jnp.concatenate(excess), jnp.concatenate(multipliers)


def _slope(problem: Problem, x: Array) -> Array:
    parts = problem.function.parts
    every = jnp.arange(parts, dtype=jnp.int32), jnp.tile(x, (parts, 1)), jnp.ones(parts, x.dtype)
    return jax.grad(problem.function.planes, 3)(*every, x)


class Local(NamedTuple):
    """The optimality conditions near a point, as linear maps."""

    point: Array
    is_smooth: Array
    is_active: Array
    multipliers: Array
    hessian: Array
    onto_limits: Array
    """From a change of the limits' excess to a move that undoes it."""
    moves: Array
    """Its columns span the moves on the face. They are conjugate, and each has curvature 1."""
    step: Array
    """Newton's, in those moves."""

    @classmethod
    def of(cls, problem: Problem, found: Minimum) -> "Local":
        """A gap leaves y uncertain by its square root, so this is taken a Newton step further."""
        task = problem.task
        terms = jnp.abs(found.value) + found.slope_scale @ jnp.abs(found.y)
        noise = found.value - found.bound + task.precision * terms
        noise = jnp.maximum(noise, rounding.safe_min(noise.dtype) ** 0.5)

        def advance(x: Array, _: None) -> tuple[Array, Local]:
            local = cls._at(x, problem, found, noise)
            return jnp.clip(x + local.moves @ local.step, *task.limits[:2]), local

        both = jax.lax.scan(advance, found.y, length=2)[1]
        local, (first, last) = (
            jax.tree.map(lambda x: x[1], both),
            jnp.linalg.norm(both.step, axis=1),
        )
        # Without a kink the minimum is within half of this, in the moves.
        furthest = jnp.sqrt(2 * GAPS * noise)
        length = jnp.clip(NEWTON_STEPS * last, furthest / NEAREST, furthest)
        is_smooth = both.is_smooth.all() & (first <= furthest) & (found.status == Status.OK.value)
        is_smooth &= local._has_no_kink(problem, length)
        maps = ("multipliers", "hessian", "onto_limits", "moves")
        masked = {name: jnp.where(is_smooth, getattr(local, name), 0) for name in maps}
        return local._replace(is_smooth=is_smooth, **masked)

    @classmethod
    def _at(cls, x: Array, problem: Problem, found: Minimum, noise: Array) -> "Local":
        """Here `is_smooth` says only that the Hessian is positive definite on the face."""
        hessian, slope = jax.jacrev(lambda x: (_slope(problem, x),) * 2, has_aux=True)(x)
        # The curvature of an entry is 1 in this unit. Without any, its slope sets the unit.
        diagonal, scale = (
            _finite(hessian.diagonal()),
            jnp.where(found.slope_scale > 0, found.slope_scale, 1),
        )
        unit = jnp.where(diagonal > 0, jax.lax.rsqrt(diagonal), jnp.sqrt(noise) / scale)

        excess, multipliers = limits_at(problem, found)
        normals = jax.jacrev(lambda y: limits_at(problem, found._replace(y=y))[0])(found.y)
        is_active, normals, lengths = _active(excess, multipliers, normals, unit, found.y)
        inverse, identity = (
            jnp.linalg.pinv(normals, _resolved(x.dtype)),
            jnp.eye(len(x), dtype=x.dtype),
        )
        face = identity - inverse @ normals
        # An entry that its bound holds may have an infinite curvature.
        is_free = jnp.linalg.norm(face, axis=1) > _resolved(x.dtype)
        hessian = jnp.where(is_free[:, None], _finite(hessian), 0)
        values, vectors = jnp.linalg.eigh(
            face @ (unit[:, None] * hessian * unit - identity) @ face + identity
        )
        moves = jnp.where(is_free, unit, 0)[:, None] * (face @ vectors) * jax.lax.rsqrt(values)
        return cls(
            point=x,
            is_smooth=values[0] > _resolved(x.dtype) * values[-1],
            is_active=is_active,
            multipliers=jnp.where(is_active, multipliers, 0),
            hessian=hessian,
            onto_limits=-unit[:, None] * inverse / lengths,
            moves=moves,
            step=-_finite(slope) @ moves,
        )

    def _has_no_kink(self, problem: Problem, length: Array) -> Array:
        """A kink that holds the minimum is nearer than this length, so the points straddle it."""
        rng, x = np.random.default_rng(0), self.point
        draws = rng.choice([-1, 1], (PAIRS, len(x))) * rng.uniform(0.7, 1.4, (PAIRS, len(x)))
        steps = length * draws.astype(x.dtype) @ self.moves.T
        points = jnp.clip(x + jnp.concatenate([steps, -steps]), *problem.task.limits[:2])
        slopes = jax.lax.map(lambda x: _slope(problem, x), points)
        expected = (points[:PAIRS] - points[PAIRS:]) @ self.hessian.T
        missed = jnp.where(self.moves.any(axis=1), slopes[:PAIRS] - slopes[PAIRS:] - expected, 0)
        return (jnp.abs(missed @ self.moves) <= 2 * MISMATCH * length).all()

    def conditions(self, problem: Problem, found: Minimum) -> tuple[Array, Array]:
        """The slope of the Lagrangian, and the excess over the active limits."""

        def excess(y: Array) -> Array:
            return jnp.where(self.is_active, limits_at(problem, found._replace(y=y))[0], 0)

        values, pull_back = jax.vjp(excess, self.point)
        return _slope(problem, self.point) + pull_back(self.multipliers)[0], values

    def move(self, d_slope: Array, d_excess: Array) -> Array:
        forced = self.onto_limits @ d_excess
        d_slope = jnp.where(self.moves.any(axis=1), d_slope, 0) + self.hessian @ forced
        return forced - self.moves @ (d_slope @ self.moves)


def _active(
    excess: Array, multipliers: Array, normals: Array, unit: Array, y: Array
) -> tuple[Array, Array, Array]:
    """Which limits hold y, their normals in these units with length 1, and the lengths before."""
    touches = -excess <= _resolved(y.dtype) * jnp.abs(normals) @ jnp.abs(y)
    lengths = jnp.linalg.norm(normals * unit, axis=1)
    lengths = jnp.where(lengths > 0, lengths, 1)
    normals = normals * unit / lengths[:, None]
    # A limit that y is short of counts if, without it, y would go beyond it.
    presses = (multipliers > 0) & (touches | (-excess / lengths <= multipliers * lengths))
    # An equality holds y even if neither side presses.
    opposite = (normals @ normals.T < _resolved(y.dtype) - 1) & touches
    is_active = presses | (touches & opposite.any(axis=1) & ~(opposite & presses).any(axis=1))
    return is_active, _finite(jnp.where(is_active[:, None], normals, 0)), lengths


def _resolved(dtype: np.dtype) -> float:
    """A share below this may be rounding."""
    return max(rounding.KKT_ULPS * rounding.eps(dtype), 1e-10)


def _finite(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)
