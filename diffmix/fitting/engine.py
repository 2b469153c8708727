"""From a density to draws: find the modes, choose the steps, sample, and check the integrator."""

import dataclasses
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.errors import DiffmixError, SolveError, as_seed, finite, one_of, whole
from ..core.settings import cores
from ..simulation.grid import MAX_SUBSTEPS
from ..simulation.simulate import Accuracy
from . import approximations, noise, nuts, programs
from .density import Density, Problem
from .diagnostics import array_stats
from .journal import Journal
from .modes import Mode, Potential, find_modes
from .programs import BATCH, Program, with_bend, with_substeps

# How far the cheap integrator may move the posterior, in its standard deviations, and any one
# expected count, in standard deviations of its noise.
MAX_SHIFT = 0.05


@dataclass(frozen=True)
class Settings:
    method: str = "nuts"
    seed: int = 0
    chains: int = 4
    draws: int = 1000
    warmup: int = 400
    target_accept: float = 0.9
    solver: str = "auto"

    def __post_init__(self) -> None:
        one_of("method", self.method, ["nuts", "laplace", "variational"])
        one_of("solver", self.solver, ["auto", "tsit5", "dopri8", "stiff"])
        as_seed(self.seed)
        whole("chains", self.chains, 1, 256)
        whole("draws", self.draws, 10, 10**7 // self.chains)
        whole("warmup", self.warmup, 20, 10**6)
        if not 0 < finite("target_accept", self.target_accept) < 1:
            raise DiffmixError(
                f"target_accept is {self.target_accept}; it must be between 0 and 1."
            )


@dataclass
class Draws:
    density: Density  # as sampled, with its integrator
    prior: np.ndarray  # (draw, coordinate), unbounded like the points
    points: np.ndarray  # (chain, draw, coordinate)
    stats: dict[str, np.ndarray]
    facts: dict[str, Any]


def _on_host(density: Density, settings: Settings) -> Potential:
    if settings.method == "nuts":
        return nuts.as_potential(Program(nuts.transitions, density), density._size)
    program = Program(programs.potential, density)

    def evaluate(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = program(point)
        return float(value), np.asarray(gradient)

    return evaluate


def run(
    problem: Problem,
    settings: Settings,
    journal: Journal,
    begin: Callable[[], Callable[[int], None]] = lambda: lambda _: None,
    threads: int | None = None,
) -> Draws:
    """Draws by the cheapest integrator that passes its check against diffrax."""
    exact = Accuracy("tsit5" if settings.solver == "auto" else settings.solver)
    even = [(1, 1), (1, MAX_SUBSTEPS), (8, 1)] if settings.solver == "auto" else []
    tried = []
    for attempt, (refine, least) in enumerate(even):
        if (refine, MAX_SUBSTEPS) in tried and least > 1:
            continue
        density, reference = problem.density(None, refine), problem.density(exact, refine)
        draws = _attempt(density, reference, least, settings, journal, str(attempt), begin, threads)
        tried.append((refine, MAX_SUBSTEPS if draws is None else int(draws.density._substeps)))
        if draws is None:
            continue
        shift = _shift(draws, reference)
        # Failed solves may be the even steps going unstable, which would cut the posterior short.
        unstable = draws.facts["failed_solves"] > 0.005 * draws.facts["draws"] and attempt == 0
        if shift < MAX_SHIFT and not (unstable and tried[-1][1] < MAX_SUBSTEPS):
            steps = f"Runge-Kutta 4, {refine * tried[-1][1]} step(s) an interval"
            draws.facts |= {"integrator": steps, "integrator_error": shift}
            return draws
    density = problem.density(dataclasses.replace(exact, rtol=1e-7))
    draws = _attempt(density, None, 1, settings, journal, "diffrax", begin, threads)
    if draws is None:
        raise SolveError(
            "the model could not be solved at any of 100 draws from the priors. Check that they "
            "suit the time unit and keep the model valid; if rates differ hugely, use solver "
            '"stiff".'
        )
    draws.facts |= {"integrator": f"diffrax {exact.solver}", "integrator_error": 0.0}
    return draws


def _attempt(
    density: Density,
    reference: Density | None,
    least: int,
    settings: Settings,
    journal: Journal,
    name: str,
    begin: Callable[[], Callable[[int], None]],
    threads: int | None,
) -> Draws | None:
    rng, size = np.random.default_rng(settings.seed), density._size
    with ThreadPoolExecutor(cores()) as pool:
        jobs: list[Any] = [
            (programs.potential, density, (np.zeros(size),)),
            (programs.prior_points, density, (density._chance(BATCH, rng),)),
            (programs.references, reference, (np.zeros((BATCH, size)),)),
            (programs.predictions, density, (np.zeros((BATCH, size)),)),
        ]
        if settings.method == "nuts":
            jobs[0] = (nuts.transitions, density, nuts.example_arguments(size))
        ready = [Program(f, d).prepare(pool, *args) for f, d, args in jobs if d is not None]
        for job in ready[:2]:
            job.result()
        _, prior = programs.draw_prior(density, 1000, rng)
        search = _on_host(with_substeps(density, max(4, least)), settings)
        modes, visited = find_modes(search, prior, journal, name)
        if not modes:
            return None
        if reference is not None:
            for job in ready:
                job.result()
            if _hides_mass(with_substeps(density, max(4, least)), reference, visited[: 2 * BATCH]):
                return None
            density = with_substeps(
                density, _enough_substeps(density, settings, modes[0], least, rng)
            )
        # What the summary will need is made ready beside the sampling.
        pool.submit(Program(programs.sensitivities, density).compile, np.zeros(size))
        pool.submit(array_stats)
        energy = _on_host(density, settings)
        facts: dict[str, Any] = {"modes": len(modes), "draws": settings.chains * settings.draws}
        if settings.method == "nuts":
            chains = [
                nuts.new_chain(*_start(energy, modes[i % len(modes)], rng), [settings.seed, i])
                for i in range(settings.chains)
            ]
            density, points, stats = nuts.sample(
                density,
                chains,
                modes[0].covariance,
                warmup=settings.warmup,
                draws=settings.draws,
                goal=settings.target_accept,
                threads=threads or cores(),
                journal=journal,
                name=name,
                advance=begin(),
            )
            facts["divergences"] = int(stats["diverging"].sum())
            facts["failed_solves"] = int(stats["failed_solve"].sum())
            facts["steps_per_draw"] = float(stats["n_steps"].mean())
        else:
            normal = modes[0]
            if settings.method == "variational":
                start = (normal.point, np.linalg.cholesky(normal.covariance), rng.integers(2**62))
                center, root = map(np.asarray, Program(approximations.variational, density)(*start))
                normal = Mode(center, 0.0, root @ root.T)
            shape = (settings.chains, settings.draws)
            points, stats, check = approximations.resampled(normal, energy, shape, rng)
            facts |= check | {"divergences": 0}
    _, prior = programs.draw_prior(density, 1000, rng)  # Again, in the coordinates chosen.
    return Draws(density, prior, points, stats, facts)


def _start(energy: Potential, mode: Mode, rng: np.random.Generator) -> tuple[Any, float, Any]:
    """A point well off the mode, so that R-hat has something to test, but in the posterior."""
    for scale in 1.5 * 0.7 ** np.arange(20):
        point = mode.draws(1, rng, scale)[0]
        value, gradient = energy(point)
        if value < mode.energy + 3 * point.size + 10:
            return point, value, gradient
    return mode.point, *energy(mode.point)


def _enough_substeps(
    density: Density, settings: Settings, mode: Mode, least: int, rng: np.random.Generator
) -> int:
    """The fewest steps whose error hardly varies over the posterior."""
    finest = _on_host(with_substeps(density, MAX_SUBSTEPS), settings)
    points, best, _ = zip(*(_start(finest, mode, rng) for _ in range(12)), strict=True)
    for substeps in range(least, MAX_SUBSTEPS):
        coarse = _on_host(with_substeps(density, substeps), settings)
        errors = np.array([coarse(point)[0] for point in points]) - best
        if np.isfinite(errors).all() and np.std(errors) < MAX_SHIFT / 2:
            return substeps
    return MAX_SUBSTEPS


def _both(density: Density, reference: Density, points: np.ndarray) -> tuple[Any, Any]:
    """Predictions by even steps and by diffrax, each with its total log likelihood."""
    reference = with_bend(reference, density._bend)
    found = (
        Program(programs.predictions, density).over(points),
        Program(programs.references, reference).over(points),
    )
    for each in found:
        each["total"] = sum(rows.sum(axis=1) for rows in each["log_likelihood"].values())
    return found


def _hides_mass(density: Density, reference: Density, visited: np.ndarray) -> bool:
    """Whether even steps do injustice to a place that the search saw.

    A check at posterior draws cannot find this: the draws never go where the steps are too long.
    """
    cheap, exact = (
        np.nan_to_num(x["total"], nan=-np.inf) for x in _both(density, reference, visited)
    )
    wronged = (exact > cheap + 1) & (exact > cheap.max() - 30)
    return bool(wronged.any() or np.mean(np.isinf(cheap) & np.isfinite(exact)) > 0.2)


def _shift(draws: Draws, reference: Density) -> float:
    """How far diffrax's answer is from the even steps', at draws from the posterior."""
    points = draws.points.reshape(-1, draws.points.shape[-1])
    points = points[np.linspace(0, len(points) - 1, 2 * BATCH).astype(int)]
    cheap, exact = _both(draws.density, reference, points)
    errors = [np.std(cheap["total"] - exact["total"])]
    for name, likelihood in reference._given.data.items():
        mean = exact["mean"][name]
        scatter = np.sqrt(noise.variance(likelihood._noise, mean, exact["spread"][name]) + 1e-2)
        errors.append(np.max(np.abs(cheap["mean"][name] - mean) / scatter))
    return float(np.nan_to_num(np.max(errors), nan=np.inf))
