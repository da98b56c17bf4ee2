"""A store and its two compiled costs, as the one call that cpu/storage/driver.h takes."""

import jax.numpy as jnp
from jax import Array

from jaxlac._backends.cost_compiler.routines import MAX_PARAMETERS, UntranslatableError, program_of
from jaxlac._backends.native.bindings.abi import (
    OPERANDS,
    STORAGE_OPERANDS,
    Operation,
    StoreLayout,
    storage_scratch_bytes,
)
from jaxlac._backends.native.bindings.assembly import assemble
from jaxlac._backends.native.bindings.calls import Call
from jaxlac._core import rounding
from jaxlac._problem.schedule import Schedule, StorageProblem, merged

RESULTS = (*Schedule._fields, "value", "slope", "stock_slope", "residual")


def compiled_store(problem: StorageProblem, n: int) -> tuple[Call, list[Array]]:
    dtype, flow, stock = problem.inflow.dtype, problem.flow.bounds, problem.stock.bounds
    named = {
        **{"lower": flow.lower, "upper": flow.upper},
        **{"stock_lower": stock.lower, "stock_upper": stock.upper},
        **{"retention": problem.retention, "inflow": problem.inflow, "start": problem.start},
        "status": problem.status.astype(dtype),
    }
    layout: list[int] = []
    words: list[int] = []
    parameters: list[Array] = []
    intervals = 0
    for name, term in zip(("flow", "stock"), problem.terms, strict=True):
        program, given = program_of(term.cost, n, dtype, with_inverse=False), 0
        if runs := term.breakpoints(name == "flow"):
            table = merged(runs, is_sorted_later=True)
            named[f"{name}_breakpoints"] = jnp.reshape(table, (*table.shape[:-2], -1))
            given = table.shape[-2]
        switches = program.traits.switches
        is_exact = term.is_exact(switches)
        # The other breakpoints are 0, those that the kernel finds, and those of a refinement.
        found = switches * (3 if program.traits.hidden_switches else 1)
        own = given + found + 2 + (0 if is_exact else 2 * rounding.SPACINGS + 4)
        layout += [len(StoreLayout._fields) + len(words), is_exact, given, own]
        words += assemble(program)
        parameters += program.arrays(dtype)
        intervals += own
    if len(parameters) > MAX_PARAMETERS:
        raise UntranslatableError(f"their formulas read more than {MAX_PARAMETERS} arrays")
    operands = {STORAGE_OPERANDS.index(name): x for name, x in named.items() if x is not None}
    operands |= dict(enumerate(parameters, len(OPERANDS)))
    header = StoreLayout(storage_scratch_bytes(n, intervals, problem.is_cyclic), *map(int, layout))
    call = Call(Operation.SOLVE_STORE, n, tuple(operands), RESULTS, (*header, *words), False)
    return call, list(operands.values())
