"""The one reader of users' tables, for the API, model files and the command."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..core.errors import DiffmixError, counted, listing, one_of, suggestion
from ..core.labels import fold
from ..core.types import Keywords, TableSource
from . import groups, intervals, line_lists, running
from .calendar import as_dates
from .headers import under_header
from .layout import lay_out
from .numbers import MISSING, distinct, looks_numeric, read_numbers
from .options import Options, as_list
from .roles import Layout, known_names
from .sheet import Sheet, from_pandas, key, read_rows
from .times import Times, read_times
from .totals import is_total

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


def read_table(source: TableSource, kind: str = "incidence", **settings: object) -> pd.DataFrame:
    """Read a text file, a workbook, Parquet or a pandas table, into the columns group, start, end, value.

    Kinds other than "incidence" have `time` for start and end, and surveys have `partner` and
    `respondents`. A suppressed count has no value, but `at_least` and `at_most`. The group "*"
    is everyone. The index holds line numbers, and `attrs["notes"]` says what was assumed, dropped
    or summed. docs/data.md lists the settings.

    Args:
        source: a file, or a pandas table.
        kind: that of the observation, such as "prevalence".
        **settings: the reader's settings.

    Examples:
        >>> dm.read_table(pd.DataFrame({"week": ["2024-W01", "2024-W02"], "cases": [3, 5]}))
    """
    return read_rows_of(source, kind, settings, kind == "incidence")


def read_rows_of(
    source: TableSource, kind: str, settings: Keywords, over_intervals: bool
) -> pd.DataFrame:
    """`read_table`, where the caller knows whether each row covers an interval."""
    options, extras = Options.of(settings), EXTRAS[one_of("kind", kind, EXTRAS)]
    for name in ("cumulative", "line_list", "corrections"):
        if getattr(options, name) and kind != "incidence":
            raise DiffmixError(f"{name} applies to incidence, not to {kind}.")
    notes: list[str] = []
    sheet = open_sheet(source, options, known_names(options), notes)
    layout = lay_out(sheet, options, extras, notes)
    for role in extras:
        if role not in layout.extras and role not in _OPTIONAL:
            raise DiffmixError(f"{sheet.name} has no column for {role}. Set columns.{role}.")
    rows, times = _parsed(sheet, layout, options, notes)
    if kind in ("share", "estimate"):
        over_intervals |= "end" in rows or options.period is not None
    if kind != "incidence":
        options.cumulative = False
    if kind == "estimate":
        rows = _without_ranges(rows, notes)
    if options.line_list:
        rows, options.period = line_lists.counts_of(sheet, rows, times, options, notes)
        options.cumulative, options.time_is = False, "start"
    rows = groups.name_groups(sheet, rows, [f"by {c}" for c in layout.groups], options, notes)
    if rows.empty:
        raise DiffmixError(f"{sheet.name} has no rows left. Check filter and drop.")
    if "needed" in rows:
        rows = rows[rows["needed"] | ~rows.duplicated(groups.keys_of(rows), keep="last")]
    groups.refuse_repeats(sheet, rows, layout.others, bool(layout.groups))
    if kind != "estimate":
        rows = groups.add_up(rows, options, notes)
    elif (again := rows.duplicated(["group", "start"])).any():
        raise sheet.error(rows["line"][again].iloc[0], "estimates cannot be added up. Use filter.")
    if over_intervals:
        rows = _with_intervals(sheet, rows, layout, times, options, notes)
    rows = rows.sort_values("start", kind="stable").reset_index(drop=True)
    since, before = intervals.limits(times.dated, options)
    wanted = (rows["start"] >= since) & (rows["start"] < before)
    if not wanted.any():
        raise DiffmixError(f"{sheet.name} has no rows left. Check since and before.")
    if kind == "incidence":
        rows = running.corrected(sheet, rows, wanted, options, notes)
    elif kind != "estimate" and (negative := (rows["low"] < 0) & wanted).any():
        row = rows[negative].iloc[0]
        raise sheet.error(
            row["line"], f"{row['low']:g} is negative. Correct it, or empty the cell."
        )
    else:
        rows = rows[wanted]
    if missing := int(rows["low"].isna().sum()):
        notes.append(f"Missing, and not taken as zero: {counted(missing, 'value')}.")
    table = _tidy(rows, times.dated, notes)
    unit = "line" if sheet.delimiter else "row"
    table.attrs = {"notes": notes, "source": f"{sheet.name}, {unit}"}
    if not layout.groups and layout.names_a_group:
        table.attrs["column"] = str(layout.value.name)
    return table


def open_sheet(source: TableSource, options: Options, known: set[str], notes: list[str]) -> Sheet:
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
        for value in wanted:
            if fold(value) not in folded:
                raise DiffmixError(
                    f'{sheet.name}: no "{value}" in {name}. {suggestion(value, labels)}'
                )
        cells = cells[np.isin(folded, list(map(fold, wanted)))[codes]]
    if cells.empty:
        raise DiffmixError(f"{sheet.name}: the filter keeps no rows.")
    if options.filter:
        notes.append(f"The filter kept {len(cells)} of {len(sheet.cells)} rows.")
    if options.duplicates == "drop":
        again = cells.set_axis(range(cells.shape[1]), axis=1).duplicated()
        notes.append(f"Dropped {counted(int(again.sum()), 'row')} that stood twice.")
        cells = cells[~again]
    return dataclasses.replace(sheet, cells=cells)


def _needed(times: Times, options: Options) -> np.ndarray:
    """The rows that `since` and `before` may keep, whichever end of its interval a time marks."""
    since, before = intervals.limits(times.dated, options)
    later = times.values[times.values >= before]
    if later.size and (options.time_is == "end" or options.cumulative):
        before = np.nextafter(later.min(), np.inf)
    earlier = times.values[times.values < since]
    if earlier.size and options.cumulative:  # A difference needs the total before it.
        since = earlier.max()
    return (times.values >= since) & (times.values < before)


def _parsed(
    sheet: Sheet, layout: Layout, options: Options, notes: list[str]
) -> tuple[pd.DataFrame, Times]:
    """Rows with numbers for times and values. Their index is their position in the layout."""
    times = read_times(sheet, layout.time, options, notes)
    keep = ~np.isnan(times.values)
    _account_for_untimed(sheet, layout, keep, options, notes)
    _settle_what_the_headers_say(sheet, layout, times, options)
    needed = _needed(times, options)[keep]

    def numbers(cells: pd.Series, zero: Sequence[str] = ()) -> tuple[np.ndarray, np.ndarray]:
        return read_numbers(sheet, cells[keep], options.decimal, options.missing, zero, needed)

    low, high = numbers(layout.value, options.zero)
    lines = layout.value.index[keep].to_numpy()
    columns = {"start": times.values[keep], "low": low, "high": high, "line": lines}
    if not needed.all():
        columns["needed"] = needed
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
        low, high = numbers(layout.extras[role])
        columns[role] = low if role == "respondents" else np.where(low == high, low, np.nan)
    return pd.DataFrame(columns, index=np.flatnonzero(keep)), times


def _settle_what_the_headers_say(
    sheet: Sheet, layout: Layout, times: Times, options: Options
) -> None:
    """Fill in `cumulative` and `time_is`, where they are not set."""
    if options.cumulative is None and "cumul" in key(layout.value.name) and not options.line_list:
        options.cumulative = True
    header = key(layout.time.name)
    if times.period or "end" in layout.extras:  # A week or a month is its own interval.
        options.time_is = "start"
    elif options.time_is is None and times.dated and not options.line_list:
        starts = (
            re.search(r"\b(start|starting|beginning|commencing)\b", header) or options.first_time
        )
        ends = re.search(r"\bend(ing)?\b", header) or (options.cumulative and not starts)
        options.time_is = sheet.time_is or ("end" if ends else "start")


def _without_ranges(rows: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    ranged = rows["high"] > rows["low"]
    if ranged.any():
        notes.append(
            f"Only bounded, as by <500, and so missing: {counted(int(ranged.sum()), 'value')}."
        )
    return rows.assign(low=rows["low"].mask(ranged), high=rows["high"].mask(ranged))


def _account_for_untimed(
    sheet: Sheet, layout: Layout, timed: np.ndarray, options: Options, notes: list[str]
) -> None:
    """A row with no time is a total or a footnote. Any other is an error, unless waived."""
    skipped: dict[str, set[int]] = {}
    for i in np.flatnonzero(~timed):
        time, line = groups.as_label(layout.time.iloc[i]), layout.time.index[i]
        labels = [time, *(column.iloc[i] for column in layout.groups.values())]
        blank = fold(time) in MISSING
        if options.line_list and (blank or options.undated == "drop" or not re.search(r"\d", time)):
            why = "having no date"
        elif any(is_total(label, options) for label in labels[: None if blank else 1]):
            why = "totals"
        elif not looks_numeric(layout.value.iloc[i]) and not time[:1].isdigit():
            why = "notes, or with no time and no value"
        elif options.undated == "drop" and (blank or not re.search(r"\d{3}", time)):
            why = "undated"
        else:
            problem = "there is no time" if blank else f'"{time[:40]}" is not a time'
            raise sheet.error(
                line, f'{problem}. Correct it, or set undated = "drop".', {"undated": "drop"}
            )
        skipped.setdefault(why, set()).add(line)
    for why, lines in skipped.items():
        notes.append(
            f"Left out {counted(len(lines), 'row')} as {why}: line {listing(sorted(lines), 5)}."
        )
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
    if options.absent == "zero" and (options.cumulative or "end" in rows):
        raise DiffmixError('absent = "zero" cannot go with cumulative counts or an end column.')
    period = None
    if "end" in rows:
        rows = intervals.check_ends(sheet, rows, times.dated, options)
        notes.append("Each count covers the interval up to its end column.")
    else:
        marks_ends = options.time_is == "end"
        period, note = intervals.find_period(sheet, rows, times, options, marks_ends)
        if marks_ends and options.cumulative and times.dated:
            note = "Each total counts up to and including its date (see time_is)."
        notes.append(note)
        if marks_ends:  # A date is a whole day, unless it has a time of day.
            whole_days = times.dated and bool(np.all(rows["start"] % 1 == 0))
            ends = rows["start"].to_numpy() + whole_days
            rows = rows.assign(start=intervals.later(ends, period, -1))
        if options.absent == "zero":
            rows = intervals.fill_zeros(sheet, rows, period, notes)
        if not marks_ends or options.absent == "zero":
            ends = intervals.later(rows["start"].to_numpy(), period)
        rows = rows.assign(end=ends)
    rows = rows.sort_values("start", kind="stable")
    if options.cumulative:
        return running.differences(sheet, rows, options, notes)
    since, before = intervals.limits(times.dated, options)
    intervals.refuse_overlaps(sheet, rows[(rows["start"] >= since) & (rows["start"] < before)])
    if options.cumulative is None and period != "year":
        running.warn_if_running(sheet, rows, notes)
    return rows


def _tidy(rows: pd.DataFrame, dated: bool, notes: list[str]) -> pd.DataFrame:
    hidden = rows["high"] > rows["low"]
    table = rows[[c for c in ("group", "partner", "start", "end", *_NUMBERS) if c in rows]]
    table = table.assign(value=rows["low"].mask(hidden))
    if hidden.any():
        notes.append(f"Suppressed, and kept as ranges: {counted(hidden.sum(), 'count')}.")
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
