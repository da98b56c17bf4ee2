"""The CUDA kernel on a real GPU, against KKT certificates, planted optima and the CPU kernel.

tools/gpu_check.py runs these. Each test compiles few kernels, so that many can run side by side.
"""

import itertools

import device
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import soak
from boundaries import CASES
from numpy.testing import assert_allclose
from oracles import kkt_residual
from planted import Planted
from stores import ENDINGS, Stores
from support import check_gradients, small_model, smooth_bounds

import jaxlac as jl
from jaxlac._backends.native.bindings.cuda import layout

DTYPES = (np.float32, np.float64)
PROMISED_ULPS = 256  # docs/guarantees.md
TRAINING = {"key": jax.random.key(0), "progress": False}


@pytest.fixture(autouse=True, scope="module")
def _device():
    device.prepare()


def size(whole, rehearsed):
    return rehearsed if device.IS_REHEARSAL else whole


def cases(names, values):
    """A rehearsal takes the first one only."""
    return pytest.mark.parametrize(names, list(values)[: size(None, 1)])


def on_both(work):
    """`work(backend)` on the GPU and on the CPU."""
    found = jax.device_get(work("cuda"))
    with device.on_cpu():
        return found, jax.device_get(work("native"))


def assert_close(found, expected, ulps):
    """Each array, to so many ulps of its largest entry."""
    for x, wanted in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        allowed = ulps * np.finfo(x.dtype).eps * np.abs(wanted).max()
        assert_allclose(x, wanted, rtol=0, atol=allowed, equal_nan=False)


def cast(tree, dtype):
    return jax.tree.map(lambda x: np.asarray(x, dtype), tree)


@pytest.mark.parametrize(("case", "n", "dtype"), CASES[:: size(1, 12)])
def test_both_sides_of_each_boundary(case, n, dtype):
    case(n, dtype)


@cases("dtype", DTYPES)
def test_a_graph_is_replayed_on_new_inputs(dtype, rng):
    """Some runs get fresh addresses, and some those of arrays that have been freed."""

    @jax.jit
    def steps(y, slope, constraints):
        for _ in range(6):
            y = jl.project(y - slope, constraints, backend="cuda")
        return y

    kept = []
    for run in range(8):
        planted = Planted.draw(rng, size(4096, 9), 20, dtype)
        inputs = jax.device_put((planted.y, planted.slope, planted.constraints))
        found = steps(*inputs)
        assert_close(found, planted.y, 6 * 32)
        kept += [(inputs, found)] * (run < 4)


@cases(
    ("cost", "n"),
    [*itertools.product(soak.COSTS, (5, 64, 300)), *itertools.product(soak.COSTS[:3], [5000])],
)
def test_a_slice_of_the_soak(cost, n):
    """In both dtypes, and held to what `OK` promises, as a GPU rounds in its own way.

    The soak's own limit is nearer the usual error. On all-equal data a few coordinates may absorb
    the rounding of a long prefix sum, and exceed that.
    """
    for _, worst, _ in soak.soak(size(400_000 // n, 64), 0, "cuda", (n,), (cost,)).values():
        assert worst <= PROMISED_ULPS


@cases("seed", range(4))
def test_random_callables_and_their_gradients(seed):
    for counts in soak.soak_callables(1, size(300, 20), seed, "cuda", (12,)).values():
        total, wrong, refused, checked, wrong_gradients = counts
        assert wrong == wrong_gradients == 0 and checked > 0
        assert refused <= 1 + soak.MOST_REFUSED * total


@cases(("ending", "curved", "dtype"), itertools.product(ENDINGS, (False, True), DTYPES))
def test_stores(ending, curved, dtype, rng):
    """Linear pieces take the staircase, and curved ones a tree of two levels."""
    shape = size(200, 5), 60
    stores = Stores.draw(rng, shape, ending, (curved, curved), size=30).cast(dtype)
    stores = stores if curved else stores.with_one_kink()
    found, expected = on_both(lambda backend: stores.solve(backend=backend))
    assert found.ok.all()
    assert stores.kkt_residual(found).max() <= PROMISED_ULPS * np.finfo(dtype).eps
    assert_close(found.value, expected.value, PROMISED_ULPS)


def battery(price, capacity, retention, backend):
    storage = jl.Storage(-1.1, 0.9, 0, capacity, retention=retention)
    return jl.solve(jl.costs.Quadratic(-price, 0.5), storage, backend=backend)


def test_the_gradients_of_a_store(rng):
    def solved(inputs, backend="cuda"):
        found = battery(*inputs, backend)
        return found.y, found.stock, found.value, found.prices

    inputs = rng.normal(size=(3, 12)), 1.7, 0.95
    check_gradients(solved, inputs, rng)
    gradient = jax.grad(lambda *x: sum((y**2).sum() for y in solved(*x)))
    assert_close(*on_both(lambda backend: gradient(cast(inputs, np.float32), backend)), 256)


def test_more_stores_than_have_scratch_memory(rng, monkeypatch):
    monkeypatch.setattr(layout, "STORES_AT_ONCE", size(layout.STORES_AT_ONCE, 8))
    price = rng.normal(size=(2 * layout.STORES_AT_ONCE + 5, 6)).astype(np.float32)
    assert_close(*on_both(lambda backend: battery(price, 1.7, 0.95, backend).y), 32)


@cases("dtype", DTYPES)
def test_minimize_and_its_gradient(dtype, rng):
    target, constraints = cast((rng.normal(0.7, 1, 12), smooth_bounds(rng, 12)), dtype)

    def smooth(y, target):
        return jnp.sum(jnp.diff(y) ** 2) + jnp.sum((y - target) ** 2)

    def loss(target, backend):
        found = jl.minimize(smooth, 0 * target, constraints, args=(target,), backend=backend)
        return found.value + jnp.sum(found.y**2), found

    (gradient, found), (expected, _) = on_both(lambda x: jax.grad(loss, has_aux=True)(target, x))
    promised = 1e-3 if dtype == np.float32 else 1e-6
    slope = jax.grad(smooth)(found.y, target)
    assert kkt_residual(found.y, found.prices, slope, vars(constraints)) < promised
    assert_allclose(gradient, expected, rtol=0, atol=promised * np.abs(expected).max())


@cases(("demand", "dtype"), itertools.product(("exponential", "samples"), DTYPES))
def test_a_two_stage_value_and_gradient(demand, dtype, rng):
    n = size(50, 5)
    problem, yields = small_model(rng, n)[0], rng.uniform(0.3, 1, (size(4096, 16), n))
    if demand == "samples":
        table = jl.demand.Empirical(rng.exponential(7, (365, n)))
        problem = problem._replace(cost=problem.cost._replace(demand=table))
    problem, *inputs = cast((problem, rng.uniform(2, 12, n), yields), dtype)

    def both(backend):
        return jax.jit(jax.value_and_grad(problem._replace(backend=backend).expected_cost))(*inputs)

    found, expected = on_both(both)
    assert_close(found[0], expected[0], 64)
    # Rounding may put a scenario on the other side of one of the table's small kinks.
    assert_close(found[1], expected[1], 1024)


@cases("dtype", DTYPES)
def test_a_plan_by_cutting_planes(dtype, rng):
    problem, yields = cast(small_model(rng), dtype)
    fit = jl.train(problem._replace(backend="cuda"), yields, tol=1e-4, **TRAINING)
    with device.on_cpu():
        problem, yields = cast((problem, yields), np.float64)
        best = jl.train(problem, yields, tol=1e-8, **TRAINING).cost
        cost = problem.expected_cost(np.asarray(fit.alpha, float), yields)
    assert fit.converged and -1e-8 < float(cost) / best - 1 < 1e-4


def test_a_plan_from_a_sampler(rng, x32):
    """Both devices draw the same scenarios, so they take the same steps."""
    problem, _ = small_model(rng)

    def sampler(key, count):
        return jax.random.uniform(key, (count, 5), minval=0.3)

    def trained(backend):
        options = {"steps": size(100, 4), "batch_size": size(256, 8), **TRAINING}
        fit = jl.train(problem._replace(backend=backend), sampler, **options)
        return fit.alpha, fit.history

    assert_close(*on_both(trained), 1024)


def test_a_policy(x32):
    """With sure yields it should make each scenario's demand, less the unit cost."""
    features = np.array([[1.0, 0], [0, 1], [1, 1]], np.float32)
    demand = features @ np.array([[3.0, 5], [4, 2]], np.float32)
    scenarios = jl.Scenarios(np.ones((3, 2), np.float32), features, demand + 0.5)
    problem = jl.TwoStage([0.5, 0.5], jl.PerScenario(jl.costs.Quadratic), backend="cuda")
    policy = jl.Policy(np.ones((2, 2), np.float32), lambda p, x: (p * x[:, None]).sum(0))
    fit = jl.train(problem, scenarios, start=policy, **TRAINING)
    assert_allclose(fit.cost, (0.5 * demand + 0.125).sum(-1).mean(), rtol=1e-3)
