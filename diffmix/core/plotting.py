"""The look that all figures share. Matplotlib is loaded on first use."""

import math
from typing import TYPE_CHECKING

from .types import Keywords

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which color-blind readers can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", ":", "-.")
_MOST_LABELS = 14


def style(index: int) -> Keywords:
    turn, place = divmod(index, len(COLORS))
    return {"color": COLORS[place], "linestyle": _DASHES[turn % len(_DASHES)]}


def literal(label: object) -> str:
    """Users' text, kept from being read as mathematics or as a hidden legend entry."""
    shown = str(label).replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown


def time_label(unit: str | None) -> str:
    return f"time ({unit}s)" if unit else "time (model units)"


def panels(count: int, columns: int = 3, height: float = 2.9) -> tuple["Figure", list["Axes"]]:
    """A figure, free of pyplot's global state, with `count` axes in a grid."""
    from matplotlib.figure import Figure

    class Shown(Figure):
        def _repr_png_(self) -> bytes:
            import io

            self.savefig(buffer := io.BytesIO(), format="png")
            return buffer.getvalue()

    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Shown(figsize=(max(6, 3.7 * columns), height * rows + 0.3), layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def say_if_cut(figure: "Figure", total: int, what: str) -> None:
    """Title a figure that has fewer panels than there are things to show."""
    if total > len(figure.axes):
        figure.suptitle(f"{len(figure.axes)} of {total} {what}")


def legend_below(figure: "Figure", ax: "Axes") -> None:
    """One panel's legend for the whole figure, where it covers no data."""
    handles, labels = ax.get_legend_handles_labels()
    if len(labels) > _MOST_LABELS:
        figure.supxlabel(f"Each of the {len(labels)} lines is a group.", fontsize="small")
    elif labels:
        figure.legend(handles, labels, loc="outside lower center", **_key(labels, 4))


def legend_under(ax: "Axes") -> None:
    """For a panel whose colors are its own."""
    labels = ax.get_legend_handles_labels()[1]
    if len(labels) > _MOST_LABELS:
        ax.set_xlabel(f"{ax.get_xlabel()}; a line for each group")
    elif labels:
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.25), **_key(labels, 2))


def _key(labels: list[str], columns: int) -> Keywords:
    return {"ncols": min(len(labels), columns), "frameon": False, "fontsize": "small"}
