"""The kernel as a back end."""

import dataclasses
import logging
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlac._backends.contract import Projection
from jaxlac._backends.cpu.calls import Operation, call
from jaxlac._backends.programs.routines import UntranslatableError, program_of
from jaxlac._backends.rounds import driver
from jaxlac._backends.rounds.search import Response, Search
from jaxlac._backends.scans.backend import Scans
from jaxlac._backends.verdict.judge import judged
from jaxlac._problem import families
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.cost import Cost, family_of
from jaxlac._problem.optimum import Answer, Optimum

LOG = logging.getLogger("jaxlac")


def _scores(cost: Cost, bounds: Bounds) -> dict[str, Any]:
    """The operands of a cost that is a projection, which has a sweep of its own."""
    family = family_of(cost, bounds.lower.dtype)
    return family._asdict() if isinstance(family, families.Quadratic) else {}


@dataclasses.dataclass(frozen=True)
class Kernel:
    """A `SweepBackend` for CPU. It solves a cost that has a program in one call."""

    needs_strict_convexity = False

    def project(self, z: Array, weights: Array, bounds: Bounds, n: int) -> Projection:
        operands = {**bounds._asdict(), "center": z, "weights": weights}
        return Projection(**call(Operation.PROJECT, n, Projection._fields, **operands))

    def solve(self, cost: Cost, bounds: Bounds, valid: Array | None, n: int) -> Answer:
        dtype = bounds.lower.dtype
        try:
            program = program_of(cost, n, dtype)
        except UntranslatableError as error:
            LOG.info("the cost runs round by round, outside the kernel: %s", error)
            return (
                Scans().solve(cost, bounds, valid, n)
                if cost._whole
                else judged(cost, bounds, valid, n, self)
            )
        LOG.info("the cost runs in the kernel, as one call")
        operands = {**bounds._asdict(), "valid": None if valid is None else valid.astype(dtype)}
        operands |= _scores(cost, bounds)
        found = call(
            Operation.SOLVE, n, (*Optimum._fields, *Answer._fields[1:]), program, **operands
        )
        return Answer(Optimum(*(found.pop(name) for name in Optimum._fields)), **found)

    def search(self, cost: Cost, bounds: Bounds, n: int) -> Optimum:
        if scores := _scores(cost, bounds):
            return Optimum(
                **call(Operation.PROJECT, n, Optimum._fields, **bounds._asdict(), **scores)
            )
        if cost._whole:
            return Scans().search(cost, bounds, n)
        return driver.solve(cost, bounds, n, self)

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
