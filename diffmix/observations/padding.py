"""Capacity for more data, so that a fit to one more week of them runs the program that it has.

Tables get missing rows, and the solver gets intervals of no length. Neither changes a result.
"""

import numpy as np
import pandas as pd

from .base import Observation, table_of

_SHORT, _STRIDE = 12, 16


def capacity_for(count: int) -> int:
    """The next multiple of 16, or for a long series one of eight sizes in each doubling."""
    if count <= _SHORT:  # Surveys and yearly counts seldom grow, and padding would slow them most.
        return count
    stride = max(_STRIDE, 2 ** (count.bit_length() - 4))
    return -(-count // stride) * stride


def padded(values: np.ndarray, length: int | None = None) -> np.ndarray:
    """With the last value repeated."""
    return np.pad(values, (0, (length or capacity_for(len(values))) - len(values)), mode="edge")


def with_missing_rows(observation: Observation) -> Observation:
    table = table_of(observation)
    series = len(table[[c for c in ("group", "partner") if c in table]].drop_duplicates())
    each = -(-len(table) // series)
    more = table.iloc[[-1] * (series * capacity_for(each) - len(table) if each > _SHORT else 0)]
    blanks = {column: np.nan for column in ("value", "at_least", "at_most") if column in table}
    longer = pd.concat([table, more.assign(**blanks)])
    longer.attrs = table.attrs
    return observation.copy_with(table=longer)
