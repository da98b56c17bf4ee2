"""Each back end, called through the interface alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxlac as jl
from jaxlac._backends.select import resolve
from jaxlac._core.arrays import broadcasting
from jaxlac._problem.bounds import Bounds
from jaxlac._problem.optimum import AT_LOWER, FREE, PIN_UPPER
from jaxlac._problem.prepared import prepare

pytestmark = pytest.mark.cpu

# The second member is empty. The first has a block of two, then one that is held, then a free tail.
SET = jl.Constraints(0, None, None, np.array([[9, 2, 9, 9], [-1, 9, 9, 9.0]]))
Z = np.array([3.0, 2.0, -1.0, 1.0])


@pytest.fixture(params=["native sweep", "jax sweep", "callback sweep", "native dual"])
def chosen(request):
    name, method = request.param.split()
    return resolve(name, SET, 4, method).on_cpu


def test_one_answer_and_one_failure(chosen):
    @jax.jit
    @broadcasting
    def run(z, weights, bounds):
        projection = chosen.project(z, weights, bounds, 4)
        ratio = chosen.block_ratio(z, weights, projection.active)
        return (
            projection,
            chosen.solve(prepare(jl.costs.Quadratic(z, weights)), bounds, None, 4).optimum,
            ratio,
        )

    projection, optimum, ratio = run(Z, jnp.ones(4), Bounds.of(SET, np.float64))
    for found in (projection, optimum):
        assert_allclose(found.y[0], [1.5, 0.5, 0, 1], atol=1e-15)
        assert_array_equal(found.active[0], [FREE, FREE | PIN_UPPER, AT_LOWER, FREE])
        assert_array_equal(found.status, [[jl.Status.OK], [jl.Status.INFEASIBLE]])
    assert_allclose(optimum.level[0], [-1.5, -1.5, 0, 0], atol=1e-15)
    assert np.isnan(projection.y[1]).all()
    assert_array_equal(ratio, [[2.5, 2.5, 0, 0], [0, 0, 0, 0]])


def test_choices_are_equal_only_if_they_run_the_same():
    options = [("auto", "sweep"), ("callback", "sweep")]
    options += [(name, method) for name in ("native", "jax") for method in ("sweep", "dual")]
    choices = [resolve(name, SET, 4, method) for name, method in options * 2]
    assert len(set(choices)) == len(options)
