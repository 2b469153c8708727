"""Cells as times: numbers, dates, weeks, months and years. Dates become days since 1970."""

import datetime
import re
from dataclasses import dataclass
from typing import Any

import epiweeks
import numpy as np
import pandas as pd

from ..core.labels import fold
from .calendar import day_number
from .numbers import MISSING, distinct, looks_numeric, read_numbers
from .options import Options
from .sheet import Sheet, key

_MONTHS = [
    *("january", "february", "march", "april", "may", "june", "july", "august"),
    *("september", "october", "november", "december"),
]
_CLOCK = re.compile(r"[t ](\d\d?):(\d\d)(?::\d\d(?:\.\d+)?)? ?([ap]m)? ?(?:z|utc|[+-]\d\d:?\d\d)?$")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_SLASHED = re.compile(r"(\d\d?) ?([/.-]) ?(\d\d?) ?\2 ?(\d{4}|\d\d)")
_WEEK = re.compile(r"(\d{4})[ /-]?(?:w|kw|wk|week|ew) ?(\d\d?)")
_EXCEL_EPOCH = day_number("1899-12-30")


@dataclass
class Times:
    values: np.ndarray  # NaN where a cell holds no time
    dated: bool
    period: str | None  # what the spelling says: "week", "month" or "year"


def _tidy(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    text = "" if cell is None else fold(cell)[:100]
    return _WEEKDAY.sub("", re.sub(r" ?(\(.*\)|[*†]+)$", "", text))


def _month(word: str) -> int | None:
    found = [i for i, name in enumerate(_MONTHS, 1) if len(word) > 2 and name.startswith(word)]
    return found[0] if found else None


def _year(digits: str) -> int:
    return int(digits) + (0 if len(digits) == 4 else 2000 if int(digits) < 70 else 1900)


def _day(year: int, month: int, day: int) -> float:
    return day_number(datetime.date(year, month, day))


def _spelled(text: str, day_first: bool, weeks: str | None) -> tuple[float, str | None] | None:
    """A date and the period that its spelling implies. Raises ValueError if it cannot exist."""
    fraction = 0.0
    if clock := _CLOCK.search(text):
        hour = int(clock[1]) % 12 + 12 * (clock[3] == "pm") if clock[3] else int(clock[1])
        text, fraction = text[: clock.start()], (hour + int(clock[2]) / 60) / 24
    bare_week = weeks and re.fullmatch(r"(\d{4})[ /-]?(\d\d?)", text)
    if found := _WEEK.fullmatch(text) or bare_week:
        system = "cdc" if weeks == "mmwr" else "iso"
        return day_number(epiweeks.Week(int(found[1]), int(found[2]), system).startdate()), "week"
    if found := re.fullmatch(r"(\d{4})[/.-](\d\d?)[/.-](\d\d?)|(\d{4})(\d\d)(\d\d)", text):
        return _day(*(int(part) for part in found.groups() if part)) + fraction, None
    if found := _SLASHED.fullmatch(text):
        day, month = (found[1], found[3]) if day_first else (found[3], found[1])
        return _day(_year(found[4]), int(month), int(day)) + fraction, None
    if found := re.fullmatch(r"(\d{4})[/m-](\d\d?)", text):
        return _day(int(found[1]), int(found[2]), 1), "month"
    if found := re.fullmatch(r"(\d\d?)[/.-](\d{4})", text):
        return _day(int(found[2]), int(found[1]), 1), "month"
    if re.fullmatch(r"\d{4}", text):
        return _day(int(text), 1, 1), "year"
    words = re.findall(r"[^\W\d_]+|[0-9]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    named = [number for word in words if (number := _month(word))]
    digits = sorted((word for word in words if word.isdecimal()), key=lambda word: len(word) == 4)
    if len(named) == 1 and len(words) == len(digits) + 1:
        if len(digits) == 2 and len(digits[1]) in (2, 4):
            return _day(_year(digits[1]), named[0], int(digits[0])) + fraction, None
        if len(digits) == 1 and len(digits[0]) == 4:
            return _day(int(digits[0]), named[0], 1), "month"
    return None


def looks_like_time(cell: Any) -> bool:
    try:
        return looks_numeric(cell) or _spelled(_tidy(cell), True, None) is not None
    except (ValueError, OverflowError):
        return True


def _day_comes_first(sheet: Sheet, texts: list[str], lines: np.ndarray) -> bool:
    matches = [
        (_SLASHED.fullmatch(_CLOCK.sub("", text)), n) for text, n in zip(texts, lines, strict=True)
    ]
    found = [(m, line) for m, line in matches if m]
    for match, line in found:
        if match[2] != "/" and len(match[4]) == 2:
            raise sheet.error(line, f"{match[0]} could start with the year. If not, set day_first.")
    if any(int(m[1]) > 12 or m[2] == "." for m, _ in found):
        return True
    if not any(int(m[3]) > 12 for m, _ in found):
        for match, line in found:
            a, b = int(match[1]), int(match[3])
            if a != b and a and b:
                either = f"{_MONTHS[a - 1].title()} {b} or {_MONTHS[b - 1].title()} {a}"
                raise sheet.error(line, f"{match[0]} could be {either}. Set day_first.")
    return False


def week_system(header: str, options: Options) -> str | None:
    if options.weeks:
        return options.weeks
    return "mmwr" if "mmwr" in key(header) else "iso" if key(header).startswith("iso") else None


def read_times(sheet: Sheet, column: pd.Series, options: Options, notes: list[str]) -> Times:
    codes, cells, lines = distinct(column)
    texts, header = [_tidy(cell) for cell in cells], key(column.name)
    numeric = [looks_numeric(text) for text in texts]
    weeks = week_system(header, options)
    plain = [text for text, number in zip(texts, numeric, strict=True) if number]
    spelled = sum(not n and looks_like_time(t) for t, n in zip(texts, numeric, strict=True))

    def all_like(pattern: str) -> bool:
        return bool(plain) and all(re.fullmatch(pattern, text) for text in plain)

    years = all_like(r"[12]\d{3}") and (
        re.search(r"year|jahr|ann[ée]e", header) is not None or options.period == "year"
    )
    packed = all_like(r"(19|20)\d\d[0-5]\d")
    if packed and not weeks and options.period != "month":
        message = f'{plain[0]} could be a week or a month. Set weeks, or period = "month".'
        raise sheet.error(lines[texts.index(plain[0])], message)
    if plain and not spelled and not (years or packed or all_like(r"(19|20)\d{6}")):
        values = read_numbers(sheet, column.where(np.array(numeric)[codes], None), options.decimal)
        if "date" in header and all_like(r"[2-6]\d{4}"):
            notes.append(f'Column "{column.name}" was read as spreadsheet day numbers.')
            return Times(values[0] + _EXCEL_EPOCH, True, None)
        return Times(values[0], False, None)

    day_first = options.day_first
    day_first = _day_comes_first(sheet, texts, lines) if day_first is None else day_first
    days = np.full(len(cells), np.nan)
    periods: dict[str | None, int] = {}
    for i, text in enumerate(texts):
        if re.fullmatch(r"\d{4}[/-]\d\d?", text) and re.search("week|woche", header) and not weeks:
            raise sheet.error(lines[i], f'{text} seems to be a week. Set weeks to "iso" or "mmwr".')
        text = f"{text[:4]}-{text[4:]}" if packed and numeric[i] else text
        try:
            found = None if text in MISSING else _spelled(text, day_first, weeks)
        except (ValueError, OverflowError):
            message = f'"{cells[i]}" does not exist. Check it, and day_first or weeks.'
            raise sheet.error(lines[i], message) from None
        if found:
            days[i] = found[0]
            periods.setdefault(found[1], i)
    if len(periods) > 1:
        a, b = list(periods.values())[:2]
        raise sheet.error(lines[b], f'"{cells[b]}" is another kind of time than "{cells[a]}".')
    if "week" in periods:
        notes.append(
            "Weeks are MMWR, from Sunday." if weeks == "mmwr" else "Weeks are ISO, from Monday."
        )
    return Times(days[codes], True, next(iter(periods), None))


def joined(sheet: Sheet, parts: dict[str, pd.Series], options: Options) -> pd.Series:
    """Columns for the year and for the week, or the month and day, as one spelled column."""
    texts = {part: column.map(_tidy).astype(object) for part, column in parts.items()}
    if "week" in parts:
        name = str(parts["week"].name)
        if not week_system(name, options):
            message = 'year and week could be ISO or MMWR weeks. Set weeks to "iso" or "mmwr".'
            raise sheet.error(parts["week"].index[0], message)
        return (texts["year"] + "-w" + texts["week"].str.lstrip("wek ")).rename(name)
    months = texts["month"].map(lambda text: str(_month(text) or text)).astype(object)
    spelled = texts["year"] + "-" + months
    return (spelled + "-" + texts["day"] if "day" in parts else spelled).rename("date")
