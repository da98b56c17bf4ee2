"""A plan's cost as an oracle for cutting planes on the host."""

import functools
import zlib
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlac._core.arrays import result_dtype, working_dtype
from jaxlac._core.compiling import often_run, seldom_run
from jaxlac._core.placement import gathered, on_device, replicated
from jaxlac._solvers.cuts.bundle import Bundle, Cut
from jaxlac._solvers.cuts.host import Oracle, quietly
from jaxlac._solvers.cuts.master import Task
from jaxlac._two_stage.plant import cuts, inputs, stages
from jaxlac._two_stage.plant.compiled import model_jit
from jaxlac._two_stage.plant.limits import checked_polyhedron, raise_if_empty, task_of
from jaxlac._two_stage.plant.model import TwoStage
from jaxlac._two_stage.scenarios.scenarios import Scenarios


class Objective(Oracle):
    """The mean of a problem's objective over some batches of one size."""

    def __init__(
        self, problem: TwoStage, task: Task, batches: Sequence[Scenarios], cache_key: Hashable
    ) -> None:
        self.problem, self.task, self.batches, self.cache_key = problem, task, batches, cache_key
        self.parts, self.dtype = cuts.count_groups(problem, batches[0]), task.dtype
        self._latest: tuple[np.ndarray, Cut] | None = None
        self._on_device = jax.tree.map(
            on_device, problem._replace(constraints=None, resources=None)
        )

    @classmethod
    def of(cls, problem: TwoStage, scenarios: Scenarios, plan: Any, aim: float = 0) -> "Objective":
        """`plan`, which may be None, has a say in the dtype. Raises if the model is not valid."""
        inputs.check_shapes(problem, scenarios.yields.shape)
        inputs.check_values(gathered(problem))
        dtype, m = (
            working_dtype(result_dtype((problem, scenarios.yields, plan))),
            scenarios.yields.shape[1],
        )
        task = task_of(gathered(problem), checked_polyhedron(problem, m, dtype), aim, dtype)
        return cls(problem, task, [scenarios], stages.cache_key(problem, None, scenarios))

    def on(self, batches: Sequence[Scenarios]) -> "Objective":
        return Objective(self.problem, self.task, batches, self.cache_key)

    @functools.cached_property
    def checksum(self) -> int:
        """Of the model's and the scenarios' numbers."""
        arrays = [self.problem, *(batch._replace(features=None) for batch in self.batches)]
        checksum = zlib.crc32(repr((self.problem.cvar, self.problem.cvar_weight)).encode())
        for leaf in jax.tree.leaves(gathered(arrays)):
            if jnp.issubdtype(jnp.result_type(leaf), jnp.number):
                checksum = zlib.crc32(np.asarray(leaf).tobytes(), checksum)
        return checksum

    @quietly
    def cut_at(self, x: Any) -> Cut:
        plan = np.asarray(gathered(x), self.dtype)
        plan = plan * (np.abs(plan) >= np.finfo(self.dtype).tiny)  # XLA may take these for 0.
        # A search begins where its start was checked.
        if self._latest is None or (self._latest[0] != plan).any():
            sums = np.concatenate(self._of_each(_block_sums, plan), axis=1, dtype=float)
            cut = cuts.cut_of(sums, self.task.linear, plan)
            if not cut.is_finite and self.has_hard_minimum:
                for rows in self._of_each(_feasibility_cuts, plan):
                    cut = cut.plus(*map(np.asarray, rows))
            self._latest = plan, cut
        return self._latest[1]

    def _of_each(self, function: Any, *plan: np.ndarray) -> list[Any]:
        return gathered([function(self._on_device, *plan, x, self.cache_key) for x in self.batches])

    @quietly
    def nearest(self, plan: Any) -> np.ndarray:
        """The projection onto the constraints and the resources."""
        return self.task.limits.nearest(np.asarray(gathered(plan), float), self.dtype)[0]

    def as_array(self, plan: np.ndarray) -> Array:
        return on_device(plan.astype(self.dtype))

    def explain(self, plan: Any) -> None:
        """Raise the error of a plan that fails."""
        for batch in self.batches:
            self.problem.expected_cost(np.asarray(plan, self.dtype), batch)

    def refuse(self, bundle: Bundle) -> None:
        limits = bundle.cuts.added_to(self.task.limits, self.parts)
        added = len(limits.most) - len(self.task.limits.most)
        raise_if_empty(self.problem, limits, self.dtype, added)

    @functools.cached_property
    def has_hard_minimum(self) -> bool:
        """Whether the cost's domain requires that some of a grade is produced."""
        return any((np.asarray(x) > 0).any() for x in self._of_each(_required))


@model_jit(3, level=often_run)
def _block_sums(problem: TwoStage, alpha: Array, scenarios: Scenarios, key: Hashable) -> Array:
    return cuts.block_sums(problem, alpha, scenarios)


@model_jit(3, level=seldom_run)
def _feasibility_cuts(problem: TwoStage, alpha: Array, scenarios: Scenarios, key: Hashable) -> Any:
    return replicated(cuts.feasibility_cuts)(problem, alpha, scenarios)


@model_jit(2, level=seldom_run)
def _required(problem: TwoStage, scenarios: Scenarios, key: Hashable) -> Array:
    return cuts.requirements(problem, scenarios)[0]
