"""Long and wide tables as one long form."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import DiffmixError, listing
from ..core.labels import fold
from .across import heading, lay_out_across
from .calendar import DAYS, MONTHS, as_dates, day_number, month_number, month_to_days
from .errors import MAX_ROWS, TableError
from .numbers import MISSING, looks_numeric
from .options import Options
from .roles import OF_TIME, Layout, roles_of
from .sheet import Sheet, is_blank, key
from .spellings import looks_like_time
from .times import joined

_ROW_NUMBER = re.compile(
    r"(.* )?id|objectid|[fo]id|index|row( ?(number|num|no|id))?|unnamed: ?\d+|nr|no|#"
)


def _time_column(sheet: Sheet, roles: dict[str, list[str]], options: Options) -> pd.Series | None:
    cells = sheet.cells
    parts: dict[str, Any] = {p: cells[roles[p][0]] for p in OF_TIME[1:] if p in roles}
    if "time" in roles:
        return cells[roles["time"][0]]
    if parts.keys() & {"week", "month", "day"}:
        parts.pop("quarter", None)
    within = [part for part in ("week", "month", "quarter") if part in parts]
    if "year" in parts and within:
        finer = parts[within[0]]
        return (
            finer
            if len(str(finer.iloc[0])) > 5 and str(finer.iloc[0])[:4].isdigit()
            else joined(sheet, parts, options)
        )
    if len(parts) > 1:
        names = listing(column.name for column in parts.values())
        remedies = ({"columns": {"time": column.name}} for column in parts.values())
        raise TableError(
            f"{sheet.name}: the time could be in {names}. Set columns.time.", *remedies
        )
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
        times = as_dates(
            day_number(first) + rows * (DAYS[period] if isinstance(period, str) else period)
        )
    return pd.Series(times, cells.index, name="time").astype(object)


def _numbers_the_rows(sheet: Sheet, column: str) -> bool:
    name, is_first = key(column), column == sheet.cells.columns[0]
    if _ROW_NUMBER.fullmatch(name) and (is_first or len(name) > 2):  # ID and NO are places too.
        return True
    numbers = pd.to_numeric(sheet.cells[column][:1000], errors="coerce")
    return is_first and len(numbers) >= 4 and bool((numbers.diff()[1:] == 1).all())


def _holding(sheet: Sheet, columns: list[str], test: Callable[[object], bool]) -> list[str]:
    """The columns in which most of the first cells pass a test."""
    heads = {c: [x for x in sheet.cells[c][:50] if not is_blank(x)] for c in columns}
    return [c for c, head in heads.items() if head and np.mean(list(map(test, head))) > 0.7]


def _no_time(sheet: Sheet, free: list[str]) -> TableError:
    likely = _holding(sheet, free, looks_like_time)
    dated = [c for c in likely if c not in _holding(sheet, likely, looks_numeric)]
    named = [c for c in likely if re.search("time|date|year|week|month|day", key(c))]
    return TableError(
        f"{sheet.name} has no time column among: {listing(sheet.cells.columns)}. Set columns.time; "
        "or, if rows are in order with no times, first_time and period.",
        *({"columns": {"time": column}} for column in dict.fromkeys(dated + named)),
    )


def _value_columns(
    sheet: Sheet, roles: dict[str, list[str]], free: list[str], options: Options
) -> list[str]:
    if "value" in roles:
        return roles["value"]
    cells, marks = sheet.cells, MISSING | set(map(fold, [*options.missing, *options.zero]))

    def is_word(cell: object) -> bool:
        return fold(cell)[0].isalpha() and fold(cell) not in marks

    filled = [
        c for c in free if not cells[c].map(is_blank).all() and not _numbers_the_rows(sheet, c)
    ]
    words = _holding(sheet, filled, is_word)
    numeric = [column for column in filled if column not in words]
    if filled and not words and (len(filled) == 1 or "group" not in roles):
        return filled
    raise TableError(
        f"{sheet.name}: which of the columns {listing(cells.columns)} holds the values? Set "
        "columns.value: one column, or a list with one for each group. If each row is one case, "
        "set line_list = true.",
        *(
            {"columns": {"value": c}}
            for c in sorted(numeric, key=lambda c: not re.search("value|case|count|num", key(c)))[
                :3
            ]
        ),
        {"line_list": True},
    )


def lay_out(sheet: Sheet, options: Options, extras: tuple[str, ...], notes: list[str]) -> Layout:
    cells, roles = sheet.cells, roles_of(sheet, options, extras)
    time = _time_column(sheet, roles, options)
    summed = [sheet.column(name) for name in options.sum_over]
    used = {column for columns in roles.values() for column in columns}
    used |= {*summed, *map(sheet.column, options.filter)}
    free = [sheet.column(c) for c in cells.columns if c and c not in used]
    if time is None:
        named = {c: found for c in roles.get("value", []) + free if (found := heading(c))}
        chosen = {
            c: x for c, x in named.items() if c in roles.get("value", named) or x.role != "value"
        }
        if (
            len(named) < 2
            or options.line_list
            or not any(x.role == "value" for x in chosen.values())
        ):
            raise _no_time(sheet, free)
        if len(chosen) * len(cells) > MAX_ROWS:
            raise DiffmixError(f"{sheet.name} has over {MAX_ROWS:,} values, which is the limit.")
        unnamed = [""] if list(cells.columns).count("") == 1 else []
        rest = unnamed + [c for c in free if c not in named]
        return lay_out_across(sheet, chosen, rest, roles.get("group"), summed, extras, notes)
    values = [] if options.line_list else _value_columns(sheet, roles, free, options)
    if len(values) * len(cells) > MAX_ROWS:
        raise DiffmixError(f"{sheet.name} has over {MAX_ROWS:,} values, which is the limit.")

    def long(column: pd.Series) -> pd.Series:
        return pd.concat([column] * max(len(values), 1))

    groups = {column: long(cells[column]) for column in roles.get("group", [])}
    if options.line_list:
        value = pd.Series(1.0, cells.index, object, "cases")
    else:
        value = pd.concat([cells[column] for column in values]).rename(listing(values, 3))
    if len(values) > 1 or (values and isinstance(options.columns.get("value"), list | tuple)):
        headers = np.repeat(np.array(values, object), len(cells))
        groups["column"] = pd.Series(headers, value.index, dtype=object)
    others = [column for column in free if column not in values]
    if others:
        notes.append(f"Columns not used: {listing(others)}.")
    beside = {role: long(cells[roles[role][0]]) for role in ("end", *extras) if role in roles}
    return Layout(long(time), value, groups, beside, long(cells[others + summed]))
