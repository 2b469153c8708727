"""Whether the model and its priors suit the data. That is apart from whether the sampler worked."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..core.errors import listing
from ..observations.base import first_column

# A posterior is in conflict with its prior if its median lies this many prior standard deviations
# away, and beyond all but this share of the prior.
_CONFLICT_SHIFT, _CONFLICT_TAIL = 3.0, 0.002
# It is weakly determined if it keeps over 70% of the prior's standard deviation.
WEAK_CONTRACTION = 1 - 0.7**2
_STREAK_CORRELATION, _STREAK_SIGNIFICANCE = 0.3, 3.0

Bounds = tuple[float | None, float | None]


def _unbounded(values: np.ndarray, bounds: Bounds) -> np.ndarray:
    """The logarithm of the distance from one bound, or the logit between two."""
    low, high = bounds
    if low is None and high is None:
        return values
    above = 0 if low is None else np.log(np.maximum(values - low, 1e-300))
    below = 0 if high is None else np.log(np.maximum(high - values, 1e-300))
    return np.asarray(above - below)


def _spread(values: np.ndarray) -> float:
    """A standard deviation from quantiles, since a vague prior may have no variance."""
    low, high = np.nanquantile(values, [0.16, 0.84])
    return (high - low) / 2 if high > low else np.nan


def against_prior(posterior: np.ndarray, prior: np.ndarray, bounds: Bounds | None) -> dict:
    """How one quantity's draws differ from those of its prior, on the prior's unbounded scale.

    With no `bounds` known, a quantity that is positive in every draw is taken by its logarithm.
    """
    if bounds is None:
        bounds = (0.0 if min(posterior.min(), np.nanmin(prior)) > 0 else None, None)
    after, before = _unbounded(posterior, bounds), _unbounded(prior, bounds)
    shift = (np.median(after) - np.nanmedian(before)) / _spread(before)
    below = np.mean(before[~np.isnan(before)] < np.median(after))
    return {
        "prior_sd": _spread(prior),
        "contraction": 1 - (_spread(after) / _spread(before)) ** 2,
        "shift": shift,
        "conflict": abs(shift) > _CONFLICT_SHIFT and min(below, 1 - below) <= _CONFLICT_TAIL,
    }


def conflicts(shifts: Mapping[str, float]) -> list[str]:
    """A sentence about the parameters that the data pulled out of their priors, if any."""
    if not shifts:
        return []
    moved = [
        f"{path} {abs(shift):.1f} prior standard deviations {'up' if shift > 0 else 'down'}"
        for path, shift in shifts.items()
    ]
    return [
        f"The data are in conflict with the priors: they pull {listing(moved, 4)}. The result is "
        "a compromise that neither supports. Check the prior and its units, and the model."
    ]


def misfits(name: str, table: pd.DataFrame, replicated: np.ndarray) -> list[str]:
    """Ways in which a table differs from data drawn from the fit, which are (draw, row)."""
    known = table["value"].notna().to_numpy()
    table, replicated = table[known], replicated[:, known]
    if table.empty:
        return []
    values, found = table["value"].to_numpy(), []
    low, high = np.quantile(replicated, [0.05, 0.95], axis=0)
    count, outside = len(values), np.sum((values < low) | (values > high))
    if outside > 0.1 * count + 3 * np.sqrt(0.09 * count) + 1:
        found.append(
            f'The model does not describe "{name}" well: {outside} of {count} values lie '
            "outside their 90% predictive interval, so the posterior is likely too narrow or "
            "off. Allow more noise (a dispersion), or change the model."
        )
    correlation, pairs = _streakiness(table, replicated)
    if correlation > _STREAK_CORRELATION and correlation * np.sqrt(pairs) > _STREAK_SIGNIFICANCE:
        found.append(
            f'The residuals of "{name}" run in streaks (each correlates {correlation:.2f} with '
            "the next), but the fit takes them as independent, so its intervals are too narrow. "
            "Let the model follow the pattern, for example by a change over time."
        )
    return found


def _streakiness(table: pd.DataFrame, replicated: np.ndarray) -> tuple[float, int]:
    """The correlation of each residual with the next in its series, and the number of pairs."""
    import scipy.special

    values = table["value"].to_numpy()
    # A residual is the normal score of a value's rank among its replicates; ties count half.
    rank = np.sum(replicated < values, axis=0) + np.sum(replicated == values, axis=0) / 2
    scores = scipy.special.ndtri((rank + 0.5) / (len(replicated) + 1))
    rows = table.assign(score=scores).sort_values(first_column(table), kind="stable")
    series = [column for column in ("group", "partner") if column in rows]
    following = rows.groupby(series)["score"].shift(-1)
    first, second = rows["score"][following.notna()].to_numpy(), following.dropna().to_numpy()
    scale = np.sqrt(np.sum(first**2) * np.sum(second**2))
    # Rows that leave no room for chance, as the zeros after an epidemic, are no evidence.
    pairs = int(np.sum(np.minimum(np.abs(first), np.abs(second)) > 0.1))
    return (float(first @ second / scale) if scale > 0 else 0.0), pairs
