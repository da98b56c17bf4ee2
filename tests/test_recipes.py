"""Each recipe of the manual against another solver, on a model written out in its own terms."""

from types import SimpleNamespace

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from support import ROOT, run_page

PRICE = np.array([30.0, 12, 10, 25, 60, 45, 20, 70])


@pytest.fixture(scope="module")
def page():
    with jax.enable_x64(False):
        yield SimpleNamespace(**run_page(ROOT / "docs" / "recipes.md"))


def least(cost, rules):
    return cp.Problem(cp.Minimize(cost), rules).solve("CLARABEL")


def storage(n=8, start=0.5, keep=1.0):
    """What is stored each hour, the charge after it, the bill for the grid, and the rules."""
    bought, sold, charge = (
        cp.Variable(n, nonneg=True),
        cp.Variable(n, nonneg=True),
        cp.Variable(n + 1),
    )
    y = 0.95 * bought - sold / 0.9
    rules = [charge[0] == start, charge[1:] == keep * charge[:-1] + y, cp.abs(y) <= 1]
    bill = (PRICE[:n] + 2) @ bought - PRICE[:n] @ sold
    return y, charge[1:], bill, [*rules, charge >= 0, charge <= 2]


def schedule(slopes):
    sums = optimize.LinearConstraint(np.tri(8), -0.5, 1.5)
    return optimize.milp(slopes, constraints=sums, bounds=(-1, 1)).x


def test_efficiencies_holding_and_ragged_batches(page):
    _, charge, bill, rules = storage()
    assert_allclose(page.lossy.value, least(bill, rules), rtol=1e-5)
    assert_allclose(page.held_cost, least(bill + 3 * cp.sum(charge), rules), rtol=1e-5)
    assert_allclose(page.ragged.value, [least(*storage(n)[2:]) for n in (8, 3, 5)], rtol=1e-5)


@pytest.mark.parametrize("keep", [0.95, 1e3 ** (-1 / 8)])
def test_self_discharge_up_to_its_limit(page, keep):
    y, _, bill, rules = storage(keep=keep)
    least(bill, rules)
    assert_allclose(page.leaky(keep), y.value, atol=1e-4)


def test_the_outer_searches(page):
    start, peak = cp.Variable(), cp.Variable()
    _, charge, bill, rules = storage(start=start)
    assert_allclose(
        page.cyclic(page.best_charge), least(bill, [*rules, charge[-1] == start]), rtol=1e-5
    )
    y, _, _, rules = storage()
    best = least(PRICE @ y + 40 * peak, [*rules, np.array(page.load) + y <= peak])
    assert_allclose(page.with_peak(page.best_peak), best, atol=1e-3)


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
    assert_allclose(page.rising, optimize.isotonic_regression(page.z).x)
    scores, y = np.array(page.scores), cp.Variable(5, nonneg=True)
    for found, cost, total in [
        (page.sparsemax, cp.sum_squares(y - scores), 1),
        (page.sparse_top_two, cp.sum_squares(y - scores), 2),
        (page.soft_top_two, -0.3 * cp.sum(cp.entr(y)) - scores @ y, 2),
    ]:
        least(cost, [y <= 1, cp.sum(y) == total])
        assert_allclose(found, y.value, atol=2e-4)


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
