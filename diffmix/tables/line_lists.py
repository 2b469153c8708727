"""Tables with one row for each case, counted by period and group. No row is kept."""

import re

import numpy as np
import pandas as pd

from ..core.errors import DiffmixError, counted, listing, names
from . import intervals
from .bands import band
from .calendar import MONTHS, day_number, month_number, month_to_days
from .errors import MAX_ROWS
from .options import Options
from .sheet import Sheet, key
from .times import Times

OTHER_AGES = "other ages"
_MONDAY, _SUNDAY = day_number("2024-01-01"), day_number("2023-12-31")


def _in_bands(ages: pd.Series, bands: tuple[str, ...]) -> pd.Series:
    limits = {label: found for label in bands if (found := band(label))}
    edges = sorted(limits.values())
    if len(limits) < len(bands) or any(a[1] > b[0] for a, b in zip(edges, edges[1:], strict=False)):
        raise DiffmixError(f"bands must be like 5-14 and 65+, and not overlap: {listing(bands)}.")

    def label(age: str) -> str:
        is_number = re.fullmatch(r"\d+[.,]\d+", age)
        own = band(re.split("[.,]", age)[0] if is_number else age)
        if own is None:
            return age
        if holding := [k for k, (low, high) in limits.items() if low <= own[0] and own[1] <= high]:
            return holding[0]
        if any(own[0] < high and low < own[1] for low, high in edges):
            raise DiffmixError(f'the ages "{age}" do not lie within one of {listing(bands)}.')
        return OTHER_AGES

    return ages.map({age: label(age) for age in ages.unique()})


def _period_starts(moments: np.ndarray, period: intervals.Period, anchor: float) -> np.ndarray:
    if period in MONTHS:
        months, first = MONTHS[str(period)], month_number(anchor)
        return month_to_days(first + (np.floor(month_number(moments)) - first) // months * months)
    length = intervals.later(np.zeros(()), period)
    return anchor + np.floor((moments - anchor) / length + 1e-9) * length


def counts_of(
    sheet: Sheet, rows: pd.DataFrame, times: Times, options: Options, notes: list[str]
) -> tuple[pd.DataFrame, intervals.Period]:
    """A row for every period and every combination of labels, with its count; and the period."""
    period = options.period or times.period or ("day" if times.dated else 1.0)
    if isinstance(period, str) and not times.dated:
        raise DiffmixError(f"{sheet.name}: the times are numbers, so period must be a number too.")
    nested = [
        times.period,
        *{"month": ["quarter", "year"], "quarter": ["year"]}.get(str(times.period), []),
    ]
    if times.period and period not in nested:
        raise DiffmixError(f"{sheet.name} gives a {times.period} for each case, not its {period}.")
    since, before = intervals.limits(times.dated, options)
    moments = rows["start"].to_numpy()
    if period in MONTHS:
        anchor = day_number(f"1970-{options.first_month or 1:02}-01")
    elif period == "week" and not times.period:
        anchor = _SUNDAY if options.weeks == "mmwr" else _MONDAY
        notes.append(f"Weeks begin on {'Sunday' if anchor == _SUNDAY else 'Monday'}.")
    else:
        anchor = since if np.isfinite(since) else np.floor(moments.min())
    starts = np.round(_period_starts(moments, period, anchor), 9)
    # With limits, the empty periods out to them are zeros too.
    first = _period_starts(np.array(since if np.isfinite(since) else moments.min()), period, anchor)
    last = before if np.isfinite(before) else intervals.later(starts.max(), period)
    columns = [column for column in rows if column.startswith("by ")]
    levels = {column: list(rows[column].unique()) for column in columns}
    if options.bands is not None:
        bands = names("bands", options.bands)
        for column in (c for c in columns if re.search(r"\b(age|alter|âge|edad)", key(c))):
            rows = rows.assign(**{column: _in_bands(rows[column], bands)})
            levels[column] = list(dict.fromkeys([*bands, *rows[column].unique()]))
    count = max(1.12 * (last - first) / (intervals.later(first, period) - first) + 2, 0)
    if count * np.prod([float(len(own)) for own in levels.values()]) > MAX_ROWS:
        raise DiffmixError(
            f"{sheet.name} would give over {MAX_ROWS:,} counts. Set a longer period, fewer "
            "columns.group, or since and before."
        )
    grid = np.round(intervals.later(first, period, np.arange(int(count))), 9)
    whole = intervals.later(grid, period) <= last + 1e-9
    if np.any(~whole & (grid < last - 1e-9)):
        notes.append("Left out the period that before cuts short.")
    every = pd.MultiIndex.from_product([grid[whole], *levels.values()], names=["start", *columns])
    found = rows.assign(start=starts).groupby(["start", *columns])["line"].agg(["size", "min"])
    found = found.reindex(every if columns else pd.Index(grid[whole], name="start"), fill_value=0)
    notes.append(f"Counted {counted(int(found['size'].sum()), 'row')} as one case each.")
    cases = found["size"].astype(float)
    return pd.DataFrame({"low": cases, "high": cases, "line": found["min"]}).reset_index(), period
