"""What is pickled today. release/ has what was pickled before."""

import io
import pickle
import warnings

import jax
import pytest
from release import record
from support import ROOT

import jaxlac as jl


class Recorder(pickle.Unpickler):
    def __init__(self, data):
        super().__init__(io.BytesIO(data))
        self.modules = set()

    def find_class(self, module, name):
        self.modules.add(module)
        return super().find_class(module, name)


@pytest.fixture(scope="module")
def objects():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the policy's cost was still falling")
        return record.objects()


def test_pickles_name_public_modules_only(objects):
    for protocol in range(2, pickle.HIGHEST_PROTOCOL + 1):
        reader = Recorder(pickle.dumps(objects, protocol))
        assert record.contents(reader.load()) == record.contents(objects)
        ours = {name for name in reader.modules if name.startswith("jaxlac")}
        assert ours == {module.__name__ for module in record.MODULES}


def test_every_public_class_is_tried(objects):
    public = {getattr(module, name) for module in record.MODULES for name in module.__all__}
    assert {x for x in public if isinstance(x, type)} <= set(map(type, objects.values()))


def test_multiples_of_functions_are_pickled_by_lasting_names():
    custom = jl.costs.Custom(abs, abs)
    reader = Recorder(pickle.dumps([2 * custom, 2 * (jl.costs.Linear(1.0) + abs)]))
    assert [cost(-3.0) for cost in reader.load()] == [6, 0]
    assert not any(name.startswith("jaxlac._") for name in reader.modules)


@pytest.mark.parametrize("release", ["d78583e", "a25995a"])
def test_old_objects_gain_the_new_fields(release):
    stored = pickle.loads((ROOT / "tests/release" / release / "objects.pickle").read_bytes())
    problem, fit = jax.tree.map(lambda x: x, stored["TwoStage"]), stored["Fit"]
    assert (problem.resources, problem.cvar_weight, stored["Scenarios"].probabilities) == (
        None,
        1,
        None,
    )
    assert stored["Solution"].stock is None
    assert fit.history.min() <= fit.cost <= fit.history.max() and fit.relative_gap is None
