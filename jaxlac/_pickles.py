"""The names by which pickles find their classes, which must not follow the package's layout."""

import copyreg
import sys
from collections.abc import Iterable
from types import ModuleType
from typing import Any

from jaxlac._core.pytree import StablyPickled
from jaxlac._problem.solution import StablyPickledEnum
from jaxlac._problem.sums import Sum, inverse_of_scaled, scaled_call
from jaxlac._solvers.cuts.bundle import Bundle, Cuts, Proof
from jaxlac._two_stage.policy.optimizer import PolicyState
from jaxlac._two_stage.policy.parts import partition
from jaxlac._two_stage.scenarios.statistics import Estimate
from jaxlac._two_stage.training.fit import FormerBundle
from jaxlac._two_stage.training.method import TrainingState
from jaxlac._two_stage.training.optimizers import Floor


def public_class(name: str) -> type:
    return getattr(sys.modules["jaxlac"], name)


# Private things that pickles of public objects name. These names are stored, so they stay.
PARTS = {
    "_Estimate": Estimate,
    "_Floor": Floor,
    "_class": public_class,
    "_PolicyState": PolicyState,
    "_Bundle": Bundle,
    "_Cuts": Cuts,
    "_Proof": Proof,
    "_Search": FormerBundle,
    "_Sum": Sum,
    "_inverse_of_scaled": inverse_of_scaled,
    "_scaled_call": scaled_call,
    "_divided": partition,
    "_TrainingState": TrainingState,
}

# The oldest pickles name private modules. A pair is the name there and the one in `jaxlac`.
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
    classes: dict[type, str] = {}
    for name in (*public, *PARTS):
        if isinstance(value := package[name], StablyPickled):
            classes[value] = name
        elif not isinstance(value, ModuleType):
            value.__module__, value.__qualname__ = "jaxlac", name

    # A public class keeps its true `__module__`, by which `inspect` and IPython find its source.
    def reduce(cls: Any) -> Any:
        return (public_class, (classes[cls],)) if cls in classes else cls.__qualname__

    copyreg.pickle(StablyPickled, reduce)
    copyreg.pickle(StablyPickledEnum, reduce)
    for home, names in FORMER_HOMES.items():
        module = sys.modules.setdefault(f"jaxlac.{home}", ModuleType(f"jaxlac.{home}"))
        for entry in names:
            then, now = entry if isinstance(entry, tuple) else (entry, entry)
            setattr(module, then, package[now])
