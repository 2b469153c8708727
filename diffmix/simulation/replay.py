"""Going again along the steps that diffrax accepted, in a loop that differentiates in both directions.

Steps go in blocks, and only a block's first state is kept for the backward pass. Unused blocks are
skipped whole, and so are banks of them, so the cost follows the steps taken and not those allowed.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import Array

from ..core.arrays import largest_in_batch
from .adaptive import Integrated
from .equations import Equations
from .explicit import Field, stages, stepper_for, weighted
from .timeline import Segments

_BANKS, _LEAST_BLOCK = 16, 16


class _Step(NamedTuple):
    segment: Array  # one past the last, for a step that was not taken
    begin: Array  # as shares of the segment
    end: Array
    closes: Array


def _whole_step(
    solver: diffrax.AbstractSolver, field: Field, time: Array, length: Array, y: Array
) -> Array:
    if isinstance(solver, diffrax.AbstractERK):
        return stepper_for(solver.tableau)(field, time, length, y)  # type: ignore[arg-type]
    term = diffrax.ODETerm(lambda s, y, _: length * field(time + s * length, y))
    zero, one = jnp.zeros((), y.dtype), jnp.ones((), y.dtype)
    return solver.step(term, zero, one, y, None, solver.init(term, zero, one, y, None), False)[0]


def _step_through(field: Field, time: Array, length: Array, y: Array) -> tuple[Array, Array]:
    """A step of Tsit5: where it ends, and the (8, ...) arrays that its interpolation weighs."""
    tableau = diffrax.Tsit5.tableau
    slopes = stages(tableau, field, time, length, y, 6)
    after = y + length * weighted(tableau.b_sol, slopes)
    slopes.append(field(time + length, after))
    return after, jnp.stack([y, *(length * slope for slope in slopes)])


def _weights(steps: _Step, shares: Array) -> Array:
    """(step, slot, 8): diffrax's interpolation, and zero for the slots that a step does not cover."""
    wanted = jnp.take(shares, steps.segment, 0, mode="clip")
    begin, end = steps.begin[:, None], steps.end[:, None]
    inside = ((wanted > begin) | (begin == 0)) & ((wanted <= end) | (end == 1))
    at = jnp.where(inside, (wanted - begin) / jnp.where(end > begin, end - begin, 1), 0)
    unit = jnp.eye(8, dtype=shares.dtype)
    curve = diffrax.Tsit5.interpolation_cls(t0=0.0, t1=1.0, y0=unit[0], y1=None, k=unit[1:])
    return inside[..., None] * jax.vmap(jax.vmap(curve.evaluate))(at)


def replay(
    equations: Equations,
    solver: diffrax.AbstractSolver,
    y0: Array,
    segments: Segments,
    shares: Array | None,
    solved: Integrated,
    capacity: int,
) -> tuple[Array, tuple[Array, Array] | None]:
    """What the solve gave as `ends`, and with `shares` as `within`."""
    reached, last, total = solved.reached, jnp.cumsum(solved.steps) - 1, len(solved.steps)
    assert reached is not None
    count = largest_in_batch(last[-1] + 1)
    block = max(_LEAST_BLOCK, int(capacity**0.5 / 4))
    field = jax.jit(lambda *args: equations.field(*args))  # Traced once for all stages.

    def steps_from(first: Array) -> _Step:
        number = first + jnp.arange(block)
        segment = jnp.searchsorted(last, number, method="compare_all" if total < 64 else "scan")
        taken, own = segment < total, jnp.minimum(segment, total - 1)
        opens = number == last[own] + 1 - solved.steps[own]
        begin, end = (jnp.take(reached, at, mode="clip") for at in (number - 1, number))
        begin, end = jnp.where(opens, 0, jnp.where(taken, begin, 1)), jnp.where(taken, end, 1)
        return _Step(segment, begin, end, number == last[own])

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def take(y: Array, part: tuple[_Step, Segments]) -> tuple[Array, Any]:
        (_, begin, end, closes), (start, length, phases, fires) = part
        y = jnp.where(begin == 0, equations.restart(y, fires), y)
        time, length = start + begin * length, (end - begin) * length

        def in_phase(time: Array, y: Array) -> Array:
            return field(y, time, phases)

        if shares is None:
            y, curve = _whole_step(solver, in_phase, time, length, y), None
        else:
            y, curve = _step_through(in_phase, time, length, y)
        return y, (jnp.where(closes, y, 0), curve)

    def skipping(work: Callable, carry: tuple, first: Array) -> tuple[Any, None]:
        return jax.lax.cond(first < count, work, lambda carry, _: carry, carry, first), None

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def one_block(carry: tuple, first: Array) -> tuple:
        (y, ends, within), steps = carry, steps_from(first)
        own = jax.tree.map(lambda x: jnp.take(x, steps.segment, 0, mode="clip"), segments)
        y, (closed, curves) = jax.lax.scan(take, y, (steps, own))
        if shares is not None:
            weights = _weights(steps, shares)
            within = tuple(
                so_far.at[steps.segment].add(
                    jnp.einsum("sok,skrg->sorg", weights, part), mode="drop"
                )
                for so_far, part in zip(within, equations.split(curves), strict=True)
            )
        return y, ends.at[steps.segment].add(closed, mode="drop"), within

    blocks_in_bank = -(-capacity // (_BANKS * block))

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def one_bank(carry: tuple, first: Array) -> tuple:
        firsts = first + block * jnp.arange(blocks_in_bank)
        return jax.lax.scan(functools.partial(skipping, one_block), carry, firsts)[0]

    start: tuple[Any, ...] = (
        y0,
        *jax.tree.map(jnp.zeros_like, (solved.ends, solved.within)),
    )
    banks = block * blocks_in_bank * jnp.arange(_BANKS)
    (_, ends, within), _ = jax.lax.scan(functools.partial(skipping, one_bank), start, banks)
    return ends, within
