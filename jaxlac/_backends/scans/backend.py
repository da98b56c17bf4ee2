"""The scans as a back end."""

import dataclasses
import functools

import jax.numpy as jnp
from jax import Array

from jaxlac._backends.contract import Projection
from jaxlac._backends.rounds import driver
from jaxlac._backends.scans import quadratic, stairs, sweep, vertices
from jaxlac._backends.scans.check import check
from jaxlac._backends.scans.misfit import misfit
from jaxlac._backends.scans.settle import settle
from jaxlac._backends.verdict.judge import judged
from jaxlac._problem import families
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.cost import Cost, family_of
from jaxlac._problem.optimum import Answer, Optimum


@dataclasses.dataclass(frozen=True)
class Scans:
    """A `SweepBackend` that runs wherever JAX does."""

    needs_strict_convexity = False

    def project(self, z: Array, weights: Array, bounds: Bounds, n: int) -> Projection:
        return Projection.of(quadratic.solve(z, weights, bounds, n, sweep.search_levels))

    def solve(self, cost: Cost, bounds: Bounds, valid: Array | None, n: int) -> Answer:
        return judged(cost, bounds, valid, n, self._for(cost))

    def search(self, cost: Cost, bounds: Bounds, n: int) -> Optimum:
        family = family_of(cost, bounds.lower.dtype)
        if isinstance(family, families.Quadratic):
            return quadratic.solve(family.center, family.weights, bounds, n, sweep.search_levels)
        method = (
            functools.partial(stairs.search_levels, whole=cost._whole) if cost._stepped else None
        )
        return driver.solve(cost, bounds, n, self._for(cost), method)

    def _for(self, cost: Cost) -> "Scans":
        return WholeScans() if cost._whole else self

    def running_sum(self, x: Array) -> Array:
        return jnp.cumsum(x, axis=-1)

    block_ratio = staticmethod(sweep.block_ratio)
    balance = staticmethod(sweep.balance)
    check = staticmethod(check)
    misfit = staticmethod(misfit)
    advance = staticmethod(sweep.advance)
    refine = staticmethod(sweep.refine)
    settle = staticmethod(settle)


class WholeScans(Scans):
    """The passes for whole numbers, whose sums are exact and get no allowance."""

    check = staticmethod(vertices.check)
    misfit = staticmethod(functools.partial(misfit, whole=True))
    refine = staticmethod(vertices.fill)
    settle = staticmethod(functools.partial(settle, slack_ulps=0))
