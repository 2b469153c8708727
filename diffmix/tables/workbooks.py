"""The cells of a workbook: xlsx in both dialects, xls and ods. Calamine reads them.

It gives a cell with an error, or with a formula that was never worked out, as an empty one, and it
does not report merged cells for ods. Those few facts are looked up here in the file's own XML.
"""

import html
import io
import re
import zipfile
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from ..core.errors import DiffmixError, listing
from ..core.labels import fold
from .errors import MAX_BYTES, MAX_CELLS, TableError, within

UNSAVED = " is a formula with no saved value"
Place = tuple[int, int]  # row and column, from 0
_ODS = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_CELL = rb'<(?:\w+:)?c (?=[^>]*?\br="([A-Z]+)(\d+)")'
_NO_VALUE = re.compile(
    _CELL + rb'(?![^>]*t="str")[^>/]*>\s*<(?:\w+:)?f\b(?:[^>]*/>|[^>]*>[^<]*</(?:\w+:)?f>)\s*'
    rb"(?:<(?:\w+:)?v\s*/>|<(?:\w+:)?v></(?:\w+:)?v>)?\s*</(?:\w+:)?c>"
)
_ERROR = re.compile(_CELL + rb'[^>]*t="e"[^>/]*>.*?<(?:\w+:)?v>([^<]*)<', re.DOTALL)


def is_workbook(content: bytes) -> bool:
    return content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def read_workbook(path: Path, content: bytes, sheet: str | int | None) -> list[list[Any]]:
    """The rows of one sheet, from its first cell on."""
    import python_calamine

    try:
        archive = zipfile.ZipFile(io.BytesIO(content)) if content.startswith(b"PK") else None
        unpacked = sum(item.file_size for item in archive.infolist()) if archive else 0
        within(path, unpacked, MAX_BYTES, "bytes once unpacked")
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        sources = _sources(archive)

        def page(title: str) -> Any:
            within(path, _extent(sources.get(title, b"")), MAX_CELLS, "cells")
            return book.get_sheet_by_name(title)

        kind = python_calamine.SheetTypeEnum.WorkSheet
        titles = [entry.name for entry in book.sheets_metadata if entry.typ == kind]
        if sheet is not None:
            chosen = [title for title in titles if fold(title) == fold(sheet)]
        elif len(titles) == 1:
            chosen = titles
        else:
            chosen = [title for title in titles if page(title).height] or titles[:1]
        if len(chosen) != 1:
            remedies = ({"sheet": title} for title in (chosen or titles)[:8])
            raise TableError(f"{path}: set sheet to one of: {listing(titles, 60)}.", *remedies)
        found = page(chosen[0])
        rows = found.to_python(skip_empty_area=False) if found.height else []
        merged = found.merged_cell_ranges or _merged_in_ods(archive, chosen[0])
    except DiffmixError:
        raise
    except Exception as error:  # A damaged or encrypted file can raise many kinds.
        raise DiffmixError(f"{path} cannot be read as a workbook: {error}") from None
    for (row, column), text in _unusable(sources.get(chosen[0], b"")).items():
        if row < len(rows):
            rows[row] += [""] * (column + 1 - len(rows[row]))
            rows[row][column] = text
    _fill_down(rows, merged)
    return rows


def _sources(archive: zipfile.ZipFile | None) -> dict[str, bytes]:
    """The XML of each sheet of an xlsx file, by its title."""
    if archive is None or "xl/workbook.xml" not in archive.namelist():
        return {}
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    files = {link.get("Id"): link.get("Target", "") for link in links}
    found = {}
    for entry in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
        file = next(files[x] for name, x in entry.attrib.items() if name.endswith("}id"))
        file = file[1:] if file.startswith("/") else f"xl/{file}"
        found[entry.get("name", "")] = archive.read(file) if file in archive.namelist() else b""
    return found


def _column(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters))) - 1


def _extent(source: bytes) -> int:
    """About how many cells a sheet spans. One stray cell far out would have them all made."""
    wide = set(re.findall(rb'c r="([A-Z]{2,3})\d+"[^>/]*>', source))
    last = re.findall(rb'row r="(\d+)"', source[max(source.rfind(b"v>") - 2_000_000, 0) :])
    return max(map(_column, wide), default=0) * int(last[-1]) if last else 0


def _unusable(source: bytes) -> dict[Place, str]:
    found = {}
    if b'"e"' in source:
        for letters, row, text in _ERROR.findall(source):
            found[int(row) - 1, _column(letters)] = html.unescape(text.decode())
    if re.search(rb"[<:]f[ >]", source):
        for letters, row in _NO_VALUE.findall(source):
            found[int(row) - 1, _column(letters)] = f"cell {(letters + row).decode()}{UNSAVED}"
    return found


def _merged_in_ods(archive: zipfile.ZipFile | None, title: str) -> list[tuple[Place, Place]]:
    has_content = archive is not None and "content.xml" in archive.namelist()
    source = archive.read("content.xml") if archive and has_content else b""
    if b"number-rows-spanned" not in source:
        return []
    tables = ElementTree.fromstring(source).iter(f"{_ODS}table")
    found, row = [], 0
    for line in next(t for t in tables if t.get(f"{_ODS}name") == title).iter(f"{_ODS}table-row"):
        column = 0
        for cell in line:
            height = int(cell.get(f"{_ODS}number-rows-spanned", 1))
            if height > 1:
                found.append(((row, column), (row + height - 1, column)))
            column += int(cell.get(f"{_ODS}number-columns-repeated", 1))
        row += int(line.get(f"{_ODS}number-rows-repeated", 1))
    return found


def _fill_down(rows: list[list[Any]], merged: list[tuple[Place, Place]]) -> None:
    """A label or a time that is merged over several rows holds for each. A count does not."""
    for (top, column), (bottom, _) in merged:
        if top >= len(rows) or column >= len(rows[top]):
            continue
        value = rows[top][column]
        is_first = not any(cell != "" for cell in rows[top][:column])
        if is_first or not isinstance(value, float | int) or value in range(1900, 2101):
            for row in rows[top + 1 : bottom + 1]:
                row[column] = value
