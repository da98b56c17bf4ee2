"""The differentiable projection."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlac._backends.select import BackendChoice, resolve
from jaxlac._core import rounding
from jaxlac._core.arrays import (
    Shape,
    as_leaf,
    broadcasting,
    cast,
    choose,
    problem_shape,
    result_dtype,
    working_dtype,
)
from jaxlac._core.labels import require_one_order
from jaxlac._core.placement import on_own_mesh
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.constraints import Constraints, shapes_of
from jaxlac._problem.diagnose import FailureContext, InputCheck, Member, raise_failure
from jaxlac._problem.solution import Status
from jaxlac._problem.weights import out_of_range, with_weights_checked
from jaxlac._solvers import failures, implicit


def project(
    z: Any,
    constraints: Constraints,
    *,
    weights: Any = None,
    backend: str = "auto",
    autodiff: str = "reverse",
    throw: bool = True,
) -> Array:
    """The y in `constraints` that minimises `sum(weights * (y - z)**2) / 2`.

    It is differentiable with respect to z, the weights and every bound. An infinite z sits on its
    bound, so a score of -inf leaves its entry out.

    Args:
        z: The point, of shape (*batch, n). The last axis is the ordered one.
        constraints: The set. Its bounds broadcast against z.
        weights: Positive weights that broadcast against z, 1 by default. Those so extreme that
            the dtype cannot resolve them are refused.
        backend: "auto", "native", "cuda", "jax" or "callback".
        autodiff: "reverse" is a `jax.custom_vjp`; "forward" also allows `jvp` and `jacfwd`.
        throw: Whether a failure raises when the inputs are concrete. Otherwise, and always under
            a transformation, the failed member is NaN. So is its gradient, unless the loss
            leaves it out with `jnp.where`.

    Returns:
        y, of shape (*batch, n), in the floating dtype of the inputs.

    Raises:
        RuntimeError: The back end that was named cannot run here.
        InfeasibleError: The set of a member is empty.
        SolverError: An input is NaN or out of range.
        ValueError: The shapes do not match, or an option is unknown. This ignores `throw`.

    >>> C = jl.Constraints(lower=0, prefix_upper=[1, 3.5, 5])
    >>> print(jl.project([3.0, 1.0, 2.0], C))
    [1. 1. 2.]
    >>> print(jax.grad(lambda z: jl.project(z, C).sum())(jnp.array([3.0, 1.0, 2.0])))
    [0. 1. 1.]
    """
    choose("autodiff", autodiff, ("reverse", "forward"))
    z, weights = as_leaf(z, "z"), as_leaf(weights, "weights")
    require_one_order((z, weights, constraints))
    shapes = {"z": jnp.shape(z), "weights": np.shape(weights), **shapes_of(constraints)}
    shape = problem_shape(shapes, length_from="z")
    choice = resolve(backend, constraints, shape[-1])
    y, status = _project(z, weights, constraints, shape[-1], choice, autodiff)
    if throw:
        dtype = working_dtype(y.dtype)
        gather = functools.partial(_failure_context, shape, dtype)
        raise_failure(status, (z, weights, constraints), shape, dtype, gather)
    return failures.warning_if_counted(y, status)


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
@on_own_mesh
@broadcasting
def _project(
    z: Array, weights: Any, constraints: Constraints, n: int, backend: BackendChoice, autodiff: str
) -> tuple[Array, Array]:
    dtype = result_dtype((z, weights, constraints))
    working = working_dtype(dtype)
    sums = failures.member_sums(jax.tree.leaves((z, weights))) + failures.set_sums(constraints)
    z, weights = (jnp.atleast_1d(x) for x in cast((z, 1 if weights is None else weights), working))
    bounds, shared_weight = Bounds.of(constraints, working), weights.shape[-1] == 1
    if shared_weight:
        # One weight for all has no effect, however extreme, but it must still be valid.
        weights = jax.lax.stop_gradient(jnp.where((weights > 0) & (weights < jnp.inf), 1, weights))

    def solve(*inputs: Any) -> Any:
        return _optimum(*inputs, n, backend)

    run = implicit.reverse_mode(solve) if autodiff == "reverse" else solve
    y, _, status = run(z, weights, bounds)
    if not shared_weight:
        status = with_weights_checked(status, z, weights, y, bounds)
        y = jnp.where(status == Status.OK.value, y, jnp.nan)
    return failures.counted(y.astype(dtype), sums), status


@functools.partial(jax.custom_jvp, nondiff_argnums=(3, 4))
def _optimum(z: Array, weights: Array, bounds: Bounds, n: int, backend: BackendChoice) -> Any:
    """y, the active set and the status."""
    return tuple(backend.run(lambda chosen, *x: chosen.project(*x, n), z, weights, bounds))


@functools.partial(_optimum.defjvp, symbolic_zeros=True)
@broadcasting
def _tangent(n: int, backend: BackendChoice, primals: Any, tangents: Any) -> Any:
    z, weights, bounds = primals
    dz, d_weights, d_set = tangents
    dz, d_weights = implicit.instantiate(dz), implicit.instantiate(d_weights)
    y, active, status = _optimum(z, weights, bounds, n, backend)
    ok, d_bounds = status == Status.OK.value, implicit.bound_tangents(active, d_set)
    dz = jnp.where(ok, dz, 0)
    if weights.shape[-1] == 1:
        # A weight that all coordinates share has no effect on y.
        dy = implicit.nearest_move(active, dz, *d_bounds, backend)
    else:
        usable = (weights >= rounding.tiny(weights.dtype)) & (weights < jnp.inf)
        weights = jnp.where(usable, weights, 1)
        d_slope = jnp.where(implicit.is_free(active) & ok, y - z, 0) * d_weights - weights * dz
        dy, _ = implicit.tangent(active, weights, d_slope, *d_bounds, backend)
    return (y, active, status), (jnp.where(ok, dy, 0), *implicit.zero_tangent((active, status)))


def _failure_context(
    shape: Shape, dtype: np.dtype, z: Any, weights: Any, constraints: Constraints, member: Member
) -> FailureContext:
    z, weights = (np.asarray(x, np.float64) for x in (z, 1 if weights is None else weights))
    lower, upper = (
        np.asarray(absent if bound is None else bound, np.float64)
        for bound, absent in ((constraints.lower, -np.inf), (constraints.upper, np.inf))
    )
    held = np.where(z < 0, lower, upper)
    input_checks = [
        InputCheck("z", z, ~np.isnan(z), "a number"),
        InputCheck("z", z, ~(np.isinf(z) & np.isinf(held)), "finite where no bound holds it"),
        InputCheck("weights", weights, (weights > 0) & (weights < np.inf), "positive and finite"),
    ]
    confined = constraints._replace(
        lower=np.where(z == np.inf, np.maximum(lower, upper), lower),
        upper=np.where(z == -np.inf, np.minimum(lower, upper), upper),
    )
    note = "; an infinite z fixes its coordinate on its bound" if np.isinf(z).any() else ""
    reasons = {
        Status.UNBOUNDED: "z is so large that the sum of y could overflow its dtype",
        Status.INVALID: out_of_range(np.broadcast_to(weights, shape)[member], dtype),
    }
    return FailureContext(confined, input_checks, reasons, note)
