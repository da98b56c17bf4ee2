"""When a compiled program is used again, and when it must not be."""

import functools
import gc
import resource

import jax
import numpy as np
import pytest
from each_solver import by_callable, by_minimize, by_project, by_solve
from numpy.testing import assert_allclose

import jaxlac as jl
from jaxlac._tracing.closure import Closure


def by_train(z, constraints):
    problem = jl.TwoStage(constraints.prefix_upper, jl.costs.Quadratic(9 + z))
    return jl.train(problem, np.ones((2, 7)), key=jax.random.key(0), steps=3, progress=False).alpha


def by_relu(z, constraints):
    return jl.solve(lambda y: jax.nn.relu(y - z) + y**2, constraints).y


@pytest.mark.parametrize(
    "solver", [by_project, by_solve, by_callable, by_relu, by_minimize, by_train]
)
def test_new_values_never_recompile(solver, compilations, rng):
    counts = []
    for _ in range(3):
        solver(rng.normal(size=7), jl.ascending(rng.random(7), rng.uniform(1, 2)))
        counts.append(len(compilations))
    assert 0 < counts[0] == counts[2]


def test_a_nested_solve_keeps_its_trace():
    """A division by a clipped number looks like a guard, but there is no root to rewrite."""

    def value(x):
        return jl.solve(jl.costs.Linear(1 / x.clip(1)), jl.Constraints(1, 2)).value

    def solves(function):
        jaxpr = Closure.of(function, (3,), (), "fun")[0].program.jaxpr
        return [x.params["jaxpr"] for x in jaxpr.eqns if x.params.get("name") == "_solve"]

    [first], [second] = solves(value), solves(lambda x: value(x))
    assert first is second


def test_a_changed_closure_is_not_mistaken_for_the_old_one():
    box = jl.Constraints(np.zeros(2), 9)
    for centre in (1.0, 2.0, np.array([3.0, 4.0])):
        inner = jax.jit(lambda y, centre=centre: (y - centre) ** 2)
        assert_allclose(jl.solve(inner, box).y, centre + np.zeros(2))


def test_a_corrected_custom_rule_takes_effect():
    def square(y):
        return y**2 / 2

    mistaken, corrected = jax.custom_jvp(square), jax.custom_jvp(square)
    mistaken.defjvp(lambda y, dy: (square(*y), 3 * y[0] * dy[0]))
    corrected.defjvp(lambda y, dy: (square(*y), y[0] * dy[0]))
    constraints = jl.ascending([1, 1], equality=True)
    assert_allclose(jl.solve(mistaken, constraints).prices, -3)
    assert_allclose(jl.solve(corrected, constraints).prices, -1)


@pytest.mark.slow
def test_memory_stays_flat(rng):
    def resident():
        gc.collect()
        with open("/proc/self/statm") as statm:
            return int(statm.read().split()[1]) * resource.getpagesize()

    def calls(count):
        for k in range(count):
            solver = {0: by_callable, 1: by_minimize}.get(k % 50, by_solve if k % 2 else by_project)
            solver(rng.normal(size=500), jl.ascending(rng.random(500)))

    calls(500)
    before = resident()
    calls(10_000)
    assert resident() - before < 8 * 2**20  # One leaked y a call would be 40 MB.


def scaled_by_jvp(y, k):
    @functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
    def square(k, y):
        return y**2 / 2

    square.defjvp(lambda k, y, dy: (square(k, *y), k * y[0] * dy[0]))
    return square(k, y)


def scaled_by_vjp(y, k):
    square = jax.custom_vjp(lambda y: y**2 / 2)
    square.defvjp(lambda y: (y**2 / 2, y), lambda y, cotangent: (np.array(k) * y * cotangent,))
    return square(y)


def scaled_further_in(y, k):
    """Only the second derivative depends on k."""
    same = jax.custom_jvp(lambda y: y)
    same.defjvp(lambda y, dy: (y[0], k * dy[0]))
    square = jax.custom_jvp(lambda y: y**2 / 2)
    square.defjvp(lambda y, dy: (square(*y), same(*y) * dy[0]))
    return square(y)


@pytest.mark.parametrize("scaled", [scaled_by_jvp, scaled_by_vjp, scaled_further_in])
def test_rules_are_known_by_what_they_compute(scaled):
    def traced(k):
        return Closure.of(lambda y: scaled(y, k), (2,), (), "the cost")[0].program

    assert traced(1.0) == traced(1.0) != traced(0.25)


def test_a_rule_with_a_new_constant_takes_effect():
    for k in (1.0, 0.25):
        solution = jl.solve(lambda y, k=k: scaled_by_jvp(y, k), jl.ascending([1, 1], equality=True))
        assert_allclose(solution.prices, -k)


def product_by_jvp(first):
    product = jax.custom_jvp(lambda a, b: a * b)
    product.defjvp(lambda x, d: (x[0] * x[1], d[0] * x[1] if first else x[0] * d[1]))
    return product


def product_by_vjp(first):
    """One rule reads its result where the other reads its cotangent."""

    def backward(saved, cotangent):
        return saved[0] * (cotangent if first else saved[1]), None

    product = jax.custom_vjp(lambda a, b: a * b)
    product.defvjp(lambda a, b: (result := a * b, (b, result)), backward)
    return product


@pytest.mark.parametrize("product", [product_by_jvp, product_by_vjp])
def test_rules_that_differ_only_in_their_use_of_tangents(product):
    def traced(first):
        return Closure.of(lambda y: product(first)(y, y + 1), (2,), (), "the cost")[0].program

    assert traced(True) == traced(True) != traced(False)


def test_each_of_two_such_rules_takes_effect():
    b, fixed = np.array([3.0, 3.0]), jl.ascending([1, 1], equality=True)
    for first, slope in ((True, 2 + 3), (False, 2)):
        solution = jl.solve(lambda y, first=first: y**2 + product_by_jvp(first)(y, b), fixed)
        assert_allclose(solution.prices, -slope)
