"""`jit`, with less optimisation where compiling would take longer than the work itself.

XLA takes options for a whole program only. So under a transformation this is the plain `jit`, as it
is if the user has set a level in XLA_FLAGS.
"""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax

# XLA's older code generator is the quicker one. At level 0 a program compiles in a quarter of the
# usual time and runs two or three times as long. At level 1 it is a half, and up to 1.5 times.
LEVEL, OPTIONS = "xla_backend_optimization_level", {"xla_cpu_use_fusion_emitters": False}
# Those levels are for arrays of so many numbers in all, beside which a call's overhead is large.
SMALL, MODERATE = 2**12, 2**14
# XLA refuses an option that it does not have, and they come and go.
_refused: set[str] = set()

Function = Callable[..., Any]
Rule = Callable[[int], int | None]


def by_size(numbers: int) -> int | None:
    """The level of optimisation for a call on so many numbers. None is XLA's own."""
    return 0 if numbers <= SMALL else 1 if numbers <= MODERATE else None


def often_run(numbers: int) -> int | None:
    """The same for a program that runs some dozens of times, mostly in a kernel of ours."""
    return 1 if numbers <= 2**16 else None


def seldom_run(numbers: int) -> int | None:
    """The same for a program that runs only a few times."""
    return 0 if numbers <= 2**20 else None


def jit_for_work(*static_argnums: int, level: Rule = by_size) -> Callable[[Function], Function]:
    """A call may name a `level` of its own: a function of its size, like `by_size`."""

    def decorate(function: Function) -> Function:
        plain = jax.jit(function, static_argnums=static_argnums)

        @functools.cache
        def with_options(**options: Any) -> Function:
            return jax.jit(plain, static_argnums=static_argnums, compiler_options=options)

        def at_level(chosen: int, *args: Any) -> Any:
            options = {k: x for k, x in (OPTIONS | {LEVEL: chosen}).items() if k not in _refused}
            try:
                return with_options(**options)(*args)
            except jax.errors.JaxRuntimeError as error:
                if not (named := [name for name in options if name in str(error)]):
                    raise
            _refused.update(named)
            return at_level(chosen, *args)

        @functools.wraps(function)
        def call(*args: Any, level: Rule = level) -> Any:
            arrays = jax.tree.leaves([x for i, x in enumerate(args) if i not in static_argnums])
            if any(isinstance(x, jax.core.Tracer) for x in arrays):
                return plain(*args)
            chosen = level(sum(getattr(x, "size", 1) for x in arrays))
            if chosen is None or jax.default_backend() != "cpu" or is_tracing():
                return plain(*args)
            return plain(*args) if LEVEL in os.getenv("XLA_FLAGS", "") else at_level(chosen, *args)

        return call

    return decorate


def is_tracing() -> bool:
    """Inside `jit` every operation gives a tracer, even one on constants."""
    return isinstance(jax.device_put(0), jax.core.Tracer)
