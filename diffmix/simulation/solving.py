"""One solve, in compiled code: diffrax chooses the steps, and derivatives follow those same steps.

None of diffrax's fast adjoints works in both forward and reverse mode, and none is right for the
time of a jump. Replaying its steps on rescaled segments gives all three.
"""

import dataclasses
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax import Array

from ..core.arrays import AnyArray, frozen, or_nan, precision, ratio
from ..core.errors import DiffmixError, finite, one_of, whole
from ..model import rates
from ..model.changes import Season
from ..model.model import Model
from ..system.counters import Counter
from ..system.system import System
from . import adaptive, grid
from .equations import (
    BAD_TIMES,
    FAILED,
    OUT_OF_RANGE,
    SOLVED,
    Collected,
    Discount,
    Equations,
    absolute_tolerance,
)
from .replay import replay
from .rest import starting_state
from .timeline import Segments, chunked, slots_for, timeline

_SOLVERS = {"tsit5": diffrax.Tsit5, "dopri8": diffrax.Dopri8, "stiff": diffrax.Kvaerno5}


@dataclasses.dataclass(frozen=True)
class Accuracy:
    solver: Any = "tsit5"
    rtol: float = 1e-8
    max_steps: int = 4096
    interpolate: bool = False  # whether steps may pass over output times, if there are many

    def __post_init__(self) -> None:
        if not isinstance(self.solver, diffrax.AbstractAdaptiveSolver):
            one_of("solver", self.solver, _SOLVERS)
        if finite("rtol", self.rtol, 0) > 0.1:
            raise DiffmixError(f"rtol is {self.rtol}; it must be at most 0.1.")
        whole("max_steps", self.max_steps, 16, 10**7)

    def method(self, atol: Array) -> diffrax.AbstractSolver:
        solver = _SOLVERS[self.solver]() if isinstance(self.solver, str) else self.solver
        return self._self_reliant(solver, atol)

    def _self_reliant(self, solver: Any, atol: AnyArray) -> Any:
        """An implicit solver with tolerances of its own, since a replay has no controller to ask."""
        replace: Any = dataclasses.replace  # The fields are those of diffrax's subclasses.
        if isinstance(solver, diffrax.AbstractWrappedSolver):
            return replace(solver, solver=self._self_reliant(solver.solver, atol))
        if not isinstance(solver, diffrax.AbstractImplicitSolver):
            return solver
        finder = diffrax.VeryChord(precision(self.rtol), atol, norm=optimistix.max_norm)
        looped = {"scan_kind": "bounded"} if hasattr(solver, "scan_kind") else {}
        return replace(solver, root_finder=finder, **looped)


class Solved(NamedTuple):
    """Unless the status is SOLVED, the numbers are NaN."""

    people: Array  # (time, compartment, group)
    counts: Array  # (interval, counter, group)
    status: Array


class Course(NamedTuple):
    """All that an integrator needs."""

    equations: Equations
    y0: Array
    segments: Segments
    shares: Array | None = None  # see `Chunked`


def solve(
    model: Model,
    times: Array,
    counters: tuple[Counter, ...],
    integrator: Accuracy | grid.EvenSteps,
    discount: Discount | None = None,
) -> Solved:
    """The people at each of `times`, from the model's starting state at the first."""
    people, counts, status, _ = collect(
        Equations(System(model), counters, discount), times, integrator
    )
    return Solved(or_nan(status == SOLVED, people), or_nan(status == SOLVED, counts), status)


def collect(equations: Equations, times: Array, integrator: Accuracy | grid.EvenSteps) -> Collected:
    system = equations.system
    first, shares = starting_state(system), None
    saved: Array | None
    # Only Tsit5's interpolation is about as accurate as its steps.
    many = isinstance(integrator, Accuracy) and integrator.interpolate and slots_for(times.size) > 2
    if many and integrator.solver == "tsit5":  # type: ignore[union-attr]
        segments, shares, saved = chunked(system.model, times)
    else:
        segments, saved = timeline(system.model, times)
    course = Course(equations, equations.stack(first), segments, shares)
    if isinstance(integrator, grid.EvenSteps):
        # Steps too long to be stable show as people below zero well before they overflow.
        ends, within, slack = grid.even(equations, course.y0, segments, integrator), None, 0.01
        ok = jnp.isfinite(jnp.sum(ends))
    else:
        (ends, within), ok = _controlled(course, integrator)
        slack = 100 * precision(integrator.rtol)
    states = ends[:, : equations.state_rows]
    ok &= jnp.min(states) >= -slack * jnp.maximum(jnp.max(first), jnp.max(states))
    found = equations.collect(first, ends, saved, within)
    status = jnp.where(ok | (found.status == OUT_OF_RANGE), found.status, FAILED)
    status = jnp.where(
        rates.are_valid(system.model) & (jnp.min(first) >= -slack * jnp.max(first))
        | jnp.isnan(first[0, 0]),
        status,
        OUT_OF_RANGE,
    )
    return found._replace(status=jnp.where(jnp.all(jnp.diff(times) > 0), status, BAD_TIMES))


def longest_step(model: Model) -> Array:
    """A step could otherwise span a whole season, and see no change in it."""
    periods = [change.period / 8 for change in model.changes.values() if isinstance(change, Season)]
    return jnp.min(jnp.array([jnp.inf, *periods]))


def _integrate(course: Course, accuracy: Accuracy, record: bool) -> tuple[adaptive.Solved, Any]:
    equations, y0, segments, shares = course
    rtol = precision(accuracy.rtol)
    atol = absolute_tolerance(equations.system, y0[: equations.state_rows], rtol)
    solver, longest = accuracy.method(atol), longest_step(equations.system.model)
    if record:
        longest = jnp.minimum(longest, _step_at_rest(course, accuracy.max_steps))
    solved = adaptive.integrate(
        equations,
        y0,
        segments,
        solver,
        rtol,
        atol,
        accuracy.max_steps,
        longest=longest,
        record=record,
        shares=shares,
    )
    return solved, solver


def _step_at_rest(course: Course, max_steps: int) -> Array:
    """A cap on steps for a run that starts at rest: its derivatives move though it does not."""
    equations, y0, segments, _ = course
    system, phases = equations.system, tuple(phase[0] for phase in segments.phases)
    infected = np.isin(np.arange(len(y0)), system.rows(system.model.disease.infected))[:, None]
    living = y0.sum(axis=0)[None, :]
    moving, response = jax.jvp(
        lambda y: equations.field(y, segments.start[0], phases), (y0,), (infected * living,)
    )
    rate = jnp.max(ratio(jnp.abs(response[: equations.state_rows]), living))
    at_rest = jnp.max(jnp.abs(infected * moving)) <= 1e-3 * rate * jnp.sum(infected * y0)
    cap = jnp.maximum(0.2 / rate, 2 * jnp.sum(segments.length) / max_steps)
    return jnp.where(at_rest, cap, jnp.inf)


@eqx.filter_custom_jvp
def _controlled(course: Course, accuracy: Accuracy) -> tuple[Any, Array]:
    solved, _ = _integrate(course, accuracy, record=False)
    return (solved.ends, solved.within), solved.ok


@_controlled.def_jvp
def _(primals: Any, tangents: Any) -> Any:
    course, accuracy = primals
    solved, solver = _integrate(frozen(course), accuracy, record=True)
    capacity = adaptive.capacity(accuracy.max_steps, len(solved.steps))

    def again(course: Course) -> Any:
        equations, y0, segments, shares = course
        return replay(equations, solver, y0, segments, shares, solved, capacity)

    (ends, _), moved = eqx.filter_jvp(again, (course,), (tangents[0],))
    return ((ends, solved.within), solved.ok), (moved, None)
