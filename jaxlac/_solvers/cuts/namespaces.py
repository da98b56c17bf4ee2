"""Control flow for code that runs in NumPy on concrete inputs, and in JAX when they are traced.

NumPy has nothing to compile, so a first answer comes at once. `xp` is either module.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxlac._core.placement import vary, varying_axes

T = TypeVar("T")


def namespace(*arrays: Any) -> Any:
    return jnp if any(isinstance(x, jax.Array) for x in arrays) else np


def repeat(xp: Any, going: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`. The first state may hold Python scalars."""
    if xp is np:
        while going(state):
            state = body(state)
        return state
    state = vary(jax.tree.map(jnp.asarray, state), varying_axes(state))

    def typed(old: T) -> T:
        return jax.tree.map(lambda x, like: jnp.asarray(x, like.dtype), body(old), old)

    return jax.lax.while_loop(going, lambda old: vary(typed(old), varying_axes(old)), state)


def either(xp: Any, condition: Any, yes: T, no: T) -> T:
    """One of two pytrees."""
    if xp is np:
        return yes if condition else no
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)


def rounded(x: Any, dtype: np.dtype) -> Any:
    """The nearest numbers that this dtype has, in the dtype of x."""
    if namespace(x) is np:
        return x.astype(dtype).astype(x.dtype)
    # XLA would drop the two conversions.
    return jax.lax.reduce_precision(x, jnp.finfo(dtype).nexp, jnp.finfo(dtype).nmant)
