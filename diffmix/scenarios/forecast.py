"""Forecasts from a fit, scenarios beside them, and scores against what came to pass."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jax import Array

from ..core import plotting
from ..core.compiled import Compiled, for_each
from ..core.devices import on_its_device
from ..core.errors import (
    DiffmixError,
    DiffmixWarning,
    SolveError,
    as_seed,
    counted,
    finite,
    located,
    suggestion,
)
from ..core.types import Keywords, Moment
from ..model.checks import is_valid
from ..model.disease import INCIDENCE
from ..observations.alignment import align
from ..observations.base import Data, first_column, settled, table_of
from ..observations.designs import continued
from ..observations.kinds.incidence import Incidence
from ..observations.likelihood import Expectation, Solution, expectations, flows_of, replicate
from ..observations.predictive import MAX_PANELS, QUANTILES, Predictive, crps, draw_bands
from ..priors.case import Case
from ..simulation.accuracy import Accuracy
from ..simulation.equations import SOLVED
from ..simulation.solving import solve
from .fitted import Fitted, as_fitted
from .hubverse import LEVELS, quantile_table, weighted_interval_score
from .scenario import BASELINE, DRAW, applied, named_scenarios

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TOTAL = "all infections"


@dataclass(frozen=True, repr=False)
class Forecast:
    """What each data stream will show, and `infections[scenario]` (draw,) from the data's end on."""

    posterior: Fitted
    scenarios: Mapping[str, Predictive]
    infections: Mapping[str, np.ndarray]
    # Those averted before the data's end, by the scenarios that part from the baseline earlier.
    averted_earlier: Mapping[str, np.ndarray] = field(default_factory=dict)

    def table(self) -> pd.DataFrame:
        """Quantiles of future data, noise included, by scenario."""
        parts = {name: x.table().drop(columns="value") for name, x in self.scenarios.items()}
        return (
            pd.concat(parts, names=["scenario", None])
            .reset_index("scenario")
            .reset_index(drop=True)
        )

    def hubverse(self, quantiles: Sequence[float] = LEVELS) -> pd.DataFrame:
        """The forecast as a Hubverse table of quantiles; by default, at the hubs' 23 levels.

        The target is the data's name and the location is the group. `reference_date` is the data's
        last day, and `target_end_date` each row's. With no calendar, both are the model's times.
        """
        return quantile_table(self.scenarios, quantiles)

    def averted(self) -> pd.DataFrame:
        """Infections, reported or not, and how many each scenario averts, draw by paired draw.

        `infections` are those after the data's end. What is averted counts from where a scenario
        parts from the baseline; `averted_earlier` is the part of it before the data's end, if any.
        """
        rows = {}
        for name, infections in self.infections.items():
            earlier = self.averted_earlier.get(name, 0.0)
            saved = self.infections[BASELINE] - infections + earlier
            levels = {
                f"averted_{k}": np.quantile(saved, QUANTILES[k]) for k in ("q5", "median", "q95")
            }
            rows[name] = {"infections": infections.mean(), "averted_mean": saved.mean(), **levels}
            if self.averted_earlier:
                rows[name]["averted_earlier"] = np.mean(earlier)
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("scenario")

    def score(self, data: Data) -> pd.DataFrame:
        """Score the baseline on held-out data: mean CRPS and WIS, and its intervals' coverage.

        `naive_crps` is the score of repeating each group's last fitted value. Lower is better.
        `unscored` counts the values after the fit's end that match no row of the forecast.
        """
        baseline, scores = self.scenarios[BASELINE], {}
        own, fitted = ({x.name: x for x in side} for side in (baseline.data, self.posterior.data))
        for x in settled(data, self.posterior.model):
            alike = [name for name in own if own[name].kind == x.kind]
            name = alike[0] if x.name not in own and len(alike) == 1 else x.name
            if name not in own:
                raise DiffmixError(f'the forecast has no data "{name}". {suggestion(name, own)}')
            rows, truth = (_keyed(table_of(side), self.posterior) for side in (own[name], x))
            unscored = _unscored(
                x.name, truth, rows, _keyed(table_of(fitted[name]), self.posterior)
            )
            truth = truth["value"].reindex(rows.index).to_numpy()
            if not (known := ~np.isnan(truth)).any():
                raise DiffmixError(f"data.{x.name} has no value for any time and group forecast.")
            draws, truth = baseline.draws[name][:, known], truth[known]
            last = table_of(fitted[name]).dropna(subset="value").groupby("group")["value"].last()
            naive = table_of(own[name])["group"].map(last).to_numpy(float)[known]
            low90, low50, _, high50, high90 = np.quantile(draws, list(QUANTILES.values()), axis=0)
            scores[name] = {
                "rows": len(truth),
                "unscored": unscored,
                "crps": crps(draws, truth).mean(),
                "wis": weighted_interval_score(draws, truth).mean(),
                "naive_crps": np.abs(naive - truth).mean(),
                "coverage_50": np.mean((low50 <= truth) & (truth <= high50)),
                "coverage_90": np.mean((low90 <= truth) & (truth <= high90)),
            }
        return pd.DataFrame.from_dict(scores, orient="index").rename_axis("data")

    def plot(self) -> "Figure":
        """A Matplotlib figure of the data so far, and of each scenario's bands."""
        table, calendar = self.table(), self.posterior.calendar
        every = list(table.groupby(["data", "group"], sort=False))
        series = every[:MAX_PANELS]
        figure, axes = plotting.panels(len(series), columns=2 if len(series) <= 4 else 3)
        fitted = {x.name: table_of(x) for x in self.posterior.data}
        labels = {x.name: x.axis_label for x in self.posterior.data}
        for ax, ((name, group), rows) in zip(axes, series, strict=True):
            past = fitted[name][fitted[name]["group"] == group]
            ax.plot(past[first_column(past)], past["value"], ".", color="black", label="data")
            for i, (scenario, part) in enumerate(rows.groupby("scenario", sort=False)):
                draw_bands(
                    ax, part.dropna(axis=1, how="all"), calendar, i, plotting.literal(scenario)
                )
            title = plotting.literal(f"{name}: {'everyone' if group == '*' else group}")
            ax.set(title=title, ylabel=labels[name])
        plotting.legend_below(figure, axes[0])
        plotting.say_if_cut(figure, len(every), "series")
        return figure

    def __repr__(self) -> str:
        return f"{self.averted().round(1).to_string()}\n\n{self.scenarios[BASELINE]!r}"


def _keyed(table: pd.DataFrame, posterior: Fitted) -> pd.DataFrame:
    """Indexed by the groups that each row counts, however it names them, and by its times."""
    calendar, labels = posterior.calendar, posterior.model.labels
    groups = {name: str(labels.select(name)) for name in table["group"].unique()}
    times = [np.round(calendar.time(table[c]), 6) for c in ("time", "start", "end") if c in table]
    return table.set_index([table["group"].map(groups), *times])


def _unscored(name: str, truth: pd.DataFrame, forecast: pd.DataFrame, fitted: pd.DataFrame) -> int:
    """Count the values that are neither fitted nor forecast, and warn of them."""
    ends = truth.index.get_level_values(-1)
    later = truth[
        (ends > fitted.index.get_level_values(-1).max()) & ~truth.index.isin(forecast.index)
    ]
    known = later["value"].notna() | later.get("at_least", later["value"]).notna()
    hidden = (
        truth[truth.index.isin(forecast.index) & truth["value"].isna()]
        .get("at_least", pd.Series())
        .notna()
    )
    left_out = later[known]
    if len(left_out) or hidden.any():
        beyond = np.sum(
            left_out.index.get_level_values(-1) > forecast.index.get_level_values(-1).max()
        )
        reasons = {
            "past the forecast's end": beyond,
            "for other intervals or groups than the forecast's": len(left_out) - beyond,
            "suppressed": hidden.sum(),
        }
        told = "; ".join(f"{counted(int(n), 'value')} {why}" for why, n in reasons.items() if n)
        warnings.warn(f"data.{name}: not scored: {told}.", DiffmixWarning, stacklevel=3)
    return len(left_out) + int(hidden.sum())


def _project(given: tuple[Case, Any], values: dict[str, Array]) -> dict[str, Expectation]:
    case, times = given

    def one(values: dict[str, Array]) -> dict[str, Expectation]:
        model, data, _ = case.holding({k: v for k, v in values.items() if k != DRAW})
        flows = flows_of(data)
        states, counts, status = solve(model, times, flows, Accuracy())
        solution = Solution(model, times, states, {k: counts[:, i] for i, k in enumerate(flows)})
        return expectations(data, solution, (status == SOLVED) & is_valid(model))

    return for_each(one, values)


@on_its_device
def forecast(
    posterior: Fitted,
    until: Moment,
    *,
    scenarios: Keywords | None = None,
    draws: int = 1000,
    seed: int = 0,
    device: str = "cpu",
) -> Forecast:
    """Continue a fit's counts, shares and estimates to `until`, a time or a date.

    A scenario is a change such as a `Step`, or a dict of changes by name and of values by path. A
    value replaces the parameter's base value when the data end, and the model's changes still apply
    to it. A change with an old name replaces that one. Every scenario uses the same draws.

    Args:
        posterior: a fit, or its file.
        until: a time or a date.
        scenarios: by name, beside the baseline.
        draws: how many of the fit's to use.
        seed: the same seed gives the same result.
        device: "cpu", or "gpu" to run all draws together on one.

    Examples:
        >>> dm.forecast(posterior, 15, scenarios={"cure": {"disease.recovery": 0.3}}).averted()
    """
    posterior = as_fitted(posterior)
    calendar, values = posterior.calendar, posterior.fitted_arrays(draws)
    streams = [x for x in posterior.data if x.continues]
    if not streams:
        raise DiffmixError("the fit has no counts, shares or estimates to continue.")
    tables = [table_of(x) for x in streams]
    start = max(calendar.time(t["end" if "end" in t else "time"]).max() for t in tables)
    until = finite("until", calendar.time(until))
    future = [continued(x, calendar, until) for x in streams] if until > start else []
    future = [x for x in future if len(table_of(x))]
    if not future:
        raise DiffmixError(
            f"until is {until:g}; it must be a period or more past the data's end at {start:g}."
        )
    span = {"group": "*", "start": [calendar.origin, start], "end": [start, until], "value": np.nan}
    data = [*future, Incidence(name=_TOTAL, flow=INCIDENCE).copy_with(table=pd.DataFrame(span))]
    also = [formula for x in streams for formula in x.formulas]
    predicted, before, after, parts_earlier = {}, {}, {}, []
    for name, scenario in named_scenarios(scenarios).items():
        with located(f'scenario "{name}"'):
            model, kept, parts_at = applied(posterior.model, scenario, start, values, also)
            times, bound = align(model, data, calendar, values)
            found = Compiled(_project, (Case(model, bound, {}), times)).over(kept)
            before[name], after[name] = found[_TOTAL].mean.T
            if failed := np.isnan(after[name]).sum():
                raise SolveError(f"{failed} draws are out of range or cannot be solved under it.")
        if parts_at < start:
            parts_earlier.append(name)
        rng = np.random.default_rng(as_seed(seed))
        predicted[name] = Predictive(future, replicate(bound, found, rng), calendar)
    earlier = {name: before[BASELINE] - before[name] for name in parts_earlier}
    return Forecast(posterior, predicted, after, earlier)
