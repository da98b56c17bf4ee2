"""The point nearest to 0 of a polyhedron in a box, or the proof that there is none."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxlac._backends.interface import Backend, MasterBackend
from jaxlac._backends.select import for_any_set, on_host, resolve
from jaxlac._core.fast_paths import FastPath
from jaxlac._core.rounding import NEAREST_NEGLIGIBLE
from jaxlac._problem.constraints import Constraints
from jaxlac._solvers.cuts import active_set, least_squares
from jaxlac._solvers.cuts.namespaces import namespace

# The active-set method keeps square matrices, in which each active bound takes a row. With more
# coordinates than this, least squares on the others is quicker.
MOST_DENSE = 256


class Nearest(NamedTuple):
    point: Any
    """After a conflict only its direction means anything."""
    weights: Any
    """The rows' multipliers, up to a factor."""
    conflict: Any


def nearest(
    rows: Any, limits: Any, low: Any, high: Any, backend: str = "auto", **hints: Any
) -> Nearest:
    """The shortest z with `rows @ z <= limits` and `low <= z <= high`. A limit may be infinite.

    The back end is for JAX's arrays, and the `hints` for `least_squares.solve`.
    """
    problem, xp = (rows, limits, low, high), namespace(rows, limits, low, high)

    def solve(chosen: Backend, *problem: Any) -> Nearest:
        suits = FastPath.NATIVE_MASTER.enabled and (xp is not np or len(low) <= MOST_DENSE)
        if suits and isinstance(chosen, MasterBackend):
            return Nearest(*chosen.nearest(*problem))
        method = functools.partial(least_squares.solve, **hints) if xp is np else active_set.solve
        return _on_unit_rows(method, *problem)

    if xp is np:
        return solve(on_host(), *problem)
    return resolve(for_any_set(backend), Constraints(), 1).run(solve, *problem)


def _on_unit_rows(solve: Callable[..., Any], rows: Any, limits: Any, *box: Any) -> Nearest:
    xp = namespace(rows, limits, *box)
    lengths = xp.sqrt(xp.einsum("ij,ij->i", rows, rows))
    lengths = xp.where(lengths > 0, lengths, 1)
    point, weights, conflict = solve(rows / lengths[:, None], limits / lengths, *box)
    # A multiplier that is rounding could be the only one to push on an unbounded coordinate.
    is_real = weights > NEAREST_NEGLIGIBLE * weights.max(initial=0)
    return Nearest(point, xp.where(is_real, weights / lengths, 0), conflict)
