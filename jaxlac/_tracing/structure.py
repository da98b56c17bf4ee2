"""The operations in a user's function that can make its slope misleading.

Autodiff sees one branch at a time. It cannot see a jump, such as that of `K * (y > 0)`, and a few
sampled slopes miss a narrow branch, such as the flat part of `log(clip(y, 1e-9))`.
"""

import enum
import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxlac._jax_internals.jaxprs import Jaxpr, JaxprEqn, Var, body, name_of
from jaxlac._jax_internals.primitives import (
    CALLS,
    CONVERSION,
    FLATTENING,
    HIDDEN_SWITCHES,
    KEEPS_PIECEWISE_LINEAR,
    POLES,
    ROOTS,
    SWITCHES,
    WITH_RULES,
)


class Structure(NamedTuple):
    """What a function does with its last argument, y."""

    switches: bool = False
    hidden_switches: bool = False
    """Whether a switch may be hard to find: one of many, or one that is not linear in y."""
    poles: bool = False
    """Whether it has an operation, such as a logarithm, whose slope can be infinite."""
    guards: bool = False
    """Whether it switches the argument or the result of such an operation."""
    roots: bool = False
    """Whether it takes a root, or any power that is not an integer."""
    norms: bool = False
    """Whether it takes a root of a nonlinear function, which may under- or overflow first."""
    custom_rules: bool = False
    """Whether it calls a nonlinear function with a custom derivative, which is not looked into."""

    @classmethod
    def of(cls, jaxpr: Jaxpr) -> "Structure":
        found: set[str] = set()
        _survey(jaxpr, [_Path(0)] * (len(jaxpr.invars) - 1) + [_Path.MOVES], found)
        return cls(**dict.fromkeys(found, True))

    @property
    def needs_value_check(self) -> bool:
        return self.switches or self.hidden_switches or self.norms


class _Path(enum.Flag):
    """What lies between y and a value."""

    MOVES = enum.auto()
    CURVE = enum.auto()
    FLAT = enum.auto()
    SWITCH = enum.auto()
    POLE = enum.auto()


def _survey(program: Any, paths: Sequence[_Path], found: set[str]) -> list[_Path]:
    """Adds names of `Structure` to `found`, and returns the path to each result."""
    jaxpr, none = getattr(program, "jaxpr", program), _Path(0)
    known = dict(zip(jaxpr.invars, paths, strict=True))

    def read(atoms: Any) -> list[_Path]:
        return [known.get(x, none) if isinstance(x, Var) else none for x in atoms]

    for eqn in jaxpr.eqns:
        name, given = operation_of(eqn), read(eqn.invars)
        if not (path := functools.reduce(operator.or_, given, none)):
            continue
        if name in CALLS or is_piecewise_linear_rule(eqn):
            known.update(zip(eqn.outvars, _survey(body(eqn), given, found), strict=True))
            continue
        scales = (name == "mul" and not all(given)) or (name == "div" and not given[1])
        switch = name in SWITCHES
        # The parameter "y" is the exponent of `integer_pow`.
        pole = name in POLES and not scales and eqn.params.get("y", -1) < 0
        guard = (pole and _Path.FLAT in path) or (may_flatten(eqn) and _Path.POLE in path)
        hard_to_find = switch and bool(path & (_Path.CURVE | _Path.FLAT | _Path.SWITCH))
        structure = {
            "switches": switch,
            "hidden_switches": name in HIDDEN_SWITCHES or guard or hard_to_find,
            "poles": pole,
            "guards": guard,
            "roots": name in ROOTS,
            "norms": name in ROOTS and _Path.CURVE in given[0],
            "custom_rules": name in WITH_RULES,
        }
        found.update(feature for feature, present in structure.items() if present)
        path |= none if scales or name in KEEPS_PIECEWISE_LINEAR else _Path.CURVE
        path |= _Path.FLAT if may_flatten(eqn) else _Path.POLE if pole else none
        path |= _Path.SWITCH if switch else none
        known |= dict.fromkeys(eqn.outvars, path)
    return read(jaxpr.outvars)


def is_piecewise_linear_rule(eqn: JaxprEqn) -> bool:
    """True of `relu`. Other functions with a rule, such as `softplus`, switch for accuracy only."""
    if name_of(eqn) not in WITH_RULES:
        return False
    paths = _survey(body(eqn), [_Path.MOVES] * len(eqn.invars), set())
    return not any(_Path.CURVE in path for path in paths)


def may_flatten(eqn: JaxprEqn) -> bool:
    """Whether its result can be constant over a range of its operands."""
    return operation_of(eqn) in FLATTENING or is_piecewise_linear_rule(eqn)


def operation_of(eqn: JaxprEqn) -> str:
    """The name of its primitive, except that a conversion to an integer counts as a floor."""
    name = name_of(eqn)
    converts = name == CONVERSION and is_real(eqn.invars[0])
    return "floor" if converts and not is_real(eqn.outvars[0]) else name


def is_real(atom: Any) -> bool:
    return jnp.issubdtype(atom.aval.dtype, jnp.floating)
