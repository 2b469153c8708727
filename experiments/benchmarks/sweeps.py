"""Microseconds a scenario for the SIR paper's example to t = 100, with random transmission.

Each tool gets the loosest setting at which I(100) is within 1e-6 of SciPy at 1e-12, relative to
the largest value, on the first 200 scenarios.
"""

import argparse
import ctypes
import subprocess
import tempfile
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import diffmix as dm

from .cases import as_model, by_scipy, field, seconds, selective_sir

CASE = selective_sir(2) | {
    "size": np.array([450.0, 200.0]),
    "contacts": np.array([10.0, 5.0]),
    "mortality": 0.05,
    "recovery": np.array([0.1, 0.05]),
}
START = np.array([[450.0, 200], [50, 350], [0, 0], [0, 0]])
MODEL = as_model(CASE, {"S": START[0], "I": START[1]})
PATHS = [f"disease.transmission[g{i},g{j}]" for i in range(2) for j in range(2)]
TOLERANCES = [m * 10.0**e for e in range(-5, -9, -1) for m in (5, 2, 1)]
Solver = Callable[[np.ndarray, Any], np.ndarray]


def scipy_loop(betas: np.ndarray, rtol: float) -> np.ndarray:
    cases = (CASE | {"beta": beta.reshape(2, 2)} for beta in betas)
    return np.array([by_scipy(case, np.array([0, 100.0]), rtol, START)[-1, 1] for case in cases])


def diffmix_sweep(betas: np.ndarray, rtol: float, **options: Any) -> np.ndarray:
    table = pd.DataFrame(betas, columns=PATHS)
    return dm.sweep(MODEL, table, ["I"], times=[0, 100], rtol=rtol, progress=False, **options)[
        "I"
    ].to_numpy()[:, -1]


@jax.jit
@partial(jax.vmap, in_axes=(0, None))
def vmapped(beta: jax.Array, rtol: float) -> jax.Array:
    case = CASE | {"beta": beta.reshape(2, 2)}
    term = diffrax.ODETerm(lambda t, y, _: field([*y, None], case, jnp)[:3])
    controller = diffrax.PIDController(rtol=rtol, atol=rtol * 1e-2)
    solved = diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0.0, 100.0, None, START[:3], stepsize_controller=controller
    )
    return solved.ys[0, 1]


def compiled_c(folder: str) -> Solver:
    flags = ["-O3", "-march=native", "-ffast-math", "-fopenmp", "-fPIC", "-c"]
    subprocess.run(
        ["cc", *flags, Path(__file__).with_name("sir.c"), "-o", f"{folder}/sir.o"], check=True
    )
    subprocess.run(
        ["cc", "-shared", "-fopenmp", f"{folder}/sir.o", "-o", f"{folder}/sir.so"], check=True
    )
    library = ctypes.CDLL(f"{folder}/sir.so")

    def solve(betas: np.ndarray, steps: int) -> np.ndarray:
        columns, infected = np.ascontiguousarray(betas.T), np.zeros((2, len(betas)))
        library.solve(len(betas), steps, columns.ctypes, infected.ctypes)
        return infected.T

    return solve


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", choices=["cpu", "gpu"])
    parser.add_argument("--scenarios", type=int, default=2**17)
    options = parser.parse_args()
    betas = np.random.default_rng(0).uniform(0, 0.8, (options.scenarios // 256 * 256, 4))
    truth = scipy_loop(betas[:200], 1e-12)

    def error(found: np.ndarray) -> float:
        return float(np.abs(found[:200] - truth).max() / truth.max())

    def tuned(solve: Solver, settings: Iterable[Any], count: int) -> tuple[Any, float, float]:
        setting = next(s for s in settings if error(solve(betas[:256], s)) <= 1e-6)
        taken = seconds(lambda: np.asarray(solve(betas[:count], setting)), 3)
        return setting, error(solve(betas[:256], setting)), 1e6 * taken / len(betas[:count])

    ours = partial(diffmix_sweep, device=options.device)
    with tempfile.TemporaryDirectory() as folder:
        rows = {
            "diffmix": tuned(ours, TOLERANCES, len(betas)),
            "diffmix at its default": tuned(ours, [1e-7], len(betas)),
            "vmap(diffeqsolve)": tuned(vmapped, TOLERANCES, 2**14),
            "SciPy LSODA loop": tuned(scipy_loop, TOLERANCES, 200),
            "C, RK4, OpenMP": tuned(compiled_c(folder), range(40, 5000, 10), len(betas)),
        }
    print(
        f"JAX {jax.__version__} on {options.device}\n\n| tool | setting | error | µs | against diffmix |\n"
        + "|---" * 5
        + "|"
    )
    for name, (setting, wrong, taken) in rows.items():
        print(
            f"| {name} | {setting:g} | {wrong:.1e} | {taken:.3g} | {taken / rows['diffmix'][2]:.3g} |"
        )
    print(f"\nfloat32 has an error of {error(ours(betas[:256], 1e-7, precision='float32')):.1e}")


if __name__ == "__main__":
    main()
