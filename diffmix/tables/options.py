"""The settings of the table reader. docs/data.md says what each does."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from ..core.errors import DiffmixError, finite, listing, one_of, suggestion, text, whole
from ..core.types import Keywords, Moment
from .calendar import DAYS, MONTHS, as_moment
from .spellings import month_of

ROLES = (
    "time",
    "end",
    "year",
    "quarter",
    "week",
    "month",
    "day",
    "group",
    "value",
    "partner",
    "respondents",
    "se",
    "lower",
    "upper",
)


def as_list(value: object) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _month(given: object) -> int:
    number = month_of(given.casefold()) if isinstance(given, str) else None
    if isinstance(given, str) and number is None:
        raise DiffmixError(f'year_starts is "{given}"; give a month, by name or from 1 to 12.')
    return number or whole("year_starts", given, 1, 12)


@dataclass
class Options:
    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    header_line: Any = None
    decimal: str | None = None
    missing: Sequence[str] = ()
    columns: Keywords = field(default_factory=dict)
    filter: Keywords = field(default_factory=dict)
    rename: Mapping[str, str] = field(default_factory=dict)
    drop: Sequence[str] = ()
    totals: Any = ()
    sum_over: Sequence[str] = ()
    absent: str = "missing"
    undated: str = "error"
    day_first: bool | None = None
    weeks: str | None = None
    period: str | float | None = None
    inclusive_end: bool | None = None
    cumulative: bool | None = None
    first_time: Moment | None = None
    since: Moment | None = None
    before: Moment | None = None
    zero: Sequence[str] = ()
    duplicates: str = "error"
    time_is: str | None = None
    corrections: str | None = None
    year_starts: Any = None
    first_year: int | None = None
    line_list: bool = False
    bands: Sequence[str] | None = None

    @staticmethod
    def names() -> list[str]:
        return [entry.name for entry in fields(Options)]

    @staticmethod
    def of(settings: Keywords, also: tuple[str, ...] = ()) -> "Options":
        for name in settings:
            if name not in Options.names():
                hint = suggestion(name, [*also, *Options.names()])
                raise DiffmixError(f'no setting "{name}". {hint}')
        return Options(**settings)

    @staticmethod
    def only(settings: Keywords, usable: tuple[str, ...], what: str) -> "Options":
        """For a reader that would otherwise ignore the rest."""
        options = Options.of(settings)
        for name in settings:
            if name not in usable:
                raise DiffmixError(
                    f"{name} does not apply to {what}, which takes: {listing(usable)}."
                )
        return options

    def __post_init__(self) -> None:
        self.trusts_labels = self.totals is False  # No label is a total by its sums alone.
        self.totals = () if self.trusts_labels else self.totals
        for name in ("missing", "zero", "drop", "totals", "sum_over"):
            setattr(self, name, as_list(getattr(self, name)))
        for name in ("columns", "filter", "rename"):
            if not isinstance(getattr(self, name), Mapping):
                raise DiffmixError(f'{name} takes pairs, as in {name} = {{ name = "other" }}.')
        for role, column in self.columns.items():
            one_of("a key of columns", role, ROLES)
            if isinstance(column, list | tuple) and role not in ("group", "value"):
                raise DiffmixError(f"columns.{role} names one column.")
        if self.columns.get("value") in ([], ()):
            raise DiffmixError("columns.value needs at least one column.")
        for name in ("day_first", "inclusive_end", "cumulative", "line_list"):
            if not isinstance(getattr(self, name), bool | None):
                raise DiffmixError(f"{name} is {getattr(self, name)!r}; it must be true or false.")
        one_of("absent", self.absent, ["missing", "zero"])
        one_of("undated", self.undated, ["error", "drop"])
        if self.decimal is not None:
            one_of("decimal", self.decimal, ".,")
        if self.weeks is not None:
            self.weeks = one_of("weeks", str(self.weeks).lower(), ["iso", "mmwr"])
        if self.encoding is not None:
            text("encoding", self.encoding)
        if self.delimiter is not None:
            one_of("delimiter", self.delimiter, ",;\t|")
        for line in [] if self.header_line is None else as_list(self.header_line):
            whole("header_line", line)
        if self.header_line is not None and len(as_list(self.header_line)) not in (1, 2):
            raise DiffmixError("header_line is one line, or a list of two.")
        one_of("duplicates", self.duplicates, ["error", "drop"])
        if self.time_is is not None:
            one_of("time_is", self.time_is, ["start", "end"])
        if self.corrections is not None:
            one_of("corrections", self.corrections, ["backward", "missing"])
        if self.first_year is not None:
            whole("first_year", self.first_year, 1000, 2999)
        self.first_month = None if self.year_starts is None else _month(self.year_starts)
        if self.bands is not None and not self.line_list:
            raise DiffmixError("bands sort the ages of a line_list. For counts, use rename.")
        for name in ("cumulative", "time_is", "first_time") if self.line_list else ():
            if getattr(self, name):
                raise DiffmixError(f"{name} cannot go with line_list.")
        if isinstance(self.period, str):
            one_of("period", self.period, [*DAYS, *MONTHS])
        elif self.period is not None:
            finite("period", self.period, 0)
        for name in ("first_time", "since", "before"):
            if getattr(self, name) is not None:
                setattr(self, name, as_moment(name, getattr(self, name)))
