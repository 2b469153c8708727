"""Help with a table that was refused: what its columns hold, and settings under which it reads."""

import contextlib
import json
import shlex
import time
import warnings

from ..core.errors import DiffmixError, listing
from ..core.types import Keywords, TableSource
from .errors import Settings, TableError
from .groups import as_label
from .options import Options, as_list
from .reader import open_sheet, read_table
from .roles import known_names

_MOST_SECONDS, _MOST_SETTINGS, _MOST_COLUMNS = 20, 8, 14
_OF_THE_FILE = ("sheet", "encoding", "delimiter", "header_line")


def _merged(settings: Keywords, more: Settings) -> Settings:
    merged = dict(settings)
    for name, value in more.items():
        if isinstance(value, dict):
            value = {**merged.get(name, {}), **value}
        elif isinstance(value, list):
            value = list(dict.fromkeys([*as_list(merged.get(name) or []), *value]))
        merged[name] = value
    return merged


def working_settings(source: TableSource, kind: str, settings: Keywords) -> Settings | None:
    """Follow each refusal's remedies, the likeliest first, until the table reads."""
    waiting, tried, deadline = [dict(settings)], [], time.monotonic() + _MOST_SECONDS
    while waiting and time.monotonic() < deadline:
        tried.append(own := waiting.pop(0))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                read_table(source, kind, **own)
            return own
        except TableError as error:
            further = [_merged(own, remedy) for remedy in error.remedies]
            short = len(own) < len(settings) + _MOST_SETTINGS
            waiting = [x for x in further if short and x not in tried] + waiting
        except DiffmixError:
            continue
    return None


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_toml(k)} = {_toml(v)}" for k, v in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False, default=str)


def advice(source: TableSource, kind: str, settings: Keywords) -> list[str]:
    """Lines to print after a refusal."""
    found, lines = working_settings(source, kind, settings), []
    with contextlib.suppress(DiffmixError):
        options = Options.of({k: v for k, v in (found or settings).items() if k in _OF_THE_FILE})
        cells = open_sheet(source, options, known_names(options), []).cells
        lines.append("Its columns hold:")
        for i, name in enumerate(cells.columns[:_MOST_COLUMNS]):
            values = [as_label(cell)[:24] or "(empty)" for cell in cells.iloc[:, i].unique()]
            lines.append(f"  {name or '(no name)'}: {listing(values, 4)}")
        if cells.shape[1] > _MOST_COLUMNS:
            lines.append(f"  and {cells.shape[1] - _MOST_COLUMNS} more, up to {cells.columns[-1]}")
    if new := {k: _toml(v) for k, v in (found or {}).items() if settings.get(k) != v}:
        lines.append("It reads with these settings. They are guesses, so check that they are true:")
        lines.append("  " + " ".join(f"--set {shlex.quote(f'{k}={v}')}" for k, v in new.items()))
        lines += [
            "Or in a model file, under [data.NAME]:",
            *(f"  {k} = {v}" for k, v in new.items()),
        ]
    return lines
