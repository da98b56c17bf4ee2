"""`costs.Metered`: what it refuses, and how it says so."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import slow

import jaxlac as jl
from jaxlac.costs import Linear, Metered, PiecewiseLinear

PRICE = np.array([3.0, 1.0, -2.0, 4.0])
pytestmark = pytest.mark.parametrize(
    "given", [jl.Storage(-1, 1, 0, 2), jl.Constraints(-1, 1, 0, 2)], ids=["store", "set"]
)


@pytest.mark.parametrize(
    "inner", [Linear(PRICE), slow(lambda x: PRICE * x)], ids=["line", "function"]
)
def test_losses_at_a_negative_price(given, inner):
    message = r"is -2.0 at step 2. The bill is not convex.*negative price.*approximate=True"
    with pytest.raises(jl.SolverError, match=message):
        jl.solve(Metered(inner, 1, 0.9) + Linear(1), given)
    efficiencies = np.array([[1], [0.9]])
    found = jax.jit(lambda x: jl.solve(Metered(inner, 1, 1, x), given))(efficiencies)
    assert found.status.tolist() == [jl.Status.OK, jl.Status.INVALID]
    assert np.isnan(found.y[1]).all()


def test_a_negative_price_that_the_load_is_not_on(given):
    """Exports cost money, but the house is buying when it is idle."""
    cost = Metered(PiecewiseLinear([0], [-1, 2]), [0.5, 0, 1, -0.1], 0.9, 0.9)
    with pytest.raises(jl.SolverError, match="at step 3"):
        jl.solve(cost, given)
    assert jl.solve(Metered(cost.cost, [0.5, 0, 1, 0.1], 0.9, 0.9), given).ok


@pytest.mark.parametrize("approximate", [False, True])
def test_selling_above_buying(given, approximate):
    cost = Metered(PiecewiseLinear([0], [0.15, [0.27, 0.07]]), approximate=approximate)
    message = r"at step 1.*selling above the buying price.*minimum\(sell, buy\)"
    with pytest.raises(jl.SolverError, match=message):
        jl.solve(cost, given)


@pytest.mark.parametrize("name", ["charge_efficiency", "discharge_efficiency"])
@pytest.mark.parametrize("bad", [0.0, -0.5, 95.0, np.nan])
def test_an_efficiency_out_of_range(given, name, bad):
    cost = Metered(Linear([1.0, 2.0]), **{name: np.array([1, bad])})
    message = f"^{name} must be above 0 and at most 1, but is {bad}"
    with pytest.raises(jl.SolverError, match=f"{message} at step 1"):
        jl.solve(cost, given)
    with pytest.raises(ValueError, match=message):
        cost.bill(0)
    assert np.isnan(jax.jit(Metered.reading)(cost, 0.5)).tolist() == [False, True]


def test_a_limit_that_the_store_cannot_keep_to(given):
    limit = PiecewiseLinear([2.0], [1, np.inf])
    with pytest.raises(jl.InfeasibleError, match=r"at (step|index) 1.*domain"):
        jl.solve(Metered(limit, [0, 3.5, 0]), given)
    with pytest.raises(jl.InfeasibleError, match=r"at (step|index) 2.*domain"):
        jl.solve(Metered(limit, [1, 3, 3]), given)


def test_other_bad_input(given):
    with pytest.raises(jl.SolverError, match="load must be finite, but is nan at step 1"):
        jl.solve(Metered(Linear(1), [0, jnp.nan]), given)
    with pytest.raises(ValueError, match=r"shapes do not match.*slope .*\(4,\), load .*\(3,\)"):
        jl.solve(Metered(Linear(PRICE), np.ones(3)), given)
    with pytest.raises(ValueError, match=r"give costs.Linear\(x\)"):
        Metered(PRICE)
    with pytest.raises(ValueError, match="load must be a number or an array, not None"):
        Metered(Linear(1), None)
    with pytest.raises(ValueError, match="approximate must be True or False"):
        Metered(Linear(1), approximate="yes")
