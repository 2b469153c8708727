"""One scenario's run, written so that under vmap many of them keep the vector units busy.

The method is diffrax's Tsit5. Each scenario takes steps of its own, so its result does not depend on
its neighbors, and one that fails spoils nobody else. There is one loop whose length depends on the
numbers, and forward differentiation passes through it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..analysis.outcomes import overall_prevalence
from ..core.arrays import frozen, precision, ratio
from ..core.types import Tree
from ..simulation.accuracy import Accuracy
from ..simulation.adaptive import capacity
from ..simulation.controlled import Course, longest_step, step_at_rest
from ..simulation.equations import Equations, absolute_tolerance
from ..simulation.explicit import weighted
from ..simulation.rest import starting_state
from ..simulation.solving import judged
from ..simulation.timeline import Segments, timeline
from .outcome import SCENARIOS, Outcome, Peak
from .unroll import Cells, over_cells, to_array, to_cells

_TABLEAU = diffrax.Tsit5.tableau
_MOST_UNROLLED = 4, 48  # groups, and numbers in the solver's array
Field = Callable[[Array, Cells], Cells]


class _Progress(NamedTuple):
    y: Cells
    slope: Cells
    share: Array  # of the segment, done so far
    step: Array  # the length that the next one should have
    strain: Array  # the last accepted step's error over the tolerance, to the power 1/16
    tries: Array
    ok: Array
    peak: Peak | None


class _Step(NamedTuple):
    y: Cells
    slope: Cells
    error: Cells


def _stored(surely: Array, compute: Callable[[], Tree], like: Tree) -> Tree:
    """What `compute` gives. `surely` is true, in a form that a CPU's compiler cannot see through.

    XLA stores what goes into a branch and what comes out. It would otherwise work each number out
    anew for each use, which takes several times as long.
    """
    return jax.lax.cond(surely, compute, lambda: like)


def _step(field: Field, part: Array, length: Array, now: _Progress, surely: Array) -> _Step:
    """Over a `part` of the segment."""

    def combined(weights: np.ndarray, slopes: list[Cells]) -> Cells:
        return [length * weighted(weights, each) for each in zip(*slopes, strict=True)]

    slopes = [now.slope]
    for row, node in zip(_TABLEAU.a_lower, _TABLEAU.c, strict=True):  # The last row ends the step.
        y = [a + b for a, b in zip(now.y, combined(row, slopes), strict=True)]
        at = now.share + float(node) * part
        slopes.append(_stored(surely, functools.partial(field, at, y), y))
    return _Step(y, slopes[-1], combined(_TABLEAU.b_error, slopes))


def _highest(y0: Array, d0: Array, y1: Array, d1: Array) -> tuple[Array, Array]:
    """The top of the cubic through two ends and their slopes, and where on [0, 1] it lies."""
    a, b = 2 * (y0 - y1) + d0 + d1, 3 * (y1 - y0) - 2 * d0 - d1
    turning = jnp.clip(ratio(d0, jnp.sqrt(jnp.maximum(b * b - 3 * a * d0, 0)) - b), 0, 1)
    s = jax.lax.stop_gradient(jnp.where((d0 > 0) & (d1 < 0), turning, y1 > y0))
    return ((a * s + b) * s + d0) * s + y0, s


def _prevalence(equations: Equations, y: Array, slope: Array) -> Array:
    """The infectious share of everyone, and its rate of change."""
    system, rows = equations.system, equations.state_rows
    level, rise = jax.jvp(
        lambda state: overall_prevalence(system.model, system.people(state)),
        (y[:rows],),
        (slope[:rows],),
    )
    return jnp.stack([level, rise])


def solve_among_others(
    equations: Equations, times: Array, accuracy: Accuracy, spare: Array, peaked: bool, varied: bool
) -> Outcome:
    """Up to `spare` scenarios may be put off. `varied` says that derivatives are wanted."""
    system, rtol = equations.system, precision(accuracy.rtol)
    first = starting_state(system)
    y0, (segments, saved) = equations.stack(first), timeline(system.model, times)
    atol, course = absolute_tolerance(system, first, rtol), frozen(Course(equations, y0, segments))
    longest = longest_step(course, accuracy.max_steps)
    if varied:
        longest = jnp.minimum(longest, step_at_rest(course, accuracy.max_steps))
    most = 2 * capacity(accuracy.max_steps, len(segments.start))  # Rejected steps count too.
    apart = y0.shape[1] <= _MOST_UNROLLED[0] and y0.size <= _MOST_UNROLLED[1]
    # A GPU would wait for the host at each branch. There the compiler may see through this.
    surely = jax.lax.platform_dependent(
        spare, cpu=lambda spare: spare >= 0, default=lambda _: jnp.asarray(True)
    )
    phases = tuple(phase[0] for phase in segments.phases)
    slope_of = over_cells(
        lambda y, time, *phases: equations.field(y, time, phases), apart, y0, times[0], *phases
    )
    if peaked:
        prevalence = over_cells(functools.partial(_prevalence, equations), apart, y0, y0)

    def cross(
        carry: tuple[_Progress, Array], segment: Segments
    ) -> tuple[tuple[_Progress, Array], Array]:
        span = frozen(segment.length)

        def field(share: Array, y: Cells) -> Cells:
            time = segment.start + share * segment.length
            return slope_of(y, [time], *([phase] for phase in segment.phases))

        def is_live(now: _Progress) -> Array:
            return now.ok & (now.share < 1)

        def goes_on(now: _Progress) -> Array:
            # The last few are not waited for if, at their pace, most of their steps are yet to come.
            hopeful = (1 - now.share) * span < (now.tries + 16) * now.step
            live = jax.lax.psum(
                (is_live(now) * (1 + spare * hopeful)).astype(spare.dtype), SCENARIOS
            )
            return live > spare

        def advance(now: _Progress) -> _Progress:
            last = (1 - now.share) * span <= 1.01 * now.step
            part = jnp.where(last, 1 - now.share, now.step / span)
            length = _stored(surely, lambda: part * segment.length, part)
            after, live = _step(field, part, length, now, surely), is_live(now)

            def largest_error() -> Array:
                each = zip(*frozen((after.error, now.y, after.y)), strict=True)
                errors = (
                    jnp.max(abs(e) / (atol + rtol * jnp.maximum(abs(a), abs(b))))
                    for e, a, b in each
                )
                return jnp.where(live, functools.reduce(jnp.maximum, errors), jnp.inf)

            error = _stored(surely, largest_error, now.strain)
            kept = error <= 1
            # Gustafsson's controller, in powers that square roots give: those run on vector units.
            strain = jnp.sqrt(jnp.sqrt(jnp.sqrt(jnp.sqrt(jnp.maximum(error, 1e-10)))))
            factor = jnp.clip(0.9 * jnp.where(kept, now.strain, 1) / strain**3, 0.2, 5)
            step = part * span * jnp.where(jnp.isnan(error), 0.2, factor)
            step = jnp.minimum(jnp.maximum(step, now.step * (kept & last)), longest)
            peak = now.peak
            if peak is not None:
                (y0, d0), (y1, d1) = (_pair(prevalence(x.y, x.slope)) for x in (now, after))
                top, where = _highest(y0, length * d0, y1, length * d1)
                when = segment.start + now.share * segment.length + where * length
                peak = _chosen(kept & (top > peak.prevalence), Peak(top, when), peak)
            return _Progress(
                _chosen(kept, after.y, now.y),
                _chosen(kept, after.slope, now.slope),
                jnp.where(kept, jnp.where(last, 1, now.share + part), now.share),
                jnp.where(live, step, now.step),
                jnp.where(kept, strain, now.strain),
                now.tries + live,
                now.ok & (~live | (now.tries < most) & (step >= 1e-15 * span)),
                peak,
            )

        before, put_off = carry
        y = to_cells(equations.restart(to_array(before.y, y0.shape), segment.fires), apart)
        start = before._replace(y=y, slope=field(0 * span, y), share=0 * before.share)
        end = jax.lax.while_loop(goes_on, advance, start)
        return (end._replace(ok=end.ok & ~is_live(end)), put_off | is_live(end)), to_array(
            end.y, y0.shape
        )

    cells, zero = to_cells(y0, apart), jnp.zeros((), y0.dtype)
    step = jnp.minimum(frozen(times[-1] - times[0]) / 100, longest)
    ok, peak = jnp.all(jnp.isfinite(y0)), Peak(zero - 1, zero) if peaked else None
    start = _Progress(cells, cells, zero, step, zero + 1, jnp.zeros((), jnp.int32), ok, peak)
    (last, put_off), ends = jax.lax.scan(cross, (start, jnp.asarray(False)), segments)
    found = equations.collect(first, ends, saved)
    return Outcome(judged(equations, found, first, ends, last.ok, 100 * rtol), last.peak, put_off)


def _pair(cells: Cells) -> tuple[Array, Array]:
    first, second = cells if len(cells) == 2 else cells[0]
    return first, second


def _chosen(condition: Array, new: Tree, old: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)
