"""The back ends, behind one signature, and the choice among them.

"native" and "jax" offer the same passes: `check`, `advance`, `refine`, `settle` and `block_ratio`.
"callback" finds y and the pins with Algorithm 1, and takes the passes of "jax" for the rest.
"""

import functools
import warnings
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .. import _rounding
from .._arrays import blank, choose
from .._constraints import Constraints
from .._solution import Status
from . import callback, library, native, sweep
from .interface import LIVE, LOW_BITS, PIN_BITS, Bounds, Family, Optimum, first_failure

T = TypeVar("T")

# Coordinates are indexed by int32, with room for an index one past the end.
MAX_LENGTH = 2**31 - 2


def resolve(backend: str, constraints: Constraints, n: int) -> str:
    """Check that the back end can take the problem. "auto" becomes "jax" if there is no kernel."""
    choose("backend", backend, ("auto", "native", "jax", "callback"))
    if n > MAX_LENGTH:
        raise ValueError(f"n = {n} is too long: the limit is {MAX_LENGTH} coordinates")
    if backend == "callback":
        require_one_sided(constraints, 'backend="callback"', 'backend="native" or backend="jax"')
    if backend in ("auto", "native") and (problem := library.problem()):
        if backend == "native":
            raise library.UnavailableError(f'backend="native" is not available: {problem}.')
        _warn_once(problem)
        return "jax"
    return backend


def require_one_sided(constraints: Constraints, what: str, instead: str) -> None:
    if constraints.prefix_lower is not None and constraints.prefix_upper is not None:
        raise ValueError(
            f"{what} runs the paper's Algorithm 1, which takes prefix_lower or prefix_upper but "
            f"not both; use {instead}"
        )


@functools.cache
def _warn_once(problem: str) -> None:
    if jax.default_backend() == "cpu":
        message = f'jaxlac is using its slower "jax" back end: {problem} to get the fast one.'
        warnings.warn(message, RuntimeWarning, stacklevel=2)


def describe() -> str:
    """What "auto" runs on the default device."""
    if jax.default_backend() == "cpu" and library.problem() is None:
        return f"native ({library.instruction_set()})"
    return f"jax ({jax.default_backend()})"


def on(backend: str, work: Callable[[str], T]) -> T:
    """Run `work` with a definite back end. "auto" waits for lowering to choose."""
    if backend != "auto":
        return work(backend)
    return jax.lax.platform_dependent(cpu=lambda: work("native"), default=lambda: work("jax"))


def passes(backend: str) -> ModuleType:
    return native if backend == "native" else sweep


def project(z: Array, weights: Array, bounds: Bounds, n: int, backend: str) -> Sequence[Array]:
    """y, the active set and the status."""
    if backend == "native":
        return native.project(z, weights, bounds, n)
    optimum = solve_quadratic(z, weights, bounds, n, backend)
    return optimum.y, optimum.active, optimum.status


def solve_quadratic(z: Array, weights: Array, bounds: Bounds, n: int, backend: str) -> Optimum:
    if backend == "native":
        return native.solve(Family.QUADRATIC, (z, weights), bounds, n)
    z = z + blank((z, weights, bounds, jnp.zeros(n, z.dtype)))
    centre, bounds, status = _check_scores(z, weights, bounds)
    ok = status == Status.OK.value
    if backend == "callback":
        y, level, pins, steps = callback.solve(Family.QUADRATIC, (centre, weights), bounds, ok, n)
    else:
        y, level, flags, steps = sweep.search_levels(centre, weights, bounds, ok)
        status = first_failure((~ok, status), (flags & LOW_BITS == LIVE, Status.MAX_STEPS))
        pins = flags & PIN_BITS
    slope = weights * (y - z)
    level, active = sweep.settle(y, level, slope, slope, pins, bounds)
    beyond = jnp.abs(y) >= _rounding.horizon(y.dtype, n)
    status = first_failure((status != 0, status), (beyond, Status.UNBOUNDED))
    return Optimum(y, level, active, status, steps).failing(status)


def _check_scores(z: Array, weights: Array, bounds: Bounds) -> tuple[Array, Bounds, Array]:
    """Fix each coordinate with an infinite z on its bound. Returns z, the bounds and the status."""
    held = jnp.where(z < 0, bounds.lower, bounds.upper)
    masked = jnp.isinf(z)
    invalid = jnp.isnan(z) | (masked & jnp.isinf(held)) | ~((weights > 0) & (weights < jnp.inf))
    # The other bound is kept where it makes the box empty or NaN, for the check to find.
    held_bounds = bounds._replace(
        lower=jnp.where(z == jnp.inf, jnp.maximum(bounds.lower, held), bounds.lower),
        upper=jnp.where(z == -jnp.inf, jnp.minimum(bounds.upper, held), bounds.upper),
    )
    of_set = sweep.check(held_bounds, held.shape[-1])
    status = first_failure((invalid, Status.INVALID), (of_set != 0, of_set))
    return jnp.where(masked, held, z), held_bounds, status
