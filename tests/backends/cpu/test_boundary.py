"""Python and the kernel's job.h give the same names the same numbers."""

import re
from pathlib import Path

import pytest

import jaxlac as jl
from jaxlac._backends.cpu import calls
from jaxlac._backends.rounds import search
from jaxlac._problem import optimum

HEADER = Path(__file__).parents[3] / "jaxlac/_backends/cpu/kernel/job.h"
CODE = re.sub(r"//.*", "", HEADER.read_text("utf-8"))


def in_python(name):
    """kPrefixLower is prefix_lower."""
    return re.sub(r"(?<=.)([A-Z])", r"_\1", name.removeprefix("k")).lower()


def members(kind):
    [body] = re.findall(rf"{kind} {{(.*?)}};", CODE, re.DOTALL)
    return [name.strip() for name in re.split(r"[,;]|\bdouble\b", body) if name.strip()]


@pytest.mark.parametrize(
    ("kind", "names"),
    [
        ("enum class Operand", [*calls.OPERANDS, "count"]),
        ("enum class Result", [*calls.RESULTS, "count"]),
        ("struct Limits", list(calls.Limits._fields)),
    ],
)
def test_names_are_in_the_same_order(kind, names):
    assert list(map(in_python, members(kind))) == names


def test_operations_have_the_same_numbers():
    declared = enumerate(map(in_python, members("enum class Operation")))
    assert dict(declared) == {each.value: each.name.lower() for each in calls.Operation}


def test_flags_statuses_and_limits_have_the_same_values():
    shared = {
        name.lower(): value
        for module in (optimum, search, calls)
        for name, value in vars(module).items()
        if name.isupper() and isinstance(value, int)
    }
    statuses = {status.name.lower(): status.value for status in jl.Status}
    declared = {
        in_python(name): int(value) for name, value in re.findall(r"(k\w+) = ([^,;]+)", CODE)
    }
    # The kernel has no use for some statuses.
    assert declared == shared | {name: statuses[name] for name in statuses.keys() & declared.keys()}
