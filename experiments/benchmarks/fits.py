"""Smallest bulk ESS per second of the whole process, for diffmix and its peers."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from arviz_stats.base import array_stats

from .cases import by_scipy, selective_sir


class Plan(NamedTuple):
    groups: int
    more: dict[str, float]
    chains: dict[str, int]  # of 1,000 draws, for each NumPyro peer
    stan_draws: int  # in each of two chains


CASES = {
    "two": Plan(2, {}, {"numpyro-dense": 4, "numpyro": 4}, 250),
    "four": Plan(4, {}, {"numpyro-dense": 4, "numpyro": 1}, 100),
    "ridge": Plan(2, {"strength": 3.0, "responds": True}, {"numpyro-dense": 1, "numpyro": 1}, 100),
}
PEERS = ("numpyro-dense", "numpyro")
# Peers get the XLA setting that diffmix makes for itself.
XLA_FLAGS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=10000000"


class Fit(NamedTuple):
    seconds: float
    draws: np.ndarray  # (parameter, chain, draw)
    steps: float

    @property
    def ess(self) -> float:
        return float(array_stats.ess(self.draws).min())

    @property
    def score(self) -> float:
        return self.ess / self.seconds

    def gap(self, other: "Fit") -> float:
        apart = self.draws.mean(axis=(1, 2)) - other.draws.mean(axis=(1, 2))
        return np.max(np.abs(apart) / np.hypot(*(array_stats.mcse(x.draws) for x in (self, other))))


def write_case(name: str, path: Path) -> None:
    case, rng = selective_sir(CASES[name].groups) | CASES[name].more, np.random.default_rng(0)
    mean = np.diff(by_scipy(case, np.arange(53.0))[:, 3], axis=0)
    np.savez(path, counts=rng.poisson(rng.gamma(30, mean / 30)), **case)


def run(
    python: str, tool: str, case: Path, size: tuple[int, int], seed: int = 0, cache: str = "off"
) -> Fit:
    out = case.with_name("draws.npz")
    command = [python, "-m", "experiments.benchmarks.fit_one", tool, case, out, *size, seed]
    environment = os.environ | {"DIFFMIX_CACHE": cache, "XLA_FLAGS": XLA_FLAGS}
    began = time.perf_counter()
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, env=environment)
    if done.returncode:
        sys.exit(f"{tool} failed:\n{done.stderr[-2000:]}")
    taken, found = time.perf_counter() - began, np.load(out)
    return Fit(taken, np.moveaxis(found["draws"], -1, 0), float(found["steps"]))


def cold_and_warm(python: str, case: Path, seeds: int) -> list[Fit]:
    """These runs are short, so each is the median of several seeds by its score."""
    pairs = []
    for seed in range(seeds):
        with tempfile.TemporaryDirectory() as cache:
            pairs.append([run(python, "diffmix", case, (4, 1000), seed, cache) for _ in range(2)])
    return [
        sorted(fits, key=lambda fit: fit.score)[seeds // 2] for fits in zip(*pairs, strict=True)
    ]


def show(name: str, tool: str, jax: str, fit: Fit, ours: list[Fit]) -> None:
    size = f"{fit.draws.shape[1]} × {fit.draws.shape[2]}"
    figures = [f"{fit.seconds:.1f}", f"{fit.ess:.0f}", f"{fit.score:.3g}", f"{fit.steps:.0f}"]
    ratios = ", ".join(f"{own.score / fit.score:.1f}×" for own in ours)
    gap = f"{fit.gap(ours[0]):.1f}" if ours else ""
    print("|", " | ".join([name, tool, jax, size, *figures, ratios, gap]), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=CASES)
    parser.add_argument("--peers", nargs="*", default=PEERS, choices=PEERS)
    parser.add_argument("--pythons", nargs="+", default=[sys.executable], help="one for each JAX")
    parser.add_argument("--stan", help="a Python that has PyStan")
    parser.add_argument("--seeds", type=int, default=3, help="for diffmix's own runs")
    options = parser.parse_args()
    print("gap: the largest difference in a mean from diffmix's, in Monte Carlo standard errors.\n")
    print("| case | tool | JAX | draws | seconds | ESS | ESS/s | steps a draw | diffmix is | gap |")
    print("|---" * 10 + "|")
    for name in options.cases:
        with tempfile.TemporaryDirectory() as scratch:
            case, plan, ours = Path(scratch) / "case.npz", CASES[name], []
            write_case(name, case)
            for python in options.pythons:
                ask = [python, "-c", "import jax; print(jax.__version__)"]
                jax = subprocess.check_output(ask, text=True).strip()
                cold, warm = cold_and_warm(python, case, options.seeds)
                show(name, "diffmix, cold", jax, cold, [])
                show(name, "diffmix, warm", jax, warm, [])
                for peer in options.peers:
                    show(
                        name, peer, jax, run(python, peer, case, (plan.chains[peer], 1000)), [cold]
                    )
                ours.append(cold)
            if options.stan:
                run(options.stan, "stan", case, (1, 5))  # Its build is not held against it.
                show(name, "stan", "", run(options.stan, "stan", case, (2, plan.stan_draws)), ours)


if __name__ == "__main__":
    main()
