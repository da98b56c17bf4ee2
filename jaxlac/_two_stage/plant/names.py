"""The names that pandas objects have given to the grades, the processes and the resources."""

from typing import TYPE_CHECKING, Any

import jax

from jaxlac._core.labels import COORDINATES, ENTRIES, labels_of
from jaxlac._two_stage.plant.limits import count_resources
from jaxlac._two_stage.scenarios.scenarios import Scenarios

if TYPE_CHECKING:
    from jaxlac._two_stage.plant.model import TwoStage

Names = tuple[Any, ...] | None


def of_grades(problem: "TwoStage", scenarios: Scenarios, alpha: Any = None) -> Names:
    arrays = [problem.on_hand, problem.leftover_cost, problem.cost]
    if scenarios.yields.ndim == 2:
        arrays = [scenarios.yields, *_one_for_each_process(problem), *arrays, alpha]
    return _first(arrays, COORDINATES, scenarios.yields.shape[-1])


def of_plan(problem: "TwoStage", scenarios: Scenarios) -> tuple[str, list[str] | None]:
    """What the entries of a plan are, and their names as text."""
    if scenarios.yields.ndim == 2:
        return "grade", as_text(of_grades(problem, scenarios))
    count = scenarios.yields.shape[1]
    return "process", as_text(_first(_one_for_each_process(problem), COORDINATES, count))


def of_resources(problem: "TwoStage") -> Names:
    return _first(problem.resources, ENTRIES, count_resources(problem))


def as_text(names: Names) -> list[str] | None:
    """For a pickle that must open without pandas."""
    return None if names is None else list(map(str, names))


def _one_for_each_process(problem: "TwoStage") -> Any:
    return problem.unit_cost, problem.resources, problem.constraints


def _first(arrays: Any, role: int, count: int) -> Names:
    """The first labels of that length that are more than positions."""
    found = (tuple(labels_of(x, role)) for x in jax.tree.leaves(arrays))
    return next((x for x in found if len(x) == count and x != tuple(range(count))), None)
