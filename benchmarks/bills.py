"""`costs.Metered`: its time beside a plain tariff's, and what two approximations lose."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import jaxlac as jl
from jaxlac.costs import Metered, PiecewiseLinear
from tests.meters import battery, best_bill, least

from .targets import Target, require
from .timing import in_turns, table

EFFICIENCY = 0.95
DAYS, HOURS, RATE, SIZE = 200, np.arange(24), 3.0, 8.0


def targets() -> Iterator[Target]:
    rng = np.random.default_rng(0)
    prices, load = np.maximum(rng.normal(50, 15, (1024, 96)), 1), rng.normal(0.3, 1, (1024, 96))

    def pieces(p: Any, shift: Any, has_tiers: bool) -> tuple[list[Any], list[Any]]:
        if has_tiers:
            return [x - shift for x in (-2, 0, 2, 9)], [0, 0.6 * p, p, p + 100, np.inf]
        return [0.0 - shift], [0.6 * p, p]

    def timed(cost: Callable[..., Any], given: Any) -> Callable[[], Any]:
        def outputs(p: jax.Array, load: jax.Array, given: Any) -> Any:
            found = jl.solve(cost(p, load), given)
            return found.y, found.value, found.prices

        return functools.partial(jax.jit(outputs), *jax.device_put((prices, load, given)))

    def plain(p: Any, _: Any) -> Any:
        return PiecewiseLinear([0.0], [p * EFFICIENCY, p / EFFICIENCY])

    def lossless(p: Any, load: Any) -> Any:
        return PiecewiseLinear(*pieces(p, load, True))

    def metered(has_tiers: bool, p: Any, load: Any) -> Any:
        return Metered(PiecewiseLinear(*pieces(p, 0, has_tiers)), load, EFFICIENCY, EFFICIENCY)

    store = {"size": 4, "start": 0, "either": False}
    for given in (jl.Storage(-1, 1, 0, 4), jl.Constraints(-1, 1, 0, 4)):
        for work, has_tiers, other, against in (
            ("two prices", False, plain, "a plain tariff"),
            ("five tiers", True, lossless, "those tiers without losses"),
        ):
            call = timed(functools.partial(metered, has_tiers), given)
            best = best_bill(*pieces(prices[0], 0, has_tiers), load[0], *[EFFICIENCY] * 2, **store)
            require(abs(call()[1][0] / best - 1), 1e-9, work)
            ours, theirs = in_turns(call, timed(other, given), seconds=4)
            work = f"1024 x 96, {work} on a `{type(given).__name__}`, a problem"
            yield Target(work, ours / 1024, theirs / 1024, against, 1.3, True)


def _homes(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The load and the solar power of each day."""
    daylight = np.maximum(-np.cos(HOURS * np.pi / 12), 0)
    load = (1 + 2 * (HOURS >= 17)) * rng.uniform(0.2, 1, (DAYS, 24))
    return load, 5 * daylight * rng.uniform(0.2, 1, (DAYS, 1))


def _bills(net: np.ndarray, y: Any, buy: Any, sell: Any) -> np.ndarray:
    reading = net + np.where(y > 0, y / EFFICIENCY, y * EFFICIENCY)
    return (np.where(reading > 0, buy, sell) * reading).sum(axis=-1)


def _best_bill(net: np.ndarray, buy: np.ndarray, sell: np.ndarray) -> float:
    """With a binary variable for the direction of the battery, and one for that of the meter."""
    stored, released, _, rules = battery(24, RATE, SIZE, 0)
    bought, sold = cp.Variable(24, nonneg=True), cp.Variable(24, nonneg=True)
    buys, most = cp.Variable(24, boolean=True), np.abs(net) + RATE / EFFICIENCY
    rules += [bought - sold == net + stored / EFFICIENCY - EFFICIENCY * released]
    rules += [bought <= cp.multiply(most, buys), sold <= cp.multiply(most, 1 - buys)]
    return least(buy @ bought - sell @ sold, rules)


def _row(case: str, net: np.ndarray, buy: Any, sell: Any, tariff: Any) -> list[str]:
    cost = Metered(PiecewiseLinear([0.0], tariff), net, EFFICIENCY, EFFICIENCY, approximate=True)
    y = np.asarray(jl.solve(cost, jl.Storage(-RATE, RATE, 0, SIZE)).y)
    best = np.array(
        [_best_bill(*day) for day in zip(*np.broadcast_arrays(net, buy, sell), strict=True)]
    )
    lost, saving = _bills(net, y, buy, sell) - best, _bills(net, 0 * y, buy, sell) - best
    require(-lost.min(), 1e-6, "the mixed-integer optimum")
    shares = lost.sum() / saving.sum(), (lost / saving).max()
    return [case, *(f"{x:z.2%}" for x in shares)]


def losses_table() -> str:
    rng = np.random.default_rng(0)
    load, solar = _homes(rng)
    spot = 0.1 - 0.04 * solar + 0.1 * (HOURS >= 17) + rng.normal(0, 0.03, load.shape)
    share, rows = (spot < 0).mean(), []
    rows.append(
        _row(f"negative prices in {share:.0%} of hours", load - solar, spot, spot, [spot, spot])
    )
    for hours, night in ((1, 0.07), (6, 0.14), (6, 0.07)):
        buy, sell = np.where(hours > HOURS, night, 0.27), np.full(24, 0.15)
        case = f"buying at {night} for {hours} h a night, and selling at 0.15"
        rows.append(_row(case, load - solar, buy, sell, [jnp.minimum(sell, buy), buy]))
    return table(
        ["share of the best saving that is lost", "over all days", "on the worst day"], rows
    )
