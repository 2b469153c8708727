"""Time and peak memory as problems grow, each in a process of its own."""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import diffmix as dm

from .cases import as_model, seconds, selective_sir


def r0_and_gradient(groups: int) -> float:
    import jax

    model, both = as_model(selective_sir(groups)), jax.jit(jax.value_and_grad(dm.r0))
    return seconds(lambda: jax.block_until_ready(both(model)))


def gradient_of_16_groups(times: int) -> float:
    from .solves import diffmix

    _, gradient = diffmix(selective_sir(16), np.linspace(0, 52, times + 1), 1e-6)
    assert np.isfinite(gradient()).all()
    return seconds(gradient)


def preferred_mixing(groups: int) -> float:
    x = np.linspace(1, 3, groups)
    disease = dm.SIR(0.1, 0.25, susceptibility=x, infectiousness=1 / x**0.5)
    model = dm.Model(
        dm.Population(range(groups), 100), disease, dm.PreferredMixing(x, 0.3), {"I": 1}
    )
    return seconds(lambda: dm.simulate(model, np.arange(53.0)))


def reading(rows: int) -> float:
    days, read = np.datetime64("2000-01-01") + np.arange(rows // 200), dm.read_table
    with tempfile.TemporaryDirectory() as folder:
        with (path := Path(folder) / "cases.csv").open("w") as file:
            file.write("date,group,cases\n")
            file.writelines(
                f"{day},g{g},{(i * g) % 997}\n"
                for i, day in enumerate(days.astype(str))
                for g in range(200)
            )
        began = time.perf_counter()
        assert len(read(path)) == rows
        return time.perf_counter() - began


def sweeping(scenarios: int) -> float:
    from .sweeps import MODEL, PATHS

    grid = {PATHS[0]: np.linspace(0, 0.8, scenarios // 1000), PATHS[1]: np.linspace(0, 0.8, 1000)}
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        dm.sweep(
            MODEL, grid, ["infections"], until=100, out=Path(folder) / "x.zarr", progress=False
        )
        return time.perf_counter() - began


def help_text(_: int) -> float:
    command = [Path(sys.executable).with_name("diffmix"), "--help"]
    return seconds(lambda: subprocess.run(command, capture_output=True, check=True))


JOBS = {
    r0_and_gradient: [1000],
    gradient_of_16_groups: [1000, 10_000, 100_000],
    preferred_mixing: [1000, 10_000, 100_000],
    reading: [100_000, 1_000_000],
    sweeping: [1_000_000, 10_000_000],
    help_text: [1],
}

if __name__ == "__main__":
    if sys.argv[1:]:
        taken = globals()[sys.argv[1]](int(sys.argv[2]))
        megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(f"| {sys.argv[1]} | {int(sys.argv[2]):,} | {taken:.3g} | {megabytes:.0f} |")
    else:
        print("| job | size | seconds | peak MB |\n|---|---|---|---|", flush=True)
        for job, size in ((job, size) for job, sizes in JOBS.items() for size in sizes):
            subprocess.run(
                [sys.executable, "-m", __spec__.name, job.__name__, str(size)], check=True
            )
