"""Forecasts as the quantiles that forecasting hubs collect, and the score that they use."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ..core.errors import DiffmixError
from ..observations.base import first_column, table_of
from ..observations.predictive import Predictive

LEVELS = (0.01, 0.025, *(round(0.05 * i, 2) for i in range(1, 20)), 0.975, 0.99)


def weighted_interval_score(draws: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Of (draw, row), at the hubs' 23 levels: twice the mean pinball loss (Bracher and others, 2021)."""
    levels = np.array(LEVELS)[:, None]
    missed = truth - np.quantile(draws, LEVELS, axis=0)
    return 2 * np.mean(np.maximum(levels * missed, (levels - 1) * missed), axis=0)


def quantile_table(scenarios: Mapping[str, Predictive], levels: Sequence[float]) -> pd.DataFrame:
    if np.ndim(levels) != 1 or not len(levels) or not all(0 <= level <= 1 for level in levels):
        raise DiffmixError("quantiles is a list of levels between 0 and 1.")
    parts, levels = [], np.unique(levels).tolist()
    for scenario, predictive in scenarios.items():
        for x in predictive.data:
            rows, calendar = table_of(x), predictive.calendar
            first, last = rows[first_column(rows)], rows.get("end", rows.get("time"))
            if first.dtype.kind != "M" and (calendar.dated or calendar.counts_years):
                first, last = (pd.Series(calendar.date(c), rows.index) for c in (first, last))
            horizon = first.rank(method="dense").astype(int)
            # Where the last data ended. A hub names an interval by its last day.
            origin = first.min() if "end" in rows else x.last_observed
            if first.dtype.kind == "M":
                if not isinstance(origin, pd.Timestamp):
                    origin = pd.Timestamp(calendar.date(np.asarray(origin)).item())
                day = pd.Timedelta(days=1 if "end" in rows else 0)
                origin, last = (origin - day).date(), (last - day).dt.date
            tasks = pd.DataFrame(
                {
                    "scenario_id": scenario,
                    "reference_date": origin,
                    "target": x.name,
                    "horizon": horizon,
                    "location": rows["group"].replace("*", "all"),
                    "target_end_date": last,
                    "output_type": "quantile",
                }
            )
            table = tasks.merge(pd.DataFrame({"output_type_id": levels}), how="cross")
            values = np.quantile(predictive.draws[x.name], levels, axis=0)
            parts.append(table.assign(value=values.T.ravel()))
    table = pd.concat(parts, ignore_index=True)
    return table if len(scenarios) > 1 else table.drop(columns="scenario_id")
