"""A store, as users write it."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxlac._core.arrays import Shape, as_leaf
from jaxlac._core.pytree import Pytree, static


class _Default(int):
    """Tells the default start from a 0 that was given."""


_EMPTY = _Default(0)


class Storage(Pytree):
    """A store with `stock[t] = retention[t] * stock[t - 1] + inflow[t] + y[t]`, for `solve`.

    `None` means no such bound, and any bound may be infinite. `start` and `end` broadcast to
    (*batch,), and the other arrays to (*batch, n). Values are checked by `solve`.

    Attributes:
        lower: The least y, the flow into the store. A negative flow is taken out.
        upper: The greatest y.
        stock_lower: The least stock after each step. Below 0 the stock is a backlog.
        stock_upper: The greatest stock after each step.
        start: The stock before the first step. It need not be within the bounds.
        end: The stock after the last step; free if None.
        inflow: What arrives in each step, whatever y is. Demand is a negative inflow.
        retention: The share of the stock that is kept through each step: above 0, and at most 1.
        cyclic: Whether the start is chosen too, and equals the last stock.

    Raises:
        ValueError: `cyclic` is given together with `start` or `end`, or is not True or False.

    >>> battery = jl.Storage(-1, 1, stock_upper=2, retention=0.5)
    >>> print(jl.solve(jl.costs.Linear([1, 1, 6]), battery).stock)
    [1.  1.5 0. ]
    """

    lower: Any = None
    upper: Any = None
    stock_lower: Any = 0
    stock_upper: Any = None
    start: Any = _EMPTY
    end: Any = None
    inflow: Any = 0
    retention: Any = 1
    cyclic: bool = static(default=False)

    def __post_init__(self) -> None:
        if not isinstance(self.cyclic, bool | np.bool_):
            raise ValueError(f"cyclic must be True or False, not {self.cyclic!r}")
        fields = vars(self)
        if self.start is _EMPTY:
            fields["start"] = None if self.cyclic else 0
        for name in ("start", "end") if self.cyclic else ():
            if fields[name] is not None:
                raise ValueError(
                    f"a cyclic store chooses its start, and ends there, so it takes no {name}. To "
                    "start and end on a given stock, give that as start and end, without cyclic"
                )
        for name in ("inflow", "retention", *(() if self.cyclic else ("start",))):
            if fields[name] is None:
                raise ValueError(f"{name} must be a number or an array, not None")
        # pandas labels are matched by name, and `train` has a start too, along another axis.
        names = {name: f"the store's {name}" for name in ("start", "end")}
        fields.update({name: as_leaf(x, names.get(name, name)) for name, x in fields.items()})
        fields["cyclic"] = bool(self.cyclic)

    def _shapes(self) -> dict[str, Shape]:
        """The shape that each given array takes part in broadcasting with."""
        shapes = {name: jnp.shape(x) for name, x in vars(self).items() if x is not None}
        for name in ("start", "end"):
            if shapes.get(name):
                shapes[f"{name} (one for each member)"] = (*shapes.pop(name), 1)
        return shapes
