"""Exact, batched, differentiable solvers for convex problems with prefix-sum constraints."""

from jaxlac import _pickles, costs, demand
from jaxlac._problem.constraints import Constraints, ascending
from jaxlac._problem.solution import InfeasibleError, Solution, SolverError, Status
from jaxlac._problem.storage import Storage
from jaxlac._solvers.keep_feasible import keep_feasible
from jaxlac._solvers.minimize import minimize
from jaxlac._solvers.project import project
from jaxlac._solvers.solve import solve
from jaxlac._two_stage.best_plan import BestPlan, best_plan
from jaxlac._two_stage.plant.model import TwoStage
from jaxlac._two_stage.plant.recourse import NonSeparable, PerScenario
from jaxlac._two_stage.plant.report import Report
from jaxlac._two_stage.policy.policy import Policy
from jaxlac._two_stage.scenarios.scenarios import Scenarios
from jaxlac._two_stage.training.evaluate import Evaluation, evaluate
from jaxlac._two_stage.training.fit import Fit
from jaxlac._two_stage.training.train import train

__all__ = [
    "BestPlan",
    "Constraints",
    "Evaluation",
    "Fit",
    "InfeasibleError",
    "NonSeparable",
    "PerScenario",
    "Policy",
    "Report",
    "Scenarios",
    "Solution",
    "SolverError",
    "Status",
    "Storage",
    "TwoStage",
    "ascending",
    "best_plan",
    "costs",
    "demand",
    "evaluate",
    "keep_feasible",
    "minimize",
    "project",
    "solve",
    "train",
]

_pickles.publish(__all__)
