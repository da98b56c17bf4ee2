"""A projection's backward pass on the kernel, against the "jax" back end and a closed form."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import random_problems
from support import slow, split

import jaxlac as jl


def gradients(problem, cotangent, backend="native", of=None):
    def project(moving):
        z, constraints, weights = split(problem | moving)
        return jl.project(z, constraints, weights=weights, backend=backend, throw=False)

    moving = {name: problem[name] for name in of or problem}
    return jax.jit(lambda x: jax.vjp(project, x)[1](cotangent)[0])(moving)


def assert_both_back_ends_agree(problem, cotangent, of=None):
    found, expected = (gradients(problem, cotangent, name, of) for name in ("native", "jax"))
    for name, x in expected.items():
        assert found[name].dtype == x.dtype
        limit = 32 * np.finfo(x.dtype).eps * max(1, np.abs(x).max())
        assert_allclose(found[name], x, rtol=0, atol=limit, err_msg=name)
    return found


@pytest.mark.parametrize(
    "shape",
    [slow((1, 1)), (11, 37), slow((1, 9000)), slow((3, 1)), slow((1, 7)), slow((2, 33_000))],
)
@pytest.mark.parametrize(("dtype", "total"), [(np.float32, True), (np.float64, False)])
def test_every_cotangent(shape, dtype, total, rng):
    problem = random_problems(rng, *shape, total=total)
    problem = {name: x.astype(dtype) for name, x in problem.items()}
    found = assert_both_back_ends_agree(problem, rng.normal(size=shape).astype(dtype))
    assert shape[1] < 30 or all(x.any() for x in found.values())


@pytest.mark.parametrize("of", [slow("weights"), slow("upper"), slow("prefix_lower"), "total"])
def test_one_input_that_members_share(of, rng):
    problem = {name: x[0] for name, x in random_problems(rng, 1, 20, total=True).items()}
    problem["z"] = rng.normal(size=(3, 4, 20))
    assert assert_both_back_ends_agree(problem, rng.normal(size=(3, 4, 20)), [of])[of].any()


@pytest.mark.parametrize("pins", [(), (4094, 4095, 4096), (8191,), (12_998,)])
def test_long_blocks(pins, rng):
    """With no box and equal weights, the closed form is the mean over each block."""
    n, ends = 13_000, np.array([*pins, 12_999])
    fixed = np.isin(np.arange(n), pins)
    problem = {"z": rng.normal(size=n), "weights": 1.0, "total": 3.0}
    problem |= {
        "prefix_lower": np.where(fixed, 1, -np.inf),
        "prefix_upper": np.where(fixed, 1, np.inf),
    }
    cotangent = rng.normal(size=n)
    means = np.array([block.mean() for block in np.split(cotangent, ends[:-1] + 1)])
    found = gradients(problem, cotangent)
    assert_allclose(found["z"], cotangent - np.repeat(means, np.diff(ends, prepend=-1)), atol=1e-14)
    assert_allclose(found["total"], means[-1], atol=1e-14)
    expected = np.zeros(n)
    expected[ends[:-1]] = -np.diff(means)
    assert_allclose(found["prefix_lower"] + found["prefix_upper"], expected, atol=1e-14)


@pytest.mark.parametrize("n", [5, 5000])
def test_a_member_has_the_bits_that_it_has_alone_and_a_failed_one_has_zeros(n, rng):
    problem, cotangent = random_problems(rng, 3, n, total=True), rng.normal(size=(3, n))
    problem["z"][1, 2] = cotangent[1] = np.nan
    together = gradients(problem, cotangent)
    for i in range(2):
        alone = gradients({name: x[i] for name, x in problem.items()}, cotangent[i])
        for name, x in alone.items():
            assert_array_equal(x, together[name][i], err_msg=name)
    assert together["z"][0].any()
    assert not any(x[1].any() for x in together.values())
