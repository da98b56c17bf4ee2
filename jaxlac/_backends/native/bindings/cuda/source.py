"""The device source of one call. It does not depend on n, but on the layout that n has."""

import functools
import hashlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxlac._backends.cost_compiler.graph import Leaf, Node, in_order
from jaxlac._backends.cost_compiler.routines import KernelTraits, Program, Routine
from jaxlac._backends.native.bindings.abi import OPERANDS, Operation, settings
from jaxlac._backends.native.bindings.calls import Call
from jaxlac._backends.native.bindings.cuda.layout import Layout
from jaxlac._backends.native.bindings.library import SOURCES

DEVICE = SOURCES / "cuda/device"
# No contraction, so that a sum's error can be recovered.
FLAGS = ("-std=c++17", "-default-device", "-fmad=false")
KEY_DIGITS = 32

# With quotes, an include would look in the working directory first.
TEMPLATE = """\
// Headers {digest}
#define JAXLAC_ITEMS {items}
namespace jaxlac {{
using Scalar = {scalar};
constexpr int kItems = JAXLAC_ITEMS, kAxes = {axes}, kParameters = {parameters};
constexpr int kTeam = {team}, kBlockThreads = {threads};
constexpr bool kByWarp = kTeam > 0, kIsQuadratic = {is_quadratic:d};
}}
#include <formulas.h>
namespace jaxlac {{
namespace {{
constexpr Operation kOperation = Operation::{operation};
struct Formulas {{
static JAXLAC_INLINE Settings settings() {{ return {{{settings}}}; }}
{formulas}
}};
}}
}}
#include <kernel.h>
"""
STORAGE_TEMPLATE = """\
// Headers {digest}
#define JAXLAC_SETTINGS Settings{{{settings}}}
namespace jaxlac {{
using Scalar = {scalar};
constexpr int kAxes = {axes}, kParameters = 0;
}}
#include <storage_kernel.h>
"""
FORMULAS = """\
static JAXLAC_INLINE constexpr Traits traits() {{ return {{{traits}}}; }}
static JAXLAC_INLINE constexpr int results([[maybe_unused]] Routine routine) {{ return {counts}0; }}
static JAXLAC_INLINE void run([[maybe_unused]] Routine routine, [[maybe_unused]] Parameters p,
    [[maybe_unused]] Vec x0, [[maybe_unused]] Vec x1, [[maybe_unused]] Vec* found) {{
{routines}
}}"""
NO_PROGRAM = Program(KernelTraits._make([False] * len(KernelTraits._fields)), {}, [])


class Formulas(NamedTuple):
    """A cost's program, as device code."""

    text: str
    """The members of `Formulas` that interpreter.h runs."""
    has_inverse: bool


def options() -> tuple[str, ...]:
    """For NVRTC."""
    return (*FLAGS, f"-I{DEVICE}", f"-I{SOURCES}")


@functools.cache
def digest() -> str:
    """A hash of every header that a device source includes, and of the compiler's flags."""
    headers = sorted([*DEVICE.glob("*.h"), *SOURCES.glob("common/**/*.h")])
    return key_of("".join([*FLAGS, *(path.read_text(encoding="utf-8") for path in headers)]))


def key_of(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:KEY_DIGITS]


def layout_of(call: Call, dtype: np.dtype, rows: int) -> Layout:
    if call.operation == Operation.SOLVE_QUADRATIC_STORE:
        assert isinstance(call.program, tuple)
        return Layout.of_stores(call.program[0] // dtype.itemsize, rows)
    return Layout.of(call.operation, call.n, dtype, not _formulas_of(call, dtype).has_inverse)


def _formulas_of(call: Call, dtype: np.dtype) -> Formulas:
    return call.program if isinstance(call.program, Formulas) else printed(NO_PROGRAM, dtype)


def source_of(call: Call, dtype: np.dtype, layout: Layout, axes: int) -> str:
    template = STORAGE_TEMPLATE if call.operation == Operation.SOLVE_QUADRATIC_STORE else TEMPLATE
    return template.format(
        digest=digest(),
        items=0 if layout.scratch_length else layout.items,
        scalar="float" if dtype == np.float32 else "double",
        axes=axes,
        parameters=count_parameters(call),
        team=layout.team,
        threads=layout.most_threads,
        is_quadratic=OPERANDS.index("center") in call.operands,
        operation=constant_name(call.operation.name),
        settings=", ".join(
            _number(x, dtype) for x in settings(dtype, dtype, 1, call.integer).values()
        ),
        formulas=_formulas_of(call, dtype).text,
    )


def count_parameters(call: Call) -> int:
    return sum(number >= len(OPERANDS) for number in call.operands)


def printed(program: Program, dtype: np.dtype) -> Formulas:
    tests = {
        f"routine == Routine::{constant_name(name.name)}": x for name, x in program.routines.items()
    }
    text = FORMULAS.format(
        traits=", ".join(str(int(trait)) for trait in program.traits),
        counts="".join(f"{test} ? {len(results)} : " for test, results in tests.items()),
        routines="\n".join(
            "\n".join([f"if ({test}) {{", *_statements(results, program, dtype), "}"])
            for test, results in tests.items()
        ),
    )
    return Formulas(text, Routine.INVERSE in program.routines)


def _statements(results: tuple[Node, ...], program: Program, dtype: np.dtype) -> Iterator[str]:
    names: dict[Node, str] = {}
    for node in in_order(results):
        if node.kind is Leaf.ARGUMENT:
            names[node] = f"x{node.detail}"
        elif node.kind is Leaf.CONSTANT:
            names[node] = _number(node.detail, dtype)
        elif node.kind is Leaf.PARAMETER:
            index, count = program.parameters.index(node), node.detail[1]
            names[node] = f"p.table({index}, {count})" if count else f"p[{index}]"
        else:
            names[node], operands = f"v{len(names)}", ", ".join(names[x] for x in node.inputs)
            yield f"  const Vec {names[node]} = ops::{constant_name(node.kind.name)}({operands});"
    yield from (f"  found[{i}] = {names[x]};" for i, x in enumerate(results))


def constant_name(name: str) -> str:
    """The C++ spelling: BLOCK_RATIO is kBlockRatio."""
    return "k" + "".join(word.capitalize() for word in name.split("_"))


def _number(value: float, dtype: np.dtype) -> str:
    with np.errstate(over="ignore", under="ignore"):
        rounded = float(dtype.type(value))
    special = {"inf": "kInfinity", "-inf": "-kInfinity", "nan": "kNan"}
    return special.get(rounded.hex(), rounded.hex() + "f" * (dtype == np.float32))
