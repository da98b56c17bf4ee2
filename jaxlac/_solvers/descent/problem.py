"""One problem of `minimize`, as both kinds of step see it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._backends.interface import Backend
from jaxlac._backends.select import BackendChoice
from jaxlac._core import rounding
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.optimum import Optimum
from jaxlac._problem.prepared import PreparedCost
from jaxlac._solvers.descent.steps import Point, norm
from jaxlac.costs import Quadratic

RUNNING = -1


class MinimizeOptions(NamedTuple):
    """The static choices of one call."""

    backend: BackendChoice
    spectral: bool
    max_steps: int
    history: bool
    first_order_steps: int = 100
    """A problem that takes more is ill-conditioned, and needs Newton steps."""


class Descent(NamedTuple):
    optimum: Optimum
    point: Point
    residual: Array
    weights: Array
    """An estimate of the Hessian's diagonal."""
    steepest: Array
    """The largest gradient on the way."""
    history: Array


class Problem(NamedTuple):
    fun: Callable[[Array], Array]
    bounds: Bounds
    tol: Array
    """The error in y, relative to its size, that the steps aim for."""
    accuracy: Array
    """The error that is accepted if rounding keeps them from that."""
    options: MinimizeOptions
    backend: Backend

    def evaluate(self, y: Array) -> Point:
        return Point(y, *jax.value_and_grad(self.fun)(y))

    def project(self, z: Array, weights: Array, bounds: Bounds) -> Optimum:
        return self.backend.search(PreparedCost(Quadratic(z, weights)), bounds, z.shape[-1])

    def size(self, y: Array, first: Array) -> Array:
        """What errors are relative to. The start counts a little, in case the answer is 0."""
        floor = jnp.maximum(rounding.eps(y.dtype) * first, rounding.safe_min(y.dtype))
        return jnp.maximum(norm(y), floor)


def recorded(history: Array, count: Array, value: Array) -> Array:
    return jnp.where(jnp.arange(len(history), dtype=count.dtype) == count, value, history)


def diverges(here: Point, ahead: Point) -> Array:
    """Whether y is out of reach, or still growing as the gradient underflows."""
    dtype, slope = here.y.dtype, norm(ahead.gradient)
    faded = (slope > 0) & (slope < rounding.near_underflow(dtype))
    growing = norm(ahead.y) > norm(here.y) * (1 + rounding.eps(dtype) ** 0.5)
    return (norm(ahead.y) >= rounding.max_argument(dtype)) | (faded & growing)
