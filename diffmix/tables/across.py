"""Tables whose times run across the columns, beside labels, totals, coordinates and bounds."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.errors import listing
from .errors import TableError
from .numbers import MISSING, looks_numeric
from .roles import OBVIOUS, Layout
from .sheet import Sheet, is_blank, key
from .spellings import looks_like_time

_VALUE, _REMARK = "value", "remark"


class Heading(NamedTuple):
    time: str
    role: str  # value, remark, or one of the roles that stand beside a value
    label: str = ""


def _role_of(word: str) -> str | None:
    for role in ("lower", "upper", "se", "respondents"):
        if key(word) in OBVIOUS[role]:
            return role
    if key(word) in (*OBVIOUS["value"], "estimate"):
        return _VALUE
    return _REMARK if re.search(r"note|flag|comment|status|source", key(word)) else None


def heading(name: str) -> Heading | None:
    """What a name such as "2019", "2019_lower" or "Male:2019" says, if it holds a time."""
    for found in re.finditer(r"[_ :(]+", name):
        time, rest = name[: found.start()], name[found.end() :].rstrip(")")
        if looks_like_time(time) and (role := _role_of(rest)):
            return Heading(time, role)
    if looks_like_time(name):
        return Heading(name, _VALUE)
    upper, colon, lower = name.partition(":")
    for time, label in ((upper, lower), (lower, upper)) if colon else ():
        if looks_like_time(time) and not (looks_numeric(time) and len(time) < 4):
            return Heading(time, _VALUE, label)
    return None


def _holds_labels(column: pd.Series) -> bool:
    return any(not looks_numeric(c) and key(c or "") not in MISSING for c in column.unique()[:200])


def lay_out_across(
    sheet: Sheet,
    headings: dict[str, Heading],
    rest: list[str],
    grouping: list[str] | None,
    summed: list[str],
    extras: tuple[str, ...],
    notes: list[str],
) -> Layout:
    """`rest` are the columns that hold no time and have no role."""
    cells = sheet.cells
    values = [column for column, found in headings.items() if found.role == _VALUE]
    # A row with no value at all is a footnote.
    cells = cells[~cells[values].map(is_blank).all(axis=1)]
    if grouping is None:
        # Labels may be numbers, such as codes, if they stand first and alone.
        grouping = [column for column in rest if _holds_labels(cells[column])]
        if not grouping and len(cells) > 1 and not summed:
            grouping = [column for column in rest if column == cells.columns[0]]
        if len(grouping) > 1:
            raise TableError(
                f"{sheet.name}: the groups could be in any of {listing(grouping)}. Set "
                "columns.group, and sum_over for a column that divides them further.",
                *(
                    {"columns": {"group": x}}
                    for x in sorted(grouping, key=lambda c: cells[c].map(is_blank).sum())
                ),
            )
    others = [column for column in rest if column not in grouping]
    unused = [c for c, found in headings.items() if found.role not in (_VALUE, *extras)]
    if others or unused:
        notes.append(f"Columns not used: {listing([*others, *unused], 8)}.")
    lines = np.tile(cells.index, len(values))

    def each(texts: list[str], name: str) -> pd.Series:
        return pd.Series(np.repeat(np.array(texts, object), len(cells)), lines, object, name)

    def stacked(columns: list[str | None], name: str) -> pd.Series:
        empty = np.full(len(cells), None)
        parts = [empty if column is None else cells[column].to_numpy() for column in columns]
        return pd.Series(np.concatenate(parts), lines, object, name)

    groups = {column: stacked([column] * len(values), column) for column in grouping}
    if any(headings[column].label for column in values):
        groups["column"] = each([headings[column].label or "all" for column in values], "column")
    where = {(found.time, found.role): column for column, found in headings.items()}
    beside = {role: [where.get((headings[c].time, role)) for c in values] for role in extras}
    return Layout(
        each([headings[column].time for column in values], "year"),
        stacked(list(values), listing(values, 3)),
        groups,
        {role: stacked(columns, role) for role, columns in beside.items() if any(columns)},
        pd.concat([cells[[*others, *summed]]] * len(values)),
        names_a_group=False,
    )
