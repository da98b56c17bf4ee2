"""What happens under a plan: where the supply goes, and what the cost is made of."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlac._core.arrays import broadcasting, cast, is_concrete, working_dtype
from jaxlac._core.compiling import jit_for_work
from jaxlac._core.printing import PrintedTable, numbers
from jaxlac._core.pytree import Pytree, static
from jaxlac._problem.sums import Sum
from jaxlac._two_stage.plant import names, stages
from jaxlac._two_stage.plant.recourse import Allocation, FlowCosts
from jaxlac._two_stage.scenarios import risk
from jaxlac._two_stage.scenarios.scenarios import Scenarios, probabilities_of
from jaxlac.costs import Newsvendor

if TYPE_CHECKING:
    from jaxlac._two_stage.plant.model import TwoStage

AMOUNTS = ("supply", "allocated", "passed_down", "leftover", "sales", "shortage")
COST_PARTS = ("production", "shortage", "overage", "recourse", "substitution", "leftover")


class Report(Pytree):
    """What `TwoStage.report` returns: means over the scenarios, by their probabilities.

    The amounts have shape (n,). For each grade, its supply and what the grade above passes down
    add up to what is allocated, passed down and left over.

    Attributes:
        supply: What production yields, and the stock on hand.
        allocated: What is set aside for this grade's demand, whichever grade it was made as.
        passed_down: What goes on to the next grade, which may pass it further. No more is passed
            than the allocation needs, unless that makes a leftover cheaper.
        leftover: What is not allocated, at the grade where it ends.
        sales: The demand that is met. This and the next two are None unless the cost is a
            `Newsvendor`, or a sum that has exactly one.
        shortage: The demand that is not met.
        fill_rate: The mean sales over the mean demand. It is 1 without demand.
        resource_use: `usage @ alpha`, of shape (k,). None without resources.
        cost_parts: A dict that sums to the mean cost, also if the objective is CVaR. It has
            "production"; a `Newsvendor`'s "shortage" and "overage"; "recourse" for any other cost
            of the allocation; and "substitution" and "leftover" if the model has those costs.
    """

    supply: Array
    allocated: Array
    passed_down: Array
    leftover: Array
    sales: Array | None
    shortage: Array | None
    fill_rate: Array | None
    resource_use: Array | None
    cost_parts: dict[str, Array]
    _available: Array | None = None
    _grades: names.Names = static(default=None)
    _resources: names.Names = static(default=None)

    def to_pandas(self) -> Any:
        """The amounts and the fill rate as a `DataFrame`, with a row for each grade.

        Raises:
            ImportError: pandas is not installed.
            ValueError: This is a batch of reports, from `vmap`.
        """
        import pandas as pd

        self._require_one()
        columns = {name: np.asarray(x, float) for name, x in self._columns().items()}
        index = pd.Index(self._grades or range(len(self.supply)))
        return pd.DataFrame(columns, index.rename("grade") if index.nlevels == 1 else index)

    def __repr__(self) -> str:
        if np.ndim(self.supply) != 1 or not is_concrete(self):
            return f"Report of shape {np.shape(self.supply)}"
        return "\n\n".join(["Report, as means over the scenarios", *map(str, self._tables())])

    def _repr_html_(self) -> str | None:
        return "".join(x.html() for x in self._tables()) if np.ndim(self.supply) == 1 else None

    def _require_one(self) -> None:
        if np.ndim(self.supply) != 1:
            raise ValueError(
                f"this is a batch of reports, of shape {np.shape(self.supply)}. Take member i with "
                "jax.tree.map(lambda x: x[i], report)"
            )

    def _columns(self) -> dict[str, Array]:
        found = {name: getattr(self, name) for name in (*AMOUNTS, "fill_rate")}
        return {name: x for name, x in found.items() if x is not None}

    def _tables(self) -> list[PrintedTable]:
        columns = self._columns()
        every = [x for name, x in columns.items() if name in AMOUNTS]
        text = {
            name.replace("_", " "): numbers(x, 4, every) if name in AMOUNTS else _percentages(x)
            for name, x in columns.items()
        }
        tables = [PrintedTable("grade", self._grades, text)]
        if self.resource_use is not None:
            both = np.transpose([self.resource_use, self._available])
            used, available = zip(*map(numbers, both), strict=True)
            tables += [
                PrintedTable("resource", self._resources, {"used": used, "available": available})
            ]
        parts = {name: float(x) for name, x in _in_order(self.cost_parts).items()}
        costs = numbers([*parts.values(), sum(parts.values())], 6)
        return [*tables, PrintedTable("cost", [*parts, "total"], {"mean": costs})]


def _percentages(shares: Array) -> list[str]:
    return [f"{x:z.1%}" for x in np.asarray(shares, float)]


def _in_order(parts: dict[str, Any]) -> dict[str, Any]:
    """JAX sorts a dict by its keys."""
    return dict(sorted(parts.items(), key=lambda item: COST_PARTS.index(item[0])))


@broadcasting
def report_on(problem: "TwoStage", plan: Any, scenarios: Scenarios, found: Allocation) -> Report:
    """`found` is the allocation in each scenario, and its total cost."""
    alpha = stages.produce(problem, plan, scenarios)
    production, supply = stages.supply_of(problem, alpha, scenarios)
    of_demand, is_whole_cost = _of_demand(problem, scenarios, found.y)
    given = problem.substitution_cost, problem.leftover_cost, problem.resources
    rows = {"alpha": alpha, "supply": supply, "allocated": found.y, **of_demand}
    costs = production, found.costs
    chances = Scenarios((), probabilities=scenarios.probabilities)
    report = _means(rows, costs, *given, chances, is_whole_cost)
    return report._replace(
        cost_parts=_in_order(report.cost_parts),
        _grades=names.of_grades(problem, scenarios, plan),
        _resources=names.of_resources(problem),
    )


def _of_demand(problem: "TwoStage", scenarios: Scenarios, y: Array) -> tuple[dict[str, Any], bool]:
    """What a `Newsvendor` gives for each scenario, and whether it is all of the cost."""
    is_whole_cost = False

    def outcomes(cost: Any, y: Array) -> dict[str, Array]:
        nonlocal is_whole_cost
        is_whole_cost = isinstance(cost, Newsvendor)
        parts = cost.parts if isinstance(cost, Sum) else [cost]
        vendors = [x for x in parts if isinstance(x, Newsvendor)]
        return _newsvendor(vendors[0], y) if len(vendors) == 1 else {}

    return stages.for_each_cost(problem, outcomes, scenarios, y), is_whole_cost


@jit_for_work()
@broadcasting
def _newsvendor(cost: Newsvendor, y: Array) -> dict[str, Array]:
    """Exact means over the demand, from the formulas that the solver has used."""
    cost, y = cast((cost, y), working_dtype(y.dtype))
    demand = cost.demand._tabulated()
    shortage = demand._shortage(y)
    sales = demand._expected() - shortage
    return {
        "sales": sales,
        "shortage": shortage,
        "shortage_cost": cost.underage * shortage,
        "overage_cost": cost.overage * (y - sales),
    }


@jit_for_work(6)
@broadcasting
def _means(
    rows: dict[str, Array],
    costs: tuple[Array, Array],
    substitution_cost: Any,
    leftover_cost: Any,
    resources: Any,
    scenarios: Scenarios,
    is_whole_cost: bool,
) -> Report:
    dtype = working_dtype(rows["allocated"].dtype)
    (rows, (production, total)), count = cast((rows, costs), dtype), len(rows["allocated"])
    probabilities = probabilities_of(scenarios, dtype)

    def mean(x: Array) -> Array:
        if probabilities is None:
            return x.mean(axis=0)
        return (risk.without_impossible(x, probabilities).T * probabilities).sum(axis=-1)

    flow = FlowCosts.of(substitution_cost, leftover_cost, rows["supply"])
    rows["passed_down"], rows["leftover"] = flow.routes(rows["supply"], rows["allocated"])
    rows["alpha"] = jnp.broadcast_to(rows["alpha"], (count, rows["alpha"].shape[-1]))
    means: dict[str, Any] = dict.fromkeys(AMOUNTS) | jax.tree.map(mean, rows)

    parts, fill_rate = {"production": mean(production + jnp.zeros_like(total))}, None
    if (sales := means["sales"]) is not None:
        parts |= {name: means[f"{name}_cost"].sum() for name in ("shortage", "overage")}
        demand = sales + means["shortage"]
        fill_rate = jnp.where(demand == 0, 1, sales / jnp.where(demand == 0, 1, demand))
    if substitution_cost is not None:
        parts["substitution"] = (flow.steps * means["passed_down"]).sum()
    if leftover_cost is not None:
        parts["leftover"] = (flow.leftover * means["leftover"]).sum()
    if not is_whole_cost:
        parts["recourse"] = mean(total) - sum(parts.values())

    use = available = None
    if resources is not None:
        use = (jnp.atleast_2d(resources[0]).astype(dtype) * means["alpha"]).sum(axis=-1)
        available = jnp.broadcast_to(resources[1], use.shape).astype(dtype)
    amounts = {name: means[name] for name in AMOUNTS}
    return Report(
        **amounts, fill_rate=fill_rate, resource_use=use, cost_parts=parts, _available=available
    )
