"""Line charts, each saved with its numbers."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure

COLORS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7"]


def draw(path: Path, panels: Mapping[str, pd.DataFrame], ylabel: str | None = None) -> None:
    """One panel for each table: its index is the x axis, and each column a line.

    With no `ylabel`, each panel's title labels its own y axis.
    """
    columns = 3 if len(panels) in (3, 6) else min(2, len(panels))
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(max(6, 4.4 * columns), 4 * rows), layout="constrained")
    for place, (title, table) in enumerate(panels.items(), 1):
        ax, count = figure.add_subplot(rows, columns, place), len(table.columns)
        for i, name in enumerate(table.columns):
            color = COLORS[i] if count <= 4 else colormaps["viridis"](0.9 * i / (count - 1))
            dash = ["-", "--", "-.", ":"][i] if count <= 4 else "-"
            ax.plot(
                table[name],
                color=color,
                linestyle=dash,
                label=f"{name:.3g}" if isinstance(name, float) else name,
            )
        ax.set(title=title if ylabel else None, xlabel=table.index.name, ylabel=ylabel or title)
        below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.22), "frameon": False}
        ax.legend(title=table.columns.name, fontsize="small", ncols=2 if count <= 4 else 5, **below)
        ax.spines[["top", "right"]].set_visible(False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path.with_suffix(".png"), dpi=100)
    numbers = pd.concat(
        {title: table.stack() for title, table in panels.items()}, names=["panel", "x", "line"]
    )
    numbers.rename("y").to_csv(path.with_suffix(".csv"))


def lines(
    values: object, x: object, xlabel: str, names: object, legend: str | None = None
) -> pd.DataFrame:
    """A table for `draw`, from values of shape (x, line)."""
    return pd.DataFrame(np.asarray(values), pd.Index(x, name=xlabel), pd.Index(names, name=legend))
