"""Data as users give them: a table, and how it was observed.

With no table, an observation is a design: `synthesize` fills it, and `identify` weighs it.
"""

import copy
import inspect
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from ..core.errors import DiffmixError, finite, listing, located, names, one_of, text, whole
from ..core.parameters import Record
from ..tables.calendar import Calendar
from ..tables.options import Options
from ..tables.reader import read_table
from .noise import BINOMIAL, NEGATIVE_BINOMIAL, POISSON

_MAX_DESIGN = 2_000_000


class Observation:
    """`table` is the data as `read_table` understood them, or None for a design."""

    kind: ClassVar[str]

    def __init__(
        self, table: Any, name: str | None, reading: Mapping[str, Any], **settings: Any
    ) -> None:
        self.name = self.kind if name is None else text("name", name)
        self.settings = {key: value for key, value in settings.items() if value is not None}
        own = tuple(inspect.signature(type(self)).parameters)[:-1]
        self._period = Options.of(reading, own).period
        if "noise" in self.settings:
            one_of("noise", self.settings["noise"], [POISSON, NEGATIVE_BINOMIAL])
        self.table = None if table is None else read_table(table, self.kind, **reading)

    @property
    def notes(self) -> list[str]:
        """What the reader assumed, dropped or summed."""
        return [] if self.table is None else list(self.table.attrs.get("notes", []))

    def _with(self, **attributes: Any) -> Self:
        other = copy.copy(self)
        other.__dict__.update(attributes)
        return other

    def _noise(self, fitted_dispersion: bool) -> str:
        dispersed = fitted_dispersion or "dispersion" in self.settings
        noise = self.settings.get("noise", NEGATIVE_BINOMIAL if dispersed else POISSON)
        if dispersed and noise == POISSON:
            raise DiffmixError(
                f'Poisson noise has no dispersion. Set noise = "{NEGATIVE_BINOMIAL}".'
            )
        if not dispersed and noise == NEGATIVE_BINOMIAL:
            raise DiffmixError(
                f'negative binomial noise needs a dispersion, or a prior on "data.{self.name}.'
                'dispersion".'
            )
        return noise

    def _design(self, groups: Sequence[str], calendar: Calendar, until: float) -> pd.DataFrame:
        """Rows with no values yet, from the model's start to `until`."""
        start, surveyed = calendar.origin, "respondents" in self.settings
        period = self._period or 1.0
        if isinstance(period, str):
            if calendar.unit is None:
                raise DiffmixError(f'period = "{period}" needs time.unit.')
            days = {"day": 1, "week": 7, "month": 365.25 / 12, "year": 365.25}
            period = days[period] / days[calendar.unit]
        elif self._period and calendar.dated:  # Beside dates, a period counts days.
            period = period / float(np.diff(calendar.date([0, 1]))[0] / np.timedelta64(1, "D"))
        if (until - start) / period * len(groups) > _MAX_DESIGN:
            raise DiffmixError(f"until is {until:g}, which would make over {_MAX_DESIGN:,} rows.")
        if "times" in self.settings:
            times = np.array(
                [calendar.time(t) for t in np.atleast_1d(self.settings["times"]).tolist()]
            )
        elif surveyed:
            times = start + np.unique(np.floor(np.linspace(0, until - start, 5)[:-1]))
        else:
            times = start + period * np.arange(int((until - start) / period + 1e-9) + 1)
        if len(times) < 1 + (self.kind == "incidence"):
            raise DiffmixError(f"until is {until:g}, which leaves no whole period to observe.")
        axes = {"time": times[:-1] if self.kind == "incidence" else times, "group": groups}
        axes |= {"partner": groups} if self.kind.endswith("survey") else {}
        rows = pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(
            index=False
        )
        if self.kind == "incidence":
            rows = rows.rename(columns={"time": "start"}).assign(
                end=np.repeat(times[1:], len(groups))
            )
        if surveyed:
            rows["respondents"] = float(whole("respondents", self.settings["respondents"]))
        for column in {"time", "start", "end"} & set(rows.columns) if calendar.dated else ():
            rows[column] = calendar.date(rows[column])
        return rows.assign(value=np.nan).set_axis(np.arange(len(rows)) + 1)

    def _document(self) -> dict[str, Any]:
        assert self.table is not None
        settings = {k: v for k, v in self.settings.items() if k != "times"}
        plain = {
            k: v if isinstance(v, str | dict) else np.asarray(v).tolist()
            for k, v in settings.items()
        }
        dated = {
            c: self.table[c].astype(str) for c in self.table if self.table[c].dtype.kind == "M"
        }
        table = self.table.assign(**dated).astype(object)
        rows = table.where(table.notna(), None).to_dict("list")
        attrs = {key: value for key, value in self.table.attrs.items() if key != "source"}
        return {"kind": self.kind, "settings": plain, "rows": rows, "dates": list(dated), **attrs}

    def __repr__(self) -> str:
        head = f'{type(self).__name__} "{self.name}"'
        if self.table is None:
            return f"{head}: a design, with no table"
        groups = listing(self.table["group"].unique(), 6)
        return "\n  ".join([f"{head}: {len(self.table)} rows for {groups}", *self.notes])


class Incidence(Observation):
    """Counts of a `flow` (new infections, by default) over intervals.

    The noise is Poisson, or negative binomial with variance mean + mean² / dispersion. A share
    `reporting` of the cases is seen, after a delay of 0, 1, 2, ... time units with the weights
    `delay`. Further keywords go to `read_table`.
    """

    kind = "incidence"

    def __init__(
        self,
        table: Any = None,
        *,
        name: str | None = None,
        noise: str | None = None,
        dispersion: Any = None,
        reporting: Any = 1.0,
        flow: str = "incidence",
        delay: Sequence[float] | None = None,
        times: Any = None,
        **reading: Any,
    ) -> None:
        counting = {"noise": noise, "dispersion": dispersion, "reporting": reporting}
        super().__init__(table, name, reading, flow=flow, delay=delay, times=times, **counting)


class Prevalence(Observation):
    """Counts of the people in `compartments` (the infectious ones, by default) at given times."""

    kind = "prevalence"

    def __init__(
        self,
        table: Any = None,
        *,
        name: str | None = None,
        noise: str | None = None,
        dispersion: Any = None,
        reporting: Any = 1.0,
        compartments: Sequence[str] | None = None,
        times: Any = None,
        **reading: Any,
    ) -> None:
        counting = {"noise": noise, "dispersion": dispersion, "reporting": reporting}
        where = compartments and names("compartments", compartments)
        super().__init__(table, name, reading, compartments=where, times=times, **counting)


class Positivity(Observation):
    """Positive results among `respondents` people tested at random (binomial)."""

    kind = "positivity"

    def __init__(
        self,
        table: Any = None,
        *,
        name: str | None = None,
        sensitivity: Any = 1.0,
        specificity: Any = 1.0,
        compartments: Sequence[str] | None = None,
        respondents: int = 1000,
        times: Any = None,
        **reading: Any,
    ) -> None:
        test = {"sensitivity": sensitivity, "specificity": specificity}
        test["compartments"] = compartments and names("compartments", compartments)
        super().__init__(table, name, reading, respondents=respondents, times=times, **test)

    def _noise(self, fitted_dispersion: bool) -> str:
        return BINOMIAL


class PartnerSurvey(Observation):
    """Partnerships that `respondents` of a group formed with a partner group in one time unit."""

    kind = "partner_survey"

    def __init__(
        self,
        table: Any = None,
        *,
        name: str | None = None,
        noise: str | None = None,
        dispersion: Any = None,
        respondents: int = 1000,
        times: Any = None,
        **reading: Any,
    ) -> None:
        counting = {"noise": noise, "dispersion": dispersion}
        super().__init__(table, name, reading, respondents=respondents, times=times, **counting)


class PreferenceSurvey(Observation):
    """How many of `respondents` would accept a person of the partner group then (binomial)."""

    kind = "preference_survey"

    def __init__(
        self,
        table: Any = None,
        *,
        name: str | None = None,
        respondents: int = 1000,
        times: Any = None,
        **reading: Any,
    ) -> None:
        super().__init__(table, name, reading, respondents=respondents, times=times)

    def _noise(self, fitted_dispersion: bool) -> str:
        return BINOMIAL


KINDS: dict[str, Any] = {
    made.kind: made for made in (Incidence, Prevalence, Positivity, PartnerSurvey, PreferenceSurvey)
}


def from_document(name: str, document: Mapping[str, Any]) -> Observation:
    table = pd.DataFrame(document["rows"])
    for column in set(table.columns) - {"group", "partner"}:
        table[column] = table[column].astype(
            "datetime64[s]" if column in document["dates"] else float
        )
    table.attrs = {key: document[key] for key in ("notes", "column") if key in document}
    return KINDS[document["kind"]](name=name, **document["settings"])._with(table=table)


def as_observations(data: Any) -> list[Observation]:
    """One observation, a list, or a dict by name, as a list with distinct names."""
    given = list(data.values()) if isinstance(data, Mapping) else data
    given = [given] if isinstance(given, Observation) else given
    if (
        not isinstance(given, Sequence)
        or not given
        or not all(isinstance(x, Observation) for x in given)
    ):
        raise DiffmixError("data is a list of observations, such as [Incidence(table)].")
    if isinstance(data, Mapping):
        given = [x._with(name=name) for name, x in zip(data, given, strict=True)]
    with located("data (give each its own name=)"):
        Record(dict.fromkeys(names("it", [x.name for x in given])))
    return list(given)


def with_designs(
    data: Sequence[Observation], groups: Sequence[str], calendar: Calendar, until: Any
) -> list[Observation]:
    """The observations, with empty rows for those that have no table."""
    filled = []
    for x in data:
        with located(f"data.{x.name}"):
            if x.table is None and until is None and "times" not in x.settings:
                raise DiffmixError("it has no table, so say how long it runs with until.")
            end = (
                finite("until", calendar.time(until), calendar.origin)
                if until is not None
                else calendar.origin
            )
            filled.append(
                x if x.table is not None else x._with(table=x._design(groups, calendar, end))
            )
    return filled
