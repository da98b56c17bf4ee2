"""The CUDA kernel as a back end."""

import math
from typing import NamedTuple

import numpy as np

from jaxlac._backends.cuda import launcher, source
from jaxlac._backends.cuda.layout import Layout
from jaxlac._backends.kernels.backend import Fused
from jaxlac._backends.kernels.calls import Call, Target
from jaxlac._backends.kernels.names import OPERANDS
from jaxlac._backends.programs.routines import Program
from jaxlac._backends.scans import settle, sweep
from jaxlac._core import rounding

# Calls with up to this many batch axes share their device code.
USUAL_AXES = 2


class Plan(NamedTuple):
    """As launcher/launcher.cc declares it."""

    n: int
    items: int
    threads: int
    rows_per_block: int
    scratch_length: int
    horizon_exponent: int
    axes: int
    inputs: int


class Cuda(Fused):
    """The rounds of a cost that has no program are those of the scans."""

    advance = staticmethod(sweep.advance)
    settle = staticmethod(settle.settle)

    def _encode(self, program: Program, dtype: np.dtype) -> str:
        return source.printed(program, dtype)

    @staticmethod
    def _describe(call: Call, dtype: np.dtype, axes: int) -> Target:
        layout, axes = Layout.of(call.operation, call.n), max(axes, USUAL_AXES)
        plan = Plan(
            call.n,
            *layout,
            horizon_exponent=round(math.log2(rounding.horizon(dtype, call.n))),
            axes=axes,
            inputs=len(OPERANDS) + source.count_parameters(call),
        )
        text = source.source_of(call, dtype, axes)
        attributes = {"plan": plan, "key": source.key_of(text), "source": text}
        return Target(launcher.TARGET, attributes, plan.scratch_length)
