"""What is pickled today. release/ has what was pickled before."""

import io
import pickle

import pytest
from release import record


class Recorder(pickle.Unpickler):
    def __init__(self, data):
        super().__init__(io.BytesIO(data))
        self.modules = set()

    def find_class(self, module, name):
        self.modules.add(module)
        return super().find_class(module, name)


@pytest.fixture(scope="module")
def objects():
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
