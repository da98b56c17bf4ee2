"""The CPU kernel as a back end."""

import ctypes
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlac._backends.cost_compiler.routines import Program, UntranslatableError
from jaxlac._backends.jax.rounds.search import Response, Search
from jaxlac._backends.native.bindings import library
from jaxlac._backends.native.bindings.abi import Operation, settings
from jaxlac._backends.native.bindings.assembly import assemble
from jaxlac._backends.native.bindings.backend import LOG, NativeBackend
from jaxlac._backends.native.bindings.calls import Call, Target, routine
from jaxlac._backends.native.bindings.store import compiled_store
from jaxlac._core.arrays import Shape
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.schedule import CheckedSchedule, Schedule, StorageProblem


class CpuBackend(NativeBackend):
    def _encode(self, program: Program, dtype: np.dtype) -> tuple[int, ...]:
        return assemble(program)

    @staticmethod
    def _describe(call: Call, dtype: np.dtype, batch: Shape) -> Target:
        # The kernel keeps levels in float64, unless they return to XLA after every round.
        # A store's searches stop at the precision of its data.
        coarse = Operation.SWEEP_ROUND, Operation.SOLVE_QUADRATIC_STORE, Operation.SOLVE_STORE
        levels = dtype if call.operation in coarse else np.float64
        attributes = {
            "operation": int(call.operation),
            "n": call.n,
            "settings": tuple(settings(dtype, levels, call.n, call.integer).values()),
            "program": call.program or (0,),
        }
        return Target(library.TARGET, attributes)

    def solve_store(self, problem: StorageProblem, n: int) -> CheckedSchedule | None:
        try:
            call, operands = compiled_store(problem, n)
        except UntranslatableError as error:
            LOG.info("the store's costs are evaluated outside the kernel: %s", error)
            return None
        LOG.info("the store runs in the kernel, as one call")
        found, count = routine(call, self._describe)(*operands), len(Schedule._fields)
        return CheckedSchedule(Schedule(*found[:count]), *found[count:])

    def nearest(self, rows: Any, limits: Any, low: Any, high: Any) -> tuple[Any, ...]:
        count, size = rows.shape
        found: Any = np.empty(size + count + 1)
        if isinstance(rows, np.ndarray):
            # A direct call has nothing to compile, whatever the shapes.
            arrays = [np.ascontiguousarray(x, float) for x in (rows, limits, low, high)]
            sizes, pointers = map(ctypes.c_int64, rows.shape), (x.ctypes for x in (*arrays, found))
            function = library.opened().jaxlac_nearest
            function.restype = ctypes.c_bool
            if not function(*sizes, *pointers):
                raise MemoryError("the native kernel could not allocate its scratch memory")
        else:
            operands = {"supply": limits, "terms": rows.ravel(), "low": low, "high": high}
            found = self._call(Operation.NEAREST, size + count + 1, ("y",), **operands)["y"]
        return found[:size], found[size:-1], found[-1] > 0

    def sweep_round(
        self, search: Search, response: Response, bounds: Bounds, round: Array
    ) -> Search:
        operands = {**bounds._asdict(), **search._asdict(), **response._asdict()}
        operands["round"] = jnp.asarray(round, search.trial.dtype)[None]
        return Search(
            **self._call(Operation.SWEEP_ROUND, search.trial.shape[-1], Search._fields, **operands)
        )

    def recover_active_set(
        self, y: Array, level: Array, left: Array, right: Array, pins: Array, bounds: Bounds
    ) -> tuple[Array, Array]:
        operands = {"y": y, "level": level, "left": left, "right": right, "pins": pins}
        found = self._call(
            Operation.RECOVER_ACTIVE_SET,
            y.shape[-1],
            ("level", "active"),
            **bounds._asdict(),
            **operands,
        )
        return found["level"], found["active"]
