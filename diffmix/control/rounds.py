"""The outer loop of a search: how fine its steps are, and how hard its constraints press."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..core.arrays import AnyArray
from ..core.compiled import compiled
from ..core.errors import SolveError
from ..simulation.accuracy import Accuracy
from ..simulation.grid import MAX_SUBSTEPS, STIFF, EvenSteps
from .budgets import Allowed
from .problem import ControlProblem, Integrator, Outcome
from .search import Found, Round, descend

_EXACT = Accuracy(rtol=1e-9)
_SLACK = 1e-6  # Constraints aim this far inside their ceilings.


@compiled
def evaluate(problem: ControlProblem, efforts: list[AnyArray], integrator: Integrator) -> Any:
    outcome = problem.outcomes(efforts, integrator)
    return outcome, *problem.summed_up(outcome)


def exactly(
    problem: ControlProblem, efforts: list[AnyArray]
) -> tuple[Outcome, float, list[np.ndarray]]:
    outcome, objective, limited = jax.device_get(evaluate(problem, efforts, _EXACT))
    if np.isnan(objective) or any(np.isnan(x).any() for x in limited):
        raise SolveError(
            "the outcome is undefined for some policy within the bounds: the model cannot be "
            "solved there, or has no such outcome. Try simulate with the lever at each bound."
        )
    return outcome, float(objective), limited


def efforts_of(problem: ControlProblem, x: np.ndarray) -> list[np.ndarray]:
    return jax.device_get(compiled(ControlProblem.efforts)(problem, x))


def coarsest(
    posed: Callable[[int], ControlProblem], space: Allowed, fastest_rate: float
) -> tuple[ControlProblem, Integrator]:
    """The fewest even steps that agree with diffrax at both ends of the bounds; or diffrax itself."""
    for scale in (1, 8, 64):
        problem = posed(scale)
        stiff = bool(fastest_rate * np.diff(problem.times).max() > STIFF)
        trials = [efforts_of(problem, np.full(space.price.size, level)) for level in (0.0, 1.0)]
        exact = [exactly(problem, efforts)[1:] for efforts in trials]
        wanted = np.array([np.hstack([objective, *limited]) for objective, limited in exact])
        for substeps in (1, 2, 4, MAX_SUBSTEPS):
            steps = EvenSteps(np.asarray(substeps), stiff=stiff)
            found = [evaluate(problem, efforts, steps)[1:] for efforts in trials]
            got = np.array([np.hstack([objective, *limited]) for objective, limited in found])
            size = np.abs(wanted).max(axis=0)
            if np.all(np.abs(got - wanted) <= 1e-5 * size + 1e-8 * size.max()):
                return problem, EvenSteps(substeps, substeps, stiff)
    return posed(1), Accuracy()


def search(
    problem: ControlProblem,
    fine: ControlProblem,
    space: Allowed,
    integrator: Integrator,
    ceilings: np.ndarray,
    starts: int,
    iterations: int,
    seed: int,
) -> tuple[Found, float]:
    """The best of all starts, with one multiplier for each ceiling; and its objective's scale."""
    size = space.price.size
    ends = [exactly(problem, efforts_of(problem, np.full(size, level))) for level in (0.0, 0.5)]
    scale = max(abs(objective) for _, objective, _ in ends) or 1.0
    owner = np.repeat(np.arange(ceilings.size), [x.size for x in ends[0][2]])
    unit = np.where(ceilings == 0, 1, np.abs(ceilings))
    aims, peaked = ceilings - _SLACK * np.abs(ceilings), ends[0][0].objective.shape[1] > 1
    x = np.random.default_rng(seed).uniform(size=(starts, size))
    x[0] = 0.5
    multipliers, penalty, before, used = np.zeros((starts, owner.size)), 10.0, np.inf, 0
    for number in range(30 if owner.size else 5 if peaked else 1):
        sharpness = min(30 * 4.0**number, 1e4)
        fixed = (scale, aims[owner], penalty, sharpness, 60 * (number == 0), iterations)
        found = jax.device_get(
            descend(problem, space, integrator, Round(*map(np.asarray, fixed)), x, multipliers)
        )
        used += int(found.iterations.sum())
        x, multipliers = found.x, found.multipliers
        excess = found.excess.max(axis=1, initial=0)
        index = np.argmin(np.nan_to_num(found.objective / scale + 100 * excess, nan=np.inf))
        best = jax.tree.map(lambda values, index=index: values[index], found)
        if not owner.size:
            continue
        # Met on the even steps, and no multiplier left on a constraint that is slack?
        slack = np.max(-best.excess * (best.multipliers > 0), initial=0)
        if max(excess[index], slack) < 1e-4 and (not peaked or number >= 4):
            reached = np.array([x.max() for x in exactly(fine, efforts_of(fine, best.x))[2]])
            over = reached - ceilings
            if np.all(over <= 0):
                break
            aims = aims - np.where(over > 0, 1.5 * over + _SLACK * unit * (ceilings != 0), 0)
        elif excess[index] > before / 3:
            if penalty >= 1e8:
                break
            penalty *= 5
        before = excess[index]
    totals = np.bincount(owner, best.multipliers, ceilings.size)
    return best._replace(iterations=used, multipliers=totals), scale
