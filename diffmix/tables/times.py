"""A column as times: numbers, or dates as days since 1970. What is in doubt is refused."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .calendar import day_number, month_number
from .numbers import MISSING, distinct, looks_numeric, read_numbers
from .options import Options
from .sheet import Sheet, key
from .spellings import (
    CLOCK,
    SHORT_MONTH,
    SLASHED,
    Conventions,
    first_of_two_years,
    looks_like_time,
    month_name,
    month_of,
    spelled,
    tidy,
    without_quarter,
)

_EXCEL_EPOCH = day_number("1899-12-30")
_WEEK_SYSTEMS = ({"weeks": "iso"}, {"weeks": "mmwr"})
_OF_WEEKS, _OF_MONTHS = r"week|woche|semaine|semana|\bwk\b|\bkw\b", r"month|monat|mois"


@dataclass
class Times:
    values: np.ndarray  # NaN where a cell holds no time
    dated: bool
    period: str | None  # what the spelling says: "week", "month", "quarter" or "year"


def _day_comes_first(sheet: Sheet, texts: list[str], lines: np.ndarray) -> bool:
    matches = zip((SLASHED.fullmatch(CLOCK.sub("", text)) for text in texts), lines, strict=True)
    found = [(match, line) for match, line in matches if match]
    either_way = ({"day_first": True}, {"day_first": False})
    for match, line in found:
        if match[2] != "/" and len(match[4]) == 2:
            message = f"{match[0]} could start with the year. If not, set day_first."
            raise sheet.error(line, message, *either_way)
    if any(int(m[1]) > 12 or m[2] == "." for m, _ in found):
        return True
    if not any(int(m[3]) > 12 for m, _ in found):
        for match, line in found:
            a, b = int(match[1]), int(match[3])
            if a != b and a and b:
                either = f"{month_name(a)} {b} or {month_name(b)} {a}"
                raise sheet.error(
                    line, f"{match[0]} could be {either}. Set day_first.", *either_way
                )
    return False


def week_system(header: str, options: Options) -> str | None:
    if options.weeks:
        return options.weeks
    if "mmwr" in key(header):
        return "mmwr"
    return "iso" if key(header).startswith("iso") else None


def _spans_years(texts: list[str], header: str, options: Options) -> bool:
    """Whether cells such as 2009/10 are financial years, and not months."""
    rests = {without_quarter(text)[0] for text in texts if re.search(r"\d{4} ?[/–-]", text)}
    if not rests or not all(map(first_of_two_years, rests)):
        return False
    could_be_a_month = len(rests) == 1 and re.fullmatch(r"\d{4}.(0\d|1[0-2])", texts[0])
    return not could_be_a_month or bool(options.year_starts or re.search("year|season|fy", header))


def _after_new_year(numbers: np.ndarray, in_a_year: int) -> np.ndarray:
    """For numbers of weeks or months in the file's order, whether they have wrapped round."""
    return np.cumsum(np.diff(numbers, prepend=numbers[:1]) < -in_a_year / 2) > 0


def _season(
    sheet: Sheet, column: pd.Series, numbers: np.ndarray, options: Options
) -> pd.Series | None:
    """Bare weeks or months with the year that `first_year` gives. Without it, None or a refusal."""
    header = key(column.name)
    part = "month" if re.search(_OF_MONTHS, header) else "week"
    if options.first_year is not None:
        years = pd.Series(f"{options.first_year}/{options.first_year + 1}", column.index)
        return joined(sheet, {"year": years.astype(object), part: column}, options, from_first=True)
    order = pd.unique(numbers[~np.isnan(numbers)])
    later = _after_new_year(order, 12 if part == "month" else 52)
    crosses = later.any() and order[later].max() < order[0] and order.max() <= 53
    if crosses and re.search(f"{_OF_WEEKS}|{_OF_MONTHS}", header):
        raise sheet.error(
            column.index[numbers == order[later][0]][0],
            f"the {part}s start again here, so the table crosses a new year. Set first_year to "
            "the year in which it begins, or add a column for the year.",
        )
    return None


def read_times(sheet: Sheet, column: pd.Series, options: Options, notes: list[str]) -> Times:
    codes, cells, lines = distinct(column)
    texts, header = [tidy(cell) for cell in cells], key(column.name)
    numeric = [looks_numeric(text) for text in texts]
    weeks = week_system(header, options)
    plain = [text for text, number in zip(texts, numeric, strict=True) if number]
    in_words = any(not n and looks_like_time(t) for t, n in zip(texts, numeric, strict=True))

    def all_like(pattern: str) -> bool:
        return bool(plain) and all(re.fullmatch(pattern, text) for text in plain)

    named_years = re.search(r"year|jahr|ann[ée]e", header) or options.period == "year"
    years = all_like(r"[12]\d{3}") and bool(named_years or options.year_starts)
    packed = all_like(r"(19|20)\d\d[0-5]\d")
    if packed and not weeks and options.period != "month":
        message = f'{plain[0]} could be a week or a month. Set weeks, or period = "month".'
        raise sheet.error(
            lines[texts.index(plain[0])], message, {"period": "month"}, *_WEEK_SYSTEMS
        )
    if plain and not in_words and not (years or packed or all_like(r"(19|20)\d{6}")):
        cells_of_numbers = column.where(np.array(numeric)[codes], None)
        values = read_numbers(sheet, cells_of_numbers, options.decimal)[0]
        if "date" in header and all_like(r"[2-6]\d{4}"):
            notes.append(f'Column "{column.name}" was read as spreadsheet day numbers.')
            return Times(values + _EXCEL_EPOCH, True, None)
        if all_like(r"\d\d?") and (dated := _season(sheet, column, values, options)) is not None:
            return read_times(sheet, dated, options, notes)
        return Times(values, False, None)
    if options.first_year is not None and any(map(month_of, texts)):
        dated = _season(sheet, column.rename("month"), np.array([]), options)
        return read_times(sheet, dated, options, notes)

    texts = [f"{t[:4]}-{t[4:]}" if packed and n else t for t, n in zip(texts, numeric, strict=True)]
    day_first = options.day_first
    conventions = Conventions(
        _day_comes_first(sheet, texts, lines) if day_first is None else day_first,
        weeks,
        options.first_month,
        _spans_years(texts, header, options),
    )
    _require_conventions(sheet, texts, lines, header, conventions)
    days, periods = np.full(len(cells), np.nan), dict[str | None, int]()
    for i, text in enumerate(texts):
        try:
            found = None if text in MISSING else spelled(text, conventions)
        except (ValueError, OverflowError):
            message = f'"{cells[i]}" does not exist. Check it, and day_first or weeks.'
            raise sheet.error(lines[i], message) from None
        if found:
            days[i] = found.day
            periods.setdefault(found.period, i)
    if len(periods) > 1:
        a, b = list(periods.values())[:2]
        raise sheet.error(lines[b], f'"{cells[b]}" is another kind of time than "{cells[a]}".')
    period = next(iter(periods), None)
    known = np.flatnonzero(~np.isnan(days))
    if period == "week":
        _refuse_week_of_wrong_year(sheet, days[known], [texts[i] for i in known], lines[known])
        notes.append(
            "Weeks are MMWR, from Sunday." if weeks == "mmwr" else "Weeks are ISO, from Monday."
        )
    if period == "month" and SHORT_MONTH.fullmatch(texts[known[0]]):
        if not set(np.diff(np.unique(month_number(days[known])))) <= {1, 2, 3}:
            message = f'in "{cells[known[0]]}", the number could be a day. Write the year in full.'
            raise sheet.error(lines[known[0]], message)
        notes.append(f'"{cells[known[0]]}" was read as a month and a year.')
    if period in ("year", "quarter") and options.first_month:
        notes.append(f"A year begins in {month_name(options.first_month)} of the first year named.")
    return Times(days[codes], True, period)


def _require_conventions(
    sheet: Sheet, texts: list[str], lines: np.ndarray, header: str, conventions: Conventions
) -> None:
    for text, line in zip(texts, lines, strict=True):
        if conventions.spans_years:
            if not conventions.year_starts and first_of_two_years(without_quarter(text)[0]):
                message = f"{text} spans two years. Set year_starts to the month that begins it."
                raise sheet.error(line, message, {"year_starts": "April"})
        elif not conventions.weeks and re.match(r"\d{4}[ /-]?[a-z]* ?\d\d?$", text):
            bare = re.fullmatch(r"\d{4}[/-]\d\d?", text) and re.search(_OF_WEEKS, header)
            if bare or "ew" in text or ("w" in text and header.startswith("epi")):
                message = f'{text} seems to be a week. Set weeks to "iso" or "mmwr".'
                raise sheet.error(line, message, *_WEEK_SYSTEMS[:: 1 if bare else -1])


def _refuse_week_of_wrong_year(
    sheet: Sheet, days: np.ndarray, texts: list[str], lines: np.ndarray
) -> None:
    """Around a new year, a week is often written beside the calendar's year instead of its own."""
    neighbors_adjoin = np.abs(days[2:] - days[:-2]) <= 14
    stray = neighbors_adjoin & (np.abs(days[1:-1] - days[:-2]) > 300)
    if stray.any():
        i = 1 + np.argmax(stray)
        raise sheet.error(
            lines[i],
            f"{texts[i]} stands between {texts[i - 1]} and {texts[i + 1]}, but lies a year from "
            "them. Correct its year, or the setting weeks.",
        )


def _years_of(years: pd.Series, numbers: pd.Series, in_a_year: int, from_first: bool) -> pd.Series:
    """Each row's year, where a cell may name a season such as 2022/23."""
    found, numbers = years.to_numpy(copy=True), pd.to_numeric(numbers, errors="coerce").to_numpy()
    for season in filter(first_of_two_years, years.unique()):
        own = (years == season).to_numpy() & ~np.isnan(numbers)
        order = pd.unique(numbers[own])
        later = _after_new_year(order, in_a_year)
        if not later.any() and not from_first:
            later = order <= in_a_year / 2
        first = int(first_of_two_years(season) or 0)
        found[own] = (first + np.isin(numbers[own], order[later])).astype(str)
    return pd.Series(found, years.index, dtype=object)


def joined(
    sheet: Sheet, parts: dict[str, pd.Series], options: Options, from_first: bool = False
) -> pd.Series:
    """Columns for the year and for the week, the quarter, or the month and day, as one column."""
    texts = {part: column.map(tidy).astype(object) for part, column in parts.items()}
    if "week" in parts:
        name = str(parts["week"].name)
        if not week_system(name, options):
            message = 'year and week could be ISO or MMWR weeks. Set weeks to "iso" or "mmwr".'
            raise sheet.error(parts["week"].index[0], message, *_WEEK_SYSTEMS)
        weeks = texts["week"].str.lstrip("wek ")
        return (_years_of(texts["year"], weeks, 52, from_first) + "-w" + weeks).rename(name)
    if "month" not in parts:
        return (texts["year"] + " q" + texts["quarter"].str.lstrip("qt ")).rename("date")
    months = texts["month"].map(lambda text: str(month_of(text) or text)).astype(object)
    days = "-" + texts["day"] if "day" in parts else ""
    years = _years_of(texts["year"], months, 12, from_first)
    return (years + ("-" if "day" in parts else "m") + months + days).rename("date")
