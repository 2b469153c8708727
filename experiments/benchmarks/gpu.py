"""Each verb on a GPU beside the CPU: how far the results differ, and the time. Please send the table."""

import sys
import time
from collections.abc import Callable
from functools import cache, partial

import jax
import numpy as np

import diffmix as dm

from .cases import as_model, selective_sir
from .sweeps import SWEEPS, by_diffmix

MODEL = as_model(selective_sir(2))
PRIORS = {"disease.transmission": "Beta(2, 3)"}
SCENARIOS = {"fewer": {"mixing.contacts[g1]": 4}}


def swept(name: str, precision: str, device: str) -> np.ndarray:
    sweep = SWEEPS[name]
    low, high = np.transpose(list(sweep.ranges.values()))
    values = np.random.default_rng(0).uniform(low, high, (sweep.scenarios, len(low)))
    on_gpu = precision if device == "gpu" else "float64"
    return by_diffmix(sweep, device=device, precision=on_gpu)(values, 1e-8)


def fit(device: str) -> dm.Posterior:
    data = dm.synthesize(MODEL, dm.Incidence(dispersion=30), until=30)
    return dm.fit(MODEL, PRIORS, data, progress=False, device=device)


on_the_cpu = cache(partial(fit, "cpu"))


def forecast(device: str) -> np.ndarray:
    return dm.forecast(on_the_cpu(), 52, device=device).infections["baseline"]


def evaluate(device: str) -> np.ndarray:
    return (
        dm.evaluate(on_the_cpu(), SCENARIOS, until=52, device=device).draws("infections").to_numpy()
    )


def optimize(device: str) -> np.ndarray:
    lever = dm.Lever("disease.transmission", bounds=(0, 0.5), budget=5)
    return np.array(dm.optimize(MODEL, lever, until=52, intervals=13, device=device).objective)


# Each job, and the largest difference that passes, relative to the largest value.
JOBS: dict[str, tuple[Callable[[str], np.ndarray], float]] = {
    **{f"sweep, {name}": (partial(swept, name, "float64"), 1e-6) for name in SWEEPS},
    "sweep, 16 groups, float32": (partial(swept, "16 groups", "float32"), 1e-3),
    "fit (the mean of R0)": (lambda device: fit(device)["r0"].to_numpy().mean(), 1e-2),
    "forecast": (forecast, 1e-6),
    "evaluate": (evaluate, 1e-6),
    "optimize": (optimize, 1e-3),
}


def main(jobs: list[str]) -> None:
    try:
        print(f"JAX {jax.__version__} on {jax.devices('gpu')[0].device_kind}\n")
    except RuntimeError:
        sys.exit("JAX sees no GPU. Install diffmix with its cuda extra, on a machine that has one.")
    print("| job | CPU, s | GPU, s | difference | passes |\n|---|---|---|---|---|")
    failed = False
    for name in jobs:
        (job, allowed), found, taken = JOBS[name], [], []
        for device in ("cpu", "gpu"):
            job(device)  # This compiles.
            began = time.perf_counter()
            found.append(job(device))
            taken.append(time.perf_counter() - began)
        difference = np.abs(found[1] - found[0]).max() / np.abs(found[0]).max()
        failed |= not difference <= allowed
        verdict = "yes" if difference <= allowed else "NO"
        print(
            f"| {name} | {taken[0]:.3g} | {taken[1]:.3g} | {difference:.1g} | {verdict} |",
            flush=True,
        )
    sys.exit(failed)


if __name__ == "__main__":
    main(sys.argv[1:] or list(JOBS))
