"""Giving every count an explicit interval."""

import numpy as np
import pandas as pd

from ..core.errors import DiffmixError, counted, finite
from ..core.types import Moment
from .calendar import DAYS, MONTHS, day_number, month_number, month_to_days
from .errors import MAX_ROWS, TableError
from .options import Options
from .sheet import Sheet
from .times import Times

Period = str | float


def later(times: np.ndarray, period: Period, count: int | np.ndarray = 1) -> np.ndarray:
    if period in MONTHS:
        return month_to_days(month_number(times) + count * MONTHS[str(period)])
    return times + count * (DAYS[period] if isinstance(period, str) else period)


def limits(dated: bool, options: Options) -> tuple[float, float]:
    """`since` and `before`, on the scale of the table's times."""

    def on_scale(name: str, limit: Moment | None, default: float) -> float:
        if limit is None:
            return default
        if dated == isinstance(limit, float):
            raise DiffmixError(
                f"{name} must be a {'date' if dated else 'number'}, as the times are."
            )
        return day_number(limit) if dated else finite(name, limit)

    return on_scale("since", options.since, -np.inf), on_scale("before", options.before, np.inf)


def find_period(
    sheet: Sheet, rows: pd.DataFrame, times: Times, options: Options, marks_ends: bool
) -> tuple[Period, str]:
    """The length of a row's interval, and a sentence that says so."""
    period, source = options.period, "the setting period"
    if isinstance(period, str) and not times.dated:
        raise DiffmixError(f"{sheet.name}: the times are numbers, so period must be a number too.")
    if period is None and times.period:
        period, source = times.period, "the spelling of the times"
    if period is None and sheet.period:
        period, source = sheet.period, "the frequency of the index"
    if period is None:
        ordered = rows.sort_values("start")
        gaps = ordered.groupby("group")["start"].diff()
        starts = ordered["start"].unique()
        gaps = gaps[gaps > 0] if (gaps > 0).any() else np.diff(starts)
        if not len(gaps):
            raise DiffmixError(
                f"{sheet.name} has one time only, so its length is unknown. Set period."
            )
        period, source = float(f"{gaps.min():.12g}"), "the smallest spacing between rows"
        if times.dated and period >= 28:
            period = _in_months(sheet, starts, period, marks_ends)
    unit = (" day" if period == 1 else " days") if times.dated else ""
    length = f"one {period}" if isinstance(period, str) else f"{period:g}{unit}"
    side = "up to and including its date" if times.dated else "up to its time"
    note = (
        f"Each count covers {length} {side if marks_ends else 'from its time'}, going by {source}."
    )
    return period if isinstance(period, str) else float(period), note


def _in_months(sheet: Sheet, marks: np.ndarray, days: float, marks_ends: bool) -> Period:
    firsts, lasts = (bool(np.all(month_number(marks + shift) % 1 == 0)) for shift in (0, 1))
    if not firsts and not lasts:
        return days
    if firsts or marks_ends:
        months = np.diff(month_number(marks + lasts)).min()
        for name, count in MONTHS.items():
            if count == months:
                return name
        raise DiffmixError(
            f"{sheet.name}: the dates are {months:g} months apart. Add an end column."
        )
    raise TableError(
        f"{sheet.name}: the dates mark the ends of months, but a row's time is taken for the start "
        'of its interval. Set time_is = "end".',
        {"time_is": "end"},
    )


def check_ends(sheet: Sheet, rows: pd.DataFrame, dated: bool, options: Options) -> pd.DataFrame:
    following = rows.sort_values("start").groupby("group")["start"].shift(-1).reindex(rows.index)
    if dated and options.inclusive_end is None and (following - rows["end"]).min() == 1:
        message = "each end is the day before the next start. Set inclusive_end to true or false."
        raise sheet.error(rows["line"].iloc[0], message, {"inclusive_end": True})
    rows = rows.assign(end=rows["end"] + bool(options.inclusive_end))
    if (bad := ~(rows["end"] > rows["start"])).any():
        raise sheet.error(rows["line"][bad].iloc[0], "its end must be a time after its start.")
    return rows


def refuse_overlaps(sheet: Sheet, rows: pd.DataFrame) -> None:
    """`rows` must be in order of time."""
    before = rows.groupby("group")["end"].shift()
    if (bad := before - rows["start"] > 1e-6 * (rows["end"] - rows["start"])).any():
        message = "its interval overlaps the one before, so cases would be counted twice."
        raise sheet.error(rows["line"][bad].iloc[0], f"{message} Check period or end.")


def fill_zeros(sheet: Sheet, rows: pd.DataFrame, period: Period, notes: list[str]) -> pd.DataFrame:
    first, groups = rows["start"].min(), rows["group"].unique()
    count = (rows["start"].max() - first) / (later(np.array(first), period) - first) * 1.12 + 2
    if count * len(groups) > MAX_ROWS:
        raise DiffmixError(f'{sheet.name}: absent = "zero" would make over {MAX_ROWS:,} rows.')
    grid = np.round(later(np.array(first), period, np.arange(int(count))), 9)
    grid, rows = grid[grid <= rows["start"].max() + 1e-9], rows.round({"start": 9})
    if (stray := ~rows["start"].isin(grid)).any():
        message = 'absent = "zero" needs times that are whole periods apart.'
        raise sheet.error(rows["line"][stray].iloc[0], message)
    every = pd.MultiIndex.from_product([groups, grid], names=["group", "start"])
    full = rows.set_index(["group", "start"])[["low", "high", "line"]].reindex(every, fill_value=0)
    notes.append(f"Filled {counted(len(full) - len(rows), 'absent row')} with zero.")
    return full.reset_index()
