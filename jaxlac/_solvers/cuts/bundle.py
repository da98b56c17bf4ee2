"""What a cutting-plane method is told of a function, and what it remembers."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlac._solvers.cuts.namespaces import namespace
from jaxlac._solvers.cuts.polyhedron import Polyhedron

# A label below 0 marks a row that holds no cut.
EMPTY = -1
# In NumPy a cut is dropped when its multiplier has been 0 for this many steps.
PATIENCE = 64


class Cut(NamedTuple):
    """What is learned at x of a sum of convex parts: rows `values + slopes @ (z - x)`.

    A row whose label is below the number of parts lies below that part. A greater label marks a
    feasibility cut: a row `values + slopes @ z` that is above 0 at x, and nowhere in the domain.
    """

    costs: Any
    """Each part's at x. Their sum is not finite outside the function's domain."""
    values: Any
    slopes: Any
    labels: Any
    aux: Any = None

    def plus(self, values: Any, slopes: Any, labels: Any) -> "Cut":
        xp, new = namespace(values), {"values": values, "slopes": slopes, "labels": labels}
        pairs = ((name, getattr(self, name), x) for name, x in new.items())
        return self._replace(**{k: xp.concatenate([a, b], dtype=a.dtype) for k, a, b in pairs})

    @property
    def cost(self) -> Any:
        return self.costs.sum()

    @property
    def slope(self) -> Any:
        return self.slopes[: len(self.costs)].sum(axis=0)

    @property
    def is_finite(self) -> Any:
        return namespace(self.costs).isfinite(self.cost)


class Cuts(NamedTuple):
    """The rows of many a `Cut`. In JAX there is a fixed number, and the idlest make room."""

    points: Any
    values: Any
    slopes: Any
    labels: Any
    idle: Any
    """The steps since each last had a multiplier."""
    weights: Any
    """Their multipliers in the proof of the bound. Those of each part add up to 1."""
    aux: Any = None

    @classmethod
    def none(cls, xp: Any, count: int, m: int, dtype: Any, aux: Any = None) -> "Cuts":
        vector, matrix = xp.zeros(count, dtype), xp.zeros((count, m), dtype)
        labels, idle = (xp.full(count, x, np.int32) for x in (EMPTY, 2**30))
        aux = None if aux is None else xp.zeros((count, *aux.shape), dtype)
        return cls(matrix, vector, matrix, labels, idle, vector, aux)

    def plus(self, cut: Cut, point: Any, wanted: Any) -> "Cuts":
        """With the rows of the cut that are wanted. The others are a step older."""
        xp, zeros = namespace(point), 0 * cut.labels
        points = xp.where(cut.labels[:, None] < len(cut.costs), point, 0)
        aux = None if self.aux is None else xp.broadcast_to(cut.aux, (len(zeros), *cut.aux.shape))
        new = Cuts(points, cut.values, cut.slopes, cut.labels, zeros, zeros * 1.0, aux)
        old = self._replace(idle=xp.where(self.weights > 0, 0, self.idle + 1))
        if xp is np:
            kept = old.idle <= PATIENCE
            pairs = zip(old, new, strict=True)
            return Cuts(
                *(a if a is None else np.concatenate([a[kept], b[wanted]]) for a, b in pairs)
            )
        places = jnp.where(
            wanted, jax.lax.top_k(old.idle.astype(np.float32), len(zeros))[1], len(old.idle)
        )
        return jax.tree.map(lambda a, b: a.at[places].set(b.astype(a.dtype), mode="drop"), old, new)

    def heights(self, x: Any) -> Any:
        return self.values + (self.slopes * (x - self.points)).sum(axis=-1)

    def added_to(self, limits: Polyhedron, parts: int) -> Polyhedron:
        """The limits, and then the feasibility cuts."""
        xp, is_limit = namespace(self.values), self.labels >= parts
        if xp is np:
            return limits.plus(self.slopes[is_limit], -self.values[is_limit])
        return limits.plus(self.slopes, xp.where(is_limit, -self.values, np.inf))


class Proof(NamedTuple):
    """With `Cuts.weights`, the multipliers that prove the bound."""

    bound: Any
    multipliers: Any
    """Those of the limits' rows."""
    reduced: Any
    """The slope of the weighted sum of cuts and limits, which the box takes up."""
    steepness: Any
    """The same sum of absolute values."""
    clearance: Any
    """How much of the gap comes from keeping clear of the cuts, and so cannot be closed."""


class Stage(enum.IntEnum):
    """What the trial is, or else why there is none."""

    SEARCHING = 0
    VERTEX = 1
    """The minimiser of the cuts, which is exact for a piecewise-linear function."""
    MEAN = 2
    """The mean of the proof's points, weighted by the multipliers: exact for a quadratic."""
    DONE = 3
    INFEASIBLE = 4
    UNBOUNDED = 5
    NOT_CONVEX = 6
    NOT_FINITE = 7


class Bundle(NamedTuple):
    """All that the method knows. NumPy holds it in float64."""

    cuts: Cuts
    proof: Proof
    point: Any
    costs: Any
    """The best point, and each part's cost there: infinite until there is one."""
    trial: Any
    least_size: Any
    """Added to each entry's size, so that a search can end where both x and the value are 0."""
    slope_scale: Any
    """A typical size of each entry of the slope. Its inverse is the unit in which moves count."""
    drop: Any
    """The furthest below the best cost that a target may be. It acts as a trust region."""
    asked: Any
    """How far below it the trial's target is."""
    share: Any
    """The most of the gap that the next target may ask for."""
    stage: Any = Stage.SEARCHING.value
    failures: Any = 0
    """Trials in a row that gave no cut."""
    stalled: Any = 0
    """Steps since the gap last narrowed."""
    steps: Any = 0
    checksum: Any = 0
    """The `Oracle.checksum` that the bound is for."""

    @property
    def best(self) -> Any:
        return self.costs.sum()

    @property
    def bound(self) -> Any:
        return self.proof.bound

    @property
    def has_point(self) -> Any:
        return self.best < np.inf

    @property
    def is_running(self) -> Any:
        return self.stage < Stage.DONE.value
