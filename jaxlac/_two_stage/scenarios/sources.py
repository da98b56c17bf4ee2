"""Drawing batches of scenarios from an array or a sampler."""

from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlac._core.labels import labelled_like, require_one_order
from jaxlac._core.placement import on_device, replicated
from jaxlac._core.pytree import Pytree, static
from jaxlac._jax_internals.jaxprs import Jaxpr, Literal
from jaxlac._tracing.fingerprint import fingerprint
from jaxlac._two_stage.scenarios.scenarios import Scenarios, as_scenarios, check_values


class Sampler(Pytree):
    function: Any
    program: Hashable = static()
    """What the function computes just now. None if it must be called afresh for each batch."""

    def __call__(self, key: Array, count: int) -> Any:
        return self.function(key, count)


def as_source(yields: Any, key: Array, count: int, partners: Any) -> Any:
    """A pytree that `draw` takes: checked scenarios, or a `Sampler`.

    `partners` are the arrays whose labels those of the scenarios must agree with.
    """
    if not callable(yields):
        scenarios = as_scenarios(yields)
        require_one_order((partners, scenarios))
        check_values(scenarios)
        return _on_device(scenarios)
    function = (
        yields if isinstance(yields, jax.tree_util.Partial) else jax.tree_util.Partial(yields)
    )
    program = _program(function, key, count)
    if program is None or program != _program(function, key, count):
        require_one_order((partners, as_scenarios(function(key, count))))
        return Sampler(function, None)
    require_one_order(partners)
    return Sampler(function, program)


def _on_device(scenarios: Scenarios) -> Scenarios:
    return jax.tree.map(
        lambda x: x if isinstance(x, Array) else labelled_like(x, on_device(x)), scenarios
    )


def is_traceable(source: Any) -> bool:
    return not isinstance(source, Sampler) or source.program is not None


def _program(function: Any, key: Array, count: int) -> Hashable:
    """None for a sampler that tracing would break, or freeze: one that draws with NumPy, say."""
    from_numpy: list[bool] = []

    def sample(key: Array, function: Any) -> Any:
        leaves = jax.tree.leaves(as_scenarios(function(key, count)))
        from_numpy.extend(isinstance(leaf, np.ndarray) for leaf in leaves)
        return leaves

    try:
        traced = jax.make_jaxpr(sample)(key, function)
    except Exception:
        # If the sampler is itself at fault, the plain call that follows will say so.
        return None
    return fingerprint(traced) if _uses_key(traced.jaxpr) and not any(from_numpy) else None


def _uses_key(jaxpr: Jaxpr) -> bool:
    random = {jaxpr.invars[0]}

    def any_random(atoms: Any) -> bool:
        return any(not isinstance(x, Literal) and x in random for x in atoms)

    for eqn in jaxpr.eqns:
        if any_random(eqn.invars):
            random.update(eqn.outvars)
    return any_random(jaxpr.outvars)


def is_whole(source: Any, count: int) -> bool:
    return not callable(source) and len(source.yields) <= count


def draw(source: Any, key: Array, count: int) -> Scenarios:
    """`count` scenarios, or all of an array that has no more."""
    return select_batch(source, random_numbers(source, key, count), count)


def random_numbers(source: Any, key: Array, count: int) -> Any:
    """For `select_batch`: a sampler's key, or for an array uniform numbers or indices."""
    if callable(source) or is_whole(source, count):
        return key
    if source.probabilities is not None:
        return jax.random.uniform(key, (count,))
    available = len(source.yields)
    return jax.random.randint(
        key, (count,), 0, available if available % count else available // count
    )


def select_batch(source: Any, drawn: Any, count: int) -> Scenarios:
    if callable(source):
        scenarios = _on_device(as_scenarios(source(drawn, count)))
        if len(scenarios.yields) != count:
            raise ValueError(f"the sampler gave {len(scenarios.yields)} scenarios, not {count}")
        return scenarios
    if is_whole(source, count):
        return source
    if source.probabilities is not None:
        return replicated(_by_probability)(source, drawn)
    if len(source.yields) % count:
        return jax.tree.map(lambda x: x[drawn], source)

    # One from each run of neighbours: less variance, and no scenario leaves its device.
    def pick(x: Array) -> Array:
        runs = x.reshape(count, len(x) // count, *x.shape[1:])
        placed = drawn + jnp.zeros_like(runs[(slice(None), *[0] * x.ndim)], drawn.dtype)
        return jax.vmap(lambda run, i: run[i])(runs, placed)

    return jax.tree.map(pick, source)


def _by_probability(source: Any, uniform: Array) -> Scenarios:
    """Equally likely scenarios: one from each of `len(uniform)` equal parts of the probability."""
    ends, count = jnp.cumsum(jnp.asarray(source.probabilities, float)), len(uniform)
    chosen = jnp.searchsorted(ends, ends[-1] * (jnp.arange(count) + 1 - uniform) / count)
    return jax.tree.map(lambda x: x[chosen], source._replace(probabilities=None))


def as_key(key: Any) -> Array:
    if not isinstance(key, Array | np.ndarray):
        raise ValueError(f"key must be a JAX random key such as jax.random.key(0), not {key!r}")
    return key  # type: ignore[return-value]
