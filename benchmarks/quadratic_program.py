"""A projection as a quadratic program in the prefix sums s, with y = D s."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

import jaxlac as jl


def differences(n: int) -> Any:
    return sparse.diags([np.ones(n), -np.ones(n - 1)], [0, -1], format="csc")


def _sides(c: jl.Constraints, d: Any) -> list[tuple[Any, np.ndarray]]:
    """The set as blocks of A s <= b."""
    identity = sparse.identity(d.shape[0])
    given = (
        (d, c.upper, 1),
        (d, c.lower, -1),
        (identity, c.prefix_upper, 1),
        (identity, c.prefix_lower, -1),
    )
    return [(sign * a, sign * np.asarray(b)) for a, b, sign in given if b is not None]


def inequalities(z: np.ndarray, c: jl.Constraints) -> tuple[Any, np.ndarray, Any, np.ndarray]:
    """P, q, A and b of the projection. q and b have a row for each problem."""
    d = differences(z.shape[-1])
    matrices, limits = zip(*_sides(c, d), strict=True)
    return (
        (d.T @ d).tocsc(),
        -z @ d,
        sparse.vstack(matrices).tocsc(),
        np.concatenate(limits, axis=-1),
    )


def by_qpax(z: np.ndarray, c: jl.Constraints, tolerance: float) -> Callable[[], jax.Array]:
    """A call that gives the prefix sums."""
    import qpax  # A GPU's timings go on without it.

    p, q, a, b = inequalities(z, c)
    none = jnp.zeros((0, z.shape[-1]))

    def solve(p: jax.Array, a: jax.Array, q: jax.Array, b: jax.Array) -> jax.Array:
        return qpax.solve_qp(p, q, none, jnp.zeros(0), a, b, solver_tol=tolerance)[0]

    inputs = jax.device_put((p.toarray(), a.toarray(), q, b))
    return functools.partial(jax.jit(jax.vmap(solve, (None, None, 0, 0))), *inputs)
