"""The settings of the table reader. docs/data.md says what each does."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from ..core.errors import DiffmixError, finite, listing, one_of, suggestion, text, whole
from .calendar import DAYS, MONTHS, as_moment

ROLES: tuple[str, ...] = (
    "time",
    "end",
    "year",
    "week",
    "month",
    "day",
    "group",
    "value",
    "partner",
    "respondents",
)
ROLES += ("se", "lower", "upper")


def as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


@dataclass
class Options:
    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    header_line: int | None = None
    decimal: str | None = None
    missing: Any = ()
    columns: Mapping[str, Any] = field(default_factory=dict)
    filter: Mapping[str, Any] = field(default_factory=dict)
    rename: Mapping[str, str] = field(default_factory=dict)
    drop: Any = ()
    totals: Any = ()
    sum_over: Any = ()
    absent: str = "missing"
    undated: str = "error"
    day_first: bool | None = None
    weeks: str | None = None
    period: Any = None
    inclusive_end: bool | None = None
    cumulative: bool | None = None
    first_time: Any = None
    since: Any = None
    before: Any = None

    @staticmethod
    def names() -> list[str]:
        return [entry.name for entry in fields(Options)]

    @staticmethod
    def of(settings: Mapping[str, Any], also: tuple[str, ...] = ()) -> "Options":
        for name in set(settings) - set(Options.names()):
            raise DiffmixError(
                f'no setting "{name}". {suggestion(name, [*also, *Options.names()])}'
            )
        return Options(**settings)

    @staticmethod
    def only(settings: Mapping[str, Any], usable: tuple[str, ...], what: str) -> "Options":
        """For a reader that would otherwise ignore the rest."""
        options = Options.of(settings)
        for name in set(settings) - set(usable):
            raise DiffmixError(f"{name} does not apply to {what}, which takes: {listing(usable)}.")
        return options

    def __post_init__(self) -> None:
        for name in ("missing", "drop", "totals", "sum_over"):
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
        for name in ("day_first", "inclusive_end", "cumulative"):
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
        if self.header_line is not None:
            whole("header_line", self.header_line)
        if isinstance(self.period, str):
            one_of("period", self.period, [*DAYS, *MONTHS])
        elif self.period is not None:
            finite("period", self.period, 0)
        for name in ("first_time", "since", "before"):
            if getattr(self, name) is not None:
                setattr(self, name, as_moment(name, getattr(self, name)))
