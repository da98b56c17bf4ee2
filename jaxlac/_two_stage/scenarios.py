"""Scenarios, and what makes them valid."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlac._core.arrays import as_leaf
from jaxlac._core.placement import gathered
from jaxlac._core.pytree import Pytree
from jaxlac._problem.solution import SolverError, Status


class Scenarios(Pytree):
    """Yields together with whatever else varies. Every array has the scenarios on its first axis.

    Args:
        yields: The share of each grade's production that comes out, of shape (scenarios, n).
        features: What a `Policy` sees before it decides; any pytree.
        data: What a `PerScenario` cost is built from; any pytree.
    """

    yields: Any
    features: Any = None
    data: Any = None

    def __post_init__(self) -> None:
        def convert(tree: Any, name: str) -> Any:
            return jax.tree.map(
                lambda x: as_leaf(x, name), tree, is_leaf=lambda x: isinstance(x, list)
            )

        vars(self).update(
            yields=as_leaf(self.yields, "yields"),
            features=convert(self.features, "features"),
            data=convert(self.data, "data"),
        )


def as_scenarios(given: Any) -> Scenarios:
    scenarios = given if isinstance(given, Scenarios) else Scenarios(given)
    shape = np.shape(scenarios.yields)
    if len(shape) != 2 or 0 in shape:
        raise ValueError(f"yields must have shape (scenarios, n) with neither empty, not {shape}")
    for path, leaf in jax.tree.leaves_with_path(scenarios):
        if np.shape(leaf)[:1] != shape[:1]:
            name = jax.tree_util.keystr(path).lstrip(".")
            raise ValueError(
                f"{name} has shape {np.shape(leaf)}, but there are {shape[0]} scenarios"
            )
    return scenarios


def is_valid(yields: Any) -> Array:
    return (yields >= 0) & (yields < jnp.inf)


def check_yields(scenarios: Scenarios) -> None:
    if not is_valid(scenarios.yields).all():
        yields = np.asarray(gathered(scenarios.yields))
        k, i = np.argwhere(~np.asarray(is_valid(yields)))[0]
        message = f"scenario {k}: yields must be finite and not negative, but is {yields[k, i]}"
        raise SolverError(f"{message} at index {i}", Status.INVALID)
