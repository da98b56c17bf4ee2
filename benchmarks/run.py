"""jaxlac beside its peers, in one run: `make bench`. Rewrites the tables in docs/."""

import functools
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.optimize import isotonic_regression

import jaxlac as jl
from tests.oracles import kkt_residual

from . import best_plans, bills, chart, costs, first_calls, one_thread, peers, plans, storage
from .targets import Target, ratios, require
from .timing import DOCS, duration, in_turns, machine, median, once, publish, table
from .workloads import PATTERNS, paper_problem, projections

PAGE = "performance.md"
# Each shape with its target, and how many of its problems the peers solve.
SHAPES = {(4096, 50): (300, 128), (256, 2000): (250, 8), (1, 100_000): (120, 1)}
# Each peer with the longest n that it gets: the last two are dense, or slow to set up.
PEERS: dict[str, tuple[Callable[..., peers.Result], int]] = {
    "PIQP": (peers.with_piqp, 100_000),
    "Moreau": (peers.with_moreau, 100_000),
    "Moreau, with gradient": (functools.partial(peers.with_moreau, gradient=True), 2000),
    "Clarabel": (peers.with_clarabel, 100_000),
    "cvxpylayers": (peers.with_cvxpylayers, 2000),
    "qpax": (peers.with_qpax, 50),
}
# An interior-point answer at its default tolerance is about this near.
PEER_ERROR = 0.05


def certified(
    z: np.ndarray, constraints: jl.Constraints, backend: str = "auto"
) -> tuple[Callable[[], Any], Any]:
    """A call to time, and y once it has passed a KKT certificate."""
    project = jax.jit(functools.partial(jl.project, backend=backend))
    call = functools.partial(project, *jax.device_put((z, constraints)))
    y = call()
    prices = jl.solve(jl.costs.Quadratic(z), constraints, backend=backend).prices
    residual = kkt_residual(y, prices, np.asarray(y, float) - z, vars(constraints), np.abs(z).max())
    require(residual.max(), 40 * np.finfo(z.dtype).eps, f"the projection of {z.shape}")
    return call, np.asarray(y)


def with_gradient(z: np.ndarray, constraints: jl.Constraints, argnums: Any) -> Callable[[], Any]:
    """Checked by Euler's identity: y is homogeneous of degree 1 in z and the bounds together."""

    def loss(z: jax.Array, constraints: jl.Constraints) -> jax.Array:
        return (jl.project(z, constraints) ** 2).sum()

    inputs = jax.device_put((z, constraints))
    call = functools.partial(jax.jit(jax.value_and_grad(loss, argnums)), *inputs)
    (value, found), every = call(), jax.grad(loss, (0, 1))(*inputs)
    pairs = zip(jax.tree.leaves(every), jax.tree.leaves(inputs), strict=True)
    require(abs(sum(np.vdot(*pair) for pair in pairs) / (2 * value) - 1), 1e-9, "the gradient")
    require(np.abs(jax.tree.leaves(found)[0] - every[0]).max(), 1e-12, "the gradient in z")
    return call


def one_pass(z: jax.Array, constraints: jl.Constraints) -> jax.Array:
    return sum(jax.tree.leaves(constraints), z)


def projection_targets(
    times: dict[tuple[int, int], dict[str, float]], errors: dict[str, float]
) -> Iterator[Target]:
    """Also fills in each solver's seconds a problem, and each peer's largest error."""
    alone = one_thread.measured(list(SHAPES))
    for i, ((batch, n), (goal, subset)) in enumerate(SHAPES.items()):
        label, (z, constraints) = f"{batch} x {n}", projections(batch, n)
        call, y = certified(z, constraints)
        calls = {
            "one elementwise pass": functools.partial(
                jax.jit(one_pass), *jax.device_put((z, constraints))
            ),
            "jaxlac": call,
            "jaxlac, float32": certified(*jax.tree.map(np.float32, (z, constraints)))[0],
            "jaxlac, one-sided": certified(*projections(batch, n, one_sided=True))[0],
            "jaxlac, with gradient": with_gradient(z, constraints, 0),
            "jaxlac, with every gradient": with_gradient(z, constraints, (0, 1)),
        }
        few = jax.tree.map(lambda x, count=subset: x[:count], (z, constraints))
        *timed, piqp = in_turns(*calls.values(), peer=lambda few=few: peers.with_piqp(*few)[:1])
        seconds = dict(zip(calls, timed, strict=True))
        seconds |= {"jaxlac, one thread": alone[i]} if alone else {}
        seconds['jaxlac, backend="jax"'] = median(certified(z, constraints, "jax")[0])[0]
        column = times[batch, n] = {name: t / batch for name, t in seconds.items()}
        for name, (peer, longest) in PEERS.items():
            if n <= longest:
                column[name], answer = peer(*few)
                error = require(np.abs(answer - y[:subset]).max(), PEER_ERROR, name)
                errors[name] = max(errors.get(name, 0), error)
        column["PIQP"] = piqp
        column["PIQP, one-sided"] = peers.with_piqp(few[0], few[1]._replace(prefix_lower=None))[0]
        best = min(PEERS.keys() & column.keys(), key=column.__getitem__)
        ours = column["jaxlac"]
        yield Target(f"`project`, {label}, a problem", ours, column[best], best, goal)
        if batch > 1:
            yield Target(
                f"in float32, {label}", column["jaxlac, float32"], ours, "float64", 0.6, True
            )
        for name, row in (
            ("z", "jaxlac, with gradient"),
            ("all five arrays", "jaxlac, with every gradient"),
        ):
            yield Target(
                f"value and gradient in {name}, {label}", column[row], ours, "forward", 2, True
            )


def isotonic_target() -> Target:
    z = np.random.default_rng(0).normal(size=10**6) + np.linspace(0, 10, 10**6)
    fit = jax.jit(lambda z: z - jl.project(z, jl.Constraints(prefix_lower=0, total=0)))
    ours, theirs = functools.partial(fit, jnp.asarray(z)), lambda: isotonic_regression(z).x
    require(np.abs(ours() - theirs()).max(), 1e-12, "isotonic regression")
    return Target(
        "isotonic regression, n = 10^6", *in_turns(ours, theirs, seconds=4), "SciPy", 2, True
    )


def simplex_targets() -> Iterator[Target]:
    z, simplex = jnp.asarray(projections(4096, 50)[0]), jl.Constraints(0, total=1)
    ours, y = median(jax.jit(lambda z: jl.project(z, simplex)), z)
    theirs, expected = median(jax.jit(jax.vmap(optax.projections.projection_simplex)), z)
    require(jnp.abs(y - expected).max(), 1e-12, "the simplex")
    yield Target("simplex, 4096 x 50", ours, theirs, "optax", 5)

    z, constraints = projections(1, 50)
    certified(z, constraints)
    one = jax.device_put(jax.tree.map(lambda x: x[0], (z, constraints)))
    empty = median(jax.jit(lambda z, constraints: z), *one)[0]
    yield Target(
        "one jitted `project`, n = 50",
        median(jax.jit(jl.project), *one)[0],
        empty,
        "an empty call",
        2,
        True,
    )


def two_stage(backend: str = "auto") -> tuple[Any, Any, tuple[jax.Array, jax.Array]]:
    problem, rng = paper_problem("TP-3", 50), np.random.default_rng(1)
    model = jl.TwoStage(rng.uniform(2, 6, 50), problem.cost, backend=backend)
    return problem, model, jax.device_put((problem.alpha, rng.uniform(0.5, 1, (4096, 50))))


def two_stage_targets() -> Iterator[Target]:
    problem, model, (alpha, yields) = two_stage()
    step = jax.jit(jax.value_and_grad(model.expected_cost))
    _, gradient = step(alpha, yields)
    slope = (step(alpha * (1 + 1e-6), yields)[0] - step(alpha * (1 - 1e-6), yields)[0]) / 2e-6
    require(abs(gradient @ alpha / slope - 1), 1e-6, "the two-stage gradient")
    peer = functools.partial(peers.paper_with_clarabel, problem, np.asarray(alpha * yields[:64]))
    _, answers = peer()
    ours, theirs = in_turns(lambda: step(alpha, yields), peer=lambda: peer()[:1])
    require(np.abs(answers - model.decisions(alpha, yields[:64])[1]).max(), PEER_ERROR, "Clarabel")
    yield Target(
        "two-stage value and gradient, 4096 x 50, a scenario", ours / 4096, theirs, "Clarabel", 1200
    )

    def first_call(function: Any, *inputs: Any) -> float:
        jax.clear_caches()
        return once(jax.jit(jax.value_and_grad(function)), *inputs)[0]

    def simplex_loss(z: jax.Array) -> jax.Array:
        return (jax.vmap(optax.projections.projection_simplex)(z) ** 2).sum()

    pairs = [
        (first_call(model.expected_cost, alpha, yields), first_call(simplex_loss, yields))
        for _ in range(3)
    ]
    yield Target(
        "its first call, compiling", *np.median(pairs, axis=0), "optax's simplex gradient", 10, True
    )


def paper_targets(name: str) -> Iterator[Target]:
    problem = paper_problem(name, 2000)
    peer = functools.partial(peers.paper_with_clarabel, problem, np.tile(problem.alpha, (3, 1)))
    _, answers = peer()
    calls = {}

    def objective(y: jax.Array) -> jax.Array:
        return problem.callable(y).sum()

    for work, goal, run in (
        ("`solve`, built-in cost", 300, jl.solve),
        ("`solve`, plain callable", 100, lambda _, c: jl.solve(problem.callable, c)),
        ("`minimize`", 10, lambda _, c: jl.minimize(objective, jnp.zeros(2000), c)),
    ):
        outputs = jax.jit(lambda *x, run=run: (lambda s: (s.y, s.value, s.prices))(run(*x)))
        inputs = jax.device_put((problem.cost, problem.constraints))
        calls[work, goal] = functools.partial(outputs, *inputs)
        y, _, prices = outputs(*inputs)
        require(
            kkt_residual(y, prices, jax.grad(objective)(y), vars(problem.constraints)), 1e-8, work
        )
        require(abs(problem.value(answers[0]) / problem.value(y) - 1), 1e-8, f"the gap of {work}")
    *timed, theirs = in_turns(*calls.values(), peer=lambda: peer()[:1])
    for (work, goal), ours in zip(calls, timed, strict=True):
        yield Target(f"{work}, {name}, n = 2000", ours, theirs, "Clarabel", goal)


def growth_table() -> str:
    rows = []
    for pattern in PATTERNS:
        rows.append([pattern])
        for shapes in (((1, 10**5), (1, 10**6)), ((4096, 50), (40_960, 50))):
            small, large = (
                median(certified(*projections(*s, pattern=pattern))[0])[0] / np.prod(s)
                for s in shapes
            )
            print(Target(f"growth, {pattern}, {shapes[1]}", large, small, "", 2, True).comparison())
            rows[-1] += [
                duration(small),
                duration(large),
                f"{large / small:.2f}x",
            ]
    return table(
        ["z", "n = 10^5", "n = 10^6", "growth", "4096 x 50", "40,960 x 50", "growth"], rows
    )


def jax_backend_table() -> str:
    def kernels(function: Any, *inputs: Any) -> int:
        return len(re.findall(r" fusion\(", jax.jit(function).lower(*inputs).compile().as_text()))

    rows = []
    for batch, n in SHAPES:
        z, constraints = projections(batch, n)
        rounds = jl.solve(jl.costs.Quadratic(z), constraints, backend="jax").steps
        count = kernels(functools.partial(jl.project, backend="jax"), z, constraints)
        rows.append(
            [f"`project`, {batch} x {n}", f"{rounds.mean():.1f}", rounds.max(), count, "above"]
        )
    problem, model, (alpha, yields) = two_stage("jax")
    step = jax.value_and_grad(model.expected_cost)
    seconds, (_, gradient) = median(jax.jit(step), alpha, yields)
    require(
        np.abs(gradient - jax.grad(two_stage()[1].expected_cost)(alpha, yields)).max(), 1e-9, "jax"
    )
    rounds = jl.solve(problem.cost, jl.ascending(alpha * yields), backend="jax").steps
    work = "two-stage value and gradient, 4096 x 50"
    rows.append(
        [
            work,
            f"{rounds.mean():.1f}",
            rounds.max(),
            kernels(step, alpha, yields),
            duration(seconds / 4096),
        ]
    )
    return table(["work", "mean rounds", "most rounds", "fused kernels", "time a problem"], rows)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    times: dict[tuple[int, int], dict[str, float]] = {}
    errors: dict[str, float] = {}
    publish(PAGE, "machine", f"{machine()}.")
    publish(PAGE, "first calls", first_calls.first_calls_table())
    publish(
        PAGE,
        "project",
        ratios([*projection_targets(times, errors), isotonic_target(), *simplex_targets()]),
    )
    targets = [target for name in ("TP-1", "TP-2", "TP-3") for target in paper_targets(name)]
    publish(PAGE, "smooth", ratios([*targets, *two_stage_targets()]))
    publish(PAGE, "costs", ratios(costs.targets()))
    publish(PAGE, "stores", ratios(storage.targets()))
    publish(PAGE, "bills", ratios(bills.targets()))
    publish("recipes.md", "approximations", bills.losses_table())
    publish(PAGE, "store growth", storage.growth_table())
    publish(PAGE, "plans", plans.plans_table())
    publish(PAGE, "best plans", ratios(best_plans.targets()))
    publish(PAGE, "memory of plans", best_plans.memory_table())
    publish(PAGE, "memory", costs.memory_table())

    rows = [
        [
            name,
            *(duration(c[name]) if name in c else "" for c in times.values()),
            f"{errors[name]:.0e}" if name in errors else "",
        ]
        for name in next(iter(times.values()))
    ]
    labels = [f"{batch} x {n}" for batch, n in times]
    publish(PAGE, "projections", table(["time a problem", *labels, "largest error in y"], rows))
    chart.save(times, DOCS / "benchmark.png")
    publish(PAGE, "growth", growth_table())
    publish(PAGE, "jax", jax_backend_table())


if __name__ == "__main__":
    main()
