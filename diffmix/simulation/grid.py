"""Even steps: the cheap scheme inside fits and optimizations, which check it against diffrax.

The number of steps is an ordinary value, so finer steps and more data compile nothing. JAX cannot
reverse such a loop by itself, so the way back is written out: the state at every stage is kept, and
the field is differentiated there. The program then holds the field once for each way, and not once
for each stage, which makes it several times quicker to compile.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from ..core.arrays import AnyArray
from ..core.parameters import with_fields
from . import methods
from .equations import Equations
from .timeline import Segments

MAX_SUBSTEPS = 8
# Where the fastest flow empties its source more often than this in an interval, explicit steps
# would be set by their stability, and implicit ones are cheaper.
STIFF = 5.5


class EvenSteps(eqx.Module):
    """So many `substeps` in each interval, up to `capacity`."""

    substeps: AnyArray
    capacity: int = eqx.field(static=True, default=MAX_SUBSTEPS)
    stiff: bool = eqx.field(static=True, default=False)
    forward_mode: bool = eqx.field(static=True, default=False)  # for jacfwd, and not for grad

    def described(self, refine: int) -> str:
        method = "implicit-explicit Runge-Kutta 4" if self.stiff else "Runge-Kutta 4"
        return f"{method}, {refine * int(self.substeps)} to an interval"


class _Course(NamedTuple):
    """All that a gradient may pass through."""

    equations: Equations
    y0: Array
    segments: Segments


class _Plan(eqx.Module):
    scheme: EvenSteps
    needed: Array  # how many segments to cross; any others are padding
    inverses: Array | None  # for implicit steps, by segment

    @property
    def method(self) -> methods.Method:
        return methods.ImplicitExplicit() if self.scheme.stiff else methods.Classic()

    def place(self, which: Array, part: Array, stage: Array) -> Array:
        """Where a stage of a part of a segment is kept."""
        return (which * self.scheme.substeps + part) * len(self.method.nodes) + stage

    def move(
        self, equations: Equations, segment: Segments, state: Array, part: Array, stage: Array
    ) -> Array:
        """The slope at a stage, times the length of the step."""
        length = segment.length / self.scheme.substeps
        time = segment.start + (part + jnp.asarray(self.method.nodes, state.dtype)[stage]) * length
        return length * equations.field(state, time, segment.phases)


class _Kept(NamedTuple):
    ends: Array  # the solver's array at the start, and at the end of each segment
    states: Array | None  # the system's state at every stage, for the way back


def _row(tree: PyTree, index: Array) -> PyTree:
    return jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, index, keepdims=False), tree)


def _with_row(tree: PyTree, index: Array, row: PyTree) -> PyTree:
    return jax.tree.map(
        lambda x, new: jax.lax.dynamic_update_index_in_dim(x, new, index, 0), tree, row
    )


class _Forth(NamedTuple):
    """Between the stages of a step.

    XLA works a value out anew for each use, unless a loop hands it on. So each stage prepares the
    next one's `state`, and on the way back `by_move`. What the last one prepares is not used.
    """

    y: Array  # with the moves so far
    state: Array
    memory: PyTree
    states: Array | None


def _forth(course: _Course, plan: _Plan, keep: bool) -> _Kept:
    (equations, y0, segments), method = course, plan.method
    rows, stages = equations.state_rows, len(method.nodes)
    weights = jnp.asarray(method.weights, y0.dtype)

    def cross(which: Array, kept: _Kept) -> _Kept:
        segment, inverse = _row((segments, plan.inverses), which)

        def step(part: Array, carry: tuple[Array, Array | None]) -> tuple[Array, Array | None]:
            start, states = carry

            def one_stage(stage: Array, now: _Forth) -> _Forth:
                move = plan.move(equations, segment, now.state, part, stage)
                offset, memory = method.after(stage, move[:rows], now.memory, inverse)
                place = plan.place(which, part, stage)
                states = _with_row(now.states, place, now.state if keep else None)
                return _Forth(now.y + weights[stage] * move, start[:rows] + offset, memory, states)

            first = _Forth(start, start[:rows], method.no_memory(start[:rows]), states)
            last = jax.lax.fori_loop(0, stages, one_stage, first)
            return last.y, last.states

        y = equations.restart(_row(kept.ends, which), segment.fires)
        y, states = jax.lax.fori_loop(0, plan.scheme.substeps, step, (y, kept.states))
        return _Kept(_with_row(kept.ends, which + 1, y), states)

    count = len(segments.start)
    ends = jnp.zeros((count + 1, *y0.shape), y0.dtype).at[0].set(y0)
    shape = (count * plan.scheme.capacity * stages, rows, y0.shape[1])
    return jax.lax.fori_loop(
        0, plan.needed, cross, _Kept(ends, jnp.empty(shape, y0.dtype) if keep else None)
    )


@eqx.filter_custom_vjp
def _ends(course: _Course, plan: _Plan) -> Array:
    return _forth(course, plan, keep=False).ends[1:]


@_ends.def_fwd
def _(_varied: _Course, course: _Course, plan: _Plan) -> tuple[Array, _Kept]:
    kept = _forth(course, plan, keep=True)
    return kept.ends[1:], kept


class _Slopes(NamedTuple):
    """The gradient so far, by the numbers that are varied. Others are None."""

    equations: Equations
    segment: Segments


class _Back(NamedTuple):
    """Between the stages of a step, on the way back."""

    by_start: Array
    by_move: Array
    by_memory: PyTree
    slopes: _Slopes


@_ends.def_bwd
def _(kept: _Kept, by_ends: Array, varied: _Course, course: _Course, plan: _Plan) -> _Course:
    """The gradient by each varied number, given that by the end of each segment."""
    (moving, fixed), method = eqx.partition(course, varied), plan.method
    rows, stages = course.equations.state_rows, len(method.nodes)
    nothing = method.no_memory(course.y0[:rows])
    weights = jnp.asarray(method.weights, by_ends.dtype)

    def add(one: PyTree, other: PyTree) -> PyTree:
        return jax.tree.map(jnp.add, one, other)

    def cross(done: Array, so_far: _Course) -> _Course:
        which = plan.needed - 1 - done
        inverse = _row(plan.inverses, which)
        numbers = _Slopes(moving.equations, _row(moving.segments, which))

        def whole(numbers: _Slopes) -> _Slopes:
            return eqx.combine(numbers, _Slopes(fixed.equations, _row(fixed.segments, which)))

        def step(done: Array, carry: tuple[Array, _Slopes]) -> tuple[Array, _Slopes]:
            part, (by_end, slopes) = plan.scheme.substeps - 1 - done, carry

            def one_stage(done: Array, now: _Back) -> _Back:
                stage = stages - 1 - done
                _, through_field = jax.vjp(
                    lambda numbers, state: plan.move(*whole(numbers), state, part, stage),
                    numbers,
                    _row(kept.states, plan.place(which, part, stage)),
                )
                more, by_state = through_field(now.by_move)
                _, through_method = jax.vjp(
                    lambda move, memory: method.after(stage - 1, move, memory, inverse),
                    by_state,
                    nothing,
                )
                by_move, by_memory = through_method((by_state, now.by_memory))
                by_move = weights[stage - 1] * by_end + _widened(by_move, by_end)
                return _Back(now.by_start + by_state, by_move, by_memory, add(now.slopes, more))

            first = _Back(jnp.zeros_like(by_end[:rows]), weights[-1] * by_end, nothing, slopes)
            last = jax.lax.fori_loop(0, stages, one_stage, first)
            return by_end + _widened(last.by_start, by_end), last.slopes

        slopes = _Slopes(so_far.equations, jax.tree.map(jnp.zeros_like, numbers.segment))
        last = (so_far.y0 + _row(by_ends, which), slopes)
        by_y, slopes = jax.lax.fori_loop(0, plan.scheme.substeps, step, last)
        _, through_restart = jax.vjp(
            lambda numbers, y: whole(numbers).equations.restart(y, whole(numbers).segment.fires),
            numbers,
            _row(kept.ends, which),
        )
        more, by_y = through_restart(by_y)
        slopes = add(slopes, more)
        return _Course(slopes.equations, by_y, _with_row(so_far.segments, which, slopes.segment))

    none = jax.tree.map(jnp.zeros_like, moving._replace(y0=course.y0))
    found = jax.lax.fori_loop(0, plan.needed, cross, none)
    return found if varied.y0 else found._replace(y0=None)


def _widened(state: Array, like: Array) -> Array:
    """With zeros for the counters."""
    return jnp.pad(state, ((0, len(like) - len(state)), (0, 0)))


def even(
    equations: Equations, y0: Array, segments: Segments, needed: Array, scheme: EvenSteps
) -> Array:
    """The solver's array at the end of each of the first `needed` segments, and 0 after those."""
    substeps, system = scheme.substeps, equations.system
    # A rationed flow takes no more in one step than there is.
    haste = jnp.minimum(system.haste, substeps / jnp.max(jax.lax.stop_gradient(segments.length)))
    equations = with_fields(equations, system=with_fields(system, haste=haste))

    def inverse(segment: Segments) -> Array:
        middle = system.at(segment.start + segment.length / 2, segment.phases)
        return methods.inverse_for(middle, segment.length / substeps)

    course = _Course(equations, y0, segments)
    plan = _Plan(scheme, needed, jax.vmap(inverse)(segments) if scheme.stiff else None)
    return _forth(course, plan, keep=False).ends[1:] if scheme.forward_mode else _ends(course, plan)
