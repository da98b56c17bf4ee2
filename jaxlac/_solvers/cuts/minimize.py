"""`minimize(method="cuts")`: a user's function as a convex sum, and its minimum as a `Solution`."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxlac._core.arrays import Shape, broadcasting, cast, is_concrete, working_dtype
from jaxlac._core.compiling import jit_for_work
from jaxlac._core.pytree import Pytree, static
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.constraints import Constraints
from jaxlac._problem.diagnose import FailureContext, InputCheck, Member
from jaxlac._problem.solution import Solution, Status
from jaxlac._solvers.cuts.bundle import Cut
from jaxlac._solvers.cuts.master import Task
from jaxlac._solvers.cuts.optimum import minimum
from jaxlac._solvers.cuts.polyhedron import Polyhedron
from jaxlac._solvers.cuts.problem import Minimum, Problem, Settings, precision, unfinished
from jaxlac._solvers.report import over_members
from jaxlac._tracing.closure import Closure

# The user's parts are added up into at most so many. More save few steps.
MOST_PARTS = 16


class UserSum(Pytree):
    """`fun` returns the parts and then the entries of aux, in one vector."""

    fun: Closure
    parts: int = static()
    aux: Any = static()
    """Its structure and the shapes of its leaves, or None."""
    mixes_points = takes_nan = False

    @classmethod
    def of(
        cls, fun: Callable[[Array], Any], has_aux: bool, n: int, others: Any
    ) -> tuple["UserSum", np.dtype]:
        """Also returns the dtype of the answer."""
        layout: dict[str, Any] = {"aux": None}

        def flat(y: Array) -> Array:
            result, aux = fun(y), list[Any]()
            if has_aux != isinstance(result, tuple) or (has_aux and len(result) != 2):
                raise ValueError(
                    "fun must return a pair (value, aux) if has_aux=True, and one array if not"
                )
            if has_aux:
                result, (aux, structure) = result[0], jax.tree.flatten(result[1])
                layout["aux"] = structure, tuple(map(jnp.shape, aux))
            values = jnp.asarray(result)
            if values.ndim > 1 or not values.size:
                raise ValueError(
                    f"fun must return a scalar or a vector of parts, but gave shape {values.shape}"
                )
            # Each part has weights of its own, but aux needs one weight for each point.
            each = values.size if has_aux else -(-values.size // MOST_PARTS)
            sums = jnp.pad(values.ravel(), (0, -values.size % each)).reshape(-1, each).sum(axis=1)
            layout["parts"], entries = len(sums), [jnp.asarray(x, y.dtype) for x in aux]
            return jnp.concatenate([sums, jax.lax.stop_gradient(ravel_pytree(entries)[0])])

        closure, dtype = Closure.of(flat, (n,), others, "fun")
        return cls(closure, **layout), dtype

    def cut_at(self, x: Array) -> Cut:
        def split(x: Array) -> tuple[Array, Array]:
            return (results := self.fun(x))[: self.parts], results

        values, pull_back, results = jax.vjp(split, x, has_aux=True)
        slopes = _jacobian(pull_back, values, x)
        aux = self.aux and results[self.parts :]
        return Cut(values, values, slopes, jnp.arange(self.parts), aux)

    def planes(self, labels: Array, points: Array, weights: Array, y: Array) -> Array:
        value, slope = jax.value_and_grad(lambda x: self.fun(x)[: self.parts] @ weights)(points[0])
        return value + slope @ (y - points[0])

    def excess(self, labels: Array, y: Array) -> Array:
        return jnp.zeros(len(labels), y.dtype)


def _jacobian(pull_back: Callable[..., Any], values: Array, x: Array) -> Array:
    """By columns if those are fewer. They come from a transpose, as a `custom_vjp` has no `jvp`."""

    def basis(like: Array) -> Array:
        return jnp.eye(len(like), dtype=like.dtype) + jnp.zeros_like(like)

    if len(x) < len(values):
        with contextlib.suppress(NotImplementedError, TypeError, AssertionError):
            return jax.vmap(jax.linear_transpose(pull_back, values), out_axes=1)((basis(x),))[0]
    return jax.vmap(pull_back)(basis(values))[0]


def minimize(
    function: UserSum,
    y0: Any,
    constraints: Constraints,
    settings: Settings,
    shape: Shape,
    dtype: np.dtype,
    backend: str,
) -> Solution:
    working, n = working_dtype(dtype), shape[-1]

    def member(rows: tuple[Any, Constraints]) -> Solution:
        xp = np if is_concrete(rows) else jnp
        start = xp.broadcast_to(xp.asarray(rows[0], working), (n,))
        limits = Polyhedron.of(rows[1], n, working, xp)
        is_valid = xp.isfinite(start).all() & limits.is_valid
        task = Task(
            limits, np.zeros(n, working), settings.aim, working, precision(working), backend
        )
        start = start if xp is np else jax.lax.stop_gradient(start)
        found = minimum(Problem(function, task, start, is_valid, settings))
        return _solution(found, limits.rows, function.aux, dtype)

    if len(shape) == 1:
        return broadcasting(member)((y0, constraints))
    bounds = Bounds.of(constraints, working)._asdict()
    given = {name: x for name, x in bounds.items() if getattr(constraints, name) is not None}
    rows = jnp.atleast_1d(jnp.asarray(y0)), constraints._replace(**given)
    return over_members(broadcasting(member), rows, shape[:-1])


@jit_for_work(2, 3)
@broadcasting
def _solution(found: Minimum, rows: Array, aux: Any, dtype: np.dtype) -> Solution:
    prices = (found.multipliers[:, None] * rows).sum(axis=0) + 0 * found.reduced
    multipliers = prices - jnp.append(prices[1:], 0)
    floats = {"y": found.y, "value": found.value, "residual": found.gap, "history": found.history}
    floats |= {"prices": prices, "multipliers": multipliers, "bound_multipliers": 0 - found.reduced}
    if aux is not None:
        structure, shapes = aux
        unravel = ravel_pytree([np.zeros(x, found.y.dtype) for x in shapes])[1]
        floats["aux"] = jax.tree.unflatten(structure, unravel(found.aux))
    return Solution(status=found.status, steps=found.steps, **cast(floats, dtype))


def failure_context(
    y0: Any, constraints: Constraints, solution: Solution, member: Member
) -> FailureContext:
    value, gap, steps = (
        np.asarray(x)[member] for x in (solution.value, solution.residual, solution.steps)
    )
    reasons = unfinished(value, gap, steps, working_dtype(solution.y.dtype)) | {
        Status.NOT_CONVEX: f"fun is not convex: at step {steps}, one of its tangent planes was "
        "above it. If it returns several parts, each must be convex",
        Status.NOT_FINITE: "fun or its gradient is not finite at the points that were tried, or "
        "at points beside its minimum. Keep y within its domain by the constraints, or use a "
        "penalty in place of a hard limit inside fun",
    }
    finite = InputCheck("y0", y0, np.isfinite(np.asarray(y0, float)), "finite")
    return FailureContext(constraints, [finite], reasons)
