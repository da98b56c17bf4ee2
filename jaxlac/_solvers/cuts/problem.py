"""A convex problem as a pytree, and its minimum."""

from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax import Array

from jaxlac._core import rounding
from jaxlac._core.pytree import Pytree, static
from jaxlac._problem.solution import Status
from jaxlac._solvers.cuts.bundle import Bundle, Cut, Cuts, Stage
from jaxlac._solvers.cuts.gap import USUAL_GAP, is_rounding, is_within, relative_gap
from jaxlac._solvers.cuts.master import Task
from jaxlac._solvers.cuts.namespaces import namespace
from jaxlac._solvers.cuts.polyhedron import OWN_ROUNDING


class ConvexSum(Protocol):
    """A sum of convex parts, as a pytree whose leaves are the arrays that it depends on."""

    @property
    def parts(self) -> int: ...

    @property
    def mixes_points(self) -> bool:
        """Whether `planes` takes any cuts. If not, it takes every part in order, at one point."""

    @property
    def takes_nan(self) -> bool:
        """Whether it is safe, and quick, to ask for a cut at NaN."""

    def cut_at(self, x: Array) -> Cut: ...

    def planes(self, labels: Array, points: Array, weights: Array, y: Array) -> Array:
        """The weighted sum at y of tangent planes: as many as there are parts."""

    def excess(self, labels: Array, y: Array) -> Array:
        """The feasibility cuts with these labels, at y. Any other label may give any number."""


class Settings(Pytree):
    aim: Any
    """The relative gap at which to stop."""
    accept: Any
    """A search that rounding or the steps have ended is OK at this one."""
    has_tol: bool = static()
    max_steps: int = static()
    history: bool = static()

    @classmethod
    def of(cls, tol: Any, dtype: Any, max_steps: int, history: bool = False) -> "Settings":
        aim, accept = (USUAL_GAP, rounding.minimize_accuracy(dtype)) if tol is None else (tol, tol)
        return cls(aim, accept, tol is not None, max_steps, history)


class Problem(Pytree):
    function: ConvexSum
    task: Task
    start: Any
    is_valid: Any
    """Whether the inputs are in range."""
    settings: Settings


def precision(dtype: Any) -> float:
    """A cost is a sum of terms, each of a few roundings."""
    return max(rounding.SUM_ULPS * rounding.eps(dtype), OWN_ROUNDING)


def unfinished(value: float, gap: float, max_steps: int, dtype: Any) -> dict[Status, str]:
    """The messages for a search that has not reached its gap, which is that of a `Minimum`."""
    shown = f"a value of {value:.6g} and " + (f"a gap of {gap:.2g}" if gap < np.inf else "no bound")
    remedy = "float64, " * (dtype == np.float32) + "gentler penalties or a larger tol"
    return {
        Status.MAX_STEPS: f"max_steps={max_steps} ran out, with {shown}",
        Status.INACCURATE: f"rounding in {dtype} ended the search, with {shown}. Try {remedy}",
    }


class Minimum(NamedTuple):
    """A member that has failed has NaN, unless it keeps its best point and its bound."""

    y: Any
    value: Any
    bound: Any
    multipliers: Any
    reduced: Any
    """As in a `Proof`."""
    aux: Any
    gap: Any
    """Relative to the value or, if that may be 0, the gap itself."""
    status: Any
    steps: Any
    history: Any
    support: Cuts
    """The cuts that prove the bound."""
    slope_scale: Any

    @classmethod
    def of(
        cls, bundle: Bundle, task: Task, settings: Settings, is_valid: Any, history: Any = None
    ) -> "Minimum":
        xp, cuts, proof = namespace(bundle.trial), bundle.cuts, bundle.proof
        status = xp.where(bundle.is_running, Status.MAX_STEPS.value, Status.INACCURATE.value)
        for stage in (Stage.INFEASIBLE, Stage.UNBOUNDED, Stage.NOT_FINITE):
            status = xp.where(bundle.stage == stage.value, Status[stage.name].value, status)
        # Without a `tol`, it will also do if the value is a small difference of large terms.
        is_met = is_within(bundle, task, settings.accept, has_ended=True)
        is_met |= is_rounding(bundle, task) & (not settings.has_tol)
        status = xp.where(is_met, Status.OK.value, status)
        status = xp.where(bundle.stage == Stage.NOT_CONVEX.value, Status.NOT_CONVEX.value, status)
        status = xp.where(is_valid, status, Status.INVALID.value)

        is_kept = bundle.has_point & (
            (status == Status.OK.value)
            | (status == Status.MAX_STEPS.value)
            | (status == Status.INACCURATE.value)
        )
        # A proof has at most one cut more than there are variables.
        count = len(bundle.point) + len(bundle.costs) + 1
        cuts = cuts._replace(aux=None)
        if xp is np:
            spare = Cuts.none(np, count, len(bundle.point), float)
            cuts = jax.tree.map(lambda *x: np.concatenate(x), cuts, spare)
        aux = None if bundle.cuts.aux is None else bundle.cuts.weights @ bundle.cuts.aux
        heaviest = xp.argsort(-cuts.weights)[:count]
        gap = relative_gap(bundle.best, proof.bound)
        gap = xp.where(gap < np.inf, gap, bundle.best - proof.bound)

        def kept(x: Any, needs_proof: bool = False) -> Any:
            is_known = is_kept & (proof.bound > -np.inf) if needs_proof else is_kept
            return None if x is None else xp.where(is_known, x, np.nan)

        return cls(
            y=kept(bundle.point),
            value=kept(bundle.best),
            bound=kept(xp.minimum(proof.bound, bundle.best)),
            multipliers=kept(proof.multipliers, True),
            reduced=kept(proof.reduced, True),
            aux=kept(aux, True),
            gap=kept(gap),
            status=status,
            steps=bundle.steps,
            history=history,
            support=jax.tree.map(lambda x: x[heaviest], cuts),
            slope_scale=bundle.slope_scale,
        )
