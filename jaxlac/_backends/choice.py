"""From the `backend` and `method` that the user names to the back end that runs."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax

from jaxlac._backends.contract import Backend
from jaxlac._backends.cpu import library
from jaxlac._backends.cpu.backend import Kernel
from jaxlac._backends.cuda import approval, launcher
from jaxlac._backends.cuda.backend import Cuda
from jaxlac._backends.dual.backend import Callback, Dual
from jaxlac._backends.rounds.search import SweepBackend
from jaxlac._backends.scans.backend import Scans
from jaxlac._core.arrays import choose
from jaxlac._core.targets import by_target
from jaxlac._problem.constraints import Constraints

T = TypeVar("T")

NAMES = ("auto", "native", "cuda", "jax", "callback")
# Coordinates are indexed by int32, with room for an index one past the end.
MAX_LENGTH = 2**31 - 2


class Choice(NamedTuple):
    """A back end for each target. Only lowering knows which it will be."""

    on_cpu: Backend
    portable: Backend
    """For other devices, and for `jax.export`."""
    is_open: bool
    """Whether the target has a say. An NVIDIA GPU then gets its kernel, if that is approved."""

    @property
    def needs_strict_convexity(self) -> bool:
        return self.on_cpu.needs_strict_convexity

    def run(self, work: Callable[..., T], *inputs: Any) -> T:
        """`work(backend, *inputs)`, which must not close over a traced value."""
        if not self.is_open:
            return work(self.on_cpu, *inputs)

        def elsewhere(on_gpu: bool, *inputs: Any) -> T:
            return work(
                Cuda() if on_gpu and approval.verdict().approved else self.portable, *inputs
            )

        return by_target(functools.partial(work, self.on_cpu), elsewhere, *inputs)


def resolve(name: str, constraints: Constraints, n: int, method: str = "sweep") -> Choice:
    """The choice, once it is known to take the problem."""
    choose("backend", name, NAMES)
    if n > MAX_LENGTH:
        raise ValueError(f"n = {n} is too long: the limit is {MAX_LENGTH} coordinates")
    backend: Backend
    if method == "dual":
        sign = _side(constraints, 'method="dual"', 'method="sweep"')
        on_host = name in ("auto", "callback")
        backend = Callback(Scans(), sign) if on_host else Dual(_sweep(name), sign)
    elif name == "callback":
        sign = _side(constraints, 'backend="callback"', 'backend="native" or backend="jax"')
        backend = Callback(Scans(), sign)
    else:
        backend = _sweep(name)
    is_open = (name, method) == ("auto", "sweep")
    return Choice(backend, Scans() if is_open else backend, is_open)


def for_any_set(name: str) -> str:
    """The named back end, unless it takes one-sided sets only."""
    return "auto" if name == "callback" else name


class Explanation(NamedTuple):
    """What "auto" runs on the default device."""

    backend: str
    reason: str
    checks: tuple[str, ...] = ()


def explain(afresh: bool = False) -> Explanation:
    """`afresh` repeats a GPU's self-check."""
    platform = jax.default_backend()
    if platform == "cpu":
        if problem := library.problem():
            return Explanation("jax (cpu)", problem)
        return Explanation(f"native ({library.instruction_set()})", "the default device is a CPU")
    verdict = approval.verdict(afresh)
    name = f"cuda ({jax.devices()[0].device_kind})" if verdict.approved else f"jax ({platform})"
    return Explanation(name, verdict.reason, verdict.checks)


def _sweep(name: str) -> SweepBackend:
    if name == "jax":
        return Scans()
    if (problem := (launcher if name == "cuda" else library).problem()) is None:
        return Cuda() if name == "cuda" else Kernel()
    if name != "auto":
        raise library.UnavailableError(f'backend="{name}" is not available: {problem}.')
    _warn_once(problem)
    return Scans()


def _side(constraints: Constraints, what: str, instead: str) -> int:
    """`Dual.sign`, for a set that has one."""
    if constraints.prefix_lower is not None and constraints.prefix_upper is not None:
        raise ValueError(
            f"{what} runs the paper's Algorithm 1, which takes prefix_lower or prefix_upper but "
            f"not both; use {instead}"
        )
    return 1 if constraints.prefix_lower is None else -1


@functools.cache
def _warn_once(problem: str) -> None:
    if jax.default_backend() == "cpu":
        message = f'jaxlac is using its slower "jax" back end: {problem} to get the fast one.'
        warnings.warn(message, RuntimeWarning, stacklevel=2)
