"""The projection's values and derivatives."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import BOUNDS, exact_projections, kkt_residual, random_problems
from support import check_gradients, slow, smooth_bounds, split

import jaxlac as jl

CASES = json.loads(Path(__file__).with_name("projection_cases.json").read_text())
FORMS = [("both", False), ("both", True), ("upper", False), ("upper", True), ("lower", True)]


def takes(backend, sides):
    return backend != "callback" or sides != "both"


@pytest.mark.parametrize(
    ("case", "backend"),
    [
        pytest.param(case, backend, id=f"{backend}: {case['name']}")
        for case in CASES
        for backend in ("native", "jax", "callback")
        if backend != "callback" or not {"prefix_lower", "prefix_upper"} <= case.keys()
    ],
)
def test_rational_cases(case, backend):
    given = {k: np.array(v, float) for k, v in case.items() if k != "name"}
    bounds = {k: given[k] + 0 * given["z"] for k in BOUNDS if k in given}

    def project(z, constraints):
        y = jl.project(z, constraints, weights=given.get("weights"), backend=backend)
        return y, y

    jacobians = jax.jit(jax.jacrev(project, (0, 1), has_aux=True))
    (dz, d_bounds), y = jacobians(given["z"], jl.Constraints(**bounds, total=given.get("total")))
    for name, found in {"y": y, "dy_dz": dz, "dy_dprefix_upper": d_bounds.prefix_upper}.items():
        if name in given:
            assert_allclose(found, given[name], rtol=0, atol=1e-12, err_msg=name)


@pytest.mark.parametrize("n", [slow(1), slow(2), 11])
@pytest.mark.parametrize(("sides", "total"), [*FORMS, ("lower", False)])
@pytest.mark.cpu
def test_matches_the_exact_oracle(n, sides, total, rng):
    parts = [random_problems(rng, 37, n, sides, total, ties) for ties in (False, True)]
    problem = {k: np.concatenate([part[k] for part in parts]) for k in parts[0]}
    expected, (z, constraints, weights) = exact_projections(problem), split(problem)
    for backend in ("native", "jax", "callback"):
        if takes(backend, sides):
            y = jl.project(z, constraints, weights=weights, backend=backend)
            assert_allclose(y, expected, rtol=0, atol=1e-12, err_msg=backend)


@pytest.mark.parametrize("sense", ["<=", ">="])
@pytest.mark.parametrize("equality", [False, True])
def test_ascending_is_the_papers_set(sense, equality, rng):
    alpha, z = rng.integers(0, 9, (2, 20, 6)) / 8
    beta, sums = alpha + rng.integers(0, 4, 6) / 8, np.cumsum(alpha, axis=-1)
    problem = {"z": 3 * z - 1, "weights": np.ones_like(z), "lower": 0, "upper": beta}
    problem["prefix_upper" if sense == "<=" else "prefix_lower"] = sums
    if equality:
        problem["total"] = sums[:, -1]
    y = jl.project(problem["z"], jl.ascending(alpha, beta, sense=sense, equality=equality))
    assert_allclose(y, exact_projections(problem), rtol=0, atol=1e-12)


@pytest.mark.parametrize(("n", "mean", "most"), [(50, 7, 16), (2000, 10, 16)])
def test_rounds_stay_few(n, mean, most, sweep_backend, rng):
    shape = (100_000 // n, n)
    upper = rng.uniform(0.5, 2, shape)
    middle = np.cumsum(rng.random(shape) * upper, axis=-1)
    constraints = jl.Constraints(
        0, upper, *(middle + s * rng.uniform(0, 2, shape) for s in (-1, 1))
    )
    z = rng.normal(0.6, 1, shape)
    solution = jl.solve(jl.costs.Quadratic(z), constraints, backend=sweep_backend)
    assert (
        kkt_residual(solution.y, solution.prices, solution.y - z, vars(constraints)).max() < 1e-14
    )
    assert solution.steps.mean() < mean
    assert solution.steps.max() <= most


@pytest.mark.parametrize("total", [False, True])
@pytest.mark.every_backend
def test_gradients_match_finite_differences(backend, total, rng):
    constraints = smooth_bounds(rng, 24, backend != "callback", total)
    inputs = (rng.normal(0.8, 0.5, (3, 24)), constraints, rng.uniform(0.5, 2, 24))
    check_gradients(lambda x: jl.project(*x[:2], weights=x[2], backend=backend), inputs, rng)


def test_second_derivatives_and_forward_mode(backend, rng):
    constraints = smooth_bounds(rng, 8, backend != "callback")
    z, weights = rng.normal(0.8, 0.3, 8), rng.uniform(0.5, 2, 8)

    def loss(weights, autodiff="reverse"):
        y = jl.project(z, constraints, weights=weights, backend=backend, autodiff=autodiff)
        return (y**3).sum()

    gradient = jax.jit(jax.grad(loss))
    assert_allclose(jax.jacfwd(loss)(weights, "forward"), gradient(weights), atol=1e-13)
    columns = [gradient(weights + h) - gradient(weights - h) for h in 1e-6 * np.eye(8)]
    assert np.abs(columns).max() > 1e-8
    assert_allclose(jax.jit(jax.hessian(loss))(weights), np.array(columns) / 2e-6, atol=1e-7)
    check_gradients(jax.grad(loss), weights, rng)


def test_the_default_is_a_custom_vjp():
    with pytest.raises(TypeError, match="custom_vjp"):
        jax.jvp(lambda z: jl.project(z, jl.Constraints(0)), (jnp.ones(2),), (jnp.ones(2),))


def test_nested_vmap_with_shared_and_batched_arguments(backend, rng):
    z, alpha, weights = rng.normal(size=(3, 9)), rng.random((5, 9)), rng.uniform(1, 2, (3, 5, 9))

    def one(z, alpha, weights):
        return jl.project(z, jl.ascending(alpha, 0.7), weights=weights, backend=backend)

    nested = jax.vmap(jax.vmap(one, (None, 0, 0)), (0, None, 0))
    swapped = jax.vmap(jax.vmap(one, (1, None, 0)), (None, 0, 1), out_axes=1)
    problem = {"z": np.repeat(z, 5, 0), "weights": weights.reshape(15, 9), "lower": 0, "upper": 0.7}
    expected = exact_projections(problem | {"prefix_upper": np.tile(alpha.cumsum(-1), (3, 1))})
    for y in (
        nested(z, alpha, weights),
        swapped(z.T, alpha, weights),
        one(z[:, None], alpha, weights),
    ):
        assert_allclose(y.reshape(15, 9), expected, rtol=0, atol=1e-12)
    check_gradients(lambda x: nested(*x), (z, alpha, weights), rng)


def test_scan_and_checkpoint(backend, rng):
    def rollout(inputs):
        @jax.checkpoint
        def step(y, push):
            return jl.project(y + push, jl.ascending(inputs[1]), backend=backend), None

        return jax.lax.scan(step, jnp.zeros(6), inputs[0])[0]

    check_gradients(rollout, (rng.normal(0.2, 0.3, (4, 6)), rng.random(6)), rng)


def test_a_gradient_does_not_depend_on_which_were_taken_before():
    z, prices = np.array([2.0, -2, 0.1, 0.3, 0]), np.arange(1.0, 6)
    inputs = -np.ones(5), np.ones(5), np.ones(5)
    expected = [0, 2, 0, 0, 0], [1, 0, 0, 0, 0], np.zeros(5)

    def loss(lower, upper, weights):
        return jl.project(z, jl.Constraints(lower, upper), weights=weights) @ prices

    for function in (loss, jax.checkpoint(loss)):
        for i in range(3):
            assert_allclose(jax.grad(function, i)(*inputs), expected[i])


@pytest.mark.slow
def test_the_backward_pass_is_a_linear_operator(backend, rng):
    """`gmres` transposes it, as in the implicit derivative of a fixed point."""
    z, b = rng.normal(size=(2, 3, 4))

    def solve(z, b):
        plane = jl.Constraints(total=1.0)
        _, pull_back = jax.vjp(lambda z: jl.project(z, plane, backend=backend), z)
        return jax.scipy.sparse.linalg.gmres(lambda u: u + pull_back(u)[0], b, tol=1e-12)[0]

    expected = (b + b.mean(-1, keepdims=True)) / 2
    assert_allclose(solve(z[0], b[0]), expected[0], atol=1e-10)
    found = jax.grad(lambda c: (jax.vmap(solve)(z, c) * b).sum())(z)
    assert_allclose(found, expected, atol=1e-10)


def test_total_takes_the_gradient_from_a_coinciding_prefix(backend):
    def last(constraints):
        return jl.project(jnp.array([2.0, 3.0]), constraints, backend=backend)[1]

    gradient = jax.grad(last)(jl.Constraints(prefix_upper=jnp.array([9.0, 1.0]), total=1.0))
    assert gradient.total == 0.5
    assert_array_equal(gradient.prefix_upper, 0)


def test_derivatives_at_ties_keep_to_the_set(backend, rng):
    """Moving the whole problem along a line moves y with it, whichever active set is chosen."""
    problem = random_problems(rng, 300, 7, "upper" if backend == "callback" else "both", True, True)
    z, constraints, weights = split(problem)
    move = rng.normal(size=z.shape)
    shifts = {"lower": move, "upper": move, "total": move.sum(-1)}
    tangent = jl.Constraints(
        **{k: shifts.get(k, move.cumsum(-1)) for k, v in vars(constraints).items() if v is not None}
    )

    def project(z, constraints):
        return jl.project(z, constraints, weights=weights, backend=backend, autodiff="forward")

    assert_allclose(jax.jvp(project, (z, constraints), (move, tangent))[1], move, atol=1e-12)


def test_derivatives_at_ties_lie_between_the_one_sided_ones(backend, rng):
    problem = random_problems(
        rng, 300, 5, "upper" if backend == "callback" else "both", False, True
    )
    z, constraints, weights = split(problem)

    def project(z):
        return jl.project(z, constraints, weights=weights, backend=backend, autodiff="forward")

    for k, unit in enumerate(np.eye(5)):
        y, found = jax.jvp(project, (z,), (unit + 0 * z,))
        sides = [(project(z + h * unit) - y)[:, k] / h for h in (2.0**-20, -(2.0**-20))]
        assert (found[:, k] >= 0).all()
        assert (found[:, k] <= np.maximum(*sides) + 1e-8).all()
