"""Model files: TOML whose keys are paths. They are data, and nothing in them is run."""

import datetime
import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from importlib import resources
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import PyTree

from .. import gallery
from ..control.levers import Lever
from ..control.optimize import optimize
from ..core.binding import formulas_in
from ..core.errors import DiffmixError, counted, finite, listing, located, suggestion, text
from ..core.output import PathLike, as_path
from ..core.types import Document, Given, Keywords
from ..fitting.density import Problem
from ..fitting.sampling_run import Settings
from ..model import documents
from ..model.checks import unused
from ..model.documents import as_table, construct, of_kind
from ..model.model import Model
from ..model.prices import checked_price
from ..observations.base import Observation
from ..observations.delays import count_lags
from ..observations.documents import known_kinds
from ..priors.unknowns import opened_for
from ..scenarios.evaluate import evaluate
from ..simulation.accuracy import Accuracy
from ..sweeps.designs import LatinHypercube, Sobol
from ..sweeps.outputs import read_outputs
from ..tables.calendar import Calendar
from ..tables.contacts import read_contacts, read_population
from ..tables.numbers import read_numbers
from ..tables.options import Options
from ..tables.reader import open_sheet, read_table
from .source import read_toml

_OF_VERBS = ("priors", "data", "fit", "scenarios", "evaluate", "control", "sweep")
_KEYS = ("format", "synthetic", "time", *documents.SECTIONS, "set", *_OF_VERBS)
_DESIGNS = ("grid", "sobol", "latin_hypercube", "table")
_SWEEP_KEYS = ("until", "times", "outputs", "rtol", "max_steps", "precision", "chunk", *_DESIGNS)


@dataclass(frozen=True, repr=False)
class Study:
    """A model file. `fit(study.model, study.priors, study.data(), calendar=study.calendar)`."""

    path: Path
    model: Model
    calendar: Calendar
    priors: Document
    text: str
    document: Document

    def data(self) -> list[Observation]:
        """The observations under [data], read from their files."""
        if not self.document.get("data"):
            raise DiffmixError(f"{self.path} has no data. Add a section such as [data.cases].")
        return self.observations(lambda *_: True)

    def designs(self) -> list[Observation]:
        """The same observations with no tables, for `synthesize` and `identify`."""
        return self.observations(lambda *_: False)

    def observations(self, reads: Callable[[str, Path], bool]) -> list[Observation]:
        found = []
        with located(self.path):
            for name, table in as_table("data", self.document.get("data", {})).items():
                table, place = as_table(f"data.{name}", table), f"data.{name}"
                for key in ("name", "table"):
                    if key in table:
                        raise DiffmixError(f'{place}: unknown key "{key}".')
                file = self.path.parent / text(f"{place}.file", table.pop("file", f"{name}.csv"))
                source = {"name": name, "table": file if reads(name, file) else None}
                observation = of_kind(known_kinds(), table | source, place, "incidence")
                with located(place):
                    found.append(observation.against(self.model))
        return found

    @property
    def fit_options(self) -> Document:
        """[fit], as keywords for `fit`."""
        options = self.document.get("fit", {})
        construct(Settings, options, "fit")
        return dict(options)

    @property
    def scenarios(self) -> Document:
        """[scenarios], for `forecast` and `evaluate`."""
        found = {}
        for name, table in as_table("scenarios", self.document.get("scenarios", {})).items():
            table = as_table(f"scenarios.{name}", table)
            changes = {k: v for k, v in table.items() if isinstance(v, dict) and "kind" in v}
            values = _flat({k: v for k, v in table.items() if k not in changes})
            found[name] = values | documents.read_changes(changes, f"scenarios.{name}")
        return found

    @property
    def evaluate(self) -> Document:
        """[evaluate], as keywords for `evaluate`, with the priors of prices that no fit can use."""
        table = self.section("evaluate", list(inspect.signature(evaluate).parameters)[2:])
        if "until" not in table:
            raise DiffmixError("evaluate.until is missing: the time at which totals end.")
        for name in ("cost", "qalys_lost"):
            checked_price(self.model, f"evaluate.{name}", table.get(name))
        priors = _priors_of_prices(self.document, self.model)
        priors |= _flat(as_table("evaluate.priors", table.pop("priors", {})))
        return table | ({"priors": priors} if priors else {})

    @property
    def control(self) -> Document:
        """[control], as keywords for `optimize`."""
        table = self.section("control", list(inspect.signature(optimize).parameters)[1:])
        levers = as_table("control.levers", table.get("levers", {})).items()
        if "maximize" in table and "evaluate" in self.document:
            shared = ("start", "until", "discount", "cost", "qalys_lost", "willingness_to_pay")
            table = {k: v for k, v in self.evaluate.items() if k in shared} | table
        return table | {
            "levers": {k: construct(Lever, v, f"control.levers.{k}") for k, v in levers}
        }

    @property
    def sweep(self) -> Document:
        """[sweep], as keywords for `sweep`."""
        table = self.section("sweep", _SWEEP_KEYS)
        read_outputs(table.get("outputs", "r0"), self.model)
        kinds = [kind for kind in _DESIGNS if kind in table]
        if len(kinds) > 1:
            raise DiffmixError(f"sweep takes one design, not {' and '.join(kinds)}.")
        for kind in kinds:
            given = table.pop(kind)
            if kind == "grid":
                table["design"] = _flat(as_table("sweep.grid", given), stop="points")
            elif kind == "table":
                table["design"] = _scenarios(self.path.parent / text("sweep.table", given))
            else:
                given = as_table(f"sweep.{kind}", given)
                given["ranges"] = _flat(as_table(f"sweep.{kind}.ranges", given.get("ranges")))
                table["design"] = construct(
                    Sobol if kind == "sobol" else LatinHypercube, given, f"sweep.{kind}"
                )
        return table

    def section(self, name: str, keys: Collection[str]) -> Document:
        if name not in self.document:
            raise DiffmixError(f"the section [{name}] is missing.")
        return _known(as_table(name, self.document[name]), keys, f"{name}: ")

    def __repr__(self) -> str:
        data = ", ".join(self.document.get("data", [])) or "none"
        return (
            f"Study {self.path}: {counted(len(self.priors), 'prior')}, data: {data}\n{self.model!r}"
        )


def _known(table: Document, keys: Collection[str], place: str = "") -> Document:
    for key in table:
        if key not in keys:
            raise DiffmixError(f'{place}unknown key "{key}". {suggestion(key, keys)}')
    return table


def _flat(table: Keywords, stop: str | None = None) -> Document:
    """A path written without quotes is nested tables in TOML; join it up again."""
    flat: Document = {}
    for key, value in table.items():
        if isinstance(value, dict) and "." not in key and stop not in value:
            flat |= {f"{key}.{k}": v for k, v in _flat(value, stop).items()}
        else:
            flat[key] = value
    return flat


def _priors_of_prices(document: Document, model: Model) -> Document:
    """Those under [priors] whose parameters only [evaluate] reads."""
    if "evaluate" not in document:
        return {}
    section, tables = (as_table(key, document.get(key, {})) for key in ("evaluate", "data"))
    prices = list(formulas_in([section.get("cost"), section.get("qalys_lost")]))
    reported = list(
        formulas_in([x.get("reporting") for x in tables.values() if isinstance(x, dict)])
    )
    with located("evaluate"):
        only = {".".join(steps) for steps in unused(model, reported) - unused(model, prices)}
    priors = _flat(as_table("priors", document.get("priors", {})))
    return {path: prior for path, prior in priors.items() if path.partition("[")[0] in only}


def _scenarios(file: Path) -> pd.DataFrame:
    sheet = open_sheet(file, Options(), set(), [])
    columns = {c: sheet.cells[sheet.column(c)] for c in sheet.cells.columns}
    decimal = "." if sheet.delimiter == "," else None
    return pd.DataFrame({c: read_numbers(sheet, cells, decimal)[0] for c, cells in columns.items()})


def _with_times(node: object, calendar: Calendar) -> PyTree:
    """Dates as the model's times."""
    if isinstance(node, dict):
        return {key: _with_times(value, calendar) for key, value in node.items()}
    if isinstance(node, list):
        return [_with_times(value, calendar) for value in node]
    return calendar.time(node) if isinstance(node, datetime.date) else node


def _with_knots(change: Document, folder: Path, calendar: Calendar) -> Document:
    """A curve or a schedule whose levels are `{ file = ... }`, with the file's times and values."""
    keys = [key for key in ("factors", "values", "additions") if isinstance(change.get(key), dict)]
    if not keys or "file" not in change[keys[0]]:
        return change
    if "times" in change:
        raise DiffmixError(f"its times come from the file of its {keys[0]}, so leave times out.")
    settings = dict(change[keys[0]])
    file, lag = folder / text("file", settings.pop("file")), finite("lag", settings.pop("lag", 0))
    table = read_table(file, "prevalence", **settings)
    if table["group"].nunique() > 1:
        groups = listing(table["group"].unique(), 4)
        raise DiffmixError(
            f"{file.name} has several series ({groups}). Choose one by columns or filter."
        )
    if table["value"].isna().any():
        line = table.index[table["value"].isna()][0]
        raise DiffmixError(f"{table.attrs['source']} {line}: a knot needs a value.")
    if change.get("kind") == "schedule":  # A level that stays as it was is no new step.
        table = table[table["value"].diff() != 0]
    times = calendar.time(table["time"]) + lag
    return change | {"times": times.tolist(), keys[0]: table["value"].tolist()}


def _with_files(document: Document, folder: Path, calendar: Calendar) -> Document:
    """Sizes, contact matrices and knots that are given as files, as numbers."""
    population = as_table("population", document.get("population", {}))

    def opened(table: Document, place: str) -> Document:
        table = dict(table)
        table["source"] = folder / text(f"{place}.file", table.pop("file"))
        if "population" in table:
            table["population"] = folder / text(f"{place}.population", table["population"])
        strata = population.get("strata")
        levels = list(strata.values()) if isinstance(strata, dict) else [population.get("groups")]
        if len(levels) != 1:
            raise DiffmixError(f"{place}: a file serves a population with one stratum only.")
        return {"groups": levels[0], **table}

    def with_matrices(rule: object, place: str) -> object:
        rule = as_table(place, rule)
        if isinstance(rule.get("matrix"), dict) and "file" in rule["matrix"]:
            own = {} if people is None else {"population": people}
            table = own | opened(rule["matrix"], f"{place}.matrix")
            rule["matrix"] = construct(read_contacts, table, f"{place}.matrix").to_numpy().tolist()
        if isinstance(rule.get("rules"), dict):
            rule["rules"] = {
                k: with_matrices(v, f"{place}.rules.{k}") for k, v in rule["rules"].items()
            }
        return rule

    people = None
    if isinstance(population.get("size"), dict) and "file" in population["size"]:
        table = opened(population["size"], "population.size")
        sizes = construct(read_population, table, "population.size")
        people = construct(read_population, table | {"groups": None}, "population.size")
        population |= {"size": sizes.tolist()} | (
            {} if "strata" in population else {"groups": list(sizes.index)}
        )
    for name, change in as_table("changes", document.get("changes", {})).items():
        if isinstance(change, dict):
            with located(f"changes.{name}"):
                document["changes"][name] = _with_knots(change, folder, calendar)
    read = {"population": population, "mixing": with_matrices(document.get("mixing", {}), "mixing")}
    return document | {key: value for key, value in read.items() if key in document}


def load_study(path: PathLike, values: Mapping[str, Given] | None = None) -> Study:
    """Read and check a model file. `values` override numbers by path. No data file is opened.

    Args:
        path: a model file.
        values: by path.

    Examples:
        >>> dm.load_study("model.toml", {"disease.recovery": 0.3}).model
    """
    path = as_path(path)
    with located(path):
        source, document = read_toml(path)
        calendar = construct(Calendar, _known(document, _KEYS).get("time", {}), "time")
        for key in {"changes", "scenarios", "evaluate", "control", "sweep"} & set(document):
            document[key] = _with_times(document[key], calendar)
        document = _with_files(document, path.parent, calendar)
        document["set"] = _flat(as_table("set", document.get("set", {}))) | dict(values or {})
        for key in [key for key in document["set"] if key.startswith("data.")]:
            _, name, setting = [*key.split(".", 2), ""][:3]
            data = as_table("data", document.get("data", {}))
            if name not in data:
                raise DiffmixError(f'no data "{name}". {suggestion(name, data)}')
            document["data"][name] = as_table(f"data.{name}", data[name]) | {
                setting: document["set"].pop(key)
            }
        model = documents.from_document(
            document, None if calendar.start is None else calendar.origin
        )
        priors = _flat(as_table("priors", document.get("priors", {})))
        priors = {k: x for k, x in priors.items() if k not in _priors_of_prices(document, model)}
        study = Study(path, model, calendar, priors, source, document)
        _check(study)
    return study


def _check(study: Study) -> None:
    """Find the mistakes in every section now, whichever command is to run."""
    document, designs = study.document, study.designs()
    for name in ("fit_options", "scenarios", "evaluate", "control"):
        if name in document or name == "fit_options":
            getattr(study, name)
    if "sweep" in document:
        study.section("sweep", _SWEEP_KEYS)
    if (designs or study.priors) and len(study.model.groups) <= 200:
        model = opened_for(study.priors, study.model, designs)
        # One row each is enough to bind the priors, and it starts late enough for any delay.
        row = {"group": model.groups[0], "partner": model.groups[0], "value": np.nan, "se": 1.0}
        brief = []
        for x in designs:
            first = model.origin + (count_lags(x.settings["delay"]) if "delay" in x.settings else 0)
            when = {"start": [first], "end": first + 1} if x.over_intervals else {"time": [first]}
            brief.append(x.copy_with(table=pd.DataFrame(when | row)))
        Problem(model, study.priors, brief, Calendar(start=model.origin)).density(Accuracy())


def load_model(path: PathLike) -> Model:
    """The model in a model file.

    Args:
        path: a model file.

    Examples:
        >>> model = dm.load_model("model.toml")
    """
    return load_study(path).model


def example(name: str) -> Model:
    """A model of the gallery, such as "resistance". `diffmix new --list` shows them all.

    Args:
        name: as in the gallery.

    Examples:
        >>> dm.example("couples")
    """
    gallery.text_of(name)
    with resources.as_file(resources.files(gallery) / f"{name}.toml") as path:
        return load_model(path)
