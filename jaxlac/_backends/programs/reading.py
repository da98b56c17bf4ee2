"""From a jaxpr to a graph. What does not depend on the arguments is left for XLA to compute."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxlac._backends.programs.graph import Graph, Leaf, Node, Op
from jaxlac._backends.programs.operations import translate
from jaxlac._core.equations import CALLS, WITH_RULES, apply, body

LOOKUPS = ("jaxlac_rank", "jaxlac_take")


@dataclasses.dataclass(eq=False)
class Call:
    """An equation on values from outside the kernel. It runs only if a result is needed."""

    eqn: core.JaxprEqn
    owner: core.Jaxpr
    inputs: Sequence["Outside"]

    @functools.cached_property
    def results(self) -> list[Any]:
        return apply(self.eqn, self.owner, [x.array for x in self.inputs])


@dataclasses.dataclass(eq=False)
class Outside:
    source: Any
    """An array, or the `Call` that has it among its results."""
    index: int = 0

    @property
    def array(self) -> Array:
        return self.source.results[self.index] if isinstance(self.source, Call) else self.source


class Value(NamedTuple):
    node: Node
    outside: Outside | None = None
    """None if it depends on an argument."""


class Reader:
    """Reads jaxprs whose arguments and results all have one shape."""

    def __init__(self, shape: Sequence[int]) -> None:
        self.graph, self._shape = Graph(), tuple(shape)
        self._known: dict[Any, Sequence[Value]] = {}

    def read(self, traced: core.ClosedJaxpr) -> list[Node]:
        arguments = [Value(self.graph.leaf(Leaf.ARGUMENT, i)) for i in range(len(traced.in_avals))]
        if traced.effects:
            return [self.graph.leaf(Leaf.UNKNOWN, "a side effect")] * len(traced.out_avals)
        return [value.node for value in self._run(traced, arguments)]

    def _run(self, program: Any, arguments: Sequence[Value]) -> Sequence[Value]:
        jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
        known = dict(zip(jaxpr.constvars, map(self._given, constants), strict=False))
        known |= dict(zip(jaxpr.invars, arguments, strict=True))

        def read(atoms: Any) -> list[Value]:
            return [self._literal(x) if isinstance(x, core.Literal) else known[x] for x in atoms]

        for eqn in jaxpr.eqns:
            known.update(zip(eqn.outvars, self._step(eqn, jaxpr, read(eqn.invars)), strict=True))
        return read(jaxpr.outvars)

    def _step(self, eqn: core.JaxprEqn, owner: core.Jaxpr, inputs: list[Value]) -> Sequence[Value]:
        name = eqn.primitive.name
        if name in WITH_RULES and (own := body(eqn).jaxpr.debug_info.func_name).startswith(
            "jaxlac_"
        ):
            constants = eqn.params["num_consts"]
            if not all(x.outside for x in inputs):
                name, inputs = own, inputs[constants:]
                eqn = eqn.replace(invars=eqn.invars[constants:])
        elif name in (*CALLS, *WITH_RULES):
            return self._run(body(eqn), inputs)
        if all(x.outside for x in inputs):
            return self._outside(name, eqn, owner, inputs)
        nodes = [x.node for x in inputs]
        if name in LOOKUPS:
            table = inputs[0].outside, eqn.invars[0].aval.shape[-1]  # type: ignore[attr-defined]
            nodes[0] = self.graph.leaf(Leaf.PARAMETER, table) if table[0] else nodes[0]
        moving = [var for var, x in zip(eqn.invars, inputs, strict=True) if not x.outside]
        elementwise = all(x.aval.shape == self._shape for x in (*moving, *eqn.outvars))  # type: ignore[attr-defined]
        node = translate(name, eqn, nodes) if elementwise and len(eqn.outvars) == 1 else None
        lost = next((x for x in nodes if x.kind is Leaf.UNKNOWN), None)
        return [Value(lost or node or self.graph.leaf(Leaf.UNKNOWN, name))] * len(eqn.outvars)

    def _outside(
        self, name: str, eqn: core.JaxprEqn, owner: core.Jaxpr, inputs: list[Value]
    ) -> Sequence[Value]:
        sources: list[Any] = [x.outside for x in inputs]
        key = eqn.primitive, tuple(sources), tuple(eqn.params.items())
        if key not in self._known:
            call = Call(eqn, owner, sources)
            found = [self._parameter(Outside(call, i)) for i in range(len(eqn.outvars))]
            if len(found) == 1 and (plain := self._plainly(name, eqn, [x.node for x in inputs])):
                found = [Value(plain, found[0].outside)]
            self._known[key] = found
        return self._known[key]

    def _plainly(self, name: str, eqn: Any, nodes: list[Node]) -> Node | None:
        """The result as a constant, or as a parameter that there is already and that broadcasts."""
        result = eqn.outvars[0].aval
        if not nodes:
            return None
        if nodes[0].constant is None and name in ("reshape", "squeeze", "broadcast_in_dim"):
            last_axes = tuple(range(result.ndim - eqn.invars[0].aval.ndim, result.ndim))
            return nodes[0] if eqn.params.get("broadcast_dimensions") == last_axes else None
        if (node := translate(name, eqn, nodes)) is None or isinstance(node.kind, Op):
            return None
        if node.constant is None or not jnp.issubdtype(result.dtype, jnp.floating):
            return node
        with np.errstate(over="ignore"):
            return self.graph.number(result.dtype.type(node.constant))

    def _parameter(self, outside: Outside) -> Value:
        return Value(self.graph.leaf(Leaf.PARAMETER, (outside, 0)), outside)

    def _given(self, array: Any) -> Value:
        return self._known.setdefault(id(array), [self._parameter(Outside(array))])[0]

    def _literal(self, literal: Any) -> Value:
        if literal.aval.shape or jnp.issubdtype(literal.aval.dtype, jnp.complexfloating):
            return self._given(literal.val)
        node = self.graph.number(np.asarray(literal.val, literal.aval.dtype))
        return self._known.setdefault((node, literal.aval), [Value(node, Outside(literal.val))])[0]
