"""Whether draws can be taken for the density that they came from, in numbers and in words."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import listing, runs_of
from ..core.settings import collector_paused
from ..core.types import Keywords

MAX_R_HAT, MIN_ESS, MAX_PARETO_K, MIN_E_BFMI = 1.01, 400, 0.7, 0.3
# The shares of the draws that may diverge, reach the deepest tree, and end one-way.
MAX_DIVERGENT, MAX_DEEPEST, MAX_ONE_WAY = 0.005, 0.1, 0.1


def array_stats() -> Any:
    """ArviZ's statistics, which take most of a second to import."""
    with collector_paused():
        from arviz_stats import base

    return base.array_stats


@contextmanager
def _unusable_draws_hushed() -> Iterator[None]:
    """ArviZ and NumPy warn of constant or infinite draws, which the caller puts in its own words."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="arviz_stats|numpy|scipy")
        warnings.filterwarnings("ignore", category=RuntimeWarning)
        yield


def smoothed_weights(log_ratios: np.ndarray, efficiency: float = 1.0) -> tuple[np.ndarray, float]:
    """Pareto-smoothed log weights that sum to 1, and the shape k of their tail."""
    if np.ptp(log_ratios) < 1e-9:
        return np.full(log_ratios.size, -np.log(log_ratios.size)), 0.0
    try:
        with _unusable_draws_hushed():
            # ArviZ takes log likelihoods, whose negatives are the ratios of leave-one-out.
            weights, k = array_stats().psislw(-log_ratios, r_eff=efficiency)
    except ValueError:  # Too few distinct ratios for a tail.
        weights, k = log_ratios, np.inf
    return weights - np.logaddexp.reduce(weights), float(np.inf if np.isnan(k) else k)


def convergence(draws: np.ndarray) -> dict[str, np.ndarray]:
    """R-hat and effective sample sizes of (quantity, chain, draw)."""
    with _unusable_draws_hushed():
        halves = np.concatenate(
            np.split(draws[..., : draws.shape[-1] // 2 * 2], 2, axis=-1), axis=1
        )
        return {
            "r_hat": array_stats().rhat(draws if draws.shape[1] > 1 else halves),
            "ess_bulk": array_stats().ess(draws, method="bulk"),
            "ess_tail": array_stats().ess(draws, method="tail", prob=(0.05, 0.95)),
        }


def falls_just_short(draws: np.ndarray, stats: Mapping[str, np.ndarray]) -> bool:
    """Whether (quantity, chain, draw) fail only in ways that running on a while would mend."""
    found = convergence(draws)
    r_hat, ess = found["r_hat"].max(), min(found["ess_bulk"].min(), found["ess_tail"].min())
    healthy = stats["diverging"].mean() < MAX_DIVERGENT and stats["one_way"].mean() < MAX_ONE_WAY
    # Thinning would flatter a low E-BFMI.
    healthy &= trajectory_facts(stats)["min_e_bfmi"] >= MIN_E_BFMI
    # The tails' ESS is no guide to that: in a short run, one stay in a tail sets it.
    within_reach = r_hat < 1.05 and found["ess_bulk"].min() > MIN_ESS / 3
    within_reach &= draws[0].size >= 2 * MIN_ESS
    # The margins are for the quantities that are worked out from these later.
    return bool(healthy and within_reach and (r_hat >= MAX_R_HAT - 5e-4 or ess <= 1.05 * MIN_ESS))


def trajectory_facts(stats: Mapping[str, np.ndarray]) -> dict[str, float]:
    """What the (chain, draw) statistics of NUTS say. Older files hold only some of them."""
    energy = stats["energy"]
    jumps = np.mean(np.diff(energy, axis=1) ** 2, axis=1)
    facts = {"min_e_bfmi": float(np.min(jumps / np.var(energy, axis=1)))}
    if "tree_depth" in stats:
        facts["max_tree_depth"] = int(stats["tree_depth"].max())
        facts["deepest_trees"] = int(stats["reached_max_treedepth"].sum())
        facts["one_way"] = int(stats["one_way"].sum())
    return facts


def _chain_problems(summary: pd.DataFrame) -> list[str]:
    found = []
    if len(stuck := summary.index[~(summary["r_hat"] < MAX_R_HAT)]):
        found.append(
            f"The chains disagree about {listing(runs_of(stuck), 4)} (R-hat up to "
            f"{summary['r_hat'].max():.3f}; it should be below {MAX_R_HAT}). Take more draws."
        )
    if len(thin := summary.index[~(summary["ess_bulk"] > MIN_ESS)]):
        found.append(
            f"There are too few effective draws of {listing(runs_of(thin), 4)} (as few as "
            f"{summary['ess_bulk'].min():.0f}; aim above {MIN_ESS}). Take more draws."
        )
    elif len(thin := summary.index[~(summary["ess_tail"] > MIN_ESS)]):
        found.append(
            f"There are too few effective draws in the tails of {listing(runs_of(thin), 4)} (tail ESS as "
            f"low as {summary['ess_tail'].min():.0f}; aim above {MIN_ESS}), so the ends of "
            "intervals are unsure. Take more draws."
        )
    return found


def _trajectory_problems(facts: Keywords) -> list[str]:
    found, draws = [], facts["draws"]
    if facts["divergences"] >= MAX_DIVERGENT * draws:
        found.append(
            f"{facts['divergences']} of {draws} draws diverged, "
            f"{facts['failed_solves']} of them at a failed solve or an invalid model, so part "
            "of the posterior may be missed. Raise target_accept, or tighten the priors."
        )
    if facts["min_e_bfmi"] < MIN_E_BFMI:
        found.append(
            f"The chains move too slowly between levels of energy (E-BFMI "
            f"{facts['min_e_bfmi']:.2f}; it should be above {MIN_E_BFMI}), so the tails may be "
            "missed. This is typical of a funnel: tighten the prior of a spread, or rewrite it."
        )
    if facts.get("deepest_trees", 0) > MAX_DEEPEST * draws:
        found.append(
            f"{facts['deepest_trees']} of {draws} trajectories were cut off at the greatest tree "
            "depth, so the chains may not have crossed the posterior. Tighten the priors."
        )
    if facts.get("one_way", 0) > MAX_ONE_WAY * draws:
        found.append(
            f"{facts['one_way']} of {draws} trajectories ended one-way, at a step that could not "
            "be retraced, so sharp parts of the posterior are slow to reach. Raise target_accept."
        )
    return found


def problems(summary: pd.DataFrame, facts: Keywords) -> list[str]:
    """Reasons not to trust the draws, each with its remedy."""
    found = []
    if facts["method"] == "nuts":
        found += _chain_problems(summary) + _trajectory_problems(facts)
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
