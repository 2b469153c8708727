"""Data as users give them: a table, and how it was observed.

With no table, an observation is a design: `synthesize` fills it, and `identify` weighs it.
"""

import copy
import inspect
from collections.abc import Collection, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from ..core.binding import formulas_in
from ..core.errors import DiffmixError, listing, located, names, one_of, text
from ..core.parameters import Record
from ..core.types import Document, Keywords, TableSource
from ..model.model import Model
from ..tables.bands import are_bands
from ..tables.calendar import Calendar
from ..tables.options import Options
from ..tables.reader import read_table
from .likelihood import Likelihood
from .noise import NegativeBinomial, Noise, Poisson

POISSON, NEGATIVE_BINOMIAL = "poisson", "negative_binomial"


class Placement(NamedTuple):
    """How a table lies on a model's clock."""

    calendar: Calendar
    positions: np.ndarray  # of each of its `moments` among the solver's times
    fitted: Collection[str]  # its settings that have priors


class Observation:
    """`table` is the data as `read_table` understood them, or None for a design."""

    kind: ClassVar[str]
    axis_label: ClassVar[str]
    by_pair: ClassVar[bool] = False  # whether a row names a partner group
    continues: ClassVar[bool] = False  # whether a forecast carries it on
    over_intervals: bool = False  # whether a row has a start and an end, or a time
    last_observed: float | None = None  # for a forecast: when the data ended

    def __init__(
        self, table: TableSource | None, name: str | None, reading: Keywords, **settings: object
    ) -> None:
        self.name = self.kind if name is None else text("name", name)
        self.settings: Document = {
            key: value for key, value in settings.items() if value is not None
        }
        own = tuple(inspect.signature(type(self)).parameters)[:-1]
        self.period = Options.of(reading, own).period
        if "noise" in self.settings:
            one_of("noise", self.settings["noise"], [POISSON, NEGATIVE_BINOMIAL])
        self.table = None if table is None else self.read(table, reading)
        # A line list is counted again once the model's bands of age are known.
        unbanded = table is not None and reading.get("line_list") and "bands" not in reading
        self._line_list = (table, reading) if unbanded else None

    def read(self, source: TableSource, reading: Keywords) -> pd.DataFrame:
        return read_table(source, self.kind, **reading)

    def against(self, model: Model) -> Self:
        """The observation with whatever it needs to know of a model settled."""
        if self._line_list is None:
            return self
        (source, reading), table = self._line_list, self.table
        strata = {name: levels for name, levels in model.labels.strata if are_bands(levels)}
        if ages := [
            x for name, x in strata.items() if "age" in name.casefold() or len(strata) == 1
        ]:
            table = self.read(source, {**reading, "bands": ages[0]})
        return self.copy_with(table=table, _line_list=None)

    def moments(self, model: Model, calendar: Calendar) -> np.ndarray:
        """The model's times at which the solver must report, in any shape that ends in rows."""
        return times_of(self, calendar)[0]

    def likelihood(self, model: Model, place: Placement) -> Likelihood:
        raise NotImplementedError

    @property
    def notes(self) -> list[str]:
        """What the reader assumed, dropped or summed."""
        return [] if self.table is None else list(self.table.attrs.get("notes", []))

    @property
    def formulas(self) -> list[str]:
        """Those by which it depends on the model's parameters."""
        return list(formulas_in(self.settings.get("reporting")))

    def copy_with(self, **attributes: object) -> Self:
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    def count_noise(self, fitted: Collection[str]) -> tuple[Noise, Any]:
        """The noise of a count and its dispersion, which is a stand-in if a prior will set it."""
        dispersed = "dispersion" in fitted or "dispersion" in self.settings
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
        if dispersed:
            return NegativeBinomial(), self.settings.get("dispersion", 1.0)
        return Poisson(), None

    def compartments(self, model: Model) -> tuple[str, ...]:
        """Those named in the settings, or else the infectious ones."""
        chosen = tuple(self.settings.get("compartments", model.disease.infectious))
        for name in chosen:
            model.disease.index_of(name)
        return chosen

    def __repr__(self) -> str:
        head = f'{type(self).__name__} "{self.name}"'
        if self.table is None:
            return f"{head}: a design, with no table"
        groups = listing(self.table["group"].unique(), 6)
        return "\n  ".join([f"{head}: {len(self.table)} rows for {groups}", *self.notes])


def table_of(observation: Observation) -> pd.DataFrame:
    if observation.table is None:
        raise DiffmixError(f"data.{observation.name} has no table. Give one, or use synthesize.")
    return observation.table


def first_column(table: pd.DataFrame) -> str:
    return "start" if "start" in table else "time"


Data = Observation | Sequence[Observation] | Mapping[str, Observation]


def row_error(observation: Observation, bad: np.ndarray | pd.Series, message: str) -> DiffmixError:
    """An error that names the first of the `bad` rows by its line."""
    table = table_of(observation)
    source = table.attrs.get("source", "row")
    return DiffmixError(f"{source} {table.index[np.argmax(bad)]}: {message}")


def times_of(observation: Observation, calendar: Calendar) -> np.ndarray:
    """(column, row): each row's time, or its start and its end, on the model's clock."""
    table = table_of(observation)
    times = np.array([calendar.time(table[c]) for c in ("time", "start", "end") if c in table])
    early = times[0] < calendar.origin - 1e-9
    if early.any():
        message = "it is before the model's start. Move time.start, or leave it out with since."
        raise row_error(observation, early, message)
    return times


def as_observations(data: Data) -> list[Observation]:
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
        given = [x.copy_with(name=name) for name, x in zip(data, given, strict=True)]
    with located("data (give each its own name=)"):
        Record(dict.fromkeys(names("it", [x.name for x in given])))
    return list(given)


def settled(data: Data, model: Model) -> list[Observation]:
    """`as_observations`, each `against` a model."""
    found = []
    for x in as_observations(data):
        with located(f"data.{x.name}"):
            found.append(x.against(model))
    return found
