"""The benchmarks' models in plain NumPy, so that every peer starts from the same numbers."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

Case = dict[str, Any]


def selective_sir(groups: int) -> Case:
    """The demo's two groups, or as many of rising activity and falling size."""
    if groups == 2:
        size, contacts = np.array([40000.0, 10000.0]), np.array([2.0, 6.0])
        preference, beta = np.array([[0.7, 0.8], [0.6, 0.4]]), np.array([[0.5, 0.3], [0.35, 0.6]])
    else:
        rng = np.random.default_rng(groups)
        size, contacts = np.linspace(8e4, 2e4, groups) / groups, np.linspace(2, 6, groups)
        preference, beta = (
            rng.uniform(0.4, 0.8, (groups, groups)),
            rng.uniform(0.3, 0.6, (groups, groups)),
        )
    fixed = {
        "mortality": 0.002,
        "recovery": 0.25,
        "strength": 0.0,
        "infected": np.full(groups, 20 / groups),
    }
    return {"size": size, "contacts": contacts, "preference": preference, "beta": beta, **fixed}


def field(y: Any, case: Case, xp: Any = np) -> Any:
    """S, I, R and cumulative infections, as rows. With no strength there is no response."""
    s, i, r, _ = y
    living, c, mu, a = s + i + r, case["contacts"], case["mortality"], case["preference"]
    if "responds" in case:
        a = a * xp.exp(-case["strength"] * i / living)[None, :]
    new = s * c * ((case["beta"] * a * a.T) @ (c * i)) / (c @ living)
    leaving = case["recovery"] * i
    return xp.stack([mu * (case["size"] - s) - new, new - mu * i - leaving, leaving - mu * r, new])


def start(case: Case) -> np.ndarray:
    none = 0 * case["size"]
    return np.array([case["size"] - case["infected"], case["infected"], none, none])


def by_scipy(case: Case, times: np.ndarray, rtol: float = 1e-12, y0: Any = None) -> np.ndarray:
    """(time, row, group), by LSODA."""
    from scipy.integrate import solve_ivp

    y0 = start(case) if y0 is None else y0
    solved = solve_ivp(
        lambda _, y: field(y.reshape(y0.shape), case).ravel(),
        (times[0], times[-1]),
        y0.ravel(),
        "LSODA",
        t_eval=times,
        rtol=rtol,
        atol=rtol * 1e-2,
    )
    return solved.y.T.reshape(len(times), *y0.shape)


def as_model(case: Case, initial: Any = None) -> Any:
    import diffmix as dm

    response = dm.ExponentialResponse(case["strength"]) if "responds" in case else None
    return dm.Model(
        dm.Population([f"g{i}" for i in range(len(case["size"]))], case["size"], case["mortality"]),
        dm.SIR(case["beta"], case["recovery"]),
        dm.SelectiveMixing(case["contacts"], case["preference"], response),
        initial or {"I": case["infected"]},
    )


def seconds(function: Callable[[], Any], budget: float = 1.0, least: int = 3) -> float:
    """The shortest of several calls, after one that may compile."""
    function()
    times: list[float] = []
    while len(times) < least or sum(times) < budget:
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return min(times)
