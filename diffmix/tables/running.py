"""Running totals, and counts below zero, which take back cases that were reported earlier."""

import warnings

import numpy as np
import pandas as pd

from ..core.errors import DiffmixWarning, counted
from .options import Options
from .sheet import Sheet

_REMEDIES = ({"corrections": "backward"}, {"corrections": "missing"})


def warn_if_running(sheet: Sheet, rows: pd.DataFrame, notes: list[str]) -> None:
    """`rows` must be in order of time."""
    steps = rows.dropna(subset="low").groupby("group")["low"].diff().dropna()
    rises, falls = steps[steps > 0], -steps[steps < 0]
    series = rows["group"][steps.index[steps != 0]].nunique()
    early, late = (part.sum() for part in np.array_split(steps.to_numpy(), 2))
    if len(steps) <= 20 * series and late > 1.5 * early:  # The first weeks of an outbreak look so.
        return
    if len(rises) >= max(4, 3 * series, 5.5 * len(falls)) and falls.sum() <= 0.05 * rises.sum():
        message = (
            f"{sheet.name}: the counts hardly ever fall, so they look cumulative, but they were "
            "read as new cases. Set cumulative to true or false."
        )
        notes.append(message)
        warnings.warn(message, DiffmixWarning, stacklevel=4)


def differences(
    sheet: Sheet, rows: pd.DataFrame, options: Options, notes: list[str]
) -> pd.DataFrame:
    """Cumulative counts as new ones. After a gap, a count covers the whole gap."""
    if options.corrections and (impossible := rows["low"] < 0).any():
        notes.append(f"Left out {counted(int(impossible.sum()), 'running total')} below zero.")
        rows = rows[~impossible]
    rows = rows[rows["low"].notna()]
    if (hidden := rows["high"] > rows["low"]).any():
        message = "a suppressed cumulative count has no difference. List its text under missing."
        raise sheet.error(rows["line"][hidden].iloc[0], message)
    before = rows.groupby("group")[["low", "end"]].shift()
    new = rows["low"] - before["low"].fillna(0)
    notes.append(
        "Counts are cumulative, and were differenced. Each group's first is taken to have arisen "
        "in its own interval; if it holds earlier cases, leave it out with since."
    )
    start = before["end"].fillna(rows["start"])
    return rows.assign(low=new, high=new, start=start, was=before["low"])


def corrected(
    sheet: Sheet, rows: pd.DataFrame, wanted: pd.Series, options: Options, notes: list[str]
) -> pd.DataFrame:
    """The `wanted` rows, with no count below zero. `rows` must be in order of time."""
    negative = (rows["low"] < 0) & wanted
    if not negative.any():
        return rows[wanted]
    told = f"{counted(int(negative.sum()), 'count')} below zero, {-rows['low'][negative].sum():g} in all"
    if options.corrections == "missing":
        notes.append(f"Took as missing {told}.")
        return rows.assign(low=rows["low"].mask(negative), high=rows["high"].mask(negative))[wanted]
    if options.corrections == "backward":
        rows = rows[rows["start"] <= rows["start"][wanted].max()]
        known = rows["low"].where(rows["low"] == rows["high"])
        so_far = known.fillna(0).groupby(rows["group"]).cumsum()
        # No total so far may stand above a later one.
        kept = so_far[::-1].groupby(rows["group"]).cummin()[::-1]
        if (short := (so_far < 0) & negative[rows.index]).any():
            message = 'it takes back more than was reported before it. Set corrections = "missing".'
            raise sheet.error(rows["line"][short].iloc[0], message, _REMEDIES[1])
        kept = kept.clip(lower=0)
        new = (kept - kept.groupby(rows["group"]).shift(fill_value=0)).round(9).where(known.notna())
        notes.append(f"Took from the rows before them, latest first, {told}.")
        rows = rows.assign(low=new.fillna(rows["low"]), high=new.fillna(rows["high"]))
        return rows[wanted[rows.index]]
    row = rows[negative].iloc[0]
    problem = f"{row['low']:g} is negative"
    if np.isfinite(row.get("was", np.nan)):
        problem = f"the cumulative count falls from {row['was']:g} to {row['was'] + row['low']:g}"
    remedy = 'Correct it, or set corrections to "backward" or "missing".'
    raise sheet.error(row["line"], f"{problem}. {remedy}", *_REMEDIES)
