"""A battery with a tariff, a soft reserve and a leak, beside HiGHS and PIQP."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import highspy
import jax
import numpy as np
import piqp
from scipy import sparse

import jaxlac as jl
from jaxlac._backends.native.bindings.abi import storage_scratch_bytes
from tests.stores import kkt_residual

from .targets import Target, require
from .timing import duration, in_turns, once, table

EFFICIENCY, RETENTION = 0.95, 0.9995
# The reserve is this share of the store, and each unit below it costs so much a step.
RESERVE, PENALTY = 0.25, 2.0
# The weight of a quadratic pull towards half full, in place of the reserve.
PULL = 1.0


class Battery(NamedTuple):
    """Its flow is at most 1 either way, and it starts empty."""

    prices: np.ndarray
    size: float
    reserve: float
    stock_cost: str = "reserve"

    @classmethod
    def of(cls, rows: int, n: int, size: float, stock_cost: str = "reserve") -> "Battery":
        prices = np.maximum(np.random.default_rng(0).normal(50, 15, (rows, n)), 1)
        return cls(prices, size, RESERVE * size if size < np.inf else 4, stock_cost)

    def storage(self, **options: Any) -> jl.Storage:
        return jl.Storage(-1, 1, 0, self.size, **{"retention": RETENTION} | options)

    def solve(self, prices: jax.Array, storage: jl.Storage) -> jl.Solution:
        tariff = jl.costs.PiecewiseLinear([0.0], [prices * EFFICIENCY, prices / EFFICIENCY])
        stock_cost = {
            "reserve": jl.costs.PiecewiseLinear([self.reserve], [-PENALTY, 0]),
            "callable": lambda s: PENALTY * jax.nn.relu(self.reserve - s),
            "pull": jl.costs.Quadratic(self.size / 2, PULL),
            "smooth": lambda s: PENALTY * jax.nn.softplus(self.reserve - s),
        }[self.stock_cost]
        return jl.solve(tariff, storage, stock_cost=stock_cost)

    def certified(self, **options: Any) -> Callable[[], Any]:
        """A call to time, once its answer has passed a KKT certificate."""
        storage = self.storage(**options)
        found = jax.jit(self.solve)(self.prices, storage)
        slope = {
            "pull": lambda s: PULL * (s - self.size / 2),
            "smooth": lambda s: -PENALTY / (1 + np.exp(s - self.reserve)),
        }.get(self.stock_cost, lambda s: -PENALTY * (s < self.reserve))
        residual = kkt_residual(
            found,
            storage,
            lambda y: self.prices * np.where(y < 0, EFFICIENCY, 1 / EFFICIENCY),
            slope,
        )
        require(residual.max(), 1e-13, f"a store of shape {self.prices.shape}")
        outputs = jax.jit(lambda *x: (lambda s: (s.y, s.stock, s.value, s.prices))(self.solve(*x)))
        return functools.partial(outputs, *jax.device_put((self.prices, storage)))

    def with_gradient(self, loss: Callable[[jl.Solution], jax.Array]) -> Callable[[], Any]:
        """In the prices and the retention. A central difference checks it."""
        inputs = jax.device_put((self.prices, self.storage()))
        both = jax.jit(
            jax.value_and_grad(
                lambda p, kept, x: loss(self.solve(p, x._replace(retention=kept))), (0, 1)
            )
        )
        ahead, behind = (both(inputs[0], RETENTION + x, inputs[1])[0] for x in (1e-9, -1e-9))
        call = functools.partial(both, inputs[0], RETENTION, inputs[1])
        require(abs((ahead - behind) / 2e-9 / call()[1][1] - 1), 1e-3, "the gradient in retention")
        return call

    def balance(self) -> Any:
        """Of the stocks, what is bought and what is sold."""
        n = self.prices.shape[-1]
        one = sparse.identity(n)
        return sparse.hstack([one - RETENTION * sparse.eye(n, k=-1), -one, one])

    def trading(self, row: int) -> list[np.ndarray]:
        return [self.prices[row] / EFFICIENCY, -self.prices[row] * EFFICIENCY]

    def with_highs(self) -> tuple[float, np.ndarray]:
        """The median seconds from the last row's basis, and the values.

        The stock is the sum of two variables, up to the reserve and beyond it. So the penalty needs
        no rows of its own.
        """
        n, balance = self.prices.shape[-1], self.balance().tocsc()
        a = sparse.hstack([balance[:, :n], balance]).tocsr()
        solver, columns = highspy.Highs(), np.arange(4 * n, dtype=np.int32)
        solver.setOptionValue("output_flag", False)
        solver.addVars(
            4 * n, np.zeros(4 * n), np.repeat([self.reserve, self.size - self.reserve, 1, 1], n)
        )
        solver.addRows(n, np.zeros(n), np.zeros(n), a.nnz, a.indptr[:-1], a.indices, a.data)
        times, values = [], []
        for row in range(len(self.prices)):
            costs = np.hstack([np.full(n, -PENALTY), np.zeros(n), *self.trading(row)])
            solver.changeColsCost(4 * n, columns, costs)
            times.append(once(solver.run)[0])
            values.append(solver.getObjectiveValue())
        return float(np.median(times[1:])), np.array(values)

    def with_piqp(self) -> tuple[float, np.ndarray]:
        n = self.prices.shape[-1]
        curvature = sparse.diags(np.repeat([PULL, 0, 0], n), format="csc")
        solver, times, values = piqp.SparseSolver(), [], []
        bounds = {"x_l": np.zeros(3 * n), "x_u": np.repeat([self.size, 1, 1], n).astype(float)}
        solver.setup(
            P=curvature, c=np.zeros(3 * n), A=self.balance().tocsc(), b=np.zeros(n), **bounds
        )
        for row in range(len(self.prices)):
            solver.update(c=np.hstack([np.full(n, -PULL * self.size / 2), *self.trading(row)]))
            times.append(once(solver.solve)[0])
            values.append(solver.result.info.primal_obj + n * PULL * self.size**2 / 8)
        return float(np.median(times)), np.array(values)


def against_peer(
    work: str, rows: int, n: int, size: float, goal: float, stock_cost: str = "reserve"
) -> Target:
    few = Battery.of(min(max(rows, 3), 64), n, size, stock_cost)
    name, peer = ("PIQP", few.with_piqp) if stock_cost == "pull" else ("HiGHS", few.with_highs)
    call = Battery.of(rows, n, size, stock_cost).certified()
    values = call()[2][: len(few.prices)]
    require(np.abs(values / peer()[1][:rows] - 1).max(), 1e-6, name)
    ours, theirs = in_turns(call, peer=lambda: peer()[:1])
    return Target(work, ours / rows, theirs, name, goal)


def targets() -> Iterator[Target]:
    yield against_peer("1024 x 96, a store of 4, a problem", 1024, 96, 4, 60)
    yield against_peer("one row of 35,040, a store of 16", 1, 35_040, 16, 50)
    yield against_peer("one row of 8,760, a store of 500", 1, 8760, 500, 20)
    yield against_peer(
        "1024 x 96, a quadratic cost on the stock, a problem", 1024, 96, 4, 20, "pull"
    )
    days = Battery.of(1024, 96, 4)
    variants = {
        "the reserve as a callable": (days._replace(stock_cost="callable").certified(), 2),
        "value and gradient of the value": (days.with_gradient(lambda x: x.value.sum()), 2),
        "value and gradient of `sum(y**2)`": (days.with_gradient(lambda x: (x.y**2).sum()), 3),
        "cyclic": (days.certified(cyclic=True), 5),
        "a smooth reserve, by `softplus`": (days._replace(stock_cost="smooth").certified(), 20),
    }
    plain, *others = in_turns(days.certified(), *(call for call, _ in variants.values()))
    for (work, (_, goal)), seconds in zip(variants.items(), others, strict=True):
        yield Target(
            f"1024 x 96, {work}", seconds / 1024, plain / 1024, "the first row", goal, True
        )
    yield with_a_bad_row()


def with_a_bad_row() -> Target:
    """Where holding stock earns money, a cycle without a ceiling has no minimum."""
    solve = jax.jit(
        lambda holding: jl.solve(
            jl.costs.Linear([1, 5] * 6),
            jl.Storage(-1, 1, cyclic=True),
            stock_cost=jl.costs.Linear(holding),
        )
    )
    good = jax.numpy.ones((100, 1))
    bad = good.at[0].set(-1)
    require(abs((solve(bad).status == jl.Status.UNBOUNDED).sum() - 1), 0, "the unbounded count")
    with_it, without = in_turns(lambda: solve(bad), lambda: solve(good))
    return Target("100 x 12, cyclic, one of them unbounded", with_it, without, "none", 1.25, True)


def growth_table() -> str:
    rows = []
    for name, size, retention in (
        ("of 16", 16, RETENTION),
        ("of 500", 500, RETENTION),
        ("that never fills", np.inf, RETENTION),
        ("that never fills or leaks", np.inf, 1),
    ):
        lengths = (35_040, 350_400)
        calls = [Battery.of(1, n, size).certified(retention=retention) for n in lengths]
        small, large = (t / n for t, n in zip(in_turns(*calls), lengths, strict=True))
        memory = (f"{_bytes(x, n) / n:.0f} B" for x, n in zip(calls, lengths, strict=True))
        rows.append([name, duration(small), duration(large), f"{large / small:.2f}x", *memory])
    times, sizes = ([f"{what}, n = {n:,}" for n in lengths] for what in ("time", "memory"))
    return table(["a step of a store", *times, "growth", *sizes], rows)


def _bytes(call: Any, n: int) -> int:
    """What XLA allocates, and the scratch that the kernel reserves for 3 + 3 intervals."""
    used = call.func.lower(*call.args).compile().memory_analysis()
    by_xla = used.argument_size_in_bytes + used.temp_size_in_bytes + used.output_size_in_bytes
    return by_xla + storage_scratch_bytes(n, 6, False) + n * 8 * (40 + 6)
