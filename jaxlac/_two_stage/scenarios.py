"""Scenarios, and drawing batches of them from an array or a sampler."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlac._core.arrays import as_leaf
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
        def convert(tree: Any) -> Any:
            return jax.tree.map(as_leaf, tree, is_leaf=lambda x: isinstance(x, list))

        vars(self).update(
            yields=as_leaf(self.yields), features=convert(self.features), data=convert(self.data)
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
        yields = np.asarray(scenarios.yields)
        k, i = np.argwhere(~np.asarray(is_valid(yields)))[0]
        message = f"scenario {k}: yields must be finite and not negative, but is {yields[k, i]}"
        raise SolverError(f"{message} at index {i}", Status.INVALID)


def as_source(yields: Any) -> Any:
    """A pytree that `draw` takes: checked scenarios, or a sampler."""
    if callable(yields):
        return (
            yields if isinstance(yields, jax.tree_util.Partial) else jax.tree_util.Partial(yields)
        )
    scenarios = jax.tree.map(jnp.asarray, as_scenarios(yields))
    check_yields(scenarios)
    return scenarios


def draw(source: Any, key: Array, count: int) -> Scenarios:
    """`count` scenarios, or all of an array that has no more."""
    if callable(source):
        scenarios = jax.tree.map(jnp.asarray, as_scenarios(source(key, count)))
        if len(scenarios.yields) != count:
            raise ValueError(f"the sampler gave {len(scenarios.yields)} scenarios, not {count}")
        return scenarios
    available = len(source.yields)
    if available <= count:
        return source
    if available % count:
        chosen = jax.random.randint(key, (count,), 0, available)
        return jax.tree.map(lambda x: x[chosen], source)

    # One from each run of neighbours: less variance, and no scenario leaves its device.
    def pick(x: Array) -> Array:
        runs = x.reshape(count, available // count, *x.shape[1:])
        placed = offsets + jnp.zeros_like(runs[(slice(None), *[0] * x.ndim)], offsets.dtype)
        return jax.vmap(lambda run, i: run[i])(runs, placed)

    offsets = jax.random.randint(key, (count,), 0, available // count)
    return jax.tree.map(pick, source)


def as_key(key: Any) -> Array:
    if not isinstance(key, Array | np.ndarray):
        raise ValueError(f"key must be a JAX random key such as jax.random.key(0), not {key!r}")
    return key  # type: ignore[return-value]
