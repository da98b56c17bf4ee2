"""Evaluating a jaxpr one equation at a time."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import core

CALLS = ("jit", "closed_call", "checkpoint", "remat2")
WITH_RULES = ("custom_jvp_call", "custom_vjp_call")

Notes = Sequence[Any]
"""Something that is carried along with each value; None for a value that has nothing."""
Step = Callable[[core.JaxprEqn, core.Jaxpr, Sequence[Any], Notes], tuple[Sequence[Any], Notes]]


def apply(eqn: core.JaxprEqn, owner: core.Jaxpr, inputs: Sequence[Any]) -> list[Any]:
    """The results of an equation of the jaxpr `owner`."""
    given, found = ([core.Var(x.aval) for x in side] for side in (eqn.invars, eqn.outvars))
    debug = owner.debug_info._replace(arg_names=None, result_paths=None)
    alone = core.Jaxpr(
        [], given, found, [eqn.replace(invars=[*given], outvars=found)], debug_info=debug
    )
    return jax.core.eval_jaxpr(alone, (), *inputs)


def run_with_notes(
    program: Any, values: Sequence[Any], notes: Notes, step: Step
) -> tuple[Sequence[Any], Notes]:
    """Evaluate a jaxpr, with `step` for each equation that has a note on an input."""
    jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    known = {var: (x, None) for var, x in zip(jaxpr.constvars, constants, strict=False)}
    known |= dict(zip(jaxpr.invars, zip(values, notes, strict=True), strict=True))

    def read(atoms: Any) -> tuple[Sequence[Any], Notes]:
        pairs = [(x.val, None) if isinstance(x, core.Literal) else known[x] for x in atoms]
        return [value for value, _ in pairs], [note for _, note in pairs]

    for eqn in jaxpr.eqns:
        values, notes = read(eqn.invars)
        if all(note is None for note in notes):
            values, notes = apply(eqn, jaxpr, values), [None] * len(eqn.outvars)
        elif eqn.primitive.name in CALLS:
            inner = eqn.params.get("jaxpr") or eqn.params["call_jaxpr"]
            values, notes = run_with_notes(inner, values, notes, step)
        else:
            values, notes = step(eqn, jaxpr, values, notes)
        known |= dict(zip(eqn.outvars, zip(values, notes, strict=True), strict=True))
    return read(jaxpr.outvars)
