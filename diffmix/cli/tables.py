"""The commands `new` and `data`."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import resources
from pathlib import Path
from typing import Any

from .. import gallery
from ..core.errors import DiffmixError, listing, one_of
from ..core.output import as_csv, write_text
from .console import assignments, say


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
    from ..tables.options import Options
    from ..tables.reader import as_text, read_table

    options = assignments(settings)
    if table.suffix == ".toml":
        from ..files.study import load_study

        names = [x.name for x in load_study(table).designs()]
        if name is None and len(names) != 1:
            raise DiffmixError(
                f"{table} has {len(names)} tables. Choose with --name: {listing(names)}."
            )
        name = one_of("--name", name or names[0], names)
        study = load_study(table, {f"data.{name}.{key}": value for key, value in options.items()})
        entry = study.document["data"][name]
        file = table.parent / entry.get("file", f"{name}.csv")
        reading = {key: value for key, value in entry.items() if key in Options.names()}
        with _advised(file, entry.get("kind", "incidence"), reading):
            read = study.observations(lambda own, _: own == name)
        (rows,) = (x.table for x in read if x.table is not None)
    else:
        for key in [key for key in options if "." in key]:  # columns.time=date
            outer, inner = key.split(".", 1)
            options[outer] = {**options.get(outer, {}), inner: options.pop(key)}
        kind = options.pop("kind", kind or _likely_kind(table))
        with _advised(table, kind, options):
            rows = read_table(table, kind, **options)
    say(*rows.attrs["notes"])
    sys.stdout.write(as_csv(as_text(rows)))


@contextmanager
def _advised(file: Path, kind: str, settings: dict[str, Any]) -> Iterator[None]:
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
