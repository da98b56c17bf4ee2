"""Python and the kernel's job.h give the same names the same numbers."""

import re
from pathlib import Path

import pytest

import jaxlac as jl
from jaxlac._backends.cpu import assembly, calls
from jaxlac._backends.programs import graph, routines
from jaxlac._backends.rounds import search
from jaxlac._core import rounding
from jaxlac._problem import optimum

HEADER = Path(__file__).parents[3] / "jaxlac/_backends/cpu/kernel/job.h"
CODE = re.sub(r"//.*", "", HEADER.read_text("utf-8"))


def in_python(name):
    """kPrefixLower is prefix_lower."""
    return re.sub(r"(?<=.)([A-Z])", r"_\1", re.sub("^k(?=[A-Z])", "", name)).lower()


def members(kind):
    [body] = re.findall(rf"{kind} (?:: int64_t )?{{(.*?)}};", CODE, re.DOTALL)
    return [name.strip() for name in re.split(r"[,;]|\bdouble\b|\bint64_t\b", body) if name.strip()]


@pytest.mark.parametrize(
    ("kind", "names"),
    [
        ("enum class Operand", [*calls.OPERANDS, "count"]),
        ("enum class Result", [*calls.RESULTS, "count"]),
        ("struct Limits", list(calls.Limits._fields)),
        ("struct Traits", list(routines.Traits._fields)),
    ],
)
def test_names_are_in_the_same_order(kind, names):
    assert list(map(in_python, members(kind))) == names


@pytest.mark.parametrize("kind", [calls.Operation, graph.Op, routines.Routine])
def test_enumerations_have_the_same_numbers(kind):
    names = [name for name in members(f"enum class {kind.__name__}") if name != "kCount"]
    assert dict(enumerate(map(in_python, names))) == {x.value: x.name.lower() for x in kind}


def test_flags_statuses_and_limits_have_the_same_values():
    shared = {
        name.lower(): value
        for module in (optimum, search, calls, assembly, routines)
        for name, value in vars(module).items()
        if name.isupper() and isinstance(value, int)
    }
    shared |= {
        name.lower(): vars(rounding)[name] for name in ("MAX_ITERATIONS", "MEAN_ROUNDS", "PROBES")
    }
    statuses = {status.name.lower(): status.value for status in jl.Status}
    declared = {
        in_python(name): int(value) for name, value in re.findall(r"(k\w+) = ([^,;]+)", CODE)
    }
    # The kernel has no use for some statuses.
    assert declared == shared | {name: statuses[name] for name in statuses.keys() & declared.keys()}
