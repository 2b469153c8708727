"""One cell's text as a date: days since 1970, and the period that its spelling implies."""

import datetime
import functools
import re
import unicodedata
from typing import NamedTuple

import epiweeks

from ..core.labels import fold
from .calendar import day_number
from .numbers import looks_numeric

# English, French, German, Spanish, Italian, Portuguese, Dutch, the Nordic languages and Polish.
_MONTH_NAMES = (
    "january janvier januar janner enero gennaio janeiro januari styczen stycznia",
    "february fevrier februar febrero febbraio fevereiro februari luty lutego",
    "march mars marz maerz mrz marzo marco maart mrt marts marzec marca",
    "april avril abril aprile kwiecien kwietnia",
    "may mai mayo maggio maio mei maj maja",
    "june juin juni junio giugno junho czerwiec czerwca",
    "july juillet juli julio luglio julho lipiec lipca",
    "august aout agosto augustus augusti sierpien sierpnia",
    "september septembre septiembre setiembre settembre setembro wrzesien wrzesnia",
    "october octobre oktober octubre ottobre outubro pazdziernik pazdziernika",
    "november novembre noviembre novembro listopad listopada",
    "december decembre dezember diciembre dicembre dezembro desember grudzien grudnia",
)
CLOCK = re.compile(r"[t ](\d\d?):(\d\d)(?::\d\d(?:\.\d+)?)? ?([ap]m)? ?(?:z|utc|[+-]\d\d:?\d\d)?$")
SLASHED = re.compile(r"(\d\d?) ?([/.-]) ?(\d\d?) ?\2 ?(\d{4}|\d\d)")
SHORT_MONTH = re.compile(r"([^\W\d_]+)\.?[ /'’-]+(\d\d)")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_WEEK = re.compile(r"(\d{4})[ /-]?(?:w|kw|wk|week|ew) ?(\d\d?)")
_TWO_YEARS = re.compile(r"(?:fy ?)?(\d{4}) ?[/–-] ?(\d{4}|\d\d)")
_QUARTER = re.compile(
    r"\b(?:q|qtr|quarter|quartal|t|trimestre) ?([1-4])(?!\d)"
    r"|(?<=\d)q([1-4])$|\b([1-4])\.? ?(?:q|quartal|t|trimestre)\b"
)


class Conventions(NamedTuple):
    """What the spelling alone does not settle."""

    day_first: bool = True
    weeks: str | None = None
    year_starts: int | None = None  # the month in which a financial year begins
    spans_years: bool = False  # whether 2009/10 is such a year, and not October


class Spelled(NamedTuple):
    day: float
    period: str | None = None


def tidy(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    text = "" if cell is None else fold(cell)[:100]
    return _WEEKDAY.sub("", re.sub(r" ?(\(.*\)|[*†]+)$", "", text))


@functools.lru_cache(maxsize=1024)
def month_of(word: str) -> int | None:
    """The month that a word names, or begins to name in three letters or more."""
    plain = unicodedata.normalize("NFKD", word).encode("ascii", "ignore").decode().rstrip(".")
    found = [
        number
        for number, names in enumerate(_MONTH_NAMES, 1)
        if len(plain) > 2 and any(name.startswith(plain) for name in names.split())
    ]
    return found[0] if len(found) == 1 else None


def month_name(number: int) -> str:
    return _MONTH_NAMES[number - 1].split()[0].title()


def first_of_two_years(text: str) -> int | None:
    """2009, from "2009/10" or "2009-2010"."""
    found = _TWO_YEARS.fullmatch(text)
    return int(found[1]) if found and str(int(found[1]) + 1).endswith(found[2]) else None


def without_quarter(text: str) -> tuple[str, int | None]:
    found = _QUARTER.search(text)
    if not found:
        return text, None
    rest = (text[: found.start()] + text[found.end() :]).strip(" ,/-'’_")
    return rest, int(next(filter(None, found.groups())))


def _year(digits: str) -> int:
    if len(digits) == 4:
        return int(digits)
    return int(digits) + (2000 if int(digits) < 70 else 1900)


def _day(year: int, month: int, day: int = 1) -> float:
    return day_number(datetime.date(year, month, day))


def _year_or_quarter(text: str, conventions: Conventions) -> Spelled | None:
    rest, quarter = without_quarter(text)
    if conventions.spans_years and (first := first_of_two_years(rest)):
        year = first
    elif re.fullmatch(r"\d{4}", rest) or (quarter and re.fullmatch(r"\d\d", rest)):
        year = _year(rest)
    else:
        return None
    years, month = divmod((conventions.year_starts or 1) - 1 + 3 * ((quarter or 1) - 1), 12)
    return Spelled(_day(year + years, month + 1), "quarter" if quarter else "year")


def _in_words(text: str) -> Spelled | None:
    text = re.sub(r"(?<=\d)(st|nd|rd|th|er)\b|\b(de|del|of)\b", "", text)
    words = re.findall(r"[^\W\d_]+|[0-9]+", text)
    named = [number for word in words if (number := month_of(word))]
    digits = sorted((word for word in words if word.isdecimal()), key=lambda word: len(word) == 4)
    if len(named) != 1 or len(words) != len(digits) + 1:
        return None
    if len(digits) == 2 and len(digits[1]) in (2, 4):
        return Spelled(_day(_year(digits[1]), named[0], int(digits[0])))
    if len(digits) == 1 and (len(digits[0]) == 4 or SHORT_MONTH.fullmatch(text)):
        return Spelled(_day(_year(digits[0]), named[0]), "month")
    return None


def _date(text: str, conventions: Conventions) -> Spelled | None:
    if found := re.fullmatch(r"(\d{4})[/.-](\d\d?)[/.-](\d\d?)|(\d{4})(\d\d)(\d\d)", text):
        return Spelled(_day(*(int(part) for part in found.groups() if part)))
    if longer := _year_or_quarter(text, conventions):
        return longer
    bare_week = conventions.weeks and re.fullmatch(r"(\d{4})[ /-]?(\d\d?)", text)
    if found := _WEEK.fullmatch(text) or bare_week or None:
        week = epiweeks.Week(
            int(found[1]), int(found[2]), "cdc" if conventions.weeks == "mmwr" else "iso"
        )
        return Spelled(day_number(week.startdate()), "week")
    if found := SLASHED.fullmatch(text):
        day, month = (found[1], found[3]) if conventions.day_first else (found[3], found[1])
        return Spelled(_day(_year(found[4]), int(month), int(day)))
    if found := re.fullmatch(r"(\d{4})[/m-](\d\d?)", text):
        return Spelled(_day(int(found[1]), int(found[2])), "month")
    if found := re.fullmatch(r"(\d\d?)[/.-](\d{4})", text):
        return Spelled(_day(int(found[2]), int(found[1])), "month")
    return _in_words(text)


def spelled(text: str, conventions: Conventions) -> Spelled | None:
    """None if the text is no date. Raises ValueError if it is one that cannot exist."""
    fraction = 0.0
    if clock := CLOCK.search(text):
        hour = int(clock[1]) % 12 + 12 * (clock[3] == "pm") if clock[3] else int(clock[1])
        text, fraction = text[: clock.start()], (hour + int(clock[2]) / 60) / 24
    found = _date(text, conventions)
    return found._replace(day=found.day + fraction) if found and not found.period else found


def looks_like_time(cell: object) -> bool:
    try:
        return looks_numeric(cell) or spelled(tidy(cell), Conventions(spans_years=True)) is not None
    except (ValueError, OverflowError):
        return True
