"""What a first call compiles, and what a second does not."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import ROOT, run_python, slow

import jaxlac as jl
from jaxlac._core import compiling
from jaxlac._core.arrays import broadcasting
from jaxlac._solvers import ties
from jaxlac._two_stage.policy import optimizer as policy_optimizer

KEY = jax.random.key(0)
PRICES = np.array([3.0, 1, 4, 1, 5, 9, 2, 6])
# Known demands of 1 to 100, with sure yields.
DEMANDS = jl.Scenarios(np.ones((100, 1)), data=np.arange(1.0, 101)[:, None])


def bill(y):
    grid = 0.3 + jnp.maximum(y / 0.9, 0.9 * y)
    return jnp.maximum(PRICES * grid, 0.5 * jnp.maximum(grid, -0.4))


@pytest.mark.cpu
def test_a_cycle_with_callables_is_one_call_of_the_kernel():
    def solved(size):
        store = jl.Storage(-1, 1, 0, size, cyclic=True)
        return jl.solve(bill, store, stock_cost=lambda s: jax.nn.softplus(1 - s))

    text = jax.jit(solved).lower(2.0).as_text()
    assert (text.count("stablehlo.custom_call"), text.count("stablehlo.while")) == (1, 0)


@pytest.mark.slow
@pytest.mark.cpu
@pytest.mark.parametrize("cyclic", [False, True])
def test_a_cost_that_the_kernel_cannot_take_gives_the_same_answer(cyclic, caplog):
    def with_a_loop(s):
        return jax.lax.fori_loop(0, 2, lambda _, x: x + jax.nn.softplus(1 - s), 0 * s)

    store = jl.Storage(-1, 1, 0, 3, retention=0.9, cyclic=cyclic)
    expected = jl.solve(bill, store, stock_cost=lambda s: 2 * jax.nn.softplus(1 - s))
    with caplog.at_level("INFO", "jaxlac"):
        found = jl.solve(bill, store, stock_cost=with_a_loop)
    assert "outside the kernel" in caplog.text
    for name in ("y", "value", "prices", "multipliers", "bound_multipliers"):
        assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-11, err_msg=name)


@pytest.mark.parametrize("kind", [slow(jl.Constraints), jl.Storage])
def test_the_gradient_of_the_value_does_not_trace_that_of_y(kind, monkeypatch):
    def solved(size):
        return jl.solve(jl.costs.Linear(PRICES[:7]), kind(-1, 1, 0, size))

    calls, roles = [], ties.roles
    monkeypatch.setattr(ties, "roles", lambda *x: calls.append(x) or roles(*x))
    # More room is filled at 1 and sold at 4, and filled at 1 and sold at 9.
    assert_allclose(jax.grad(lambda size: solved(size).value)(0.5), -11)
    assert not calls
    assert_allclose(jax.grad(lambda size: solved(size).y[1])(0.5), 1)
    assert calls


def frontier(cvar, weight, underage=4.0):
    def build(demand):
        return jl.costs.PiecewiseLinear([demand], [-underage, 0]) + jl.costs.Linear(0.0)

    return jl.TwoStage(1, jl.PerScenario(build), cvar=cvar, cvar_weight=weight)


def risk_of(plan, cvar, weight, underage=4.0):
    costs = np.sort(plan - underage * np.minimum(plan, DEMANDS.data[:, 0]))
    return (1 - weight) * costs.mean() + weight * costs[round(100 * cvar) :].mean()


@pytest.mark.parametrize("method", ["cuts", slow("descent")])
def test_a_risk_frontier_compiles_once(method, compilations):
    def point(*risk):
        problem = frontier(*risk)
        options = {"tol": 1e-9} if method == "cuts" else {"batch_size": 99, "steps": 3}
        fit = jl.train(problem, DEMANDS, key=KEY, progress=False, **options)
        found = jl.evaluate(problem, fit.alpha, DEMANDS, key=KEY).cost.mean
        expected = risk_of(float(fit.alpha[0]), *risk)
        assert_allclose([found, problem.expected_cost(fit.alpha, DEMANDS)], expected, rtol=1e-9)
        if method == "cuts":
            assert_allclose(fit.cost, min(risk_of(x, *risk) for x in range(101)), rtol=1e-8)

    point(0.9, 1.0)
    compilations.clear()
    for risk in ((0.5, 1.0), (0.8, 0.3), (0.0, 0.0)):
        point(*risk)
    assert not compilations
    point(0.9, 1.0, 7.0)


def test_a_small_tail_keeps_its_digits_in_float32(x32):
    yields = np.where(np.arange(10_000) < 1, 0, 1).astype(np.float32)[:, None]
    problem = jl.TwoStage(0, jl.costs.Quadratic(1.0, 2.0), cvar=0.9999)
    assert_allclose(problem.expected_cost([1.0], yields), 1, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the policy")
def test_an_equal_policy_compiles_once_and_is_the_one_returned(compilations):
    def trained(scale):
        start = jl.Policy(jnp.ones(1), lambda params, x: scale * params * x)
        scenarios = DEMANDS._replace(features=DEMANDS.data)
        fit = jl.train(frontier(None, 1), scenarios, key=KEY, start=start, steps=2, progress=False)
        assert fit.policy.first_stage is start.first_stage
        return fit.history[0]

    assert_allclose(trained(1.0), -3 * 50.5)
    compilations.clear()
    trained(1.0)
    assert not compilations
    assert_allclose(trained(0.5), -1.5 * 50.5)


def test_the_progress_bar_says_that_it_is_compiling(capsys):
    jl.train(frontier(0.9, 1), DEMANDS, key=KEY, steps=3)
    first, *_, last = filter(None, re.split("[\r\n]", capsys.readouterr().err))
    assert first.startswith("compiling")
    assert last.startswith("training")


@pytest.mark.slow
def test_the_progress_bar_says_so_again_at_the_change_of_program(capsys):
    jl.train(frontier(0.9, 1), DEMANDS, key=KEY, steps=1030, batch_size=50)
    lines = re.split("[\r\n]", capsys.readouterr().err)
    assert any(x.startswith("compiling") and "1024/1030" in x for x in lines)


@pytest.mark.parametrize("bend", [0, 1e-2])
def test_only_a_linear_policy_is_whitened(bend):
    features = np.random.default_rng(0).normal(5, 1, (50, 3))

    def outputs(w):
        """The second output is the smaller by far, and it alone may bend."""
        return jnp.stack([1e3 * features @ w, features @ w + bend * w[2] ** 2], axis=-1)

    whitening = broadcasting(policy_optimizer.begin)(jnp.ones(3), outputs, np.ones(2)).whitening
    assert (whitening is None) == (bend > 0)
    if not bend:
        white = features / np.linalg.norm(features, axis=0) @ whitening[1]
        assert_allclose(white.T @ white, np.eye(3), atol=1e-9)


EFFORTS = """
import jax, jax.numpy as jnp, numpy as np, jaxlac as jl
z = np.random.default_rng(0).normal(size=48)
store, positive = jl.Storage(-1, 1, 0, 3, cyclic=True), jl.Constraints(0)
for call in (
    lambda: jl.solve(jl.costs.Linear(z), store, stock_cost=lambda s: jnp.exp(-s)),
    lambda: jl.solve(jl.costs.Power(1, 4, z), jl.ascending(np.ones(48) / 9)),
    lambda: jl.minimize(lambda y: (jnp.diff(y) ** 2).sum() + (y - z) @ (y - z), z, positive),
):
    quick, full = call(), jax.jit(call)()
    assert quick.ok and full.ok
    for name in ("y", "value", "prices"):
        np.testing.assert_allclose(getattr(quick, name), getattr(full, name), atol=1e-12)
print("agree")
"""


@pytest.mark.slow
def test_a_small_call_gives_what_the_optimised_program_does():
    assert "agree" in run_python("-c", EFFORTS, XLA_FLAGS="", JAX_ENABLE_X64="1")


@pytest.mark.cpu
def test_an_option_that_xla_refuses_is_left_out(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "")
    monkeypatch.setitem(compiling.OPTIONS, "xla_cpu_no_such_option", True)
    assert compiling.jit_for_work()(jnp.square)(3.0) == 9
    assert "xla_cpu_no_such_option" in compiling._refused


COUNTING = """
import jax
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name.rpartition("/")[2]))
{settings}
import jax.numpy as jnp, jaxlac as jl
found = jl.solve(lambda y: jnp.abs(y) + y * jnp.arange(4), jl.Storage(-1, 1, 0, 2, cyclic=True))
problem = jl.TwoStage(1, jl.costs.Quadratic(4.0), cvar=0.5)
fit = jl.train(problem, [[1.0], [0.5]], key=jax.random.key(0), progress=False)
print(events.count("cache_misses"), events.count("cache_hits"), found.value, fit.cost)
"""


@pytest.mark.slow
def test_the_persistent_cache_spares_the_next_run(tmp_path):
    page = (ROOT / "docs/performance.md").read_text("utf-8")
    settings = "\n".join(re.findall(r"^    (jax\.config\.update.*)", page, re.MULTILINE))
    script = COUNTING.format(settings=settings.replace(".jax-cache", str(tmp_path)))
    run = functools.partial(run_python, "-c", script, XLA_FLAGS="")
    first, second = (np.array(run().split(), float) for _ in range(2))
    assert first[0] > 0
    assert_array_equal(second, [0, first[0] + first[1], *first[2:]])


@pytest.mark.slow
def test_a_corrected_inverse_is_noticed():
    def trained(curvature):
        def build(price):
            own = jl.costs.Custom(lambda y: (y - 5) ** 2, lambda slope: 5 + slope / curvature)
            return own + jl.costs.Linear(price)

        scenarios = jl.Scenarios(np.ones((2, 1)), data=np.ones((2, 1)))
        problem = jl.TwoStage(1, jl.PerScenario(build))
        return jl.train(problem, scenarios, key=KEY, tol=1e-9, progress=False)

    assert_allclose(trained(2.0).alpha, [4], rtol=1e-4)
    with pytest.raises(jl.SolverError):
        trained(1.0)


@pytest.mark.parametrize("kind", [jl.Storage, slow(jl.Constraints)])
@pytest.mark.parametrize("rows", [slow(0), 3])
def test_batch_axes_that_only_a_callable_has(kind, rows):
    found = jl.solve(lambda y: (y - 0.25) ** 2 + jnp.zeros((rows, 4)), kind(-1, 1, 0, 2))
    assert found.value.shape == (rows,)
    assert_allclose(found.y, np.full((rows, 4), 0.25), strict=True)


RESUMING = """
import jax, jax.numpy as jnp, numpy as np, jaxlac as jl
rng = np.random.default_rng(0)
problem = jl.TwoStage(1, jl.costs.Quadratic(np.arange(40) / 9))
yields = rng.uniform(0.5, 1, (99, 40))
options = {"key": jax.random.key(0), "batch_size": 50, "progress": False}
first = jl.train(problem, yields, steps=1000, **options)
second = jl.train(problem, yields, steps=60, state=first.state, **options)
print(np.array_equal(second.history, jl.train(problem, yields, steps=1060, **options).history))
"""


@pytest.mark.slow
def test_a_run_is_resumed_bit_for_bit_across_the_change_of_program():
    assert run_python("-c", RESUMING, XLA_FLAGS="").split() == ["True"]
