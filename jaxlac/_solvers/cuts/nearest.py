"""The point nearest to 0 of a polyhedron in a box, or the proof that there is none. In NumPy."""

import contextlib
from typing import NamedTuple

import numpy as np
import scipy

# A residual this small leaves no digits for the point: the rows conflict, or very nearly.
CONFLICT = 1e-7
# Rows that are found broken join the working set this many at a time, the worst first.
JOINING = 16
# A row has length 1, so this is the share of the point's length by which it may be broken.
SLACK = 1e-9


class Nearest(NamedTuple):
    point: np.ndarray
    """After a conflict only its direction means anything."""
    weights: np.ndarray
    """The rows' multipliers, up to a factor."""
    conflict: bool


def unit_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows with length 1 or 0, and what they were divided by."""
    lengths = np.linalg.norm(rows, axis=1)
    lengths = np.where(lengths > 0, lengths, lengths.max(initial=0) or 1)
    return rows / lengths[:, None], lengths


def nearest(
    rows: np.ndarray,
    limits: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    guess: np.ndarray,
    working: np.ndarray | None = None,
) -> Nearest:
    """The shortest z with `rows @ z <= limits` and `low <= z <= high`. Rows have length 1 or 0.

    Most coordinates keep the role that they had at `guess`, and the rows that bind are mostly among
    `working`, which spares work. A coordinate goes from free to held at a bound, to released, to
    having its bounds as rows, and never back. Rows only join. So the loop ends.
    """
    held = (guess >= high).astype(int) - (guess <= low)
    released, listed = np.zeros((2, len(guess)), bool)
    working = limits < 0 if working is None else working.copy()
    while True:
        found, unprojected = _restricted(rows, limits, low, high, held, listed, working)
        z = found.point
        leaving = ((held < 0) & (unprojected > low) | (held > 0) & (unprojected < high)) & (
            low < high
        )
        outside = ((z > high).astype(int) - (z < low)) * (~listed & (not found.conflict))
        excess = np.where(working | found.conflict, 0, rows @ z - limits)
        broken = np.argsort(-excess)[: min(JOINING, (excess > SLACK * np.linalg.norm(z)).sum())]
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
) -> tuple[Nearest, np.ndarray]:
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
    return Nearest(z, weights, found.conflict), -weights @ rows


def _least_distance(rows: np.ndarray, limits: np.ndarray) -> Nearest:
    """Lawson and Hanson's reduction to non-negative least squares."""
    unit = -limits.min(initial=0)
    if unit == 0:
        return Nearest(np.zeros(rows.shape[1]), np.zeros(len(rows)), False)
    narrow = np.linalg.qr(rows.T, mode="r") if rows.shape[1] > 2 * len(rows) else rows.T
    lengths = np.hypot(1, limits / unit)
    system = np.vstack([narrow, -limits / unit]) / lengths
    last = np.append(np.zeros(len(narrow)), 1)
    weights = _non_negative_least_squares(system, last)
    residual = float(np.linalg.norm(system @ weights - last))
    weights *= unit / lengths / max(residual, CONFLICT**2) ** 2
    return Nearest(-weights @ rows, weights, residual < CONFLICT)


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
