"""Global sensitivity: how much of an outcome's variance each parameter accounts for."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import scipy.stats

from ..core.errors import DiffmixError, as_seed, whole
from ..core.types import Keywords
from ..model.model import Model
from .designs import read_ranges
from .sweep import sweep


def sobol_indices(
    model: Model,
    ranges: Keywords,
    output: str | Callable = "r0",
    *,
    points: int = 4096,
    seed: int = 0,
    **options: Any,
) -> pd.DataFrame:
    """First-order and total Sobol indices by path, with 95% bootstrap intervals.

    Parameters are uniform over `ranges`. An output by group is summed. `points` must be a power
    of two, and (paths + 2) times as many scenarios run. Further keywords go to `sweep`.

    Args:
        model: a `Model`.
        ranges: (low, high) by path.
        output: as for `sweep`.
        points: the size of the base sample.
        seed: the same seed gives the same result.
        **options: for `sweep`.

    Examples:
        >>> dm.sobol_indices(model, {"disease.recovery[general]": (0.1, 1), "mixing.contacts[core]": (1, 9)})
    """
    low, width = read_ranges(ranges)
    if whole("points", points, 16, 2**22) & (points - 1):
        raise DiffmixError(f"points is {points}; it must be a power of two, such as 4096.")
    rng, size = np.random.default_rng(as_seed(seed)), low.size
    a, b = np.hsplit(scipy.stats.qmc.Sobol(2 * size, rng=rng).random(points), 2)
    unit = np.vstack([a, b, *(np.where(np.arange(size) == i, b, a) for i in range(size))])
    table = pd.DataFrame(low + width * unit, columns=list(ranges))
    found = sweep(model, table, {"outcome": output}, **options)["outcome"].to_numpy()
    found = found.reshape(size + 2, 1, points, -1).sum(axis=-1)
    if not np.isfinite(found).all():
        raise DiffmixError(
            "some scenarios are invalid or failed, which would bias the indices. Narrow the ranges."
        )
    if np.ptp(found) == 0:
        raise DiffmixError(
            "the output is the same in every scenario, so it has no variance to share out."
        )

    def indices(rows: np.ndarray) -> np.ndarray:
        parts = {"f_A": found[0][:, rows], "f_B": found[1][:, rows], "f_AB": found[2:][..., rows]}
        result = scipy.stats.sobol_indices(func=parts, n=points)
        return np.array([result.first_order, result.total_order]).reshape(2, size)

    estimate = indices(np.arange(points))
    resampled = [indices(rng.integers(points, size=points)) for _ in range(300)]
    below, above = np.quantile(resampled, [0.025, 0.975], axis=0)
    columns: dict[str, np.ndarray] = {}
    for i, name in enumerate(("first_order", "total")):
        columns |= {name: estimate[i], f"{name}_low": below[i], f"{name}_high": above[i]}
    return pd.DataFrame(columns, pd.Index(list(ranges), name="path"))
