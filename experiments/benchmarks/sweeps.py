"""Microseconds a scenario, for `sweep` beside `vmap(diffeqsolve)`, gradsolve and C.

Each tool gets the loosest setting at which the infected at the end are within 1e-6 of SciPy at
1e-12, relative to the largest value, in the first scenarios. A gradient is held to 1e-4 of central
differences of those solves.
"""

import argparse
import bisect
import ctypes
import itertools
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import diffmix as dm

from .cases import Case, as_model, field, seconds, selective_sir, start

CASE = selective_sir(2) | {
    "size": np.array([450.0, 200.0]),
    "contacts": np.array([10.0, 5.0]),
    "mortality": 0.05,
    "recovery": np.array([0.1, 0.05]),
}
START = np.array([[450.0, 200], [50, 350], [0, 0], [0, 0]])
MODEL = as_model(CASE, {"S": START[0], "I": START[1]})
PATHS = [f"disease.transmission[g{i},g{j}]" for i in range(2) for j in range(2)]
TOLERANCES = [m * 10.0**e for e in range(-4, -11, -1) for m in (5, 2, 1)]
_MOST_CHECKED = 256
Solver = Callable[[np.ndarray, Any], np.ndarray]


class Sweep(NamedTuple):
    case: Case
    start: np.ndarray  # S, I, R and infections, as rows
    until: float
    ranges: dict[str, tuple[float, float]]
    scenarios: int
    halving: float | None = None  # the time at which transmission halves
    gradient: bool = False
    stiff: bool = False

    def at(self, values: Any, xp: Any = np) -> Case:
        if list(self.ranges) == PATHS:
            return self.case | {"beta": values.reshape(2, 2)}
        first = np.arange(len(self.case["size"])) == 0
        recovery = xp.where(first, values[0], self.case["recovery"])
        return self.case | {
            "recovery": recovery,
            "contacts": xp.where(first, values[1], self.case["contacts"]),
        }

    def slope(self, time: Any, y: Any, case: Case, xp: Any = np) -> Any:
        if self.halving is not None:
            case = case | {"beta": case["beta"] * xp.where(time < self.halving, 1, 0.5)}
        return field([*y, None], case, xp)[:3]


def rising(
    groups: int, scenarios: int, recovery: tuple[float, float] = (0.1, 0.4), **more: Any
) -> Sweep:
    ranges = {"disease.recovery[g0]": recovery, "mixing.contacts[g0]": (1, 4)}
    return Sweep(selective_sir(groups), start(selective_sir(groups)), 52, ranges, scenarios, **more)


SWEEPS = {
    "2 groups": Sweep(CASE, START, 100, dict.fromkeys(PATHS, (0, 0.8)), 2**17),
    "2 groups, with a change": rising(2, 2**16, halving=15),
    "2 groups, stiff": rising(2, 2**13, (40, 60), stiff=True),
    "2 groups, gradient": rising(2, 2**15, gradient=True),
    "16 groups": rising(16, 2**13),
    "200 groups": rising(200, 2**9),
}


def exactly(sweep: Sweep, values: np.ndarray) -> np.ndarray:
    def end(values: np.ndarray) -> np.ndarray:
        case, y = sweep.at(values), sweep.start[:3]
        for span in itertools.pairwise(np.unique([0, sweep.halving or 0, sweep.until])):
            slope = partial(
                lambda middle, _, y: sweep.slope(middle, y.reshape(3, -1), case).ravel(),
                np.mean(span),
            )
            y = solve_ivp(slope, span, y.ravel(), "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
        return y.reshape(3, -1)[1]

    if not sweep.gradient:
        return np.array([end(x) for x in values])
    steps = 1e-5 * np.eye(values.shape[1])
    return np.array(
        [np.transpose([(end(x + h) - end(x - h)) / 2e-5 for h in steps]) for x in values]
    )


def by_diffmix(sweep: Sweep, **options: Any) -> Solver:
    model, name = (
        as_model(sweep.case, {"S": sweep.start[0], "I": sweep.start[1]}),
        "gradient(I)" if sweep.gradient else "I",
    )
    if sweep.halving is not None:
        model = model.with_changes(half=dm.Step("disease.transmission", sweep.halving, factor=0.5))

    def solve(values: np.ndarray, rtol: float) -> np.ndarray:
        table, times = pd.DataFrame(values, columns=list(sweep.ranges)), [0, sweep.until]
        return dm.sweep(model, table, [name], times=times, rtol=rtol, progress=False, **options)[
            name
        ].to_numpy()[:, -1]

    return solve


def by_vmap(sweep: Sweep, solver: diffrax.AbstractSolver) -> Solver:
    def end(values: jax.Array, rtol: float) -> jax.Array:
        jumps = None if sweep.halving is None else jnp.array([sweep.halving], float)
        solved = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, case: sweep.slope(t, y, case, jnp)),
            solver,
            0.0,
            sweep.until,
            None,
            sweep.start[:3],
            sweep.at(values, jnp),
            stepsize_controller=diffrax.PIDController(rtol=rtol, atol=rtol * 1e-2, jump_ts=jumps),
            adjoint=diffrax.ForwardMode(),
            throw=False,
        )
        return solved.ys[0, 1]

    return jax.jit(jax.vmap(jax.jacfwd(end) if sweep.gradient else end, (0, None)))


def by_gradsolve(sweep: Sweep) -> Solver:
    import gradsolve

    def slope(time: jax.Array, y: jax.Array, values: jax.Array) -> jax.Array:
        return sweep.slope(time, y.reshape(3, -1), sweep.at(values, jnp), jnp).ravel()

    y0, groups = sweep.start[:3].ravel(), sweep.start.shape[1]
    span = {"t0": 0.0, "t1": float(sweep.until), "is_stiff": sweep.stiff}
    # Its own choice of engine fails without NVIDIA's Warp.
    engine = "rodas5p_replay" if sweep.stiff else "tsit5_replay"
    problem = SimpleNamespace(name="sir", dim=y0.size, f_jax=slope, **span)

    def solve(values: np.ndarray, rtol: float) -> np.ndarray:
        given, options = (
            (problem, np.tile(y0, (len(values), 1)), values),
            {"rtol": rtol, "atol": rtol * 1e-2, "engine": engine},
        )
        if not sweep.gradient:
            return np.asarray(gradsolve.solve(*given, **options).y_final)[:, groups : 2 * groups]
        ends = gradsolve.grad_closure(*given, **options)
        slopes = jax.jacrev(lambda x: ends(x)[:, groups : 2 * groups].sum(axis=0))(values)
        return np.moveaxis(np.asarray(slopes), 0, 1)

    return solve


def compiled_c(folder: str) -> Solver:
    """With the width of vectors that diffmix asks of XLA."""
    flags = [
        "-O3",
        "-march=native",
        "-mprefer-vector-width=512",
        "-ffast-math",
        "-fopenmp",
        "-fPIC",
        "-c",
    ]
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


def compare(name: str, peers: list[str], folder: str) -> None:
    sweep = SWEEPS[name]
    low, high = np.transpose(list(sweep.ranges.values()))
    values = np.random.default_rng(0).uniform(low, high, (sweep.scenarios, len(low)))
    truth = exactly(sweep, values[: _MOST_CHECKED if name == "2 groups" else 16])

    def loosest(solve: Solver, settings: Sequence[Any]) -> Any:
        """By bisection, since some tools compile for each setting."""

        def is_accurate(setting: Any) -> bool:
            error = np.abs(
                np.asarray(solve(values[:_MOST_CHECKED], setting))[: len(truth)] - truth
            ).max()
            return error <= (1e-4 if sweep.gradient else 1e-6) * np.abs(truth).max()

        return settings[bisect.bisect_left(settings, True, key=is_accurate)]

    def taken(solve: Solver, settings: Sequence[Any], share: int = 1) -> float:
        setting, some = loosest(solve, settings), values[::share]
        return 1e6 * seconds(lambda: np.asarray(solve(some, setting)), 1) / len(some)

    def taken_beyond_compiling(solve: Solver) -> float:
        """gradsolve compiles at every call, so a call with few scenarios is taken off."""
        setting = loosest(solve, TOLERANCES)
        few, many = len(values) // 64, max(len(values) // 4, 512)
        less, more = (seconds(partial(solve, values[:n], setting), 0, 1) for n in (few, many))
        return 1e6 * (more - less) / (many - few)

    found = {"diffmix": taken(by_diffmix(sweep), TOLERANCES)}
    if "vmap" in peers:
        solvers = [diffrax.Tsit5(), *([diffrax.Kvaerno5()] if sweep.stiff else [])]
        found["vmap"] = min(taken(by_vmap(sweep, x), TOLERANCES, 8) for x in solvers)
    if "gradsolve" in peers:
        found["gradsolve"] = taken_beyond_compiling(by_gradsolve(sweep))
    if "C" in peers and name == "2 groups":
        found["C"] = taken(compiled_c(folder), range(40, 2000, 10))
    ratios = (f"{found[x] / found['diffmix']:.2g}" if x in found else "" for x in peers)
    print("|", " | ".join([name, f"{found['diffmix']:.3g}", *ratios]), "|", flush=True)


def main() -> None:
    parser, peers = argparse.ArgumentParser(description=__doc__), ["vmap", "gradsolve", "C"]
    parser.add_argument("--cases", nargs="+", default=list(SWEEPS), choices=SWEEPS)
    parser.add_argument("--peers", nargs="*", default=peers, choices=peers)
    options = parser.parse_args()
    print(f"JAX {jax.__version__}. A peer's time is given as a multiple of diffmix's.\n")
    print("|", " | ".join(["sweep", "diffmix, µs", *options.peers]), "|")
    print("|---" * (2 + len(options.peers)) + "|")
    with tempfile.TemporaryDirectory() as folder:
        for name in options.cases:
            compare(name, options.peers, folder)


if __name__ == "__main__":
    main()
