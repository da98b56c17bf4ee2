"""Evaluating a plan on fresh scenarios, with confidence intervals."""

import dataclasses
import functools
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlac._core.arrays import positive_int
from jaxlac._core.placement import gathered, on_device, replicated
from jaxlac._core.printing import table
from jaxlac._core.pytree import StablyPickled
from jaxlac._core.warn import warn
from jaxlac._solvers.cuts import host
from jaxlac._solvers.cuts.bundle import Bundle
from jaxlac._solvers.cuts.gap import relative_gap
from jaxlac._two_stage.plant import names, stages
from jaxlac._two_stage.plant.compiled import model_jit
from jaxlac._two_stage.plant.errors import explain
from jaxlac._two_stage.plant.model import TwoStage
from jaxlac._two_stage.plant.objective import Objective
from jaxlac._two_stage.plant.recourse import Allocation
from jaxlac._two_stage.policy.policy import Policy, as_given, as_plan
from jaxlac._two_stage.scenarios import risk
from jaxlac._two_stage.scenarios.scenarios import Scenarios, mean_yields, relative_weights
from jaxlac._two_stage.scenarios.sources import as_key, as_source, draw, is_traceable
from jaxlac._two_stage.scenarios.statistics import Estimate, Moments, upper_bound
from jaxlac._two_stage.training import pitfalls
from jaxlac._two_stage.training.train import train

# The gap's bound is valid for any sample size and any number of steps; more of each tightens it.
GAP_SCENARIOS, GAP_STEPS = 1024, 300
# A sample is solved until the bound on its optimum adds only this share to the plan's gap, or is
# within `TOL` of it.
GAP_SHARE = 0.03
# The same serves for a baseline, unless that has one scenario and so is cheap to solve exactly.
TOL = 1e-5
# A plan that is further than this share outside the limits has not merely been rounded.
FEASIBILITY = 1e-3
# The costs of one scenario in two batches differ by no more than this share.
SAME_COST = 1e-6


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Evaluation(metaclass=StablyPickled):
    """What `evaluate` returns. An estimate has the floats `mean`, `low` and `high`.

    Attributes:
        cost: An estimate of the plan's objective.
        baseline: The one that was given, or else a plan of shape (m,): beside a plan, the best for
            mean yields, and beside a policy, the best fixed plan.
        baseline_cost: An estimate of the baseline's objective.
        saving: An estimate of the baseline's cost minus the plan's, paired on the same scenarios.
        prices: What one more unit of each grade in hand saves of the objective, so with `cvar`
            in the worst scenarios, of shape (n,). None with a second stage.
        gap: An upper confidence bound on what the plan costs more than the best one, in the
            units of the cost. None for a policy, or without replications.
        count: How many scenarios were used.
        confidence: The confidence of the intervals and of the gap.
    """

    cost: Estimate
    baseline: Array | Policy
    baseline_cost: Estimate
    saving: Estimate
    prices: np.ndarray | None
    gap: float | None
    count: int
    confidence: float
    _labels: tuple[str, list[str] | None] = ("grade", None)
    """What the entries of a plan are, and their names."""
    _grades: list[str] | None = None

    def __repr__(self) -> str:
        rows = {"cost": self.cost, "baseline": self.baseline_cost, "saving": self.saving}
        text = {name: repr(estimate) for name, estimate in rows.items()}
        if self.gap is not None:
            share = relative_gap(self.cost.mean, self.cost.mean - self.gap)
            text["gap"] = f"at most {self.gap:.3g} in units of cost"
            text["gap"] += f", which is {100 * share:.2g}%" if share < 0.995 else ""
        title = f"Evaluation on {self.count:,} scenarios, at {100 * self.confidence:g}% confidence"
        lines = [title, *(f"  {name:<10}{row}" for name, row in text.items())]
        if not isinstance(self.baseline, Policy) and np.ndim(self.baseline) == 1:
            lines += ["", table(*self._labels, {"baseline's alpha": self.baseline})]
        if self.prices is not None:
            lines += ["", table("grade", self._grades, {"prices": self.prices}, 4)]
        return "\n".join(lines)


def evaluate(
    problem: TwoStage,
    alpha: Any,
    yields: Any,
    *,
    key: Array,
    count: int = 100_000,
    chunk_size: int = 8192,
    confidence: float = 0.95,
    baseline: Any = None,
    replications: int = 10,
) -> Evaluation:
    """A plan's cost, its saving over a baseline, its shadow prices and a bound on its gap.

    The intervals assume independent scenarios that training has not seen.

    Args:
        problem: The model.
        alpha: The plan, of shape (m,), or a `Policy`.
        yields: As for `train`. An array is used whole.
        key: A JAX random key, and not the one that training used.
        count: How many scenarios to draw from a sampler.
        chunk_size: How many are solved at once for the costs. The baseline, the value at
            risk and the gap take an array whole.
        confidence: Of the intervals and of the one-sided bound on the gap, in [0.5, 1).
        baseline: The plan or policy to compare with. By default that is, for a plan, the best plan
            for mean yields, and for a policy, the best fixed plan.
        replications: How many of a sampler's samples are solved to bound the gap. An array is
            solved once, whole. 0 leaves the gap out.

    Returns:
        An `Evaluation`. Its prices have shape (n,), and a baseline that is a plan (m,).

    Raises:
        InfeasibleError: A scenario has no feasible allocation, as when alpha is negative.
        SolverError: A yield is negative or not finite, or a scenario has no confirmed minimum.
        ValueError: The shapes do not match, or an option is out of range.

    >>> problem = jl.TwoStage([1.0], jl.costs.Quadratic(center=[4]))
    >>> sampler = lambda key, count: jax.random.uniform(key, (count, 1))
    >>> result = jl.evaluate(problem, [3.0], sampler, key=jax.random.key(1))
    >>> print(round(result.cost.mean, 1), result.saving.low > 0)
    6.5 True
    """
    count, chunk_size = positive_int("count", count, 2), positive_int("chunk_size", chunk_size)
    if positive_int("replications", replications, 0) == 1:
        raise ValueError("replications must be 0, or at least 2")
    if not 0.5 <= confidence < 1:
        raise ValueError(f"confidence must be at least 0.5 and below 1, not {confidence}")
    plan, baseline = as_plan(alpha, "alpha"), as_plan(baseline, "baseline")
    source = as_source(yields, as_key(key), min(chunk_size, count), (problem, plan, baseline))
    if not callable(source):
        count = positive_int("the number of scenarios", len(source.yields), 2)
    chunk_size = min(chunk_size, count)
    pilot_key, baseline_key, chunk_key, gap_key = jax.random.split(as_key(key), 4)
    pilot = draw(source, pilot_key, max(chunk_size, GAP_SCENARIOS)) if callable(source) else source
    if baseline is None:
        baseline = _baseline(problem, plan, pilot, baseline_key)
    else:  # Otherwise `train` gives these warnings.
        pitfalls.check_model(problem, pilot)
    mine, theirs = (_Candidate.of(problem, each, pilot) for each in (plan, baseline))

    own, other, saving = Moments(), Moments(), Moments()
    price_sums: Any = 0
    for chunk, weights in _chunks(source, chunk_key, count, chunk_size):
        allocation = mine.allocation(chunk)
        scores, other_scores = mine.scores_of(allocation.costs), theirs.scores(chunk)
        own, other = own.plus(scores, weights), other.plus(other_scores, weights)
        saving = saving.plus(other_scores - scores, weights)
        if allocation.prices is not None:
            price_sums += mine.price_sums(allocation, weights / count)

    gap = None
    if replications and not isinstance(plan, Policy):
        objective = Objective.of(problem, pilot, plan)
        _warn_if_infeasible(plan, objective)
        if callable(source):
            samples = _chunks(source, gap_key, replications * GAP_SCENARIOS, GAP_SCENARIOS)
            gaps = [_sample_gap(mine, objective.on([x]), weights) for x, weights in samples]
            gap = upper_bound(np.array(gaps), confidence)
        else:
            gap = _array_gap(mine, objective, chunk_size, confidence)
    return Evaluation(
        cost=own.estimate(confidence),
        baseline=as_given(baseline),
        baseline_cost=other.estimate(confidence),
        saving=saving.estimate(confidence),
        prices=_mean_prices(problem, price_sums) if np.ndim(price_sums) else None,
        gap=gap,
        count=count,
        confidence=confidence,
        _labels=names.of_plan(problem, pilot),
        _grades=names.as_text(names.of_grades(problem, pilot)),
    )


def _chunks(source: Any, key: Any, count: int, size: int) -> Iterator[tuple[Scenarios, np.ndarray]]:
    """Scenarios, and weights whose mean over all chunks is 1."""
    weights = None if callable(source) else relative_weights(source)
    for start in range(0, count, size):
        length = min(size, count - start)
        if weights is not None:
            yield _slice(source, start, length), weights[start : start + length]
        else:
            drawn = (_draw if is_traceable(source) else draw)(
                source, jax.random.fold_in(key, start), length
            )
            yield drawn, relative_weights(drawn)


_draw = jax.jit(draw, static_argnums=2)


def _slice(scenarios: Scenarios, start: int, length: int) -> Scenarios:
    if length == len(scenarios.yields):
        return scenarios
    part = replicated(lambda x: jax.lax.dynamic_slice_in_dim(x, start, length))
    return jax.tree.map(part, scenarios)


class _Candidate(NamedTuple):
    """A plan that is being evaluated."""

    problem: TwoStage
    plan: Any
    cache_key: Hashable
    threshold: float = 0.0
    """The value at risk."""

    @classmethod
    def of(cls, problem: TwoStage, plan: Any, pilot: Scenarios) -> "_Candidate":
        """The threshold comes from the pilot, so that a sampler's scores are independent."""
        candidate = cls(problem, plan, stages.cache_key(problem, plan, pilot))
        if problem.cvar is None:
            return candidate
        costs, weights = candidate.allocation(pilot).costs, relative_weights(pilot)
        threshold = np.quantile(costs, problem.cvar, method="inverted_cdf", weights=weights)
        return candidate._replace(threshold=float(threshold))

    def scores(self, scenarios: Scenarios) -> np.ndarray:
        """Numbers whose mean is the objective."""
        return self.scores_of(self.allocation(scenarios).costs)

    def scores_of(self, costs: np.ndarray) -> np.ndarray:
        return risk.scores(costs, self.threshold, self.problem._risk)

    def price_sums(self, allocation: Any, probabilities: np.ndarray) -> np.ndarray:
        """A row each for the scenarios below, at and above the threshold.

        It has their probability, and then the sum of their prices, each times its own probability.
        """
        costs, prices = (x[probabilities > 0] for x in (allocation.costs, allocation.prices))
        excess, noise = costs - self.threshold, SAME_COST * abs(self.threshold)
        sides = np.array([excess < -noise, np.abs(excess) <= noise, excess > noise])
        terms = probabilities[probabilities > 0, None] * np.c_[np.ones(len(costs)), prices]
        return np.array([terms[side].sum(axis=0) for side in sides])

    def allocation(self, scenarios: Scenarios) -> Any:
        """Those of every process, in float64."""
        allocation = _allocation(self.problem, self.plan, scenarios, self.cache_key)
        allocation = jax.tree.map(lambda x: np.asarray(x, float), gathered(allocation))
        if not np.isfinite(allocation.costs).all():
            explain(self.problem, self.plan, scenarios, allocation.costs)
        return allocation


@model_jit(3)
def _allocation(
    problem: TwoStage, plan: Any, scenarios: Scenarios, cache_key: Hashable
) -> Allocation:
    costs, _, prices = stages.run(problem, plan, scenarios)
    return Allocation(risk.without_impossible(costs, scenarios.probabilities), jnp.empty(0), prices)


def _mean_prices(problem: TwoStage, sums: np.ndarray) -> np.ndarray:
    """Weighted as the objective weights the costs. Those at the value at risk fill up the tail."""
    mean, (_, at, above) = sums.sum(axis=0)[1:], sums
    if not (problem.cvar and problem.cvar_weight):
        return mean
    share = np.clip((1 - problem.cvar - above[0]) / (at[0] or 1), 0, 1)
    tail = above + share * at if share else above
    return (1 - problem.cvar_weight) * mean + problem.cvar_weight * tail[1:] / (tail[0] or np.nan)


def _baseline(problem: TwoStage, plan: Any, scenarios: Scenarios, key: Array) -> Any:
    """The best fixed plan for a policy, and for a plan the best one for mean yields."""
    run = functools.partial(train, problem, key=key, steps=2000, progress=False)
    if isinstance(plan, Policy):
        return run(scenarios._replace(features=None), tol=TOL).alpha
    mean = mean_yields(scenarios).astype(jnp.result_type(scenarios.yields, 1.0))
    certain, tol = Scenarios(on_device(mean[None])), None
    if scenarios.data is not None:
        yields = on_device(np.broadcast_to(mean, scenarios.yields.shape))
        certain, tol = scenarios._replace(yields=yields), TOL
    alpha, objective = run(certain, tol=tol).alpha, Objective.of(problem, certain, None)
    if not objective.has_hard_minimum:
        return alpha
    return objective.as_array(host.begin(objective.on([scenarios]), alpha).trial)


def _warn_if_infeasible(plan: Any, objective: Objective) -> None:
    plan = np.asarray(gathered(plan), float)
    move = objective.nearest(plan) - plan
    if np.abs(move).max() > FEASIBILITY * np.abs(plan).max():
        warn("alpha breaks the constraints or the resources, so its gap and saving mislead")


def _solved(candidate: _Candidate, objective: Objective, cost: float) -> Bundle:
    def is_good_enough(bundle: Bundle) -> bool:
        enough = max(GAP_SHARE * (cost - bundle.best), TOL * abs(cost))
        return bundle.best - bundle.bound <= enough

    start = host.begin(objective, candidate.plan)
    return host.solve(start, objective, GAP_STEPS, is_good_enough)


def _sample_gap(candidate: _Candidate, objective: Objective, weights: np.ndarray) -> float:
    """The plan's gap on a sample: on average, at least the true gap (Mak, Morton and Wood)."""
    [sample] = objective.batches
    cost = float(np.average(candidate.scores(sample), weights=weights))
    return cost - _solved(candidate, objective, cost).bound


def _array_gap(
    candidate: _Candidate, objective: Objective, chunk_size: int, confidence: float
) -> float:
    """The certified gap on the array, plus a margin for its being a sample.

    The margin is that of the paired difference from the array's best plan: Bayraksan and Morton's
    single replication.
    """
    [array] = objective.batches
    cost = objective.cut_at(candidate.plan).cost
    bundle, differences = _solved(candidate, objective, cost), Moments()
    if not np.isfinite(bundle.bound):
        return np.inf
    best = _Candidate.of(candidate.problem, objective.as_array(bundle.point), array)
    for chunk, weights in _chunks(array, None, len(array.yields), chunk_size):
        differences = differences.plus(candidate.scores(chunk) - best.scores(chunk), weights)
    return max(cost - bundle.bound + differences.margin(1 - confidence), 0.0)
