"""What each release promised still holds. record.py wrote the folders, on the release itself."""

import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from release import record
from support import run_python

import jaxlac as jl

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/objects.pickle"))


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


@pytest.fixture
def stored(release):
    return pickle.loads((release / "objects.pickle").read_bytes())


def read(release, name):
    return json.loads((release / f"{name}.json").read_text("utf-8"))


def test_every_release_is_recorded():
    assert {folder.name for folder in RELEASES} >= {"d78583e", "a25995a", "1122941"}


@pytest.mark.slow
def test_answers_and_gradients_stay_the_same():
    """The first release has no such record, but a program of its own below."""
    found = record.answers()
    for path in Path(__file__).parent.glob("*/answers.json"):
        for name, expected in read(path.parent, "answers").items():
            assert_allclose(found[name], expected, rtol=1e-9, atol=1e-9, err_msg=name)


def test_names_attributes_statuses_and_flags(release):
    assert set(read(release, "facts")) - set(record.facts()) == set()


def test_every_call_still_binds_the_same_way(release):
    signatures = record.signatures()
    for name, old in read(release, "signatures").items():
        new = signatures[name]
        by_position = [p for p in old if p[1] != "KEYWORD_ONLY"]
        assert new[: len(by_position)] == by_position, name
        assert [p for p in old if p not in new] == [], name
        assert [p for p in new if p not in old and p[2] is None] == [], name


def within(old, new):
    """`new` without the fields that have been added since `old`."""
    if isinstance(old, dict) and isinstance(new, dict):
        return {name: within(old[name], value) for name, value in new.items() if name in old}
    return new


def test_stored_objects_open_whole(release, stored):
    expected = read(release, "contents")
    assert within(expected, record.contents(stored)) == expected


@pytest.mark.slow
def test_stored_objects_open_before_jaxlac_is_imported(release):
    script = "import pickle, sys; print(*pickle.load(open(sys.argv[1], 'rb')), sep=';')"
    printed = run_python("-c", script, release / "objects.pickle")
    assert printed.strip().split(";") == list(read(release, "contents"))


def test_stored_objects_work(stored):
    constraints, yields = stored["Constraints"], stored["Scenarios"].yields
    assert_allclose(jl.solve(stored["Quadratic"], constraints).y, stored["Solution"].y, atol=1e-14)
    assert_allclose(jl.solve(stored["Linear"], constraints).y, [1, 0, 4], atol=1e-14)
    assert stored["Solution"].ok
    assert isinstance(stored["TwoStage"], jl.TwoStage)

    problem, evidence = jl.TwoStage([4, 3, 2], stored["Newsvendor"]), stored["Evaluation"]
    assert_allclose(problem.expected_cost(stored["Fit"].alpha, yields), evidence.cost.mean)
    assert_allclose(
        problem.expected_cost(stored["Policy"], stored["Scenarios"]),
        stored["Fit of a policy"].history[0],
    )
    for name in ("Solution", "Fit", "Evaluation"):
        assert repr(stored[name]).startswith(name)


@pytest.mark.cpu
def test_a_program_written_for_the_first_release(x32):
    supply = jl.ascending([1, 1, 1, 1])
    assert_allclose(jl.project([3, 4, 2, 4], supply), [0.5, 1.5, 0, 2])
    gradient = jax.grad(lambda z: jl.project(z, supply)[0])(jnp.array([3.0, 4, 2, 4]))
    assert_allclose(gradient, [0.5, -0.5, 0, 0])

    stock = jl.solve(jl.costs.Quadratic(center=[3, 2, 1]), jl.ascending([1, 1, 5]), method="dual")
    assert_allclose([stock.y, stock.prices, stock.multipliers], [[1, 1, 1], [2, 1, 0], [1, 1, 0]])
    assert (stock.value, stock.status, stock.ok) == (2.5, jl.Status.OK, True)
    quartic = jl.solve(lambda y: (y - 3) ** 4 / 4, jl.ascending([1, 2]), backend="native")
    assert_allclose([quartic.y, quartic.prices], [[1, 2], [8, 1]], rtol=1e-5)

    def smooth(y, first):
        return jnp.sum(jnp.diff(y) ** 2) + (y[0] - first) ** 2

    assert_allclose(jl.minimize(smooth, jnp.zeros(4), supply, args=(3.0,)).y, 1, rtol=1e-4)
    with pytest.raises(jl.InfeasibleError):
        jl.project([0, 0], jl.Constraints(1, total=1))

    optimizer = optax.chain(optax.sgd(1.0), jl.keep_feasible(jl.Constraints(0, total=1)))
    params = jnp.array([0.5, 0.5])
    updates, _ = optimizer.update(jnp.array([2.0, 0.0]), optimizer.init(params), params)
    assert_allclose(optax.apply_updates(params, updates), [0, 1])

    # With certain yields the best plan is the demand minus the unit cost.
    problem, yields = jl.TwoStage([1.0, 0.5], jl.costs.Quadratic([4, 4])), np.ones((8, 2))
    fit = jl.train(problem, yields, key=jax.random.key(0), steps=900, progress=False)
    assert_allclose(fit.alpha, [3, 3.5], atol=0.01)
    assert (len(fit.history), fit.policy, fit.stopped) == (900, None, None)
    evidence = jl.evaluate(
        problem, fit.alpha, yields, key=jax.random.key(1), baseline=[4, 4], replications=0
    )
    assert_allclose([evidence.cost.mean, evidence.saving.mean], [5.375, 0.625], rtol=1e-4)
    assert_allclose(evidence.prices, [1, 0.5], atol=0.01)
