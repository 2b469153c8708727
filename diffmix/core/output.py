"""Writing results: atomically, over nothing unless told to, and with text kept as text."""

import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from .errors import DiffmixError

if TYPE_CHECKING:
    import pandas as pd

PathLike = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    """A place on this machine, with ~ for the home folder."""
    if re.match(r"[a-z][a-z0-9+.-]+:[/\\]", os.fspath(path), re.IGNORECASE):
        raise DiffmixError(
            f"{path} is a URL; diffmix takes only local files. Copy it, or mount it."
        )
    return Path(os.path.expanduser(path))


def refuse_existing(path: PathLike, overwrite: bool) -> None:
    if as_path(path).exists() and not overwrite:
        raise DiffmixError(
            f"{path} exists. Choose another place, or pass --overwrite (overwrite=True)."
        )


@contextmanager
def writing(path: PathLike, overwrite: bool) -> Iterator[Path]:
    """A scratch file that takes the place of `path` once it is complete."""
    path = as_path(path)
    refuse_existing(path, overwrite)
    scratch = path.with_name(f".{uuid.uuid4().hex[:8]}.{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            os.replace(scratch, path)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise DiffmixError(f"cannot write {path}: {error.strerror or error}.") from None


def write_text(path: PathLike, content: str, overwrite: bool) -> None:
    with writing(path, overwrite) as scratch:
        scratch.write_text(content, encoding="utf-8", newline="")


def as_csv(table: "pd.DataFrame", index: bool = False) -> str:
    """A pandas table as CSV. An apostrophe stops a spreadsheet from running text as a formula."""

    def inert(cell: object) -> object:
        risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if risky and not re.fullmatch(r"-[\d.]+(e[+-]\d+)?", str(cell)) else cell

    table = table.reset_index() if index else table.copy()
    for name in table.columns:
        if table[name].dtype.kind not in "iufbM":
            table[name] = table[name].astype(object).map(inert)
    return str(table.rename(columns=inert).to_csv(index=False, lineterminator="\n"))
