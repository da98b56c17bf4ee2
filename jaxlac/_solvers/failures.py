"""The derivative of a member that has failed.

The solvers' own rules give it none, so that its NaN cannot reach an array that it shares. That is
right for a program that masks the member: it then gets a cotangent of 0, as from `nansum(value)`,
or of NaN, as from `where(ok, y**2, 0)`. Any other cotangent shows that the failure counts, and
comes back as NaN in all the member's inputs. "Counts" has that sense below. A loss that does not
mask may send 0 or NaN too, as `relu(y)` and `y**2` do, and cannot be told from one that does.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxlac._core.arrays import Shape, is_concrete
from jaxlac._core.placement import is_spread, vary, varying_axes
from jaxlac._core.warn import warn
from jaxlac._problem.solution import Solution, Status
from jaxlac._solvers.implicit import instantiate

T = TypeVar("T")
DIFFERENTIABLE = ("y", "value", "prices", "multipliers", "bound_multipliers", "stock")


def member_sums(arrays: Iterable[Any], batch: Shape | None = None) -> list[Array]:
    """Each floating array, summed to a shape that broadcasts to (*batch, 1).

    Without `batch`, they have one axis after their batch axes. With it they are a function's own
    arrays, which all members share unless they begin with just those axes.
    """

    def summed(x: Array) -> Array:
        if batch is None:
            return jnp.atleast_1d(x).sum(axis=-1, keepdims=True)
        kept = len(batch) if x.shape[: len(batch)] == batch else 0
        return x.sum(axis=range(kept, x.ndim))[..., None]

    return [summed(x) for x in map(jnp.asarray, arrays) if jnp.issubdtype(x.dtype, jnp.floating)]


def set_sums(bounds: Any) -> list[Array]:
    """`member_sums` for a `Constraints` or a `Storage`."""
    return member_sums(
        jnp.asarray(x)[..., None] if name in ("total", "start", "end") else x
        for name, x in vars(bounds).items()
        if x is not None
    )


def counted(result: T, sums: list[Array]) -> T:
    """y or a `Solution`, whose failed members depend on the arrays that these are the sums of."""
    # Only its tangent is used, as the way by which a NaN reaches every input. So any dtype serves.
    total = sum((x.astype(np.float32) for x in sums), np.zeros(1, np.float32))
    return _each_field(
        result,
        lambda x, failed: _counted(x, failed, total if x.ndim == _ndim(result) else total[..., 0]),
    )


def warning_if_counted(result: T, status: Array) -> T:
    """The same result. If it is being differentiated outside `jit`, a failure that counts warns."""
    try:
        # NumPy has nothing to compile.
        is_here = is_concrete(status) and not is_spread(status)
        if is_concrete(result) or not (np.asarray(status) if is_here else status).any():
            return result
    except jax.errors.ConcretizationTypeError:
        return result
    return _each_field(result, lambda x, failed: _warning(x, failed, status.reshape(failed.shape)))


def has_made_nan(cotangents: Any, gradients: Any) -> bool:
    """Whether a backward pass on concrete arrays gave NaN, although it got none."""

    def has_nan(tree: Any) -> bool:
        floats = (x for x in jax.tree.leaves(tree) if jnp.issubdtype(x.dtype, jnp.floating))
        return any(bool(jnp.isnan(x).any()) for x in floats)

    return is_concrete((cotangents, gradients)) and has_nan(gradients) and not has_nan(cotangents)


def _ndim(result: Any) -> int:
    return (result.y if isinstance(result, Solution) else result).ndim


def _each_field(result: Any, change: Callable[[Array, Array], Array]) -> Any:
    """`change` also gets which members have failed, in a shape that suits the field."""
    if not isinstance(result, Solution):
        return change(result, jnp.isnan(result[..., :1]))
    failed = jnp.isnan(result.y[..., :1])
    fields = {name: x for name in DIFFERENTIABLE if (x := getattr(result, name)) is not None}
    return result._replace(
        **{
            name: change(x, failed[..., 0] if name == "value" else failed)
            for name, x in fields.items()
        }
    )


def _counts(cotangent: Array, failed: Array) -> Array:
    return failed & jnp.isfinite(cotangent) & (cotangent != 0)


def _with_transpose(
    x: Array, forward: Callable[..., Array], backward: Callable[..., Array]
) -> Array:
    """`forward(x)`, which JAX takes to be linear, with `backward` for its transpose.

    Of JAX's public functions, only a linear solve takes a transpose and also allows forward mode.
    """
    return jax.lax.custom_linear_solve(
        lambda x: x, x, lambda _, x: forward(x), lambda _, x: backward(x)
    )


@jax.custom_jvp
def _counted(x: Array, failed: Array, total: Array) -> Array:
    return x


@functools.partial(_counted.defjvp, symbolic_zeros=True)
def _counted_tangent(primals: Any, tangents: Any) -> Any:
    (x, failed, _), (dx, _, d_total) = primals, tangents
    if isinstance(d_total, SymbolicZero):
        return x, dx
    with jax.numpy_rank_promotion("allow"):
        zeros = jnp.zeros_like(x)
        spread = vary(d_total.astype(x.dtype) + zeros, varying_axes((x, failed)))
        return _counted(*primals), instantiate(dx) + nan_if_failed(spread, failed)


@jax.jit
def nan_if_failed(tangent: Array, failed: Array) -> Array:
    return _with_transpose(
        tangent,
        lambda x: jnp.where(failed, jnp.nan, jnp.zeros_like(x)),
        lambda x: jnp.where(_counts(x, failed), jnp.nan, jnp.zeros_like(x)),
    )


@jax.custom_jvp
def _warning(x: Array, failed: Array, status: Array) -> Array:
    return x


@_warning.defjvp
def _warning_tangent(primals: Any, tangents: Any) -> Any:
    x, failed, status = primals

    def report(statuses: Any) -> None:
        statuses = np.asarray(statuses)
        if statuses.any():
            warn(
                "the gradient is NaN or meaningless: it depends on a solve that failed with the "
                f"status {Status(statuses[statuses != 0][0]).name}. The same call outside `grad` "
                "says why. To leave failed members out, mask them, as in where(ok, value, 0)"
            )

    def backward(cotangent: Array) -> Array:
        # With no other member, a cotangent of NaN is hardly that of a mask.
        is_used = _counts(cotangent, failed) | (failed.all() & (cotangent != 0))
        jax.debug.callback(report, jnp.where(is_used, status, 0))
        return cotangent

    return x, _with_transpose(tangents[0], lambda x: x, backward)
