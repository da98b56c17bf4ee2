"""The canonical form of a problem: cast, confined to the cost's domain, and prepared."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._core.arrays import Shape, cast, working_dtype
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.constraints import Constraints
from jaxlac._problem.cost import Cost
from jaxlac._problem.diagnose import InputCheck
from jaxlac._problem.integer import rounded_inward
from jaxlac._problem.prepared import PreparedCost, parameter_checks, prepare
from jaxlac._solvers.failures import member_sums
from jaxlac._solvers.report import over_members
from jaxlac._solvers.separable.callable import is_callable
from jaxlac._solvers.separable.optimum import SolveOptions

P = TypeVar("P")
T = TypeVar("T")


class CanonicalProblem(NamedTuple):
    cost: PreparedCost
    bounds: Bounds
    valid: Array | None
    """Whether each member's parameters are in range, if there are any."""

    @classmethod
    def of(cls, cost: Cost, constraints: Constraints, options: SolveOptions) -> "CanonicalProblem":
        dtype = working_dtype(options.dtype)
        cost = on_box(cost, constraints, dtype)
        constraints = within_domain(cost, cast(constraints, dtype))
        if options.integer:
            # An infinite slope holds y on an integer bound, or makes a bound of a breakpoint.
            constraints = rounded_inward(within_implied_bounds(cost, rounded_inward(constraints)))
        else:
            constraints = within_implied_bounds(cost, constraints)
        valid, prepared = all_hold(parameter_checks(cost)), prepare(cost, options.integer)
        if prepared.has_callable and (batch := prepared.shape(options.n)[:-1]):
            # A kernel takes the batch from its operands, but a callable may have axes of its own.
            valid = jnp.full((*batch, 1), True) & (True if valid is None else valid)
        return cls(prepared, Bounds.of(constraints, dtype), valid)


def over_batch(members: Callable[[P], T], problem: P, shape: Shape) -> T:
    """A callable that was traced for one member is mapped; any other takes the whole batch."""
    leaves, structure = jax.tree.flatten(problem, is_callable)
    if not any(is_callable(x) and len(x.shape) == 1 for x in leaves):
        return members(problem)

    def member(rows: list[Any]) -> T:
        parts = (x if row is None else row for x, row in zip(leaves, rows, strict=True))
        return members(jax.tree.unflatten(structure, parts))

    return over_members(member, [None if is_callable(x) else x for x in leaves], shape[:-1])


def cost_sums(cost: PreparedCost) -> list[Array]:
    """`member_sums` for a cost's arrays."""
    return [
        x
        for part in jax.tree.leaves(cost, is_callable)
        for x in member_sums(jax.tree.leaves(part), part.shape[:-1] if is_callable(part) else None)
    ]


def on_box(cost: Cost, constraints: Constraints, dtype: Any) -> Cost:
    """The cost in this dtype, and in the form that the functions below take."""
    cost = _built_ins(lambda x: cast(x, dtype), cost)
    return cost._on_box(*cast(_box(constraints), dtype))


def within_domain(cost: Cost, constraints: Constraints) -> Constraints:
    (start, end), lower, upper = cost._domain(), constraints.lower, constraints.upper
    if start is not None:
        lower = start if lower is None else jnp.where(start > lower, start, lower)
    if end is not None:
        upper = end if upper is None else jnp.where(end < upper, end, upper)
    return constraints._replace(lower=lower, upper=upper)


def within_implied_bounds(cost: Cost, constraints: Constraints) -> Constraints:
    """The set with y as far as infinite slopes push it. If no bound stops it, that side is NaN."""
    for *_, floor, ceiling in cost._implied_bounds():
        lower, upper = _box(constraints)
        # A box that is empty or NaN is kept so, for the check to find.
        raised = jnp.where(floor < upper, floor, jnp.where(upper < jnp.inf, upper, jnp.nan))
        lower = jnp.where((floor > lower) & (lower <= upper), raised, lower)
        lowered = jnp.where(ceiling > lower, ceiling, jnp.where(lower > -jnp.inf, lower, jnp.nan))
        upper = jnp.where((ceiling < upper) & (lower <= upper), lowered, upper)
        constraints = constraints._replace(lower=lower, upper=upper)
    return constraints


def cost_checks(cost: Cost, constraints: Constraints) -> Iterator[InputCheck]:
    """Those of its parameters, and that a bound stops each infinite slope."""
    yield from parameter_checks(cost)
    lower, upper = _box(within_domain(cost, constraints))
    for name, values, floor, ceiling in cost._implied_bounds():
        unbounded = (jnp.minimum(floor, upper) == jnp.inf) | (
            jnp.maximum(ceiling, lower) == -jnp.inf
        )
        yield InputCheck(name, values, ~unbounded, "finite where no bound holds it")


def _box(constraints: Constraints) -> tuple[Array, Array]:
    lower, upper = constraints.lower, constraints.upper
    return jnp.asarray(-jnp.inf if lower is None else lower), jnp.asarray(
        jnp.inf if upper is None else upper
    )


def all_hold(input_checks: Iterable[InputCheck]) -> Array | None:
    """Rules of one shape share a reduction, which costs XLA several steps."""
    by_shape: dict[Shape, Array] = {}
    for holds in (jnp.atleast_1d(check.holds) for check in input_checks):
        by_shape[holds.shape] = by_shape.get(holds.shape, True) & holds
    rows = [holds.all(axis=-1, keepdims=True) for holds in by_shape.values()]
    return functools.reduce(jnp.logical_and, rows) if rows else None


def _built_ins(change: Callable[[Any], Any], cost: Cost) -> Cost:
    """Changes every array but those that a callable closes over."""
    return jax.tree.map(lambda x: x if is_callable(x) else change(x), cost, is_leaf=is_callable)
