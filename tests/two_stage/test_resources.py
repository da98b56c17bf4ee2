"""The projections onto resources, on the device and on the host, against CVXPY."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from optional import cp
from support import check_gradients

import jaxlac as jl
from jaxlac._two_stage.plant.limits import checked_polyhedron
from jaxlac._two_stage.plant.resources import project_with_resources

M, K = 6, 4


def random_set(rng):
    """Rows of either sign and any length. Some repeat, or leave the set no interior."""
    inside = rng.uniform(0, 2, M) * (rng.random(M) < 0.8)
    usage = rng.uniform(-0.3, 1, (K, M)) * (rng.random((K, M)) < 0.7)
    usage[1] = [usage[1], usage[0], -usage[0]][rng.integers(3)]
    usage *= 10 ** rng.uniform(-3, 3, (K, 1))
    available = usage @ inside + rng.choice([0, 0.3], K) * np.abs(usage).sum(axis=1)
    upper, sums = (
        inside + rng.choice([1, np.inf], M),
        np.cumsum(inside) + rng.choice([1, np.inf], M),
    )
    return jl.Constraints(np.zeros(M), upper, prefix_upper=sums), usage, available


def test_random_sets(dtype):
    rng, eps = np.random.default_rng(0), np.finfo(dtype).eps
    for _ in range(25):
        box, usage, available = random_set(rng)
        rows, most = (x / np.abs(usage).sum(axis=1).clip(1e-30) for x in (usage.T, available))
        z = rng.normal(1, 2, (5, M)) * np.array([[0.1], [1], [10], [1e3], [1e6]])
        narrow = jax.tree.map(lambda x: np.asarray(x, dtype), (z, box, usage, available))
        found = np.asarray(project_with_resources(*narrow, "auto"), float)
        assert (found @ rows <= most[None] + 1000 * eps).all() and (found >= 0).all()
        limits = checked_polyhedron(
            jl.TwoStage(0, None, box, resources=(usage, available)), M, np.dtype(dtype)
        )
        for point, answer in zip(z[:3], found, strict=False):
            x = cp.Variable(M, nonneg=True)
            rules = [
                x @ rows <= most,
                x <= box.upper.clip(max=1e3),
                cp.cumsum(x) <= box.prefix_upper.clip(max=1e3),
            ]
            cp.Problem(cp.Minimize(cp.sum_squares(x - point)), rules).solve(
                "OSQP", eps_abs=1e-10, eps_rel=1e-10, max_iter=10**5
            )
            assert_allclose(
                [answer, limits.nearest(point, np.dtype(dtype))[0]],
                [x.value] * 2,
                atol=1e-7 + 3000 * eps,
            )


@pytest.mark.slow
def test_gradients(rng):
    usage, box = rng.uniform(0.2, 1, (3, M)), jl.Constraints(np.zeros(M), rng.uniform(1, 2, M))
    inputs = rng.normal(2, 1.5, (8, M)), box, usage, np.array([2.9, 3, 3.1])
    check_gradients(lambda x: project_with_resources(*x, "auto"), inputs, rng)


def test_an_empty_set_gives_nan():
    sets = (
        jl.Constraints(np.zeros(M), np.ones(M), prefix_upper=np.full(M, 9.0)),
        -np.ones((K, M)),
        -np.full(K, 7.0),
    )
    narrow = jax.tree.map(np.float32, (np.ones((5, M)), *sets))
    assert np.isnan(project_with_resources(*narrow, "auto")).all()
