"""What `help`, `inspect` and IPython show of the public names."""

import dataclasses
import inspect
import re

import pytest
from release import record

import jaxlac as jl

PUBLIC = {f"{m.__name__}.{x}": getattr(m, x) for m in record.MODULES for x in m.__all__}
METHODS = {f"TwoStage.{k}": x for k, x in vars(jl.TwoStage).items() if not k.startswith("_")}
FUNCTIONS = {name: x for name, x in (PUBLIC | METHODS).items() if inspect.isfunction(x)}
CLASSES = {name: x for name, x in PUBLIC.items() if inspect.isclass(x)}


def entries(value, title):
    [section] = re.findall(rf"^{title}:\n((?:    .*\n?)+)", inspect.getdoc(value), re.M)
    return re.findall(r"^    (\w+): ", section, re.M)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_describes_its_arguments_result_and_errors(name):
    function = FUNCTIONS[name]
    arguments = [x for x in inspect.signature(function).parameters if x != "self"]
    assert entries(function, "Args") == arguments
    assert "\nReturns:\n" in inspect.getdoc(function)
    assert entries(function, "Raises")
    assert f"def {function.__name__}(" in inspect.getsource(function)


@pytest.mark.parametrize("result", [jl.Solution, jl.Fit, jl.Evaluation, jl.Report])
def test_a_result_lists_its_fields(result):
    fields = {x.name for x in dataclasses.fields(result) if not x.name.startswith("_")}
    assert fields <= set(entries(result, "Attributes"))


def test_every_status_is_described():
    assert entries(jl.Status, "Attributes") == list(jl.Status.__members__)


@pytest.mark.parametrize("name", CLASSES)
def test_the_source_of_a_class_is_found(name):
    assert f"class {CLASSES[name].__name__}(" in inspect.getsource(CLASSES[name])
