"""What training returns."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxlac._core.printing import table
from jaxlac._core.pytree import StablyPickled
from jaxlac._two_stage.policy.policy import Policy, as_plan, variables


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
    _resources: list[str] | None = None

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
            lines += ["", table(*self._labels, {"alpha": self.alpha})]
        if self.resource_prices is not None:
            lines += ["", table("resource", self._resources, {"price": self.resource_prices}, 4)]
        return "\n".join(lines)
