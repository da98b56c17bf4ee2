"""The C++ sources agree with the Python beside them, and include each other in one direction."""

import graphlib
import re
import runpy

import pytest
from support import ROOT

from jaxlac._backends.native.bindings.cuda import layout

NATIVE = ROOT / "jaxlac/_backends/native"
FILES = [path for path in NATIVE.rglob("*") if path.suffix in (".h", ".cc")]


def includes(path):
    for name in re.findall(r'#include "(?!xla/)(.*)"', path.read_text("utf-8")):
        yield next(x for x in (path.parent / name, NATIVE / name) if x.exists())


def test_the_generated_constants_are_up_to_date():
    expected = runpy.run_path(str(ROOT / "tools/constants.py"))["text"]()
    assert (NATIVE / "common/constants.h").read_text("utf-8") == expected, "run make generate"


def test_a_tile_has_as_many_arrays_as_are_allocated():
    [claimed] = re.findall(r"\ball\((lower.*?)\);", (NATIVE / "common/tile.h").read_text(), re.S)
    assert claimed.count(",") + 1 == layout.ARRAYS


@pytest.mark.parametrize("name", ["kMiddleQuantile", "kTailQuantile", "kScaledErfc"])
def test_the_script_gives_the_coefficients_in_use(name):
    pytest.importorskip("mpmath")
    script = runpy.run_path(str(ROOT / "tools/polynomials.py"))
    code = "".join(path.read_text("utf-8") for path in FILES)
    [table] = re.findall(rf"{name}\[24\] = {{(.*?)}}", code, re.S)
    assert list(map(float, table.split(","))) == script["coefficients"](script["TABLES"][name])


def test_includes_have_no_cycle_and_stay_on_their_platform():
    graph = {path: set(includes(path)) for path in FILES}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(FILES)
    for path, included in graph.items():
        own, *others = (x.relative_to(NATIVE).parts[0] for x in (path, *included))
        assert set(others) <= {own, "common"}, path
