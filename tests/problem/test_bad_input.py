"""Bad input: a clear error when it is concrete, and a status for that member alone under jit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import slow

import jaxlac as jl
from jaxlac import Status, costs, demand

GOOD = {
    "z": [1.0, 2.0, 0.5],
    "weights": [1.0, 2.0, 1.0],
    "lower": [0.0, 0.0, 0.0],
    "upper": [2.0, 2.0, 2.0],
    "prefix_upper": [1.0, 1.5, 3.0],
    "total": 2.0,
}
# The argument, its bad value at index 1 of member 2, the status, and the message.
BAD_BOUNDS = [
    ("lower", np.nan, Status.INVALID, "lower must be a number, but is nan at index 1"),
    (
        "prefix_upper",
        np.nan,
        Status.INVALID,
        "prefix_upper must be a number, but is nan at index 1",
    ),
    ("total", np.nan, Status.INVALID, "total must be a number"),
    ("upper", -0.5, Status.INFEASIBLE, r"index 1: y\[1\] .* 0.0 \(by lower\) .* -0.5 \(by upper\)"),
    ("lower", 1.75, Status.INFEASIBLE, r"index 1: .* 1.75 \(by lower\) .* 1.5 \(by prefix_upper\)"),
    ("total", 3.25, Status.INFEASIBLE, r"index 2: .* 3.25 \(by total\) .* 3.0 \(by prefix_upper\)"),
    ("prefix_upper", -np.inf, Status.INFEASIBLE, "index 1: .* at most -inf"),
    ("total", np.inf, Status.INFEASIBLE, "index 2: .* at least inf"),
]
BAD_SCORES = [
    ("z", np.nan, Status.INVALID, "(z|center) must be .*, but is nan at index 1"),
    ("weights", 0.0, Status.INVALID, "weights must be positive and finite, but is 0.0 at index 1"),
    (
        "weights",
        -1.0,
        Status.INVALID,
        "weights must be positive and finite, but is -1.0 at index 1",
    ),
]


def project(z, weights, constraints, **options):
    y = jl.project(z, constraints, weights=weights, **options)
    return y, None


def solve(z, weights, constraints, **options):
    solution = jl.solve(costs.Quadratic(z, weights), constraints, **options)
    return solution.y + solution.prices + solution.value[..., None], solution.status


def newsvendor(z, weights, constraints, **options):
    solution = jl.solve(
        costs.Newsvendor(z, 1.0, demand.Exponential(weights)), constraints, **options
    )
    return solution.y + solution.bound_multipliers + solution.value[..., None], solution.status


def minimize(z, weights, constraints, **options):
    solution = jl.minimize(lambda y: jnp.sum((y - np.arange(3)) ** 2), z, constraints, **options)
    return solution.y + solution.value[..., None], solution.status


FAULTS = {
    project: BAD_BOUNDS + BAD_SCORES,
    solve: BAD_BOUNDS + BAD_SCORES,
    newsvendor: [
        *BAD_BOUNDS,
        (
            "weights",
            -1.0,
            Status.INVALID,
            "rate must be positive and finite, but is -1.0 at index 1",
        ),
        (
            "z",
            -1.5,
            Status.INVALID,
            r"underage \+ overage must be positive, but is -0.5 at index 1",
        ),
    ],
    minimize: [
        *BAD_BOUNDS,
        ("z", np.nan, Status.INVALID, "y0 must be finite, but is nan at index 1"),
    ],
}


def batch(name=None, value=None):
    data = {k: np.array([v] * 4) for k, v in GOOD.items()}
    if name:
        data[name][(2, 1)[: data[name].ndim]] = value
    return data.pop("z"), data.pop("weights"), jl.Constraints(**data)


@pytest.mark.parametrize("solver", [slow(x) if x is minimize else x for x in FAULTS])
def test_only_the_bad_member_fails(solver, backend):
    others = np.array([0, 1, 3])

    @jax.jit
    def masked(*inputs):
        def loss(inputs):
            result, status = solver(*inputs, backend=backend)
            return jnp.where(jnp.isnan(result), 0, result**2).sum(), (result, status)

        return jax.grad(loss, has_aux=True)(inputs)

    good_gradients, (good, _) = masked(*batch())
    for name, value, code, message in FAULTS[solver]:
        error = jl.InfeasibleError if code == Status.INFEASIBLE else jl.SolverError
        with pytest.raises(error, match=f"batch member 2: .*{message}"):
            solver(*batch(name, value), backend=backend)
        gradients, (result, status) = masked(*batch(name, value))
        assert np.isnan(result[2]).all()
        assert_array_equal(result[others], good[others])
        assert status is None or status.tolist() == [0, 0, code, 0]
        for found, expected in zip(*map(jax.tree.leaves, (gradients, good_gradients)), strict=True):
            assert_array_equal(found[others], expected[others])
            assert_array_equal(found[2], 0)


@pytest.mark.parametrize("solver", ["solve", "minimize", "built-in"])
@pytest.mark.slow
def test_a_failed_member_leaves_shared_gradients_finite(solver):
    def loss(shared, own):
        def value(own):
            constraints = jl.Constraints(0.1, np.ones(2), total=1)
            if solver == "built-in":
                return jl.solve(costs.Logarithmic(shared * jnp.ones(2), own), constraints).value
            cost = lambda y: -shared * jnp.log(y + own)  # noqa: E731
            if solver == "solve":
                return jl.solve(cost, constraints).value
            return jl.minimize(lambda y: cost(y).sum(), jnp.ones(2), constraints).value

        return jnp.nansum(jax.vmap(value)(own))

    assert_allclose(jax.grad(loss)(2.0, jnp.array([1.0, jnp.nan, -5.0])), -2 * np.log(1.5))


@pytest.mark.parametrize(
    ("cost", "status", "message"),
    [
        (lambda y: -(y**2), Status.NOT_CONVEX, "not convex .* at index 0"),
        (
            lambda y: jnp.where(jnp.arange(3) == 1, jnp.sqrt(y), y**2),
            Status.NOT_CONVEX,
            "not convex .* at index 1",
        ),
        (lambda y: y**2 * np.array([1, 1, np.nan]), Status.NOT_FINITE, "not finite at index 2"),
        (lambda y: y + np.array([0, np.inf, 0]), Status.NOT_FINITE, "not finite at index 1"),
        (lambda y: jnp.cumsum(y) ** 2, Status.INVALID, "not separable"),
    ],
    ids=["concave", "one concave", "nan", "inf", "coupled"],
)
def test_bad_callables(cost, status, message, sweep_backend):
    constraints = jl.Constraints(0, np.full(3, 2.0), total=2)
    assert jl.solve(cost, constraints, backend=sweep_backend, throw=False).status == status
    with pytest.raises(jl.SolverError, match=message) as raised:
        jl.solve(cost, constraints, backend=sweep_backend)
    assert raised.value.status == status


@pytest.mark.parametrize(
    ("fun", "options", "message"),
    [
        (lambda y: -jnp.sum((y - 0.3) ** 2), {}, "not convex"),
        slow(lambda y: -jnp.sum((y - np.array([0.5, 0.2])) ** 2), {}, "not convex"),
        (lambda y: jnp.nan * y.sum(), {}, "not finite"),
        (lambda y: -y.sum(), {}, "no minimum"),
        slow(lambda y: jnp.exp(-y).sum(), {}, "no minimum"),
        slow(lambda y: jnp.cosh(y - 3).sum(), {"max_steps": 2}, "max_steps=2 ran out"),
    ],
)
def test_bad_objectives(fun, options, message):
    with pytest.raises(jl.SolverError, match=message):
        jl.minimize(fun, np.array([0.5, 0.2]), jl.Constraints(0), **options)


def test_masking_every_score_leaves_no_point():
    with pytest.raises(jl.InfeasibleError, match="infinite z"):
        jl.project(np.full(3, -np.inf), jl.Constraints(0, total=1))
    with pytest.raises(jl.SolverError, match="z must be finite where no bound holds it"):
        jl.project(np.array([0, np.inf]), jl.Constraints(0, total=1))


THREE, TWO_SIDED = jl.ascending([1, 1, 1]), jl.Constraints(prefix_lower=0, prefix_upper=[1, 2, 3])
ONES = np.ones(3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jl.project(np.ones(4), THREE), r"z \(4,\), prefix_upper \(3,\)"),
        (lambda: jl.project(np.ones((3, 1)), THREE), "last axis of z"),
        (lambda: jl.project(np.ones((2, 3)), jl.Constraints(total=ONES)), "total"),
        (lambda: jl.project(np.ones(0), jl.Constraints()), "at least one coordinate"),
        (lambda: jl.project(1.0, jl.Constraints(0)), "every input is a scalar"),
        (lambda: jl.project(ONES + 1j, THREE), "complex"),
        (lambda: jl.project(ONES, {"lower": 0}), "expected a jaxlac.Constraints"),
        (lambda: jl.project(ONES, THREE, backend="gpu"), "backend must be one of"),
        (lambda: jl.project(ONES, THREE, autodiff="both"), "autodiff must be one of"),
        (
            lambda: jl.project(ONES, TWO_SIDED, backend="callback"),
            'backend="native" or backend="jax"',
        ),
        (lambda: jl.ascending(1.0), "alpha needs a last axis"),
        (lambda: jl.ascending(ONES, sense="<"), "sense must be one of"),
        (lambda: jl.solve(jnp.square, TWO_SIDED, method="dual"), 'method="sweep"'),
        (lambda: jl.solve(jnp.square, THREE, method="newton"), "method must be one of"),
        (lambda: jl.solve(lambda y: y @ y, THREE), "one value for each coordinate"),
        (lambda: jl.solve(lambda y: y[1:], THREE), "one value for each coordinate"),
        (lambda: jl.solve(lambda y: y[:, None] * y, THREE), "one value for each coordinate"),
        (lambda: jl.solve(lambda y: y * np.ones(4), THREE), "shape"),
        (lambda: jl.solve(ONES, THREE), "must be callable"),
        (lambda: jl.solve(costs.Linear(np.ones(4)), THREE), r"slope \(4,\)"),
        (lambda: costs.Newsvendor(1, 1, 0.5), "jaxlac.demand"),
        (lambda: jl.minimize(jnp.square, ONES, THREE), "must return a scalar"),
        (lambda: jl.minimize(jnp.sum, ONES, THREE, tol=-1.0), "tol must be"),
        (lambda: jl.minimize(jnp.sum, ONES, THREE, max_steps=1.5), "max_steps must be"),
    ],
)
def test_wrong_shapes_and_options_raise_while_tracing(call, message):
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(lambda: call())


def test_the_size_limit_is_an_error():
    too_long = jax.ShapeDtypeStruct((2**31,), np.float32)
    with pytest.raises(ValueError, match="the limit is 2147483646"):
        jax.eval_shape(lambda z: jl.project(z, jl.Constraints(0)), too_long)
