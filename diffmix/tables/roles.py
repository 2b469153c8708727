"""Which column is which."""

from dataclasses import dataclass

import pandas as pd

from ..core.errors import listing
from .errors import TableError
from .options import Options, as_list
from .sheet import Sheet, key
from .spellings import first_of_two_years, tidy

_NAMES = {
    "time": "time, start, date, t, start date, week start, week starting, week beginning, "
    "week ending, week end, week ending date, week end date, report date, date reported, "
    "onset date, datum, year week, yearweek, meldewoche, period, target end date",
    "end": "end, end date",
    "year": "year, mmwr year, iso year, epi year, jahr, season, financial year, fiscal year",
    "week": "week, mmwr week, iso week, isoweek, epi week, epiweek, woche, week no, week number",
    "quarter": "quarter, qtr, quartal, trimestre",
    "month": "month",
    "day": "day",
    "value": "value, cases, count, counts, new cases, case count, n, incidence, infections, "
    "diagnoses, prevalence, positive, positives, fallzahl, cumulative, cumulative cases, observation",
    "group": "group, sex, gender, age, age group, agegroup, age band, altersgruppe, risk group, "
    "stratum, activity",
    "partner": "partner, partner group",
    "respondents": "respondents, tested, tests, sample size",
    "se": "se, standard error, std error, std err, stderr",
    "lower": "lower, low, lower bound, lower limit, lower 95, lower ci, ci lower, lci, lcl",
    "upper": "upper, high, upper bound, upper limit, upper 95, upper ci, ci upper, uci, ucl",
}
OBVIOUS = {role: names.split(", ") for role, names in _NAMES.items()}
OF_TIME = ("time", "year", "quarter", "week", "month", "day")
# Names that count only where no other column has the role.
_LAST_RESORTS = (
    "season",
    "financial year",
    "fiscal year",
    "week no",
    "week number",
    "target end date",
    "observation",
)
_OF_SOME_KINDS = ("partner", "respondents", "se", "lower", "upper")


@dataclass
class Layout:
    """One entry per cell that holds a value. Every series has line numbers for its index."""

    time: pd.Series
    value: pd.Series
    groups: dict[str, pd.Series]
    extras: dict[str, pd.Series]  # end, partner and respondents, where present
    others: pd.DataFrame
    names_a_group: bool = True  # whether the values' column, if alone, may be named for its group


def known_names(options: Options) -> set[str]:
    named = [key(name) for value in options.columns.values() for name in as_list(value)]
    # "low" and "high" are groups more often than they are headers.
    usual = (names for role, names in OBVIOUS.items() if role not in ("lower", "upper", "se"))
    return {*named, *(name for names in usual for name in names)}


def _is_meant(sheet: Sheet, column: str, options: Options) -> bool:
    """Whether a column with an everyday name has the role that the name suggests."""
    if key(column) == "observation":
        return "target end date" in map(key, sheet.cells.columns)
    if key(column) != "season":
        return True
    seasons = {tidy(cell) for cell in sheet.cells[column].unique()}
    return any(map(first_of_two_years, seasons)) and bool(len(seasons) > 1 or options.weeks)


def roles_of(sheet: Sheet, options: Options, extras: tuple[str, ...]) -> dict[str, list[str]]:
    roles = {r: [sheet.column(name) for name in as_list(v)] for r, v in options.columns.items()}
    taken = {column for columns in roles.values() for column in columns}
    taken |= {sheet.column(name) for name in options.sum_over}
    timed = any(role in roles for role in OF_TIME)
    for role, names in OBVIOUS.items():
        unwanted = role in _OF_SOME_KINDS and role not in extras
        names = [*names, "estimate"] if role == "value" and "se" in extras else names
        if (
            role in roles
            or unwanted
            or (timed and role in OF_TIME)
            or (options.line_list and role in ("value", "end"))
        ):
            continue
        found = [sheet.column(c) for c in sheet.cells.columns if key(c) in names and c not in taken]
        found = [column for column in found if _is_meant(sheet, column, options)]
        found = [column for column in found if key(column) == role] or found
        found = [column for column in found if key(column) not in _LAST_RESORTS] or found
        if len(found) > 1 and role != "group":
            raise TableError(
                f"{sheet.name}: the {role} could be in any of the columns {listing(found)}. "
                f'Set columns = {{ {role} = "{found[0]}" }}.',
                *({"columns": {role: column}} for column in found),
            )
        if found:
            roles[role] = found
    return roles
