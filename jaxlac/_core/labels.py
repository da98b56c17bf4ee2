"""pandas objects: their numbers, and the labels that say whether those line up."""

import contextlib
import itertools
import traceback
import weakref
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

T = TypeVar("T")
ROWS, COORDINATES, ENTRIES, UNKNOWN = range(4)


class Axis(NamedTuple):
    name: str
    """The name of the argument that has this axis."""
    role: int
    labels: Any


# By the identity of each living array, so that arrays stay plain and pytrees keep their structure.
_axes: dict[int, list[Axis]] = {}


def from_table(table: Any, name: str) -> np.ndarray:
    """The numbers of a Series or a DataFrame, whose labels are remembered."""
    array = table.to_numpy()
    if array.dtype.kind not in "biufc":
        array = _numbers(table, name)
    return _remember(array.view(), _axes_of(table, name))


def _numbers(table: Any, name: str) -> np.ndarray:
    """Nullable and mixed columns hold numbers as objects. A missing one becomes NaN."""
    columns = table.items() if hasattr(table, "columns") else [(None, table)]
    for label, column in columns:
        present = column.dropna()
        if strange := [x for x in present if not isinstance(x, int | float | np.number | np.bool_)]:
            where = "" if label is None else f" in column {label!r}"
            raise ValueError(f"{name} must hold numbers only, but has {strange[0]!r}{where}")
    return table.astype(object).where(table.notna(), np.nan).to_numpy(float)


def _axes_of(table: Any, name: str) -> list[Axis]:
    """Most arguments have their coordinates last. These are the exceptions."""
    axes = getattr(table, "axes", [])
    roles: dict[str, tuple[tuple[int | None, ...], ...]] = {
        "args": ((UNKNOWN,), (UNKNOWN, UNKNOWN)),
        "data": ((ROWS,), (ROWS, COORDINATES)),
        "features": ((ROWS,), (ROWS, None)),
        "samples": ((None,), (None, COORDINATES)),
        "values": ((ENTRIES,), (ENTRIES, COORDINATES)),
        "probabilities": ((ENTRIES,), (ENTRIES, COORDINATES)),
        "breakpoints": ((None,), (None, COORDINATES)),
        "slopes": ((None,), (None, COORDINATES)),
        "the scenarios' probabilities": ((ROWS,), (None, None)),
        "usage": ((COORDINATES,), (ENTRIES, COORDINATES)),
        "available": ((ENTRIES,), (None, None)),
        **dict.fromkeys(("total", "the store's start", "the store's end"), ((ROWS,), (None, ROWS))),
    }
    of_series, of_frame = roles.get(name, ((COORDINATES,), (ROWS, COORDINATES)))
    pairs = zip(of_series if len(axes) == 1 else of_frame, axes, strict=False)
    return [Axis(name, role, labels) for role, labels in pairs if role is not None]


def _remember(array: T, axes: list[Axis]) -> T:
    if axes:
        _axes[id(array)] = axes
        weakref.finalize(array, _axes.pop, id(array), None)
    return array


def labelled_like(source: Any, result: T) -> T:
    return _remember(result, _axes.get(id(source), []))


def labels_of(array: Any, role: int) -> list[Any]:
    """Those of its axis with this role. There are none unless it came from pandas."""
    return next((list(x.labels) for x in _axes.get(id(array), []) if x.role == role), [])


def require_one_order(inputs: Any) -> None:
    """Arrays are paired by position, which is surely wrong if their labels are a permutation."""
    if not _axes:
        return
    axes = [axis for leaf in jax.tree.leaves(inputs) for axis in _axes.get(id(leaf), [])]
    for one, other in itertools.combinations(axes, 2):
        paired = one.role == other.role or UNKNOWN in (one.role, other.role)
        if not paired or len(one.labels) != len(other.labels) or one.labels.equals(other.labels):
            continue
        pairs = zip(one.labels, other.labels, strict=True)
        clash = next(((i, a, b) for i, (a, b) in enumerate(pairs) if a != b), None)
        if clash and Counter(one.labels) == Counter(other.labels):
            raise ValueError(
                f"{one.name} and {other.name} have the same labels in different orders: at "
                f"position {clash[0]} they have {clash[1]!r} and {clash[2]!r}. Arrays are "
                "paired by position, so put both in one order, for example with reindex"
            )


@contextlib.contextmanager
def explaining_pandas(name: str) -> Iterator[None]:
    """Around a user's function that is being traced, where a Series gives obscure errors."""
    try:
        yield
    except (TypeError, ValueError, NotImplementedError) as error:
        if not _met_pandas(error):
            raise
        raise ValueError(
            f"{name} computes with a pandas Series or DataFrame, which JAX cannot trace. Convert "
            "it first, with .to_numpy()"
        ) from error


def _met_pandas(error: BaseException) -> bool:
    """Whether pandas was at work, or JAX has refused one of its types."""
    frames = traceback.walk_tb(error.__traceback__)
    if any(frame.f_globals.get("__name__", "").startswith("pandas.") for frame, _ in frames):
        return True
    return any(word in str(error) for word in ("'pandas.", "'Series'", "'DataFrame'"))
