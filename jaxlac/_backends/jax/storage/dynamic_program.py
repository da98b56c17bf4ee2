"""The dynamic programme on slopes, in jax.numpy.

Twins: common/storage/slope_graph.h and dynamic_program.h, which explain it. Here a graph is an
array with room for every vertex of every cost, and a vertex's rank is its index. So the time is
quadratic in n. A ray is an edge to a vertex whose slope is as steep as can be.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac._backends.jax.storage.chain import Quadratic, Stage, Vertex, solve_chain
from jaxlac._core import rounding, rows
from jaxlac._core.arrays import joint_zeros
from jaxlac._problem.optimum import AT_LOWER, AT_UPPER, FREE, ON_KINK
from jaxlac._problem.schedule import QuadraticStore, Schedule, packed
from jaxlac._problem.solution import Status

MAX_STEPS = 2000


def solve(
    store: QuadraticStore, start_lower: Array, start_upper: Array, closing_level: Array | int
) -> tuple[Schedule, Array]:
    """The optimum, and what holds its start, which is within a range and costs `closing_level` a
    unit. The last stock earns as much."""
    if store.n > MAX_STEPS:
        raise ValueError(
            f'the "jax" back end takes a Storage of at most {MAX_STEPS} steps, not {store.n}, as '
            'its time is quadratic in them. The "native" and "cuda" back ends have no such limit'
        )
    ends = start_lower, start_upper, closing_level + jnp.zeros_like(start_lower)
    operands = store._replace(start=None).as_rows()
    *found, start_state = rows.rowwise(functools.partial(_batch, store.n))(*operands, *ends)
    return Schedule(*found), start_state


def _batch(n: int, *operands: Array) -> Sequence[Array]:
    zero = joint_zeros([x[..., :1] for x in operands])
    solve = functools.partial(_row, n)
    for _ in zero.shape[:-1]:
        solve = jax.vmap(solve)
    return solve(*(x + zero for x in operands))


def _row(n: int, *operands: Array) -> list[Array]:
    """The start is step 0: a flow into an empty store, at the closing level a unit."""
    retention, inflow, start_lower, start_upper, closing = operands[6:]
    steepest = _steepest(closing.dtype)
    flow = _vertices(n, *operands[:3], start_lower, start_upper, closing)
    stock = _vertices(
        n, *operands[3:6], 0 * closing - steepest, 0 * closing + steepest, 0 * closing
    )
    kept, added = (
        jnp.pad(jnp.broadcast_to(x, n), 1, constant_values=fill)
        for x, fill in ((retention, 1), (inflow, 0))
    )
    edge, ranks, feasible = _add_costs(flow, stock, kept, added, closing[0])

    def trace_back(edge: Array, ranks: tuple[Array, Array]) -> Any:
        of_stock = (ranks[1] < edge).sum(dtype=edge.dtype)
        of_flow = (ranks[0] < edge - of_stock).sum(dtype=edge.dtype)
        return edge - of_stock - of_flow, (of_flow, of_stock)

    pieces = jax.lax.scan(trace_back, edge, ranks, reverse=True)[1]
    (a, b, flow_state), (c, d, stock_state) = map(jax.vmap(_segment), (flow, stock), pieces)
    primal = Stage(kept[:-1], added[:-1], Quadratic.through(a, b), Quadratic.through(c, d))
    y, stocks = solve_chain(primal, 0 * closing[0], -closing[0])
    inflow = added[:-1]
    terms = jnp.abs(inflow) + jnp.abs(y) + jnp.abs(stocks)
    control = Quadratic.through(Vertex(-d.slope, -d.x), Vertex(-c.slope, -c.x))
    state = Quadratic.through(Vertex(a.slope, a.x + inflow), Vertex(b.slope, b.x + inflow))
    costs = (cost.with_slopes(x, x, terms) for cost, x in ((control, -stocks), (state, y + inflow)))
    dual = Stage(kept[1:], 0 * inflow, *costs)
    level = solve_chain(jax.tree.map(jnp.flip, dual), closing[0], 0 * closing[0])[1][::-1]
    found = y[1:], stocks[1:], level[1:], packed(flow_state, stock_state)[1:], y[:1]
    status = jnp.where(feasible, Status.OK.value, Status.INFEASIBLE.value).astype(jnp.int32)
    status, start_state = status[None], flow_state[:1].astype(jnp.int8)
    return [*(jnp.where(feasible, x, 0) for x in found), status, jnp.ones_like(status), start_state]


def _steepest(dtype: Any) -> float:
    return rounding.max_level(dtype) / 4


def _vertices(n: int, *tables: Array) -> Vertex:
    """Of shape (n + 1, vertices). Those of an empty interval repeat a neighbour."""
    breakpoints, starts, ends = (x.reshape(-1, n).T for x in tables[:3])
    lower, upper, slope = tables[3:]
    x = jnp.repeat(breakpoints, 2, axis=1)[:, 1:-1]
    is_real = jnp.repeat(breakpoints[:, 1:] > breakpoints[:, :-1], 2, axis=1)
    slopes = jnp.stack([starts, ends], axis=-1).reshape(n, -1)
    first = jnp.take_along_axis(slopes, is_real.argmax(axis=1)[:, None], axis=1)
    slopes = jax.lax.cummax(jnp.where(is_real, slopes, first), axis=1)
    start = jnp.where(jnp.arange(x.shape[1]) > 0, upper, lower)[None]
    return Vertex(jnp.concatenate([start, x]), jnp.concatenate([slope + 0 * start, slopes]))


def _add_costs(flow: Vertex, stock: Vertex, kept: Array, added: Array, closing: Array) -> Any:
    """The last graph's edge at the closing level, the costs' ranks, and whether all is feasible."""
    dtype, steepest = closing.dtype, _steepest(closing.dtype)
    tolerance = rounding.BOUND_ULPS * rounding.eps(dtype)

    def step(carry: Any, inputs: Any) -> Any:
        (graph, errors, feasible), (flow, stock, before, after) = carry, inputs
        late = jnp.repeat(flow.x[::2] >= 0, 2)
        slope, x, flow_ranks = _sum(graph.slope, graph.x, flow.slope, flow.x, late)

        reach, bounds, sign = _ends(x), _ends(stock.x), jnp.array([-1, 1], dtype)
        terms = jnp.abs(before[1]) + jnp.abs(_ends(flow.x))
        errors = before[0] * errors + tolerance * terms + rounding.eps(dtype) * jnp.abs(reach)
        slack = sign * (reach - bounds[::-1]) + tolerance * jnp.abs(bounds[::-1])
        feasible &= (slack + errors >= 0).all()
        errors = jnp.where(sign * (reach - bounds) > errors, tolerance * jnp.abs(bounds), errors)
        lower, upper = jnp.minimum(bounds[0], reach[1]), jnp.maximum(bounds[1], reach[0])
        late = (stock.x == bounds[1]) & (jnp.arange(len(stock.x)) > 0)
        keys = jnp.where(late, upper, jnp.where(stock.x == bounds[0], lower, stock.x))
        x, slope, stock_ranks = _sum(x, slope, keys, stock.slope, late)

        index = jnp.arange(len(x), dtype=jnp.int32)
        slope = jnp.where(index < stock_ranks[0], -steepest, slope)
        slope = jnp.where(index > stock_ranks[-1], steepest, slope)
        x = x.clip(jnp.maximum(lower, reach[0]), jnp.minimum(upper, reach[1]))
        graph = Vertex(after[0] * x + after[1], (slope / after[0]).clip(-steepest, steepest))
        return (graph, errors, feasible), (flow_ranks, stock_ranks)

    zeros = jnp.zeros(flow.x.size + stock.x.size + 2, dtype) + jnp.zeros_like(closing)
    line = Vertex(zeros, zeros + jnp.where(jnp.arange(len(zeros)) > 0, steepest, -steepest))
    inputs = flow, stock, (kept[:-1], added[:-1]), (kept[1:], added[1:])
    (graph, _, feasible), ranks = jax.lax.scan(step, (line, zeros[:2], zeros[0] == 0), inputs)
    passed = (graph.slope < closing) | ((graph.slope == closing) & (graph.x < 0))
    return passed.argmin().astype(jnp.int32), ranks, feasible


def _ends(x: Array) -> Array:
    return jnp.stack([x[0], x[-1]])


def _sum(
    keys: Array, summands: Array, cost_keys: Array, cost_summands: Array, late: Array
) -> tuple[Array, Array, Array]:
    """Adds two graphs at equal keys. A vertex of the cost that is `late` follows its ties.

    Returns the sum's keys and summands, and the ranks of the cost's vertices.
    """
    before, after = (jnp.searchsorted(keys, cost_keys, side) for side in ("left", "right"))
    edges = jnp.where(late, after, before)
    order = jnp.arange(len(cost_keys), dtype=jnp.int32)
    ranks = jax.lax.cummax(edges.astype(jnp.int32)) + order
    inserted = cost_summands + _between(keys, summands, ranks - order, cost_keys)
    index = jnp.arange(len(keys), dtype=jnp.int32)
    piece = (ranks < index[:, None]).sum(axis=1, dtype=jnp.int32)
    keys, summands = keys[index - piece], summands[index - piece]
    summands += _between(cost_keys, cost_summands, piece, keys)
    return keys.at[ranks].set(cost_keys), summands.at[ranks].set(inserted), ranks


def _between(keys: Array, summands: Array, edge: Array, at: Array) -> Array:
    """A graph's summand at a key on a given edge, from the nearer end."""
    a, b = jnp.maximum(edge - 1, 0), jnp.minimum(edge, len(keys) - 1)
    near = jnp.where(at - keys[a] < keys[b] - at, a, b)
    width, rise = keys[b] - keys[a], summands[b] - summands[a]
    found = summands[near] + jnp.where(width > 0, (at - keys[near]) / width, 0) * rise
    return found.clip(summands[a], summands[b])


def _segment(cost: Vertex, piece: Array) -> tuple[Vertex, Vertex, Array]:
    """The ends of a cost's piece, and what holds x on it."""
    steepest, count = _steepest(cost.x.dtype), len(cost.x)
    x = jnp.pad(cost.x, 1, mode="edge")
    slope = jnp.pad(cost.slope, 1, constant_values=(-steepest, steepest))
    a, b = Vertex(x[piece], slope[piece]), Vertex(x[piece + 1], slope[piece + 1])
    held = jnp.where(a.x == x[0], AT_LOWER, jnp.where(a.x == x[-1], AT_UPPER, ON_KINK))
    return a, b, jnp.where(piece == count, AT_UPPER, jnp.where(a.x < b.x, FREE, held))
