"""The default optimiser for a plan, and what `train` asks of any other."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array


@contextlib.contextmanager
def explained() -> Iterator[None]:
    try:
        yield
    except (TypeError, AttributeError, ValueError) as error:
        raise ValueError(
            "train cannot run this optimizer. It calls init(params), and update(grads, state, "
            "params) with the extra arguments value, grad and value_fn, or else grad_fn; one that "
            "needs others, or parameters of its own kind, needs a loop of your own over "
            f"expected_cost ({error})"
        ) from error


def begin(optimizer: optax.GradientTransformation, params: Any) -> Any:
    """Weak types would change in the first step, and compile the loop twice."""
    with explained():
        return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), optimizer.init(params))


def update(
    optimizer: optax.GradientTransformation,
    arguments: tuple[Any, Any, Any],
    value: Array,
    value_fn: Callable[[Any], Array],
) -> tuple[Any, Any]:
    """`arguments` are the gradient, the state and the parameters."""
    step = functools.partial(optax.with_extra_args_support(optimizer).update, *arguments)
    with explained():
        try:
            return step(value=value, grad=arguments[0], value_fn=value_fn)
        except TypeError as error:
            if "unexpected keyword argument" not in str(error):
                raise
        # Sharpness-aware minimisation takes this one, and refuses all others.
        return step(grad_fn=lambda params, _: jax.grad(value_fn)(params))


def _normalise() -> optax.GradientTransformation:
    """Divide by the size of the first non-zero gradient, so that Adam's epsilon has no units."""

    def update(gradients: Any, unit: Array, params: Any = None) -> tuple[Any, Array]:
        size = jnp.stack([jnp.abs(g).max(initial=0) for g in jax.tree.leaves(gradients)]).max()
        unit = jnp.where(unit > 0, unit, size.astype(unit.dtype))
        return jax.tree.map(
            lambda g: g / jnp.where(unit > 0, unit, 1).astype(g.dtype), gradients
        ), unit

    return optax.GradientTransformation(lambda _: jnp.zeros((), jnp.float32), update)


class Floor(NamedTuple):
    size: Array


def _relative() -> optax.GradientTransformation:
    """Scale each step by its grade's own quantity, plus a floor from which 0 can grow."""

    def init(alpha: Array) -> Floor:
        return Floor(alpha / 4 + alpha.mean() / 20)

    def update(steps: Array, floor: Floor, alpha: Any = None) -> tuple[Array, Floor]:
        return steps * (alpha + floor.size), floor

    return optax.GradientTransformation(init, update)


def _rate(first: float, settled_by: int) -> optax.Schedule:
    """It ignores the number of steps, so that a resumed run equals an unbroken one."""

    def rate(count: Array) -> Array:
        time = count.astype(jnp.float32) / settled_by
        return first * (1 / (1 + time**2) + 0.05 / (5 + time))

    return rate


def _memory(count: Array) -> Array:
    """Adam remembers the last tenth of the run.

    Where units are cheap, the first gradients are thousands of times the later ones, and would
    keep the steps small for long.
    """
    return 1 - 1 / (2 + count.astype(jnp.float32) / 10)


def _momentum(count: Array) -> Array:
    """A mean that outlasted the squares would overshoot."""
    return jnp.minimum(_memory(count), 0.9)


FOR_PLANS = optax.chain(
    _normalise(),
    optax.inject_hyperparams(optax.adam, static_args=("eps", "eps_root"))(
        _rate(0.1, 100), b1=_momentum, b2=_memory, eps=1e-15
    ),
    _relative(),
)
