"""The one reader of users' tables, for the API, model files and the command."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import DiffmixError, listing, one_of, suggestion
from ..core.labels import fold
from . import groups, intervals
from .calendar import as_dates, day_number
from .layout import Layout, known_names, lay_out
from .numbers import MISSING, distinct, looks_numeric, read_numbers
from .options import Options, as_list
from .sheet import Sheet, from_pandas, key, read_rows, under_header
from .times import Times, read_times

# The columns that each kind of table has beside time, group and value.
EXTRAS = {
    "incidence": (),
    "prevalence": (),
    "positivity": ("respondents",),
    "partner_survey": ("partner", "respondents"),
    "preference_survey": ("partner", "respondents"),
    "share": ("respondents",),
    "estimate": ("se", "lower", "upper"),
}
_OPTIONAL = EXTRAS["estimate"]
_NUMBERS = ("respondents", *_OPTIONAL)


def read_table(source: Any, kind: str = "incidence", **settings: Any) -> pd.DataFrame:
    """Read a CSV, TSV or xlsx file, or a pandas table, into the columns group, start, end, value.

    Kinds other than "incidence" have `time` for start and end, and surveys have `partner` and
    `respondents`. A suppressed count has no value, but `at_least` and `at_most`. The group "*"
    is everyone. The index holds line numbers, and `attrs["notes"]` says what was assumed, dropped
    or summed. docs/data.md lists the settings.
    """
    return read_rows_of(source, kind, settings, kind == "incidence")


def read_rows_of(
    source: Any, kind: str, settings: Mapping[str, Any], over_intervals: bool
) -> pd.DataFrame:
    """`read_table`, where the caller knows whether each row covers an interval."""
    options, extras = Options.of(settings), EXTRAS[one_of("kind", kind, EXTRAS)]
    if options.cumulative and kind != "incidence":
        raise DiffmixError(f"cumulative applies to incidence, not to {kind}.")
    notes: list[str] = []
    sheet = open_sheet(source, options, known_names(options), notes)
    layout = lay_out(sheet, options, extras, notes)
    for role in set(extras) - set(layout.extras) - set(_OPTIONAL):
        raise DiffmixError(f"{sheet.name} has no column for {role}. Set columns.{role}.")
    rows, times = _parsed(sheet, layout, options, notes)
    _check_values(sheet, rows, kind)
    if kind in ("share", "estimate"):
        over_intervals |= "end" in rows or options.period is not None
        options.cumulative = False
    rows = groups.name_groups(sheet, rows, [f"by {c}" for c in layout.groups], options, notes)
    if rows.empty:
        raise DiffmixError(f"{sheet.name} has no rows left. Check filter and drop.")
    groups.refuse_repeats(sheet, rows, layout.others)
    if kind != "estimate":
        rows = groups.add_up(rows, options, notes)
    elif (again := rows.duplicated(["group", "start"])).any():
        raise sheet.error(rows["line"][again].iloc[0], "estimates cannot be added up. Use filter.")
    if over_intervals:
        rows = _with_intervals(sheet, rows, layout, times, options, notes)
    rows = _within_dates(sheet, rows.sort_values("start", kind="stable"), times.dated, options)
    if missing := int(rows["low"].isna().sum()):
        notes.append(f"{missing} value(s) are missing, and are not taken as zero.")
    table = _tidy(rows, times.dated, notes)
    unit = "line" if sheet.delimiter else "row"
    table.attrs = {"notes": notes, "source": f"{sheet.name}, {unit}"}
    if not layout.groups:
        table.attrs["column"] = str(layout.value.name)
    return table


def open_sheet(source: Any, options: Options, known: set[str], notes: list[str]) -> Sheet:
    if isinstance(source, pd.DataFrame | pd.Series):
        if source.empty:
            raise DiffmixError("the table has no rows.")
        return _filtered(from_pandas(source), options, notes)
    found = read_rows(source, notes, options.sheet, options.encoding, options.delimiter)
    return _filtered(under_header(found, known, options.header_line, notes), options, notes)


def _filtered(sheet: Sheet, options: Options, notes: list[str]) -> Sheet:
    cells = sheet.cells
    for name, wanted in options.filter.items():
        codes, found, _ = distinct(cells[sheet.column(name)])
        labels = [groups.as_label(cell) for cell in found]
        folded, wanted = list(map(fold, labels)), [groups.as_label(x) for x in as_list(wanted)]
        for value in (value for value in wanted if fold(value) not in folded):
            raise DiffmixError(f'{sheet.name}: no "{value}" in {name}. {suggestion(value, labels)}')
        cells = cells[np.isin(folded, list(map(fold, wanted)))[codes]]
    if cells.empty:
        raise DiffmixError(f"{sheet.name}: the filter keeps no rows.")
    if options.filter:
        notes.append(f"The filter kept {len(cells)} of {len(sheet.cells)} rows.")
    return Sheet(sheet.name, cells, sheet.delimiter)


def _parsed(
    sheet: Sheet, layout: Layout, options: Options, notes: list[str]
) -> tuple[pd.DataFrame, Times]:
    """Rows with numbers for times and values. Their index is their position in the layout."""
    times = read_times(sheet, layout.time, options, notes)
    keep = ~np.isnan(times.values)
    _account_for_untimed(sheet, layout, keep, options, notes)
    low, high = read_numbers(sheet, layout.value[keep], options.decimal, options.missing)
    lines = layout.value.index[keep].to_numpy()
    columns = {"start": times.values[keep], "low": low, "high": high, "line": lines}
    summed = {name: layout.others[sheet.column(name)] for name in options.sum_over}
    for name, column in (layout.groups | summed).items():
        columns[f"by {name}"] = groups.read_labels(sheet, column[keep])
    if "end" in layout.extras:
        ends = read_times(sheet, layout.extras["end"][keep], options, [])
        if ends.dated != times.dated:
            raise sheet.error(lines[0], "start and end must both be dates, or both numbers.")
        columns["end"] = ends.values
    if "partner" in layout.extras:
        rename = {fold(old): str(new) for old, new in options.rename.items()}
        partners = groups.read_labels(sheet, layout.extras["partner"][keep])
        columns["partner"] = np.array([rename.get(fold(x), x) for x in partners], object)
    for role in set(_NUMBERS) & set(layout.extras):
        cells = layout.extras[role][keep]
        columns[role] = read_numbers(sheet, cells, options.decimal, options.missing)[0]
    return pd.DataFrame(columns, index=np.flatnonzero(keep)), times


def _check_values(sheet: Sheet, rows: pd.DataFrame, kind: str) -> None:
    if kind == "estimate":
        if (ranged := rows["high"] > rows["low"]).any():
            message = "an estimate cannot be a range. List its text under missing."
            raise sheet.error(rows["line"][ranged].iloc[0], message)
    elif (negative := rows["low"] < 0).any():
        row = rows[negative].iloc[0]
        raise sheet.error(
            row["line"], f"{row['low']:g} is negative. Correct it, or empty the cell."
        )


def _account_for_untimed(
    sheet: Sheet, layout: Layout, timed: np.ndarray, options: Options, notes: list[str]
) -> None:
    """A row with no time is a total or a footnote. Any other is an error, unless waived."""
    skipped: dict[str, set[int]] = {}
    for i in np.flatnonzero(~timed):
        time, line = groups.as_label(layout.time.iloc[i]), layout.time.index[i]
        labels = [time, *(column.iloc[i] for column in layout.groups.values())]
        blank = fold(time) in MISSING
        if any(groups.is_total(label, options) for label in labels[: None if blank else 1]):
            why = "totals"
        elif not looks_numeric(layout.value.iloc[i]) and not time[:1].isdigit():
            why = "notes, or with no time and no value"
        elif options.undated == "drop" and (blank or not re.search(r"\d{3}", time)):
            why = "undated"
        else:
            problem = "there is no time" if blank else f'"{time[:40]}" is not a time'
            raise sheet.error(line, f'{problem}. Correct it, or set undated = "drop".')
        skipped.setdefault(why, set()).add(line)
    for why, lines in skipped.items():
        notes.append(f"Left out {len(lines)} row(s) as {why}: line {listing(sorted(lines), 5)}.")
    if not timed.any():
        raise DiffmixError(f'{sheet.name}: column "{layout.time.name}" holds no times.')


def _with_intervals(
    sheet: Sheet,
    rows: pd.DataFrame,
    layout: Layout,
    times: Times,
    options: Options,
    notes: list[str],
) -> pd.DataFrame:
    cumulative = options.cumulative
    cumulative = "cumul" in key(layout.value.name) if cumulative is None else cumulative
    if options.absent == "zero" and (cumulative or "end" in rows):
        raise DiffmixError('absent = "zero" cannot go with cumulative counts or an end column.')
    if "end" in rows:
        rows = intervals.check_ends(sheet, rows, times.dated, options)
        notes.append("Each count covers the interval up to its end column.")
    else:
        period = intervals.find_period(sheet, rows, times, options, notes)
        if options.absent == "zero":
            rows = intervals.fill_zeros(sheet, rows, period, notes)
        if times.dated and not times.period and re.search(r"\bend(ing)?\b", key(layout.time.name)):
            notes[-1] += f' Column "{layout.time.name}" gives the last day of each.'
            rows = rows.assign(start=intervals.later(rows["start"].to_numpy() + 1, period, -1))
        rows = rows.assign(end=intervals.later(rows["start"].to_numpy(), period))
    rows = rows.sort_values("start", kind="stable")
    intervals.refuse_overlaps(sheet, rows)
    return intervals.differences(sheet, rows, notes) if cumulative else rows


def _within_dates(sheet: Sheet, rows: pd.DataFrame, dated: bool, options: Options) -> pd.DataFrame:
    for name, limit in (("since", options.since), ("before", options.before)):
        if limit is not None:
            if dated == isinstance(limit, float):
                raise DiffmixError(
                    f"{name} must be a {'date' if dated else 'number'}, as the times are."
                )
            after = rows["start"] >= (day_number(limit) if dated else limit)
            rows = rows[after == (name == "since")]
    if rows.empty:
        raise DiffmixError(f"{sheet.name} has no rows left. Check since and before.")
    return rows


def _tidy(rows: pd.DataFrame, dated: bool, notes: list[str]) -> pd.DataFrame:
    hidden = rows["high"] > rows["low"]
    table = rows[[c for c in ("group", "partner", "start", "end", *_NUMBERS) if c in rows]]
    table = table.assign(value=rows["low"].mask(hidden))
    if hidden.any():
        notes.append(f"{hidden.sum()} suppressed count(s) are kept as ranges.")
        table = table.assign(at_least=rows["low"].where(hidden), at_most=rows["high"].where(hidden))
    for column in {"start", "end"} & set(table.columns) if dated else ():
        table[column] = as_dates(table[column].to_numpy())
    table = table if "end" in table else table.rename(columns={"start": "time"})
    return table.set_axis(rows["line"].to_numpy(int))


def as_text(table: pd.DataFrame) -> pd.DataFrame:
    """A table from `read_table` with every cell as it is printed; it reads back the same."""
    shown = table.copy()
    for column in shown.columns:
        codes, cells = pd.factorize(shown[column], use_na_sentinel=False)
        if shown[column].dtype.kind == "M":
            texts = [str(cell).removesuffix(" 00:00:00") for cell in cells]
        elif shown[column].dtype.kind in "fi":
            texts = [
                "" if np.isnan(x) else re.sub(r"^([1-9]\d{0,2}\.\d{3})$", r"\g<1>0", f"{x:.15g}")
                for x in cells
            ]
        else:
            texts = ["all" if cell == groups.EVERYONE else cell for cell in cells]
        shown[column] = np.array(texts, object)[codes]
    if "at_most" in shown:
        below = "<" + (table["at_most"].fillna(0) + 1).astype(int).astype(str).to_numpy(object)
        spans = np.where(
            shown["at_least"] == "0", below, shown["at_least"] + ".." + shown["at_most"]
        )
        shown["value"] = np.where(table["at_most"].notna(), spans, shown["value"])
        shown = shown.drop(columns=["at_least", "at_most"])
    return shown
