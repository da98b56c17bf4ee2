"""The functions of a cost that a kernel calls, compiled into one graph."""

import enum
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._backends.cost_compiler.graph import Leaf, Node, Op, in_order
from jaxlac._backends.cost_compiler.operations import one_of
from jaxlac._backends.cost_compiler.reader import Reader
from jaxlac._backends.cost_compiler.symbolic_inverse import guesses
from jaxlac._backends.cost_compiler.terms import size_of_terms
from jaxlac._core.fast_paths import FastPath
from jaxlac._problem.prepared import PreparedCost

MAX_PARAMETERS = 64


class Routine(enum.IntEnum):
    """Each comment gives the routine's arguments, then its results."""

    SLOPE = 0  # y: the slope
    SLOPE_AND_CURVATURE = 1  # y: the slope and the curvature
    VALUE_AND_SLOPE = 2  # y: the value and the slope
    INVERSE = 3  # a level: y and its rate, or for a piecewise-linear cost a `Breakpoint`; optional
    GUESS = 4  # a level: two places at which a search for y may start; it may be missing
    KKT_TERMS = 5  # y: the value, the slope and the size of its terms
    # These are missing unless the answer is checked by values.
    VALUE = 6  # y: the value
    ERROR = 7  # y: the value, the slope and `Cost._error`
    SWITCH = 8  # y and an index: that one of `Cost._steps_to_switches`, and the size of its terms


class KernelTraits(NamedTuple):
    """The traits of a cost that a kernel reads, and whether its slope's formula has a condition."""

    piecewise_linear: bool
    integer_breakpoints: bool
    integer: bool
    may_kink: bool
    may_have_poles: bool
    may_jump: bool
    has_callable: bool
    hidden_switches: bool
    switches: int
    """How many the routine SWITCH has."""


class Program(NamedTuple):
    traits: KernelTraits
    routines: Mapping[Routine, tuple[Node, ...]]
    parameters: list[Node]

    def arrays(self, dtype: Any) -> list[Array]:
        """The parameters, each of shape (*batch, any length). A table's columns lie end to end."""
        found = []
        for outside, count in (x.detail for x in self.parameters):
            x = jnp.array(outside.array, dtype, ndmin=1, copy=False)
            found.append(x.reshape(*x.shape[:-2], x.shape[-2] * count) if count else x)
        return found


class UntranslatableError(Exception):
    """The cost does something that a kernel cannot. The message says what."""


def program_of(cost: PreparedCost, n: int, dtype: Any, with_inverse: bool = True) -> Program:
    shape = cost.shape(n)

    def formulas(x: Array) -> dict[str, Any]:
        inverse: Any = None
        if with_inverse:
            inverse = cost.breakpoint(x) if cost.traits.piecewise_linear else cost.inverse(x)
        if inverse is not None and not cost.traits.piecewise_linear:
            inverse = inverse, cost.rate(x, inverse)
        return {
            "value": cost.value(x),
            "slope": cost.slope(x),
            "curvature": 0.0 if cost.traits.piecewise_linear else cost.curvature(x),
            "terms": None if cost.has_callable else cost.slope_terms(x),
            "inverse": inverse,
            "error": cost.error(x) if cost.structure.needs_value_check else None,
            "switches": cost.steps_to_switches(x),
        }

    example = jax.ShapeDtypeStruct(shape, dtype)
    if jax.sharding.get_abstract_mesh().explicit_axes and not cost.has_callable:
        # y must be split among the devices as the cost's arrays are.
        placed = jax.eval_shape(cost.value, jax.ShapeDtypeStruct((n,), dtype))
        example = example.update(sharding=placed.sharding)
    traced, types = jax.make_jaxpr(formulas, return_shape=True)(example)
    reader = Reader(shape, dtype, as_written=cost.has_callable)
    found = jax.tree.unflatten(jax.tree.structure(types), reader.read(traced))
    value, slope = found["value"], found["slope"]
    searched = (
        with_inverse
        and found["inverse"] is None
        and not cost.traits.piecewise_linear
        and FastPath.SYMBOLIC_INVERSE.enabled
    )
    # A switch that cannot be compiled mixes coordinates, so it is not one of a separable cost.
    switches = [x for x in found["switches"] if x.kind is not Leaf.UNKNOWN]
    which, sizes = reader.graph.leaf(Leaf.ARGUMENT, 1), list(map(size_of_terms, switches))
    routines = {
        Routine.SLOPE: (slope,),
        Routine.SLOPE_AND_CURVATURE: (slope, found["curvature"]),
        Routine.VALUE_AND_SLOPE: (value, slope),
        Routine.INVERSE: found["inverse"],
        Routine.GUESS: searched and guesses(slope, reader.graph.leaf(Leaf.ARGUMENT, 0)),
        Routine.KKT_TERMS: (value, slope, found["terms"] or size_of_terms(slope)),
        Routine.VALUE: found["error"] and (value,),
        Routine.ERROR: found["error"] and (value, slope, found["error"]),
        Routine.SWITCH: switches and (one_of(which, x) for x in (switches, sizes)),
    }
    given = {routine: tuple(results) for routine, results in routines.items() if results}
    nodes = in_order(x for results in given.values() for x in results)
    if unknown := [x.detail for x in nodes if x.kind is Leaf.UNKNOWN]:
        raise UntranslatableError(f"it applies {unknown[0]} to y")
    parameters = [x for x in nodes if x.kind is Leaf.PARAMETER]
    if len(parameters) > MAX_PARAMETERS:
        raise UntranslatableError(f"its formulas read more than {MAX_PARAMETERS} arrays")
    conditions = (Op.LT, Op.LE, Op.EQ, Op.NE, Op.SIGN, Op.FLOOR, Op.RANK)
    may_jump = cost.traits.piecewise_linear or (
        cost.traits.may_kink and any(x.kind in conditions for x in in_order([slope]))
    )
    shared = {name: x for name, x in cost.traits._asdict().items() if name in KernelTraits._fields}
    traits = KernelTraits(
        **shared,
        may_jump=may_jump,
        has_callable=cost.has_callable,
        hidden_switches=cost.structure.hidden_switches,
        switches=len(switches),
    )
    return Program(traits, given, parameters)
