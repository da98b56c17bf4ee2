"""What training returns."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxlac._core.placement import own_part
from jaxlac._core.pytree import StablyPickled
from jaxlac._two_stage.policy.policy import Policy, as_plan, variables

MOST_ROWS = 24


class FormerBundle(NamedTuple):
    """The cutting planes' state in older pickles. A run that is given one starts from its plan."""

    plans: Any
    costs: Any
    slopes: Any
    idle: Any
    trial: Any
    typical: Any
    drop: Any
    bound: Any = -np.inf
    stage: Any = 0
    failures: Any = 0
    limits: Any = 0
    values: Any = np.empty(0)
    feasibility_cuts: Any = np.empty(0)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(metaclass=StablyPickled):
    """What `train` returns.

    Attributes:
        alpha: The plan, of shape (m,). None if a policy was trained.
        policy: The trained `Policy`, if `start` was one.
        history: The objective on each step's batch before that step, of shape (steps,). With
            cutting planes, the best so far.
        state: Pass it to `train` to go on.
        stopped: Why training ended early, unless that was for reaching `tol`. Otherwise None.
        validation: A dict from the number of steps taken to the cost on the held-out scenarios, or
            None.
        converged: Whether `alpha` is shown to be within `tol`, or else 0.1%, of the best. None for
            a policy.
        cost: The objective of `alpha` or `policy` on the whole array, or an estimate of it from a
            few thousand of a sampler's scenarios. In a callback, the latest batches give it. On
            an array it is in-sample, and so too low for a policy that overfits.
        relative_gap: A bound on what `alpha` costs more than the best plan, as a share of that.
            It is certified for an array. For a sampler it has 95% confidence, and cannot allow
            for a scenario that is too rare to have been drawn. None if there is no bound.
        resource_prices: What one more unit of each resource saves, of shape (k,), from the same
            bound. None without resources, and if there is no bound.
    """

    alpha: Array | None
    policy: Policy | None
    history: np.ndarray
    state: Any
    stopped: str | None
    validation: dict[int, float] | None = None
    converged: bool | None = None
    _gap: str | None = None
    _advice: str | None = None
    cost: float = np.nan
    relative_gap: float | None = None
    _caveat: str | None = None
    _labels: tuple[str, list[str] | None] = ("grade", None)
    """What the entries of alpha are, and their names."""
    _is_in_sample: bool = False
    resource_prices: Array | None = None

    def __setstate__(self, stored: dict[str, Any]) -> None:
        """For a pickle without a cost, the end of its history serves."""
        vars(self).update(stored)
        if "cost" not in stored and len(self.history):
            is_best_so_far = isinstance(getattr(self.state, "optimizer", None), FormerBundle)
            lately = self.history[-1 if is_best_so_far else -20 :]
            vars(self)["cost"] = float(lately.mean())

    def __repr__(self) -> str:
        rows: dict[str, str | None] = {"steps": str(len(self.history)), "cost": f"{self.cost:.6g}"}
        if self._is_in_sample:
            rows["cost"] = f"{self.cost:.6g} in-sample, on the records that trained it"
        if self.policy is not None:
            leaves = jax.tree.leaves(variables(as_plan(self.policy, "policy")))
            rows["policy"] = f"{sum(x.size for x in leaves)} parameters"
        if self.validation:
            step = min(self.validation, key=self.validation.__getitem__)
            rows["held out"] = f"{self.validation[step]:.6g} at step {step}, which is returned"
        rows |= {
            "stopped": self.stopped,
            "gap": self._gap,
            "caveat": self._caveat,
            "next": self._advice,
        }
        title = {None: "Fit", True: "Fit, converged", False: "Fit, not converged"}[self.converged]
        lines = [title, *(f"  {name:<9}{text}" for name, text in rows.items() if text)]
        if self.alpha is not None:
            lines += ["", table(*self._labels, {"alpha": own_part(self.alpha)})]
        if self.resource_prices is not None:
            lines += ["", table("resource", None, {"price": own_part(self.resource_prices)}, 4)]
        return "\n".join(lines)


def table(heading: str, labels: list[str] | None, columns: dict[str, Any], digits: int = 5) -> str:
    """A row for each label, by default 0, 1 and so on. A long table shows only its two ends.

    A column's largest entry gets so many `digits`.
    """
    count = len(next(iter(columns.values())))
    cells = [[heading, *(labels or map(str, range(count)))]]
    for name, values in columns.items():
        largest = np.abs(np.asarray(values, float)).max()
        decimals = digits - 1 - int(np.floor(np.log10(largest))) if 0 < largest < np.inf else 0
        cells.append([name, *(f"{x:.{max(decimals, 0)}f}" for x in np.asarray(values, float))])
    if count > MOST_ROWS:
        cells = [[*x[: 1 + MOST_ROWS // 4], "...", *x[-(MOST_ROWS // 4) :]] for x in cells]
    names, *numbers = cells
    padded = [[x.ljust(max(map(len, names))) for x in names]]
    padded += [[x.rjust(max(map(len, column))) for x in column] for column in numbers]
    return "\n".join("  " + "  ".join(row) for row in zip(*padded, strict=True))
