"""The objective near y, to second order, and the step to its minimum on a face."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._core import rounding
from jaxlac._core.arrays import if_needed
from jaxlac._solvers.descent import hessian
from jaxlac._solvers.descent.conjugate import Solve, conjugate_gradients
from jaxlac._solvers.descent.faces import Slacks, along_face
from jaxlac._solvers.descent.problem import Problem
from jaxlac._solvers.descent.steps import Point, norm

# Moving y by this much changes how its gradient is rounded.
JITTER_ULPS = 16
# Rounding errors rarely give this many gradients the same directional derivative.
SAMPLES = 4
# Rounding a singular matrix leaves it curvatures of about an epsilon of its greatest.
FLAT_ULPS = 2
# A direction without curvature is followed for this many times the size of y.
FAR = 1000.0


class Subproblem(NamedTuple):
    here: Point
    face: Array
    slacks: Slacks
    size: Array
    gradient: Array
    """Taken beside y and extrapolated to it, so that its rounding differs from step to step."""
    sample: Callable[[Array], Array]
    """Gives further such gradients, each with its own rounding errors."""
    jitter: Array
    product: hessian.Product
    weights: Array
    separable: Array
    """Whether the weights are the Hessian."""
    along: Callable[[Array], Array]

    @classmethod
    def of(
        cls, problem: Problem, here: Point, face: Array, size: Array, draw: Array
    ) -> "Subproblem":
        """`draw` picks the random signs."""
        y, eps = here.y, rounding.eps(here.y.dtype)
        slacks = Slacks.of(y, problem.bounds, problem.backend).on_pins(face)
        beside = _beside(y, slacks, size, SAMPLES * draw)
        product = hessian.linearise(problem.fun, beside, size)

        def sample(index: Array | int) -> Array:
            point = _beside(y, slacks, size, SAMPLES * draw + index)
            gradient = jax.grad(problem.fun)(point) - product(point - y)
            # A gradient much larger than its change rounds the same way at every sample, so perturb
            # it.
            return gradient + eps / 2 * jnp.abs(gradient) * jnp.roll(jnp.sign(point - y), 1)

        gradient = sample(0)
        sizes, diagonal = hessian.scaling(product, y)
        weights = _positive(sizes, gradient, size)
        separable = diagonal & (weights == sizes).all()
        along = along_face(problem.backend.block_ratio, face, weights)
        return cls(
            here,
            face,
            slacks,
            size,
            gradient,
            sample,
            beside - y,
            product,
            weights,
            separable,
            along,
        )

    def minimum(self, accuracy: Array, probing: Array) -> Solve:
        """The Newton step.

        If `probing`, a solve with a random right-hand side instead, which reveals the extreme
        curvatures on the face.
        """
        eps = rounding.eps(self.size.dtype)

        def enough(x: Array, shrunk: Array) -> Array:
            """A long step need not be exact, and one that leaves the set will be cut anyway."""
            leaves = self.slacks.max_step(x, self.face) < 1
            return (leaves | (shrunk < eps)) & (norm(x) > accuracy) & ~probing

        def search() -> Solve:
            spread = jnp.sqrt(self.weights) * jnp.sqrt(self.weights.min())
            random = self.size * self.along(
                spread * hessian.signs(self.weights, 2 * hessian.PROBES)
            )
            gradient = jnp.where(probing, self.product(random), self.gradient)
            # A direction of low curvature is hidden by the residual of a high one, so solve very
            # tightly. A probe that lies mostly in flat directions is rounded as much as any other.
            shrunk = norm(self.weights * self.along(gradient) / spread) / norm(
                self.weights * random / spread
            )
            of_probe = rounding.BOUND_ULPS / jnp.where((shrunk > 0) & (shrunk < 1), shrunk, 1)
            rtol = eps * jnp.where(probing, of_probe, rounding.minimize_accuracy(self.size.dtype))
            far = FAR * self.size
            return conjugate_gradients(
                self.product, self.along, self.weights, gradient, rtol, far, enough
            )

        x, one = -self.along(self.on_face(self.gradient)), jnp.ones_like(self.size)
        direct = self.separable & ~probing & (norm(x) < FAR * self.size)
        return if_needed(~direct, search, Solve(x, x, direct, one, one))

    def is_flat(self, x: Array, most: Array) -> Array:
        """Whether the curvature along x is within the rounding of the greatest, `most`."""
        x, noise = x / norm(x), FLAT_ULPS * rounding.eps(x.dtype) * most
        return (x * self.product(x)).sum() <= noise * (self.weights * x * x).sum()

    def surely_falls(self, x: Array) -> Array:
        """Whether the objective falls along x, by several roundings of its gradient alike."""
        x, eps = x / norm(x), rounding.eps(x.dtype)
        slopes = jax.vmap(lambda i: (x * self.on_face(self.sample(i))).sum())(
            jnp.arange(SAMPLES, dtype=jnp.int32)
        )
        least, spread = -slopes.max(), slopes.max() - slopes.min()
        return (spread < least / 8) & (least > eps * jnp.abs(x * self.gradient).sum())

    def on_face(self, gradient: Array) -> Array:
        """A gradient without the multipliers, whose rounding would swamp a slope along the face."""
        return self.weights * self.along(gradient)


def _beside(y: Array, slacks: Slacks, size: Array, draw: Array) -> Array:
    """A few floats from y in each coordinate: inward on a bound, and never far towards one."""
    signs = hessian.signs(y, -1 - draw)
    side = jnp.where(slacks.below == 0, 1, jnp.where(slacks.above == 0, -1, signs))
    extent = JITTER_ULPS * rounding.eps(y.dtype) * jnp.where(y == 0, size, jnp.abs(y))
    return y + side * jnp.minimum(extent, slacks.clearance / JITTER_ULPS)


def _positive(weights: Array, gradient: Array, size: Array) -> Array:
    """A coordinate without curvature gets the weight at which its step has the size of y."""
    eps = rounding.eps(size.dtype)
    flat_part = jnp.maximum(jnp.abs(gradient), eps * norm(gradient)) / size
    weights = jnp.where(weights > 0, jnp.maximum(weights, eps * flat_part), flat_part)
    usable = (weights > rounding.tiny(size.dtype)) & (weights < jnp.inf)
    return jnp.where(
        usable, weights, jnp.where(usable.any(), jnp.where(usable, weights, 0).max(), 1)
    )
