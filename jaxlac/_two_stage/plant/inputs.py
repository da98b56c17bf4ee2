"""Checks on the arrays of a `TwoStage`, with errors that name the cause."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxlac._core.arrays import Shape, as_leaf, is_concrete
from jaxlac._two_stage.scenarios.scenarios import is_valid, require

# The arrays of costs and amounts, each with a test of its entries and that test in words.
ARRAYS: dict[str, tuple[Callable[[Any], Any], str]] = {
    "unit_cost": (lambda x: abs(x) < np.inf, "finite"),
    "on_hand": (is_valid, "finite and not negative"),
    "substitution_cost": (lambda x: x > -np.inf, "finite, or inf to forbid it"),
    "leftover_cost": (lambda x: abs(x) < np.inf, "finite"),
}


def as_resources(given: Any) -> tuple[Any, Any] | None:
    if given is None:
        return None
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise ValueError(
            "resources must be one pair (usage, available), with a row of usage and an entry of "
            "available for each resource"
        )
    return as_leaf(given[0], "usage"), as_leaf(given[1], "available")


def check_shapes(problem: Any, yields: Shape) -> None:
    m, n = yields[1], yields[-1]
    grades = f"there are {n} grades"
    started = grades if len(yields) == 2 else f"yields of shape {yields} have {m} processes"
    for name, length, reason in (
        ("unit_cost", m, started),
        ("on_hand", n, grades),
        ("substitution_cost", n - 1, f"it needs {n - 1} entries, as {grades}"),
        ("leftover_cost", n, grades),
    ):
        if (shape := np.shape(getattr(problem, name))) not in ((), (length,)):
            raise ValueError(f"{name} has shape {shape}, but {reason}")
    if problem.resources is not None:
        usage, available = map(np.shape, problem.resources)
        if len(usage) not in (1, 2) or usage[-1] != m or 0 in usage:
            raise ValueError(f"the resources' usage has shape {usage}, not (k, {m}): {started}")
        k = usage[0] if len(usage) == 2 else 1
        if available not in ((), (k,)):
            raise ValueError(
                f"the resources' usage has shape {usage}, so available must have shape {(k,)}, "
                f"not {available}"
            )


def checked_tol(tol: Any) -> Any:
    """None, a float, or a traced scalar."""
    if tol is None or (not is_concrete(tol) and np.shape(tol) == ()):
        return tol
    number = tol.item() if getattr(tol, "shape", None) == () else tol
    is_number = isinstance(number, numbers.Real) and not isinstance(number, bool)
    if not (is_number and 0 < float(number) < np.inf):
        raise ValueError(f"tol must be a positive number, such as 1e-3 for 0.1%, not {tol!r}")
    return float(number)


def check_values(problem: Any) -> None:
    for name, rule in ARRAYS.items():
        if (values := getattr(problem, name)) is not None:
            require(name, values, *rule)
