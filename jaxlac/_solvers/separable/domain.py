"""Where a cost lets y be: its domain and its masks."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array

from jaxlac._problem.constraints import Constraints
from jaxlac._problem.cost import Cost
from jaxlac._problem.diagnose import Rule


def within_domain(cost: Cost, constraints: Constraints) -> Constraints:
    (start, end), lower, upper = cost._domain(), constraints.lower, constraints.upper
    if start is not None:
        lower = start if lower is None else jnp.where(start > lower, start, lower)
    if end is not None:
        upper = end if upper is None else jnp.where(end < upper, end, upper)
    return constraints._replace(lower=lower, upper=upper)


def masked(cost: Cost, constraints: Constraints) -> Constraints:
    """The set with y as far as infinite slopes push it. If no bound stops it, that side is NaN."""
    for *_, floor, ceiling in cost._pushes():
        lower, upper = _box(constraints)
        # A box that is empty or NaN is kept so, for the check to find.
        raised = jnp.where(floor < upper, floor, jnp.where(upper < jnp.inf, upper, jnp.nan))
        lower = jnp.where((floor > lower) & (lower <= upper), raised, lower)
        lowered = jnp.where(ceiling > lower, ceiling, jnp.where(lower > -jnp.inf, lower, jnp.nan))
        upper = jnp.where((ceiling < upper) & (lower <= upper), lowered, upper)
        constraints = constraints._replace(lower=lower, upper=upper)
    return constraints


def mask_rules(cost: Cost, constraints: Constraints) -> Iterator[Rule]:
    lower, upper = _box(constraints)
    for name, values, floor, ceiling in cost._pushes():
        loose = (jnp.minimum(floor, upper) == jnp.inf) | (jnp.maximum(ceiling, lower) == -jnp.inf)
        yield Rule(name, values, ~loose, "finite where no bound holds it")


def _box(constraints: Constraints) -> tuple[Array, Array]:
    lower, upper = constraints.lower, constraints.upper
    return jnp.asarray(-jnp.inf if lower is None else lower), jnp.asarray(
        jnp.inf if upper is None else upper
    )
