"""How far an answer is from optimal, from y and its levels alone.

Each measure is an error over a scale. At most `KKT_ULPS` epsilons of it confirm the answer.
"""

import jax.numpy as jnp
from jax import Array

from jaxlac._backends.interface import Backend
from jaxlac._core import rounding
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.local import sides
from jaxlac._problem.optimum import Optimum
from jaxlac._problem.prepared import PreparedCost


def tolerance(dtype: jnp.dtype) -> float:
    return rounding.KKT_ULPS * rounding.eps(dtype)


def kkt_residuals(
    cost: PreparedCost, optimum: Optimum, bounds: Bounds, backend: Backend
) -> tuple[Array, Array]:
    """The residual of the constraints, and that of stationarity."""
    y, level = optimum.y, optimum.level
    terms = jnp.array(cost.slope_terms(y), y.dtype, ndmin=1)
    errors = stationarity_errors(cost, y, level, bounds, terms)
    return backend.prefix_kkt_residual(y, level, terms, bounds), errors.max(axis=-1, keepdims=True)


def stationarity_errors(
    cost: PreparedCost,
    y: Array,
    level: Array,
    bounds: Bounds,
    terms: Array,
    y_terms: Array | None = None,
) -> Array:
    """For each coordinate. `terms` and `y_terms` are the sizes of what rounds a slope and y."""
    if y_terms is None and cost.traits.may_kink:
        # A callable may add y to numbers as large as the other coordinates, and lose digits.
        y_terms = jnp.abs(y).mean(axis=-1, keepdims=True)

    def stationarity_error(side: int | Array, near: Array) -> Array:
        """How far the level is past the slope on one side of y.

        The scale includes the slope's change over the distance that the tolerance allows. That is a
        secant: beside a pole the curvature would allow any level at all.
        """
        share, slope = tolerance(y.dtype), cost.slope(near)
        slack = jnp.where(side > 0, bounds.upper - y, y - bounds.lower)
        y_tolerance = share * jnp.abs(y) + 2 * rounding.safe_min(y.dtype)
        if cost.traits.integer:
            y_tolerance = jnp.zeros_like(y)
        elif y_terms is not None:
            y_tolerance += jnp.minimum(share * y_terms, slack / 2)
        change = 0.0 if cost.traits.integer else side * (cost.slope(y + side * y_tolerance) - slope)
        scale = jnp.abs(level) + terms + jnp.where(change > 0, change / share, 0)
        error = jnp.maximum(side * (level - slope), 0) / jnp.maximum(
            scale, rounding.safe_min(y.dtype)
        )
        return jnp.where(slack > y_tolerance, jnp.where(jnp.isnan(error), jnp.inf, error), 0)

    if cost.traits.may_kink:
        return jnp.maximum(*map(stationarity_error, (-1, 1), sides(cost, y)))
    return stationarity_error(jnp.where(level > cost.slope(y), 1, -1), y)
