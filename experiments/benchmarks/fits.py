"""Smallest bulk ESS per second of the whole process, for diffmix and its peers."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from arviz_stats.base import array_stats

from .cases import by_scipy, selective_sir

CASES = {"two": (2, {}), "four": (4, {}), "ridge": (2, {"strength": 3.0, "responds": True})}
TOOLS = ("diffmix", "diffmix-warm", "numpyro-dense", "numpyro", "stan")


def write_case(name: str, path: Path) -> None:
    case, rng = selective_sir(CASES[name][0]) | CASES[name][1], np.random.default_rng(0)
    mean = np.diff(by_scipy(case, np.arange(53.0))[:, 3], axis=0)
    np.savez(path, counts=rng.poisson(rng.gamma(30, mean / 30)), **case)


def run(tool: str, folder: Path, options: Any) -> tuple[float, np.ndarray, float]:
    """Seconds, draws (parameter, chain, draw) and steps per draw."""
    python, size = sys.executable, (4 if tool.startswith("diffmix") else options.peer_chains, 1000)
    if tool == "stan":
        python, size = options.stan, (2, options.stan_draws)
    files = [str(folder / "case.npz"), str(folder / "draws.npz")]
    command = [python, "-m", "experiments.benchmarks.fit_one", tool, *files]
    if tool == "stan":  # Stan's build is not held against it.
        subprocess.run([*command, "1", "5"], check=True, capture_output=True)
    # Peers get the XLA setting that diffmix makes for itself.
    flag = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=10000000"
    environment = os.environ | {"DIFFMIX_CACHE": str(folder / "cache"), "XLA_FLAGS": flag}
    began = time.perf_counter()
    subprocess.run([*command, *map(str, size)], check=True, capture_output=True, env=environment)
    taken, found = time.perf_counter() - began, np.load(files[1])
    return taken, np.moveaxis(found["draws"], -1, 0), float(found["steps"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=CASES)
    parser.add_argument("--peers", nargs="*", default=TOOLS[2:], choices=TOOLS[2:])
    parser.add_argument("--peer-chains", type=int, default=4, help="NumPyro's chains")
    parser.add_argument("--stan", help="a Python that has PyStan")
    parser.add_argument("--stan-draws", type=int, default=250, help="in each of two chains")
    options = parser.parse_args()
    print(
        f"JAX {version('jax')}, {os.cpu_count()} cores. gap: the largest difference in a posterior"
    )
    print("mean from diffmix's, in Monte Carlo standard errors.\n")
    print(
        "| case | tool | draws | seconds | ESS | ESS/s | diffmix is | steps a draw | gap |\n"
        + "|---" * 9
        + "|"
    )
    for name in options.cases:
        with tempfile.TemporaryDirectory() as scratch:
            write_case(name, Path(scratch) / "case.npz")
            ours = None
            for tool in (t for t in (*TOOLS[:2], *options.peers) if t != "stan" or options.stan):
                taken, draws, steps = run(tool, Path(scratch), options)
                ess = array_stats.ess(draws).min()
                own = (ess / taken, draws.mean(axis=(1, 2)), array_stats.mcse(draws))
                ours = ours or own
                gap = np.max(np.abs(own[1] - ours[1]) / np.hypot(own[2], ours[2]))
                figures = f"{taken:.1f} | {ess:.0f} | {own[0]:.3g} | {ours[0] / own[0]:.1f}× | {steps:.0f} | {gap:.1f}"
                print(
                    f"| {name} | {tool} | {draws.shape[1]} × {draws.shape[2]} | {figures} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
