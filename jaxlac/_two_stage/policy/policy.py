"""Policies, and what they share with plans."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._core.arrays import as_floats, as_leaf
from jaxlac._core.labels import explaining_pandas
from jaxlac._core.pytree import Pytree, static
from jaxlac._two_stage.policy import parts
from jaxlac._two_stage.scenarios.scenarios import explaining_absent


class Policy(Pytree):
    """Decisions as functions of what is observed. Both functions see one scenario.

    Args:
        params: Any pytree, in which every number is trained as a float; or a module. Of one
            from Equinox the floating arrays are trained, and of one from Flax NNX each `Param`.
            The rest is carried along.
        first_stage: From `(params, features)` to alpha, of shape (m,), which is projected onto the
            problem's constraints and resources.
        second_stage: From `(params, supply, features)` to y, of shape (n,), which is projected onto
            what the supply allows. Without it the recourse is solved exactly.
    """

    params: Any
    first_stage: Callable[[Any, Any], Array] = static()
    second_stage: Callable[[Any, Array, Any], Array] | None = static(default=None)


def first_output(policy: Policy, features: Any) -> Array:
    """For one scenario, before any projection."""
    with explaining_pandas("first_stage"), explaining_absent("first_stage", "features", features):
        return _call(policy.first_stage, policy.params, features)


def second_output(policy: Policy, supply: Array, features: Any) -> Array:
    with explaining_pandas("second_stage"):
        wanted = _call(policy.second_stage, policy.params, supply, features)
    return as_floats(wanted) + jnp.zeros_like(supply)


def _call(stage: Any, partitioned: Any, *observed: Any) -> Array:
    params = parts.combine(partitioned)
    try:
        return stage(params, *observed)
    except TypeError:
        # A list of numbers is a pytree of scalars, but is often meant as a vector.
        if not isinstance(params, list) or any(map(jnp.ndim, jax.tree.leaves(params))):
            raise
    return stage(jnp.asarray(params), *observed)


def has_second_stage(plan: Any) -> bool:
    return isinstance(plan, Policy) and plan.second_stage is not None


def as_plan(given: Any, name: str) -> Any:
    """A plan or a policy that passes through `jit`."""
    if isinstance(given, Policy):
        return given._replace(params=parts.partition(given.params))
    if hasattr(given, "history"):
        raise ValueError(f"{name} must be a plan or a Policy: pass fit.alpha or fit.policy")
    return as_leaf(given, name)


def as_given(plan: Any) -> Any:
    """The reverse of `as_plan`."""
    return plan._replace(params=parts.combine(plan.params)) if isinstance(plan, Policy) else plan


def variables(plan: Any) -> Any:
    """What an optimiser moves."""
    return parts.trained(plan.params) if isinstance(plan, Policy) else plan


def with_variables(plan: Any, new: Any) -> Any:
    if not isinstance(plan, Policy):
        return new
    return plan._replace(params=parts.with_trained(plan.params, new))
