"""The exact, differentiable solver for separable costs."""

from typing import Any

import numpy as np

from jaxlac._core.arrays import broadcasting, choose
from jaxlac._core.labels import require_one_order
from jaxlac._core.placement import on_own_mesh
from jaxlac._problem.constraints import Constraints
from jaxlac._problem.solution import Solution
from jaxlac._problem.storage import Storage
from jaxlac._solvers.separable.solve import solve_separable
from jaxlac._solvers.storage.solve import solve_storage


@on_own_mesh
@broadcasting
def solve(
    cost: Any,
    constraints: Constraints | Storage,
    *,
    integer: bool = False,
    method: str = "sweep",
    backend: str = "auto",
    autodiff: str = "reverse",
    throw: bool = True,
    stock_cost: Any = None,
) -> Solution:
    """Minimise `sum(cost(y))` over `constraints`, exactly to rounding.

    y, the stock, the value, the prices and the multipliers are differentiable with respect to the
    set's arrays and the costs', including those that a callable closes over. A `Storage` takes
    neither `integer=True` nor Algorithm 1.

    Args:
        cost: One of `jl.costs`, or a callable from y of shape (n,) to the costs of shape (n,),
            convex between `lower` and `upper`; or a sum of those.
        constraints: A `Constraints` or a `Storage`. Its arrays and the cost's broadcast to
            (*batch, n).
        integer: Whether y must be integers. They come in the floating dtype, and a price is
            then what one more unit saves.
        method: "sweep", or "dual" for the paper's Algorithm 1 (one-sided sets).
        backend: "auto", "native", "cuda", "jax" or "callback". The last implies `method="dual"`.
        autodiff: "reverse" or "forward". Here either allows both modes.
        throw: Whether a failure raises when the inputs are concrete. Otherwise, and always under
            a transformation, the failed member gets a status and NaN.
        stock_cost: For a `Storage`, a cost like `cost`, on the stock after each step.

    Returns:
        A `Solution`. Its y, stock, prices and multipliers have shape (*batch, n), and its value
        (*batch,).

    Raises:
        RuntimeError: The back end that was named cannot run here.
        InfeasibleError: The set of a member is empty, or its store cannot be run.
        SolverError: No minimum was confirmed. Its `status` says why.
        ValueError: The shapes do not match, or the options do not suit the problem. This ignores
            `throw`.

    >>> sol = jl.solve(lambda y: (y - 3) ** 4 / 4, jl.ascending([1, 2]))
    >>> print(sol.y, sol.prices)
    [1. 2.] [8. 1.]
    >>> print(jl.solve(jl.costs.Quadratic([2.9, 1.4]), jl.Constraints(total=5), integer=True).y)
    [3. 2.]
    >>> store, holding = jl.Storage(0, 2, inflow=-1), jl.costs.Linear(2)
    >>> print(jl.solve(jl.costs.Linear([1, 4, 9]), store, stock_cost=holding).y)
    [2. 1. 0.]
    """
    choose("method", method, ("sweep", "dual"))
    choose("autodiff", autodiff, ("reverse", "forward"))
    if not isinstance(integer, bool | np.bool_):
        raise ValueError(f"integer must be True or False, not {integer!r}")
    require_one_order((cost, constraints, stock_cost))
    if not isinstance(constraints, Storage):
        if stock_cost is not None:
            raise ValueError(
                "stock_cost needs a Storage in place of the Constraints. Its stock_lower and "
                "stock_upper bound the running sum"
            )
        return solve_separable(cost, constraints, bool(integer), method, backend, throw)
    for option, given in (
        ("integer=True", integer),
        ('method="dual"', method == "dual"),
        ('backend="callback"', backend == "callback"),
    ):
        if given:
            raise ValueError(f"{option} does not take a Storage; it needs a Constraints")
    return solve_storage(cost, constraints, stock_cost, backend, throw)
