"""Each recipe of the manual against another solver, on a model written out in its own terms."""

import itertools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import meters
import numpy as np
import pytest
from numpy.testing import assert_allclose
from optional import cp
from scipy import linalg, optimize, stats
from support import ROOT, run_page

import jaxlac as jl

pytestmark = pytest.mark.slow
PRICE = np.array([30.0, 12, 10, 25, 60, 45, 20, 70])


@pytest.fixture(scope="module")
def page():
    with jax.enable_x64(False):
        yield SimpleNamespace(**run_page(ROOT / "docs" / "recipes.md"))


def least(cost, rules):
    solver = "SCIPY" if cost.is_pwl() else "CLARABEL"  # SciPy's is HiGHS.
    return cp.Problem(cp.Minimize(cost), rules).solve(solver, canon_backend="SCIPY")


def storage(n=8, start=0.5, keep=1.0, size=2.0):
    """What is stored each hour, the charge after it, the bill for the grid, and the rules."""
    bought, sold, charge = (
        cp.Variable(n, nonneg=True),
        cp.Variable(n, nonneg=True),
        cp.Variable(n + 1),
    )
    y = 0.95 * bought - sold / 0.9
    rules = [charge[0] == start, charge[1:] == keep * charge[:-1] + y, cp.abs(y) <= 1]
    bill = (np.resize(PRICE, n) + 2) @ bought - np.resize(PRICE, n) @ sold
    return y, charge[1:], bill, [*rules, charge >= 0, charge <= size]


def schedule(slopes):
    sums = optimize.LinearConstraint(np.tri(8), -0.5, 1.5)
    return optimize.milp(slopes, constraints=sums, bounds=(-1, 1)).x


def test_efficiencies_and_ragged_batches(page):
    _, _, bill, rules = storage()
    assert_allclose(page.lossy.value, least(bill, rules), rtol=1e-5)
    assert_allclose(page.ragged.value, [least(*storage(n)[2:]) for n in (8, 3, 5)], rtol=1e-5)


def test_negative_prices_come_near_the_best_bill(page):
    with pytest.raises(jl.SolverError, match="negative price"):
        jl.solve(jl.costs.Metered(page.spot.cost, 0, 0.95, 0.9), page.battery)
    best = meters.best_bill([], [PRICE - 40], np.zeros(8), 0.95, 0.9)
    assert best - 1e-4 <= page.spot_bill < jl.solve(page.spot, page.battery).value
    assert_allclose(page.spot_bill, best, rtol=0.02)


@pytest.mark.parametrize(("cheap_hours", "loses"), [(1, False), (4, True)])
def test_selling_above_buying(page, cheap_hours, loses):
    """The best bill is the least over every choice of the cheap hours in which to sell."""
    buy, load = np.where(np.arange(6) < cheap_hours, 0.07, 0.27), np.linspace(0, 0.5, 6)
    y, paid = page.export_above_import(buy, 0.15, load, jl.Storage(-1, 1, 0, 1), wear=0.01)

    def bill(sells, fixed=None):
        stored, released, _, rules = meters.battery(6, size=1, start=0, either=False)
        prices = np.where(np.r_[sells, np.zeros(6 - cheap_hours)], 0.15, buy)
        reading = load + stored / 0.95 - 0.95 * released
        costs = meters.tariff([0], [np.minimum(prices, 0.15), prices], reading)[0]
        rules += [] if fixed is None else [cp.abs(stored - released - fixed) <= 1e-6]
        return meters.least(costs + 0.01 * cp.square(stored - released), rules)

    choices = list(itertools.product([0, 1], repeat=cheap_hours))
    assert_allclose(paid, min(bill(x, np.array(y)) for x in choices), atol=1e-5)
    lost = paid - min(map(bill, choices))
    assert lost > 0.01 if loses else abs(lost) < 1e-5


def check_recipe(recipe, model, at, days=1):
    """`model(x)` gives the schedule, the cost and the rules. Any optimal schedule will do.

    The tolerances are for one day, and float32 rounds a sum of several more coarsely.
    """
    with jax.enable_x64(False):
        (value, found), gradient = jax.jit(jax.value_and_grad(recipe, has_aux=True))(at)
    y, cost, rules = model(at)
    assert_allclose(value, least(cost, rules), atol=1e-3 * days)
    assert_allclose(
        value, least(cost, [*rules, cp.abs(y - np.array(found)) <= 1e-5]), atol=5e-3 * days
    )
    above, below = (least(*model(at + step)[1:]) for step in (0.01, -0.01))
    assert_allclose(gradient, (above - below) / 0.02, atol=1e-2 * days)
    return value, gradient


def value_and_schedule(recipe):
    return lambda x: ((found := recipe(x)).value, found.y)


@pytest.mark.slow
def test_a_typical_day(page):
    def model(size, keep=0.98):
        y, charge, bill, rules = storage(start=(start := cp.Variable()), keep=keep, size=size)
        return y, bill + 8 * cp.sum(cp.pos(1 - charge)), [*rules, charge[-1] == start]

    check_recipe(value_and_schedule(page.typical_day), model, 2.2)


@pytest.mark.slow
def test_a_value_on_the_final_stock(page):
    def model(worth):
        y, charge, bill, rules = storage()
        return y, bill - worth * charge[-1], rules

    check_recipe(value_and_schedule(page.with_final_value), model, 50.0)


@pytest.mark.slow
def test_an_inventory_with_backlog(page):
    def model(regular):
        y = cp.Variable(6, nonneg=True)
        stock = 100 + cp.cumsum(y - np.array([200, 310, 330, 120, 90, 140]))
        costs = y + 2 * cp.pos(y - regular) + 0.5 * cp.pos(stock) + 5 * cp.neg(stock)
        return y, cp.sum(costs), [stock[-1] == 0]

    check_recipe(value_and_schedule(page.inventory), model, 217.0)


def test_the_best_size(page):
    prices = np.array(page.month, float)

    def model(rent):
        size, charge = cp.Variable(nonneg=True), cp.Variable((30, 9), nonneg=True)
        y = cp.diff(charge, axis=1)
        bill = cp.sum(cp.maximum(cp.multiply(0.9 * prices, y), cp.multiply(prices / 0.95, y)))
        rules = [cp.abs(y) <= 1, charge <= size, charge[:, 0] == charge[:, -1]]
        return y, bill + 30 * rent * size, rules

    def recipe(rent):
        value, (_, y) = page.best_size(page.month, rent)
        return value, y

    # The gradient in the rent is 30 times the size.
    assert_allclose(check_recipe(recipe, model, 15.0, 10)[1], 60, rtol=1e-4)


def test_a_year_with_peaks_and_the_best_size(page):
    """The gradient in the load is HiGHS's multipliers on the meter's readings."""

    def by_highs(efficiency):
        size, peaks, reading = cp.Variable(nonneg=True), cp.Variable(12), cp.Variable(8760)
        stored, released, _, rules = meters.battery(8760, 3, size, 0, either=False)
        net = np.array(page.load - page.solar, float)
        meter = net + stored / efficiency - efficiency * released == reading
        prices = [0, 0.05, np.array(page.import_price, float), np.inf]
        bill, limits = meters.tariff([-4, 0, 4], prices, reading)
        rules += [meter, *limits, reading <= peaks[np.array(page.month_of)], peaks >= 0]
        total = meters.least(cp.sum(bill) + 45 * size + 8 * cp.sum(peaks), rules)
        return total, np.r_[size.value, peaks.value], meter.dual_value

    total, best, prices = by_highs(0.95)
    assert_allclose(page.year.value, total, rtol=5e-6)
    assert_allclose(page.year.y, best, atol=0.02)
    with jax.enable_x64(False):
        of_load, of_losses = jax.grad(lambda *x: page.best_year(*x).value, (0, 1))(page.load, 0.95)
    assert_allclose(of_load @ page.load, prices @ np.array(page.load), rtol=1e-3)
    assert_allclose(of_losses, (by_highs(0.9505)[0] - by_highs(0.9495)[0]) / 0.001, rtol=2e-3)


@pytest.mark.parametrize("limit", [0.7, 1.3, 9.0])
def test_stores_behind_one_limit(page, limit):
    def model(limit, largest=3.2):
        y, _, bills, rules = zip(*(storage(start=0, size=x) for x in (1, 2, largest)), strict=True)
        return cp.vstack(y), sum(bills), [*itertools.chain(*rules), sum(y) <= limit]

    def recipe(limit, largest=3.2):
        return page.behind_one_limit(limit, jnp.array([1, 2, largest]))

    check_recipe(recipe, model, limit)
    check_recipe(lambda x: recipe(limit, x), lambda x: model(limit, x), 2.4)


def plant(page):
    """The plan, its cost of production, each scenario's shortage, and the rules."""
    yields, demand = np.array(page.futures.yields, float), np.array(page.futures.data, float)
    alpha, served = cp.Variable(3, nonneg=True), cp.Variable(yields.shape, nonneg=True)
    rules = [served <= demand, cp.cumsum(yields @ cp.diag(alpha) - served, axis=1) >= 0]
    return alpha, np.array([6, 5, 4]) @ alpha, cp.sum(demand - served, axis=1), rules


def test_a_risk_frontier(page):
    _, making, short, rules = plant(page)
    mean, worst = making + 20 * cp.mean(short), making + cp.sum_largest(short, 20)
    for weight, *found in zip(np.linspace(0, 1, 5), page.mean_costs, page.worst_costs, strict=True):
        expected = least((1 - weight) * mean + weight * worst, rules)
        assert_allclose(np.dot([1 - weight, weight], found), expected, rtol=2e-5)
    assert (np.diff(page.mean_costs) > 0).all() and (np.diff(page.worst_costs) < 0).all()


def test_the_value_of_perfect_information(page):
    """With foresight each unit comes from the cheapest grade that may serve it, or is short."""
    _, making, short, rules = plant(page)
    each = np.minimum.accumulate(np.array([6, 5, 4]) / np.array(page.futures.yields), axis=1)
    informed = (np.minimum(each, 20) * np.array(page.futures.data)).sum(axis=1).mean()
    expected = least(making + 20 * cp.mean(short), rules) - informed
    assert_allclose(page.information_value, expected, rtol=2e-4)


@pytest.mark.parametrize("share", [0.8, 0.99])
def test_a_service_level(page, share, x32):
    alpha, making, short, rules = plant(page)
    found, demand = np.array(page.with_fill_rate(share), float), page.futures.data.sum(1).mean()
    assert 1 - least(cp.mean(short), [*rules, alpha == found]) / demand >= share - 1e-4
    cheapest = least(making, [*rules, cp.mean(short) <= (1 - share) * float(demand)])
    assert_allclose(found @ [6, 5, 4], cheapest, rtol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("most", [0.7, 2.5, 9.0])
def test_a_cap_on_cycling(page, most):
    def model(most):
        y, _, _, rules = storage()
        return y, PRICE @ y, [*rules, cp.sum(cp.neg(y)) <= most]

    check_recipe(lambda most: page.with_cap(page.price, page.battery, most), model, most)


@pytest.mark.slow
def test_isotonic_regression_never_falls(page, rng, x32):
    z = (np.linspace(0, 3, 500) + rng.normal(size=(20, 500)).round(1)).astype(np.float32)
    weights, cotangent = rng.lognormal(size=(2, *z.shape)).astype(np.float32)
    x, pull_back = jax.vjp(jax.vmap(page.isotonic), z, weights)
    assert (np.diff(x) >= 0).all()
    for *inputs, seed, found, of_z, of_weights in zip(
        z, weights, cotangent, x, *pull_back(cotangent), strict=True
    ):
        row, w = inputs
        best = optimize.isotonic_regression(row, weights=w)
        assert_allclose(found, best.x, atol=1e-5)
        # Each block's x is its weighted mean.
        per_weight = (np.add.reduceat(seed, best.blocks[:-1]) / best.weights).repeat(
            np.diff(best.blocks)
        )
        assert_allclose(of_z, w * per_weight, rtol=1e-3, atol=1e-4)
        assert_allclose(of_weights, (row - best.x) * per_weight, rtol=1e-3, atol=1e-3)


def test_isotonic_regression_on_a_batch(page, x32):
    z = np.array([[5, 6, 7], [3, 1, 2.5]], np.float32)
    assert_allclose(page.isotonic(z), [[5, 6, 7], [2, 2, 2.5]])
    pooled = [[0.5, 0.5, 0], [0.5, 0.5, 0], [0, 0, 1]]
    expected = linalg.block_diag(np.eye(3), pooled)
    assert_allclose(jax.jacrev(page.isotonic)(z).reshape(6, 6), expected, atol=1e-6)
    # Adding to all entries of a tie adds to all of the answer, whichever way they are pooled.
    ones = np.ones((2, 3), np.float32)
    assert_allclose(jax.jvp(page.isotonic, (ones,), (ones,))[1], ones)


BATCHES = {
    "typical_day": [1.5, 2.5],
    "with_final_value": [20.0, 65],
    "inventory": [150.0, 250],
    "smoothed": [PRICE + 3, PRICE[::-1]],
    "spo_plus": [PRICE + 3, PRICE[::-1]],
    "with_cap": [0.7, 2.2],
    "control": [0.0, 2],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", BATCHES)
def test_a_recipe_on_a_batch_gives_each_its_own_answer(page, name, x32):
    recipe = {
        "with_cap": lambda most: page.with_cap(page.price, page.battery, most),
        "control": lambda charge: page.control(charge, page.price[:4]),
    }.get(name, getattr(page, name))
    batch = np.array(BATCHES[name], np.float32)
    together = jax.tree.leaves(jax.vmap(recipe)(batch))
    for i, x in enumerate(batch):
        for found, expected in zip(together, jax.tree.leaves(recipe(x)), strict=True):
            assert_allclose(found[i], expected, rtol=1e-4, atol=1e-4)


def test_receding_horizon(page):
    charge = 0.5
    for hour, move in enumerate(page.moves):
        y, _, _, rules = storage(4, charge)
        least(np.roll(PRICE, -hour)[:4] @ y + 2.5 * cp.sum_squares(y), rules)
        assert_allclose(move, y.value[0], atol=1e-3)
        charge = np.clip(charge + y.value[0], 0, 2)


def test_lot_sizes_against_every_whole_point(page):
    points = np.indices([7] * 5).reshape(5, -1).T
    stock = points.cumsum(1) - np.cumsum([2, 7, 1, 6, 3])
    points = points[((stock >= 0) & (stock <= 3)).all(1)]
    costs = (points**2 / 2 + points * [3.0, 4.2, 1.1, 5.3, 2.4]).sum(1)
    assert_allclose(page.lots.y, points[costs.argmin()])


def test_the_layers(page):
    scores, y = np.array(page.scores), cp.Variable(5, nonneg=True)
    for found, cost, total in [
        (page.sparsemax, cp.sum_squares(y - scores), 1),
        (page.sparse_top_two, cp.sum_squares(y - scores), 2),
        (page.soft_top_two, -0.3 * cp.sum(cp.entr(y)) - scores @ y, 2),
    ]:
        least(cost, [y <= 1, cp.sum(y) == total])
        assert_allclose(found, y.value, atol=2e-4)


@pytest.mark.parametrize("softness", [0.02, 0.6, 5.0])
@pytest.mark.parametrize("recipe", ["soft_sort", "soft_rank"])
def test_soft_sorting_and_ranking(page, recipe, softness, rng, x32):
    """The mixtures of permutations are the doubly stochastic matrices."""
    ranks, seed = np.arange(1.0, 7), rng.normal(size=6)

    def by_clarabel(x):
        z, of = (ranks, x) if recipe == "soft_sort" else (x, ranks)
        mix = cp.Variable((6, 6), nonneg=True)
        rules = [cp.sum(mix, axis=0) == 1, cp.sum(mix, axis=1) == 1]
        nearest = cp.Problem(cp.Minimize(cp.sum_squares(mix @ of - z / softness)), rules)
        nearest.solve("CLARABEL", canon_backend="SCIPY", tol_gap_abs=1e-12, tol_gap_rel=1e-13)
        return mix.value @ of

    batch = np.array([[0.3, -1.2, 2.5, 0.1, 0.9, -0.45], [1, 1, 0, 3.3, 1, 0]], np.float32)
    layer = jax.vmap(lambda x: getattr(page, recipe)(x, softness))
    assert_allclose(layer(batch), list(map(by_clarabel, batch)), atol=1e-4)
    if softness == 0.02:
        hard = np.sort(batch) if recipe == "soft_sort" else stats.rankdata(batch, axis=1)
        assert_allclose(layer(batch), hard, atol=1e-4)
    gradient = jax.grad(lambda x: layer(x)[0] @ seed)(batch)[0]
    ahead, behind = ([by_clarabel(batch[0] + d) for d in x * np.eye(6)] for x in (0.01, -0.01))
    assert_allclose(gradient, np.subtract(ahead, behind) @ seed / 0.02, atol=2e-3)
    assert gradient.any() == ((recipe, softness) != ("soft_rank", 0.02))


def test_an_output_on_its_bound_is_pulled_back_only_if_that_pays(page, x32):
    stuck = jnp.array([1.0, 1, -1])
    assert jax.grad(page.plain_loss)(stuck)[2] == 0 > jax.grad(page.pulled_back)(stuck)[2]
    assert_allclose(page.learned(page.pulled_back, stuck), page.wanted, atol=1e-4)
    # The optimum for these is on a bound.
    names, wanted = page.pulled_back.__globals__, page.wanted
    names["wanted"] = jnp.array([-0.4, 0.5, 0.7])
    found = page.learned(page.pulled_back, stuck)
    names["wanted"] = wanted
    assert_allclose(found, [0, 0.4, 0.6], atol=1e-4)


def test_learning_through_a_linear_cost(page, rng):
    guess, (smoothed, spo_plus, perturbed) = np.array(page.guess, float), page.gradients

    def smooth_cost(slopes):
        y, _, _, rules = storage()
        least(slopes @ y + 10 * cp.sum_squares(y), rules)
        return PRICE @ y.value

    differences = [(smooth_cost(guess + d) - smooth_cost(guess - d)) / 0.2 for d in 0.1 * np.eye(8)]
    assert np.abs(smoothed).max() > 0.1
    assert_allclose(smoothed, differences, atol=5e-3)
    assert_allclose(spo_plus, 2 * (schedule(PRICE) - schedule(2 * guess - PRICE)), atol=1e-6)

    noise = rng.normal(size=(400, 8))
    costs = np.array([PRICE @ schedule(guess + 10 * each) for each in noise])
    terms = (costs - costs.mean())[:, None] * noise / 10
    assert (np.abs(perturbed - terms.mean(0)) < 5 * terms.std(0) / 20).all()
    assert perturbed @ terms.mean(0) > 0.8 * np.linalg.norm(perturbed) * np.linalg.norm(
        terms.mean(0)
    )
