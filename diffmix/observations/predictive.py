"""Draws of data: their quantiles, their scores and their picture."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..core import plotting
from ..core.errors import whole
from ..core.types import Keywords
from ..tables.calendar import Calendar
from .base import Observation, first_column, table_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

QUANTILES = {"q5": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95}
MAX_PANELS = 24


@dataclass(frozen=True, repr=False)
class Predictive:
    """For each observation, `draws[name]` is (draw, row) over the rows of its table."""

    data: Sequence[Observation]
    draws: Mapping[str, np.ndarray]
    calendar: Calendar

    def table(self) -> pd.DataFrame:
        """Every row of the data, with the mean and quantiles of its draws."""
        parts = {}
        for x in self.data:
            draws = self.draws[x.name]
            levels = np.nanquantile(draws, list(QUANTILES.values()), axis=0)
            columns = {
                "mean": np.nanmean(draws, axis=0),
                **dict(zip(QUANTILES, levels, strict=True)),
            }
            parts[x.name] = table_of(x).assign(**columns)
        return pd.concat(parts, names=["data", None]).reset_index("data").reset_index(drop=True)

    def _series(self, name: str | None) -> list[tuple[Observation, Any, pd.DataFrame]]:
        table, found = self.table(), []
        for x in (x for x in self.data if name in (None, x.name)):
            rows = table[table["data"] == x.name].dropna(axis=1, how="all")
            keys = [column for column in ("group", "partner") if column in rows]
            found += [(x, key, part) for key, part in rows.groupby(keys, sort=False)]
        return found

    def pages(self, name: str | None = None) -> int:
        """How many figures `plot` needs to show every series."""
        return max(1, -(-len(self._series(name)) // MAX_PANELS))

    def pooled(self) -> "Predictive":
        """The counts, each summed over the groups that have a value at that time."""
        data, draws = [], {}
        for x in (x for x in self.data if x.kind in ("incidence", "prevalence")):
            known = table_of(x)["value"].notna().to_numpy()
            rows = table_of(x)[known]
            times = [rows[c].to_numpy() for c in ("time", "start", "end") if c in rows]
            if known.any():
                draws[x.name] = (
                    pd.DataFrame(self.draws[x.name].T[known]).groupby(times).sum().to_numpy().T
                )
                summed = rows.groupby([c for c in ("time", "start", "end") if c in rows])[
                    "value"
                ].sum()
                data.append(x.copy_with(table=summed.reset_index().assign(group="*")))
        return Predictive(data, draws, self.calendar)

    def plot(self, name: str | None = None, page: int = 1) -> "Figure":
        """A Matplotlib figure of the data on their 50% and 90% bands, by group, 24 to a page."""
        panels = self._series(name)
        first = (whole("page", page, 1, self.pages(name)) - 1) * MAX_PANELS
        shown = panels[first : first + MAX_PANELS]
        figure, axes = plotting.panels(len(shown), columns=2 if len(shown) <= 4 else 3)
        for ax, (x, key, rows) in zip(axes, shown, strict=True):
            draw_bands(ax, rows, self.calendar)
            title = " with ".join("everyone" if part == "*" else str(part) for part in key)
            ax.set_title(plotting.literal(f"{x.name}: {title}"), fontsize="medium")
            ax.set_ylabel(x.axis_label)
        plotting.legend_below(figure, axes[0])
        plotting.say_if_cut(figure, len(panels), "series")
        return figure

    def __repr__(self) -> str:
        return self.table().to_string(max_rows=20, float_format="{:.4g}".format, na_rep="")


def draw_bands(
    ax: "Axes", rows: pd.DataFrame, calendar: Calendar, index: int = 0, label: str = ""
) -> None:
    time, color = rows[first_column(rows)], plotting.style(index)["color"]
    for low, high, name, alpha in (("q5", "q95", "90%", 0.2), ("q25", "q75", "50%", 0.35)):
        shade: Keywords = {"color": color, "alpha": alpha, "label": None if label else name}
        if len(rows) > 5:
            ax.fill_between(time, rows[low], rows[high], linewidth=0, **shade)
        else:
            ax.vlines(time, rows[low], rows[high], linewidth=10, **shade)
    ax.plot(
        time, rows["median"], "-" if len(rows) > 5 else "_", color=color, label=label or "median"
    )
    if "value" in rows and rows["value"].notna().any() and index == 0:
        ax.plot(time, rows["value"], ".", color="black", markersize=4, label="data")
    if time.dtype.kind == "M":
        import matplotlib.dates

        ticks = matplotlib.dates.AutoDateLocator(minticks=3, maxticks=7)
        ax.xaxis.set(
            major_locator=ticks, major_formatter=matplotlib.dates.ConciseDateFormatter(ticks)
        )
    ax.set_xlabel("date" if time.dtype.kind == "M" else plotting.time_label(calendar.unit))


def crps(draws: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The continuous ranked probability score of (draw, row): E|X - y| - E|X - X'| / 2."""
    count = len(draws)
    weights = (2 * np.arange(count) - count + 1) / count**2
    return np.abs(draws - truth).mean(axis=0) - weights @ np.sort(draws, axis=0)
