"""Train production quantities for a simulated fab, and report on the plan."""

import argparse
import functools
import sys
import time
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxlac import TwoStage, costs, demand, evaluate, train
from jaxlac._backends.select import explain
from jaxlac._core.printing import table

PLANT = """\
A simulated fab makes {grades} grades of a chip, best first. A better grade can fill an order for a
worse one. The share of what is started that comes out usable varies for all grades together, and
one run in four loses nearly half of it. That supply is shared out, and then demand arrives, within
10% of its forecast. A unit short costs 20 to 25, and a unit too many 1 to 2.
How much of each grade should be started?
"""


def model(grades: int, key: Array) -> tuple[TwoStage, Callable[[Array, int], Array]]:
    """Better grades cost more and yield less."""
    underage, overage, forecast = (
        jax.random.uniform(k, (grades,), minval=low, maxval=high)
        for k, (low, high) in zip(
            jax.random.split(key, 3), ((20, 25), (1, 2), (50, 100)), strict=True
        )
    )

    def sampler(key: Array, count: int) -> Array:
        shared, own = jax.random.split(key)
        upset, spread = jax.random.uniform(shared, (2, count, 1))
        run = jnp.where(upset < 0.25, 0.4, 0.8) + 0.2 * spread
        return run * jax.random.uniform(own, (count, grades), minval=jnp.linspace(0.5, 0.8, grades))

    cost = costs.Newsvendor(underage, overage, demand.Uniform(0.9 * forecast, 1.1 * forecast))
    return TwoStage(jnp.linspace(1.5, 1.0, grades), cost), sampler


def _at_least(least: int) -> Callable[[str], int]:
    def integer(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"must be at least {least}, not {text}")
        return int(text)

    return integer


def check() -> None:
    found = explain(afresh=True)
    print(f"back end: {found.backend}\nwhy: {found.reason}")
    for result in found.checks or ["not run; it is for the CUDA kernel"]:
        print(f"self-check: {result}")
    if found.failed:
        sys.exit(1)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        "python -m jaxlac",
        description=__doc__,
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    parser.add_argument("--grades", type=_at_least(1), default=50, help="number of grades")
    parser.add_argument("--scenarios", type=_at_least(1), default=4096, help="scenarios a step")
    parser.add_argument("--steps", type=_at_least(1), default=500, help="training steps")
    parser.add_argument("--seed", type=_at_least(0), default=0, help="seed of the model and yields")
    parser.add_argument(
        "--check",
        action="store_true",
        help="only say which back end is chosen and why, and fail if a GPU's self-check does",
    )
    options = parser.parse_args(argv)
    if options.check:
        return check()

    model_key, train_key, fresh_key = jax.random.split(jax.random.key(options.seed), 3)
    problem, sampler = model(options.grades, model_key)
    print(PLANT.format(grades=options.grades))
    print(f"back end: {explain().backend}")
    print(f"training: {options.steps} steps of {options.scenarios} scenarios", flush=True)

    run = functools.partial(train, problem, sampler, key=train_key, batch_size=options.scenarios)
    start = run(steps=0, progress=False).state
    run(steps=1, state=start, progress=False)  # Compile before the clock starts.
    clock = [time.perf_counter()]
    fit = run(
        steps=options.steps,
        state=start,
        callback=lambda _: clock.append(time.perf_counter()),
        progress=sys.stderr.isatty(),
    )
    rate = len(fit.history) * options.scenarios / (clock[-1] - clock[0])
    print(f"speed: {rate:,.0f} scenarios per second, sampled, solved and differentiated")
    print("gap to the best plan:", fit._gap, flush=True)

    result = evaluate(problem, fit.alpha, sampler, key=fresh_key, chunk_size=5000, replications=0)
    yields = sampler(fresh_key, 20_000)
    columns = {
        "unit cost": problem.unit_cost,
        "mean yield": yields.mean(axis=0),
        "mean demand": problem.cost.demand._expected(),
        "plan": fit.alpha,
        "plan for mean yields": result.baseline,
    }
    print(f"\n{table('grade', None, columns, digits=3)}\n")
    print(f"cost on {result.count:,} fresh scenarios, with 95% confidence intervals:")
    print(f"  trained plan          {result.cost}")
    print(f"  plan for mean yields  {result.baseline_cost}")
    share = result.saving.mean / result.baseline_cost.mean
    print(f"  saving                {result.saving}, which is {share:.0%}")
    print(f"\nthe trained plan on {len(yields):,} more:\n\n{problem.report(fit.alpha, yields)}")


if __name__ == "__main__":
    main()
