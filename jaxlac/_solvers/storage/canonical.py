"""The canonical form of a store: its costs traced, and each confined to its domain."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlac._core import rounding
from jaxlac._core.arrays import Shape, cast, is_last, problem_shape, result_dtype, working_dtype
from jaxlac._core.placement import on_mesh
from jaxlac._problem.conflicts import is_empty
from jaxlac._problem.constraints import Constraints
from jaxlac._problem.cost import Cost, Traits
from jaxlac._problem.diagnose import InputCheck
from jaxlac._problem.optimum import first_failure
from jaxlac._problem.schedule import StorageProblem, Term
from jaxlac._problem.solution import Status
from jaxlac._problem.storage import Storage
from jaxlac._problem.sums import is_built_in
from jaxlac._solvers.separable.callable import for_whole_batch, has_batched_callable, trace_cost
from jaxlac._solvers.separable.canonical import CanonicalProblem, all_hold
from jaxlac._solvers.separable.optimum import SolveOptions

NAMES = ("the cost", "stock_cost")


class NoCost(Cost):
    """Without a parameter to check, it is quicker to compile than `Linear(0)`."""

    _traits = property(lambda _: Traits(piecewise_linear=True, piecewise_quadratic=True))

    def _value(self, y: Array) -> Array:
        return jnp.zeros_like(y)

    _slope = _value


class Given(NamedTuple):
    """The arguments of `solve`, once their callables are traced."""

    cost: Cost
    stock_cost: Cost
    storage: Storage

    @classmethod
    def of(cls, cost: Any, stock_cost: Any, storage: Storage) -> tuple["Given", Shape, np.dtype]:
        """Also returns the shape and the dtype of the answer.

        Either callable may be what sets those, so the other may have to be traced again.
        """
        given = dict(zip(NAMES, (cost, stock_cost), strict=True))
        costs = {name: x for name, x in given.items() if is_built_in(x)}
        callables = [name for name in NAMES if name not in costs]
        for name in callables:
            if not callable(given[name]):
                raise ValueError(
                    f"{name} must be one of jaxlac.costs or a callable, not "
                    f"{type(given[name]).__name__}. For a unit price x, give costs.Linear(x)"
                )
        dtype = result_dtype((costs, storage))
        for name in callables + callables[:-1]:
            costs.pop(name, None)
            others = costs, storage
            costs[name], dtype = trace_cost(given[name], _shapes(*others), others, name)
        shape = problem_shape(_shapes(costs, storage))
        if has_batched_callable(costs):
            costs = {name: for_whole_batch(x, shape) for name, x in costs.items()}
        return cls(costs[NAMES[0]], costs[NAMES[1]], storage), shape, dtype

    def terms(self) -> list[tuple[Cost, Constraints]]:
        """The cost and the box of the flow, and those of the stock."""
        x = self.storage
        flow, stock = Constraints(x.lower, x.upper), Constraints(x.stock_lower, x.stock_upper)
        return [(self.cost, flow), (self.stock_cost, stock)]

    def canonical(self, options: SolveOptions) -> StorageProblem:
        dtype = working_dtype(options.dtype)
        flow, stock = (CanonicalProblem.of(cost, box, options) for cost, box in self.terms())
        storage = cast(self.storage, dtype)
        checks = list(input_checks(storage))
        for bounds in (flow.bounds, stock.bounds):
            checks += [InputCheck("", x, ~jnp.isnan(x), "") for x in (bounds.lower, bounds.upper)]
        flags = [x for x in (all_hold(checks), flow.valid, stock.valid) if x is not None]
        valid = functools.reduce(jnp.logical_and, flags)

        bounds = stock.bounds
        empty = is_empty(flow.bounds.lower, flow.bounds.upper) | is_empty(
            bounds.lower, bounds.upper
        )
        if storage.end is not None:
            end, last = storage.end[..., None], is_last(options.n)
            slack = rounding.BOUND_ULPS * rounding.eps(dtype) * jnp.abs(end)
            empty |= last & ((end + slack < bounds.lower) | (end - slack > bounds.upper))
            lower, upper = (jnp.where(last, end, side) for side in (bounds.lower, bounds.upper))
            bounds = bounds._replace(lower=lower, upper=upper)

        return StorageProblem(
            Term(flow.cost, flow.bounds),
            Term(stock.cost, bounds),
            on_mesh(jnp.atleast_1d(storage.retention)),
            on_mesh(jnp.atleast_1d(storage.inflow)),
            None if storage.cyclic else on_mesh(storage.start[..., None]),
            first_failure((~valid, Status.INVALID), (empty, Status.INFEASIBLE)),
        )


def input_checks(storage: Storage) -> Iterator[InputCheck]:
    is_share = (storage.retention > 0) & (storage.retention <= 1)
    yield InputCheck("retention", storage.retention, is_share, "above 0 and at most 1")
    yield InputCheck("inflow", storage.inflow, jnp.isfinite(storage.inflow), "finite")
    for name in ("start", "end"):
        if (x := getattr(storage, name)) is not None:
            x = jnp.asarray(x)[..., None]
            yield InputCheck(name, x, jnp.isfinite(x), "finite")


def _shapes(costs: dict[str, Cost], storage: Storage) -> dict[str, Shape]:
    shapes = storage._shapes()
    for owner, cost in costs.items():
        shapes |= {
            f"{x} of {owner}".removeprefix("the cost of "): s for x, s in cost._shapes().items()
        }
    return shapes
