"""The benchmark's plot."""

from pathlib import Path

from matplotlib.figure import Figure

SHOWN = (
    "jaxlac",
    "jaxlac, float32",
    "jaxlac, one thread",
    "PIQP",
    "Moreau",
    "Clarabel",
    "cvxpylayers",
    "qpax",
)


def save(times: dict[tuple[int, int], dict[str, float]], path: Path) -> None:
    """One panel for each shape and one dot for each solver, all on the same axis."""
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    axes = figure.subplots(1, len(times), sharex=True, sharey=True)
    for ax, ((batch, n), column) in zip(axes, times.items(), strict=True):
        for place, name in enumerate(SHOWN):
            if name not in column:
                ax.text(
                    0.5,
                    place,
                    "not run",
                    color="0.5",
                    fontsize=8,
                    ha="center",
                    va="center",
                    transform=ax.get_yaxis_transform(),
                )
                continue
            ratio = column[name] / column["jaxlac"]
            ax.plot(ratio, place, "o", color="C0" if "jaxlac" in name else "C1")
            label = f"{ratio:,.0f}" if ratio >= 10 else f"{ratio:.1f}"
            ax.annotate(
                label, (ratio, place), (6, 0), textcoords="offset points", va="center", fontsize=8
            )
        problems = "one problem" if batch == 1 else f"{batch:,} problems"
        ax.set(title=f"{problems} of {n:,} coordinates", xscale="log", xlim=(0.2, 2e5))
        ax.title.set_fontsize(10)
        ax.xaxis.set_major_formatter("{x:,.0f}")
        ax.set_xticks([1, 100, 10_000])
        ax.grid(axis="x", color="0.9")
    axes[0].set_yticks(range(len(SHOWN)), SHOWN)
    axes[0].invert_yaxis()
    figure.supxlabel(
        "time for a projection, as a multiple of jaxlac's in float64 (log scale)", fontsize=10
    )
    figure.savefig(path, dpi=100)
