"""The link between dates and the model's time."""

import datetime
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.errors import DiffmixError, finite, one_of
from ..core.types import Moment, Number

DAYS = {"day": 1, "week": 7}
MONTHS = {"month": 1, "quarter": 3, "year": 12}


def day_number(date: Moment | None) -> float:
    """Days since 1970, the form in which dates are computed with."""
    return float(np.asarray(date, "datetime64[s]").astype(np.int64)) / 86400


def as_dates(days: Number) -> np.ndarray:
    return np.round(np.asarray(days) * 86400).astype(np.int64).astype("datetime64[s]")


def month_number(days: Number) -> np.ndarray:
    """Months since 1970, with the fraction of the month that has passed."""
    month = as_dates(days).astype("datetime64[M]")
    first, last = (
        m.astype("datetime64[D]").astype(float) for m in (month, month + np.timedelta64(1, "M"))
    )
    return month.astype(float) + (days - first) / (last - first)


def month_to_days(months: Number) -> np.ndarray:
    whole = np.floor(np.asarray(months) + 1e-9)
    first, last = (
        m.astype(np.int64).astype("datetime64[M]").astype("datetime64[D]").astype(float)
        for m in (whole, whole + 1)
    )
    return first + (months - whole) * (last - first)


def as_moment(name: str, value: object) -> datetime.date | float:
    """A number, or a date given as such or as 2024-01-29."""
    if isinstance(value, datetime.datetime):
        return value.date()
    if isinstance(value, datetime.date):
        return value
    if isinstance(value, str):
        try:
            dated = re.match(r"\d{4}-", value.strip())
            value = datetime.date.fromisoformat(value.strip()) if dated else float(value)
        except ValueError:
            raise DiffmixError(
                f'{name} is "{value}"; give a number or a date: 2024-01-29.'
            ) from None
    return value if isinstance(value, datetime.date) else finite(name, value)


@dataclass(frozen=True)
class Calendar:
    """The model's `unit` of time (day, week, month, quarter or year), and when it starts.

    A date as `start` is time 0, and defaults to the first date in the data. A number as `start`
    is the time at which the model starts, and defaults to 0; if it is a year, dates are years too.
    """

    unit: str | None = None
    start: Moment | None = None

    def __post_init__(self) -> None:
        if self.unit is not None:
            unit = self.unit.removesuffix("s") if isinstance(self.unit, str) else self.unit
            object.__setattr__(self, "unit", one_of("time.unit", unit, [*DAYS, *MONTHS]))
        if self.start is not None:
            object.__setattr__(self, "start", as_moment("time.start", self.start))
        if self.dated and self.unit is None:
            raise DiffmixError("time.start is a date, so time.unit is needed: day, week, ...")

    @property
    def dated(self) -> bool:
        return isinstance(self.start, datetime.date)

    @property
    def counts_years(self) -> bool:
        """Whether its times are the calendar's years, as with a start of 2015."""
        return self.unit == "year" and isinstance(self.start, float) and 1000 <= self.start < 3000

    @property
    def origin(self) -> float:
        """The model's time at its start."""
        return self.start if isinstance(self.start, float) else 0.0

    def time(self, moment: Any) -> Any:
        """The model's time at a date, or at each of an array of dates. A number is itself."""
        if np.ndim(moment) == 0:
            moment = as_moment("the time", moment)
            return (
                moment
                if isinstance(moment, float)
                else float(self.time([np.datetime64(moment)])[0])
            )
        moments = np.asarray(moment)
        if moments.dtype.kind != "M":
            return moments.astype(float)
        days = moments.astype("datetime64[s]").astype(float) / 86400
        if self.counts_years:
            return 1970 + month_number(days) / 12
        if not self.dated:
            raise DiffmixError(
                "dates need the model's time unit and starting date. Set unit and start under "
                '[time], or pass calendar=Calendar("week", "2024-01-01").'
            )
        zero = day_number(self.start)
        if self.unit in DAYS:
            return (days - zero) / DAYS[self.unit]
        return (month_number(days) - month_number(zero)) / MONTHS[str(self.unit)]

    def date(self, time: Number | list[float]) -> np.ndarray:
        """The date at each of the model's times."""
        if self.counts_years:
            return as_dates(month_to_days(12 * (np.asarray(time, float) - 1970)))
        if not self.dated:
            raise DiffmixError("this calendar has no starting date.")
        time, zero = np.asarray(time, float), day_number(self.start)
        if self.unit in DAYS:
            return as_dates(zero + time * DAYS[self.unit])
        return as_dates(month_to_days(month_number(zero) + time * MONTHS[str(self.unit)]))
