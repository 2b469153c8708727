"""Whether a fit can be trusted, in numbers and in words."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import listing
from ..core.settings import collector_paused

MAX_R_HAT, MIN_ESS, MAX_DIVERGENT, MAX_PARETO_K = 1.01, 400, 0.005, 0.7


def array_stats() -> Any:
    """ArviZ's statistics, which take most of a second to import."""
    with collector_paused():
        from arviz_stats import base

    return base.array_stats


def smoothed_weights(log_ratios: np.ndarray, efficiency: float = 1.0) -> tuple[np.ndarray, float]:
    """Pareto-smoothed log weights that sum to 1, and the shape k of their tail."""
    if np.ptp(log_ratios) < 1e-9:
        return np.full(log_ratios.size, -np.log(log_ratios.size)), 0.0
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # ArviZ takes log likelihoods, whose negatives are the ratios of leave-one-out.
            weights, k = array_stats().psislw(-log_ratios, r_eff=efficiency)
    except ValueError:  # Too few distinct ratios for a tail.
        weights, k = log_ratios, np.inf
    return weights - np.logaddexp.reduce(weights), float(np.inf if np.isnan(k) else k)


def convergence(draws: np.ndarray) -> dict[str, np.ndarray]:
    """R-hat and effective sample sizes of (quantity, chain, draw)."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        halves = np.concatenate(
            np.split(draws[..., : draws.shape[-1] // 2 * 2], 2, axis=-1), axis=1
        )
        return {
            "r_hat": array_stats().rhat(draws if draws.shape[1] > 1 else halves),
            "ess_bulk": array_stats().ess(draws, method="bulk"),
            "ess_tail": array_stats().ess(draws, method="tail", prob=(0.05, 0.95)),
        }


def problems(summary: pd.DataFrame, facts: Mapping[str, Any]) -> list[str]:
    """Reasons not to trust the draws, each with its remedy."""
    found = []
    if facts["method"] == "nuts":
        if len(stuck := summary.index[~(summary["r_hat"] < MAX_R_HAT)]):
            found.append(
                f"The chains disagree about {listing(stuck, 4)} (R-hat up to "
                f"{summary['r_hat'].max():.3f}; it should be below {MAX_R_HAT}). Take more draws."
            )
        if len(thin := summary.index[~(summary["ess_bulk"] > MIN_ESS)]):
            found.append(
                f"There are too few effective draws of {listing(thin, 4)} (as few as "
                f"{summary['ess_bulk'].min():.0f}; aim above {MIN_ESS}). Take more draws."
            )
        if facts["divergences"] >= MAX_DIVERGENT * facts["draws"]:
            found.append(
                f"{facts['divergences']} of {facts['draws']} draws diverged, "
                f"{facts['failed_solves']} of them at a failed solve or an invalid model, so part "
                "of the posterior may be missed. Raise target_accept, or tighten the priors."
            )
    elif facts["pareto_k"] > MAX_PARETO_K or facts["importance_ess"] < MIN_ESS:
        found.append(
            f"The {facts['method']} approximation is far from the posterior (Pareto k "
            f"{facts['pareto_k']:.2f}, {facts['importance_ess']:.0f} effective draws; they should "
            f'be below {MAX_PARETO_K} and above {MIN_ESS}). Use method "nuts".'
        )
    if facts["modes"] > 1:
        found.append(
            f"The search found {facts['modes']} separate modes of similar weight, and the draws "
            "may not weigh them rightly. Rule some out with the priors, or fit each apart."
        )
    return found


def misfits(observed: Mapping[str, np.ndarray], replicated: Mapping[str, np.ndarray]) -> list[str]:
    """Data that fall outside their predictive intervals far more often than they should."""
    found = []
    for name, values in observed.items():
        known = ~np.isnan(values)
        low, high = np.quantile(replicated[name][:, known], [0.05, 0.95], axis=0)
        count, outside = known.sum(), np.sum((values[known] < low) | (values[known] > high))
        if outside > 0.1 * count + 3 * np.sqrt(0.09 * count) + 1:
            found.append(
                f'The model does not describe "{name}" well: {outside} of {count} values lie '
                "outside their 90% predictive interval, so the posterior is likely too narrow or "
                "off. Allow more noise (a dispersion), or change the model."
            )
    return found
