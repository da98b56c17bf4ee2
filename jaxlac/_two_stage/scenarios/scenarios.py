"""Scenarios, and what makes them valid."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlac._core.arrays import as_leaf
from jaxlac._core.placement import gathered, is_spread
from jaxlac._core.pytree import Pytree
from jaxlac._problem.solution import SolverError, Status


class Scenarios(Pytree):
    """Yields together with whatever else varies. Every array has the scenarios on its first axis.

    Args:
        yields: The share of each grade's production that comes out, of shape (scenarios, n). Or of
            shape (scenarios, m, n), where a unit started on process j gives `yields[s, j, i]` of
            grade i.
        features: What a `Policy` sees before it decides; any pytree.
        data: What a `PerScenario` cost is built from; any pytree.
        probabilities: Of shape (scenarios,), and not negative. They are divided by their sum. By
            default all scenarios are equally likely.
    """

    yields: Any
    features: Any = None
    data: Any = None
    probabilities: Any = None

    def __post_init__(self) -> None:
        def convert(tree: Any, name: str) -> Any:
            return jax.tree.map(
                lambda x: as_leaf(x, name), tree, is_leaf=lambda x: isinstance(x, list)
            )

        vars(self).update(
            yields=as_leaf(self.yields, "yields"),
            features=convert(self.features, "features"),
            data=convert(self.data, "data"),
            probabilities=as_leaf(self.probabilities, "the scenarios' probabilities"),
        )


def as_scenarios(given: Any) -> Scenarios:
    if callable(given):
        raise ValueError("yields must be an array or a Scenarios here: call the sampler first")
    scenarios = given if isinstance(given, Scenarios) else Scenarios(given)
    shape = np.shape(scenarios.yields)
    if len(shape) not in (2, 3) or 0 in shape:
        raise ValueError(
            "yields must have shape (scenarios, n), or (scenarios, m, n) for m processes, with no "
            f"axis empty, not {shape}"
        )
    if np.ndim(scenarios.probabilities) > 1:
        raise ValueError(
            f"probabilities must have shape {shape[:1]}, not {np.shape(scenarios.probabilities)}"
        )
    for path, leaf in jax.tree.leaves_with_path(scenarios):
        if np.shape(leaf)[:1] != shape[:1]:
            name = jax.tree_util.keystr(path).lstrip(".")
            raise ValueError(
                f"{name} has shape {np.shape(leaf)}, but there are {shape[0]} scenarios"
            )
    return scenarios


def is_valid(amounts: Any) -> Array:
    return (amounts >= 0) & (amounts < jnp.inf)


def probabilities_of(scenarios: Scenarios, dtype: Any, xp: Any = jnp) -> Any:
    """They add up to 1, or are NaN if they are not valid. None if all are equal."""
    if scenarios.probabilities is None:
        return None
    given = xp.asarray(scenarios.probabilities, dtype)
    return given / xp.where(is_valid(given), given, jnp.nan).sum()


def relative_weights(scenarios: Scenarios) -> np.ndarray:
    """The probabilities in float64 on the host, scaled to a mean of 1."""
    check_probabilities(scenarios)
    found = probabilities_of(
        gathered(Scenarios((), probabilities=scenarios.probabilities)), float, np
    )
    return np.ones(len(scenarios.yields)) if found is None else len(found) * found


def mean_yields(scenarios: Scenarios) -> np.ndarray:
    yields, weights = gathered((scenarios.yields, scenarios.probabilities))
    return np.average(np.asarray(yields, float), axis=0, weights=weights)


def check_probabilities(scenarios: Scenarios) -> None:
    if scenarios.probabilities is not None:
        _check("probabilities", scenarios.probabilities)
        if not scenarios.probabilities.any():
            raise SolverError("the probabilities are all 0", Status.INVALID)


def check_values(scenarios: Scenarios) -> None:
    _check("yields", scenarios.yields)
    check_probabilities(scenarios)


@contextlib.contextmanager
def explaining_absent(function: str, field: str, given: Any) -> Iterator[None]:
    """Around a user's function, which may ignore this field of the scenarios, or trip over None."""
    try:
        yield
    except (TypeError, ValueError, AttributeError) as error:
        if given is not None or "None" not in str(error):
            raise
        raise ValueError(
            f"{function} failed on None, as the scenarios have no {field}. Give them as "
            f"Scenarios(yields, {field}=...)"
        ) from error


def _check(name: str, values: Any) -> None:
    # NumPy has nothing to compile.
    if not is_valid(values if is_spread(values) else np.asarray(values)).all():
        values = np.asarray(gathered(values))
        k = np.argwhere(~is_valid(values))[0, 0]
        require(f"scenario {k}: {name}", values[k], is_valid, "finite and not negative")


def require(name: str, values: Any, holds: Callable[[Any], Any], requirement: str) -> None:
    """Raise for the first entry of which `holds` is false."""
    if len(bad := np.argwhere(~holds(np.asarray(values, float)))):
        index = f" at index {', '.join(map(str, bad[0]))}" if np.ndim(values) else ""
        message = f"{name} must be {requirement}, but is {np.asarray(values)[*bad[0]]!s}{index}"
        raise SolverError(message, Status.INVALID)
