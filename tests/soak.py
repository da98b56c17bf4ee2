"""Check many seeded random problems by KKT certificate: `make soak`.

Prints the worst residual, in units of the dtype's epsilon, and the most rounds for each kind of
problem. Exits with an error if any problem fails or any residual is above the limit.
Callables from grammar.py are judged too: none may be OK but wrong, in its answer or its gradient,
and few may be refused.
"""

import argparse
import itertools
import sys

import jax
import numpy as np
from grammar import Formula, is_optimal, wrong_gradients
from oracles import kkt_residual
from scipy import special
from stores import ENDINGS, Stores

import jaxlac as jl

# A segment may be off by 16 eps (TANGENT_ULPS), a set may be empty by 8 eps on each side
# (BOUND_ULPS), and a prefix within 8 eps of its bound counts as active.
LIMIT = 40
# What the status promises is 256 eps, which the oracle measures with a rounding of its own.
CALLABLE_LIMIT = 512
MOST_REFUSED = 0.001
# A store is held to what its status promises.
STORE_LIMIT = 256
PATTERNS = ("random", "ties", "tenths", "sorted", "reversed", "geometric", "equal", "scaled")
COSTS = (
    "quadratic",
    "weighted",
    "newsvendor",
    "power",
    "reciprocal",
    "linear",
    "normal",
    "entropy",
    "pieces",
    "empirical",
    "sum",
)
LENGTHS = (1, 2, 5, 17, 64, 300, 5000)


def draw(rng, pattern, shape, low, high):
    x = rng.uniform(low, high, shape)
    return {
        "ties": lambda: np.round(2 * x) / 2,
        "tenths": lambda: np.round(3 * x) / 10,
        "sorted": lambda: np.sort(x),
        "reversed": lambda: -np.sort(-x),
        "geometric": lambda: x[:, :1] * np.geomspace(1, 1e-9, shape[1])[:: rng.choice([-1, 1])],
        "equal": lambda: x[:, :1] + 0 * x,
    }.get(pattern, lambda: x)()


def random_set(rng, pattern, shape, dtype, one_sided):
    """Feasible to rounding. A side is often absent, or has no slack at all."""

    def room():
        width = draw(rng, pattern, shape, 0, 2) * (
            rng.random(shape) > rng.choice([0, 0.3], (shape[0], 1))
        )
        return np.where(rng.random(shape) < rng.choice([0, 0.3, 1], (shape[0], 1)), np.inf, width)

    point = draw(rng, pattern, shape, 0, 2).astype(dtype)
    sums = np.cumsum(point, axis=-1, dtype=np.longdouble).astype(float)
    return {
        "lower": np.maximum(point - room(), 0),
        "upper": point + room(),
        "prefix_lower": None if one_sided else sums - room(),
        "prefix_upper": np.concatenate(
            [(sums + room())[:, :-1], sums[:, -1:] + rng.integers(0, 2, (shape[0], 1))], -1
        ),
        "total": sums[:, -1] if rng.random() < 0.5 else None,
    }


def random_cost(rng, name, pattern, shape, dtype, unit):
    """The cost, its slope, and the size of the terms that the slope is made of."""
    a = draw(rng, pattern, shape, -3, 3).astype(dtype)
    b = (0.25 + draw(rng, pattern, shape, 0, 2)).astype(dtype)
    if name in ("quadratic", "weighted"):
        w = (10 ** rng.uniform(-3, 3, shape)).astype(dtype) if name == "weighted" else dtype(1)
        z = a * unit
        return jl.costs.Quadratic(z, w), lambda y: w * (y - z), np.abs(w * z)
    if name == "newsvendor":
        under, rate = np.abs(a) + 1, b / unit
        return (
            jl.costs.Newsvendor(under, 1, jl.demand.Exponential(rate)),
            lambda y: 1 - (under + 1.0) * np.exp(-rate * y),
            under + 1,
        )
    if name == "power":
        return jl.costs.Power(b / unit**2, 3, a), lambda y: 3 * b * (y / unit) ** 2 + a, np.abs(a)
    if name == "reciprocal":
        return (
            jl.costs.Reciprocal(b * unit, 1, -unit / 8),
            lambda y: -b * unit / (y + unit / 8) ** 2,
            0 * b,
        )
    if name == "normal":
        under, mean, std = np.abs(a) + 1, b * unit, unit / 8
        cost = jl.costs.Newsvendor(under, 1, jl.demand.Normal(mean, std))
        return cost, lambda y: 1 - (under + 1.0) * special.ndtr((mean - y) / std), under + 1
    if name == "entropy":
        least, scores = 4 * np.finfo(dtype).tiny, a + np.log(unit)
        cost = jl.costs.Entropy(scores)
        return cost, lambda y: np.log(np.maximum(y, least)) + 1 - scores, np.abs(scores) + 1
    if name in ("pieces", "sum"):
        kinks, slopes, w = [b * unit / 2, b * unit], [a - b, a, a + 1], (name == "sum") / unit
        cost = jl.costs.PiecewiseLinear(kinks, slopes)
        return (
            cost + jl.costs.Quadratic(0, w) if name == "sum" else cost,
            lambda y: np.select([y < kink for kink in kinks], slopes[:2], slopes[2]) + w * y,
            np.abs(a) + b,
        )
    if name == "empirical":
        samples = np.stack(
            [draw(rng, pattern, shape, 0, 3).astype(dtype) * unit for _ in range(6)], 1
        )
        cost = jl.costs.Newsvendor(b, 1, jl.demand.Empirical(samples))
        return cost, lambda y: 1 - (b + 1.0) * (samples > y[:, None]).mean(1), b + 1
    return jl.costs.Linear(a), lambda y: a + 0 * y, np.abs(a)


def check(rng, cost_name, pattern, shape, dtype, backend):
    """The worst residual in epsilons, and the most rounds."""
    eps = np.finfo(dtype).eps
    unit = (2.0 ** (rng.integers(-40, 41, (shape[0], 1)) * (pattern == "scaled"))).astype(dtype)
    bounds = {
        name: None if v is None else (v.T * unit.T).T.reshape(v.shape).astype(dtype)
        for name, v in random_set(rng, pattern, shape, dtype, backend == "callback").items()
    }
    if shape[1] > 1000:
        # Misses at unreachable pins add up (docs/guarantees.md), so keep long sets truly feasible.
        for name, outward in (("prefix_lower", -eps), ("prefix_upper", eps)):
            if bounds[name] is not None:
                bounds[name] = bounds[name] * (1 + outward * np.sign(bounds[name]))
    cost, slope, terms = random_cost(rng, cost_name, pattern, shape, dtype, unit)
    solution = jl.solve(cost, jl.Constraints(**bounds), backend=backend)
    y = np.asarray(solution.y, float)
    # Rounding can take y off a kink by as much as it can take a sum off its bound.
    kinked = cost_name in ("pieces", "empirical", "sum")
    near = eps * (LIMIT * np.maximum(y, y.mean(-1, keepdims=True)) if kinked else 2 * y)
    slopes = slope(y - near), slope(y + near)
    residual = kkt_residual(y, solution.prices, slopes, bounds, terms.max(-1, keepdims=True))
    if isinstance(cost, jl.costs.Quadratic):
        # `project` has ways of its own, and must find the y that has just been certified.
        found = jl.project(
            cost.center, jl.Constraints(**bounds), weights=cost.weights, backend=backend
        )
        size = np.abs(y).sum(-1) + np.abs(cost.center).max(-1) + np.finfo(float).tiny
        residual = np.maximum(residual, np.abs(found - y).max(-1) / size)
    return residual.max() / eps, int(solution.steps.max())


def soak(count, seed, backend, lengths=LENGTHS, costs=COSTS):
    """For each cost and dtype: the number of problems, the worst residual and the most rounds."""
    rng, results = np.random.default_rng(seed), {}
    kinds = list(itertools.product(costs, (np.float64, np.float32)))
    shares = 1 / np.maximum(lengths, 16)
    for cost, dtype in kinds:
        total, worst, rounds = 0, 0.0, 0
        for n, share in zip(lengths, shares / shares.sum(), strict=True):
            rows = int(np.ceil(count * share / len(kinds) / len(PATTERNS) / 2))
            for pattern in PATTERNS * 2:
                residual, steps = check(rng, cost, pattern, (rows, n), dtype, backend)
                total, worst, rounds = total + rows, np.maximum(worst, residual), max(rounds, steps)
        results[cost, dtype.__name__] = total, worst, rounds
        jax.clear_caches()
    return results


def soak_callables(formulas, rows, seed, backend, lengths=(3, 12, 60)):
    """For each dtype: how many problems there were, were OK but wrong and were refused, and how
    many gradients could be checked and were wrong.
    """
    rng, results = np.random.default_rng(seed), {}
    for dtype in (np.float64, np.float32):
        counts = np.zeros(5, int)
        for i in range(formulas):
            formula, n = Formula.draw(rng), lengths[i % len(lengths)]
            arrays, bounds = formula.problems(rng, rows, n, dtype, backend == "callback")
            solution = formula.solve(arrays, bounds, backend)
            ok, y = np.asarray(solution.ok), np.asarray(solution.y)
            right = is_optimal(formula, arrays, bounds, np.where(ok[:, None], y, 0), CALLABLE_LIMIT)
            counts[:3] += rows, (ok & ~right).sum(), (~ok).sum()
            # The back ends share one derivative, and the others take minutes for these solves.
            if backend in ("native", "cuda"):
                counts[3:] += np.sum(wrong_gradients(formula, arrays, bounds, backend, rng), -1)
            jax.clear_caches()
        results[dtype.__name__] = tuple(counts)
    return results


def soak_stores(count, seed, backend, lengths):
    """For each ending and dtype: how many stores there were and were refused, the worst residual of
    the others, and the most runs. Each program is slow to compile, so it takes every other length.
    """
    results, lengths = {}, lengths[::2]
    kinds = list(
        itertools.product(itertools.product((False, True), repeat=2), (False, True), (1, 30))
    )
    shares = 1 / np.maximum(lengths, 16)
    for ending, dtype in itertools.product(ENDINGS, (np.float64, np.float32)):
        rng = np.random.default_rng(seed)
        total = refused = worst = runs = 0
        for n, share in zip(lengths, shares / shares.sum(), strict=True):
            rows = int(np.ceil(count * share / len(kinds) / len(ENDINGS) / 2))
            for curved, ties, size in kinds:
                stores = Stores.draw(rng, (rows, n), ending, curved, ties, size=size).cast(dtype)
                stores = stores if curved[1] else stores.with_one_kink()
                found = stores.solve(backend=backend)
                residual = stores.kkt_residual(found)[np.asarray(found.ok)] / np.finfo(dtype).eps
                total, refused = total + rows, refused + rows - len(residual)
                worst, runs = residual.max(initial=worst), max(runs, int(found.steps.max()))
        results[ending, dtype.__name__] = total, refused, worst, runs
        jax.clear_caches()
    return results


def soak_round_stores(rows, seed, backend, endings=ENDINGS, dtypes=(np.float64, np.float32)):
    """Stores in multiples of 1/2, with costs as dead bands, with amounts as large integers, and
    differentiated. For each ending and dtype: how many there were and were refused, the worst
    residual of the others, and how many derivatives could be checked and were wrong.
    """
    results = {}
    for ending, dtype in itertools.product(endings, dtypes):
        rng = np.random.default_rng(seed)
        total = refused = worst = checked = wrong = 0
        for curved in ((True, False), (False, False)):
            stores = Stores.draw(rng, (rows, 6), ending, curved, ties=True)
            stores = Stores(*(x.with_equal_jumps() for x in stores[:2]), stores.storage)
            # A callable's kink is promised only to the 256 eps of the status.
            answers = [(stores.cast(dtype).solve_as_dead_bands(backend=backend), STORE_LIMIT)]
            if dtype == np.float32:
                answers.append((stores.solve_in_large_integers(backend=backend), 8))
            for found, ulps in answers:
                residual = stores.kkt_residual(found, ulps)[found.ok] / np.finfo(dtype).eps
                total, refused = total + rows, refused + rows - len(residual)
                worst = residual.max(initial=worst)
            if not any(curved):
                # With linear pieces alone, y is unique only if the slopes are not round.
                noise = np.sort(rng.uniform(0, 0.5, (2, 3, rows, 6)), axis=1).astype(np.float32)
                costs = (
                    x._replace(slopes=x.slopes + d) for x, d in zip(stores, noise, strict=False)
                )
                stores = Stores(*costs, stores.storage)
            settled, off = stores.wrong_jacobians(rng, dtype, backend=backend)
            checked, wrong = checked + settled.sum(), wrong + off.sum()
        results[ending, dtype.__name__] = total, refused, worst, checked, wrong
        jax.clear_caches()
    return results


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1_000_000)
    parser.add_argument("--formulas", type=int, default=40, help="of callables, for each dtype")
    parser.add_argument("--stores", type=int, default=200_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--backend", default="native")
    parser.add_argument("--rows", type=int, default=1000, help="for each of those")
    parser.add_argument("--lengths", type=int, nargs="+", default=LENGTHS)
    parser.add_argument("--emulate", action="store_true", help="the CUDA kernel, on the CPU")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.emulate:
        import emulation

        emulation.in_place_of_the_cpu_kernel(ulps=2)
    if options.backend == "native":
        jax.config.update("jax_platforms", "cpu")
    found = soak(options.count, options.seed, options.backend, options.lengths)
    for (cost, dtype), (total, worst, rounds) in found.items():
        print(
            f"{cost:<11}{dtype:<8}{total:>8} problems, residual {worst:5.1f} eps, {rounds} rounds"
        )
    passed = all(worst <= LIMIT for _, worst, _ in found.values())
    stores = options.stores and soak_stores(
        options.stores, options.seed, options.backend, options.lengths
    )
    for (ending, dtype), (total, refused, worst, runs) in (stores or {}).items():
        figures = f"{refused} refused, residual {worst:5.1f} eps, {runs} runs"
        print(f"{ending:<11}{dtype:<8}{total:>8} stores, {figures}")
        passed &= worst <= STORE_LIMIT and refused < MOST_REFUSED * total
    stores = options.stores and soak_round_stores(
        options.stores // 100, options.seed, options.backend
    )
    for (ending, dtype), (total, refused, worst, checked, off) in (stores or {}).items():
        figures = f"{refused} refused, residual {worst:5.1f} eps"
        print(f"{ending:<11}{dtype:<8}{total:>8} round stores, {figures}")
        print(f"           {dtype:<8}{checked:>8} derivatives, {off} wrong")
        passed &= worst <= CALLABLE_LIMIT and refused < MOST_REFUSED * total and off == 0
    judged = soak_callables(options.formulas, options.rows, options.seed, options.backend)
    for dtype, (total, wrong, refused, checked, off) in judged.items():
        print(f"callables  {dtype:<8}{total:>8} problems, {wrong} OK but wrong, {refused} refused")
        print(f"           {dtype:<8}{checked:>8} gradients, {off} wrong")
        passed &= wrong == off == 0 and refused < MOST_REFUSED * total
    sys.exit(0 if passed else "above the limit")
