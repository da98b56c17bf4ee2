"""The CUDA kernel as a back end."""

import math
from typing import NamedTuple

import numpy as np

from jaxlac._backends.cost_compiler.routines import Program
from jaxlac._backends.jax.scans import active_set, sweep
from jaxlac._backends.native.bindings.abi import OPERANDS
from jaxlac._backends.native.bindings.backend import NativeBackend
from jaxlac._backends.native.bindings.calls import Call, Target
from jaxlac._backends.native.bindings.cuda import launcher, source
from jaxlac._core import rounding
from jaxlac._core.arrays import Shape

# Calls with up to this many batch axes share their device code.
USUAL_AXES = 2


class LaunchConfig(NamedTuple):
    """What the launcher needs to start a kernel."""

    n: int
    items: int
    threads: int
    rows_per_block: int
    scratch_length: int
    big_m_exponent: int
    axes: int
    inputs: int


class CudaBackend(NativeBackend):
    """A cost that cannot be compiled runs its rounds on the "jax" back end's passes."""

    sweep_round = staticmethod(sweep.sweep_round)
    recover_active_set = staticmethod(active_set.recover_active_set)

    def _encode(self, program: Program, dtype: np.dtype) -> source.Formulas:
        return source.printed(program, dtype)

    @staticmethod
    def _describe(call: Call, dtype: np.dtype, batch: Shape) -> Target:
        layout, axes = source.layout_of(call, dtype, math.prod(batch)), max(len(batch), USUAL_AXES)
        config = LaunchConfig(
            call.n,
            *layout,
            big_m_exponent=round(math.log2(rounding.big_m(dtype, call.n))),
            axes=axes,
            inputs=len(OPERANDS) + source.count_parameters(call),
        )
        text = source.source_of(call, dtype, layout, axes)
        attributes = {"config": config, "key": source.key_of(text), "source": text}
        return Target(launcher.TARGET, attributes, config.scratch_length)
