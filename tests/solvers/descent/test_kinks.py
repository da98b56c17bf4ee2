"""On an objective with kinks `minimize` is right, or it is not OK."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from optional import cp
from support import slow

import jaxlac as jl

relu = jax.nn.relu
# Of y, prices p and a level r of order 1: as a user would write each, and for cvxpy.
KINKED = {
    # This has none, but equal prices give it flat directions.
    "linear": (lambda y, p, r: p @ y, lambda y, p, r: p @ y),
    "tariff": (
        lambda y, p, r: jnp.maximum(p * y / 0.95, p * y * 0.95).sum(),
        lambda y, p, r: cp.sum(cp.maximum(cp.multiply(p, y) / 0.95, cp.multiply(p, y) * 0.95)),
    ),
    "tariff by relu": (
        lambda y, p, r: p @ relu(y) / 0.9 - 0.9 * p @ relu(-y),
        lambda y, p, r: p @ cp.pos(y) * (1 / 0.9 - 0.9) + 0.9 * p @ y,
    ),
    "reserve": (
        lambda y, p, r: p @ y + 30 * relu(r - jnp.cumsum(y)).sum(),
        lambda y, p, r: p @ y + 30 * cp.sum(cp.pos(r - cp.cumsum(y))),
    ),
    "ramps": (
        lambda y, p, r: p @ y + 5 * jnp.abs(jnp.diff(y)).sum(),
        lambda y, p, r: p @ y + 5 * cp.norm1(cp.diff(y)),
    ),
    "peak": (
        lambda y, p, r: p @ y + 40 * jnp.max(y + r),
        lambda y, p, r: p @ y + 40 * cp.max(y + r),
    ),
    "norm": (
        lambda y, p, r: p @ y + 30 * jnp.linalg.norm(y - r),
        lambda y, p, r: p @ y + 30 * cp.norm2(y - r),
    ),
    "shifted": (
        lambda y, p, r: p @ y + 10 * jnp.abs(y - r).sum(),
        lambda y, p, r: p @ y + 10 * cp.norm1(y - r),
    ),
    "curved": (
        lambda y, p, r: p @ y + 10 * jnp.abs(y).sum() + 5 * jnp.sum(jnp.cumsum(y) ** 2),
        lambda y, p, r: p @ y + 10 * cp.norm1(y) + 5 * cp.sum_squares(cp.cumsum(y)),
    ),
}


def least_values(objective, prices, levels):
    y, p, r = cp.Variable(prices.shape[1]), cp.Parameter(prices.shape[1], pos=True), cp.Parameter()
    constraints = [cp.abs(y) <= 1, cp.abs(cp.cumsum(y)) <= 1.5, cp.sum(y) == 0]
    problem, values = cp.Problem(cp.Minimize(objective(y, p, r)), constraints), []
    for p.value, r.value in zip(prices, levels, strict=True):
        with warnings.catch_warnings(action="ignore"):
            values.append(problem.solve(cp.CLARABEL))
    return np.array(values)


def try_days(name, dtype, rng, days, n, backend="auto"):
    """The statuses, and how far each value is above the least. Starts are on kinks, and off."""
    prices = np.round(rng.normal(100, rng.choice([3, 15, 40], (days, 1)), (days, n))).clip(1)
    levels = rng.choice([0, 0, 0.25, 0.1], days)
    starts = rng.uniform(-1, 1, (days, n)) * rng.choice([0, 0, 1, 1e-9], (days, 1))
    starts += levels[:, None] * rng.integers(0, 2, (days, 1))
    battery = jl.Constraints(-1, 1, -1.5, 1.5, total=0)

    def day(start, *args):
        options = {"args": args, "max_steps": 300, "backend": backend}
        return jl.minimize(KINKED[name][0], start, battery, **options)

    solution = jax.vmap(day)(*(x.astype(dtype) for x in (starts, prices, levels)))
    return solution, solution.value - least_values(KINKED[name][1], prices, levels)


@pytest.mark.parametrize("name", [name if name == "tariff" else slow(name) for name in KINKED])
def test_right_or_not_ok(name, dtype, rng):
    solution, excess = try_days(name, dtype, rng, 60, 5)
    assert_allclose(excess[solution.ok], 0, atol=1e-2 if dtype == np.float32 else 1e-4)
    assert (excess[solution.status == jl.Status.MAX_STEPS] > -1e-2).all()
    assert solution.ok.all() == (name == "linear")


@pytest.mark.slow
def test_the_error_says_what_to_use():
    p, battery = np.array([85, 116, 111, 87, 117]), jl.Constraints(-1, 1, -1.5, 1.5, total=0)

    def tariff(y):
        return jnp.maximum(p * y / 0.95, p * y * 0.95)

    with pytest.raises(jl.SolverError, match=r"at a kink.*use solve"):
        jl.minimize(lambda y: tariff(y).sum(), np.zeros(5), battery)
    assert_allclose(jl.solve(tariff, battery).value, -40.297, atol=1e-3)


@pytest.mark.slow
def test_a_kink_that_does_not_matter(dtype):
    """On a bound, between two coordinates that bounds hold, and of the second derivative."""
    a = dtype([-1, 5, 5, 1.5, 0.5])

    def fun(y):
        kinks = jnp.abs(y[0]) + jnp.abs(y[1] - y[2]) / 4 + relu(y[4] - 0.5) ** 2
        return jnp.sum((y - a) ** 2) + kinks

    solution = jl.minimize(fun, np.zeros(5, dtype), jl.Constraints(0, 2))
    assert_allclose(solution.y, [0, 2, 2, 1.5, 0.5], atol=1e-4)
