"""The arrays that a callable closes over are used as the user wrote them."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlac as jl

DAYS = np.int32([20240101, 20240102, 20240103])
TIMES = np.int32([1_700_000_001, 1_700_000_002, 1_700_000_003])
HUGE = 2**60 + np.int64([1, 2, 3])
# Each gives the minimiser. NumPy's own arithmetic on the same integers says what that is.
CENTRES = {
    "a date compared": lambda xp, d=DAYS: xp.where(xp.asarray(d) >= 20240101, 5, 1),
    "dates compared": lambda xp, d=DAYS: xp.where(xp.asarray(d) == d[1], 5, 1),
    "a difference": lambda xp, t=TIMES: xp.asarray(t) - 1_700_000_000,
    "a maximum": lambda xp, t=TIMES: xp.maximum(xp.asarray(t), t[1]) - t[0],
    "a remainder": lambda xp, t=TIMES: xp.asarray(t) % 7,
    "a product that wraps": lambda xp, t=TIMES: (xp.asarray(t) * 3 > 10**9) + 2,
    "unsigned": lambda xp, t=TIMES: xp.asarray(np.uint32(t)) - np.uint32(t[0]),
    "int64": lambda xp, h=HUGE: xp.asarray(h) - 2**60,
    "int64 compared": lambda xp, h=HUGE: xp.where(xp.asarray(h) > 2**60 + 1, 5, 1),
}


@pytest.mark.parametrize(
    ("name", "backend"), [*((name, "native") for name in CENTRES), ("a date compared", "jax")]
)
def test_large_integers_are_not_rounded(name, backend, dtype, caplog):
    caplog.set_level(logging.INFO, "jaxlac")
    box = jl.Constraints(dtype([0, 0, 0]), dtype(9))
    solution = jl.solve(lambda y: (y - CENTRES[name](jnp).astype(dtype)) ** 2, box, backend=backend)
    assert solution.y.dtype == dtype
    assert_allclose(solution.y, CENTRES[name](np), atol=1e-6)
    assert not any("round by round" in message for message in caplog.messages)


def test_a_large_integer_that_depends_on_y(sweep_backend, x32):
    def cost(y):
        late = (y > 4).astype(jnp.int32) + DAYS > DAYS
        return jnp.where(late, 2 * (y - 4), 4 - y)

    solution = jl.solve(cost, jl.Constraints([0, 0, 0], 9), backend=sweep_backend)
    assert_allclose(solution.y, 4, rtol=1e-6)


@pytest.mark.slow
def test_a_real_cost_of_complex_numbers(sweep_backend, dtype):
    def solve(a):
        box = jl.Constraints(dtype(0), total=dtype(12))
        return jl.solve(lambda y: jnp.abs(y + 1j * a), box, backend=sweep_backend)

    a = dtype([1, 2, 3])
    assert_allclose(solve(a).y, 2 * a, rtol=1e-5)
    assert_allclose(jax.grad(lambda a: solve(a).value)(a), 5**-0.5, rtol=1e-5)
    with pytest.raises(ValueError, match="must return real numbers"):
        jl.solve(lambda y: y + 1j * a, jl.Constraints(0, 1))
