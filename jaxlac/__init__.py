"""Exact, batched, differentiable solvers for convex problems with prefix-sum constraints."""

from . import costs, demand
from ._constraints import Constraints, ascending
from ._evaluate import Evaluation, evaluate
from ._minimize import minimize
from ._optimizers import keep_feasible
from ._project import project
from ._scenarios import Scenarios
from ._solution import InfeasibleError, Solution, SolverError, Status
from ._solve import solve
from ._train import Fit, train
from ._two_stage import NonSeparable, PerScenario, Policy, TwoStage

__all__ = [
    "Constraints",
    "Evaluation",
    "Fit",
    "InfeasibleError",
    "NonSeparable",
    "PerScenario",
    "Policy",
    "Scenarios",
    "Solution",
    "SolverError",
    "Status",
    "TwoStage",
    "ascending",
    "costs",
    "demand",
    "evaluate",
    "keep_feasible",
    "minimize",
    "project",
    "solve",
    "train",
]
