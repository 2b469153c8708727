"""A solve by diffrax, which chooses the steps; derivatives follow those same steps.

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
from jaxtyping import PyTree

from ..core.arrays import AnyArray, frozen, precision, ratio
from ..model.changes import Season
from . import adaptive
from .accuracy import Accuracy
from .equations import Equations, absolute_tolerance
from .replay import replay
from .timeline import Segments

_SOLVERS = {"tsit5": diffrax.Tsit5, "dopri8": diffrax.Dopri8, "stiff": diffrax.Kvaerno5}
_STEPS_OVER_A_FORMULA = 256  # the fewest in a run, where a formula reads the time


class Course(NamedTuple):
    """All that an integrator needs."""

    equations: Equations
    y0: Array
    segments: Segments
    shares: Array | None = None  # see `Chunked`


def solver_for(accuracy: Accuracy, atol: AnyArray) -> diffrax.AbstractSolver:
    solver = _SOLVERS[accuracy.solver]() if isinstance(accuracy.solver, str) else accuracy.solver
    return _self_reliant(solver, precision(accuracy.rtol), atol)


def _self_reliant(
    solver: diffrax.AbstractSolver, rtol: float, atol: AnyArray
) -> diffrax.AbstractSolver:
    """An implicit solver with tolerances of its own, since a replay has no controller to ask."""
    replace: Any = dataclasses.replace  # The fields are those of diffrax's subclasses.
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return replace(solver, solver=_self_reliant(solver.solver, rtol, atol))
    if not isinstance(solver, diffrax.AbstractImplicitSolver):
        return solver
    finder = diffrax.VeryChord(rtol, atol, norm=optimistix.max_norm)
    looped = {"scan_kind": "bounded"} if hasattr(solver, "scan_kind") else {}
    return replace(solver, root_finder=finder, **looped)


def longest_step(course: Course, max_steps: int) -> Array:
    """A step could otherwise span a whole season, or a formula's brief rise, and see none of it."""
    changes = course.equations.system.model.changes.values()
    caps = [change.period / 8 for change in changes if isinstance(change, Season)]
    if course.equations.reads_time:
        span = jnp.sum(course.segments.length)
        caps.append(jnp.where(span > 0, span / min(_STEPS_OVER_A_FORMULA, max_steps / 4), jnp.inf))
    return jnp.min(jnp.array([jnp.inf, *caps]))


def _integrate(
    course: Course, accuracy: Accuracy, record: bool
) -> tuple[adaptive.Integrated, PyTree]:
    equations, y0, segments, shares = course
    rtol = precision(accuracy.rtol)
    atol = absolute_tolerance(equations.system, y0[: equations.state_rows], rtol)
    solver, longest = solver_for(accuracy, atol), longest_step(course, accuracy.max_steps)
    if record:
        longest = jnp.minimum(longest, step_at_rest(course, accuracy.max_steps))
    tolerance = adaptive.Tolerance(rtol, atol, longest)
    solved = adaptive.integrate(
        equations,
        y0,
        segments,
        shares,
        _never_reversed(solver),
        tolerance,
        accuracy.max_steps,
        record,
    )
    return solved, solver


def _never_reversed(solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    """The solver with its stages in a plain loop, which is quicker where no gradient passes."""
    if isinstance(solver, diffrax.AbstractRungeKutta):
        return dataclasses.replace(solver, scan_kind="lax")
    return solver


def step_at_rest(course: Course, max_steps: int) -> Array:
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
def controlled(course: Course, accuracy: Accuracy) -> tuple[PyTree, Array]:
    solved, _ = _integrate(course, accuracy, record=False)
    return (solved.ends, solved.within), solved.ok


@controlled.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple:
    course, accuracy = primals
    solved, solver = _integrate(frozen(course), accuracy, record=True)
    capacity = adaptive.capacity(accuracy.max_steps, len(solved.steps))

    def again(course: Course) -> PyTree:
        equations, y0, segments, shares = course
        return replay(equations, solver, y0, segments, shares, solved, capacity)

    (ends, _), moved = eqx.filter_jvp(again, (course,), (tangents[0],))
    return ((ends, solved.within), solved.ok), (moved, None)
