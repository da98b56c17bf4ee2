"""Integers that a function closes over, and that JAX has silently wrapped to 32 bits.

A trace holds only the wrapped numbers. So the large integers are sought among the objects that the
function refers to, and their wrapped values in its trace.
"""

import functools
import gc
import itertools
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxlac._core.arrays import fits
from jaxlac._jax_internals.jaxprs import Literal

ADVICE = "Make it a float, as with .astype(float) or 5e9"
# The search goes outwards from the function, and ends after so many objects.
MOST_OBJECTS = 200


def require_unwrapped(function: Any, traced: Any, name: str) -> None:
    for given in _arrays(function):
        if fits(given):
            continue
        given = np.ravel(given)
        wrapped = given.astype(jax.dtypes.canonicalize_dtype(given.dtype))
        for x in _numbers(traced):
            candidates = wrapped.astype(x.dtype)
            lost = given[(wrapped != given) & np.isin(candidates, x)]
            if lost.size and np.isin(x, candidates).all():
                raise ValueError(
                    f"{name} computes with the integer {lost[0]}, which JAX wraps to 32 bits. "
                    + ADVICE
                )


def _arrays(function: Any) -> Iterator[Any]:
    """The arrays of NumPy and pandas that it can reach."""
    found, seen = [function], {id(function)}
    names: set[str] = set()
    for x in found:
        if isinstance(x, np.ndarray | np.generic):
            yield x
            continue
        if isinstance(x, types.FunctionType):
            names.update(_names_in(x.__code__))
        new = {id(other): other for other in _referents(x, names) if id(other) not in seen}
        found += itertools.islice(new.values(), MOST_OBJECTS - len(found))
        seen.update(new)


def _names_in(code: types.CodeType) -> list[str]:
    """Its globals and attributes, with those of the comprehensions and functions inside it."""
    inner = (x for x in code.co_consts if isinstance(x, types.CodeType))
    return [*code.co_names, *(name for x in inner for name in _names_in(x))]


def _referents(x: Any, names: set[str]) -> list[Any]:
    """Of a module or a class, only the attributes with these names count."""
    if isinstance(x, jax.Array):
        return []
    if isinstance(x, type | types.ModuleType):
        attributes = (vars(x).get(name) for name in sorted(names))
        return [value for value in attributes if not callable(value)]
    is_function = isinstance(x, types.FunctionType)
    module = x.__globals__.get("__name__") if is_function else type(x).__module__
    library = str(module).partition(".")[0]
    if library in ("jax", "jaxlib") and not isinstance(x, functools.partial):
        return [getattr(x, "__wrapped__", None)]
    if is_function:
        named = [x.__globals__[name] for name in _names_in(x.__code__) if name in x.__globals__]
        return [*(x.__closure__ or ()), *(x.__defaults__ or ()), x.__kwdefaults__, *named]
    if library == "pandas":
        is_table = hasattr(x, "columns")
        columns = [column for _, column in x.items()] if is_table else [x]
        kinds = (getattr(getattr(c, "dtype", None), "kind", None) for c in columns)
        return [c.to_numpy() for c, kind in zip(columns, kinds, strict=True) if kind in ("i", "u")]
    return gc.get_referents(x)


def _numbers(program: Any) -> Iterator[np.ndarray]:
    """Its arrays of integers, and its scalars, which JAX may have converted. A 0 proves nothing."""
    found = list(getattr(program, "consts", ()))
    for eqn in getattr(program, "jaxpr", program).eqns:
        found += [x.val for x in eqn.invars if isinstance(x, Literal)]
        for inner in jax.tree.leaves(list(eqn.params.values())):
            if hasattr(inner, "eqns"):
                yield from _numbers(inner)
    for x in (np.asarray(x) for x in found if not isinstance(x, jax.Array)):
        if x.dtype.itemsize >= 4 and (x.dtype.kind in "iu" if x.ndim else x != 0):
            yield x
