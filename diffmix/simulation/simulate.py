"""`simulate`: diffrax chooses the steps, and derivatives follow those same steps.

None of diffrax's fast adjoints works in both forward and reverse mode, and none is right for the
time of a jump. Replaying its steps on rescaled segments gives all three.
"""

import dataclasses
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax import Array

from ..core.arrays import frozen, is_concrete, or_nan, precision, ratio
from ..core.errors import DiffmixError, SolveError, finite, one_of, whole
from ..core.parameters import Pending, as_parameter
from ..model.changes import Season
from ..model.dynamics import flow_names
from ..model.model import Model, require_model
from . import adaptive, grid
from .rest import starting_state
from .run import BAD_TIMES, FAILED, RULE_NOT_MET, SOLVED, Run
from .system import Segments, System, absolute_tolerance, timeline

_SOLVERS = {"tsit5": diffrax.Tsit5, "dopri8": diffrax.Dopri8, "stiff": diffrax.Kvaerno5}
_MAX_NUMBERS = 10**9


@dataclasses.dataclass(frozen=True)
class Accuracy:
    solver: Any = "tsit5"
    rtol: float = 1e-8
    max_steps: int = 4096

    def __post_init__(self) -> None:
        if not isinstance(self.solver, diffrax.AbstractAdaptiveSolver):
            one_of("solver", self.solver, _SOLVERS)
        if finite("rtol", self.rtol, 0) > 0.1:
            raise DiffmixError(f"rtol is {self.rtol}; it must be at most 0.1.")
        whole("max_steps", self.max_steps, 16, 10**7)

    def method(self, atol: Any) -> Any:
        if self.solver != "stiff":
            return _SOLVERS[self.solver]() if isinstance(self.solver, str) else self.solver
        # Newton's method gets its own tolerances, since a replay has no controller to ask.
        finder = diffrax.VeryChord(precision(self.rtol), atol, norm=optimistix.max_norm)
        return diffrax.Kvaerno5(root_finder=finder, scan_kind="bounded")


def simulate(
    model: Model,
    times: Any,
    *,
    solver: Any = "tsit5",
    rtol: float = 1e-8,
    max_steps: int = 4096,
    throw: bool = True,
) -> Run:
    """Integrate from times[0], and report the state at each of `times`.

    `solver` is "tsit5", "dopri8", "stiff" or an adaptive diffrax solver. The absolute tolerance
    follows the population's scale. A failed solve raises `SolveError`; under jit or vmap, or
    with `throw=False`, it sets `run.status` and gives NaN instead.
    """
    require_model(model)
    run = _simulate(model, as_times(times, model), Accuracy(solver, rtol, max_steps))
    if throw:
        require_solved(run.status)
    return run


def as_times(times: Any, model: Model) -> Array:
    array = as_parameter(times)
    if array is None or isinstance(array, Pending) or array.ndim != 1 or array.size < 2:
        raise DiffmixError("times must be a list of two or more numbers; the first is the start.")
    if is_concrete(array) and not (np.all(np.isfinite(array)) and np.all(np.diff(array) > 0)):
        raise DiffmixError("times must be finite, and each later than the one before.")
    if array.size * len(model.labels) * len(model.disease.compartments) > _MAX_NUMBERS:
        raise DiffmixError(f"{array.size:,} times are too many for this model. Ask for fewer.")
    return array


def require_solved(status: Array) -> None:
    if not is_concrete(status) or status == SOLVED:
        return
    if status == RULE_NOT_MET:
        raise SolveError(
            "the mixing rule cannot be met during this run: as group sizes or parameters change, "
            "a group's remainder turns negative. Reserve fewer partnerships (lower weights or "
            "affinities, or a higher dilution)."
        )
    raise SolveError(
        "the solver did not reach the last time. If some rates are far faster than others, use "
        'solver="stiff"; for a long run, raise max_steps. If the model starts endemic, check that '
        "it has an endemic equilibrium."
    )


@eqx.filter_jit
def _simulate(model: Model, times: Array, accuracy: Accuracy) -> Run:
    return Run(model, times, *solve(model, times, flow_names(model), accuracy))


def solve(
    model: Model,
    times: Array,
    flows: tuple[str, ...],
    accuracy: Accuracy | grid.EvenSteps,
) -> tuple[Array, Array, Array]:
    """States, counts and status: by diffrax, or with no `accuracy` by even Runge-Kutta steps."""
    system, first = System(model, flows), starting_state(model, times[0])
    segments, saved = timeline(model, times)
    if isinstance(accuracy, grid.EvenSteps):
        ends = grid.even(
            system, system.stack(first), segments, accuracy.substeps, accuracy.capacity
        )
        # Steps too long to be stable show as people below zero well before they overflow.
        ok = jnp.min(ends[:, : system.compartments]) > -0.01 * jnp.max(first)
        ok &= jnp.isfinite(jnp.sum(ends))
    else:
        ends, ok = _controlled((system, system.stack(first), segments), accuracy)
    states, counts, met = system.collect(first, ends, saved)
    status = jnp.where(ok, jnp.where(met, SOLVED, RULE_NOT_MET), FAILED)
    status = jnp.where(jnp.all(jnp.diff(times) > 0), status, BAD_TIMES)
    return or_nan(status == SOLVED, states), or_nan(status == SOLVED, counts), status


def longest_step(model: Model) -> Array:
    """A step could otherwise span a whole season, and see no change in it."""
    periods = [change.period / 8 for change in model.changes.values() if isinstance(change, Season)]
    return jnp.min(jnp.array([jnp.inf, *periods]))


def _integrate(
    problem: tuple[System, Array, Segments], accuracy: Accuracy, record: bool
) -> tuple[adaptive.Solved, Any]:
    system, y0, segments = problem
    rtol = precision(accuracy.rtol)
    atol = absolute_tolerance(system.model, y0[: system.compartments], rtol)
    solver, longest = accuracy.method(atol), longest_step(system.model)
    if record:
        longest = jnp.minimum(longest, _step_at_rest(system, y0, segments, accuracy.max_steps))
    solved = adaptive.integrate(
        system, y0, segments, solver, rtol, atol, accuracy.max_steps, longest=longest, record=record
    )
    return solved, solver


def _step_at_rest(system: System, y0: Array, segments: Segments, max_steps: int) -> Array:
    """A cap on steps for a run that starts at rest: its derivatives move though it does not."""
    disease, phases = system.model.disease, tuple(phase[0] for phase in segments.phases)
    infected = np.zeros((len(y0), 1))
    infected[: system.compartments, 0] = np.isin(disease.compartments, disease.infected)
    living = y0.sum(axis=0)[None, :]
    moving, response = jax.jvp(
        lambda y: system.field(y, segments.start[0], phases), (y0,), (infected * living,)
    )
    rate = jnp.max(ratio(jnp.abs(response), living))
    at_rest = jnp.max(jnp.abs(infected * moving)) <= 1e-3 * rate * jnp.sum(infected * y0)
    cap = jnp.maximum(0.2 / rate, 2 * jnp.sum(segments.length) / max_steps)
    return jnp.where(at_rest, cap, jnp.inf)


@eqx.filter_custom_jvp
def _controlled(problem: tuple[System, Array, Segments], accuracy: Accuracy) -> tuple[Array, Array]:
    solved, _ = _integrate(problem, accuracy, record=False)
    return solved.ends, solved.ok


@_controlled.def_jvp
def _(primals: Any, tangents: Any) -> Any:
    problem, accuracy = primals
    solved, solver = _integrate(frozen(problem), accuracy, record=True)
    room = adaptive.capacity(accuracy.max_steps, len(solved.steps))

    def again(problem: tuple[System, Array, Segments]) -> Array:
        system, y0, segments = problem
        assert solved.reached is not None
        stepper = grid.stepper_of(solver)
        return grid.replay(system, stepper, y0, segments, solved.steps, solved.reached, room)

    ends, moved = eqx.filter_jvp(again, (problem,), (tangents[0],))
    return (ends, solved.ok), (moved, None)
