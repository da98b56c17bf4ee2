"""The names by which pickles find their classes, which must not follow the package's layout."""

import sys
from collections.abc import Iterable
from types import ModuleType

from jaxlac._problem.sums import Sum
from jaxlac._two_stage.cuts import Search
from jaxlac._two_stage.loop import State
from jaxlac._two_stage.optimizers import Floor
from jaxlac._two_stage.parts import divided
from jaxlac._two_stage.statistics import Estimate

# Private things that pickles of public objects name. These names are stored, so they stay.
PARTS = {
    "_Estimate": Estimate,
    "_Floor": Floor,
    "_Search": Search,
    "_Sum": Sum,
    "_divided": divided,
    "_TrainingState": State,
}

# Pickles of release d78583e name private modules. A pair is the name there and the one in `jaxlac`.
FORMER_HOMES: dict[str, list[str | tuple[str, str]]] = {
    "_constraints": ["Constraints", "ascending"],
    "_evaluate": ["Evaluation", "evaluate"],
    "_loop": [("State", "_TrainingState")],
    "_minimize": ["minimize"],
    "_optimizers": ["_Floor", "keep_feasible"],
    "_project": ["project"],
    "_scenarios": ["Scenarios"],
    "_solution": ["InfeasibleError", "Solution", "SolverError", "Status"],
    "_solve": ["solve"],
    "_statistics": [("Estimate", "_Estimate")],
    "_train": ["Fit", "train"],
    "_two_stage": ["NonSeparable", "PerScenario", "Policy", "TwoStage"],
}


def publish(public: Iterable[str]) -> None:
    """Have new pickles name `jaxlac` itself, and let old ones find what they name."""
    package = vars(sys.modules["jaxlac"])
    package.update(PARTS)
    for name in (*public, *PARTS):
        if not isinstance(value := package[name], ModuleType):
            value.__module__, value.__qualname__ = "jaxlac", name
    for home, names in FORMER_HOMES.items():
        module = sys.modules.setdefault(f"jaxlac.{home}", ModuleType(f"jaxlac.{home}"))
        for entry in names:
            then, now = entry if isinstance(entry, tuple) else (entry, entry)
            setattr(module, then, package[now])
