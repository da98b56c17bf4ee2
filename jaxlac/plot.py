"""Plots of solutions, training, plans and reports. Needs matplotlib: install the `plot` extra."""

from typing import Any

import jax
import numpy as np

from jaxlac._core.printing import MOST_ROWS
from jaxlac._problem.constraints import Constraints
from jaxlac._problem.solution import Solution
from jaxlac._problem.storage import Storage
from jaxlac._two_stage.plant.report import Report
from jaxlac._two_stage.training.fit import Fit

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError("jaxlac.plot needs matplotlib: pip install matplotlib") from error

__all__ = ["history", "plan", "report", "solution"]


def solution(result: Solution, constraints: Constraints | Storage, *, member: Any = ()) -> Figure:
    """The prefix sums or the stock, inside their bounds with the active ones marked, and prices.

    Args:
        result: From `solve` or `minimize`, with y of shape (*batch, n).
        constraints: The set or the store that it was solved on.
        member: The index of one problem in the batch.

    Returns:
        A new figure with two axes.

    Raises:
        ValueError: `member` does not select exactly one problem, or the result is of the other
            kind than `constraints`.
    """
    shape, is_store = result.y.shape, isinstance(constraints, Storage)
    if is_store != (result.stock is not None):
        raise ValueError(f"the solution was not found on a {type(constraints).__name__}")
    result = jax.tree.map(lambda x: np.asarray(x, float)[member], result)
    if result.y.ndim != 1:
        raise ValueError(f"the solution has shape {shape}: choose one problem with member=")
    figure, (top, bottom) = plt.subplots(
        2, sharex=True, height_ratios=(2, 1), figsize=(7, 4.5), layout="constrained"
    )
    place, sums = (
        np.arange(shape[-1]),
        np.cumsum(result.y) if result.stock is None else result.stock,
    )
    bounded = "stock" if is_store else "prefix"
    for name, colour in ((f"{bounded}_upper", "C3"), (f"{bounded}_lower", "C2")):
        if (bound := getattr(constraints, name)) is not None:
            values = np.broadcast_to(np.asarray(bound, float), shape)[member]
            top.plot(
                place, np.where(np.isfinite(values), values, np.nan), "--", color=colour, label=name
            )
    top.plot(place, sums, color="C0", label="stock" if is_store else "cumsum(y)")
    active = result.multipliers != 0
    top.plot(place[active], sums[active], "o", color="black", markersize=5, label="active")
    top.set(ylabel="stock" if is_store else "prefix sum")
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    bottom.stairs(
        result.prices, np.arange(shape[-1] + 1) - 0.5, baseline=None, color="C1", linewidth=2
    )
    bottom.set(xlabel="step" if is_store else "coordinate", ylabel="price")
    bottom.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def history(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """The objective on each batch, and its running mean.

    Args:
        fit: From `train`, with a history of shape (steps,).
        ax: Where to draw; by default in a new figure.

    Returns:
        The axes.

    Raises:
        AttributeError: `fit` is not a `Fit`.
    """
    ax = ax or _axes()
    costs = np.asarray(fit.history, float)
    ax.plot(costs, color="C0", alpha=0.35, linewidth=0.8, label="batch")
    if reach := len(costs) // 50:
        # The window is centred, and narrow at first, where the cost falls fast.
        steps, sums = np.arange(len(costs)), np.append(0, np.cumsum(costs))
        half = np.minimum(reach, np.minimum(steps // 4, steps[::-1]))
        smooth = (sums[steps + half + 1] - sums[steps - half]) / (2 * half + 1)
        ax.plot(steps[:-reach], smooth[:-reach], color="C0", label="running mean")
    ax.set(xlabel="step", ylabel="cost")
    ax.legend(frameon=False)
    return ax


def plan(alpha: Any, *, baseline: Any = None, ax: Axes | None = None) -> Axes:
    """The quantity of each grade, beside a baseline plan if one is given.

    Args:
        alpha: A plan of shape (m,), or its `Fit`, which also gives the names of the grades or
            processes.
        baseline: Another plan.
        ax: Where to draw; by default in a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: A plan does not hold numbers, or is a policy.
    """
    given = {"plan": alpha} if baseline is None else {"plan": alpha, "baseline": baseline}
    plans: dict[str, Any] = {
        name: x.alpha if isinstance(x, Fit) else x for name, x in given.items()
    }
    heading, names = alpha._labels if isinstance(alpha, Fit) else ("grade", None)
    if names and hasattr(baseline, "rename") and sorted(map(str, baseline.index)) == sorted(names):
        plans["baseline"] = baseline.rename(str)[names]
    if any(np.ndim(x) != 1 for x in plans.values()):
        raise ValueError("a plan must have shape (m,); for a policy, take a row of its decisions")
    ax, width = ax or _axes(), 0.8 / len(plans)
    for i, (name, quantities) in enumerate(plans.items()):
        place = np.arange(len(quantities)) + (i + 0.5) * width - 0.4
        ax.bar(place, np.asarray(quantities, float), width, color=("C0", "0.7")[i], label=name)
    _label_bars(ax, heading, names)
    if baseline is not None:
        ax.margins(y=0.2)
        ax.legend(frameon=False, ncols=2, loc="upper center")
    return ax


def report(result: Report, *, ax: Axes | None = None) -> Axes:
    """Where each grade's supply goes: a bar of what comes in, and beside it one of what goes out.

    Args:
        result: From `TwoStage.report`.
        ax: Where to draw; by default in a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: `result` is not one `Report`.
    """
    if not isinstance(result, Report):
        raise ValueError(f"result must come from TwoStage.report, not be a {type(result).__name__}")
    result._require_one()
    x = jax.tree.map(lambda x: np.asarray(x, float), result)
    sources = [("supply", x.supply, "0.45"), ("from above", np.r_[0, x.passed_down[:-1]], "0.8")]
    uses = [("allocated", x.allocated, "C0")]
    if x.sales is not None:
        sold = x.sales.clip(0, None)
        uses = [("sold", sold, "C0"), ("allocated, not sold", x.allocated - sold, "#a6cbe8")]
    uses += [("passed down", x.passed_down, "C2"), ("left over", x.leftover, "C1")]
    ax = ax or _axes()
    for offset, stack in ((-0.2, sources), (0.2, uses)):
        place, bottom = np.arange(len(x.supply)) + offset, 0
        for name, heights, colour in stack:
            ax.bar(place, heights, 0.38, bottom=bottom, color=colour, label=name)
            bottom = bottom + heights
    _label_bars(ax, "grade", x._grades and list(map(str, x._grades)))
    ax.set_ylim(0, 1.05 * np.max(bottom) or 1)
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _label_bars(ax: Axes, heading: str, names: list[str] | None) -> None:
    ax.set(xlabel=heading, ylabel="quantity")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if names and len(names) <= MOST_ROWS:
        ax.set_xticks(range(len(names)), names, rotation=90 * (len("".join(names)) > 60))


def _axes() -> Axes:
    return plt.subplots(figsize=(7, 3), layout="constrained")[1]
