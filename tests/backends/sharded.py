"""Run by test_devices.py in a process that has four CPU devices."""

import contextlib
import functools
import sys
import warnings

import jax

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)

import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
from jax.sharding import AxisType, NamedSharding  # noqa: E402
from jax.sharding import PartitionSpec as P  # noqa: E402
from plants import OPTIONS, plant  # noqa: E402
from support import small_model  # noqa: E402

import jaxlac as jl  # noqa: E402

rng = np.random.default_rng(0)
MODEL, YIELDS = small_model(rng)
SHARED = (rng.uniform(3, 12, 5), rng.uniform(20, 25, 5))


def two_stage(shared, yields, backend, cvar=None):
    cost = jl.costs.Newsvendor(shared[1], MODEL.cost.overage, MODEL.cost.demand)
    return jl.TwoStage(MODEL.unit_cost, cost, cvar=cvar, backend=backend).expected_cost(
        shared[0], yields
    )


def cvar(shared, yields, backend):
    return two_stage(shared, yields, backend, 0.7)


def projection(shared, yields, backend):
    y = jl.project(15 * yields, jl.ascending(shared[0]), weights=shared[1], backend=backend)
    return (y**2).mean()


def mapped(shared, yields, backend):
    def one(row):
        return jl.project(shared[1], jl.ascending(shared[0] * row), backend=backend)

    return (jax.vmap(one)(yields) ** 2).mean()


def a_callable(shared, yields, backend):
    solution = jl.solve(
        lambda y: -shared[1] * jnp.log(y), jl.ascending(shared[0][None] * yields), backend=backend
    )
    return (solution.y**2).mean()


def from_data(shared, yields, backend):
    samples = jl.demand.Empirical(shared[0][None] * np.linspace(0.2, 1.5, 9)[:, None])
    cost = jl.costs.Newsvendor(shared[1], 5.0, samples) + jl.costs.PiecewiseLinear(
        [4.0], [0.0, 1.0]
    )
    supply = jl.ascending(10 * yields)
    return sum(
        jl.solve(cost, supply, integer=x, backend=backend).value.mean() for x in (False, True)
    )


def store(shared, yields, backend):
    storage = jl.Storage(-1, 1, stock_upper=shared[0] / 4, retention=0.9, inflow=yields - 0.5)
    cost = jl.costs.PiecewiseLinear([0.0], [shared[1][None] * yields, shared[1] * 2])
    solution = jl.solve(cost, storage, stock_cost=jl.costs.Quadratic(1, 9), backend=backend)
    return (solution.stock**2 + solution.prices).mean() + solution.value.mean()


def metered(shared, yields, backend):
    """Each device has its own loads."""
    tariff = jl.costs.PiecewiseLinear([0.0, shared[0] / 9], [1.0, shared[1], np.inf])
    cost = jl.costs.Metered(tariff, yields - 0.7, shared[1] / 26, 0.9) + jl.costs.Quadratic()
    store, box = jl.Storage(-1, 1, 0, 2, 1), jl.Constraints(-1, 1, -1, 1)
    found = [jl.solve(cost, given, backend=backend) for given in (store, box)]
    return sum(x.value.mean() + (x.y**2).mean() for x in found)


def cycle(shared, yields, backend):
    """The stock's box is the same on every device, and so is where its slope is first taken."""
    storage = jl.Storage(-1, 1, retention=0.9, inflow=yields - 0.5, cyclic=True)
    cost = jl.costs.Power(0.25, 4, shared[1][None] * yields)
    solution = jl.solve(cost, storage, stock_cost=lambda s: (s - shared[0]) ** 2, backend=backend)
    return (solution.stock**2).mean()


def non_separable(shared, yields, backend):
    def fun(y):
        return jnp.sum((y - shared[1]) ** 2) + y.sum() ** 2 / 9

    solution = jl.minimize(
        fun, jnp.zeros(5), jl.ascending(shared[0][None] * yields), backend=backend
    )
    return (solution.y**2).mean()


def check(loss, backend):
    def step(loss):
        return jax.jit(jax.value_and_grad(loss, (0, 1)))

    def plain(shared, yields):
        return loss(shared, yields, backend)

    expected = step(plain)(SHARED, YIELDS)
    for style in ("auto", "explicit", "shard_map"):
        if style == "shard_map" and loss is cvar:
            continue  # The CVaR of a batch is not the mean of its shards' CVaRs.
        kind = AxisType.Explicit if style == "explicit" else AxisType.Auto
        mesh, function = jax.make_mesh((4,), ("scenarios",), axis_types=(kind,)), plain
        if style == "shard_map":
            local = lambda *x: jax.lax.pmean(plain(*x), "scenarios")  # noqa: E731
            function = jax.shard_map(
                local, mesh=mesh, in_specs=(P(), P("scenarios")), out_specs=P()
            )
        yields = jax.device_put(YIELDS, NamedSharding(mesh, P("scenarios")))
        # JAX asks for an explicit mesh to be set. The kernel's own paths manage without.
        unset = style != "explicit" or (
            backend != "jax" and loss not in (a_callable, non_separable, cycle)
        )
        with contextlib.nullcontext() if unset else jax.set_mesh(mesh):
            compiled = step(function).lower(SHARED, yields).compile()
        assert "all-gather" not in compiled.as_text(), (loss, backend, style)
        found = compiled(SHARED, yields)
        for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
            np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-11)
        assert found[1][1].sharding.shard_shape(YIELDS.shape) == (10, 5)
        print("checked", loss.__name__, backend, style)


def check_training():
    options = {"key": jax.random.key(0), "steps": 20, "batch_size": 20, "progress": False}
    expected = jl.train(MODEL, YIELDS, **options).alpha
    whole = {**options, "steps": 100, "tol": 1e-4}
    least = jl.train(MODEL, YIELDS, **whole).history[-1]
    for kind in (AxisType.Auto, AxisType.Explicit):
        mesh = jax.make_mesh((4,), ("scenarios",), axis_types=(kind,))
        yields = jax.device_put(YIELDS, NamedSharding(mesh, P("scenarios")))
        with jax.set_mesh(mesh):
            alpha, fit = jl.train(MODEL, yields, **options).alpha, jl.train(MODEL, yields, **whole)
        assert fit.converged and abs(fit.history[-1] / least - 1) < 1e-4
        np.testing.assert_allclose(alpha, expected, rtol=1e-9)
        print("checked training", kind)


def check_plant():
    """All options at once: by both methods, with a policy, and in `evaluate`."""
    case, key = plant(0, "quadratic", count=24), jax.random.key(0)
    problem, scenarios = case.problem, case.scenarios._replace(features=rng.random((24, 1)))
    policy = jl.Policy(np.full(3, 9.0), jnp.multiply)

    def results(scenarios):
        run = functools.partial(jl.train, problem, scenarios, key=key, progress=False)
        best, options = run(tol=1e-9), {"steps": 3, "batch_size": 8}
        with warnings.catch_warnings(action="ignore"):
            fits = best, run(**options), run(start=policy, steps=3)
        evidence = jl.evaluate(problem, best.alpha, scenarios, key=key, chunk_size=16)
        left_over = problem.report(policy, scenarios).leftover.sum()
        orders = problem.plan(policy, scenarios.features).sum()
        return [*(fit.cost for fit in fits), evidence.cost.mean, left_over, orders]

    expected = results(scenarios)
    mesh = jax.make_mesh((4,), ("scenarios",), axis_types=(AxisType.Explicit,))
    with jax.set_mesh(mesh):
        found = results(jax.device_put(scenarios, NamedSharding(mesh, P("scenarios"))))
    names = "bundle", "Adam", "policy", "evaluate", "report", "plan"
    for name, a, b in zip(names, found, expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-6)
        print("checked plant", name)


def check_best_plan():
    """With the scenarios split among the devices, and then the members of a batch."""
    case = plant(0, "kinked", OPTIONS[:-1], count=24)
    scales, over = np.linspace(1, 2, 4), P("split")

    def least(scale, scenarios):
        problem = case.problem._replace(unit_cost=scale * case.problem.unit_cost)
        return jl.best_plan(problem, scenarios).cost

    one = jax.value_and_grad(least)
    many = jax.vmap(one, (0, None))
    expected = np.array(jax.jit(many)(scales, case.scenarios))
    for kind in (AxisType.Auto, AxisType.Explicit):
        with jax.set_mesh(mesh := jax.make_mesh((4,), ("split",), axis_types=(kind,))):
            scenarios = jax.device_put(case.scenarios, NamedSharding(mesh, over))
            np.testing.assert_allclose(jax.jit(one)(1.0, scenarios), expected[:, 0], rtol=1e-6)
            np.testing.assert_allclose(least(1.0, scenarios), expected[0, 0], rtol=1e-6)
            print("checked sharded scenarios", kind)
            is_auto = kind == AxisType.Auto
            batch = many if is_auto else jax.shard_map(many, in_specs=(over, P()), out_specs=over)
            found = jax.jit(batch)(
                jax.device_put(scales, NamedSharding(mesh, over)), case.scenarios
            )
        np.testing.assert_allclose(found, expected, rtol=1e-6)
        print("checked sharded members", kind)


if __name__ == "__main__":
    for argument in sys.argv[1:]:
        name, _, backend = argument.partition(":")
        check(globals()[name], backend) if backend else globals()[f"check_{name}"]()
