"""How far an answer is from optimal, judged from y and its levels alone.

Each measure is an error over a scale. At most `CONFIRMED_ULPS` epsilons of it confirm the answer.
"""

import functools

import jax.numpy as jnp
from jax import Array

from jaxlac._core import rounding
from jaxlac._core.arrays import shift
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.cost import Cost
from jaxlac._problem.local import beside
from jaxlac._problem.optimum import Optimum


def tolerance(dtype: jnp.dtype) -> float:
    return rounding.CONFIRMED_ULPS * rounding.eps(dtype)


def kkt_residual(cost: Cost, optimum: Optimum, bounds: Bounds) -> Array:
    y, level = optimum.y, optimum.level
    scale = jnp.abs(level) + cost._slope_terms(y)
    below, above = _rooms(y, bounds)
    # The level may rise only across a prefix on its upper bound, and fall only across a lower one.
    rise = _relative(shift(level, -1, 0) - level, jnp.maximum(scale, shift(scale, -1, 0)))
    errors = [-below, -above, jnp.minimum(rise, above), jnp.minimum(-rise, below)]
    errors += [_off_slope(cost, y, level, scale, bounds, side) for side in (-1, 1)]
    errors.append(_relative(jnp.maximum(bounds.lower - y, y - bounds.upper), jnp.abs(y)))
    return _worst(errors)


def infeasibility(y: Array, bounds: Bounds) -> Array:
    return _worst([-room for room in _rooms(y, bounds)])


def _rooms(y: Array, bounds: Bounds) -> tuple[Array, Array]:
    """How far each prefix is above its lower bound and below its upper, over the sum of |y|."""
    sums, (low, high) = jnp.cumsum(y, axis=-1), bounds.corridor(y.shape[-1])
    # A bound may be a running sum of bounds on y, which drifts by up to an ulp at each step.
    drift = jnp.where((y <= bounds.lower) | (y >= bounds.upper), jnp.abs(sums), 0)
    mass = (jnp.abs(y) + drift / rounding.CONFIRMED_ULPS).sum(axis=-1, keepdims=True)
    return _relative(sums - low, mass), _relative(high - sums, mass)


def _off_slope(
    cost: Cost, y: Array, level: Array, scale: Array, bounds: Bounds, side: int
) -> Array:
    """How far the level is past the slope on one side of y.

    The scale includes the slope's change over the distance that the tolerance allows. That is a
    secant: beside a pole the curvature would allow any level at all.
    """
    share, room = tolerance(y.dtype), side * ((bounds.upper if side > 0 else bounds.lower) - y)
    near = beside(y)[side > 0] if cost._may_kink else y
    reach = share * jnp.abs(y) + 2 * rounding.faint(y.dtype)
    if cost._may_kink:
        # A callable may add y to numbers as large as the other coordinates, and lose its digits.
        typical = jnp.abs(y).mean(axis=-1, keepdims=True)
        reach += jnp.minimum(share * typical, room / 2)
    slope = cost._slope(near)
    change = side * (cost._slope(y + side * reach) - slope)
    error = side * (level - slope)
    error = _relative(jnp.maximum(error, 0), scale + jnp.where(change > 0, change / share, 0))
    return jnp.where(room > reach, error, 0)


def _relative(error: Array, scale: Array) -> Array:
    # Below this scale, numbers lose digits to underflow.
    return error / jnp.maximum(scale, rounding.faint(error.dtype))


def _worst(errors: list[Array]) -> Array:
    worst = functools.reduce(jnp.maximum, errors, jnp.zeros((), errors[0].dtype))
    return jnp.where(jnp.isnan(worst), jnp.inf, worst).max(axis=-1, keepdims=True)
