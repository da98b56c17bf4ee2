"""Random stores with piecewise-quadratic costs, and two independent judges of their answers."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from optional import cp

import jaxlac as jl

ENDINGS = ("free", "end", "cyclic")


class Pieces(NamedTuple):
    """A cost with two kinks and a quadratic term. The first two have their entries first."""

    kinks: Any
    slopes: Any
    center: Any
    weight: Any

    @classmethod
    def draw(cls, draw, shape, level, curved):
        kinks = np.sort(draw(-1, 2, (2, *shape)), axis=0)
        slopes = level + np.cumsum(draw(0, 2, (3, *shape)), axis=0) - 2
        return cls(kinks, slopes, draw(-1, 2, shape), draw(0.5, 2, shape) if curved else None)

    def built_in(self):
        cost = jl.costs.PiecewiseLinear(self.kinks, self.slopes)
        return cost if self.weight is None else cost + jl.costs.Quadratic(self.center, self.weight)

    def value(self, x, maximum=jnp.maximum, times=jnp.multiply):
        total = times(self.slopes[0], x)
        for kink, before, after in zip(self.kinks, self.slopes, self.slopes[1:], strict=False):
            total += times(after - before, maximum(x - kink, 0) - (abs(kink) - kink) / 2)
        return (
            total if self.weight is None else total + times(self.weight / 2, (x - self.center) ** 2)
        )

    def with_equal_jumps(self):
        low, _, high = self.slopes
        return self._replace(slopes=np.stack([low, (low + high) / 2, high]))

    def as_dead_band(self, x):
        """`value` with one kink inside another. The jumps must be equal."""
        (first, second), (low, middle, _) = self.kinks, self.slopes

        def outside(x):
            return jax.nn.relu(jnp.abs(x - (first + second) / 2) - (second - first) / 2)

        total = middle * x + (middle - low) * (outside(x) - outside(0))
        return total if self.weight is None else total + self.weight / 2 * (x - self.center) ** 2

    def slope(self, x):
        linear = self.slopes[0] + (np.diff(self.slopes, axis=0) * (x >= self.kinks)).sum(axis=0)
        return linear if self.weight is None else linear + self.weight * (x - self.center)


class Stores(NamedTuple):
    flow: Pieces
    stock: Pieces
    storage: jl.Storage

    @classmethod
    def draw(cls, rng, shape, ending, curved=(False, False), ties=False, sure=True, size=1.0):
        """With `ties` the numbers are multiples of 1/2. If `sure`, each store has a minimum.

        The bounds lie around a planted schedule. Some have no slack, and some are infinite.
        """

        def draw(low, high, shape=shape):
            x = rng.uniform(low, high, shape)
            return np.round(2 * x) / 2 if ties else x

        def sometimes(chances, shape=shape):
            return rng.random(shape) < rng.choice(chances, (shape[0], 1))

        stock, start = size * draw(0, 2), size * draw(0, 2, shape[:1])
        start = stock[:, -1] if ending == "cyclic" else start
        retention = np.where(sometimes([0, 0.3, 1]), draw(0.5, 1), 1)
        y = draw(-1, 1)
        inflow = stock - retention * np.column_stack([start, stock[:, :-1]]) - y

        def side(x, sign, width, may_be_infinite):
            room = width * draw(0 if sure else -0.3 / shape[1], 1.5) * ~sometimes([0, 0, 0.3])
            return x + sign * np.where(sometimes([0, 0, 0.3, 1]) & may_be_infinite, np.inf, room)

        open_flow = rng.random((shape[0], 1)) < 0.5
        either = any(curved) or not sure
        ends = {"free": {"start": start}, "end": {"start": start, "end": stock[:, -1]}}
        # A cycle with no bound on its stock and no leak may gain for ever by a larger start.
        open_stock = ~open_flow & (ending != "cyclic") | (curved[1] or not sure)
        storage = jl.Storage(
            *(
                side(y, sign, 1, open_flow | (either and (curved[1] or not sure)))
                for sign in (-1, 1)
            ),
            *(side(stock, sign, size, open_stock) for sign in (-1, 1)),
            inflow=inflow,
            retention=retention,
            **ends.get(ending, {"cyclic": True}),
        )
        flow = Pieces.draw(draw, shape, draw(-2, 6), curved[0])
        return cls(flow, Pieces.draw(draw, shape, 0, curved[1]), storage)

    def with_one_kink(self):
        kinks, slopes = self.stock[:2]
        return self._replace(stock=self.stock._replace(kinks=kinks[:1], slopes=slopes[::2]))

    def cast(self, dtype):
        return jax.tree.map(lambda x: np.asarray(x, dtype), self)

    def row(self, i):
        flow, stock = (
            Pieces(*(x if x is None else x[..., i, :] for x in cost)) for cost in self[:2]
        )
        return Stores(flow, stock, jax.tree.map(lambda x: x[i], self.storage))

    def solve(self, callables=False, **options):
        flow, stock = (x.value if callables else x.built_in() for x in self[:2])
        return jl.solve(flow, self.storage, stock_cost=stock, throw=False, **options)

    def solve_as_dead_bands(self, **options):
        flow, stock = (x.as_dead_band for x in self[:2])
        return jl.solve(flow, self.storage, stock_cost=stock, throw=False, **options)

    def solve_in_large_integers(self, **options):
        """Without 64 bits, and in units that make round amounts integers far beyond 2^31."""
        unit = 2.0**34

        def scaled(x):
            return (x * unit).astype(np.int64) if np.isfinite(x).all() else x * unit

        flow, stock = (
            Pieces(scaled(kinks), slopes, scaled(center), None if weight is None else weight / unit)
            for kinks, slopes, center, weight in self[:2]
        )
        with jax.enable_x64(False):
            storage = jax.tree.map(scaled, self.storage._replace(retention=None))
            large = Stores(flow, stock, storage._replace(retention=self.storage.retention))
            found = large.solve(**options)
        amounts = {
            name: np.asarray(getattr(found, name)) / unit for name in ("y", "stock", "value")
        }
        return found._replace(**amounts)

    def wrong_jacobians(self, rng, dtype, **options):
        """For each row: whether y and the stock have a derivative in an entry of the costs'
        arrays, and whether ours of y differs. The differences are taken in float64, on both sides.
        """
        step, (rows, n) = 1e-6, self.storage.inflow.shape
        arrays, structure = jax.tree.flatten(self[:2])
        counts = [x.size // (rows * n) for x in arrays]
        chosen = np.eye(sum(counts) * n)[rng.integers(sum(counts) * n, size=rows)]
        parts = np.split(chosen.reshape(rows, -1, n).swapaxes(0, 1), np.cumsum(counts)[:-1])
        direction = [d.reshape(x.shape) for d, x in zip(parts, arrays, strict=True)]

        @jax.jit
        def moved(arrays, direction, storage):
            def amounts(arrays):
                found = Stores(*jax.tree.unflatten(structure, arrays), storage).solve(**options)
                return jnp.concatenate([found.y, found.stock], axis=-1)

            return jax.jvp(amounts, [arrays], [direction])

        def at(share, dtype):
            point = [x + share * step * d for x, d in zip(arrays, direction, strict=True)]
            return moved(*jax.tree.map(lambda x: x.astype(dtype), (point, direction, self.storage)))

        left, right = np.diff([at(share, float)[0] for share in (-1, 0, 1)], axis=0) / step
        settled = np.abs(left - right).max(-1) < 1e-4
        error = np.abs(at(0, dtype)[1] - right)[:, :n].max(-1)
        return settled, settled & ~(error <= 1e-3)

    def by_cvxpy(self):
        """The status and the value of one store."""
        flow, stock, storage = self.cast(float)

        def costs(y, s):
            return flow.value(y, cp.maximum, cp.multiply) + stock.value(s, cp.maximum, cp.multiply)

        is_linear = flow.weight is None and stock.weight is None
        return with_cvxpy(
            costs, storage, len(storage.inflow), "HIGHS" if is_linear else "CLARABEL"
        )[:2]

    def kkt_residual(self, solution, ulps=8):
        flow, stock, storage = self.cast(float)
        value = sum(
            x.value(np.asarray(at, float), np.maximum, np.multiply)
            for x, at in ((flow, solution.y), (stock, solution.stock))
        )
        sizes = np.abs(value).sum(-1) + 8 * value.shape[-1]
        misvalued = np.abs(value.sum(-1) - np.asarray(solution.value)) / sizes
        return np.maximum(misvalued, kkt_residual(solution, storage, flow.slope, stock.slope, ulps))


def with_cvxpy(costs, storage, n, solver="CLARABEL"):
    """The status, value, y and stock. `costs(y, stock)` gives a vector."""
    y, stock, start = cp.Variable(n), cp.Variable(n), cp.Variable(1)
    before = cp.hstack([start, stock[:-1]]) if n > 1 else start
    retention, inflow = (np.broadcast_to(x, n) for x in (storage.retention, storage.inflow))
    rules = [stock == cp.multiply(retention, before) + inflow + y]
    rules.append(start == (stock[-1] if storage.cyclic else storage.start))
    rules += [stock[-1] == storage.end] if storage.end is not None else []
    sides = (storage.lower, storage.upper, storage.stock_lower, storage.stock_upper)
    for x, sign, side in zip((y, y, stock, stock), (-1, 1, -1, 1), sides, strict=True):
        side = np.broadcast_to(np.inf if side is None else side, n)
        if (at := np.flatnonzero(np.isfinite(side))).size:
            rules.append(sign * x[at] <= sign * side[at])
    if cp.Problem(cp.Minimize(0), rules).solve("HIGHS") == np.inf:
        return jl.Status.INFEASIBLE, None, None, None
    options = (
        {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10}
        if solver == "CLARABEL"
        else {"presolve": "off"}
    )
    value = cp.Problem(cp.Minimize(cp.sum(costs(y, stock))), rules).solve(solver, **options)
    return jl.Status.UNBOUNDED if value == -np.inf else jl.Status.OK, value, y.value, stock.value


def kkt_residual(solution, storage, flow_slope, stock_slope, ulps=8):
    """For each store, the largest error in the KKT conditions, relative to the row's sizes.

    A slope is a function of NumPy arrays. It is taken so many ulps to each side of the answer.
    """
    y, stock, prices = (np.asarray(x, float) for x in (solution.y, solution.stock, solution.prices))
    storage = jax.tree.map(lambda x: np.asarray(x, float), storage)
    before = np.roll(stock, 1, axis=-1)
    later = np.roll(storage.retention * prices, -1, axis=-1)
    if not storage.cyclic:
        before[..., 0], later[..., -1] = storage.start, 0
    size = (np.abs(y) + np.abs(stock) + np.abs(storage.inflow)).max(-1, keepdims=True) + 1e-300
    level = np.abs(prices).max(-1, keepdims=True) + 1
    near = ulps * np.finfo(solution.y.dtype).eps * size
    errors = [np.abs(stock - storage.retention * before - storage.inflow - y) / size]

    lower, upper, floor, ceiling = (
        np.broadcast_to(sign * np.inf if x is None else x, y.shape).copy()
        for sign, x in zip((-1, 1, -1, 1), list(vars(storage).values())[:4], strict=True)
    )
    if storage.end is not None:
        floor[..., -1] = ceiling[..., -1] = storage.end
    for x, wanted, slope, low, high in (
        (y, -prices, flow_slope, lower, upper),
        (stock, prices - later, stock_slope, floor, ceiling),
    ):
        errors += [(low - x) / size, (x - high) / size]
        with np.errstate(all="ignore"):
            errors.append(np.where(x - near > low, slope(x - near) - wanted, 0) / level)
            errors.append(np.where(x + near < high, wanted - slope(x + near), 0) / level)
    return np.max(errors, axis=(0, -1))
