"""One solve, in compiled code: by diffrax, or by even steps."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..core.arrays import or_nan, precision
from ..model import rates
from ..model.model import Model
from ..system.counters import Counter
from ..system.coupled import system_of
from . import grid
from .accuracy import Accuracy
from .equations import (
    BAD_TIMES,
    FAILED,
    OUT_OF_RANGE,
    SOLVED,
    Collected,
    Discount,
    Equations,
)
from .rest import starting_state
from .timeline import chunked, slots_for, timeline


class Solved(NamedTuple):
    """Unless the status is SOLVED, the numbers are NaN."""

    states: Array  # (time, row, group): see `system/states.py`
    counts: Array  # (interval, counter, group)
    status: Array


def solve(
    model: Model,
    times: Array,
    counters: tuple[Counter, ...],
    integrator: Accuracy | grid.EvenSteps,
    discount: Discount | None = None,
) -> Solved:
    """The state at each of `times`, from the model's starting state at the first."""
    states, counts, status, _ = collect(
        Equations(system_of(model), counters, discount), times, integrator
    )
    return Solved(or_nan(status == SOLVED, states), or_nan(status == SOLVED, counts), status)


def collect(equations: Equations, times: Array, integrator: Accuracy | grid.EvenSteps) -> Collected:
    system = equations.system
    first, shares = starting_state(system), None
    saved: Array | None
    # Only Tsit5's interpolation is about as accurate as its steps.
    interpolates = isinstance(integrator, Accuracy) and integrator.interpolate
    if interpolates and slots_for(times.size) > 2 and integrator.solver == "tsit5":  # type: ignore[union-attr]
        segments, shares, saved = chunked(system.model, times)
    else:
        segments, saved = timeline(system.model, times)
    y0 = equations.stack(first)
    if isinstance(integrator, grid.EvenSteps):
        # Steps too long to be stable show as people below zero well before they overflow.
        intervals = jnp.sum(times < times[-1])  # A fit's last time may be repeated, as padding.
        needed = intervals if saved is None else saved[intervals - times.size] + 1
        ends, within, slack = grid.even(equations, y0, segments, needed, integrator), None, 0.01
        ok = jnp.isfinite(jnp.sum(ends))
    else:
        # diffrax is slow to import, and a program that comes from the cache has no need of it.
        from .controlled import Course, controlled

        (ends, within), ok = controlled(Course(equations, y0, segments, shares), integrator)
        slack = 100 * precision(integrator.rtol)
    found = judged(equations, equations.collect(first, ends, saved, within), first, ends, ok, slack)
    in_order = jnp.diff(times) > 0 if interpolates else jnp.diff(times) >= 0
    return found._replace(status=jnp.where(jnp.all(in_order), found.status, BAD_TIMES))


def judged(
    equations: Equations, found: Collected, first: Array, ends: Array, ok: Array, slack: float
) -> Collected:
    """With its final status. People may fall below 0 by the share `slack` of the most."""
    states = ends[:, : equations.state_rows]
    ok &= jnp.min(states) >= -slack * jnp.maximum(jnp.max(first), jnp.max(states))
    status = jnp.where(ok | (found.status == OUT_OF_RANGE), found.status, FAILED)
    starts_well = rates.are_valid(equations.system.model) & (
        jnp.min(first) >= -slack * jnp.max(first)
    )
    return found._replace(
        status=jnp.where(starts_well | jnp.isnan(first[0, 0]), status, OUT_OF_RANGE)
    )
