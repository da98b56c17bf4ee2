"""Optax transformations: `keep_feasible`, and the defaults of `train`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ._constraints import Constraints
from ._project import project


def keep_feasible(constraints: Any, *, backend: str = "auto") -> optax.GradientTransformation:
    """Change each update so that it ends on the projection of the parameters. Put it last.

    `constraints` is one `Constraints` for every array of the parameters, or a prefix of their
    pytree with `None` for the parts that are free.

    >>> optimizer = optax.chain(optax.sgd(1.0), jl.keep_feasible(jl.Constraints(0, total=1)))
    >>> params = jnp.array([0.5, 0.5])
    >>> updates, _ = optimizer.update(jnp.array([2.0, 0.0]), optimizer.init(params), params)
    >>> print(optax.apply_updates(params, updates))
    [0. 1.]
    """

    def confine(limits: Constraints | None, updates: Any, params: Any) -> Any:
        def one(update: Array, param: Array) -> Array:
            assert limits is not None
            return (project(param + update, limits, backend=backend) - param).astype(update.dtype)

        return updates if limits is None else jax.tree.map(one, updates, params)

    def update(updates: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        if params is None:
            raise ValueError(
                "keep_feasible needs the parameters: call update(grads, state, params)"
            )
        return jax.tree.map(confine, constraints, updates, params, is_leaf=_is_limits), state

    return optax.GradientTransformation(lambda _: optax.EmptyState(), update)


def _is_limits(x: Any) -> bool:
    return x is None or isinstance(x, Constraints)


def _normalise() -> optax.GradientTransformation:
    """Divide by the size of the first non-zero gradient, so that Adam's epsilon has no units."""

    def update(gradients: Any, unit: Array, params: Any = None) -> tuple[Any, Array]:
        size = jnp.stack([jnp.abs(g).max(initial=0) for g in jax.tree.leaves(gradients)]).max()
        unit = jnp.where(unit > 0, unit, size.astype(unit.dtype))
        return jax.tree.map(
            lambda g: g / jnp.where(unit > 0, unit, 1).astype(g.dtype), gradients
        ), unit

    return optax.GradientTransformation(lambda _: jnp.zeros((), jnp.float32), update)


class _Floor(NamedTuple):
    size: Array


def _relative() -> optax.GradientTransformation:
    """Scale each step by its grade's own quantity, plus a floor from which 0 can grow."""

    def init(alpha: Array) -> _Floor:
        return _Floor(alpha / 4 + alpha.mean() / 20)

    def update(steps: Array, floor: _Floor, alpha: Any = None) -> tuple[Array, _Floor]:
        return steps * (alpha + floor.size), floor

    return optax.GradientTransformation(init, update)


def _adam(first: float, settled_by: int) -> optax.GradientTransformation:
    """The schedule ignores the number of steps, so that a resumed run equals an unbroken one."""

    def rate(count: Array) -> Array:
        time = count.astype(jnp.float32) / settled_by
        return first * (1 / (1 + time**2) + 0.05 / (5 + time))

    return optax.chain(_normalise(), optax.adam(rate, b2=0.99))


FOR_PLANS = optax.chain(_adam(0.1, 100), _relative())
FOR_POLICIES = _adam(0.02, 400)
