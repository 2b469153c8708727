"""Effective draws per second of `diffmix fit` as a whole, beside NumPyro's defaults and nutpie.

Each tool has a process of its own, one core and no cache. Cases run side by side, one on each core.
"""

import argparse
import os
import queue
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
from arviz_stats.base import array_stats

import diffmix as dm

from . import fit_cases

PEERS, CHAINS, CAP = ("numpyro", "nutpie"), 4, 300


class Result(NamedTuple):
    score: float  # the smallest bulk ESS for each second
    is_bound: bool  # whether the true score is lower
    gap: float = np.nan  # the largest difference of a mean from diffmix's, in standard errors


def timed(core: int, *arguments: object, cap: float | None = None) -> float:
    command = ["taskset", "-c", str(core), sys.executable, "-m", *map(str, arguments)]
    began, environment = time.perf_counter(), os.environ | {"DIFFMIX_CACHE": "off"}
    done = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=cap)
    if done.returncode:
        raise RuntimeError(f"{' '.join(command)} failed:\n{done.stderr[-2000:]}")
    return time.perf_counter() - began


def by_peer(core: int, peer: str, name: str, model: Path, ours: np.ndarray) -> Result:
    """On one core, four chains take four times one chain's time, and the start-up once."""
    folder = model.parents[1]
    try:
        taken = timed(core, f"{__package__}.fit_peers", peer, name, model, folder, cap=CAP)
    except subprocess.TimeoutExpired:  # At best, every draw would have been effective.
        return Result(ours.shape[-1] / CAP, is_bound=True)
    found = np.load(folder / f"{peer}.npz")
    if not found["draws"].size:  # The same, and a draw of the warm-up costs no more.
        return Result(1 / (2 * found["seconds"]), is_bound=True)
    draws = found["draws"].T[:, None]
    apart = draws.mean(axis=(1, 2)) - ours.mean(axis=(1, 2))
    gap = np.max(np.abs(apart) / np.hypot(array_stats.mcse(draws), array_stats.mcse(ours)))
    score = CHAINS * array_stats.ess(draws).min() / (taken + (CHAINS - 1) * found["seconds"])
    return Result(score, is_bound=False, gap=gap)


def compare(core: int, name: str, seed: int, peers: list[str]) -> list[float]:
    """Print a row, and return diffmix's ratio to each peer."""
    with tempfile.TemporaryDirectory() as scratch:
        model = fit_cases.write(name, seed, folder := Path(scratch))
        taken = timed(core, "diffmix", "fit", model, "--out", folder / "fit")
        posterior, study = dm.load_posterior(folder / "fit"), dm.load_study(model)
        entries = dm.log_density(study.model, study.priors, study.data()).entries
        ours = np.array([posterior.entry("posterior", entry) for entry in entries])
        integrator = posterior.diagnostics["integrator"]
        np.savez(folder / "diffmix.npz", draws=np.moveaxis(ours, 0, -1), integrator=integrator)
        results = [by_peer(core, peer, name, model, ours) for peer in peers]
    score = array_stats.ess(ours).min() / taken
    cells = [
        name,
        str(seed),
        f"{taken:.0f}",
        "yes" if posterior.converged else "NO",
        f"{score:.3g}",
    ]
    for result in results:
        gap = "" if result.is_bound else f" ({result.gap:.1f})"
        cells.append(f"{'≥ ' * result.is_bound}{score / result.score:.2g}×{gap}")
    print("|", " | ".join(cells), "|", flush=True)
    return [score / result.score for result in results]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=fit_cases.NAMES, choices=fit_cases.NAMES)
    parser.add_argument("--peers", nargs="*", default=list(PEERS), choices=PEERS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[11, 12, 13], help="of the data")
    options, free = parser.parse_args(), queue.SimpleQueue[int]()
    for core in (cores := os.sched_getaffinity(0)):
        free.put(core)

    def on_a_free_core(case: tuple[str, int]) -> list[float]:
        core = free.get()
        try:
            return compare(core, *case, options.peers)
        finally:
            free.put(core)

    print("In brackets: the largest difference of a mean from diffmix's, in standard errors.\n")
    against = [f"against {peer}" for peer in options.peers]
    print("|", " | ".join(["model", "data", "seconds", "converged", "ESS/s", *against]), "|")
    print("|---" * (5 + len(against)) + "|", flush=True)
    cases = [(name, seed) for seed in options.seeds for name in options.cases]
    with ThreadPoolExecutor(len(cores)) as pool:
        ratios = np.array(list(pool.map(on_a_free_core, cases)))
    for peer, column in zip(options.peers, ratios.T, strict=True):
        print(f"Against {peer}: median {np.median(column):.3g}, worst {column.min():.3g}")


if __name__ == "__main__":
    main()
