"""A scalar linear-quadratic control problem. Twin: common/storage/chain.h, which explains it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._core import rounding

CHAIN_ULPS = 4


class Vertex(NamedTuple):
    x: Array
    slope: Array


class Quadratic(NamedTuple):
    """A cost whose slope is `intercept + curvature * x`. If it is held, its range is one point."""

    low: Array
    high: Array
    intercept: Array
    curvature: Array

    @classmethod
    def through(cls, a: Vertex, b: Vertex) -> "Quadratic":
        """The one whose slope's graph is the segment from a to b."""
        bends = (a.slope != b.slope) & (a.x != b.x)
        steepest = rounding.max_level(a.x.dtype) / 64
        curvature = jnp.where(bends, jnp.minimum((b.slope - a.slope) / (b.x - a.x), steepest), 0)
        x, slope = (jnp.where(-a.slope < b.slope, *ends) for ends in zip(a, b, strict=True))
        return cls(a.x, b.x, slope - curvature * x, curvature)

    def with_slopes(self, least: Array, most: Array, terms: Array) -> "Quadratic":
        """The same, on the part of its range that has these slopes, to rounding."""
        margin = CHAIN_ULPS * rounding.eps(terms.dtype) * (terms + jnp.abs(self.intercept))
        low, high = (
            jnp.where(
                self.curvature > 0,
                _clamp((slope - self.intercept) / self.curvature, self.low, self.high),
                end,
            )
            for slope, end in ((least - margin, self.low), (most + margin, self.high))
        )
        return self._replace(low=low, high=high)


class Stage(NamedTuple):
    scale: Array
    shift: Array
    control: Quadratic
    state: Quadratic


def solve_chain(stages: Stage, first_state: Array, final_slope: Array) -> tuple[Array, Array]:
    """The controls and the states of one row, whose stages lie along the only axis."""

    def back(carry: Any, stage: Stage) -> Any:
        (later, aim, pinned), (scale, shift, control, own) = carry, stage
        pinned, aim = pinned | (own.low == own.high), _clamp(aim, own.low, own.high)
        low, high = (
            jnp.where(pinned, aim, _clamp(x, own.low, own.high)) for x in (later.low, later.high)
        )
        to_go = Quadratic(
            low, high, later.intercept + own.intercept, later.curvature + own.curvature
        )

        intercept, curvature = to_go.intercept, to_go.curvature
        held, total = control.low == control.high, curvature + control.curvature
        slopes = -intercept - curvature * high, -intercept - curvature * low
        narrow = control.with_slopes(*slopes, jnp.abs(intercept))
        is_settled = ~pinned & (curvature < rounding.eps(low.dtype) ** 0.4 * control.curvature)
        least = jnp.where(is_settled, narrow.low, control.low)
        most = jnp.where(is_settled, narrow.high, control.high)
        share = jnp.where(total > 0, control.curvature / total, 1)
        blend = share * intercept - jnp.where(total > 0, curvature / total, 0) * control.intercept
        aimed = -control.intercept - control.curvature * aim
        intercept = jnp.where(
            held, intercept + curvature * control.low, jnp.where(pinned, aimed, blend)
        )
        curvature = jnp.where(
            held, curvature, jnp.where(pinned, control.curvature, share * curvature)
        )
        earlier = Quadratic(
            (low - most - shift) / scale,
            (high - least - shift) / scale,
            scale * (intercept + curvature * shift),
            scale * scale * curvature,
        )
        return (earlier, (aim - control.low - shift) / scale, pinned & held), to_go

    def forth(state: Array, both: tuple[Stage, Quadratic]) -> Any:
        (scale, shift, control, own), cost = both
        drift, total = scale * state + shift, control.curvature + cost.curvature
        force = -control.intercept - cost.intercept - cost.curvature * drift
        chosen = _clamp(jnp.where(total > 0, force / total, 0), cost.low - drift, cost.high - drift)
        chosen = _clamp(chosen, control.low, control.high)
        state = drift + chosen
        allowed = rounding.eps(state.dtype) * (jnp.abs(drift) + jnp.abs(chosen))
        state = _clamp(_clamp(state, cost.low, cost.high), state - allowed, state + allowed)
        state = _clamp(state, own.low, own.high)
        return state, (chosen, state)

    zero = jnp.zeros_like(stages.control.low[0])
    last = Quadratic(zero - jnp.inf, zero + jnp.inf, zero + final_slope, zero)
    to_go = jax.lax.scan(back, (last, zero, zero > 0), stages, reverse=True)[1]
    return jax.lax.scan(forth, zero + first_state, (stages, to_go))[1]


def _clamp(x: Array, low: Array, high: Array) -> Array:
    """A NaN gives `low`."""
    return jnp.minimum(jnp.where(x > low, x, low), high)
