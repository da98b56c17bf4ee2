"""The work whose instructions are counted, in float32, with every array of the set batched."""

import functools

import numpy as np

import jaxlac as jl


def _random_set(rng, shape):
    upper, z = rng.uniform(0.5, 2, shape), rng.normal(0.6, 1, shape)
    middle = np.cumsum(rng.random(shape) * upper, axis=-1)
    low, high = middle - rng.uniform(0, 2, shape), middle + rng.uniform(0, 2, shape)
    return np.float32(z), *map(np.float32, (np.zeros(shape), upper, low, high))


def projection(rows, n, backend, kind="usual"):
    z, lower, upper, low, high = _random_set(np.random.default_rng(0), (rows, n))
    if kind == "infeasible":
        low[:, -2], high[:, -2] = -2, -1
    if kind == "rounding":
        # Exact sums of the upper bounds fall short of these rounded ones.
        upper = np.full_like(upper, 0.1)
        low, high = upper.cumsum(-1), None
    constraints = jl.Constraints(lower, upper, low, high)
    return jl.project(z, constraints, backend=backend, throw=False)


def newsvendor(rows, n, backend):
    rng = np.random.default_rng(1)
    underage, overage, rate = (
        np.float32(rng.uniform(*span, n)) for span in ((20, 25), (5, 10), (0.1, 0.2))
    )
    cost = jl.costs.Newsvendor(underage, overage, jl.demand.Exponential(rate))
    supply = np.float32(rng.uniform(0, 10, (rows, n)))
    return jl.solve(cost, jl.ascending(supply), backend=backend).y


WORK = {
    "`project`, 4096 x 50": (projection, 4096, 50),
    "exponential newsvendor, 4096 x 50": (newsvendor, 4096, 50),
    "`project`, 16 x 2000": (projection, 16, 2000),
    "the same, infeasible near the end": (
        functools.partial(projection, kind="infeasible"),
        16,
        2000,
    ),
    "the same, feasible only by rounding": (
        functools.partial(projection, kind="rounding"),
        16,
        2000,
    ),
}


def count(stand_in, work, rows, n):
    """The counts of a run on the interpreter, whose answer must be the CPU kernel's."""
    expected = np.asarray(work(rows, n, "native"))
    stand_in.counts()
    np.testing.assert_allclose(work(rows, n, "cuda"), expected, rtol=0, atol=1e-4)
    return stand_in.counts()
