"""The kernel as a back end."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxlac._backends.contract import Projection
from jaxlac._backends.cpu.calls import Operation, call
from jaxlac._backends.rounds import driver
from jaxlac._backends.rounds.search import Response, Search
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.cost import Cost, family_of
from jaxlac._problem.optimum import Optimum


@dataclasses.dataclass(frozen=True)
class Kernel:
    """A `SweepBackend` for CPU. It solves a cost that has a family in one call."""

    needs_strict_convexity = False

    def project(self, z: Array, weights: Array, bounds: Bounds, n: int) -> Projection:
        operands = {**bounds._asdict(), "center": z, "weights": weights}
        return Projection(**call(Operation.QUADRATIC, n, Projection._fields, **operands))

    def solve(self, cost: Cost, bounds: Bounds, n: int) -> Optimum:
        if (family := family_of(cost, bounds.lower.dtype)) is None:
            return driver.solve(cost, bounds, n, self)
        operation = Operation[type(family).__name__.upper()]
        return Optimum(
            **call(operation, n, Optimum._fields, **bounds._asdict(), **family._asdict())
        )

    def misfit(self, y: Array, level: Array, terms: Array, bounds: Bounds) -> Array:
        operands = {**bounds._asdict(), "y": y, "level": level, "terms": terms}
        return call(Operation.MISFIT, y.shape[-1], ("misfit",), **operands)["misfit"]

    def running_sum(self, x: Array) -> Array:
        return call(Operation.RUNNING_SUM, x.shape[-1], ("sums",), terms=x)["sums"]

    def block_ratio(self, x: Array, weight: Array, active: Array) -> Array:
        operands = {"terms": x, "weights": weight, "active": active}
        return call(Operation.BLOCK_RATIO, active.shape[-1], ("ratio",), **operands)["ratio"]

    def check(self, bounds: Bounds, n: int) -> Array:
        return call(Operation.CHECK, n, ("status",), **bounds._asdict())["status"]

    def advance(self, search: Search, response: Response, bounds: Bounds, round: Array) -> Search:
        operands = {**bounds._asdict(), **search._asdict(), **response._asdict()}
        operands["round"] = jnp.asarray(round, search.trial.dtype)[None]
        return Search(**call(Operation.ADVANCE, search.trial.shape[-1], Search._fields, **operands))

    def refine(self, z: Array, weights: Array, bounds: Bounds) -> Array:
        operands = {**bounds._asdict(), "center": z, "weights": weights}
        return call(Operation.REFINE, z.shape[-1], ("y",), **operands)["y"]

    def settle(
        self, y: Array, level: Array, left: Array, right: Array, pins: Array, bounds: Bounds
    ) -> tuple[Array, Array]:
        operands = {"y": y, "level": level, "left": left, "right": right, "pins": pins}
        found = call(
            Operation.SETTLE, y.shape[-1], ("level", "active"), **bounds._asdict(), **operands
        )
        return found["level"], found["active"]
