"""Where a cost lets y be: its domain, its masks, and the poles on its bounds."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array

from jaxlac._backends.choice import Choice
from jaxlac._core import rounding
from jaxlac._core.arrays import if_needed
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.constraints import Constraints
from jaxlac._problem.cost import Cost
from jaxlac._problem.diagnose import Rule
from jaxlac._problem.local import next_float
from jaxlac._problem.solution import Status

# Moving a bound in by this much empties a set that needs it, despite the slack of the check.
SQUEEZE_ULPS = 4 * rounding.BOUND_ULPS


def within_domain(cost: Cost, constraints: Constraints) -> Constraints:
    (start, end), lower, upper = cost._domain(), constraints.lower, constraints.upper
    if start is not None:
        lower = start if lower is None else jnp.where(start > lower, start, lower)
    if end is not None:
        upper = end if upper is None else jnp.where(end < upper, end, upper)
    return constraints._replace(lower=lower, upper=upper)


def masked(cost: Cost, constraints: Constraints) -> Constraints:
    """The set with each masked coordinate fixed on its bound. If it has none there, that is NaN."""
    if cost._linear is None:
        return constraints
    push, lower, upper, held = _push(cost, constraints)
    held = jnp.where(jnp.isinf(held), jnp.nan, held)
    # The other bound is kept where it makes the box empty or NaN, for the check to find.
    return constraints._replace(
        lower=jnp.where((push == -jnp.inf) & ~(lower > held) & ~jnp.isnan(lower), held, lower),
        upper=jnp.where((push == jnp.inf) & ~(upper < held) & ~jnp.isnan(upper), held, upper),
    )


def mask_rules(cost: Cost, constraints: Constraints) -> Iterator[Rule]:
    if cost._linear is not None:
        name, (push, *_, held) = cost._linear[0], _push(cost, constraints)
        holds = ~(jnp.isinf(push) & jnp.isinf(held))
        yield Rule(name, getattr(cost, name), holds, "finite where no bound holds it")


def _push(cost: Cost, constraints: Constraints) -> tuple[Array, Array, Array, Array]:
    """The coefficient of y, the two bounds, and the one that the coefficient pushes y to."""
    assert cost._linear is not None
    push = cost._linear[1] * jnp.asarray(getattr(cost, cost._linear[0]))
    lower, upper = (
        jnp.asarray(absent if bound is None else bound)
        for bound, absent in ((constraints.lower, -jnp.inf), (constraints.upper, jnp.inf))
    )
    return push, lower, upper, jnp.where(push > 0, lower, upper)


def off_poles(cost: Cost, y: Array, bounds: Bounds, backend: Choice) -> Array:
    """y, with each coordinate that was rounded onto a pole at the nearest float inside.

    If the set itself forces one there, y stays, and the cost there decides the status.
    """
    if not cost._may_have_poles:
        return y
    held = ((y <= bounds.lower) | (y >= bounds.upper)) & (y != 0) & (bounds.lower < bounds.upper)
    return if_needed(held.any(), lambda: _moved_in(cost, y, held, bounds, backend), y)


def _moved_in(cost: Cost, y: Array, held: Array, bounds: Bounds, backend: Choice) -> Array:
    steep = held & ~(jnp.isfinite(cost._slope(y)) & jnp.isfinite(cost(y)))
    low, high = steep & (y <= bounds.lower), steep & (y >= bounds.upper)
    margin = SQUEEZE_ULPS * rounding.eps(y.dtype) * jnp.abs(y)
    inner = bounds._replace(
        lower=jnp.where(low, jnp.minimum(y + margin, bounds.upper), bounds.lower),
        upper=jnp.where(high, jnp.maximum(y - margin, bounds.lower), bounds.upper),
    )
    n = y.shape[-1]
    roomy = backend.run(lambda chosen, inner: chosen.check(inner, n), inner) == Status.OK.value
    return jnp.where(roomy & low, next_float(y, 1), jnp.where(roomy & high, next_float(y, -1), y))
