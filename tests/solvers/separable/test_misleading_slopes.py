"""Callables whose slopes mislead: guards, jumps, underflow and overflow."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import slow

import jaxlac as jl

A = np.array([1.0, 2, 3])
BOX, SIX = {"lower": 0, "upper": 9}, {"lower": 0, "total": 6}
# A cost of y and a, its set, and the answer as a function of a.
FINE = {
    "root of a square": (lambda y, a: jnp.sqrt(y**2) + (y - a) ** 2, BOX, lambda a: a - 0.5),
    "across its kink": (
        lambda y, a: jnp.sqrt(y**2) + (y - a + 1.75) ** 2,
        {"lower": -9},
        lambda a: a - 1.75 - jnp.clip(a - 1.75, -0.5, 0.5),
    ),
    "power of a square": (lambda y, a: (y**2) ** 0.75 - a * y, BOX, lambda a: (a / 1.5) ** 2),
    "fourth root": (lambda y, a: (y**4) ** 0.25 + (y - a) ** 2, BOX, lambda a: a - 0.5),
    "clip": (lambda y, a: y - a * jnp.log(jnp.clip(y, 1e-9)), BOX, lambda a: a),
    "where": (
        lambda y, a: -a * jnp.log(jnp.where(y > 1e-20, y, 1e-20)),
        SIX,
        lambda a: 6 * a / a.sum(),
    ),
    "two guards": (
        lambda y, a: -a * jnp.log(p := jnp.clip(y, 1e-7, 1 - 1e-7)) - jnp.log(1 - p),
        {"lower": 0, "upper": 1},
        lambda a: a / (a + 1),
    ),
    "guarded entropy": (
        lambda y, a: jnp.where(y > 0, y * jnp.log(y), 0) - a * y / 2,
        BOX,
        lambda a: jnp.exp(a / 2 - 1),
    ),
    "power of a hinge": (
        lambda y, a: jnp.maximum(y - 2 * a, 0) ** 1.5 + (y - a) ** 2,
        BOX,
        lambda a: a,
    ),
    "root of a hinge": (
        lambda y, a: jnp.sqrt(jax.nn.relu(y - 2 * a) ** 3) + (y - a) ** 2,
        BOX,
        lambda a: a,
    ),
    "3-norm": (
        lambda y, a: (a**3 + y**3) ** (1 / 3) - y / 2,
        {"lower": 0},
        lambda a: a / (8**0.5 - 1) ** (1 / 3),
    ),
    "4-norm": (lambda y, a: (a**4 + y**4) ** 0.25, SIX, lambda a: 6 * a / a.sum()),
    "perspective": (
        lambda y, a: y * (2 ** (a / y) - 1),
        {"lower": 1e-3, "total": 6},
        lambda a: 6 * a / a.sum(),
    ),
    "quotient": (lambda y, a: y**3 / (a * y + a**2), SIX, lambda a: 6 * a / a.sum()),
}
QUICK = ("root of a square", "clip", "3-norm", "perspective")


def solve(cost, a, bounds, **options):
    constraints = jl.Constraints(**{name: a.dtype.type(x) for name, x in bounds.items()})
    return jl.solve(lambda y: cost(y, a), constraints, **options)


@pytest.mark.parametrize("name", [x if x in QUICK else slow(x) for x in FINE])
def test_answers(name, sweep_backend, dtype):
    cost, bounds, answer = FINE[name]
    y = solve(cost, A.astype(dtype), bounds, backend=sweep_backend).y
    assert_allclose(y, answer(A), rtol=256 * np.finfo(dtype).eps, atol=1e-30)


@pytest.mark.slow
@pytest.mark.parametrize("name", FINE)
def test_gradients(name, dtype):
    cost, bounds, answer = FINE[name]

    def found(a):
        solution = solve(cost, a, bounds)
        return jnp.append(solution.y, solution.value)

    def expected(a):
        # At 0 the root has no derivative, but y stays there, so any small number will do.
        flat = name.endswith("hinge")
        return jnp.append(answer(a), 0 if flat else cost(answer(a) + 1e-30, a).sum())

    tolerance = 1e-4 if dtype == np.float32 else 1e-11
    assert_allclose(jax.jacrev(found)(A.astype(dtype)), jax.jacfwd(expected)(A), atol=tolerance)


def test_the_value_has_a_gradient_on_the_kink_of_a_norm(sweep_backend, dtype):
    def value(a):
        def cost(y, a):
            return 2 * jnp.linalg.norm((y - a)[:, None], axis=1) - y

        return solve(cost, a, {"lower": -9, "upper": 9}, backend=sweep_backend).value

    assert_allclose(jax.grad(value)(dtype([0, 2, 3])), -1, rtol=1e-4)


def test_an_overflow_does_not_hide_that_there_is_no_minimum(sweep_backend, dtype):
    def cost(y, a):
        return (a**3 + y**3) ** (1 / 3) - 2 * y

    solution = solve(cost, A.astype(dtype), {"lower": 0}, backend=sweep_backend, throw=False)
    assert solution.status == jl.Status.UNBOUNDED


@pytest.mark.slow
def test_a_slope_that_cancels_is_separable(sweep_backend, dtype):
    def cost(y):
        return jnp.interp(y, dtype([0, 3, 6]), dtype([0, 9, 24])) - dtype([3, 3, 4]) * y

    solution = jl.solve(cost, jl.Constraints(0, 2, total=3), backend=sweep_backend)
    assert_allclose(solution.value, -2, rtol=1e-6)


# Of y, a size K and a threshold t.
JUMPS = {
    "fixed charge": lambda y, k, t: k * (y > 0),
    "either way": lambda y, k, t: jnp.where(y != t, k, 0),
    "step": lambda y, k, t: k * (y >= t),
    "step down": lambda y, k, t: k * jnp.heaviside(t - y, 0),
    "steps": lambda y, k, t: k * (y[:, None] > t * np.float32([[0.5, 1, 1.5]])).sum(1),
    "batches": lambda y, k, t: k * jnp.ceil(y / t),
    "cast": lambda y, k, t: k * (y / t).astype(int),
    "after a hinge": lambda y, k, t: -k * (jnp.maximum(y - t, 0) > 0.5),
    "curved condition": lambda y, k, t: k * (y**2 > t**2),
}
NOT_CONVEX = JUMPS | {
    "discount": lambda y, k, t: k * jnp.minimum(y, t),
    "clipped": lambda y, k, t: k * (jnp.clip(y, -t, t) - 1) ** 2,
    "rebate": lambda y, k, t: -k * jax.nn.relu(y - t),
}


@pytest.mark.parametrize("integer", [False, slow(True)])
@pytest.mark.parametrize("name", [x if x == "step" else slow(x) for x in NOT_CONVEX])
def test_ok_means_the_least_value_on_a_grid(name, integer, sweep_backend, dtype, rng):
    rows, box = 400, jl.Constraints(np.zeros(1, dtype), dtype(8))
    size, centre = 10 ** rng.uniform(-2, 1, rows), rng.uniform(-1, 9, rows)
    data = [x.astype(dtype) for x in (size, rng.integers(4, 28, rows) / 4, centre)]

    def cost(y, k, t, centre):
        return NOT_CONVEX[name](y, k, t) + (y - centre) ** 2

    def member(*data):
        options = {"backend": sweep_backend, "integer": integer}
        return jl.solve(lambda y: cost(y, *data), box, **options)

    solution = jax.vmap(member)(*data)
    grid = np.linspace(0, 8, 9 if integer else 4097)
    least = jax.vmap(lambda *data: cost(grid, *data).min())(*data)
    slack = 1e-3 if dtype == np.float32 else 1e-9
    assert (solution.value[solution.ok] <= least[solution.ok] + slack).all()
    assert set(np.unique(solution.status[~solution.ok])) == {jl.Status.NOT_CONVEX}
    if name in ("fixed charge", "step") and not integer:
        assert not solution.ok[size > 0.5].any()


@pytest.mark.slow
def test_the_error_names_the_likely_cause(sweep_backend):
    with pytest.raises(jl.SolverError, match=r"not convex .* at index 0.*fixed charge.*guard"):
        solve(lambda y, a: 5 * (y > 0) + (y - a) ** 2, A, BOX, backend=sweep_backend)
    with pytest.raises(jl.SolverError, match=r"guard.*give its limit as a bound"):
        solve(FINE["clip"][0], A, {"upper": 9}, backend=sweep_backend)


def test_a_guard_with_no_supply(sweep_backend):
    supply = jl.ascending([0, 1, 9])
    solution = jl.solve(lambda y: FINE["clip"][0](y, A), supply, backend=sweep_backend)
    assert_allclose(solution.y, [0, 1, 3])


def test_rounding_inside_a_formula_refutes_nothing(sweep_backend, rng):
    """The values lose five digits of seven, and are linear over much of the box."""
    price, start = np.float32(rng.uniform(1, 2, (2, 200, 6)))

    def cost(y):
        stock = 1e3 * start + y
        return (price * y + 1e5) + 3 * jax.nn.relu(1e3 * start - stock) - 1e5

    solution = jl.solve(cost, jl.Constraints(-1, 1, -2, 2, total=0), backend=sweep_backend)
    pieces = jl.costs.PiecewiseLinear([0], [price - 3, price])
    expected = jl.solve(pieces, jl.Constraints(-1, 1, -2, 2, total=0))
    assert_allclose(pieces(solution.y).sum(-1), expected.value, atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("guard", [lambda y: y, lambda y: jnp.maximum(y, 0)])
def test_a_root_with_no_supply(guard, dtype):
    def value(a, supply):
        return jl.solve(lambda y: -a * jnp.sqrt(guard(y)), jl.ascending(dtype(supply))).value

    assert value(dtype([1, 0]), [0, 1]) == 0
    assert_allclose(jax.grad(value)(dtype([1, 2, 3]), [0, 1, 4]), [0, -1, -2], atol=1e-5)


@pytest.mark.slow
def test_the_gradient_of_the_value_at_a_sharp_bend(rng):
    """The value is -c * shift plus a constant. A float's step in y moves the slope by 0.002."""
    shift, c = np.float32(rng.uniform([[1], [-0.5]], [[2], [0.5]], (2, 50)))

    def value(shift):
        def cost(y):
            return jnp.sqrt((y - shift) ** 2 + 2**-28) - c * y + jax.nn.relu(y - 8)

        return jl.solve(cost, jl.Constraints(0, 9)).value

    assert_allclose(jax.grad(value)(shift), -c, atol=2e-3)


@pytest.mark.slow
def test_a_table_of_costs_for_integers():
    table, box = jnp.array([9.0, 4, 1, 0, 1, 4]), jl.Constraints([0, 0, 0], 5, total=7)
    solution = jl.solve(lambda y: A * table[y.astype(int)], box, integer=True)
    assert_allclose(solution.y, [2, 2, 3])
    assert_allclose(jl.solve(lambda y: (jnp.round(y) - A) ** 2, box, integer=True).value, 1)


@pytest.mark.slow
def test_errors_that_have_a_remedy():
    with pytest.raises(ValueError, match=r"give a bound of shape \(n,\)"):
        solve(lambda y, a: jnp.linalg.norm(jnp.stack([y, a]), axis=0), A, SIX)
    with pytest.raises(jl.SolverError, match="clip that branch's argument"):
        solve(lambda y, a: jnp.where(y > 5, (y - 5) ** 1.5, 0) + (y - a) ** 2, A, BOX)
