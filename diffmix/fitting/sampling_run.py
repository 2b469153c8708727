"""From a problem to draws: choose the integrator, find the modes, sample, and check the steps."""

import contextlib
import dataclasses
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..analysis.scaling import with_r0
from ..core import devices
from ..core.compiled import BATCH, Compiled
from ..core.errors import DiffmixError, SolveError, as_seed, finite, located, one_of, whole
from ..core.parameters import with_fields
from ..core.progress import Advance, progress_bar
from ..core.settings import cores
from ..core.types import Document
from ..priors.unknowns import R0, assign
from ..sampling import approximations, diagnostics, nuts, target
from ..sampling.checkpoint import Checkpoint
from ..sampling.diagnostics import MAX_DIVERGENT, array_stats
from ..sampling.modes import Mode, find_modes
from ..simulation.accuracy import Accuracy
from ..simulation.grid import MAX_SUBSTEPS, STIFF, EvenSteps
from ..simulation.simulate import simulate
from . import predictions, step_checks
from .density import Density, Problem

PRIOR_DRAWS = 1000
_SEARCH_SUBSTEPS = 4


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


class Sampled(NamedTuple):
    density: Density  # as sampled, with its integrator and its coordinates
    points: np.ndarray  # (chain, draw, coordinate)
    stats: dict[str, np.ndarray]
    facts: Document


class Steps(NamedTuple):
    """Even steps to try: each interval is cut into `refine` parts, of at `least` so many steps."""

    refine: int
    least: int


_LADDER = (Steps(refine=1, least=1), Steps(refine=1, least=MAX_SUBSTEPS), Steps(refine=8, least=1))


def _on_a_gpu() -> bool:
    return devices.is_accelerator(devices.current())


@dataclass(frozen=True)
class SamplingRun:
    problem: Problem
    settings: Settings
    checkpoint: Checkpoint
    progress: bool = False
    threads: int | None = None

    def draws(self) -> Sampled:
        """Draws by the cheapest integrator that passes its check against diffrax."""
        solver = self.settings.solver
        exact = Accuracy("tsit5" if solver == "auto" else solver)
        if solver == "auto" and (sampled := self._by_even_steps(exact)) is not None:
            return sampled
        density = self.problem.density(dataclasses.replace(exact, rtol=1e-7), pad=True)
        found = self._attempt(density, None, 1, self.checkpoint.under("diffrax"))
        if found is None:
            self._explain(density)
            raise SolveError(
                "the model could not be solved at any of 100 draws from the priors. Check that "
                "they suit the time unit and keep the model valid; if rates differ hugely, use "
                'solver "stiff".'
            )
        found.facts.update(integrator=f"diffrax {exact.solver}", integrator_error=0.0)
        return found

    def _explain(self, density: Density) -> None:
        """Raise whatever the model raises at a draw from the priors, which names the cause."""
        (point,) = predictions.draw_prior(density, 1, np.random.default_rng(0)).points
        with located("the model fails at all 100 draws from the priors tried. At one of them"):
            case = assign(
                density.unknowns,
                density.given,
                lambda u, prior: u.constrain(
                    density.part(point, u), prior, density.part(density.transform, u)
                )[0],
            )
            model = case.model.checked()
            model = with_r0(model, case.helpers[R0]) if R0 in case.helpers else model
            simulate(model, np.unique(density.times), solver=density.integrator.solver)  # type: ignore[union-attr]

    def _phase(self, title: str, total: float) -> AbstractContextManager[Advance]:
        return progress_bar(title, total, self.progress)

    def _by_even_steps(self, exact: Accuracy) -> Sampled | None:
        """The first attempt that passes, from the cheapest steps to the finest."""
        rng, spent = np.random.default_rng(self.settings.seed), set()
        drawn = predictions.draw_prior(self.problem.density(exact, pad=True), PRIOR_DRAWS, rng)
        for steps in _LADDER:
            if steps.refine in spent:
                continue
            reference = self.problem.density(exact, steps.refine, pad=True)
            turnover = np.nanmedian(drawn.fastest_rate) * np.diff(reference.times).max()
            scheme = EvenSteps(np.asarray(_SEARCH_SUBSTEPS), stiff=bool(turnover > STIFF))
            density = with_fields(reference, integrator=scheme)
            found = self._attempt(
                density, reference, steps.least, self.checkpoint.under(str(steps))
            )
            if found is None:
                spent.add(steps.refine)
                continue
            used = found.density.integrator
            assert isinstance(used, EvenSteps)
            substeps = int(used.substeps)
            if substeps == MAX_SUBSTEPS:
                spent.add(steps.refine)
            # Failed solves may be the even steps going unstable, which cuts the posterior short.
            failing = found.facts["failed_solves"] > MAX_DIVERGENT * found.facts["draws"]
            if failing and steps == _LADDER[0] and substeps < MAX_SUBSTEPS:
                continue
            with self._phase(
                "Checking the draws by diffrax", step_checks.POINTS_CHECKED
            ) as advance:
                shift = step_checks.shift(found.density, reference, found.points, advance)
            if shift < step_checks.MAX_SHIFT:
                found.facts.update(integrator=used.described(steps.refine), integrator_error=shift)
                return found
        return None

    def _potential(self, density: Density) -> target.Potential:
        if self.settings.method == "nuts" and not _on_a_gpu():
            return nuts.as_potential(density, density.size)
        return target.on_host(density)

    def _attempt(
        self, density: Density, reference: Density | None, least: int, checkpoint: Checkpoint
    ) -> Sampled | None:
        """Draws, or None if this integrator fails before the sampling."""
        rng, size = np.random.default_rng(self.settings.seed), density.size
        density = density.with_substeps(max(_SEARCH_SUBSTEPS, least))
        batch = np.zeros((BATCH, size))
        with ThreadPoolExecutor(cores()) as pool:
            if self.settings.method == "nuts":
                examples = nuts.example_arguments(size)
                Compiled(nuts.transitions, density).prepare(pool, *examples)
            else:
                Compiled(target.potential, density).prepare(pool, np.zeros(size))
            prior = predictions.draw_prior(density, PRIOR_DRAWS, rng).points
            Compiled(predictions.predictions, density).prepare(pool, batch)
            if reference is not None:
                Compiled(predictions.fitnesses, reference).prepare(pool, batch)
            with self._phase("Searching for the mode", 1) as advance:
                modes, visited = find_modes(
                    self._potential(density), prior, checkpoint, advance, self.threads or cores()
                )
            if not modes:
                return None
            if reference is not None:
                with self._phase("Checking the steps", step_checks.POINTS_CHECKED) as advance:
                    if step_checks.hides_mass(density, reference, visited, advance):
                        return None
                    substeps = step_checks.enough_substeps(
                        lambda count: self._potential(density.with_substeps(count)),
                        modes[0],
                        least,
                        rng,
                    )
                density = density.with_substeps(substeps)
            # What the summary will need is made ready beside the sampling.
            pool.submit(Compiled(predictions.sensitivities, density).prepare, pool, np.zeros(size))
            pool.submit(array_stats)
            if self.settings.method == "nuts":
                found = self._by_nuts(density, modes, checkpoint, rng)
            else:
                found = self._by_approximation(density, modes[0], rng)
        found.facts.update(modes=len(modes), draws=self.settings.chains * self.settings.draws)
        return found

    def _by_nuts(
        self, density: Density, modes: list[Mode], checkpoint: Checkpoint, rng: np.random.Generator
    ) -> Sampled:
        settings, potential = self.settings, self._potential(density)
        chains = [
            nuts.new_chain(*modes[i % len(modes)].start(potential, rng), [settings.seed, i])
            for i in range(settings.chains)
        ]
        total = settings.chains * (settings.warmup + settings.draws)
        with contextlib.ExitStack() as phase:
            advances = [phase.enter_context(self._phase("Sampling", total))]

            def wants_more(_: Density, draws: nuts.Draws) -> bool:
                points, stats = np.moveaxis(draws.points, -1, 0), draws.named_stats()._asdict()
                if not diagnostics.falls_just_short(points, stats):
                    return False
                phase.close()
                title = "Not yet converged; sampling on"
                advances.append(phase.enter_context(self._phase(title, points[0].size)))
                return True

            density, draws = nuts.sample(
                density,
                chains,
                modes[0].covariance,
                warmup=settings.warmup,
                draws=settings.draws,
                goal=settings.target_accept,
                threads=None if _on_a_gpu() else self.threads or cores(),
                checkpoint=checkpoint,
                advance=lambda count: advances[-1](count),
                wants_more=wants_more,
            )
        stats = draws.named_stats()
        facts = {
            "divergences": int(stats.diverging.sum()),
            "failed_solves": int(stats.failed_solve.sum()),
            "thinning": len(advances),
            "steps_per_draw": float(stats.n_steps.mean()),
        }
        return Sampled(density, draws.points, stats._asdict(), facts)

    def _by_approximation(
        self, density: Density, normal: Mode, rng: np.random.Generator
    ) -> Sampled:
        settings = self.settings
        with self._phase("Approximating", 1) as advance:
            if settings.method == "variational":
                start = (normal.point, np.linalg.cholesky(normal.covariance), rng.integers(2**62))
                fitted = Compiled(approximations.variational, density)(*start)
                center, root = map(np.asarray, fitted)
                normal = Mode(center, 0.0, root @ root.T)
            points, stats, check = approximations.resampled(
                normal, self._potential(density), (settings.chains, settings.draws), rng, advance
            )
        return Sampled(density, points, stats, check | {"divergences": 0})
