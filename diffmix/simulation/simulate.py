"""`simulate`, and what it says when a run is in doubt or fails."""

import dataclasses
import warnings

import numpy as np
from jax import Array

from ..core.arrays import is_concrete
from ..core.compiled import compiled
from ..core.errors import DiffmixError, DiffmixWarning, SolveError, listing
from ..core.parameters import Pending, as_parameter
from ..core.types import Number, Solver, Times
from ..model.changes import TIE, Pulse
from ..model.model import Model, require_model
from ..system.counters import all_counters
from ..system.coupled import system_of
from ..system.states import rows_of
from ..system.watches import watches_of
from .accuracy import Accuracy
from .equations import OUT_OF_RANGE, RULE_NOT_MET, SOLVED, Collected, Equations
from .rest import starting_state
from .run import Run
from .solving import collect, solve
from .timeline import timeline

_MAX_NUMBERS = 10**9


def simulate(
    model: Model,
    times: Times,
    *,
    solver: Solver = "tsit5",
    rtol: float = 1e-8,
    max_steps: int = 4096,
    throw: bool = True,
) -> Run:
    """Integrate from times[0], and report the state at each of `times`.

    Args:
        model: a `Model`.
        times: increasing times of the model.
        solver: "tsit5", "dopri8", "stiff" or an adaptive diffrax solver.
        rtol: the relative tolerance. The absolute one follows the population's scale.
        max_steps: the most steps that a solve may take.
        throw: whether a failed solve raises `SolveError`. If not, and always under jit or vmap, it
            sets `run.status` and gives NaN.

    Examples:
        >>> run = dm.simulate(model, range(53))
        >>> run["I"], run.incidence
    """
    require_model(model)
    grid, accuracy = as_times(times, model), Accuracy(solver, rtol, max_steps, interpolate=True)
    run = _simulate(model, grid, accuracy)
    if is_concrete(run.status):
        if throw and int(run.status) != SOLVED:
            raise SolveError(why_failed(model, grid, accuracy))
        if is_concrete(run):
            warn_about_start(model, np.asarray(grid)[0], np.asarray(run.states)[0])
    return run


@compiled
def _simulate(model: Model, times: Array, accuracy: Accuracy) -> Run:
    return Run.of(model, times, *solve(model, times, all_counters(model), accuracy))


def as_times(times: Times, model: Model) -> Array:
    array = as_parameter(times)
    if array is None or isinstance(array, Pending) or array.ndim != 1 or array.size < 2:
        raise DiffmixError("times must be a list of two or more numbers; the first is the start.")
    if is_concrete(array) and not (np.all(np.isfinite(array)) and np.all(np.diff(array) > 0)):
        raise DiffmixError("times must be finite, and each later than the one before.")
    if array.size * len(model.labels) * rows_of(model) > _MAX_NUMBERS:
        raise DiffmixError(f"{array.size:,} times are too many for this model. Ask for fewer.")
    return array


@compiled
def people_at_start(model: Model) -> Array:
    system = system_of(model)
    return system.people(starting_state(system))


def warn_about_start(model: Model, start: Number, people: Number | None = None) -> None:
    """Warn of what a run from `start` would pass over. `people` are those at the start, if known."""
    if not is_concrete((model, start, people)):
        return
    doubts = []
    if model.start is not None and abs(float(start) - model.start) > TIE:
        doubts.append(
            f"The model starts at time {model.start:g}, but this run takes its starting state at "
            f"{float(start):g}. To see only later times, put {model.start:g} first among the times."
        )
    for name, change in model.changes.items():
        if isinstance(change, Pulse) and float(change.time) < float(start) - TIE:
            doubts.append(
                f'The pulse "{name}" at time {float(change.time):g} comes before the start at '
                f"{float(start):g}, so it moves nobody."
            )
    if model.starts_endemic and people is not None:
        infected = np.isin(model.disease.compartments, model.disease.infected)
        if np.sum(np.asarray(people)[infected]) == 0:
            doubts.append(
                "The endemic start holds no infection: before any change, the infection cannot "
                "persist. Check R0, or give the first cases under initial."
            )
    for doubt in doubts:
        warnings.warn(doubt, DiffmixWarning, stacklevel=3)


@compiled
def _itemized(model: Model, times: Array, accuracy: Accuracy) -> tuple[Collected, Array]:
    system = system_of(model)
    found = collect(Equations(system, (), itemized=True), times, accuracy)
    return found, system.unsurveyed(system.people(found.states))


def unsurveyed_message(model: Model, groups: np.ndarray | Array) -> str:
    empty = listing((f'"{model.groups[i]}"' for i in np.flatnonzero(groups)), 4)
    return (
        f"mixing: a contact matrix holds at population.size, which is 0 for {empty}, but people "
        "enter it. Give it the size at which its contacts were counted, and initial its true start."
    )


def why_failed(model: Model, times: Array, accuracy: Accuracy) -> str:
    """The cause of a failed solve, found by solving again with each suspect watched apart."""
    found, unsurveyed = _itemized(model, times, dataclasses.replace(accuracy, interpolate=False))
    if found.status == OUT_OF_RANGE:
        wrong = np.argwhere(np.asarray(found.excess) > 0)
        if not len(wrong):
            model.checked()
            return "a rate is negative or not a number."
        (segment, watch), segments = wrong[0], timeline(model, times)[0]
        start, length = float(segments.start[segment]), float(segments.length[segment])
        when = f"between times {start:g} and {start + length:g}"
        return f"{watches_of(model)[watch].message} {when}."
    if found.status == RULE_NOT_MET:
        if np.any(unsurveyed):
            return unsurveyed_message(model, unsurveyed)
        return (
            "the mixing rule cannot be met during this run: as group sizes or parameters change, "
            "a group's remainder turns negative. Reserve fewer partnerships (lower weights or "
            "affinities, or a higher dilution)."
        )
    if model.starts_endemic and np.isnan(found.states[0]).any():
        return NO_EQUILIBRIUM
    return (
        "the solver did not reach the last time. If some rates are far faster than others, use "
        'solver="stiff"; for a long run, raise max_steps.'
    )


NO_EQUILIBRIUM = (
    "no endemic equilibrium was found. An infection persists only if susceptibles are replaced, by "
    "recruitment or by waning; for a closed epidemic, use final_size. A population that grows or "
    "shrinks for ever has one only in shares, if its births are given as population.births."
)
