"""The cutting planes on functions that are written in NumPy, against HiGHS and Clarabel."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from optional import cp
from scipy.optimize import linprog

import jaxlac as jl
from jaxlac._solvers.cuts import level_bundle
from jaxlac._solvers.cuts.nearest import nearest
from jaxlac._solvers.cuts.oracle import Cut, Oracle
from jaxlac._solvers.cuts.polyhedron import Polyhedron
from jaxlac._solvers.cuts.recession import is_unbounded


class Maxima(Oracle):
    """`sum(max(slopes[k] @ x + offsets[k]))` over the parts k, where `walls @ x <= 1`."""

    precision = 1e-11

    def __init__(self, slopes, offsets, constraints, walls=None):
        m = slopes.shape[-1]
        self.slopes, self.offsets, self.linear = slopes, offsets, np.zeros(m)
        self.limits = Polyhedron.of(constraints, m, np.dtype(float))
        self.walls = np.empty((0, m)) if walls is None else walls

    def cut_at(self, x):
        lines = self.slopes @ x + self.offsets
        top = np.arange(len(lines)), lines.argmax(axis=1)
        cost = np.inf if self.feasibility_cuts(x) else lines[top].sum()
        return Cut(cost, lines[top], self.slopes[top])

    def feasibility_cuts(self, x):
        return [np.append(row, 1) for row in self.walls if row @ x > 1]

    def by_highs(self):
        (parts, lines, m), limits = self.slopes.shape, self.limits
        epigraph = np.c_[self.slopes.reshape(-1, m), -np.repeat(np.eye(parts), lines, axis=0)]
        others = np.pad(np.vstack([limits.rows, self.walls]), ((0, 0), (0, parts)))
        return linprog(
            np.append(np.zeros(m), np.ones(parts)),
            np.vstack([epigraph, others]),
            np.concatenate([-self.offsets.ravel(), limits.most, np.ones(len(self.walls))]),
            bounds=[*zip(limits.lower, limits.upper, strict=True), *[(None, None)] * parts],
        )


SETS = {
    "free": jl.Constraints(),
    "negative": jl.Constraints(upper=-0.5),
    "box and total": jl.Constraints(-2.0, 3.0, total=-1.0),
    "prefix sums": jl.Constraints(prefix_lower=-1.0, prefix_upper=0.25),
}


@pytest.mark.parametrize("kind", SETS)
@pytest.mark.parametrize("unit", [1e-4, 1, 1e6])
def test_the_minimum_is_between_the_bound_and_the_best_cost(kind, unit, rng):
    for walls in (None, rng.uniform(0, 9, (3, 5))):
        slopes, offsets = unit * rng.normal(size=(3, 12, 5)), unit * rng.normal(size=(3, 12))
        oracle = Maxima(slopes, offsets, SETS[kind], walls)
        start = level_bundle.begin(rng.normal(size=5), np.ones(5))
        found = level_bundle.solve(start, oracle, 300, lambda _: False)
        optimum = unit * Maxima(slopes / unit, offsets / unit, SETS[kind], walls).by_highs().fun
        assert found.stage == level_bundle.DONE
        assert_allclose([found.bound, found.best], optimum, rtol=0, atol=1e-7 * unit)
        assert found.bound <= optimum + 1e-10 * unit


@pytest.mark.parametrize("kind", ["free", "negative", "prefix sums"])
def test_a_function_is_called_unbounded_only_if_it_is(kind, rng):
    verdicts = []
    for _ in range(30):
        oracle = Maxima(rng.normal(size=(2, 3, 3)), rng.normal(size=(2, 3)), SETS[kind])
        verdicts.append(is_unbounded(oracle, 2.0**32, oracle.cut_at(np.zeros(3)).slope))
        assert verdicts[-1] == (not oracle.by_highs().success)
    assert any(verdicts) == (kind != "prefix sums") and not all(verdicts)


@pytest.mark.parametrize("seed", range(12))
def test_the_nearest_point(seed):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(1, 40, 2)
    rows, limits = rng.normal(size=(m, n)), rng.normal(0.2 * (seed % 3), 0.5, m)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    low, high = -rng.choice([0, 0.3, 9], n), rng.choice([0, 0.3, 9], n)
    found = nearest(rows, limits, low, high, np.clip(rng.normal(size=n), low, high))
    z = cp.Variable(n)
    least = cp.Problem(cp.Minimize(cp.norm(z)), [rows @ z <= limits, low <= z, z <= high])
    if least.solve("CLARABEL") < np.inf:
        assert_allclose(np.linalg.norm(found.point), least.value, atol=1e-7)
        assert (
            max((rows @ found.point - limits).max(), *(low - found.point), *(found.point - high))
            < 1e-9
        )
    else:
        slope = found.weights @ rows
        assert np.minimum(slope * low, slope * high).sum() > found.weights @ limits
