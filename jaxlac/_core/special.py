"""The functions that distributions need.

A kernel has its own form of each function here whose name starts with `jaxlac_`, and knows it by
that name in a jaxpr. A custom rule keeps the name there through differentiation.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.scipy import special

from jaxlac._core import rounding

ROOT_TWO_PI = math.sqrt(2 * math.pi)
# The first five terms of Temme's expansion (DLMF 8.12), as series in eta.
# fmt: off
TEMME = (
    (-1 / 3, 1 / 12, -2 / 135, 1 / 864, 1 / 2835, -139 / 777600, 1 / 25515, -571 / 261273600,
     -1.85406221071516e-06, 8.296711340953087e-07, -1.7665952736826078e-07),
    (-1 / 540, -1 / 288, 1 / 378, -77 / 77760, 1 / 4860, -1 / 2488320, -1.8098550334489977e-05,
     7.64916091608111e-06, -1.6120900894563446e-06),
    (25 / 6048, -139 / 51840, 1 / 1296, 1 / 497664, -6199 / 57736800, 5531 / 104509440),
    (0.0006494341563786008, 0.00022947209362139917, -0.0004691894943952557, 0.000267720632062839),
    (-0.0008618882909167117, 0.0007840392217200666),
)
# fmt: on
# From this shape on, for a dtype of that many bits, the first term left out is below rounding.
LARGE_SHAPE = {32: 16, 64: 200}
# Of log Gamma, in odd powers of 1 / shape. From a shape of 16 on, the next term is 1e-16.
STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)


def normal_cdf(x: Array) -> Array:
    return jax.lax.erfc(x * -math.sqrt(0.5)) / 2


def normal_pdf(x: Array) -> Array:
    return jnp.exp(x * x * -0.5) * (1 / ROOT_TWO_PI)


@jax.custom_jvp
def jaxlac_normal_quantile(chance: Array) -> Array:
    return special.ndtri(chance)


jaxlac_normal_quantile.defjvps(lambda d, x, _: d / normal_pdf(x))


@jax.custom_jvp
def jaxlac_roundoff(x: Array) -> Array:
    """An ulp of x in the arithmetic at hand, which in a kernel can be finer than x's dtype."""
    return rounding.eps(x.dtype) * jnp.abs(x)


jaxlac_roundoff.defjvps(lambda d, *_: 0 * d)


def upper_gamma(shape: Any, x: Array) -> Array:
    """The chance that a gamma variable of scale 1 exceeds x >= 0."""
    return jaxlac_upper_gamma(*_alike(shape, x))


def lower_gamma(shape: Array, x: Any) -> Array:
    """One minus that, with all its digits where it is small."""
    return jaxlac_lower_gamma(*_alike(shape, x))


def _alike(shape: Any, x: Any) -> tuple[Array, Array]:
    zeros = jnp.zeros_like(shape + x)
    return shape + zeros, x + zeros


@jax.custom_jvp
def jaxlac_upper_gamma(shape: Array, x: Array) -> Array:
    return _gamma_tail(shape, x, 1)


@jax.custom_jvp
def jaxlac_lower_gamma(shape: Array, x: Array) -> Array:
    return _gamma_tail(shape, x, -1)


def _tail_tangent(side: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (shape, x), (d_shape, d_x) = primals, tangents
    positive, change = jnp.where(x > 0, x, 1), jnp.zeros_like(x)
    if not isinstance(d_x, SymbolicZero):
        change -= side * gamma_weight(shape, positive) / positive * d_x
    if not isinstance(d_shape, SymbolicZero):
        change += jax.jvp(lambda a: _gamma_tail(a, positive, side), (shape,), (d_shape,))[1]
    tail = jaxlac_upper_gamma if side > 0 else jaxlac_lower_gamma
    return tail(shape, x), jnp.where(x > 0, change, 0)


jaxlac_upper_gamma.defjvp(functools.partial(_tail_tangent, 1), symbolic_zeros=True)
jaxlac_lower_gamma.defjvp(functools.partial(_tail_tangent, -1), symbolic_zeros=True)


@functools.partial(jax.jit, static_argnums=2)
def _gamma_tail(shape: Array, x: Array, side: int) -> Array:
    """JAX's own loses about shape * log(shape) ulps, so a large shape takes the expansion.

    Its series need |eta| < 1. Beyond that the tail is too small for JAX's error to matter.
    """
    large = (shape > LARGE_SHAPE[jnp.finfo(x.dtype).bits]) & (x > shape / 3) & (x < 2 * shape)
    small = (special.gammaincc if side > 0 else special.gammainc)(jnp.where(large, 1, shape), x)
    a = jnp.where(large, shape, 1)
    eta = _eta(a, jnp.where(large, x, 1))
    terms = [_series(term, eta) for term in TEMME]
    score = eta * jnp.sqrt(a)
    correction = _series(terms, 1 / a) * normal_pdf(score) / jnp.sqrt(a)
    return jnp.where(large, normal_cdf(-side * score) + side * correction, small)


@jax.jit
def gamma_weight(shape: Any, x: Array) -> Array:
    """`x**shape * exp(-x) / Gamma(shape)`, for x > 0."""
    large = shape >= 16
    a = jnp.where(large, shape, 16)
    stirling = _series(STIRLING, 1 / (a * a)) / a
    about_the_mode = jnp.log(a / (2 * math.pi)) / 2 - a * _eta(a, x) ** 2 / 2 - stirling
    return jnp.exp(
        jnp.where(large, about_the_mode, shape * jnp.log(x) - x - special.gammaln(shape))
    )


def _eta(a: Array, x: Array) -> Array:
    """The root of 2 (x / a - 1 - log(x / a)) with the sign of x - a. It is smooth at x = a."""
    s = (x - a) / (x + a)
    near = s * s < 0.04
    s, ratio = jnp.where(near, s, 0), jnp.where(near, 2, x / a)
    # Near it, log(x / a) is 2 atanh(s), whose leading term cancels exactly.
    atanh_rest = _series([1 / k for k in range(3, 27, 2)], s * s)
    far = jnp.sign(ratio - 1) * jnp.sqrt(2 * (ratio - 1 - jnp.log(ratio)))
    return jnp.where(near, 2 * s * jnp.sqrt(1 / (1 - s) - s * atanh_rest), far)


def _series(coefficients: Any, x: Array) -> Array:
    return functools.reduce(lambda total, c: total * x + c, reversed(coefficients))
