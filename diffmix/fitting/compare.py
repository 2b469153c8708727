"""Comparing fits to the same data by how well they predict each value left out (PSIS-LOO)."""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.errors import DiffmixError, DiffmixWarning, counted
from ..sampling.diagnostics import MAX_PARETO_K, convergence, smoothed_weights
from .by_row import log_likelihoods
from .posterior import Posterior, require_posterior


class _LeftOut(NamedTuple):
    densities: np.ndarray  # the log predictive density of each value
    pareto_k: np.ndarray
    effective_parameters: float


def _leave_one_out(posterior: Posterior, names: list[str]) -> _LeftOut:
    tree, data = posterior.to_xarray(), {x.name: x for x in posterior.data}
    rows = np.concatenate([np.moveaxis(log_likelihoods(tree, data[name]), -1, 0) for name in names])
    pointwise = rows[~np.isnan(rows).all(axis=(1, 2))]
    count = pointwise[0].size
    efficiency = np.nan_to_num(convergence(pointwise)["ess_bulk"] / count, nan=1).clip(0.01, 1)
    rows = pointwise.reshape(len(pointwise), count)
    weights, ks = zip(*map(smoothed_weights, -rows, efficiency), strict=True)
    left_out = np.logaddexp.reduce(np.array(weights) + rows, axis=1)
    within = np.logaddexp.reduce(rows, axis=1) - np.log(count)
    return _LeftOut(left_out, np.array(ks), float(np.sum(within - left_out)))


def compare(posteriors: Mapping[str, Posterior]) -> pd.DataFrame:
    """Rank named fits, best first, by expected log predictive density (`elpd`).

    A `difference` of less than about twice its standard error is no evidence. `unreliable`
    counts the values whose Pareto k is above 0.7, for which the estimate fails.

    Args:
        posteriors: fits to the same data, by name.

    Examples:
        >>> dm.compare({"mine": posterior})
    """
    if not isinstance(posteriors, Mapping) or not posteriors:
        raise DiffmixError(
            'compare takes fits by name, as in {"preferred": a, "proportionate": b}.'
        )
    fits = {name: require_posterior(posterior) for name, posterior in posteriors.items()}
    rows = {name: {k: v["rows"] for k, v in x.record["data"].items()} for name, x in fits.items()}
    first = next(iter(fits))
    for name in fits:
        if rows[name] != rows[first]:
            raise DiffmixError(f'"{first}" and "{name}" were fitted to different data.')
    found = {name: _leave_one_out(x, sorted(rows[first])) for name, x in fits.items()}
    best = max((x.densities for x in found.values()), key=np.sum)
    table = {
        name: {
            "elpd": each.sum(),
            "elpd_se": np.sqrt(each.size) * each.std(),
            "difference": (each - best).sum(),
            "difference_se": np.sqrt(each.size) * (each - best).std(),
            "effective_parameters": parameters,
            "max_pareto_k": ks.max(),
            "unreliable": int(np.sum(ks > MAX_PARETO_K)),
            "converged": fits[name].converged,
        }
        for name, (each, ks, parameters) in found.items()
    }
    for name, row in table.items():
        if row["unreliable"] or not row["converged"]:
            reason = (
                f"it is swayed too much by {counted(row['unreliable'], 'value')}"
                if row["converged"]
                else "it did not converge"
            )
            warnings.warn(
                f'The score of "{name}" is unreliable: {reason}.', DiffmixWarning, stacklevel=2
            )
    ranked = pd.DataFrame.from_dict(table, orient="index").sort_values("elpd", ascending=False)
    return ranked.rename_axis("model")
