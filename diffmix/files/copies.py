"""A model file and its tables, written into a folder so that they stand alone there."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path, PureWindowsPath
from typing import Any

import tomlkit

from ..core.errors import DiffmixError
from ..core.output import as_csv, refuse_existing, write_text
from ..core.types import Keywords
from ..observations.base import Observation, table_of
from ..tables.options import Options
from ..tables.reader import as_text
from .study import Study


def _table_text(observation: Observation, drawn: bool) -> str:
    table = table_of(observation)
    rows = as_text(table)
    if "column" in table.attrs and "partner" not in rows:  # A lone column may name its group.
        rows = rows.drop(columns="group").rename(columns={"value": table.attrs["column"]})
    if drawn and "start" in rows:
        evenly = table["start"].nunique() > 1 and (table["end"] - table["start"]).nunique() == 1
        rows = rows.rename(columns={"start": "time"}).drop(columns=["end"] if evenly else [])
    first = [column for column in ("time", "start", "end") if column in rows]
    return as_csv(rows[first + [column for column in rows if column not in first]])


def _has_file(node: object) -> bool:
    return isinstance(node, Mapping) and ("file" in node or any(map(_has_file, node.values())))


def write_copy(
    study: Study,
    data: Sequence[Observation],
    folder: Path,
    *,
    overwrite: bool,
    drawn: bool = False,
    fit: Keywords | None = None,
) -> Path:
    """Write tidy tables, and the model file pointing at them. `drawn` marks synthetic data."""
    copy: Any = tomlkit.parse(study.text)
    for section in ("population", "mixing", "changes"):
        if _has_file(copy.get(section)):
            copy[section] = study.document[section]
    extras = {"set": study.document["set"], "fit": fit, "synthetic": drawn}
    copy.update({key: value for key, value in extras.items() if value})
    files: dict[Path, str] = {}
    for x in data:
        entry = copy.setdefault("data", {}).setdefault(x.name, {"kind": x.kind})
        entry.update(
            {
                k: v
                for k, v in study.document.get("data", {}).get(x.name, {}).items()
                if entry.get(k) != v
            }
        )
        for setting in set(Options.names()) - ({"period"} if drawn else set()):
            entry.pop(setting, None)
        # Whatever the file asked for, the table stays inside the folder.
        # By Windows's rules, which also see the roots, drives and separators of other systems.
        named = PureWindowsPath(entry.get("file", ""))
        leaves = named.anchor or ".." in named.parts or re.search(r'[<>:"|?*]|^~', str(named))
        inside = named.suffix == ".csv" and not leaves and folder / named.as_posix() not in files
        stem = re.sub(r"[^\w-]", "_", x.name)
        name = named.as_posix() if inside else f"{stem}.csv"
        if folder / name in files:
            raise DiffmixError(f"data.{x.name} and another table would both be written to {name}.")
        entry["file"] = name
        if x.over_intervals:
            entry.update({"cumulative": False} | ({} if drawn else {"inclusive_end": False}))
        files[folder / name] = _table_text(x, drawn)
    files[folder / study.path.name] = tomlkit.dumps(copy)
    for path in files:
        refuse_existing(path, overwrite)
    for path, content in files.items():
        write_text(path, content, overwrite)
    return folder / study.path.name
