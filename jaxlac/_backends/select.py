"""From the `backend` and `method` that the user names to the back end that runs."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax

from jaxlac._backends.interface import Backend
from jaxlac._backends.jax.backend import JaxBackend
from jaxlac._backends.jax.rounds.search import SweepBackend
from jaxlac._backends.native.bindings import library
from jaxlac._backends.native.bindings.cpu import CpuBackend
from jaxlac._backends.native.bindings.cuda import approval, launcher
from jaxlac._backends.native.bindings.cuda.backend import CudaBackend
from jaxlac._backends.reference.backend import CallbackBackend, DualBackend
from jaxlac._core.arrays import choose
from jaxlac._core.warn import warn
from jaxlac._jax_internals.platforms import by_platform
from jaxlac._problem.constraints import Constraints

T = TypeVar("T")

NAMES = ("auto", "native", "cuda", "jax", "callback")
# Coordinates are indexed by int32, with room for an index one past the end.
MAX_LENGTH = 2**31 - 2


class BackendChoice(NamedTuple):
    """A back end for each platform. Which one runs is decided when the program is lowered."""

    on_cpu: Backend
    portable: Backend
    """For other devices, and for `jax.export`."""
    chooses_platform: bool
    """Whether to choose by platform. An NVIDIA GPU then gets the CUDA kernel, if it is approved."""

    @property
    def needs_strict_convexity(self) -> bool:
        return self.on_cpu.needs_strict_convexity

    def run(self, work: Callable[..., T], *inputs: Any) -> T:
        """`work(backend, *inputs)`, which must not close over a traced value."""
        if not self.chooses_platform:
            return work(self.on_cpu, *inputs)

        def elsewhere(on_gpu: bool, *inputs: Any) -> T:
            return work(
                CudaBackend() if on_gpu and approval.decide().approved else self.portable, *inputs
            )

        return by_platform(functools.partial(work, self.on_cpu), elsewhere, *inputs)


def resolve(name: str, constraints: Constraints, n: int, method: str = "sweep") -> BackendChoice:
    """The back ends for these options. Raises if they cannot take this problem."""
    choose("backend", name, NAMES)
    if n > MAX_LENGTH:
        raise ValueError(f"n = {n} is too long: the limit is {MAX_LENGTH} coordinates")
    backend: Backend
    if method == "dual":
        sign = _side(constraints, 'method="dual"', 'method="sweep"')
        on_host = name in ("auto", "callback")
        backend = (
            CallbackBackend(JaxBackend(), sign) if on_host else DualBackend(_sweep(name), sign)
        )
    elif name == "callback":
        sign = _side(constraints, 'backend="callback"', 'backend="native" or backend="jax"')
        backend = CallbackBackend(JaxBackend(), sign)
    else:
        backend = _sweep(name)
    chooses_platform = (name, method) == ("auto", "sweep")
    return BackendChoice(backend, JaxBackend() if chooses_platform else backend, chooses_platform)


def on_host() -> Backend:
    """For work on NumPy's arrays, whatever back end the user has named."""
    return JaxBackend() if library.unavailable_reason() else CpuBackend()


def for_any_set(name: str) -> str:
    """The named back end, unless it takes one-sided sets only."""
    return "auto" if name == "callback" else name


class Explanation(NamedTuple):
    """What "auto" runs on the default device."""

    backend: str
    reason: str
    checks: tuple[str, ...] = ()
    failed: bool = False


def explain(afresh: bool = False) -> Explanation:
    """`afresh` repeats a GPU's self-check."""
    platform = jax.default_backend()
    if platform == "cpu":
        if reason := library.unavailable_reason():
            return Explanation("jax (cpu)", reason)
        return Explanation(f"native ({library.instruction_set()})", "the default device is a CPU")
    decision = approval.decide(afresh)
    name = f"cuda ({jax.devices()[0].device_kind})" if decision.approved else f"jax ({platform})"
    return Explanation(name, decision.reason, decision.checks, decision.failed)


def _sweep(name: str) -> SweepBackend:
    if name == "jax":
        return JaxBackend()
    if (reason := (launcher if name == "cuda" else library).unavailable_reason()) is None:
        return CudaBackend() if name == "cuda" else CpuBackend()
    if name != "auto":
        raise library.UnavailableError(f'backend="{name}" is not available: {reason}.')
    _warn_once(reason)
    return JaxBackend()


def _side(constraints: Constraints, what: str, instead: str) -> int:
    """`DualBackend.sign`, for a set that has one."""
    if constraints.prefix_lower is not None and constraints.prefix_upper is not None:
        raise ValueError(
            f"{what} runs the paper's Algorithm 1, which takes prefix_lower or prefix_upper but "
            f"not both; use {instead}"
        )
    return 1 if constraints.prefix_lower is None else -1


@functools.cache
def _warn_once(reason: str) -> None:
    if jax.default_backend() == "cpu":
        message = f'jaxlac is using its slower "jax" back end: {reason} to get the fast one.'
        warn(message)
