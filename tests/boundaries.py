"""The CUDA kernel on both sides of each change of layout."""

import jax
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from planted import Planted

import jaxlac as jl
from jaxlac._backends.native.bindings.cuda.backend import CudaBackend
from jaxlac._problem.bounds import Bounds

# More rows than share a block, and no multiple of those that share a warp.
ROWS = 9
# Teams of 8, 16 and 32 threads, blocks of 2 and of 8 warps, and scratch memory: the longest row of
# each, and the shortest of the next.
PROJECTED = {
    np.float32: (1, 64, 65, 128, 129, 256, 257, 2048, 2049, 2560, 2561),
    np.float64: (32, 33, 128, 129, 1024, 1025),
}
SOLVED = {np.float32: (1, 32, 33, 128, 129, 1024, 1025), np.float64: (16, 65, 513)}
# One of each kind of layout, for a projection and for a solve.
KINDS = (17, 257, 2049)


def close(found, expected, ulps):
    assert_allclose(found, expected, rtol=0, atol=ulps * np.finfo(found.dtype).eps)


def projection(n, dtype):
    rng = np.random.default_rng(n)
    planted, cotangent = Planted.draw(rng, ROWS, n, dtype), rng.random((ROWS, n)).astype(dtype)

    @jax.jit
    def run(z, constraints):
        y, pull_back = jax.vjp(lambda z: jl.project(z, constraints, backend="cuda"), z)
        return y, *pull_back(cotangent)

    y, gradient = run(planted.y - planted.slope, planted.constraints)
    close(y, planted.y, 32)
    close(gradient, planted.pulled_back(cotangent), 4)


def solution(n, dtype):
    """A callable without a formula for its inverse."""
    y, slope, prices, constraints, *_ = Planted.draw(np.random.default_rng(n), ROWS, n, dtype)
    linear = slope - y * (y**2 + 1)
    found = jl.solve(lambda x: x**4 / 4 + x**2 / 2 + linear * x, constraints, backend="cuda")
    close(found.y, y, 64)
    close(found.prices, prices, 64 * (3 * y.max() ** 2 + 1))  # y's error times the curvature
    y = y.astype(float)
    assert_allclose(
        found.value, (y**4 / 4 + y**2 / 2 + linear * y).sum(-1), rtol=32 * np.finfo(dtype).eps
    )


def inverted(n, dtype):
    """A cost with a formula for its inverse, for which a thread takes more coordinates."""
    y, slope, prices, constraints, *_ = Planted.draw(np.random.default_rng(n), ROWS, n, dtype)
    found = jl.solve(jl.costs.Power(dtype(1), 3, slope - 3 * y**2), constraints, backend="cuda")
    close(found.y, y, 64)
    close(found.prices, prices, 64 * 6 * y.max())


def integers(n, dtype):
    """The continuous optimum is whole already, so it is the answer."""
    y, slope, _, constraints, *_ = Planted.draw(np.random.default_rng(n), ROWS, n, dtype, unit=1)
    found = jl.solve(jl.costs.Quadratic(y - slope), constraints, integer=True, backend="cuda")
    assert_array_equal(found.y, y)


def passes(n, dtype):
    """What `minimize` and the gradient of `solve` ask for."""
    y, slope, prices, constraints, _, free = planted = Planted.draw(
        np.random.default_rng(n), ROWS, n, dtype
    )
    cuda, bounds, one = CudaBackend(), Bounds.of(constraints, dtype), np.ones(1, dtype)
    close(cuda.project_unchecked(y - slope, one, bounds), y, 32)
    assert_array_equal(cuda.running_sum(y), y.cumsum(-1))
    assert_array_equal(cuda.prefix_kkt_residual(y, -prices, one, bounds), 0)
    assert (cuda.prefix_kkt_residual(y + 2, -prices, one, bounds) > 0.1 / n).all()
    active = cuda.project(y - slope, one, bounds, n).active
    close(
        cuda.solve_kkt_system(y, 0 * one, free.astype(dtype), active)[0], planted.pulled_back(y), 8
    )
    too_little = np.where(np.arange(ROWS) == 3, -2, y.sum(-1)).astype(dtype)[:, None]
    assert_array_equal(
        cuda.check_feasibility(bounds._replace(total=too_little), n)[:, 0],
        np.where(np.arange(ROWS) == 3, jl.Status.INFEASIBLE, 0),
    )


CASES = [
    (case, n, dtype)
    for dtype in (np.float32, np.float64)
    for case, lengths in (
        (projection, PROJECTED[dtype]),
        (solution, SOLVED[dtype]),
        (inverted, (56, 57, 1792) if dtype == np.float32 else (24,)),
        (integers, KINDS if dtype == np.float32 else KINDS[:1]),
        (passes, KINDS),
    )
    for n in lengths
]
