"""The projection as an optax transformation."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxlac._core.arrays import broadcasting, result_dtype, working_dtype
from jaxlac._problem.constraints import Constraints
from jaxlac._problem.storage import Storage
from jaxlac._solvers.project import project


def keep_feasible(constraints: Any, *, backend: str = "auto") -> optax.GradientTransformation:
    """Change each update so that it ends on the projection of the parameters. Put it last.

    After `optax.apply_updates` the box holds exactly. So an update has its parameter's dtype, if
    its own is narrower.

    Args:
        constraints: One `Constraints` for every array of the parameters, or a prefix of their
            pytree with `None` for the parts that are free. Each array is projected along its last
            axis.
        backend: As for `project`.

    Returns:
        A stateless optax transformation, whose updates have the shapes of the parameters.

    Raises:
        ValueError: From `update`, if it is not given the parameters. It also raises as `project`
            does.

    >>> optimizer = optax.chain(optax.sgd(1.0), jl.keep_feasible(jl.Constraints(0, total=1)))
    >>> params = jnp.array([0.5, 0.5])
    >>> updates, _ = optimizer.update(jnp.array([2.0, 0.0]), optimizer.init(params), params)
    >>> print(optax.apply_updates(params, updates))
    [0. 1.]
    """

    def confine(limits: Constraints | None, updates: Any, params: Any) -> Any:
        def one(update: Any, param: Any) -> Any:
            if limits is None or update is None:
                return update
            return _confined(jnp.asarray(update), jnp.asarray(param), limits, backend)

        return jax.tree.map(one, updates, params, is_leaf=lambda x: x is None)

    def update(updates: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        if params is None:
            raise ValueError(
                "keep_feasible needs the parameters: call update(grads, state, params)"
            )
        return jax.tree.map(confine, constraints, updates, params, is_leaf=_is_limits), state

    return optax.GradientTransformation(lambda _: optax.EmptyState(), update)


@broadcasting
def _confined(update: Array, param: Array, limits: Constraints, backend: str) -> Array:
    dtype = result_dtype((param, update))
    unprojected = jnp.atleast_1d(param.astype(dtype) + update.astype(dtype))
    target = project(unprojected.astype(working_dtype(dtype)), limits, backend=backend)
    target = _inward(target.astype(param.dtype), target.astype(param.dtype), limits).astype(dtype)
    step = target - param.astype(dtype)
    # The sum is rounded too. One float further it cannot fall short of the target.
    reached = _rounded(_rounded(step) + param.astype(dtype)).astype(param.dtype)
    return _inward(step, reached, limits).reshape(param.shape)


def _inward(x: Array, position: Array, limits: Constraints) -> Array:
    """x, moved one float towards the box wherever `position` is outside it."""
    position, fixed = _rounded(position), jax.lax.stop_gradient(_rounded(x))
    for bound, side in ((limits.lower, -1), (limits.upper, 1)):
        if bound is not None:
            wide = working_dtype(result_dtype((position, bound)))
            outside = side * position.astype(wide) > side * jnp.asarray(bound, wide)
            x = jnp.where(outside, jnp.nextafter(fixed, -side * jnp.inf), x)
    return x


def _rounded(x: Array) -> Array:
    """XLA may otherwise carry a half-precision result on in float32."""
    info = jnp.finfo(x.dtype)
    return jax.lax.reduce_precision(x, info.nexp, info.nmant)


def _is_limits(x: Any) -> bool:
    return x is None or isinstance(x, Constraints | Storage)
