"""The "jax" back end."""

import dataclasses
import functools

import jax.numpy as jnp
from jax import Array

from jaxlac._backends.interface import Projection
from jaxlac._backends.jax.rounds import driver
from jaxlac._backends.jax.scans import piecewise_linear, quadratic, sweep, vertices
from jaxlac._backends.jax.scans.active_set import recover_active_set
from jaxlac._backends.jax.scans.feasibility import check_feasibility
from jaxlac._backends.jax.scans.prefix_residual import prefix_kkt_residual
from jaxlac._backends.jax.storage import cycle, dynamic_program
from jaxlac._backends.kkt.status import solve_and_check
from jaxlac._problem import families
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.optimum import CheckedOptimum, Optimum
from jaxlac._problem.prepared import PreparedCost
from jaxlac._problem.schedule import QuadraticStore, Schedule


@dataclasses.dataclass(frozen=True)
class JaxBackend:
    """A `SweepBackend` that runs wherever JAX does."""

    needs_strict_convexity = False

    def project(self, z: Array, weights: Array, bounds: Bounds, n: int) -> Projection:
        return Projection.of(quadratic.solve(z, weights, bounds, n, sweep.search_levels))

    def solve(
        self, cost: PreparedCost, bounds: Bounds, valid: Array | None, n: int
    ) -> CheckedOptimum:
        return solve_and_check(cost, bounds, valid, n, self._for(cost))

    def search(self, cost: PreparedCost, bounds: Bounds, n: int) -> Optimum:
        family = cost.family(bounds.lower.dtype)
        if isinstance(family, families.Quadratic):
            return quadratic.solve(family.center, family.weights, bounds, n, sweep.search_levels)
        method = (
            functools.partial(piecewise_linear.search_levels, integer=cost.traits.integer)
            if cost.traits.piecewise_linear
            else None
        )
        return driver.solve(cost, bounds, n, self._for(cost), method)

    def _for(self, cost: PreparedCost) -> "JaxBackend":
        return IntegerJaxBackend() if cost.traits.integer else self

    def running_sum(self, x: Array) -> Array:
        return jnp.cumsum(x, axis=-1)

    def solve_quadratic_store(self, store: QuadraticStore) -> Schedule:
        if store.start is None:
            return cycle.closed(store)
        return dynamic_program.solve(store, store.start, store.start, 0)[0]

    block_ratio = staticmethod(sweep.block_ratio)
    solve_kkt_system = staticmethod(sweep.solve_kkt_system)
    check_feasibility = staticmethod(check_feasibility)
    prefix_kkt_residual = staticmethod(prefix_kkt_residual)
    sweep_round = staticmethod(sweep.sweep_round)
    project_unchecked = staticmethod(sweep.project_unchecked)
    recover_active_set = staticmethod(recover_active_set)


class IntegerJaxBackend(JaxBackend):
    """The passes for integer problems, whose sums are exact and get no tolerance."""

    check_feasibility = staticmethod(vertices.check_feasibility)
    prefix_kkt_residual = staticmethod(functools.partial(prefix_kkt_residual, integer=True))
    project_unchecked = staticmethod(vertices.greedy_vertex)
    recover_active_set = staticmethod(functools.partial(recover_active_set, tolerance_ulps=0))
