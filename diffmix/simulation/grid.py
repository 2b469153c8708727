"""Integration along steps that are already chosen.

Such a loop differentiates in both directions and compiles fast. It serves twice: to take the
derivative of an adaptive solve along the steps that diffrax chose, and, with even steps, as the
cheap scheme inside fits and optimizations, which check it against diffrax afterward.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.hoisting import hoisted
from .system import Segments, System

Field = Callable[[Array, Array], Array]
Stepper = Callable[[Field, Array, Array, Array], Array]  # (field, time, step, y) -> y
MAX_SUBSTEPS = 8
_BLOCK, _BANKS = 32, 8


class EvenSteps(eqx.Module):
    """So many `substeps` in each interval, up to `capacity`, with no new compilation."""

    substeps: Any
    capacity: int = eqx.field(static=True, default=MAX_SUBSTEPS)

    def described(self, refine: int) -> str:
        return f"Runge-Kutta 4, {refine * int(self.substeps)} to an interval"


class Steps(NamedTuple):
    number: Array
    first: Array  # whether the step opens a segment
    at: Segments  # with the start and the length of the step itself


Take = Callable[[Array, Steps], Array]  # (y, one step) -> y


def weighted(weights: Any, slopes: Sequence[Array]) -> Array:
    terms = [float(w) * slope for w, slope in zip(weights, slopes, strict=False) if w]
    return sum(terms[1:], terms[0])


def stages(
    tableau: Any,
    field: Field,
    time: Any,
    step: Any,
    y: Array,
    count: int,
    first: Array | None = None,
) -> list[Array]:
    """The first `count` slopes of an explicit Runge-Kutta method, with the loop written out."""
    slopes = [field(time, y) if first is None else first]
    for row, node in zip(tableau.a_lower[: count - 1], tableau.c, strict=False):
        slopes.append(field(time + float(node) * step, y + step * weighted(row, slopes)))
    return slopes


def explicit(tableau: Any) -> Stepper:
    count = int(np.flatnonzero(tableau.b_sol)[-1]) + 1
    return lambda field, time, step, y: (
        y + step * weighted(tableau.b_sol, stages(tableau, field, time, step, y, count))
    )


class _Classic:
    a_lower = ((1 / 2,), (0, 1 / 2), (0, 0, 1))
    b_sol = (1 / 6, 1 / 3, 1 / 3, 1 / 6)
    c = (1 / 2, 1 / 2, 1)


def stepper_of(solver: diffrax.AbstractSolver) -> Stepper:
    if isinstance(solver, diffrax.AbstractERK):
        return explicit(solver.tableau)

    def implicit(field: Field, time: Array, step: Array, y: Array) -> Array:
        term = diffrax.ODETerm(lambda s, y, _: step * field(time + s * step, y))
        zero, one = jnp.zeros((), y.dtype), jnp.ones((), y.dtype)
        state = solver.init(term, zero, one, y, None)
        return solver.step(term, zero, one, y, None, state, False)[0]

    return implicit


def _steps(segments: Segments, which: Array, begin: Array, end: Array, live: Array) -> Steps:
    """Steps over the shares `begin` to `end` of the segments `which`."""
    at = jax.tree.map(lambda x: jnp.take(x, which, mode="clip"), segments)
    length = jnp.where(live, end - begin, 0) * at.length
    at = at._replace(start=at.start + begin * at.length, length=length)
    return Steps(jnp.arange(which.size), live & (begin == 0), at)


def _taker(system: System, stepper: Stepper, y0: Array, segments: Segments) -> Take:
    at = jax.tree.map(lambda x: x[0], segments)
    # Traced once for all stages.
    field = jax.jit(hoisted(lambda *args: system.field(*args), y0, at.start, at.phases))

    def take(y: Array, step: Steps) -> Array:
        y = jnp.where(step.first, system.restart(y, step.at.fires), y)
        return stepper(lambda t, y: field(y, t, step.at.phases), step.at.start, step.at.length, y)

    return take


def _march(take: Take, count: Array, y: Array, block: Steps) -> tuple[Array, Array]:
    """The last state and the state after each step. A block that starts past `count` is skipped."""
    one = jax.checkpoint(lambda y, step: (take(y, step),) * 2, prevent_cse=False)
    return jax.lax.cond(
        block.number[0] < count,
        lambda: jax.lax.scan(one, y, block),
        lambda: (y, jnp.zeros((len(block.number), *y.shape), y.dtype)),
    )


def even(system: System, y0: Array, segments: Segments, substeps: Any, room: int) -> Array:
    """The end of each segment by classic Runge-Kutta, in `substeps` <= `room` steps each.

    `substeps` is an argument of the compiled program, so refining needs no compilation.
    """
    total = len(segments.start)
    which, part = jnp.divmod(jnp.arange(total * room), substeps)
    begin, end = (jnp.asarray(k / substeps, y0.dtype) for k in (part, part + 1))
    steps = _steps(segments, which, begin, end, which < total)
    take = _taker(system, explicit(_Classic), y0, segments)
    blocks = jax.tree.map(lambda x: x.reshape(room, total), steps)
    _, ys = jax.lax.scan(functools.partial(_march, take, total * substeps), y0, blocks)
    ys = ys.reshape(-1, *y0.shape)
    return jnp.take(ys, (jnp.arange(total) + 1) * substeps - 1, axis=0, mode="clip")


@jax.custom_batching.custom_vmap
def _largest_in_batch(count: Array) -> Array:
    """Under vmap, one count for all: a condition that differs by member would skip nothing."""
    return count


@_largest_in_batch.def_vmap
def _(_size: int, _batched: Any, count: Array) -> tuple[Array, bool]:
    return _largest_in_batch(jnp.max(count, axis=0)), False


def replay(
    system: System,
    stepper: Stepper,
    y0: Array,
    segments: Segments,
    taken: Array,
    reached: Array,
    room: int,
) -> Array:
    """The end of each segment, along the steps of an adaptive solve.

    Steps go in blocks. Only a block's first state is kept for the backward pass. Unused blocks are
    skipped whole, and so are banks of them, so the cost follows the steps taken and not `room`.
    """
    block = max(_BLOCK, int(room**0.5))
    size, last = room + -room % (_BANKS * block), jnp.cumsum(taken) - 1
    count = _largest_in_batch(last[-1] + 1)
    closed = jnp.zeros(size, int).at[last].add(1, mode="drop")
    which = jnp.cumsum(closed) - closed
    live, end = which < len(taken), jnp.pad(reached, (0, size - room))[:size]
    begin = jnp.where(live, jnp.pad(jnp.where(closed, 0, end)[:-1], (1, 0)), 0)
    plan = _steps(segments, which, begin, end, live), jnp.where(closed, which, len(taken))
    take = _taker(system, stepper, y0, segments)

    def if_used(y: Array, step: Steps) -> Array:
        return jax.lax.cond(step.number < count, take, lambda y, _: y, y, step)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def maybe(carry: Any, part: Any) -> Any:
        (y, ends), (steps, closes) = carry, part
        y, ys = _march(if_used, count, y, steps)
        return (y, ends.at[closes].add(ys, mode="drop")), None

    def bank(carry: Any, parts: Any) -> Any:
        used = parts[0].number[0, 0] < count
        return jax.lax.cond(used, lambda: jax.lax.scan(maybe, carry, parts), lambda: (carry, None))

    ends = jnp.zeros((len(taken), *y0.shape), y0.dtype)
    blocks = jax.tree.map(lambda x: x.reshape(_BANKS, -1, block), plan)
    return jax.lax.scan(bank, (y0, ends), blocks)[0][1]
