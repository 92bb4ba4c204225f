"""The plots of docs/performance.md."""

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from figures.programs import ROOT
from figures.rounds import Runs

OURS, THEIRS = "#2a6fb0", "#a9adb3"


def draw(axes: Axes, title: str, runs: dict[str, Runs], ours: str) -> None:
    first = next(iter(runs.values()))
    for row, (name, run) in enumerate(runs.items()):
        slowest, fastest = run.extremes()
        axes.barh(row, run.rate, color=OURS if name.startswith(ours) else THEIRS)
        axes.hlines(row, slowest, fastest, color="black", linewidth=1)
        ratio = "" if run is first else f"  ({first.rate / run.rate:.3g})"
        axes.text(fastest, row, f"  {run.rate:,.0f}{ratio}", va="center")
    axes.set_yticks(range(len(runs)), [name.replace("`", "") for name in runs])
    axes.set_title(title.replace("`", ""), loc="left", fontsize=10, fontweight="bold")
    axes.set_xlim(0, 1.3 * max(run.extremes()[1] for run in runs.values()))
    axes.set_xticks([])
    axes.invert_yaxis()
    axes.spines[["top", "right", "bottom"]].set_visible(False)


def plot(name: str, panels: dict[str, dict[str, Runs]], ours: str = "SennitDB") -> None:
    """Writes docs/NAME.svg. Each bar has its commits a second, and the first bar's ratio to it."""
    heights = [len(runs) + 0.5 for runs in panels.values()]
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": name}):
        figure = Figure(figsize=(8, 0.26 * (sum(heights) + len(panels))), layout="constrained")
        grid = figure.add_gridspec(len(panels), height_ratios=heights)
        for row, (title, runs) in enumerate(panels.items()):
            draw(figure.add_subplot(grid[row]), title, runs, ours)
        figure.savefig(ROOT / "docs" / f"{name}.svg", metadata={"Date": None, "Creator": None})
