"""A failure that counts makes the gradient NaN. One that is masked leaves it finite."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import slow

import jaxlac as jl
from jaxlac import costs

# Each member has its own z and size, and all share `shift`. The second is infeasible.
INPUTS = np.array([[3.0, 1, 2], [3, 1, 2]]), np.array([2.0, -1]), np.array([[0.5, 0.25, 0]])


def bounded(size):
    return jl.Constraints(0, prefix_upper=size[:, None])


def by_minimize(z, size, shift):
    def member(z, size):
        return jl.minimize(lambda y: ((y - z - shift[0]) ** 2).sum(), z, bounded(size[None])).y[0]

    return jax.vmap(member)(z, size)


def with_samples(z, size, shift):
    demand = jl.demand.Empirical(z[:, None] * np.arange(1, 4)[None, :, None] / 3)
    return jl.solve(costs.Newsvendor(9, 1, demand) + costs.Quadratic(shift), bounded(size)).y


SOLVERS = {
    "project": lambda z, size, shift: jl.project(z + shift, bounded(size)),
    "solve": lambda z, size, x: jl.solve(costs.Quadratic(z + x), bounded(size)).value[:, None],
    "callable": lambda z, size, x: jl.solve(lambda y: (y - z - x) ** 2, bounded(size)).prices,
    "store": lambda z, size, x: (
        jl.solve(costs.Quadratic(z + x), jl.Storage(0, stock_upper=size[:, None])).stock
    ),
    "samples": with_samples,
    "minimize": by_minimize,
}
QUICK = ("project", "solve")


@pytest.mark.parametrize("name", [x if x in QUICK else slow(x) for x in SOLVERS])
def test_only_a_failure_that_counts_is_nan(name):
    results, pull_back = jax.vjp(jax.jit(SOLVERS[name]), *INPUTS)
    assert_array_equal(np.isnan(results).all(-1), [False, True])

    def gradients(of_failed):
        cotangent = np.zeros(results.shape)
        cotangent[:, 0] = 1, of_failed
        return pull_back(cotangent)

    masked = gradients(0)
    assert all(np.isfinite(x).all() for x in masked) and not (masked[0][1].any() or masked[1][1])
    jax.tree.map(assert_array_equal, gradients(np.nan), masked)
    z, size, shift = gradients(-2)
    assert np.isnan(z[1]).all() and np.isnan(size[1]) and np.isnan(shift).all()
    assert_array_equal(z[0], masked[0][0])
    assert size[0] == masked[1][0]


@pytest.mark.parametrize("field", ["multipliers", slow("value"), slow("y"), slow("prices")])
def test_a_masked_store_adds_nothing_to_the_gradient_of_a_shared_retention(field):
    def total(retention, inflow):
        store = jl.Storage(-1, 1, 0, 1.5, retention=retention, inflow=inflow)
        return jnp.nansum(getattr(jl.solve(costs.Linear([3, 1, 4, 1, 5, 9]), store), field))

    gradient = jax.jit(jax.grad(total))
    alone = gradient(0.9, np.array([[0.1]]))
    assert alone != 0
    assert_allclose(gradient(0.9, np.array([[0.1], [np.nan]])), alone)


def sized(size, retention=1.0):
    store = jl.Storage(-1, [1, 1, 1, -0.8], 0, size, retention=retention)
    return jl.solve(costs.Linear([30, -5, 10, 70]), store).value


@pytest.mark.slow
def test_it_warns_outside_jit_unless_it_is_masked(x32):
    sizes = jnp.array([[0.5], [0.9]])
    with pytest.warns(RuntimeWarning, match="failed with the status INFEASIBLE"):
        assert_allclose(jax.grad(lambda x: sized(x).sum())(sizes), [[np.nan], [-75]])
    assert_allclose(jax.grad(lambda x: jnp.nansum(sized(x)))(sizes), [[0], [-75]])
    with pytest.warns(RuntimeWarning, match="INVALID"):
        assert np.isnan(jax.grad(sized, 1)(0.9, 1.5))
    with pytest.warns(RuntimeWarning, match="INFEASIBLE"):
        assert np.isnan(jax.grad(lambda x: jl.project([1, 2], jl.Constraints(0, x)).sum())(-1.0))
    with pytest.warns(RuntimeWarning, match="INFEASIBLE"):
        jax.grad(lambda x: (jl.project([1, 2], jl.Constraints(0, x)) ** 2).sum())(-1.0)


@pytest.mark.slow
def test_forward_mode_and_second_derivatives():
    def value(size):
        return jl.solve(costs.Quadratic([3, 1]), bounded(size)).value

    size = INPUTS[1]
    assert_allclose(jax.jit(lambda x: jax.jvp(value, (x,), (x,))[1])(size), [-2, np.nan])
    for outer in (jax.jacfwd, jax.jacrev):
        hessian = jax.jit(outer(jax.grad(lambda x: jnp.nansum(value(x)))))(size + 0.5)
        assert_allclose(hessian, [[0.5, 0], [0, 0]])


@pytest.mark.parametrize("cvar", [None, slow(0.5)])
def test_a_failed_scenario_counts_unless_it_is_impossible(cvar):
    problem = jl.TwoStage([1.0], costs.PiecewiseLinear([1, 9], [-np.inf, -3, 0]), cvar=cvar)
    gradient = jax.jit(jax.grad(problem.expected_cost))
    for bad in (0.1, -1.0):
        yields = np.array([[1], [1], [1], [bad]])
        assert np.isnan(gradient(np.array([2.0]), jl.Scenarios(yields, probabilities=[1] * 4)))
        masked = jl.Scenarios(yields, probabilities=[1, 1, 1, 0])
        assert_allclose(gradient(np.array([2.0]), masked), [-2])
