"""`nearest` in NumPy, by non-negative least squares: for many coordinates, or with no kernel."""

import contextlib
from typing import NamedTuple

import numpy as np
import scipy

from jaxlac._core.rounding import NEAREST_SLACK

# A residual this small leaves no digits for the point: the rows conflict, or very nearly.
CONFLICT = 1e-7
# Rows that are found broken join the working set this many at a time, the worst first.
JOINING = 16


class _Found(NamedTuple):
    point: np.ndarray
    weights: np.ndarray
    conflict: bool


def solve(
    rows: np.ndarray,
    limits: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    guess: np.ndarray | None = None,
    working: np.ndarray | None = None,
) -> _Found:
    """Rows have length 1 or 0.

    Most coordinates keep the role that they had at `guess`, and the rows that bind are mostly among
    `working`, which spares work. A coordinate goes from free to held at a bound, to released, to
    having its bounds as rows, and never back. Rows only join. So the loop ends.
    """
    if not np.isfinite(rows).all() or not (limits > -np.inf).all():
        return _Found(np.zeros(len(low)), np.zeros(len(rows)), True)
    guess = np.zeros(len(low)) if guess is None else guess
    held = (guess >= high).astype(int) - (guess <= low)
    released, listed = np.zeros((2, len(guess)), bool)
    working = limits < 0 if working is None else working & (limits < np.inf)
    while True:
        found, unprojected = _restricted(rows, limits, low, high, held, listed, working)
        z = found.point
        leaving = ((held < 0) & (unprojected > low) | (held > 0) & (unprojected < high)) & (
            low < high
        )
        outside = ((z > high).astype(int) - (z < low)) * (~listed & (not found.conflict))
        excess = np.where(working | found.conflict, 0, rows @ z - limits)
        broken = np.argsort(-excess)[
            : min(JOINING, (excess > NEAREST_SLACK * np.linalg.norm(z)).sum())
        ]
        if not (leaving.any() or outside.any() or broken.size):
            return found
        listed |= released & (outside != 0)
        held = np.where(leaving, 0, held + outside * ~released)
        released |= leaving
        working[broken] = True


def _restricted(
    rows: np.ndarray,
    limits: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    held: np.ndarray,
    listed: np.ndarray,
    working: np.ndarray,
) -> tuple[_Found, np.ndarray]:
    """The answer with these roles, and where the rows would push each coordinate, if free."""
    free, active = held == 0, rows[working]
    z = np.where(free, 0, np.where(held < 0, low, high))
    below, above = (np.flatnonzero(listed & np.isfinite(bound)) for bound in (low, high))
    columns = np.flatnonzero(free)
    box = [sign * (i[:, None] == columns) for sign, i in ((-1.0, below), (1.0, above))]
    matrix = np.vstack([active[:, free], *box])
    found = _least_distance(
        matrix, np.concatenate([limits[working] - active @ z, -low[below], high[above]])
    )
    z[free] = found.point
    weights = np.zeros(len(rows))
    weights[working] = found.weights[: len(active)]
    return _Found(z, weights, found.conflict), -weights @ rows


def _least_distance(rows: np.ndarray, limits: np.ndarray) -> _Found:
    """Lawson and Hanson's reduction to non-negative least squares."""
    unit = -limits.min(initial=0)
    if unit == 0:
        return _Found(np.zeros(rows.shape[1]), np.zeros(len(rows)), False)
    narrow = np.linalg.qr(rows.T, mode="r") if rows.shape[1] > 2 * len(rows) else rows.T
    lengths = np.hypot(1, limits / unit)
    system = np.vstack([narrow, -limits / unit]) / lengths
    last = np.append(np.zeros(len(narrow)), 1)
    weights = _non_negative_least_squares(system, last)
    residual = float(np.linalg.norm(system @ weights - last))
    weights *= unit / lengths / max(residual, CONFLICT**2) ** 2
    return _Found(-weights @ rows, weights, residual < CONFLICT)


def _non_negative_least_squares(matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Even if no routine finishes, the weights are not negative, so a bound from them holds."""
    from scipy import optimize  # This import is slow, and most programs never need it.

    steps = 30 * matrix.shape[1]
    # In SciPy 1.14 `nnls` solves the normal equations, which are singular for nearly equal cuts.
    if np.lib.NumpyVersion(scipy.__version__) >= "1.15.0":
        with contextlib.suppress(RuntimeError, np.linalg.LinAlgError):
            return optimize.nnls(matrix, target, maxiter=steps)[0]
    with np.errstate(all="ignore"):
        found = optimize.lsq_linear(matrix, target, (0, np.inf), "bvls", 1e-15, max_iter=steps)
    return np.maximum(np.nan_to_num(found.x), 0)
