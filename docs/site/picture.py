"""Draw the README's picture from the README's first example: `python docs/site/picture.py`."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

ROOT = Path(__file__).parents[2]

if __name__ == "__main__":
    names: dict[str, Any] = {}
    exec(
        re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[0], names
    )
    price, y = np.asarray(names["price"]), np.asarray(names["trade"](names["price"], 2.0).y)
    edges = np.arange(len(y) + 1)
    figure = Figure(figsize=(9, 2.3), layout="constrained")
    given, chosen, total = figure.subplots(1, 3, sharex=True)
    given.stairs(price, edges, baseline=None, color="C1", linewidth=2)
    given.set(title="given: the price of energy", ylim=(0, None))
    chosen.bar(edges[:-1] + 0.5, y, color="C0")
    chosen.set(title="found: y, bought or sold", yticks=[-1, 0, 1])
    total.plot(edges, np.append(0, y.cumsum()), color="C0", linewidth=2)
    total.set(
        title="its running total: the charge", yticks=[0, 1, 2], yticklabels=["empty", "1", "full"]
    )
    for ax, bounds in ((chosen, (-1, 1)), (total, (0, 2))):
        ax.hlines(bounds, 0, len(y), color="C3", linestyle="--", linewidth=1)
    for ax in (given, chosen, total):
        ax.set(xlabel="hour")
        ax.title.set_fontsize(10)
    figure.savefig(ROOT / "docs" / "battery.png", dpi=100)
