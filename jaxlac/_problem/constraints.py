"""The feasible set."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlac._core.arrays import Shape, as_leaf, choose, result_dtype, weak, working_dtype
from jaxlac._core.compiling import jit_for_work
from jaxlac._core.labels import labelled_like
from jaxlac._core.pytree import Pytree
from jaxlac._problem.storage import Storage


class Constraints(Pytree):
    """The set `lower <= y <= upper`, `prefix_lower <= cumsum(y) <= prefix_upper`, `sum(y) = total`.

    `None` means no such bound, and any entry may be infinite. The four bounds broadcast to (*batch,
    n), where the last axis is the ordered one, and `total` to (*batch,). Values are checked by the
    solvers.

    >>> simplex = jl.Constraints(lower=0, total=1)
    >>> print(jl.project([2.0, 1.5, -1.0], simplex))
    [0.75 0.25 0.  ]
    """

    lower: Any = None
    upper: Any = None
    prefix_lower: Any = None
    prefix_upper: Any = None
    total: Any = None

    def __post_init__(self) -> None:
        vars(self).update({name: as_leaf(value, name) for name, value in vars(self).items()})


def ascending(
    alpha: Any, beta: Any = None, *, sense: str = "<=", equality: bool = False
) -> Constraints:
    """The paper's sets: `0 <= y <= beta` and `cumsum(y) <= cumsum(alpha)` (P1, P3 and P4).

    Args:
        alpha: The amount that arrives at each coordinate, of shape (*batch, n).
        beta: An upper bound on y that broadcasts against alpha, or None.
        sense: "<=", or ">=" to bound the prefix sums from below instead (P2).
        equality: Whether `sum(y)` must equal `sum(alpha)`.

    Returns:
        A `Constraints`, whose prefix bound has the shape of alpha.

    Raises:
        ValueError: alpha is a scalar or empty, or `sense` is unknown.

    >>> print(jl.project([3.0, 4.0, 2.0, 4.0], jl.ascending([1, 1, 1, 1])))
    [0.5 1.5 0.  2. ]
    """
    choose("sense", sense, ("<=", ">="))
    alpha = as_leaf(alpha, "alpha")
    if np.ndim(alpha) == 0 or np.shape(alpha)[-1] == 0:
        raise ValueError(f"alpha needs a last axis of length n, but has shape {np.shape(alpha)}")
    prefix, total = _prefix_sums(alpha)
    side = "prefix_upper" if sense == "<=" else "prefix_lower"
    bounds = {side: labelled_like(alpha, prefix), "total": total if equality else None}
    return Constraints(0.0, as_leaf(beta, "beta"), **bounds)


@jit_for_work()
def _prefix_sums(alpha: jax.Array) -> tuple[jax.Array, jax.Array]:
    alpha, dtype = jnp.asarray(alpha), result_dtype(alpha)
    sets_dtype = dtype == alpha.dtype == working_dtype(dtype) and not alpha.weak_type
    # Sums of lists, integers and half-precision numbers must not widen the answer's dtype.
    prefix = jax.lax.cumsum(alpha if sets_dtype else weak(alpha), axis=alpha.ndim - 1)
    return prefix, prefix[..., -1]


def shapes_of(constraints: Constraints) -> dict[str, Shape]:
    """The shape that each given bound takes part in broadcasting with."""
    if isinstance(constraints, Storage):
        raise ValueError(
            "only solve takes a Storage; this needs a Constraints. The nearest schedule to z is "
            "solve(costs.Quadratic(z), storage).y"
        )
    if not isinstance(constraints, Constraints):
        raise ValueError(f"expected a jaxlac.Constraints, not {type(constraints).__name__}")
    shapes = {name: jnp.shape(v) for name, v in vars(constraints).items() if v is not None}
    if shapes.get("total"):
        shapes["total (one for each member)"] = (*shapes.pop("total"), 1)
    return shapes
