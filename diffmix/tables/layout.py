"""Which column is which, and long or wide tables as one long form."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import DiffmixError, listing
from .calendar import DAYS, MONTHS, as_dates, day_number, month_number, month_to_days
from .options import Options, as_list
from .sheet import MAX_ROWS, Sheet, is_blank, key
from .times import joined, looks_like_time

_NAMES = {
    "time": "time, start, date, t, start date, week start, week starting, week beginning, "
    "week ending, week end, week ending date, week end date, report date, date reported, "
    "onset date, datum, year week, yearweek, meldewoche, period",
    "end": "end, end date",
    "year": "year, mmwr year, iso year, epi year, jahr",
    "week": "week, mmwr week, iso week, isoweek, epi week, epiweek, woche",
    "month": "month",
    "day": "day",
    "value": "value, cases, count, counts, new cases, case count, n, incidence, infections, "
    "diagnoses, prevalence, positive, positives, fallzahl, cumulative, cumulative cases",
    "group": "group, sex, gender, age, age group, agegroup, age band, altersgruppe, risk group, "
    "stratum, activity",
    "partner": "partner, partner group",
    "respondents": "respondents, tested, tests, sample size",
    "se": "se, standard error, std error, std err, stderr",
    "lower": "lower, low, lower bound, lower limit, lower 95, lower ci, ci lower, lci, lcl",
    "upper": "upper, high, upper bound, upper limit, upper 95, upper ci, ci upper, uci, ucl",
}
OBVIOUS = {role: names.split(", ") for role, names in _NAMES.items()}
_OF_SOME_KINDS = ("partner", "respondents", "se", "lower", "upper")


@dataclass
class Layout:
    """One entry per cell that holds a value. Every series has line numbers for its index."""

    time: pd.Series
    value: pd.Series
    groups: dict[str, pd.Series]
    extras: dict[str, pd.Series]  # end, partner and respondents, where present
    others: pd.DataFrame


def known_names(options: Options) -> set[str]:
    named = [key(name) for value in options.columns.values() for name in as_list(value)]
    return {*named, *(name for names in OBVIOUS.values() for name in names)}


def _roles(sheet: Sheet, options: Options, extras: tuple[str, ...]) -> dict[str, list[str]]:
    roles = {r: [sheet.column(name) for name in as_list(v)] for r, v in options.columns.items()}
    taken = {column for columns in roles.values() for column in columns}
    taken |= {sheet.column(name) for name in options.sum_over}
    timed = any(role in roles for role in ("time", "year", "week", "month", "day"))
    for role, names in OBVIOUS.items():
        unwanted = role in _OF_SOME_KINDS and role not in extras
        names = [*names, "estimate"] if role == "value" and "se" in extras else names
        if (
            role in roles
            or unwanted
            or (timed and role in ("time", "year", "week", "month", "day"))
        ):
            continue
        found = [sheet.column(c) for c in sheet.cells.columns if key(c) in names and c not in taken]
        found = [column for column in found if key(column) == role] or found
        if len(found) > 1 and role != "group":
            raise DiffmixError(
                f"{sheet.name}: the {role} could be in any of the columns {listing(found)}. "
                f'Set columns = {{ {role} = "{found[0]}" }}.'
            )
        if found:
            roles[role] = found
    return roles


def _time_column(sheet: Sheet, roles: dict[str, list[str]], options: Options) -> pd.Series | None:
    cells = sheet.cells
    parts: dict[str, Any] = {
        p: cells[roles[p][0]] for p in ("year", "week", "month", "day") if p in roles
    }
    if "time" in roles:
        return cells[roles["time"][0]]
    if "year" in parts and ("week" in parts or "month" in parts):
        finer = parts["week" if "week" in parts else "month"]
        return (
            finer
            if len(str(finer.iloc[0])) > 5 and str(finer.iloc[0])[:4].isdigit()
            else joined(sheet, parts, options)
        )
    if len(parts) > 1:
        names = listing(column.name for column in parts.values())
        raise DiffmixError(f"{sheet.name}: the time could be in {names}. Set columns.time.")
    if parts:
        return next(iter(parts.values()))
    if options.first_time is None:
        return None
    first, period = options.first_time, options.period
    if period is None or (isinstance(first, float) and isinstance(period, str)):
        raise DiffmixError("first_time needs period: a number, or with a date day, week, ...")
    rows = cells.index.to_numpy() - cells.index[0]  # An empty line is a time with no values.
    if isinstance(first, float):
        times = first + rows * period
    elif period in MONTHS:
        times = as_dates(month_to_days(month_number(day_number(first)) + rows * MONTHS[period]))
    else:
        times = as_dates(day_number(first) + rows * DAYS.get(period, period))
    return pd.Series(times, cells.index, name="time").astype(object)


def lay_out(sheet: Sheet, options: Options, extras: tuple[str, ...], notes: list[str]) -> Layout:
    cells, roles = sheet.cells, _roles(sheet, options, extras)
    time = _time_column(sheet, roles, options)
    used = {column for columns in roles.values() for column in columns}
    used |= {sheet.column(name) for name in [*options.sum_over, *options.filter]}
    free = [sheet.column(c) for c in cells.columns if c and c not in used]
    across = time is None and sum(map(looks_like_time, free)) >= 2
    if across and "group" not in roles and not looks_like_time(free[0]):
        roles["group"] = [free.pop(0)]
    if time is None and not (across and all(map(looks_like_time, free)) and "group" in roles):
        raise DiffmixError(
            f"{sheet.name} has no time column among: {listing(cells.columns)}. Set columns.time; "
            "or, if rows are in order with no times, first_time and period."
        )
    values = roles.get("value") or [c for c in free if not cells[c].map(is_blank).all()]
    if not values or (len(values) > 1 and "value" not in roles and "group" in roles and not across):
        raise DiffmixError(
            f"{sheet.name}: which of the columns {listing(cells.columns)} holds the values? "
            "Set columns.value: one column, or a list with one for each group."
        )
    if len(values) * len(cells) > MAX_ROWS:
        raise DiffmixError(f"{sheet.name} has over {MAX_ROWS:,} values, which is the limit.")

    def long(column: pd.Series) -> pd.Series:
        return pd.concat([column] * len(values))

    value = pd.concat([cells[column] for column in values]).rename(listing(values, 3))
    headers = pd.Series(np.repeat(np.array(values, object), len(cells)), value.index, dtype=object)
    groups = {column: long(cells[column]) for column in roles.get("group", [])}
    if not across and (len(values) > 1 or isinstance(options.columns.get("value"), list | tuple)):
        groups["column"] = headers
    others = [column for column in free if column not in values]
    if others:
        notes.append(f"Columns not used: {listing(others)}.")
    kept = others + [sheet.column(name) for name in options.sum_over]
    return Layout(
        headers.rename("year") if time is None else long(time),
        value,
        groups,
        {role: long(cells[roles[role][0]]) for role in ("end", *extras) if role in roles},
        pd.concat([cells[kept]] * len(values)),
    )
