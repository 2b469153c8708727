"""Finding a table's header among a file's rows. It may run over two of them."""

from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.errors import DiffmixError, counted
from ..core.types import Cell
from .numbers import looks_numeric
from .sheet import Rows, Sheet, is_blank, key


def _texts(row: Sequence[Any], width: int = 0) -> list[str]:
    cells = (int(c) if isinstance(c, float) and c.is_integer() else c for c in row)
    texts = ["" if is_blank(cell) else " ".join(str(cell).split()) for cell in cells]
    return texts + [""] * (width - len(texts))


def _likeliest(rows: list[Any], known: Collection[str]) -> int:
    """The first wide row with the most `known` names."""
    filled = [sum(not is_blank(cell) for cell in row) for row in rows[:200]]
    usual = max(Counter(filled).items(), key=lambda pair: (pair[1] * (pair[0] > 1), pair[0]))[0]

    def likeness(i: int) -> tuple[int, bool, int]:
        could_be = filled[i] >= max(min(2, usual), usual - 1)
        hits = len({key(cell) for cell in rows[i]} & set(known)) if could_be else 0
        wide = filled[i] >= usual - is_blank(rows[i][0])
        return hits, wide, -i

    return max(range(min(len(filled), 50)), key=likeness)


def _is_one_header(upper: list[str], lower: list[str]) -> bool:
    """Whether the lower row repeats its names under the upper's, or leaves some to it."""
    names = [name for name in lower if name]
    spanning = [i for i, name in enumerate(upper) if name and lower[i] not in ("", name)]
    if not spanning or len(names) < 2:
        return False
    first = next(i for i in range(len(upper)) if upper[i] or lower[i])
    if spanning[0] == first:  # A title, or a row of data under a header.
        return False
    has_gaps = any(
        not upper[i] or upper[i] == upper[i - 1]
        for i in range(spanning[0] + 1, len(upper))
        if lower[i]
    )
    years = all(name.isdigit() and len(name) == 4 for name in names if looks_numeric(name))
    repeats = len(set(names)) < len(names)
    return has_gaps and years and (repeats or lower[first] in ("", upper[first]))


def _joined(upper: list[str], lower: list[str]) -> list[str]:
    """Such as "Male:15-19". An upper name holds until the next."""
    header, above = [], ""
    for top, name in zip(upper, lower, strict=True):
        above = top if top or not name else above
        alone = name in ("", top)
        if alone:
            header.append(top)
            above = ""
        else:
            header.append(f"{above}:{name}" if above else name)
    if len({name for name in lower if name}) == sum(map(bool, lower)):  # The lower names will do.
        return [name or top for top, name in zip(upper, lower, strict=True)]
    return header


class _Header(NamedTuple):
    names: list[str]
    top: int  # the positions of its first and last rows
    last: int


def _header(found: Rows, known: Collection[str], given: Any) -> _Header:
    rows = found.rows
    if given is None:
        top = _likeliest(rows, known)
        pairs = [(i, i + 1) for i in (top - 1, top) if i >= 0 and i + 2 < len(rows)]
    else:
        lines = given if isinstance(given, list | tuple) else [given]
        for line in lines:
            if line not in found.lines[:1000]:
                raise DiffmixError(f"{found.name}: header_line is {line}, but that line is empty.")
        top, *more = sorted(map(found.lines.index, lines))
        pairs = [(top, second) for second in more]
    for first, last in pairs:
        width = max(len(rows[first]), len(rows[last]))
        upper, lower = _texts(rows[first], width), _texts(rows[last], width)
        adjacent = found.lines[last] == found.lines[first] + 1
        if given is not None or (adjacent and _is_one_header(upper, lower)):
            return _Header(_joined(upper, lower), first, last)
    return _Header(_texts(rows[top]), top, top)


def under_header(found: Rows, known: Collection[str], line: Any, notes: list[str]) -> Sheet:
    header, top, last = _header(found, known, line)
    while not header[-1]:
        header.pop()
    rows, sheet = found.rows, Sheet(found.name, pd.DataFrame(), found.delimiter)
    if top:
        notes.append(f"Skipped {counted(top, 'line')} above the header.")
    if last > top:
        notes.append(f"The header runs over lines {found.lines[top]} and {found.lines[last]}.")
    body, lines, width = [], [], len(header)
    for row, number in zip(rows[last + 1 :], found.lines[last + 1 :], strict=True):
        if row == rows[last] or (isinstance(row[0], str) and row[0].startswith("# ")):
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


def _is_prose(row: Sequence[Cell]) -> bool:
    """A footnote whose commas were taken for dividers."""
    first = str(row[0]).strip()
    return " " in first and not first[0].isdigit() and not str(row[1]).strip().isdigit()
