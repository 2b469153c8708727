"""Whether the even steps of a fit are good enough, judged against finer ones and against diffrax."""

from collections.abc import Callable

import numpy as np

from ..core.compiled import BATCH, Compiled
from ..core.progress import Advance
from ..sampling.modes import Mode
from ..sampling.target import Potential
from ..simulation.grid import MAX_SUBSTEPS
from .density import Density
from .predictions import Fitness, fitnesses, predictions

# How far the even steps may move the posterior, in its standard deviations, and any one
# expected count, in standard deviations of its noise.
MAX_SHIFT = 0.05
POINTS_CHECKED = 2 * BATCH


def enough_substeps(
    potential_at: Callable[[int], Potential], mode: Mode, least: int, rng: np.random.Generator
) -> int:
    """The fewest steps whose error hardly varies over the posterior."""
    starts = [mode.start(potential_at(MAX_SUBSTEPS), rng) for _ in range(12)]
    for substeps in range(least, MAX_SUBSTEPS):
        coarse = potential_at(substeps)
        errors = np.array([coarse(start.point)[0] - start.energy for start in starts])
        if np.isfinite(errors).all() and np.std(errors) < MAX_SHIFT / 2:
            return substeps
    return MAX_SUBSTEPS


def _both(
    density: Density, reference: Density, points: np.ndarray, advance: Advance
) -> tuple[Fitness, Fitness]:
    cheap = Compiled(predictions, density).over(points).fitness
    return cheap, Compiled(fitnesses, reference.with_transform(density.transform)).over(
        points, advance
    )


def hides_mass(density: Density, reference: Density, visited: np.ndarray, advance: Advance) -> bool:
    """Whether even steps do injustice to a place that the search saw.

    A check at posterior draws cannot find this: the draws never go where the steps are too long.
    """
    both = _both(density, reference, visited[:POINTS_CHECKED], advance)
    cheap, exact = (np.nan_to_num(each.total(), nan=-np.inf) for each in both)
    wronged = (exact > cheap + 1) & (exact > cheap.max() - 30)
    return bool(wronged.any() or np.mean(np.isinf(cheap) & np.isfinite(exact)) > 0.2)


def shift(density: Density, reference: Density, points: np.ndarray, advance: Advance) -> float:
    """How far diffrax's answer is from the even steps', at (chain, draw) of the posterior."""
    points = points.reshape(-1, points.shape[-1])
    points = points[np.linspace(0, len(points) - 1, POINTS_CHECKED).astype(int)]
    cheap, exact = _both(density, reference, points, advance)
    errors = [np.std(cheap.total() - exact.total())]
    for name, expected in exact.expected.items():
        likelihood = reference.given.data[name]
        scatter = np.sqrt(likelihood.host_variance(expected) + 1e-2 * likelihood.noise.counts)
        errors.append(np.max(np.abs(cheap.expected[name].mean - expected.mean) / scatter))
    return float(np.nan_to_num(np.max(errors), nan=np.inf))
