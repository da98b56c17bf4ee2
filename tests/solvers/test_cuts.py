"""`minimize(method="cuts")` and its master problem, against HiGHS, Clarabel and closed forms."""

import functools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from optional import cp
from scipy.optimize import linprog
from support import slow

import jaxlac as jl
from jaxlac._core.arrays import broadcasting
from jaxlac._solvers.cuts.nearest import nearest
from jaxlac._solvers.cuts.polyhedron import Polyhedron
from jaxlac._solvers.cuts.recession import is_unbounded

cuts = functools.partial(jl.minimize, method="cuts")
FREE, POSITIVE = jl.Constraints(), jl.Constraints(lower=0)
SETS = {
    "free": FREE,
    "negative": jl.Constraints(upper=-0.5),
    "box and total": jl.Constraints(-2.0, 3.0, total=-1.0),
    "prefix sums": jl.Constraints(prefix_lower=-1.0, prefix_upper=0.25),
}
MODES = pytest.mark.parametrize("mode", [lambda f: f, slow(jax.jit)], ids=["host", "jit"])


def maxima(y, slopes, offsets):
    """A part for each table of lines."""
    return (slopes @ y + offsets).max(axis=-1)


def by_highs(slopes, offsets, constraints):
    (parts, lines, m) = slopes.shape
    limits = Polyhedron.of(constraints, m, float)
    epigraph = np.c_[slopes.reshape(-1, m), -np.repeat(np.eye(parts), lines, axis=0)]
    return linprog(
        np.append(np.zeros(m), np.ones(parts)),
        np.vstack([epigraph, np.pad(limits.rows, ((0, 0), (0, parts)))]),
        np.append(-offsets, limits.most),
        bounds=[*zip(limits.lower, limits.upper, strict=True), *[(None, None)] * parts],
    )


@MODES
@pytest.mark.parametrize("kind", [x if x == "box and total" else slow(x) for x in SETS])
def test_the_minimum_and_its_multipliers_in_any_units(kind, mode, dtype, rng):
    solve = mode(lambda y0, c, *x: cuts(maxima, y0, c, args=x))
    for unit, size in ((1, 1), (1e-6, 1e5), (1e8, 1e-7)):
        slopes, offsets = rng.normal(size=(3, 12, 5)), 3 + rng.normal(size=(3, 12))
        slopes, offsets = (x.astype(dtype).astype(float) for x in (slopes, offsets))
        scaled = jax.tree.map(lambda x, size=size: dtype(x * size), SETS[kind])
        found = solve(
            np.zeros(5, dtype), scaled, dtype(slopes * unit / size), dtype(offsets * unit)
        )
        best, eps = by_highs(slopes, offsets, SETS[kind]), max(1e-9, 64 * np.finfo(dtype).eps)
        assert found.ok and found.y.dtype == dtype and found.residual <= 10 * eps
        assert_allclose(found.value / unit, best.fun, rtol=10 * eps)
        assert found.value * (1 - found.residual) / unit <= best.fun * (1 + eps / 16)
        assert_allclose(found.y / size, best.x[:5], atol=500 * eps)
        on_bounds = -(best.lower.marginals + best.upper.marginals)[:5]
        assert_allclose(found.bound_multipliers * size / unit, on_bounds, atol=500 * eps)
        weights = -best.ineqlin.marginals[: offsets.size]
        prices = -weights @ slopes.reshape(-1, 5) - on_bounds
        assert_allclose(found.prices * size / unit, prices, atol=500 * eps)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["free", "negative"])
def test_a_function_is_called_unbounded_only_if_it_is(kind, dtype, rng):
    slopes, offsets = dtype(rng.normal(size=(40, 2, 3, 3))), dtype(rng.normal(size=(40, 2, 3)))
    found = jax.vmap(lambda *x: cuts(maxima, [0, 0, 0], SETS[kind], args=x))(slopes, offsets)
    others = [by_highs(*x, SETS[kind]) for x in zip(slopes, offsets, strict=True)]
    assert_array_equal(found.status, [0 if x.success else jl.Status.UNBOUNDED for x in others])
    for value, each, best in zip(found.value, slopes, others, strict=True):
        terms = (np.abs(each) @ np.abs(best.x[:3])).max(axis=1).sum() + 1 if best.success else 0
        noise = max(32 * np.finfo(dtype).eps, 1e-9) * terms
        assert_allclose(value, best.fun or np.nan, rtol=0, atol=noise)
    assert 0 < found.ok.sum() < 40


@pytest.mark.parametrize("kind", [x if x == "box and total" else slow(x) for x in SETS])
def test_the_gradient_of_the_value_at_a_kink(kind, rng):
    """In the slopes too, which tilt cuts that were made far from the minimum."""
    given = rng.normal(size=(3, 12, 5)), 3 + rng.normal(size=(3, 12)), SETS[kind]

    def value(slopes, offsets, constraints):
        return cuts(lambda y: maxima(y, slopes, offsets), np.zeros(5), constraints).value

    gradient, (leaves, structure) = jax.grad(value, (0, 1, 2))(*given), jax.tree.flatten(given)
    for i, slope in enumerate(jax.tree.leaves(gradient)):
        move = 1e-6 * rng.normal(size=np.shape(slope))
        ahead, behind = (
            by_highs(*structure.unflatten([*leaves[:i], leaves[i] + x, *leaves[i + 1 :]])).fun
            for x in (move, -move)
        )
        assert_allclose((slope * move).sum(), (ahead - behind) / 2, rtol=1e-5, atol=1e-13)


CENTRE = np.array([1.0, -2, 3])
KNOWN = {
    "a value of 0": (lambda y: ((y - CENTRE) ** 2).sum(), [0, 0, 0], FREE, CENTRE),
    "a value of 0 at a kink": (lambda y: jnp.abs(y - CENTRE), [0, 0, 0], FREE, CENTRE),
    "0 at 0": (lambda y: jnp.abs(y).sum(), [1, 2, 3], FREE, 0 * CENTRE),
    "the start is best": (lambda y: jnp.abs(y).sum(), [0, 0, 0], FREE, 0 * CENTRE),
    "units apart": (lambda y: 1 + jnp.abs(y / 1e6 ** CENTRE[:2] - 1), [0, 0], FREE, [1e6, 1e-12]),
    "an overflow": (lambda y: jnp.exp(y) - 300 * y + 1e4, [0], FREE, [np.log(300)]),
    "no slope at the start": (lambda y: y - 4 * jnp.sqrt(y), [0], POSITIVE, [4]),
    "a fixed entry": (lambda y: jnp.abs(y - 5).max(), [0, 0], jl.Constraints(2, [2, 3]), [2, 2]),
}


@MODES
@pytest.mark.parametrize("name", [x if x == "a value of 0" else slow(x) for x in KNOWN])
def test_known_minima(name, mode, dtype):
    fun, y0, constraints, expected = KNOWN[name]
    with jax.enable_x64(dtype == np.float64):
        found = mode(lambda y0: cuts(fun, y0, constraints))(dtype(y0))
    count = 1 if name == "a fixed entry" else None
    atol = 0 if np.all(expected) else 1e-3
    assert found.ok
    assert_allclose(found.y[:count], expected[:count], rtol=2e-3, atol=atol)


def exponentials(y):
    return (jnp.exp(y) - 3 * y).sum()


STEEP = {
    "a quartic": (lambda y: ((y - np.array([1000, 1, 2])) ** 4).sum() + 1, [0, 0, 0], FREE, 1),
    "a start on a wall": (exponentials, [50, 0], FREE, 6 - 6 * np.log(3)),
    "a wall at 0": (lambda y: (jnp.exp(np.array([40, 1, 2]) - y) + y).sum(), [0] * 3, POSITIVE, 46),
    "a far start": (lambda y: jnp.abs(y - np.array([1, 2])).max() + 0.01, [1e6, 1e6], FREE, 0.01),
    "a penalty": (lambda y: y[0] + 2 * y[1] + 1e9 * jax.nn.relu(9 - y.sum()), [0, 0], POSITIVE, 9),
    "a tail": (lambda y: 1 + jnp.exp(-y).sum(), [0, 0], FREE, 1),
}


@MODES
@pytest.mark.parametrize("name", [x if x == "a far start" else slow(x) for x in STEEP])
def test_steep_early_cuts_excuse_no_gap(name, mode, dtype):
    fun, y0, constraints, least = STEEP[name]
    with jax.enable_x64(dtype == np.float64):
        found = mode(lambda y0: cuts(fun, y0, constraints))(dtype(y0))
    assert found.ok and found.steps < 300
    assert_allclose(found.value, least, rtol=1e-3 if dtype == np.float32 else 1e-6)


def test_a_penalty_that_hides_the_answer_in_its_rounding_is_not_ok(x32):
    def fun(y):
        return y[0] + 2 * y[1] + 1e6 * jnp.abs(100 - y.sum())

    assert cuts(fun, [0, 0], POSITIVE, throw=False).status == jl.Status.INACCURATE


BAD = {
    "NOT_CONVEX": (lambda y: jnp.cos(y).sum() + 0.1 * y @ y, [0.3, 0.1], FREE, "not convex"),
    "UNBOUNDED": (lambda y: -jnp.log(y).sum(), [1, 1], POSITIVE, "no minimum"),
    "NOT_FINITE": (lambda y: y.sum() * np.nan, [1, 1], POSITIVE, "not finite"),
    "INVALID": (lambda y: y.sum(), [1, np.nan], POSITIVE, "y0 must be finite"),
    "INFEASIBLE": (lambda y: y.sum(), [1, 1], jl.Constraints(0, 1, total=3), "cannot be met"),
}


@pytest.mark.parametrize("status", BAD)
def test_failures_are_named(status):
    *problem, message = BAD[status]
    with pytest.raises(ValueError, match=message):
        cuts(*problem)
    found = cuts(*problem, throw=False)
    assert found.status == jl.Status[status] and np.isnan(found.y).all()


@pytest.mark.slow
@pytest.mark.parametrize("status", BAD)
def test_failures_under_jit(status, x32):
    assert jax.jit(lambda: cuts(*BAD[status][:3]))().status == jl.Status[status]


def test_options_and_errors(x32):
    def fun(y):
        return jnp.abs(y - CENTRE).max() + 1

    found = cuts(fun, np.zeros(3), FREE, history=True, max_steps=99)
    known = np.array(found.history[: found.steps])
    assert known[0] == 4 and (np.diff(known) <= 1e-6).all() and np.isnan(found.history[-1])
    with pytest.raises(jl.SolverError, match="max_steps=2 ran out"):
        cuts(fun, np.zeros(3), FREE, max_steps=2)
    with pytest.raises(jl.SolverError, match="rounding in float32 ended the search"):
        cuts(fun, np.zeros(3), FREE, tol=1e-10)
    with pytest.raises(jl.SolverError, match="retention must be above 0"):
        store = jl.Storage(-1, 1, retention=-1)
        cuts(lambda y: jl.solve(jl.costs.Linear(y), store).value, np.zeros(3), FREE)
    with pytest.raises(ValueError, match="must return a pair"):
        cuts(fun, np.zeros(3), FREE, has_aux=True)
    with pytest.raises(ValueError, match='has_aux=True needs method="cuts"'):
        jl.minimize(fun, np.zeros(3), FREE, has_aux=True)
    with pytest.raises(ValueError, match="a scalar or a vector of parts"):
        cuts(lambda y: jnp.outer(y, y), np.zeros(3), FREE)


@pytest.mark.slow
def test_a_batch_of_sets_with_aux():
    """The dual of buying 2.5 units from five sellers of one each, at prices 1 to 5."""
    prices = np.arange(1.0, 6)

    def negated(price):
        bought = (prices < price[0]) * 1.0
        return (price[0] - prices) @ bought - 2.5 * price[0], {"bought": bought}

    found = cuts(negated, [0.0], jl.Constraints(0, [[9.0], [2.5], [-1]]), has_aux=True, throw=False)
    assert_array_equal(found.status, [0, 0, jl.Status.INFEASIBLE])
    assert_allclose(found.aux["bought"][:2], [[1, 1, 0.5, 0, 0], [1, 1, 0, 0, 0]], atol=1e-9)
    assert_allclose(found.y[:2, 0], [3, 2.5])


@pytest.mark.slow
@pytest.mark.parametrize("transform", [jax.jacrev, jax.jacfwd])
def test_a_smooth_minimum_has_the_gradient_of_a_projection(transform, dtype):
    def ours(z, constraints):
        return cuts(lambda y: 1 + (y - z) ** 2, z, constraints).y

    given = (
        dtype([3, -1, 2.5, 1.6, 0.9]),
        jl.Constraints(dtype(0), dtype(1.5), None, None, dtype(4)),
    )
    found = transform(ours, (0, 1))(*given)
    expected = jax.jacrev(jl.project, (0, 1))(*given)
    jax.tree.map(functools.partial(assert_allclose, atol=1e-4), found, expected)


@pytest.mark.slow
@pytest.mark.parametrize("start", [0.0, 2.0, 7.0])
def test_no_plausible_gradient_at_a_kink(start, dtype):
    """y follows the kink, where the Hessian alone would say that it stays."""

    def found(kink, field):
        result = cuts(lambda y: 9 * jnp.abs(y - kink) + y**2, dtype([start]), FREE)
        return getattr(result, field).sum()

    with pytest.raises(jl.SolverError, match="at a kink"):
        jax.grad(found)(dtype(2), "y")
    assert np.isnan(jax.grad(found)(dtype(2), "bound_multipliers"))
    assert_allclose(jax.grad(found)(dtype(2), "value"), 4, rtol=1e-3)
    with pytest.raises(ValueError, match="first derivatives only"):
        jax.hessian(found)(dtype(2), "value")


@pytest.mark.slow
def test_a_function_that_projects(rng):
    """Its `custom_vjp` has no forward mode. The distances to simplices of totals 1, 2 and 6."""
    totals = np.array([1.0, 2, 6])

    def fun(y, totals):
        rows = jnp.stack([y] * 3)
        return ((rows - jl.project(rows, jl.Constraints(lower=0, total=totals))) ** 2).sum(-1)

    value, slope = jax.value_and_grad(lambda x: cuts(fun, [0, 0], FREE, args=(x,)).value)(totals)
    assert_allclose([value, *slope], [7, -2, -1, 3], rtol=1e-4)


@pytest.mark.parametrize("way", ["numpy", "least squares", "kernel", "jax"])
def test_the_nearest_point(way, rng, monkeypatch):
    monkeypatch.setenv("JAXLAC_DISABLE", "native_master" if way == "least squares" else "")
    solve = functools.partial(nearest, backend="jax" if way == "jax" else "auto")
    solve, conflicts = jax.jit(broadcasting(solve)) if way in ("kernel", "jax") else solve, 0
    for seed in range(12):
        rows, limits = rng.normal(size=(30, 19)), rng.normal(0.6 * (seed % 3), 1, 30)
        rows[1], limits[2] = 2 * rows[0], np.inf
        low, high = -rng.choice([0, 0.3, 9], 19), rng.choice([0, 0.3, 9], 19)
        point, weights, conflict = map(np.array, solve(rows, limits, low, high))
        z, limits = cp.Variable(19), limits.clip(max=1e3)
        least = cp.Problem(cp.Minimize(cp.norm(z)), [rows @ z <= limits, low <= z, z <= high])
        assert conflict == (least.solve("CLARABEL") == np.inf)
        slope, conflicts = weights @ rows, conflicts + conflict
        if conflict:
            assert np.minimum(slope * low, slope * high).sum() > weights @ limits
        else:
            assert_allclose(np.linalg.norm(point), least.value, atol=1e-7)
            assert max((rows @ point - limits).max(), *(low - point), *(point - high)) < 1e-9
            assert_allclose(np.clip(-slope, low, high), point, atol=1e-8)
    assert 0 < conflicts < 12


@pytest.mark.parametrize("kind", ["free", "negative", "prefix sums"])
def test_a_falling_ray_is_found_only_if_there_is_one(kind, rng):
    task = SimpleNamespace(limits=Polyhedron.of(SETS[kind], 3, float), linear=0, precision=1e-14)

    def verdict(slopes, offsets):
        def cut_at(x):
            top = (slopes @ x + offsets).argmax(axis=-1)
            return SimpleNamespace(is_finite=True, slope=slopes[[0, 1], top].sum(axis=0))

        oracle = SimpleNamespace(task=task, cut_at=cut_at)
        found = is_unbounded(oracle, 2.0**32, cut_at(np.zeros(3)).slope)
        assert found == (not by_highs(slopes, offsets, SETS[kind]).success)
        return found

    verdicts = [verdict(rng.normal(size=(2, 3, 3)), rng.normal(size=(2, 3))) for _ in range(30)]
    assert any(verdicts) == (kind != "prefix sums") and not all(verdicts)
