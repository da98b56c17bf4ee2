"""Tables of numbers, as text and as HTML."""

import html
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxlac._core.placement import own_part

MOST_ROWS = 24


class PrintedTable(NamedTuple):
    """A row for each label, by default 0, 1 and so on. A long table shows only its two ends."""

    heading: str
    labels: Sequence[Any] | None
    columns: Mapping[str, Sequence[str]]

    def rows(self) -> list[tuple[str, ...]]:
        count = len(next(iter(self.columns.values())))
        cells = [[self.heading, *map(str, self.labels or range(count))]]
        cells += [[name, *column] for name, column in self.columns.items()]
        if count > MOST_ROWS:
            cells = [[*x[: 1 + MOST_ROWS // 4], "...", *x[-(MOST_ROWS // 4) :]] for x in cells]
        return list(zip(*cells, strict=True))

    def __str__(self) -> str:
        rows = self.rows()
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        padded = ([name.ljust(first), *map(str.rjust, numbers, widths)] for name, *numbers in rows)
        return "\n".join("  " + "  ".join(row) for row in padded)

    def html(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            name, *others = map(html.escape, cells)
            return f"<tr><th>{name}</th>{''.join(f'<{tag}>{x}</{tag}>' for x in others)}</tr>"

        head, *body = self.rows()
        lines = "".join(row(cells, "td") for cells in body)
        return f"<table><thead>{row(head, 'th')}</thead><tbody>{lines}</tbody></table>"


def numbers(values: Any, digits: int = 5, beside: Any = ()) -> list[str]:
    """With the decimals that give the largest finite entry, here or `beside`, so many digits."""
    values = own_part(values).astype(float)
    sizes = np.abs(np.append(values, beside))
    largest = sizes.max(where=np.isfinite(sizes), initial=0)
    decimals = max(digits - 1 - int(np.floor(np.log10(largest))), 0) if largest else 0
    return [f"{x:z.{decimals}f}" for x in values]


def table(heading: str, labels: Any, columns: Mapping[str, Any], digits: int = 5) -> str:
    """As text, with the decimals that suit each column."""
    return str(PrintedTable(heading, labels, {k: numbers(x, digits) for k, x in columns.items()}))
