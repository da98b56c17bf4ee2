"""The traps that docs/choosing.md names are real, and so are its ways around them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxlac as jl
from jaxlac.costs import Linear, Newsvendor, PiecewiseLinear, Quadratic

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x32")]
SIMPLEX = jl.Constraints(lower=0, total=1)
PRICE = np.array([3.0, 1, 5])


def test_an_empty_set_raises_except_under_jit():
    def projected(total):
        return jl.project(PRICE, jl.Constraints(lower=0, total=total))

    with pytest.raises(jl.InfeasibleError):
        projected(-1.0)
    assert np.isnan(jax.jit(projected)(-1.0)).all()
    solved = jax.vmap(lambda x: jl.solve(Quadratic(PRICE), jl.Constraints(lower=0, total=x)))
    assert_array_equal(solved(np.array([1.0, -1])).ok, [True, False])


def test_solve_takes_a_cost_for_each_coordinate_and_minimize_their_sum():
    with pytest.raises(ValueError, match="shape"):
        jl.solve(lambda y: ((y - PRICE) ** 2).sum(), jl.Constraints(lower=np.zeros(3), total=1))
    with pytest.raises(ValueError, match="scalar"):
        jl.minimize(lambda y: (y - PRICE) ** 2, np.zeros(3), SIMPLEX)


@pytest.mark.parametrize(
    ("options", "stock"),
    [({}, [0, 1, 0]), ({"start": 2}, [1, 1, 0]), ({"end": 1}, [1, 2, 1])],
)
def test_a_store_starts_and_ends_empty_unless_told(options, stock):
    assert_allclose(jl.solve(Linear(PRICE), jl.Storage(-1, 1, 0, 2, **options)).stock, stock)


def test_a_bill_must_be_convex():
    for tariff in (Linear(-PRICE), PiecewiseLinear([0], [2, PRICE])):
        with pytest.raises(ValueError, match="not convex"):
            jl.solve(jl.costs.Metered(tariff, 0, 0.9), jl.Storage(-1, 1))


def test_a_tariff_must_rise_and_costs_nothing_at_zero():
    fixed = jl.Constraints(lower=np.zeros(2), upper=0)
    assert jl.solve(PiecewiseLinear([-4], [1, 3]), fixed).value == 0
    with pytest.raises(ValueError, match="slopes"):
        jl.solve(PiecewiseLinear([0], [-10 * 0.9, -10 / 0.9]), fixed)


def test_step_functions_have_no_gradient():
    whole = jl.Constraints(lower=0, total=4)
    assert not jax.grad(lambda z: jl.solve(Quadratic(z), whole, integer=True).y[2])(PRICE).any()
    assert not jax.grad(lambda price: jl.solve(Linear(price), SIMPLEX).y[1])(PRICE).any()
    with pytest.raises(ValueError, match="integer"):
        jl.solve(Linear(PRICE), jl.Storage(-1, 1, 0, 2), integer=True)


def test_supply_serves_later_coordinates_only():
    cost = Newsvendor(1, 1, jl.demand.Uniform(np.zeros(2), 10))
    assert_allclose(jl.solve(cost, jl.ascending([4, 0])).y, [2, 2], rtol=1e-6)
    assert_allclose(jl.solve(cost, jl.ascending([0, 4])).y, [0, 4], rtol=1e-6)


def test_the_signs_of_prices():
    def shared(supply):
        return jl.solve(Quadratic([3, 2, 1]), jl.ascending(supply))

    def stored(inflow):
        return jl.solve(Linear([1, 5]), jl.Storage(-2, 2, 0, 1, inflow=inflow))

    for solved, x, worth, sign in ((shared, [1, 1, 5], [2, 1, 0], 1), (stored, [0, 0], [1, 5], -1)):
        x = jnp.array(x, float)
        assert_allclose(sign * solved(x).prices, worth)
        assert_allclose(-jax.grad(lambda x, solved=solved: solved(x).value)(x), worth)


def test_forward_mode_must_be_asked_for():
    z = jnp.array([0.6, 0.4, -1])
    expected = [[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 0]]
    with pytest.raises(TypeError, match="forward-mode"):
        jax.jacfwd(lambda z: jl.project(z, SIMPLEX))(z)
    assert_allclose(jax.jacfwd(lambda z: jl.project(z, SIMPLEX, autodiff="forward"))(z), expected)
    assert_allclose(jax.jacfwd(lambda z: jl.solve(Quadratic(z), SIMPLEX).y)(z), expected)


def test_float32_arrays_stay_so_with_x64():
    with jax.enable_x64(True):
        assert jl.project(PRICE.astype(np.float32), SIMPLEX).dtype == np.float32
        assert jl.project(PRICE, SIMPLEX).dtype == np.float64
