"""A program as the words that kernel/job.h describes."""

import numpy as np

from jaxlac._backends.programs.graph import Leaf, Node, Op, in_order
from jaxlac._backends.programs.routines import Program, Routine

ARGUMENTS, MAX_RESULTS = 2, 3


def assemble(program: Program) -> tuple[int, ...]:
    nodes = in_order(x for results in program.routines.values() for x in results)
    constants = [x for x in nodes if x.kind is Leaf.CONSTANT]
    slots = {x: x.detail for x in nodes if x.kind is Leaf.ARGUMENT}
    slots |= {x: ARGUMENTS + i for i, x in enumerate([*program.parameters, *constants])}
    first_free = ARGUMENTS + len(program.parameters) + len(constants)

    entries: list[int] = []
    code: list[tuple[int, ...]] = []
    for routine in Routine:
        results, begin = program.routines.get(routine, ()), len(code)
        code += _instructions(results, slots, first_free)
        entries += [begin, len(code), *(slots[x] for x in results)]
        entries += [-1] * (MAX_RESULTS - len(results))
    count = max([first_free, *(instruction[1] + 1 for instruction in code)])
    return (
        *map(int, program.traits),
        *(len(program.parameters), len(constants), count),
        *entries,
        *(x.detail[1] for x in program.parameters),
        *np.array([x.detail for x in constants], np.float64).view(np.int64).tolist(),
        *(word for instruction in code for word in instruction),
    )


def _instructions(
    results: tuple[Node, ...], slots: dict[Node, int], first_free: int
) -> list[tuple[int, ...]]:
    """Gives each step a slot. One is used again as soon as it can be, to stay in the cache."""
    steps = [x for x in in_order(results) if isinstance(x.kind, Op)]
    last_use = {x: step for step in steps for x in step.inputs if isinstance(x.kind, Op)}
    free: list[int] = []
    code = []
    for step in steps:
        sources = [slots[x] for x in step.inputs]
        free += [
            slots[x]
            for x in dict.fromkeys(step.inputs)
            if last_use.get(x) is step and x not in results
        ]
        slots[step] = free.pop() if free else first_free
        first_free = max(first_free, slots[step] + 1)
        code.append((int(step.kind), slots[step], *[*sources, *sources[:1] * 2][:3]))  # type: ignore[arg-type]
    return code
