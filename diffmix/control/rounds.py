"""The outer loop of a search: how fine its steps are, and how hard its constraints press."""

from collections.abc import Callable
from typing import NamedTuple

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
_MOST_ROUNDS = 30
_SHARPENING_ROUNDS = 5  # A peak is smoothed, and less in each round.
_SLACK = 1e-6  # Constraints aim this far inside their ceilings.


class Tried(NamedTuple):
    outcome: Outcome  # by draw
    objective: AnyArray
    limited: list[AnyArray]  # for each constraint, the values that must stay under it

    def as_row(self) -> np.ndarray:
        return np.hstack([self.objective, *self.limited])


@compiled
def _tried(problem: ControlProblem, efforts: list[AnyArray], integrator: Integrator) -> Tried:
    outcome = problem.outcomes(efforts, integrator)
    return Tried(outcome, *problem.summed_up(outcome))


def exactly(problem: ControlProblem, efforts: list[AnyArray]) -> Tried:
    """By diffrax."""
    outcome, objective, limited = jax.device_get(_tried(problem, efforts, _EXACT))
    if np.isnan(objective) or any(np.isnan(x).any() for x in limited):
        raise SolveError(
            "the outcome is undefined for some policy within the bounds: the model cannot be "
            "solved there, or has no such outcome. Try simulate with the lever at each bound."
        )
    return Tried(outcome, float(objective), limited)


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
        wanted = np.array([exactly(problem, efforts).as_row() for efforts in trials])
        for substeps in (1, 2, 4, MAX_SUBSTEPS):
            steps = EvenSteps(np.asarray(substeps), stiff=stiff)
            got = np.array([_tried(problem, efforts, steps).as_row() for efforts in trials])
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
    least, half = (exactly(problem, efforts_of(problem, np.full(size, x))) for x in (0.0, 0.5))
    scale = max(abs(least.objective), abs(half.objective)) or 1.0
    # A constraint may hold many values down. This is the constraint of each.
    owner = np.repeat(np.arange(ceilings.size), [x.size for x in least.limited])
    unit = np.where(ceilings == 0, 1, np.abs(ceilings))
    aims, peaked = ceilings - _SLACK * np.abs(ceilings), least.outcome.objective.shape[1] > 1
    x = np.random.default_rng(seed).uniform(size=(starts, size))
    x[0] = 0.5
    multipliers, penalty, before, used = np.zeros((starts, owner.size)), 10.0, np.inf, 0
    rounds = _SHARPENING_ROUNDS if peaked else 1
    for number in range(_MOST_ROUNDS if owner.size else rounds):
        fixed = Round(
            scale=scale,
            ceilings=aims[owner],
            penalty=penalty,
            sharpness=min(30 * 4.0**number, 1e4),
            explore=60 if number == 0 else 0,
            iterations=iterations,
        )
        fixed = jax.tree.map(np.asarray, fixed)  # As arrays, other values compile nothing.
        found = jax.device_get(descend(problem, space, integrator, fixed, x, multipliers))
        used += int(found.iterations.sum())
        x, multipliers = found.x, found.multipliers
        excess = found.excess.max(axis=1, initial=0)
        index = np.argmin(np.nan_to_num(found.objective / scale + 100 * excess, nan=np.inf))
        best = jax.tree.map(lambda values, index=index: values[index], found)
        if not owner.size:
            continue
        # Met on the even steps, and no multiplier left on a constraint that is slack?
        slack = np.max(-best.excess * (best.multipliers > 0), initial=0)
        if max(excess[index], slack) < 1e-4 and number + 1 >= rounds:
            reached = np.array([x.max() for x in exactly(fine, efforts_of(fine, best.x)).limited])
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
