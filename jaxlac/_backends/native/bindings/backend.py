"""A kernel as a back end."""

import abc
import dataclasses
import logging
from collections.abc import Hashable
from typing import Any

import numpy as np
from jax import Array

from jaxlac._backends.cost_compiler.routines import Program, UntranslatableError, program_of
from jaxlac._backends.interface import Projection
from jaxlac._backends.jax.backend import JaxBackend
from jaxlac._backends.jax.rounds import driver
from jaxlac._backends.jax.rounds.search import Response, Search
from jaxlac._backends.kkt.status import solve_and_check
from jaxlac._backends.native.bindings.abi import (
    OPERANDS,
    Operation,
    storage_scratch_bytes,
)
from jaxlac._backends.native.bindings.calls import Call, Target, routine
from jaxlac._core.arrays import Shape
from jaxlac._core.fast_paths import FastPath
from jaxlac._problem import families
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.optimum import CheckedOptimum, Optimum
from jaxlac._problem.prepared import PreparedCost
from jaxlac._problem.schedule import QuadraticStore, Schedule

LOG = logging.getLogger("jaxlac")


def _quadratic_operands(cost: PreparedCost, bounds: Bounds) -> dict[str, Any]:
    """The operands of a cost that is a projection, which has a sweep of its own."""
    family = cost.family(bounds.lower.dtype)
    return family._asdict() if isinstance(family, families.Quadratic) else {}


@dataclasses.dataclass(frozen=True)
class NativeBackend(abc.ABC):
    """A `SweepBackend` whose operations are FFI calls. A compiled cost is solved in one call."""

    needs_strict_convexity = False

    @abc.abstractmethod
    def _encode(self, program: Program, dtype: np.dtype) -> Hashable:
        """The program as this kernel takes it."""

    @staticmethod
    @abc.abstractmethod
    def _describe(call: Call, dtype: np.dtype, batch: Shape) -> Target: ...

    @abc.abstractmethod
    def sweep_round(
        self, search: Search, response: Response, bounds: Bounds, round: Array
    ) -> Search: ...

    @abc.abstractmethod
    def recover_active_set(
        self, y: Array, level: Array, left: Array, right: Array, pins: Array, bounds: Bounds
    ) -> tuple[Array, Array]: ...

    def _call(
        self,
        operation: Operation,
        n: int,
        results: tuple[str, ...],
        program: Program | None = None,
        /,
        **operands: Array | None,
    ) -> dict[str, Array]:
        """The named results. The first operand's dtype is that of all floats; None is left out."""
        given = {OPERANDS.index(name): x for name, x in operands.items() if x is not None}
        code, integer = None, False
        if program is not None:
            dtype = given[0].dtype
            given |= dict(enumerate(program.arrays(dtype), len(OPERANDS)))
            code, integer = self._encode(program, dtype), program.traits.integer
        call = Call(operation, n, tuple(given), results, code, integer)
        return dict(zip(results, routine(call, self._describe)(*given.values()), strict=True))

    def project(self, z: Array, weights: Array, bounds: Bounds, n: int) -> Projection:
        operands = {**bounds._asdict(), "center": z, "weights": weights}
        return Projection(**self._call(Operation.PROJECT, n, Projection._fields, **operands))

    def solve(
        self, cost: PreparedCost, bounds: Bounds, valid: Array | None, n: int
    ) -> CheckedOptimum:
        dtype = bounds.lower.dtype
        try:
            program = program_of(cost, n, dtype)
        except UntranslatableError as error:
            LOG.info("the cost runs round by round, outside the kernel: %s", error)
            if cost.traits.integer or not FastPath.NATIVE_ROUNDS.enabled:
                return JaxBackend().solve(cost, bounds, valid, n)
            return solve_and_check(cost, bounds, valid, n, self)
        LOG.info("the cost runs in the kernel, as one call")
        operands = {**bounds._asdict(), "valid": None if valid is None else valid.astype(dtype)}
        operands |= _quadratic_operands(cost, bounds)
        found = self._call(
            Operation.SOLVE,
            n,
            (*Optimum._fields, "value", "slope", "residual"),
            program,
            **operands,
        )
        return CheckedOptimum(Optimum(*(found.pop(name) for name in Optimum._fields)), **found)

    def search(self, cost: PreparedCost, bounds: Bounds, n: int) -> Optimum:
        if quadratic := _quadratic_operands(cost, bounds):
            return Optimum(
                **self._call(Operation.PROJECT, n, Optimum._fields, **bounds._asdict(), **quadratic)
            )
        if cost.traits.integer:
            return JaxBackend().search(cost, bounds, n)
        return driver.solve(cost, bounds, n, self)

    def prefix_kkt_residual(self, y: Array, level: Array, terms: Array, bounds: Bounds) -> Array:
        operands = {**bounds._asdict(), "y": y, "level": level, "terms": terms}
        return self._call(
            Operation.PREFIX_KKT_RESIDUAL, y.shape[-1], ("prefix_kkt_residual",), **operands
        )["prefix_kkt_residual"]

    def running_sum(self, x: Array) -> Array:
        return self._call(Operation.RUNNING_SUM, x.shape[-1], ("sums",), terms=x)["sums"]

    def block_ratio(self, x: Array, weight: Array, active: Array) -> Array:
        operands = {"terms": x, "weights": weight, "active": active}
        return self._call(Operation.BLOCK_RATIO, active.shape[-1], ("ratio",), **operands)["ratio"]

    def check_feasibility(self, bounds: Bounds, n: int) -> Array:
        return self._call(Operation.CHECK_FEASIBILITY, n, ("status",), **bounds._asdict())["status"]

    def project_unchecked(self, z: Array, weights: Array, bounds: Bounds) -> Array:
        operands = {**bounds._asdict(), "center": z, "weights": weights}
        return self._call(Operation.PROJECT_UNCHECKED, z.shape[-1], ("y",), **operands)["y"]

    def solve_kkt_system(
        self, force: Array, supply: Array, rate: Array, active: Array
    ) -> tuple[Array, Array]:
        operands = {"force": force, "supply": supply, "rate": rate, "active": active}
        found = self._call(
            Operation.SOLVE_KKT_SYSTEM, active.shape[-1], ("move", "price"), **operands
        )
        return found["move"], found["price"]

    def solve_quadratic_store(self, store: QuadraticStore) -> Schedule:
        intervals, rows = store.flow.intervals + store.stock.intervals, store.as_rows()
        scratch = storage_scratch_bytes(store.n, intervals, store.start is None)
        operation, operands = Operation.SOLVE_QUADRATIC_STORE, tuple(range(len(rows)))
        call = Call(operation, store.n, operands, Schedule._fields, (scratch,), False)
        return Schedule(*routine(call, self._describe)(*rows))
