"""What the solvers ask of a back end."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

from jax import Array

from jaxlac._problem.bounds import Bounds
from jaxlac._problem.optimum import CheckedOptimum, Optimum
from jaxlac._problem.prepared import PreparedCost
from jaxlac._problem.schedule import CheckedSchedule, QuadraticStore, Schedule, StorageProblem


class Projection(NamedTuple):
    """The fields of an `Optimum` that `project` needs."""

    y: Array
    active: Array
    status: Array

    @classmethod
    def of(cls, optimum: Optimum) -> "Projection":
        return cls(optimum.y, optimum.active, optimum.status)


class Backend(Protocol):
    """A way to find optima. It is hashable, as it is a static argument of `jit`.

    Every method is called while tracing, with rank promotion allowed, and works under `vmap` and
    sharding. Its floating arrays share one dtype, float32 or float64, and broadcast to (*batch, n).
    A failure is a status for one member, and changes no other. Nothing here is differentiated: the
    solvers do that.
    """

    @property
    def needs_strict_convexity(self) -> bool:
        """Whether a linear piece can make its answer wrong."""

    def check_feasibility(self, bounds: Bounds, n: int) -> Array:
        """The status of each member's set. One that is empty only by rounding passes."""

    def project(self, z: Array, weights: Array, bounds: Bounds, n: int) -> Projection:
        """An infinite z sits on its bound. A failed member has NaN for y, and nothing active."""

    def project_unchecked(self, z: Array, weights: Array, bounds: Bounds) -> Array:
        """The projection alone, on a set that is known to be feasible to rounding."""

    def solve(
        self, cost: PreparedCost, bounds: Bounds, valid: Array | None, n: int
    ) -> CheckedOptimum:
        """The optimum, with the status that the checks in kkt/ give it.

        The bounds lie in the cost's domain. `valid` says for each member whether its parameters are
        in range.
        """

    def search(self, cost: PreparedCost, bounds: Bounds, n: int) -> Optimum:
        """The optimum alone. A failed member has whatever y was reached, or NaN."""

    def prefix_kkt_residual(self, y: Array, level: Array, terms: Array, bounds: Bounds) -> Array:
        """For each member, the relative violation of feasibility and of complementary slackness.

        `terms` is the size of the terms that cancel in each slope, which sets a level's rounding.
        """

    def running_sum(self, x: Array) -> Array:
        """`cumsum`, with an error of a few ulps of the sum of |x| however long the row."""

    def block_ratio(self, x: Array, weight: Array, active: Array) -> Array:
        """Over each block, sum(x) / sum(weight of the free coordinates); 0 if either is absent."""

    def solve_kkt_system(
        self, force: Array, supply: Array, rate: Array, active: Array
    ) -> tuple[Array, Array]:
        """Solves the linearised KKT system on the active set, for the moves of y and of the prices.

        The system is `move = rate * (force - price)`, with one price for each block, and `sum(move)
        = sum(supply)` over each block. In a free tail the price is 0.

        `rate` is the inverse curvature, and 0 where y is held. It is infinite for a free coordinate
        without curvature: those set their block's price, and share equally what the others leave.
        Every move keeps its digits, however far apart the rates are.
        """

    def solve_quadratic_store(self, store: QuadraticStore) -> Schedule:
        """The optimum of a store whose costs are piecewise quadratic, unchecked.

        Its status says only whether the store can be run, and whether there was memory.
        """


@runtime_checkable
class StoreBackend(Protocol):
    """A back end that also has the store's surrogates and checks."""

    def solve_store(self, problem: StorageProblem, n: int) -> CheckedSchedule | None:
        """All of `solve` for a store, in one call. None if it cannot evaluate these costs."""


@runtime_checkable
class MasterBackend(Protocol):
    """A back end that also solves the master problem of cutting planes."""

    def nearest(self, rows: Any, limits: Any, low: Any, high: Any) -> tuple[Any, ...]:
        """The fields of `nearest` in _solvers/cuts/: one problem in float64, in NumPy or JAX."""
