"""The projection as an optax transformation."""

from typing import Any

import jax
import optax
from jax import Array

from jaxlac._problem.constraints import Constraints
from jaxlac._solvers.project import project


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
