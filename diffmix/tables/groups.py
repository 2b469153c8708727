"""Group names in a table: spelling, totals, renaming, and the sums that these call for."""

import re
import unicodedata

import numpy as np
import pandas as pd

from ..core.errors import DiffmixError, counted, listing, suggestion
from ..core.labels import MAX_GROUPS, fold
from ..core.types import Document
from .numbers import distinct
from .options import Options
from .sheet import Sheet, key
from .totals import is_total, refuse_hidden_totals

EVERYONE = "*"


def as_label(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    label = "" if cell is None else unicodedata.normalize("NFC", " ".join(str(cell).split()))
    return label[1:] if label[:2] in ("'=", "'+", "'-", "'@") else label


def read_labels(sheet: Sheet, column: pd.Series) -> np.ndarray:
    """Labels without stray spaces, each in the first spelling met."""
    codes, cells, _ = distinct(column)
    if len(cells) > MAX_GROUPS:
        raise DiffmixError(
            f'{sheet.name}: "{column.name}" has over {MAX_GROUPS:,} names, the limit.'
        )
    spelling: dict[str, str] = {}
    labels = [spelling.setdefault(fold(label), label) for label in map(as_label, cells)]
    return np.array(labels, object)[codes]


def name_groups(
    sheet: Sheet, rows: pd.DataFrame, grouping: list[str], options: Options, notes: list[str]
) -> pd.DataFrame:
    """Drop and rename labels, set totals aside, and add the column `group`.

    The columns of `rows` whose names start with "by " hold labels; those not in `grouping` are
    summed over.
    """
    columns = [column for column in rows.columns if column.startswith("by ")]
    seen = {fold(label): label for column in columns for label in rows[column].unique()}
    for name in [*options.rename, *options.drop, *options.totals]:
        if fold(name) not in seen and not _stands_elsewhere(sheet, name, options):
            raise DiffmixError(
                f'{sheet.name} has no group "{name}". {suggestion(name, seen.values())}'
            )
    rename = {fold(old): as_label(new) for old, new in options.rename.items()}
    unwanted = {fold(name) for name in options.drop}
    for column in columns:
        labels = rows[column].unique()
        dropped = rows[column].isin([label for label in labels if fold(label) in unwanted])
        if dropped.any():
            names, lost = listing(rows[column][dropped].unique()), rows["low"][dropped].sum()
            notes.append(
                f"Dropped {counted(dropped.sum(), 'row')} for {names}, holding {lost:g} in all."
            )
            rows = rows[~dropped]
        if not options.line_list:
            merged = rows[column].map({x: rename.get(fold(x), x) for x in labels})
            for _, part in rows.groupby(merged) if column in grouping and rename else ():
                refuse_hidden_totals(sheet, part, column, options)
            if column not in grouping:
                refuse_hidden_totals(sheet, rows, column, options)
        totals = [x for x in labels if is_total(x, options) and fold(x) not in rename]
        total = rows[column].isin(totals)
        # A total goes wherever its parts are there to stand for it.
        beside = [rows[c] for c in ["start", *columns] if c != column]
        covered = total & (~total).groupby(beside).transform("any") if totals else total
        if covered.any():
            notes.append(f"Left out {counted(covered.sum(), 'total row')}: {listing(totals)}.")
        rows = rows.assign(**{column: rows[column].mask(total, EVERYONE)})[~covered]
    parts = []
    for column in grouping:
        if (blank := rows[column] == "").any() and "" not in rename:
            message = f'"{column[3:]}" is empty. Fill it in, or leave such rows out: drop = [""].'
            raise sheet.error(rows["line"][blank].iloc[0], message, {"drop": [""]})
        parts.append(rows[column].map({x: rename.get(fold(x), x) for x in rows[column].unique()}))
    if not parts or rows.empty:
        return rows.assign(group=EVERYONE)
    codes, combinations = pd.MultiIndex.from_arrays(parts).factorize()
    joined = [":".join(x for x in row if x != EVERYONE) or EVERYONE for row in combinations]
    return rows.assign(group=np.array(joined, object)[codes])


def _stands_elsewhere(sheet: Sheet, name: object, options: Options) -> bool:
    """Whether a total is named among the times, or the columns."""
    if name not in options.totals:
        return False
    columns = (sheet.cells.iloc[:, i].unique() for i in range(sheet.cells.shape[1]))
    return any(fold(name) in map(fold, cells) for cells in (sheet.cells.columns, *columns))


def _ways_to_choose(others: pd.DataFrame, differ: list[str]) -> list[Document]:
    """Settings that would tell apart rows that differ in some columns."""
    remedies: list[Document] = []
    for name in sorted(differ, key=lambda name: others[name].nunique())[:3]:
        cells = others[name]
        if re.search("as of|version|issue|release", key(name)):
            remedies.insert(0, {"filter": {name: max(map(as_label, cells.unique()))}})
        elif re.search("indicator|target|measure|metric|disease|variable|unit", key(name)):
            remedies.insert(0, {"filter": {name: as_label(cells.iloc[0])}})
        else:
            remedies += [{"sum_over": [name]}]
    return remedies


def keys_of(rows: pd.DataFrame) -> list[str]:
    """The columns that tell rows apart."""
    return [c for c in rows.columns if c.startswith("by ") or c in ("start", "partner")]


def refuse_repeats(sheet: Sheet, rows: pd.DataFrame, others: pd.DataFrame, grouped: bool) -> None:
    keys = keys_of(rows)
    repeated = rows.duplicated(keys)
    if not repeated.any():
        return
    second = rows[repeated].iloc[0]
    same = rows[(rows[keys] == second[keys]).all(axis=1)]
    differ = [c for c in others.columns if others[c].iloc[same.index].nunique(dropna=False) > 1]
    remedy = (
        f"They differ in {listing(differ)}: choose with filter, add them up with sum_over, or "
        "name the column under columns.group."
    )
    remedies = _ways_to_choose(others, differ)
    if not grouped:
        remedies = [
            {"columns": {"group": x["sum_over"][0]}} if "sum_over" in x else x for x in remedies
        ]
    if not differ:
        twice = same["low"].nunique(dropna=False) == 1
        remedy = 'Remove one, or set duplicates = "drop".' if twice else "Remove one of them."
        remedies = [{"duplicates": "drop"}] if twice else []
    raise sheet.error(
        second["line"],
        f"the same time and group as line {same['line'].iloc[0]}. {remedy} If each row is one "
        "case, set line_list = true.",
        *remedies,
    )


def add_up(rows: pd.DataFrame, options: Options, notes: list[str]) -> pd.DataFrame:
    """One row for each time and group. A sum with a missing part is missing."""
    keys = [column for column in ("group", "partner", "start") if column in rows]
    if not rows.duplicated(keys).any() and not (options.sum_over or options.rename):
        return rows
    columns = [column for column in rows.columns if column.startswith("by ")]
    parts = rows.drop_duplicates(["group", *columns]).groupby("group").size()
    rules = {"low": "sum", "high": "sum", "respondents": "sum", "line": "first", "end": "max"}
    grouped = rows.groupby(keys, sort=False)
    summed = grouped.agg({column: rule for column, rule in rules.items() if column in rows})
    present, known = grouped.size().to_numpy(), grouped["low"].count().to_numpy()
    summed = summed.reset_index()
    if len(summed) < len(rows):
        notes.append(f"Summed {len(rows)} rows into {len(summed)}.")
    short = (present < summed["group"].map(parts).to_numpy()) & ("respondents" not in rows)
    if options.absent != "zero" and short.any():
        notes.append(
            f"Missing, for lack of a row for some part: {counted(short.sum(), 'sum')}. "
            'If absent rows mean zero, set absent = "zero".'
        )
    summed.loc[(known < present) | (short & (options.absent != "zero")), ["low", "high"]] = np.nan
    return summed
