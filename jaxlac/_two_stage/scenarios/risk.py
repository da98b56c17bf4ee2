"""The objective over scenarios: a mean, a conditional value at risk, or a mix of the two."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Risk(NamedTuple):
    tail: Any
    """The share of the worst scenarios, `1 - cvar`. In float32 that would lose digits."""
    weight: Any


@jax.jit
def risk_weights(
    costs: Array, probabilities: Array | None, risk: Risk | None
) -> tuple[Array, Array]:
    """Weights whose product with the costs is the objective, and the value at risk.

    Neither has a gradient in the costs. In the tail, ties share in proportion to their
    probabilities. A scenario that has failed is in the tail, so that it counts in the gradient as
    in the value.
    """
    costs = jax.lax.stop_gradient(costs)
    mass = jnp.ones_like(costs) if probabilities is None else probabilities
    total = costs.size if probabilities is None else mass.sum()
    if risk is None:
        return mass / total, jnp.zeros((), costs.dtype)
    tail = risk.tail * total
    quantile = _quantile(costs, *jax.lax.stop_gradient((mass, tail)))
    above, tied = (jnp.where(x, mass, 0) for x in (~(costs <= quantile), costs == quantile))
    worst = above + tied * (tail - above.sum()) / jnp.where(tied.sum() > 0, tied.sum(), 1)
    return (1 - risk.weight) * mass / total + risk.weight * worst / tail, quantile


def objective(costs: Array, probabilities: Array | None, risk: Risk | None) -> Array:
    """The probabilities add up to 1. A scenario that cannot occur may have failed."""
    if probabilities is None and risk is None:
        return costs.mean()
    costs = without_impossible(costs, probabilities)
    return (risk_weights(costs, probabilities, risk)[0] * costs).sum()


def scores(costs: Any, threshold: Any, risk: Risk | None) -> Any:
    """Numbers whose mean is the objective, if the threshold is the value at risk.

    For any other threshold it is more (Rockafellar and Uryasev). This takes NumPy's arrays too.
    """
    if risk is None:
        return costs
    tail = threshold + (costs - threshold).clip(min=0) / risk.tail
    return (1 - risk.weight) * costs + risk.weight * tail


def without_impossible(x: Array, probabilities: Array | None) -> Array:
    """x, with 0 for what is not finite in a scenario of probability 0."""
    if probabilities is None:
        return x
    impossible = jnp.expand_dims(probabilities == 0, range(1, x.ndim))
    return jnp.where(impossible & ~jnp.isfinite(x), 0, x)


def _quantile(costs: Array, mass: Array, tail: Array | float) -> Array:
    """The least cost with less than `tail` of the mass above it.

    It comes from bisection on the floats' bits, which unlike a sort needs only sums across devices.
    """
    width = jnp.finfo(costs.dtype).bits

    def flip(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)

    ranks = flip(jax.lax.bitcast_convert_type(costs, jnp.dtype(f"int{width}")))

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        enough = jnp.where(ranks > middle, mass, 0).sum() >= tail
        return jnp.where(enough, middle + 1, low), jnp.where(enough, high, middle)

    _, rank = jax.lax.fori_loop(0, width, halve, (ranks.min(), ranks.max()))
    return jax.lax.bitcast_convert_type(flip(rank), costs.dtype)
