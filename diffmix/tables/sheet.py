"""From a file or a pandas table to rows of cells, each with its line number."""

import codecs
import csv
import io
import os
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import DiffmixError, listing, suggestion
from ..core.labels import fold

MAX_BYTES = 500_000_000
MAX_ROWS = 5_000_000
MAX_CELLS = 50_000_000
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


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


@dataclass
class Sheet:
    """Cells under a header. The index of `cells` holds line numbers."""

    name: str
    cells: pd.DataFrame
    delimiter: str | None = None  # None where cells came with types

    def error(self, line: Any, message: str) -> DiffmixError:
        unit = "line" if self.delimiter else "row"
        return DiffmixError(f"{self.name}, {unit} {line}: {message}")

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
    source: Any, notes: list[str], sheet: Any = None, encoding: Any = None, delimiter: Any = None
) -> Rows:
    """The rows of a file that are not empty."""
    if not isinstance(source, str | os.PathLike):
        raise DiffmixError(f"a table is a pandas table or a file, not {type(source).__name__}.")
    path = Path(source)
    try:
        if not path.is_file():
            raise DiffmixError(f"{path}: no such file.")
        _within(path, path.stat().st_size, MAX_BYTES, "bytes")
        content = path.read_bytes()
    except OSError as error:
        raise DiffmixError(f"cannot read {path}: {error.strerror}.") from None
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DiffmixError(f"{path} is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    if content.startswith(b"PK\x03\x04"):
        numbered, delimiter = _workbook(path, content, sheet), None
    else:
        text = decode(str(path), content, notes, encoding)
        _within(path, max(text.count("\n"), text.count("\r")), MAX_ROWS, "rows")
        delimiter = delimiter or _delimiter(text)
        _within(path, text.count(delimiter), MAX_CELLS, "cells")
        numbered = _delimited(path, text, delimiter)
    found = Rows(str(path), [], [], delimiter)
    for line, row in numbered:
        if row and (not is_blank(row[0]) or not all(map(is_blank, row))):
            found.rows.append(tuple(row))
            found.lines.append(line)
    if not found.rows:
        raise DiffmixError(f"{path} is empty.")
    return found


def _within(path: object, count: int, limit: int, what: str) -> None:
    if count > limit:
        raise DiffmixError(f"{path} has over {limit:,} {what}, which is the limit. Split it.")


def decode(name: str, content: bytes, notes: list[str], encoding: str | None = None) -> str:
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
    raise DiffmixError(f"{name} is not text in a known encoding. Set encoding, or save as UTF-8.")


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


def _delimited(path: Path, text: str, delimiter: str) -> Iterable[tuple[int, Any]]:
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


def _workbook(path: Path, content: bytes, sheet: Any) -> Iterable[tuple[int, Any]]:
    import openpyxl

    try:
        unpacked = sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(content)).infolist())
        _within(path, unpacked, MAX_BYTES, "bytes once unpacked")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        pages = {page.title: page for page in book.worksheets}
        for page in pages.values():
            page.reset_dimensions()
        if sheet is None:
            chosen = [t for t, p in pages.items() if any(map(any, p.values))] or list(pages)[:1]
        else:
            chosen = [title for title in pages if fold(title) == fold(sheet)]
        if len(chosen) != 1:
            raise DiffmixError(f"{path}: set sheet to one of: {listing(pages)}.")
        cells = 0
        for line, row in enumerate(pages[chosen[0]].values, 1):
            _within(path, cells := cells + len(row), MAX_CELLS, "cells")
            yield line, row
    except DiffmixError:
        raise
    except Exception as error:  # openpyxl raises many kinds for a damaged file.
        raise DiffmixError(f"{path} cannot be read as a workbook: {error}") from None


def from_pandas(table: pd.DataFrame | pd.Series) -> Sheet:
    table = table.to_frame("value") if isinstance(table, pd.Series) else table
    _within("the table", len(table), MAX_ROWS, "rows")
    if any(name is not None and name not in table.columns for name in table.index.names):
        table = table.reset_index()
    elif isinstance(table.index, pd.DatetimeIndex | pd.PeriodIndex):
        table = table.reset_index(names="date")
    cells = table.astype(object).where(table.notna(), None)
    if {"at_least", "at_most", "value"} <= set(table.columns):  # A table that diffmix has read.
        hidden = table["at_most"].notna().to_numpy()
        ends = table.loc[hidden, ["at_least", "at_most"]].to_numpy()
        cells.loc[hidden, "value"] = [f"{low:.0f}..{high:.0f}" for low, high in ends]
        cells = cells.drop(columns=["at_least", "at_most"])
    cells.columns = [str(column) for column in cells.columns]
    return Sheet("the table", cells.set_axis(np.arange(len(cells)) + 1))


def under_header(found: Rows, known: Collection[str], line: int | None, notes: list[str]) -> Sheet:
    """Find the header: the first wide row with the most `known` names."""
    rows, head = found.rows, range(min(len(found.rows), 200))
    filled = [sum(not is_blank(cell) for cell in rows[i]) for i in head]
    usual = max(Counter(filled).items(), key=lambda pair: (pair[1] * (pair[0] > 1), pair[0]))[0]
    if line is not None and line not in found.lines[:1000]:
        raise DiffmixError(f"{found.name}: header_line is {line}, but that line is empty.")

    def likeness(i: int) -> tuple[int, bool, int]:
        hits = len({key(cell) for cell in rows[i]} & set(known)) * (filled[i] >= min(2, usual))
        wide = filled[i] >= usual - is_blank(rows[i][0])
        return hits * (filled[i] >= usual - 1), wide, -i

    top = max(head[:50], key=likeness) if line is None else found.lines.index(line)
    header = ["" if is_blank(cell) else " ".join(str(cell).split()) for cell in rows[top]]
    while not header[-1]:
        header.pop()
    sheet = Sheet(found.name, pd.DataFrame(), found.delimiter)
    if top:
        notes.append(f"Skipped {top} line(s) above the header.")
    body, lines, width = [], [], len(header)
    for row, number in zip(rows[top + 1 :], found.lines[top + 1 :], strict=True):
        if row == rows[top] or (isinstance(row[0], str) and row[0].startswith("# ")):
            notes.append(f"Skipped line {number}: a comment, or the header again.")
            continue
        if len(row) > width and not all(map(is_blank, row[width:])) and not _is_prose(row):
            raise sheet.error(
                number,
                f"there are more cells than the header's {width}. Put a number such as 1,234 in "
                "quotes, or set delimiter or header_line.",
            )
        body.append(row if len(row) == width else (*row, *[None] * width)[:width])
        lines.append(number)
    if not body:
        raise DiffmixError(f"{found.name} has a header but no rows.")
    sheet.cells = pd.DataFrame(body, index=np.array(lines), columns=header, dtype=object)
    return sheet


def _is_prose(row: Any) -> bool:
    """A footnote whose commas were taken for dividers."""
    first = str(row[0]).strip()
    return " " in first and not first[0].isdigit() and not str(row[1]).strip().isdigit()
