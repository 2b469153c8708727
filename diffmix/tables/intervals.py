"""Giving every count an explicit interval."""

import numpy as np
import pandas as pd

from ..core.errors import DiffmixError
from .calendar import DAYS, MONTHS, month_number, month_to_days
from .options import Options
from .sheet import MAX_ROWS, Sheet
from .times import Times

Period = str | float


def later(times: np.ndarray, period: Period, count: int | np.ndarray = 1) -> np.ndarray:
    if period in MONTHS:
        return month_to_days(month_number(times) + count * MONTHS[str(period)])
    return times + count * (DAYS[period] if isinstance(period, str) else period)


def find_period(
    sheet: Sheet, rows: pd.DataFrame, times: Times, options: Options, notes: list[str]
) -> Period:
    period, source = options.period, "the setting period"
    if isinstance(period, str) and not times.dated:
        raise DiffmixError(f"{sheet.name}: the times are numbers, so period must be a number too.")
    if period is None and times.period:
        period, source = times.period, "the spelling of the times"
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
            period = _in_months(sheet, starts, period)
    unit = " day(s)" if times.dated else ""
    length = f"one {period}" if isinstance(period, str) else f"{period:g}{unit}"
    notes.append(f"Each count covers {length} from its time, going by {source}.")
    return period if isinstance(period, str) else float(period)


def _in_months(sheet: Sheet, starts: np.ndarray, days: float) -> Period:
    if np.all(month_number(starts) % 1 == 0):
        months = np.diff(month_number(starts)).min()
        if months in (1, 12):
            return "month" if months == 1 else "year"
    elif np.all(np.diff(starts) % days == 0) or not np.all(month_number(starts + 1) % 1 == 0):
        return days
    raise DiffmixError(
        f"{sheet.name}: the dates mark the ends of months, or several months at a time. A row's "
        "time is the start of its interval: write it so, and add an end column or set period."
    )


def check_ends(sheet: Sheet, rows: pd.DataFrame, dated: bool, options: Options) -> pd.DataFrame:
    following = rows.sort_values("start").groupby("group")["start"].shift(-1).reindex(rows.index)
    if dated and options.inclusive_end is None and (following - rows["end"]).min() == 1:
        message = "each end is the day before the next start. Set inclusive_end to true or false."
        raise sheet.error(rows["line"].iloc[0], message)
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


def differences(sheet: Sheet, rows: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Cumulative counts as new ones. After a gap, a count covers the whole gap."""
    rows = rows[rows["low"].notna()]
    if (hidden := rows["high"] > rows["low"]).any():
        message = "a suppressed cumulative count has no difference. List its text under missing."
        raise sheet.error(rows["line"][hidden].iloc[0], message)
    before = rows.groupby("group")[["low", "end"]].shift()
    new = rows["low"] - before["low"].fillna(0)
    if (falling := new < 0).any():
        row, was = rows[falling].iloc[0], before["low"][falling].iloc[0]
        raise sheet.error(
            row["line"],
            f"the cumulative count falls from {was:g} to {row['low']:g}. Correct one of them, or "
            "empty the cell that is wrong.",
        )
    notes.append(
        "Counts are cumulative, and were differenced. Each group's first is taken to have arisen "
        "in its own interval; if it holds earlier cases, leave it out with since."
    )
    return rows.assign(low=new, high=new, start=before["end"].fillna(rows["start"]))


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
    notes.append(f"Filled {len(full) - len(rows)} absent row(s) with zero.")
    return full.reset_index()
