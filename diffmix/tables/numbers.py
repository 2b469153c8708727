"""Cells as numbers: decimal commas, thousands marks, missing and suppressed values."""

import math
import numbers
import re
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.labels import fold
from .errors import TableError
from .sheet import Sheet
from .workbooks import UNSAVED

_DASHES_AND_DOTS = {"-", "–", "—", ".", "..", "...", "…", ":", "*", "?"}
_SHORTHAND = {"na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "x", "[x]", "[c]", "[z]"}
_IN_WORDS = {"missing", "suppressed", "data suppressed", "data not available"}
MISSING = {"", *_DASHES_AND_DOTS, *_SHORTHAND, *_IN_WORDS}
_SPACED = re.compile(r"\+?\d{1,3}(?:[ '’_]\d{3})+(?:[.,]\d+)?")
_PLAIN = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?:,\d{2,3})*,\d{3}(?:\.\d*)?")
_SWAP = str.maketrans(".,", ",.")


class Distinct(NamedTuple):
    codes: np.ndarray  # for each row, its place among the cells
    cells: list[Any]
    lines: np.ndarray  # where each first stands


def distinct(column: pd.Series) -> Distinct:
    """A column's distinct cells, so that each is parsed once."""
    codes, cells = pd.factorize(column.to_numpy(object), use_na_sentinel=False)
    first = np.zeros(len(cells), int)
    first[codes[::-1]] = column.index.to_numpy()[::-1]
    return Distinct(codes, [None if pd.isna(cell) is True else cell for cell in cells], first)


def _read(text: str, decimal: str) -> float | None:
    if _SPACED.fullmatch(text):
        text = re.sub(r"[ '’_]", "", text)
    text = text if decimal == "." else text.translate(_SWAP)
    if _GROUPED.fullmatch(text):
        text = text.replace(",", "")
    return float(text) if _PLAIN.fullmatch(text) else None


def looks_numeric(cell: object) -> bool:
    return any(_read(fold(cell), decimal) is not None for decimal in ".,")


def _decimal_mark(sheet: Sheet, texts: dict[str, int]) -> str:
    """The mark that the column's own cells settle. If none does, a doubtful cell is an error."""
    marked = {text: line for text, line in texts.items() if "." in text or "," in text}
    for text in marked:
        fitting = [mark for mark in ".," if _read(text, mark) is not None]
        if len(fitting) == 1:
            return fitting[0]
    for text, line in marked.items():
        # Where commas divide the cells, a comma inside a number groups thousands.
        if _EITHER.fullmatch(text) and not ("," in text and sheet.delimiter == ","):
            readings = f"{_read(text, '.'):g} or {_read(text, ','):g}"
            raise sheet.error(
                line, f'{text} could be {readings}. Set decimal to "." or ",".', {"decimal": "."}
            )
    return "."


def read_numbers(
    sheet: Sheet,
    column: pd.Series,
    decimal: str | None,
    missing: Collection[str] = (),
    zero: Collection[str] = (),
    needed: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and highest value of each cell: equal unless it is suppressed, NaN if missing.

    A cell that is not a number is refused if it is `needed`, as by default all are.
    """
    codes, cells, lines = distinct(column)
    texts = [fold(c).replace("−", "-").lstrip("'") if isinstance(c, str) else None for c in cells]
    decimal = decimal or _decimal_mark(
        sheet, {t: n for t, n in zip(texts, lines, strict=True) if t}
    )
    absent = MISSING | {fold(mark) for mark in missing}
    zeros = {fold(mark) for mark in zero}
    ends = np.full((len(cells), 2), np.nan)
    for i, (cell, text) in enumerate(zip(cells, texts, strict=True)):
        value: Any = None
        if zeros and ("" if cell is None else text or fold(cell)) in zeros:
            ends[i] = 0
            continue
        if cell is None or (text or fold(cell)) in absent:
            continue
        if text is None:
            is_real = isinstance(cell, numbers.Real) and not isinstance(cell, bool)
            value = float(cell) if is_real and abs(cell) < 1e300 else None
        elif below := re.fullmatch(r"(<=|≤|<) ?([1-9]\d{0,5})", text):
            value = (0, int(below[2]) - (below[1] == "<"))
        elif between := re.fullmatch(r"(\d{1,12})\.\.(\d{1,12})", text):
            value = tuple(sorted(map(int, between.groups())))
        else:
            value = _read(text, decimal)
        if value is None or not math.isfinite(np.max(value) if type(value) is tuple else value):
            if needed is None or needed[codes == i].any():
                line = lines[i] if needed is None else column.index[needed & (codes == i)][0]
                raise _no_number(sheet, line, str(cell), column.name)
            continue
        ends[i] = value
    return ends[codes, 0], ends[codes, 1]


def _no_number(sheet: Sheet, line: int, text: str, column: object) -> TableError:
    if text.endswith(UNSAVED):
        return sheet.error(line, f"{text}. Open the file in a spreadsheet program, and save it.")
    remedies = [{"missing": [text.strip()]}] if len(text) < 25 else []
    return sheet.error(
        line,
        f'"{text[:40]}" in column "{column}" is not a number. If it marks a missing value, list it '
        "under missing, or if it means 0, under zero; or set decimal.",
        *remedies,
    )
