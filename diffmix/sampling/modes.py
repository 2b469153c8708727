"""Finding the posterior's modes from several starts, and its curvature there."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..core.progress import Advance
from .checkpoint import Arrays, Checkpoint
from .target import Potential

_STARTS = 6
_CANDIDATES = 100


class Start(NamedTuple):
    point: np.ndarray
    energy: float
    gradient: np.ndarray


@dataclass
class Mode:
    point: np.ndarray
    energy: float
    covariance: np.ndarray

    @property
    def log_mass(self) -> float:
        return -self.energy + np.linalg.slogdet(self.covariance)[1] / 2

    def draws(self, count: int, rng: np.random.Generator, scale: float = 1.0) -> np.ndarray:
        noise = rng.standard_normal((count, self.point.size))
        return self.point + scale * noise @ np.linalg.cholesky(self.covariance).T

    def start(self, potential: Potential, rng: np.random.Generator) -> Start:
        """A point well off the mode, so that R-hat has something to test, but in the posterior."""
        for scale in 1.5 * 0.7 ** np.arange(20):
            point = self.draws(1, rng, scale)[0]
            value, gradient = potential(point)
            if value < self.energy + 3 * point.size + 10:
                return Start(point, value, gradient)
        return Start(self.point, *potential(self.point))


def find_modes(
    potential: Potential, prior: np.ndarray, checkpoint: Checkpoint, advance: Advance, threads: int
) -> tuple[list[Mode], np.ndarray]:
    """The modes that hold a fair share of the mass, largest first, and every point looked at.

    `prior` holds draws from the prior. The search starts from the best two, then from those
    farthest from any start so far, and measures each coordinate in units of the prior's spread.
    It advances by 1 in all.
    """
    unit = np.maximum(np.subtract(*np.quantile(prior, [0.84, 0.16], axis=0)) / 2, 1e-12)
    candidates = np.vstack([np.median(prior, axis=0), prior[:_CANDIDATES]])
    energies = np.array([potential(point)[0] for point in candidates])
    advance(1 / (_STARTS + 1))
    usable = np.flatnonzero(np.isfinite(energies))
    ranked = usable[np.argsort(energies[usable])]
    starts, hopeful = list(ranked[:2]), ranked[: max(_STARTS, 3 * len(ranked) // 4)]
    while len(starts) < min(_STARTS, len(ranked)):
        gaps = (candidates[hopeful, None] - candidates[None, starts]) / unit
        starts.append(hopeful[np.linalg.norm(gaps, axis=-1).min(axis=1).argmax()])

    def climb(i: int) -> Arrays:
        share = 1 / (_STARTS + 1)
        work = partial(_climb, potential, candidates[i], unit, lambda done: advance(done * share))
        return checkpoint.recall(f"mode {i}", work)

    with warnings.catch_warnings(), ThreadPoolExecutor(threads) as pool:
        warnings.filterwarnings("ignore", ".*line search")  # Other climbs make up for a poor one.
        found = list(pool.map(climb, starts))
    modes: list[Mode] = []
    for piece in sorted(found, key=lambda piece: piece["energy"]):
        point, energy = piece["point"], float(piece["energy"])
        if modes and energy > modes[0].energy + 20:
            break
        if all(_valley_between(potential, point, energy, mode) for mode in modes):
            modes.append(Mode(point, energy, _covariance(potential, point, unit)))
    modes.sort(key=lambda mode: -mode.log_mass)
    visited = np.vstack([*(piece["point"] for piece in found), candidates])
    return [mode for mode in modes if mode.log_mass > modes[0].log_mass - 5], visited


def _climb(potential: Potential, start: np.ndarray, unit: np.ndarray, advance: Advance) -> Arrays:
    import scipy.optimize

    ceiling = abs(potential(start)[0]) * 2 + 1e3
    # The length of a climb is not known ahead, so each evaluation counts for a share of the rest.
    left, pace = 1.0, 1 / (20 + 3 * start.size)

    def scaled(z: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal left
        advance(left * pace)
        left *= 1 - pace
        value, gradient = potential(z * unit)
        # A high plateau makes the line search step back from a failed solve.
        return (value, gradient * unit) if np.isfinite(value) else (ceiling, np.zeros_like(z))

    options = {"maxiter": 200 + 10 * start.size, "gtol": 1e-2}
    result = scipy.optimize.minimize(scaled, start / unit, jac=True, method="BFGS", options=options)
    advance(left)
    return {"point": result.x * unit, "energy": np.asarray(potential(result.x * unit)[0])}


def _valley_between(potential: Potential, point: np.ndarray, energy: float, mode: Mode) -> bool:
    gap = point - mode.point
    if gap @ np.linalg.solve(mode.covariance, gap) < 4:
        return False
    return max(potential(mode.point + s * gap)[0] for s in np.linspace(0, 1, 9)) > energy + 2


def _covariance(potential: Potential, point: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """The inverse Hessian, by differences of the exact gradient, which compiles nothing more."""
    steps = 1e-5 * np.diag(unit)
    rows = [potential(point + step)[1] - potential(point - step)[1] for step in steps]
    hessian = np.nan_to_num(np.array(rows) * unit / 2e-5)
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    # No direction is taken to be much wider than the prior.
    return (vectors / np.maximum(np.abs(values), 0.05)) @ vectors.T * np.outer(unit, unit)
