"""The benchmark's plot."""

from pathlib import Path

from matplotlib.figure import Figure

from .timing import duration


def save(times: dict[str, dict[str, float]], path: Path) -> None:
    """One panel for each shape, one bar for each solver."""
    names = [name for name in next(iter(times.values())) if "one-sided" not in name]
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    axes = figure.subplots(1, len(times), sharey=True)
    for ax, (label, column) in zip(axes, times.items(), strict=True):
        shown = [name for name in names if name in column]
        seconds = [column[name] for name in shown]
        colours = [
            "C0" if "jaxlac" in name else "0.75" if "pass" in name else "C1" for name in shown
        ]
        bars = ax.barh([names.index(name) for name in shown], seconds, color=colours, log=True)
        ax.bar_label(bars, [duration(x) for x in seconds], padding=3, fontsize=8)
        ax.set(title=label, xlabel="seconds a problem", xlim=(min(seconds) / 3, max(seconds) * 15))
    axes[0].set_yticks(range(len(names)), names)
    axes[0].invert_yaxis()
    figure.savefig(path, dpi=100)
