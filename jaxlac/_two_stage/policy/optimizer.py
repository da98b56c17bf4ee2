"""The default optimiser for a policy: Adam, with its steps measured in the policy's outputs.

Parameters have no natural unit, but outputs do: the size of a plan. Each step does this:

1. Adam's direction is divided, parameter by parameter, by how strongly the outputs respond to it.
   That removes the units of the features. If the policy is linear, it is whitened too.
2. It is scaled so that, to first order, the outputs change by a set share of their size.
3. It is clipped to a trust region, which shrinks when they do not change as predicted. That keeps
   the units of a network alive while its output grows by orders of magnitude.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxlac._core import rounding
from jaxlac._core.compiling import jit_for_work, seldom_run
from jaxlac._core.placement import agreed, gathered

# The outputs move by this share of their size at first, and by half as much at this step.
FIRST_RATE, HALVED_AT = 0.05, 350
# The decay of the running means: Adam's two, and that of the sensitivities.
MOMENTUM, SQUARES, SENSITIVITIES = 0.9, 0.99, 0.9
# A direction that hardly moves the outputs is lengthened by at most this factor.
MOST_STRETCH = 10
# The trust region keeps the error of the prediction near this share of it. A step with so many
# times that error is not taken.
NONLINEARITY, REJECTED = 0.03, 4
# Its radius is relative to an array's largest entry. At a kink of the policy the prediction fails
# for any radius, so there is a least one.
LEAST_RADIUS, MOST_RADIUS = 0.01, 1e12
# A secant that stands in for a derivative has this length, in the same unit.
SECANT = 1e-3
# Whitening takes a dense Jacobian, with at most so many columns and entries.
MOST_PARAMETERS, MOST_ENTRIES = 1024, 2**25


class PolicyState(NamedTuple):
    """Vectors have an entry for each parameter."""

    count: Array  # type: ignore[assignment]
    mean: Array
    rms: Array
    """Adam's running mean and root mean square of the gradient."""
    sensitivity: Array
    """A running root mean square of the outputs' derivative."""
    magnitude: Array
    """The largest entry so far of the array that the parameter is in."""
    radius: Array
    average: Array
    """A running mean of the parameters."""
    typical: Array
    """The size of each output in a good plan."""
    whitening: tuple[Array, Array] | None
    """For a linear policy, its sensitivities and the inverse square root of their correlations."""


def _decay(count: Array) -> Array:
    """It ignores the number of steps, so that a resumed run equals an unbroken one."""
    time = count.astype(jnp.float32) / HALVED_AT
    return 1 / (1 + time**5) + 0.005 / (5 + time)


def begin(params: Any, outputs: Callable[[Any], Array], typical: np.ndarray) -> PolicyState:
    """`outputs` maps the parameters to an array of shape (scenarios, len(typical))."""
    state = _first_state(params, typical)

    def relative(x: Array) -> Array:
        return outputs(ravel_pytree(params)[1](x)) / state.typical

    return state._replace(whitening=_whitening(relative, state.average))


@jit_for_work(level=seldom_run)
def _first_state(params: Any, typical: np.ndarray) -> PolicyState:
    x, magnitude = ravel_pytree(params)[0], _magnitudes(params)
    # An array that starts at 0, such as a bias, is taken to be like the others.
    magnitude = jnp.where(magnitude > 0, magnitude, jnp.where(magnitude.any(), magnitude.max(), 1))
    sizes, radius = (jnp.asarray(given, x.dtype) for given in (typical, LEAST_RADIUS))
    zeros = jnp.zeros_like(x)
    return PolicyState(jnp.int32(0), zeros, zeros, zeros, magnitude, radius, x, sizes, None)


def update(
    gradient: Any,
    state: PolicyState,
    params: Any,
    outputs: Callable[[Any], Array],
    is_full_batch: bool,
) -> tuple[Any, PolicyState]:
    """The change of the parameters, and the next state."""
    (x, unravel), count = ravel_pytree(params), state.count
    raw, pull_back = jax.vjp(lambda x: outputs(unravel(x)), x)
    size = state.typical.astype(raw.dtype) + jnp.abs(raw)

    def predicted(step: Array) -> Array:
        """By transposing, as a policy may call a function that has no forward mode."""
        step = step.astype(x.dtype)
        try:
            return jax.linear_transpose(pull_back, raw)((step,))[0] / size
        except NotImplementedError:
            # Its backward pass is not linear: it clips gradients, say.
            share = SECANT / (jnp.abs(step) / state.magnitude).max().clip(min=SECANT)
            return (outputs(unravel(x + share * step)) - raw) / (share * size)

    # Hutchinson's estimate: with random signs, the cross terms of the sum cancel on average.
    key = jax.random.fold_in(jax.random.key(0), count)
    [probe] = pull_back(jax.random.rademacher(key, raw.shape, raw.dtype) / (size * raw.size**0.5))
    state = state._replace(
        sensitivity=_running_rms(state.sensitivity, probe, _memory(SENSITIVITIES, count, 1)),
        magnitude=jnp.maximum(state.magnitude, _magnitudes(params)),
    )
    gradient = ravel_pytree(gradient)[0]
    direction, state = _adam(_normalised(gradient, state) if is_full_batch else gradient, state)

    rate, reach = FIRST_RATE * _decay(count), state.radius * state.magnitude
    # The second term damps a parameter with little effect, which the trust region would clip.
    direction /= state.sensitivity + rate / (reach * x.size**0.5)
    length = jnp.maximum(_rms(predicted(direction)), x.size**0.5 / MOST_STRETCH)
    step = jnp.clip(-rate / length * direction, -reach, reach).astype(x.dtype)

    expected, actual = predicted(step), (outputs(unravel(x + step)) - raw) / size
    noise = rounding.KKT_ULPS * rounding.eps(raw.dtype)
    error = _rms(actual - expected) / (NONLINEARITY * _rms(expected) + noise)
    error = jnp.where(jnp.isnan(error), jnp.inf, error)
    used, least = (jnp.abs(step) / state.magnitude).max(), LEAST_RADIUS * _decay(count)
    radius = jnp.where(error > 1, used, state.radius) * jnp.clip(error**-0.5, 1 / 4, 2)
    step = jnp.where((error > REJECTED) & (used > 2 * least), 0, step)

    memory = _memory(1 - 1 / 32, count, 16)
    return unravel(step), state._replace(
        count=count + 1,
        radius=jnp.clip(radius, least, MOST_RADIUS),
        average=memory * state.average + (1 - memory) * (x + step),
    )


@jit_for_work(level=seldom_run)
def averaged(params: Any, state: PolicyState) -> Any:
    """The mean of the latest iterates, which is better than the last if they oscillate."""
    return ravel_pytree(params)[1](state.average)


def _normalised(gradient: Array, state: PolicyState) -> Array:
    """Beside a steep penalty, a few large gradients would drown the others in Adam's means.

    Not for a minibatch, where it would take weight from a rare, costly scenario.
    """
    scaled = jnp.abs(gradient) / (state.sensitivity + state.sensitivity.mean())
    length = scaled.max() * _rms(scaled / scaled.max())  # Its own squares could overflow.
    return gradient / jnp.where(length > 0, length, 1)


def _adam(gradient: Array, state: PolicyState) -> tuple[Array, PolicyState]:
    """Without an epsilon, which would have units, and without squares, which could overflow."""

    def whitened(x: Array) -> Array:
        return x if state.whitening is None else jnp.dot(state.whitening[1], x, precision="highest")

    if state.whitening is not None:
        gradient = whitened(gradient / state.whitening[0])
    momentum, memory = (_memory(most, state.count, 10) for most in (MOMENTUM, SQUARES))
    mean = momentum * state.mean + (1 - momentum) * gradient
    rms = _running_rms(state.rms, gradient, memory)
    return whitened(jnp.where(rms > 0, mean / rms, 0)), state._replace(mean=mean, rms=rms)


def _whitening(outputs: Callable[[Array], Array], x: Array) -> tuple[Array, Array] | None:
    """It undoes correlations among the features, and between one far from 0 and the intercept."""
    if not 1 < x.size <= MOST_PARAMETERS:
        return None

    def derivative(at: Array, along: Array) -> Array:
        return jax.jvp(outputs, (at,), (along,))[1]

    start, (offset, along) = (
        np.asarray(gathered(x)),
        np.random.default_rng(0).normal(size=(2, x.size)),
    )
    elsewhere, along = (y.astype(x.dtype) for y in (start + offset * (1 + np.abs(start)), along))
    # One derivative at two points shows whether it is linear, before the Jacobian is paid for.
    try:
        derivative = jit_for_work(level=seldom_run)(derivative)
        here, there = gathered([derivative(at, along) for at in (start, elsewhere)])
    except TypeError:  # It has no forward mode.
        return None
    here, there = np.asarray(here, float), np.asarray(there, float)
    noise = 1e-4 * np.abs(here).max(axis=0)
    if x.size * here.size > MOST_ENTRIES or not (np.abs(here - there) <= noise).all():
        return None
    here = np.array(gathered(jax.jit(jax.jacfwd(outputs))(x)), float).reshape(-1, x.size)
    lengths = np.linalg.norm(here, axis=0)
    columns = here / (lengths := np.where(lengths > 0, lengths, 1))
    values, vectors = np.linalg.eigh(columns.T @ columns)
    # A direction with no effect, as when indicators add up to the intercept, is left as it is.
    values = np.where(values > (rounding.KKT_ULPS * rounding.eps(np.float32)) ** 2, values, 1)
    root = agreed(vectors / np.sqrt(values) @ vectors.T)
    return jnp.asarray(lengths, x.dtype), jnp.asarray(root, x.dtype)


def _magnitudes(params: Any) -> Array:
    largest = functools.partial(jnp.max, initial=0)
    return ravel_pytree(jax.tree.map(lambda x: jnp.full_like(x, largest(jnp.abs(x))), params))[0]


def _memory(most: float, count: Array, share: int) -> Array:
    """The decay of a running mean that looks back over no more than 1 / share of the run."""
    return jnp.minimum(most, 1 - 1 / (1 + count.astype(jnp.float32) / share))


def _running_rms(old: Array, new: Array, memory: Array) -> Array:
    return jnp.hypot(memory**0.5 * old, (1 - memory) ** 0.5 * new)


def _rms(x: Array) -> Array:
    return jnp.sqrt((x**2).mean())
