"""The result of `evaluate`: its tables and its figures."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from ..core import display, plotting
from ..core.arrays import quotient
from ..core.errors import DiffmixError, one_of
from ..core.types import Document
from ..model.model import Model
from . import economics
from .scenario import BASELINE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

INFECTIONS, COST, QALYS_LOST = "infections", "cost", "qalys_lost"
_INTERVAL = {"lower": 0.025, "median": 0.5, "upper": 0.975}
_MAX_PANELS = 12


class Series(NamedTuple):
    """One quantity under one scenario: (draw, interval) if it counts flows, else (draw, time)."""

    flows: bool
    of: np.ndarray
    among: np.ndarray | None = None

    def total(self) -> np.ndarray:
        """Over the whole span; for an amount at a time, at its end."""
        if not self.flows:
            return quotient(self.of, self.among)[:, -1]
        return quotient(self.of.sum(axis=1), None if self.among is None else self.among.sum(axis=1))


def _summary(draws: Mapping[tuple[str, str], np.ndarray]) -> pd.DataFrame:
    rows = [[x.mean(), *np.quantile(x, list(_INTERVAL.values()))] for x in draws.values()]
    index = pd.MultiIndex.from_tuples(list(draws), names=["scenario", "quantity"])
    return pd.DataFrame(rows, index, ["mean", *_INTERVAL])


@dataclass(frozen=True, repr=False)
class Evaluation:
    """Scenarios beside the baseline, draw by paired draw. Intervals hold 95% of the draws."""

    model: Model
    _series: Mapping[str, Mapping[str, Series]]
    times: np.ndarray
    discount: float
    willingness_to_pay: float | None
    unit: str | None
    problems: Sequence[str]  # of the fit that the draws came from

    @property
    def scenarios(self) -> list[str]:
        return list(self._series)

    @property
    def quantities(self) -> list[str]:
        return list(self._series[BASELINE])

    @property
    def is_priced(self) -> bool:
        """Whether there are QALYs to weigh the costs against."""
        return bool(self.draws(QALYS_LOST).to_numpy().any())

    def draws(self, quantity: str) -> pd.DataFrame:
        """A total in each draw, by scenario: "infections", "cost", "qalys_lost" or an output."""
        one_of("quantity", quantity, self.quantities)
        return pd.DataFrame({name: own[quantity].total() for name, own in self._series.items()})

    def table(self) -> pd.DataFrame:
        """Each total by scenario. An output of compartments is taken at the end."""
        return _summary(
            {(name, k): x.total() for name, own in self._series.items() for k, x in own.items()}
        )

    def averted(self) -> pd.DataFrame:
        """The baseline's totals less each scenario's. What a scenario adds is negative."""
        base = self._series[BASELINE]
        return _summary(
            {
                (name, k): base[k].total() - x.total()
                for name, own in self._series.items()
                for k, x in own.items()
            }
        )

    def _increments(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The cost added and the QALYs gained, in each draw."""
        cost, lost = self.draws(COST), self.draws(QALYS_LOST)
        return cost.sub(cost[BASELINE], axis=0), lost.rsub(lost[BASELINE], axis=0)

    def net_benefit(self, willingness_to_pay: float | None = None) -> pd.DataFrame:
        """In each draw: the QALYs gained over the baseline at their worth, less the cost added."""
        worth = self.willingness_to_pay if willingness_to_pay is None else willingness_to_pay
        if worth is None:
            raise DiffmixError("net benefit needs a willingness_to_pay.")
        added, gained = self._increments()
        return worth * gained - added

    def cost_effectiveness(self) -> pd.DataFrame:
        """The options in order of mean cost, with the efficient frontier and its ratios.

        An `icer` is the cost for each QALY `against` the efficient option before it.
        """
        added, gained = (x.mean() for x in self._increments())
        table = pd.DataFrame({"added_cost": added, "qalys_gained": gained})
        found = economics.frontier(added, gained)
        table = table.loc[found.index].join(found)
        if self.willingness_to_pay is not None:
            benefit = self.net_benefit()
            table["net_benefit"] = benefit.mean()
            for end in ("lower", "upper"):
                table[f"net_benefit_{end}"] = benefit.quantile(_INTERVAL[end])
            table["chance_best"] = self.acceptability([self.willingness_to_pay]).iloc[0]
        return table.rename_axis("scenario")

    def acceptability(self, willingness_to_pay: Sequence[float] | None = None) -> pd.DataFrame:
        """The chance that each option has the most net benefit, by the willingness to pay."""
        added, gained = (x.to_numpy().T for x in self._increments())
        if willingness_to_pay is None:
            ratios = self.cost_effectiveness()["icer"].dropna()
            top = 3 * self.willingness_to_pay if self.willingness_to_pay else 2 * ratios.max()
            willingness_to_pay = np.linspace(0, top if top > 0 else 1, 121).tolist()
        rows = [economics.chance_of_being_best(x * gained - added) for x in willingness_to_pay]
        index = pd.Index(willingness_to_pay, name="willingness_to_pay")
        return pd.DataFrame(rows, index, self.scenarios)

    def trajectories(self) -> pd.DataFrame:
        """Infections and outputs over time. Counts are per unit time, at their interval's middle."""
        middles, parts = (self.times[1:] + self.times[:-1]) / 2, {}
        for name, own in self._series.items():
            for quantity in self.quantities[:-2]:
                series = own[quantity]
                values = quotient(series.of, series.among)
                if series.flows and series.among is None:
                    values = values / np.diff(self.times)
                levels = np.quantile(values, list(_INTERVAL.values()), axis=0)
                parts[name, quantity] = pd.DataFrame(
                    dict(zip(_INTERVAL, levels, strict=True)),
                    pd.Index(middles if series.flows else self.times),
                )
        return pd.concat(parts, names=["scenario", "quantity", "time"]).reset_index()

    def to_dict(self) -> Document:
        """Means by scenario, and the tables that have intervals and ratios."""

        def nested(table: pd.DataFrame) -> Document:
            return {name: table.loc[name].to_dict("index") for name in self.scenarios}

        means = self.table()["mean"]
        found = {
            "scenarios": {name: means[name].to_dict() for name in self.scenarios},
            "averted": nested(self.averted()),
            "start": float(self.times[0]),
            "until": float(self.times[-1]),
            "discount": self.discount,
            "willingness_to_pay": self.willingness_to_pay,
            "draws": len(self.draws(COST)),
            "problems": list(self.problems),
        }
        if self.is_priced:
            found["cost_effectiveness"] = self.cost_effectiveness().to_dict("index")
        return found

    def plot(self, unit: str | None = None) -> "Figure":
        """A Matplotlib figure of the trajectories, with their 95% bands."""
        unit = unit or self.unit
        every = list(self.trajectories().groupby("quantity", sort=False))
        figure, axes = plotting.panels(min(len(every), _MAX_PANELS), columns=2)
        plotting.say_if_cut(figure, len(every), "quantities")
        for ax, (quantity, rows) in zip(axes, every, strict=False):
            for i, (name, part) in enumerate(rows.groupby("scenario", sort=False)):
                look = plotting.style(i)
                ax.plot(part["time"], part["median"], label=plotting.literal(name), **look)
                ends = part["lower"], part["upper"]
                ax.fill_between(part["time"], *ends, color=look["color"], alpha=0.15, linewidth=0)
            series = self._series[BASELINE][str(quantity)]
            each = f"per {unit or 'unit time'}" if series.flows and series.among is None else ""
            ax.set(title=plotting.literal(quantity), xlabel=plotting.time_label(unit), ylabel=each)
        plotting.legend_below(figure, axes[0])
        return figure

    def plot_cost_effectiveness(self) -> "Figure":
        """A Matplotlib figure of the cost-effectiveness plane, and of the acceptability curves."""
        figure, (plane, curves) = plotting.panels(2, height=3.6)
        figure.set_figwidth(9)
        (added, gained), table = self._increments(), self.cost_effectiveness()
        chances = self.acceptability()
        for i, name in enumerate(self.scenarios):
            look, label = plotting.style(i), plotting.literal(name)
            plane.plot(
                gained[name], added[name], ".", color=look["color"], alpha=0.25, markersize=3
            )
            mean = gained[name].mean(), added[name].mean()
            plane.plot(
                *mean, "o", color=look["color"], markeredgecolor="black", label=label, zorder=4
            )
            curves.plot(chances.index, chances[name], **look)
        efficient = table[table["status"] == economics.EFFICIENT]
        plane.plot(
            efficient["qalys_gained"], efficient["added_cost"], "k-", label="efficient frontier"
        )
        if self.willingness_to_pay is not None:
            look = {"color": "0.5", "linestyle": "--"}
            plane.axline((0, 0), slope=self.willingness_to_pay, label="willingness to pay", **look)
            curves.axvline(self.willingness_to_pay, **look)
        plane.set(xlabel="QALYs gained", ylabel="cost added")
        curves.set(
            xlabel="willingness to pay for a QALY",
            ylabel="chance of being best",
            ylim=(-0.03, 1.03),
        )
        plotting.legend_below(figure, plane)
        return figure

    def _digest(self) -> dict[str, pd.DataFrame]:
        """The main tables, by their captions."""
        count = len(self.draws(COST))
        span = f"From {self.times[0]:g} to {self.times[-1]:g}"
        span += f", means over {count:,} draws:" if count > 1 else ":"
        means = self.table()["mean"].unstack(sort=False)
        tables = {span: means if self.is_priced else means.drop(columns=[COST, QALYS_LOST])}
        averted = self.averted().xs(INFECTIONS, level="quantity").drop(BASELINE)
        if len(averted):
            tables["Infections averted:"] = averted if count > 1 else averted[["mean"]]
        if self.is_priced:
            tables["Against the baseline, discounted:"] = self.cost_effectiveness()
        return tables

    def __repr__(self) -> str:
        return "\n\n".join(
            f"{caption}\n{table.to_string(float_format=display.figure, na_rep='')}"
            for caption, table in self._digest().items()
        )

    def _repr_html_(self) -> str:
        parts = [part for pair in self._digest().items() for part in pair]
        return display.as_html("Evaluation", *self.problems, *parts)
