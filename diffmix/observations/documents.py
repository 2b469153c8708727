"""Observations as plain data, which is how a saved posterior holds them."""

import functools
import importlib
import pkgutil

import numpy as np
import pandas as pd

from ..core.types import Document, Keywords
from . import kinds
from .base import Observation, table_of


@functools.cache
def known_kinds() -> Document:
    """The class of each kind of data, by its name in a model file."""
    found = {}
    for file in pkgutil.iter_modules(kinds.__path__):
        module = importlib.import_module(f"{kinds.__name__}.{file.name}")
        for value in vars(module).values():
            if isinstance(value, type) and issubclass(value, Observation) and "kind" in vars(value):
                found[value.kind] = value
    return found


def to_document(observation: Observation) -> Document:
    table = table_of(observation)
    settings = {
        key: value if isinstance(value, str | dict) else np.asarray(value).tolist()
        for key, value in observation.settings.items()
        if key != "times"
    }
    dated = {
        column: table[column].astype(str) for column in table if table[column].dtype.kind == "M"
    }
    cells = table.assign(**dated).astype(object)
    return {
        "kind": observation.kind,
        "settings": settings,
        "rows": cells.where(cells.notna(), None).to_dict("list"),
        "dates": list(dated),
        **{key: value for key, value in table.attrs.items() if key != "source"},
    }


def from_document(name: str, document: Keywords) -> Observation:
    table = pd.DataFrame(document["rows"])
    for column in set(table.columns) - {"group", "partner"}:
        dated = column in document["dates"]
        table[column] = table[column].astype("datetime64[s]" if dated else float)
    table.attrs = {key: document[key] for key in ("notes", "column") if key in document}
    observation = known_kinds()[document["kind"]](name=name, **document["settings"])
    return observation.copy_with(table=table, over_intervals="end" in table)
