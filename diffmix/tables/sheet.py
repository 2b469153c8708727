"""From a file or a pandas table to rows of cells, each with its line number."""

import codecs
import csv
import io
import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import DiffmixError, suggestion
from ..core.labels import fold
from ..core.output import as_path
from ..core.types import Cell, TableSource
from .errors import MAX_BYTES, MAX_CELLS, MAX_ROWS, Settings, TableError, within
from .workbooks import is_workbook, read_workbook

_PANDAS_PERIODS = {"D": "day", "W": "week", "M": "month", "Q": "quarter", "Y": "year"}
_PANDAS_PERIODS |= {f"{letter}E": _PANDAS_PERIODS[letter] for letter in "MQY"}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def key(name: object) -> str:
    """The form in which column names are compared."""
    return fold(re.sub(r"[_\-.]", " ", str(name)))


def is_blank(cell: object) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


@dataclass
class Sheet:
    """Cells under a header. The index of `cells` holds line numbers."""

    name: str
    cells: pd.DataFrame
    delimiter: str | None = None  # None where cells came with types
    period: str | None = None  # where pandas knows it,
    time_is: str | None = None  # and which end of it the times mark

    def error(self, line: int | None, message: str, *remedies: Settings) -> TableError:
        unit = "line" if self.delimiter else "row"
        return TableError(f"{self.name}, {unit} {line}: {message}", *remedies)

    def column(self, name: object) -> str:
        found = [column for column in self.cells.columns if key(column) == key(name)]
        if not found:
            hint = suggestion(name, map(str, self.cells.columns))
            raise DiffmixError(f'{self.name} has no column "{name}". {hint}')
        if len(found) > 1:
            raise DiffmixError(f'{self.name} has two columns named "{name}". Rename one.')
        return found[0]


@dataclass
class Rows:
    name: str
    rows: list[Any]
    lines: list[int]
    delimiter: str | None


def read_rows(
    source: TableSource,
    notes: list[str],
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
) -> Rows:
    """The rows of a file that are not empty."""
    if not isinstance(source, str | os.PathLike):
        raise DiffmixError(f"a table is a pandas table or a file, not {type(source).__name__}.")
    path = as_path(source)
    try:
        if not path.is_file():
            raise DiffmixError(f"{path}: no such file.")
        within(path, path.stat().st_size, MAX_BYTES, "bytes")
        content = path.read_bytes()
    except OSError as error:
        raise DiffmixError(f"cannot read {path}: {error.strerror}.") from None
    numbered: Iterable[tuple[int, Sequence[Cell]]]
    if is_workbook(content):
        numbered, delimiter = enumerate(read_workbook(path, content, sheet), 1), None
    elif content.startswith(b"PAR1") and content.endswith(b"PAR1"):
        numbered, delimiter = _parquet(path, content), None
    else:
        text = decode(content, notes, encoding)
        if text is None:
            raise DiffmixError(
                f"{path} is not text in a known encoding. Set encoding, or save as UTF-8."
            )
        within(path, max(text.count("\n"), text.count("\r")), MAX_ROWS, "rows")
        delimiter = delimiter or _delimiter(text)
        within(path, text.count(delimiter), MAX_CELLS, "cells")
        numbered = _delimited(path, text, delimiter)
    found = Rows(str(path), [], [], delimiter)
    for line, row in numbered:
        if row and (not is_blank(row[0]) or not all(map(is_blank, row))):
            found.rows.append(tuple(row))
            found.lines.append(line)
    if not found.rows:
        raise DiffmixError(f"{path} is empty.")
    return found


def decode(content: bytes, notes: list[str], encoding: str | None = None) -> str | None:
    """The text of a file, or None if its encoding cannot be told."""
    marked = [codec for mark, codec in _MARKS if content.startswith(mark)]
    if not marked and content[:400].count(0) > len(content[:400]) / 4:
        marked = ["utf-16-be" if content[0] == 0 else "utf-16-le"]
    for codec in [encoding] if encoding else marked[:1] or ["utf-8", "cp1252"]:
        try:
            text = content.decode(codec).lstrip("\ufeff").rstrip("\x1a\x00")
        except (UnicodeError, LookupError):
            continue
        if "\x00" not in text:
            if codec == "cp1252" and not encoding:
                # Runs of such letters are another alphabet, or damaged UTF-8.
                if re.search(r"[^\x00-\x7f]{4}|[ÂÃ][\xa0-\xbf]", text):
                    break
                notes.append("The file is not UTF-8; it was read as Windows-1252 (see encoding).")
            return text
    return None


def _delimiter(text: str) -> str:
    if declared := re.match(r'"?sep=([^"\r\n])', text):
        return declared.group(1)

    def agreement(delimiter: str) -> int:
        try:
            rows = csv.reader(io.StringIO(text[:100_000], newline=""), delimiter=delimiter)
            widths = Counter(len(row) for row in rows if len(row) > 1)
        except csv.Error:
            return 0
        return max(widths.values(), default=0)

    return max("\t;,|", key=agreement) if any(map(agreement, "\t;,|")) else ","


def _delimited(path: Path, text: str, delimiter: str) -> Iterable[tuple[int, Sequence[Cell]]]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            if reader.line_num > line and any(delimiter in c and c.count("\n") > 1 for c in row):
                raise csv.Error("a quotation mark is never closed")
            yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise DiffmixError(f"{path}, line {line}: {error}.") from None


def _parquet(path: Path, content: bytes) -> Iterable[tuple[int, Sequence[Cell]]]:
    """The header is row 0, so that the rows count from 1."""
    try:
        table = pd.read_parquet(io.BytesIO(content))
    except ImportError:
        raise DiffmixError(
            f"{path} is Parquet. To read it: pip install 'diffmix[parquet]'"
        ) from None
    except Exception as error:  # Arrow raises many kinds for a damaged file.
        raise DiffmixError(f"{path} cannot be read as Parquet: {error}") from None
    within(path, table.size, MAX_CELLS, "cells")
    cells = from_pandas(table).cells
    return enumerate([list(cells.columns), *cells.to_numpy().tolist()])


def _pandas_period(frequency: pd.DateOffset) -> str | None:
    return _PANDAS_PERIODS.get(frequency.rule_code.partition("-")[0]) if frequency.n == 1 else None


def from_pandas(table: pd.DataFrame | pd.Series) -> Sheet:
    table = table.to_frame("value") if isinstance(table, pd.Series) else table
    within("the table", len(table), MAX_ROWS, "rows")
    levels = getattr(table.index, "levels", [table.index])
    # Pandas names a resampled week, month, quarter or year by its last day.
    stamped = [x for x in levels if isinstance(x, pd.DatetimeIndex)]
    steps = [x.freq for x in stamped if re.match(r"W|[MQY]E", getattr(x.freq, "rule_code", ""))]
    period, time_is = (_pandas_period(steps[0]), "end") if steps else (None, None)
    if isinstance(table.columns, pd.MultiIndex):
        table = table.set_axis([":".join(filter(None, map(str, x))) for x in table.columns], axis=1)
    if any(name is not None and name not in table.columns for name in table.index.names):
        table = table.reset_index()
    elif isinstance(table.index, pd.DatetimeIndex | pd.PeriodIndex):
        table = table.reset_index(names="date")
    for name in [name for name, kind in table.dtypes.items() if isinstance(kind, pd.PeriodDtype)]:
        period, time_is = _pandas_period(table[name].dt.freq), "start"
        table = table.copy()
        table[name] = table[name].dt.start_time
    cells = table.astype(object).where(table.notna(), None)
    if {"at_least", "at_most", "value"} <= set(table.columns):  # A table that diffmix has read.
        hidden = table["at_most"].notna().to_numpy()
        ends = table.loc[hidden, ["at_least", "at_most"]].to_numpy()
        cells.loc[hidden, "value"] = [f"{low:.0f}..{high:.0f}" for low, high in ends]
        cells = cells.drop(columns=["at_least", "at_most"])
    cells.columns = [str(column) for column in cells.columns]
    return Sheet("the table", cells.set_axis(np.arange(len(cells)) + 1), None, period, time_is)
