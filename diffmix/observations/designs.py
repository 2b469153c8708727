"""Rows with no values yet: for data that are planned, and for the future of data that exist."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..core.errors import DiffmixError, finite, located, whole
from ..core.types import Moment
from ..tables.calendar import DAYS, MONTHS, Calendar, as_dates, month_number, month_to_days
from .base import Observation, first_column, table_of

_MAX_DESIGN = 2_000_000
_MAX_PERIODS_AHEAD = 20_000
_DAYS_IN = DAYS | {name: count * 365.25 / 12 for name, count in MONTHS.items()}


def _in_months(dates: pd.Series) -> np.ndarray:
    return month_number(np.asarray(dates).astype("datetime64[s]").astype(float) / 86400)


def _months_on(first: np.ndarray, months: float, calendar: Calendar, until: float) -> np.ndarray:
    """The date `first`, and each so many months later by the calendar, up to `until`."""
    start, end = _in_months([first, calendar.date(until)])
    count = int((end - start) / months + 1e-6) + 1
    return as_dates(month_to_days(start + months * np.arange(count)))


def _period_in_model_time(observation: Observation, calendar: Calendar) -> float:
    period = observation.period or 1.0
    if isinstance(period, str):
        if calendar.unit is None:
            raise DiffmixError(f'period = "{period}" needs time.unit.')
        return _DAYS_IN[period] / _DAYS_IN[calendar.unit]
    if observation.period and calendar.dated:  # Beside dates, a period counts days.
        return period / float(np.diff(calendar.date([0, 1]))[0] / np.timedelta64(1, "D"))
    return period


def _planned_times(
    observation: Observation, calendar: Calendar, until: float, groups: int
) -> np.ndarray:
    start, period = calendar.origin, _period_in_model_time(observation, calendar)
    if (until - start) / period * groups > _MAX_DESIGN:
        raise DiffmixError(f"until is {until:g}, which would make over {_MAX_DESIGN:,} rows.")
    if "times" in observation.settings:
        given = np.atleast_1d(observation.settings["times"]).tolist()
        return np.array([calendar.time(time) for time in given])
    if "respondents" in observation.settings and not observation.over_intervals:
        return start + np.unique(np.floor(np.linspace(0, until - start, 5)[:-1]))  # four rounds
    if calendar.dated and observation.period in MONTHS:
        months = MONTHS[observation.period]
        return calendar.time(_months_on(calendar.date(start), months, calendar, until))
    return start + period * np.arange(int((until - start) / period + 1e-9) + 1)


def _planned(
    observation: Observation, groups: Sequence[str], calendar: Calendar, until: float
) -> pd.DataFrame:
    times = _planned_times(observation, calendar, until, len(groups))
    if len(times) < (2 if observation.over_intervals else 1):
        raise DiffmixError(f"until is {until:g}, which leaves no whole period to observe.")
    axes: dict[str, Sequence[str] | np.ndarray] = (
        {"start": times[:-1]} if observation.over_intervals else {"time": times}
    )
    axes["group"] = groups
    if observation.by_pair:
        axes["partner"] = groups
    index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
    rows = index.to_frame(index=False)
    if observation.over_intervals:
        rows["end"] = np.repeat(times[1:], len(groups))
    if "respondents" in observation.settings:
        rows["respondents"] = float(whole("respondents", observation.settings["respondents"]))
    if calendar.dated:
        for column in {"time", "start", "end"} & set(rows.columns):
            rows[column] = calendar.date(rows[column])
    return rows.assign(value=np.nan).set_axis(np.arange(len(rows)) + 1)


def with_designs(
    data: Sequence[Observation], groups: Sequence[str], calendar: Calendar, until: Moment | None
) -> list[Observation]:
    """The observations, with empty rows up to `until` for those that have no table."""
    filled = []
    for x in data:
        with located(f"data.{x.name}"):
            if x.table is None and until is None and "times" not in x.settings:
                raise DiffmixError("it has no table, so say how long it runs with until.")
            end = calendar.origin
            if until is not None:
                end = finite("until", calendar.time(until), calendar.origin)
            if x.table is None:
                x = x.copy_with(table=_planned(x, groups, calendar, end))
        filled.append(x)
    return filled


def _whole_months_apart(dates: np.ndarray) -> float | None:
    """The months between the last two of some dates, if those follow the calendar's months."""
    if dates.dtype.kind != "M" or len(dates) < 2:
        return None
    days = dates.astype("datetime64[D]")
    months = days.astype("datetime64[M]")
    same_day = len(np.unique(days - months)) == 1
    # February 1 to March 1 is also four weeks; earlier dates settle which is meant.
    return float(np.diff(months)[-1].astype(int)) if same_day else None


def _later_by_months(last: np.datetime64, months: float, count: int) -> np.ndarray:
    month = last.astype("datetime64[M]")
    steps = (int(months) * np.arange(count)).astype("timedelta64[M]")
    return (month + steps).astype("datetime64[s]") + (last - month)


def continued(observation: Observation, calendar: Calendar, until: float) -> Observation:
    """The same groups at the same spacing, after the last row. Months follow the calendar."""
    table = table_of(observation)
    marks = np.unique(table[first_column(table)].to_numpy())
    if "end" in table:
        marks = np.append(marks, table["end"].to_numpy().max())
    times = calendar.time(marks)
    if "end" in table:
        period = times[-1] - times[-2]
    else:
        period = np.diff(times).min() if times.size > 1 else 1.0
    ahead = (until - times[-1]) / period
    if ahead > _MAX_PERIODS_AHEAD:
        raise DiffmixError(
            f"until is over {_MAX_PERIODS_AHEAD:,} periods past the data. Forecast less far."
        )
    if months := _whole_months_apart(marks):
        edges = _later_by_months(marks[-1], months, int(1.2 * ahead) + 2)
    elif marks.dtype.kind == "M" and marks.size > 1:
        length = marks[-1] - marks[-2] if "end" in table else np.diff(marks).min()
        edges = marks[-1] + length * np.arange(int(1.2 * ahead) + 2)
    else:
        edges = times[-1] + period * np.arange(int(ahead) + 2)
        edges = calendar.date(edges) if marks.dtype.kind == "M" else edges
    edges = edges[calendar.time(edges) <= until + 1e-9 * period]
    spans = {"start": edges[:-1], "end": edges[1:]} if "end" in table else {"time": edges[1:]}
    # A survey goes on with as many respondents, or as much error, as it last had.
    kept = [column for column in ("group", "respondents", "se") if column in table]
    groups = table[kept].groupby("group", sort=False, as_index=False).last()
    rows = pd.DataFrame(spans).merge(groups, how="cross")
    rows = rows[[*kept, *spans]].assign(value=np.nan)
    rows.attrs = {key: table.attrs[key] for key in ["column"] if key in table.attrs}
    return observation.copy_with(
        table=rows, last_observed=table["end" if "end" in table else "time"].max()
    )
