"""The level bundle method in NumPy, a step at a time."""

import abc
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxlac._core.placement import agreed, gathered
from jaxlac._solvers.cuts import level_bundle
from jaxlac._solvers.cuts.bundle import Bundle, Cut, Cuts, Stage
from jaxlac._solvers.cuts.master import Task
from jaxlac._solvers.cuts.target import TargetSearch

# The method's formulas meet infinities and NaN, which it then discards.
quietly = np.errstate(all="ignore")


class Oracle(abc.ABC):
    """A sum of convex parts, to be minimised within the task's limits."""

    task: Task
    parts: int
    aux: np.ndarray | None = None
    """An example of `Cut.aux`, if the bundle is to keep those."""

    @abc.abstractmethod
    def cut_at(self, x: np.ndarray) -> Cut:
        """In float64."""

    @property
    def checksum(self) -> int:
        """It tells a resumed run whether its cuts are still those of this function."""
        return 0

    def refuse(self, bundle: Bundle) -> None:  # noqa: B027
        """It may raise the error of a search that has found no feasible point."""


@quietly
def begin(oracle: Oracle, start: Any, drop: float = np.nan) -> Bundle:
    """An empty bundle, whose trial is the nearest point to start in the function's domain."""
    start, task = np.asarray(gathered(start), float), oracle.task
    cuts = Cuts.none(np, 0, len(start), float, oracle.aux)
    bundle = level_bundle.begin(start, cuts, oracle.parts, task, drop)
    return _in_the_domain(_feasible(bundle._replace(checksum=oracle.checksum), oracle), oracle)


@quietly
def resume(bundle: Bundle, oracle: Oracle) -> Bundle:
    """The search as it was, unless its cuts are those of another function."""
    if bundle.checksum != oracle.checksum:
        return begin(oracle, bundle.point)
    if not bundle.has_point:
        return bundle
    # The checksum cannot see what a user's function computes.
    cut, cuts, task = oracle.cut_at(bundle.point), bundle.cuts, oracle.task
    is_same = abs(cut.cost - bundle.best) <= task.rounding(bundle.point, cut.costs)
    for i in np.flatnonzero(cuts.weights * (cuts.labels < oracle.parts))[:1]:
        slope = oracle.cut_at(cuts.points[i]).slopes[cuts.labels[i]]
        noise = task.precision * (abs(task.linear) + abs(slope))
        is_same &= (abs(slope - cuts.slopes[i]) <= noise).all()
    return bundle if is_same else begin(oracle, bundle.point)


@quietly
def step(bundle: Bundle, oracle: Oracle) -> Bundle:
    """Cut at the trial, and choose the next one. Feasibility cuts do not count as steps."""
    bundle = _in_the_domain(bundle, oracle)
    return _after(bundle, oracle.cut_at(bundle.trial), oracle) if bundle.is_running else bundle


def solve(
    bundle: Bundle, oracle: Oracle, steps: int, is_good_enough: Callable[[Bundle], Any]
) -> Bundle:
    while bundle.is_running and bundle.steps < steps and not is_good_enough(bundle):
        bundle = step(bundle, oracle)
    return bundle


@quietly
def multipliers(bundle: Bundle, oracle: Oracle) -> np.ndarray:
    """Those of the limits at the minimum of the cuts, which are nearer to the true ones."""
    return TargetSearch(bundle, oracle.task._replace(tol=np.inf)).run(True).proof.multipliers


def _in_the_domain(bundle: Bundle, oracle: Oracle) -> Bundle:
    while bundle.is_running and ((cut := oracle.cut_at(bundle.trial)).labels >= oracle.parts).any():
        bundle = _after(bundle, cut, oracle)
    return bundle


def _after(bundle: Bundle, cut: Cut, oracle: Oracle) -> Bundle:
    return _feasible(level_bundle.step(bundle, cut, oracle.task), oracle)


def _feasible(bundle: Bundle, oracle: Oracle) -> Bundle:
    bundle = level_bundle.at_feasible_trial(bundle, oracle.task)
    # Hosts may round differently, but must go on to launch the same programs.
    *trial, bound, stage = agreed(np.append(bundle.trial, [bundle.bound, bundle.stage]))
    proof = bundle.proof._replace(bound=float(bound))
    bundle = bundle._replace(trial=np.array(trial), proof=proof, stage=int(stage))
    if stage == Stage.INFEASIBLE:
        oracle.refuse(bundle)
    return bundle
