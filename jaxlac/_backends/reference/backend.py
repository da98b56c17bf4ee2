"""Algorithm 1 as a back end. It finds y and the pins; the passes of a sweep do the rest."""

import dataclasses
import functools
from collections.abc import Sequence

from jax import Array

from jaxlac._backends.interface import Projection
from jaxlac._backends.jax.rounds import driver
from jaxlac._backends.jax.rounds.search import SOLVED, SweepBackend
from jaxlac._backends.jax.scans import quadratic
from jaxlac._backends.kkt.status import solve_and_check
from jaxlac._backends.reference import host, traced
from jaxlac._problem import families
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.optimum import CheckedOptimum, Optimum
from jaxlac._problem.prepared import PreparedCost
from jaxlac._problem.schedule import QuadraticStore, Schedule


@dataclasses.dataclass(frozen=True)
class DualBackend:
    """A `Backend` that solves with it as a JAX program."""

    passes: SweepBackend
    sign: int
    """+1 where the prefixes are bounded from above, and -1 from below."""

    needs_strict_convexity = True

    def project(self, z: Array, weights: Array, bounds: Bounds, n: int) -> Projection:
        return Projection.of(quadratic.solve(z, weights, bounds, n, _project_on_host))

    def solve(
        self, cost: PreparedCost, bounds: Bounds, valid: Array | None, n: int
    ) -> CheckedOptimum:
        return solve_and_check(cost, bounds, valid, n, self)

    def search(self, cost: PreparedCost, bounds: Bounds, n: int) -> Optimum:
        method = functools.partial(traced.algorithm_1, sign=self.sign)
        return driver.solve(cost, bounds, n, self.passes, method)

    def check_feasibility(self, bounds: Bounds, n: int) -> Array:
        return self.passes.check_feasibility(bounds, n)

    def project_unchecked(self, z: Array, weights: Array, bounds: Bounds) -> Array:
        return self.passes.project_unchecked(z, weights, bounds)

    def prefix_kkt_residual(self, y: Array, level: Array, terms: Array, bounds: Bounds) -> Array:
        return self.passes.prefix_kkt_residual(y, level, terms, bounds)

    def running_sum(self, x: Array) -> Array:
        return self.passes.running_sum(x)

    def solve_kkt_system(
        self, force: Array, supply: Array, rate: Array, active: Array
    ) -> tuple[Array, Array]:
        return self.passes.solve_kkt_system(force, supply, rate, active)

    def block_ratio(self, x: Array, weight: Array, active: Array) -> Array:
        return self.passes.block_ratio(x, weight, active)

    def solve_quadratic_store(self, store: QuadraticStore) -> Schedule:
        return self.passes.solve_quadratic_store(store)


class CallbackBackend(DualBackend):
    """Runs it in NumPy for every cost that NumPy can evaluate."""

    def search(self, cost: PreparedCost, bounds: Bounds, n: int) -> Optimum:
        family = cost.family(bounds.lower.dtype)
        if family is None:
            return super().search(cost, bounds, n)
        if isinstance(family, families.Quadratic):
            return quadratic.solve(family.center, family.weights, bounds, n, _project_on_host)
        status = self.passes.check_feasibility(bounds, n)
        y, level, pins, steps = host.solve(family, bounds, status == 0, n)
        return driver.conclude(cost, y, level, pins, bounds, status, steps, self.passes)


def _project_on_host(z: Array, weights: Array, bounds: Bounds, ok: Array) -> Sequence[Array]:
    y, level, pins, steps = host.solve(families.Quadratic(z, weights), bounds, ok, z.shape[-1])
    return y, level, pins | SOLVED, steps
