"""The commands `new` and `data`."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING

from .. import gallery
from ..core.errors import DiffmixError, counted, listing, located, one_of
from ..core.output import as_csv, write_text
from ..core.types import Document
from .console import assignments, say

if TYPE_CHECKING:
    from pandas import DataFrame

# Tables of these kinds, with these settings, read the same whatever the model is.
_READ_ALIKE = ("incidence", "prevalence", "positivity", "partner_survey", "preference_survey")
# Any other key leads to the whole model's being built, so a new one is only slower.
_OF_COUNTS = {"noise", "dispersion", "reporting", "flow", "delay", "weekday", "completeness"}
_OF_PEOPLE = {"compartments", "sensitivity", "specificity"}
_NOT_ABOUT_READING = {"kind", "file", "times", *_OF_COUNTS, *_OF_PEOPLE}


def packaged(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")


def new(name: Path | None, example: str | None, listed: bool, overwrite: bool) -> None:
    if listed:
        for title, source in gallery.texts().items():
            print(f"{title:16}{source.splitlines()[0].removeprefix('# ')}")
        return
    if name is None:
        raise DiffmixError("new takes a name for the file, or --list.")
    path = name if name.suffix == ".toml" else Path(f"{name}.toml")
    write_text(
        path, packaged("starter.toml") if example is None else gallery.text_of(example), overwrite
    )
    print(path)


def data(table: Path, kind: str | None, name: str | None, settings: list[str] | None) -> None:
    from ..tables.reader import as_text, read_table

    options = assignments(settings)
    if table.suffix == ".toml":
        rows = _of_model_file(table, name, options)
    else:
        for key in [key for key in options if "." in key]:  # columns.time=date
            outer, inner = key.split(".", 1)
            options[outer] = {**options.get(outer, {}), inner: options.pop(key)}
        kind = options.pop("kind", kind or _likely_kind(table))
        with _advised(table, kind, options):
            rows = read_table(table, kind, **options)
    say(*rows.attrs["notes"])
    sys.stdout.write(as_csv(as_text(rows)))


def _of_model_file(path: Path, name: str | None, options: Document) -> "DataFrame":
    """Building the model takes most of the time, so that is done only if the table needs it."""
    from ..files.source import read_toml
    from ..tables.options import Options
    from ..tables.reader import read_table

    with located(path):
        document = read_toml(path)[1]
    tables = document.get("data", {})
    names = list(tables) if isinstance(tables, dict) else []
    if name is None and len(names) != 1:
        raise DiffmixError(
            f"{path} has {counted(len(names), 'table')}. Choose with --name: {listing(names)}."
        )
    name = one_of("--name", name or names[0], names)
    entry = tables[name] | options if isinstance(tables[name], dict) else {}
    kind, file = entry.get("kind", "incidence"), path.parent / str(entry.get("file", f"{name}.csv"))
    reading = {key: value for key, value in entry.items() if key in Options.names()}
    plain = kind in _READ_ALIKE and set(entry) - set(reading) <= _NOT_ABOUT_READING
    if entry and plain and not reading.get("line_list") and "set" not in document:
        with _advised(file, kind, reading), located(path), located(f"data.{name}"):
            return read_table(file, kind, **reading)
    from ..files.study import load_study

    study = load_study(path, {f"data.{name}.{key}": value for key, value in options.items()})
    with _advised(file, kind, reading):
        read = study.observations(lambda own, _: own == name)
    return next(x.table for x in read if x.table is not None)


@contextmanager
def _advised(file: Path, kind: str, settings: Document) -> Iterator[None]:
    """Follow a refusal with what the file holds, and with settings under which it reads."""
    from ..tables.advice import advice

    try:
        yield
    except DiffmixError as error:
        raise DiffmixError("\n".join([str(error), *advice(file, kind, settings)])) from None


def _likely_kind(table: Path) -> str:
    """A survey, if the top of the file names a survey's columns."""
    try:
        with table.open("rb") as file:
            top = file.read(2000).replace(b"\0", b"").lower()
    except OSError:
        top = b""
    return (
        "partner_survey"
        if re.search(rb"partner.*respondents|respondents.*partner", top)
        else "incidence"
    )
