"""Random convex callables, and an oracle for them in extended precision.

A coordinate's cost is a sum of pieces, each with its own weight, shift and scale. A piece is
written twice: as a user would in JAX, and as its slope from the right in NumPy's long double.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import jaxlac as jl

WIDE = np.longdouble
relu = jax.nn.relu

# Of x = (y - shift) * scale, on the whole line.
ANYWHERE = {
    "square": (lambda x: x**2 / 2, lambda x: x),
    "quartic": (lambda x: x**4 / 4, lambda x: x**3),
    "root": (lambda x: jnp.abs(x) ** 1.25, lambda x: 1.25 * np.sign(x) * np.abs(x) ** 0.25),
    "exp": (jnp.exp, np.exp),
    "softplus": (jax.nn.softplus, lambda x: 1 / (1 + np.exp(-x))),
    "hyperbola": (lambda x: jnp.sqrt(x**2 + 2**-20), lambda x: x / np.sqrt(x**2 + 2**-20)),
    "abs": (jnp.abs, lambda x: np.where(x >= 0, 1, -1)),
    "hinge": (lambda x: jnp.maximum(x, 0), lambda x: x >= 0),
    "tariff": (lambda x: 3 * relu(x) - 2 * relu(-x), lambda x: np.where(x >= 0, 3, 2)),
    "huber": (
        lambda x: jnp.where(jnp.abs(x) < 0.25, 2 * x**2, jnp.abs(x) - 0.125),
        lambda x: np.clip(4 * x, -1, 1),
    ),
}
# Of the distance x from a bound, times the scale. The slope is infinite at 0.
AT_A_BOUND = {
    "barrier": (lambda x: -jnp.log(x), lambda x: -1 / x),
    "reciprocal": (lambda x: 1 / x, lambda x: -1 / x**2),
    "entropy": (lambda x: x * jnp.log(x), lambda x: np.log(x) + 1),
    "sqrt": (lambda x: -jnp.sqrt(x), lambda x: -0.5 / np.sqrt(x)),
}


@dataclasses.dataclass(frozen=True)
class Formula:
    """The pieces, each with where it sits: 0 anywhere, +1 on the lower bound, -1 on the upper."""

    pieces: tuple[tuple[str, int], ...]

    @classmethod
    def draw(cls, rng):
        inner = rng.choice(list(ANYWHERE), rng.integers(0, 3))
        walls = [(str(rng.choice(list(AT_A_BOUND))), s) for s in (1, -1) if rng.random() < 0.6]
        pieces = (*((str(name), 0) for name in inner), *walls)
        return cls(pieces) if pieces else cls.draw(rng)

    def problems(self, rng, rows, n, dtype, one_sided=False):
        """The cost's arrays, and a set with room inside it. Half the rows have round numbers."""
        coarse = rng.random((rows, 1)) < 0.5

        def draw(low, high):
            x = rng.uniform(low, high, (rows, n))
            return np.where(coarse, np.round(4 * x) / 4, x)

        unit = 2.0 ** rng.choice([0, 0, -10, 10], (rows, 1))
        lower = draw(-2, 2) * unit
        upper = lower + draw(0.5, 3) * unit
        sums = np.cumsum(lower + draw(0.2, 0.8) * (upper - lower), axis=-1)
        bounds = {"lower": lower, "upper": upper, "prefix_upper": sums + draw(0, 2) * unit}
        if not one_sided:
            bounds["prefix_lower"] = sums - draw(0, 2) * unit
        if rng.random() < 0.5:
            bounds["total"] = sums[:, -1]
        faintest = -6 if dtype == np.float32 else -12
        terms = [
            (
                10 ** rng.uniform(faintest if side else -2, 1, (rows, 1)) * draw(0.5, 2),
                {0: lower + draw(0, 1) * (upper - lower), 1: lower, -1: upper}[side],
                draw(0.5, 2) / unit,
            )
            for _, side in self.pieces
        ]
        return jax.tree.map(dtype, ((draw(-3, 3) / unit, terms), bounds))

    def cost(self, arrays, y):
        total = arrays[0] * y
        for (name, side), (weight, shift, scale) in zip(self.pieces, arrays[1], strict=True):
            x = (shift - y if side < 0 else y - shift) * scale
            total += weight * (ANYWHERE | AT_A_BOUND)[name][0](x)
        return total

    def slope(self, arrays, y):
        """In long double, with the size of its terms."""
        linear, terms = jax.tree.map(WIDE, arrays)
        parts = [linear]
        for (name, side), (weight, shift, scale) in zip(self.pieces, terms, strict=True):
            x = (shift - y if side < 0 else y - shift) * scale
            with np.errstate(divide="ignore"):
                parts.append((side or 1) * weight * scale * (ANYWHERE | AT_A_BOUND)[name][1](x))
        return sum(parts), sum(map(np.abs, parts))

    def solve(self, arrays, bounds, backend):
        def member(arrays, bounds):
            return jl.solve(
                lambda y: self.cost(arrays, y), jl.Constraints(**bounds), backend=backend
            )

        return jax.vmap(member)(arrays, bounds)


def is_optimal(formula, arrays, bounds, y, ulps):
    """Whether each row is feasible, and levels exist that make it optimal, all to `ulps` epsilons.

    Only y is used. The levels that a coordinate allows are its slopes within that distance. They
    are carried from the last coordinate to the first, and may change only across a tight prefix.
    """
    share, y = ulps * np.finfo(y.dtype).eps, WIDE(y)
    lower, upper, high = (WIDE(bounds[name]) for name in ("lower", "upper", "prefix_upper"))
    low = WIDE(bounds.get("prefix_lower", high - np.inf))
    if "total" in bounds:
        low[:, -1] = high[:, -1] = bounds["total"]
    reach = share * np.maximum(np.abs(y), np.abs(y).mean(-1, keepdims=True)) + 1e-30
    sums, slack = np.cumsum(y, -1), share * np.abs(y).sum(-1, keepdims=True) + 1e-30
    good = ((y >= lower) & (y <= upper) & (sums >= low - slack) & (sums <= high + slack)).all(-1)

    def limit(side):
        point = np.clip(y + side * reach, lower, upper)
        slope, terms = formula.slope(arrays, point)
        with np.errstate(invalid="ignore"):
            widened = slope + side * share * terms
        return np.where(point == (upper if side > 0 else lower), side * np.inf, widened)

    floors, ceilings, least, most = limit(-1), limit(1), 0, 0
    for k in reversed(range(y.shape[-1])):
        least = np.where(sums[:, k] >= high[:, k] - slack[:, 0], -np.inf, least)
        most = np.where(sums[:, k] <= low[:, k] + slack[:, 0], np.inf, most)
        least, most = np.maximum(least, floors[:, k]), np.minimum(most, ceilings[:, k])
        good &= least <= most
    return good
