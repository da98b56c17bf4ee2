"""The second stage: the cheapest allocation of a given supply.

With substitution and leftover costs, the variable is x: what ends at each grade, used or not. All
of the supply ends somewhere, so x lies in `ascending(supply, equality=True)`. What is passed down
from grade i is `cumsum(supply - x)[i]`. Its cost is linear in x, and to forbid it is to make that
prefix bound an equality.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._backends import select
from jaxlac._core.arrays import is_last, shift, working_dtype
from jaxlac._core.labels import explaining_pandas
from jaxlac._core.placement import on_own_mesh, placed_like
from jaxlac._core.pytree import Pytree, static
from jaxlac._problem.constraints import Constraints, ascending
from jaxlac._problem.leftover import WithLeftover
from jaxlac._problem.solution import Solution
from jaxlac._solvers.minimize import minimize
from jaxlac._solvers.project import project
from jaxlac._solvers.solve import solve
from jaxlac.costs import Linear, Quadratic

# A unit is at least 2 to minus this power, so that its square is far from underflow.
LEAST_EXPONENT = 40


class PerScenario(Pytree):
    """A recourse cost that varies: `build(data)` gives the cost for one scenario's `data`."""

    build: Callable[[Any], Any] = static()


class NonSeparable(Pytree):
    """A recourse cost `fun(y) -> scalar` that couples the coordinates. `minimize` solves it."""

    fun: Callable[[Array], Array] = static()


def total_cost(cost: Any, y: Array) -> Array:
    with explaining_pandas("the cost"):
        return cost.fun(y) if isinstance(cost, NonSeparable) else cost(y).sum()


class Allocation(NamedTuple):
    """The second stage's answer, with a row for each scenario."""

    costs: Array
    """NaN where there is no confirmed minimum."""
    y: Array
    prices: Array | None
    """None under a second-stage policy."""


class FlowCosts(NamedTuple):
    """The substitution and leftover costs, each of shape (n,)."""

    steps: Array
    """The cost of passing a unit down one grade, or 0 where that is forbidden."""
    to_last: Array
    """The cost of passing a unit down to the last grade, were no step forbidden."""
    forbidden: Array
    """Whether nothing may be passed down from a grade."""
    leftover: Array

    @classmethod
    def of(cls, substitution: Any, leftover: Any, supply: Array) -> "FlowCosts":
        n, dtype = supply.shape[-1], supply.dtype

        def vector(given: Any, length: int) -> Array:
            return jnp.broadcast_to(jnp.asarray(0 if given is None else given, dtype), length)

        steps = jnp.pad(vector(substitution, n - 1), (0, 1))
        forbidden = steps == jnp.inf
        steps = jnp.where(forbidden, 0, steps)
        return cls(steps, jax.lax.cumsum(steps, reverse=True), forbidden, vector(leftover, n))

    @property
    def families(self) -> Array:
        """A number for each grade, shared by those that no forbidden step divides."""
        return shift(jnp.cumsum(self.forbidden), 1, 0)

    def routes(self, supply: Array, y: Array) -> tuple[Array, Array]:
        """What is passed down from each grade and what is left over there, for a feasible y.

        Of the cheapest ways, this one passes the least. A grade draws on those above only for what
        its own supply lacks, and a spare unit moves on only if that makes it cheaper.
        """

        def upwards(below: Any, grade: Any) -> Any:
            (needed, least), (spare, step, is_closed, leftover) = below, grade
            needed, onward = (
                jnp.where(is_closed, 0, needed),
                jnp.where(is_closed, jnp.inf, step + least),
            )
            above = jax.nn.relu(needed - spare), jnp.minimum(leftover, onward)
            return above, (needed, jax.nn.relu(spare - needed), onward < leftover)

        def downwards(arriving: Array, grade: Any) -> Any:
            needed, spare, moves_on = grade
            moving = jnp.where(moves_on, spare + arriving, 0)
            return moving, (needed + moving, spare + arriving - moving)

        spare = jnp.moveaxis(supply - y, -1, 0)
        grades = spare, self.steps, self.forbidden | is_last(len(spare)), self.leftover
        none = jnp.zeros_like(spare[0])
        _, found = jax.lax.scan(upwards, (none, self.leftover[-1]), grades, reverse=True)
        passed, left = jax.lax.scan(downwards, none, found)[1]
        return jnp.moveaxis(passed, 0, -1), jnp.moveaxis(left, 0, -1)

    def units(self, supply: Array) -> Array:
        """Powers of 2, at most 1, in which all families have about the same supply.

        Families share one row of prefix sums, where a large one would round a small one away.
        """

        def totals(supply: Array, families: Array) -> Array:
            return jnp.zeros_like(supply).at[..., families].add(supply)[..., families]

        supply = jax.lax.stop_gradient(jnp.abs(_finite(supply)))
        total = placed_like(supply, totals)(supply, self.families)
        share = jnp.where(total > 0, total / total.max(axis=-1, keepdims=True), 1)
        return jnp.ldexp(jnp.ones_like(share), jnp.clip(jnp.frexp(share)[1], -LEAST_EXPONENT, 0))


@functools.partial(jax.jit, static_argnums=1)
@on_own_mesh
def prefix_sums(supply: Array, backend: str) -> Array:
    """`cumsum` on the last axis. A kernel is several times quicker at it than XLA is on a CPU."""
    choice = select.resolve(backend, Constraints(), supply.shape[-1])

    def solve(_: Any, x: Array) -> Array:
        return choice.run(lambda chosen, x: chosen.running_sum(x), x)

    def transposed(_: Any, x: Array) -> Array:
        return solve(_, x[..., ::-1])[..., ::-1]

    # As the inverse of taking differences, it can be differentiated without looking inside.
    return jax.lax.custom_linear_solve(lambda x: x - shift(x, 1, 0), supply, solve, transposed)


class Recourse(NamedTuple):
    """The allocations of a supply of shape (*batch, n)."""

    supply: Array
    flow_costs: FlowCosts | None
    backend: str
    throw: bool

    @property
    def _options(self) -> dict[str, Any]:
        backend = self.backend if self.flow_costs is None else select.for_any_set(self.backend)
        return {"backend": backend, "throw": self.throw}

    def available(self, flow: FlowCosts | None = None) -> Constraints:
        """`ascending(supply)`, which y lies in, or with flow costs the set that x lies in."""
        if self.supply.dtype != working_dtype(self.supply.dtype):
            sums = ascending(self.supply).prefix_upper
        else:
            sums = prefix_sums(self.supply, self._options["backend"])
        if flow is None:
            return Constraints(0.0, prefix_upper=sums)
        return Constraints(
            0.0, None, jnp.where(flow.forbidden, sums, -jnp.inf), sums, sums[..., -1]
        )

    def best(self, cost: Any) -> Allocation:
        flow, is_separable = self.flow_costs, not isinstance(cost, NonSeparable)
        if flow is not None:
            found = (self._separable if is_separable else self._non_separable)(cost, flow)
            return Allocation(
                found.costs + self._passing_all(flow), found.y, found.prices - flow.to_last
            )
        available = self.available()
        return _allocation(
            solve(cost, available, **self._options)
            if is_separable
            else minimize(cost.fun, _finite(self.supply), available, **self._options)
        )

    def nearest(self, y: Array) -> Array:
        """The projection of y onto the allocations that are possible."""
        if (flow := self.flow_costs) is None:
            return project(y, self.available(), **self._options)
        zeros = jnp.zeros_like(flow.steps)
        return self._separable(Quadratic(y), FlowCosts(zeros, zeros, flow.forbidden, zeros)).y

    def given(self, cost: Any, y: Array) -> Allocation:
        """For a feasible y. What it leaves over goes where that costs least."""
        value = total_cost(cost, y)
        if (flow := self.flow_costs) is not None:
            covering = self.available(flow)._replace(lower=y)
            rest = solve(Linear(flow.leftover - flow.to_last), covering, **self._options)
            value += _allocation(rest).costs + self._passing_all(flow) - (flow.leftover * y).sum()
        return Allocation(value, y, None)

    def _passing_all(self, flow: FlowCosts) -> Array:
        return (flow.to_last * self.supply).sum(axis=-1)

    def _separable(self, cost: Any, flow: FlowCosts) -> Any:
        unit = flow.units(self.supply)
        scaled = self._replace(supply=self.supply / unit)
        # No x comes near this bound. It keeps the most that is used finite.
        far = jax.lax.stop_gradient(2 * _finite(scaled.supply).sum(axis=-1).max())
        far = jnp.where(far > 0, far, 1)
        most_used = solve(Linear(-flow.leftover) + cost, Constraints(0, 2 * far), **self._options)
        combined = WithLeftover(cost, flow.leftover, most_used.y, -flow.to_last, unit)
        found = solve(combined, scaled.available(flow)._replace(upper=far), **self._options)
        return _allocation(found)._replace(y=combined.used(found.y), prices=found.prices / unit)

    def _non_separable(self, cost: NonSeparable, flow: FlowCosts) -> Any:
        """The variables are, for each grade in turn, what is used and what is left over."""

        def interleave(used: Any, left: Any) -> Array:
            return jnp.stack(jnp.broadcast_arrays(used, left), axis=-1).ravel()

        balance = self.available(flow)
        balance = balance._replace(
            prefix_lower=interleave(-jnp.inf, balance.prefix_lower),
            prefix_upper=interleave(jnp.inf, balance.prefix_upper),
        )
        linear = interleave(-flow.to_last, flow.leftover - flow.to_last)

        def objective(both: Array) -> Array:
            return cost.fun(both[::2]) + (linear * both).sum()

        start = interleave(_finite(self.supply), 0)
        found = minimize(objective, start, balance, **self._options)
        return _allocation(found)._replace(y=found.y[::2], prices=found.prices[::2])


def _allocation(solution: Solution) -> Allocation:
    # A sum, unlike a `where`, lets a failed scenario make the gradient NaN too.
    value = solution.value + jnp.where(solution.ok, jnp.zeros_like(solution.value), jnp.nan)
    return Allocation(value, solution.y, solution.prices)


def _finite(supply: Array) -> Array:
    return jnp.where(supply < jnp.inf, supply, 0)
