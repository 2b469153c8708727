"""Error-controlled integration with diffrax's solvers and its controller, segment after segment.

The loop around them is written out here. `diffeqsolve` would check its arguments by a callback to
the host, which a GPU waits for and the cache cannot hold, and would begin each segment afresh.
"""

from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import optimistix
from jax import Array
from jaxtyping import PyTree

from ..core.arrays import largest_in_batch
from .equations import Equations
from .timeline import Segments

Within = tuple[Array, Array]  # at each slot: the system's state, and the counters


class Integrated(NamedTuple):
    ends: Array  # the solver's array at the end of each segment
    within: Within | None
    ok: Array
    steps: Array  # accepted steps in each segment
    reached: Array | None  # the share of its segment that each step reached, if recorded


class Tolerance(NamedTuple):
    rtol: float
    atol: Array
    longest: Array  # of the steps


class _Progress(NamedTuple):
    """What one segment hands to the next."""

    y: Array
    step: Array  # the length that the next step should have
    accepted: Array
    tried: Array
    ok: Array
    reached: Array | None


class _Crossing(NamedTuple):
    """Within a segment, whose time runs from 0 to 1."""

    run: _Progress
    begin: Array  # of the next step
    end: Array
    solver: PyTree
    controller: PyTree
    slot: Array  # the first that has no result yet
    within: Within | None


def capacity(max_steps: int, segments: int) -> int:
    """Each segment takes a step at least, and those are not held against `max_steps`."""
    return max_steps + segments


def integrate(
    equations: Equations,
    y0: Array,
    segments: Segments,
    shares: Array | None,
    solver: diffrax.AbstractSolver,
    tolerance: Tolerance,
    max_steps: int,
    record: bool,
) -> Integrated:
    """Solve over each segment. With `shares` (segment, slot), also interpolate at those."""
    most = capacity(max_steps, len(segments.start))
    zero, one = jnp.zeros((), y0.dtype), jnp.ones((), y0.dtype)

    @jax.jit  # Traced once, though diffrax asks several times.
    def field(share: Array, y: Array, segment: Segments) -> Array:
        time = segment.start + share * segment.length
        return segment.length * equations.field(y, time, segment.phases)

    term: diffrax.AbstractTerm = diffrax.ODETerm(field)
    order = solver.error_order(term)
    assert order is not None

    def cross(run: _Progress, part: tuple[Segments, Array | None]) -> tuple[_Progress, PyTree]:
        segment, wanted_at = part
        span = jnp.maximum(segment.length, jnp.finfo(y0.dtype).tiny ** 0.5)
        longest = jnp.minimum(tolerance.longest / span, 1)
        controller = diffrax.PIDController(
            tolerance.rtol, tolerance.atol, norm=optimistix.max_norm, dtmax=longest
        )

        def unfinished(now: _Crossing) -> Array:
            return now.run.ok & (now.begin < 1)

        def step(now: _Crossing) -> _Crossing:
            before = now.run
            y, error, dense, state, result = solver.step(
                term, now.begin, now.end, before.y, segment, now.solver, False
            )
            assert error is not None
            # A step that left the equations' domain, or whose implicit solve failed, was too long.
            error = jnp.where(
                jnp.isnan(error) | (result != diffrax.RESULTS.successful), jnp.inf, error
            )
            *judged, _, control, _ = controller.adapt_step_size(
                now.begin, now.end, before.y, y, segment, error, order, now.controller
            )
            kept, begin, end = map(jnp.asarray, judged)
            live = unfinished(now)
            kept &= live
            slot, within, reached = now.slot, now.within, before.reached
            if wanted_at is not None and within is not None:
                curve = solver.interpolation_cls(t0=now.begin, t1=now.end, **dense)
                until = jnp.where(kept, now.end, -1)
                slot, within = _interpolated(equations, curve, wanted_at, until, slot, within)
            if reached is not None:
                reached = _put(reached, kept, before.accepted, now.end)
            # The last step is cut to fit, so its shortness says nothing about the next.
            length = jnp.maximum(span * (end - begin), before.step * (kept & (now.end >= 1)))
            accepted, tried = before.accepted + kept, before.tried + live
            ok = (end - begin > 1e-15) & (accepted <= most) & (tried <= 2 * most)
            after = _Progress(
                jnp.where(kept, y, before.y),
                jnp.where(live, length, before.step),
                accepted,
                tried,
                before.ok & (ok | ~live),
                reached,
            )
            return _Crossing(
                after,
                jnp.where(kept, begin, now.begin),
                _up_to_the_end(begin, end, kept),
                jax.tree.map(lambda new, old: jnp.where(kept, new, old), state, now.solver),
                control,
                slot,
                within,
            )

        y = equations.restart(run.y, segment.fires)
        first = 1 / jnp.clip(jnp.ceil(span / run.step - 0.01), 1, 1e9)
        end, control = controller.init(term, zero, one, y, first, segment, solver.func, order)
        start = _Crossing(
            run._replace(y=y),
            zero,
            jnp.asarray(end),
            solver.init(term, zero, end, y, segment),
            control,
            jnp.zeros((), int),
            None
            if shares is None
            else equations.split(jnp.zeros((shares.shape[1] + 1, *y.shape), y.dtype)),
        )
        last = jax.lax.while_loop(lambda now: largest_in_batch(unfinished(now)), step, start)
        after = last.run._replace(ok=last.run.ok & jnp.all(jnp.isfinite(last.run.y)))
        within = jax.tree.map(lambda rows: rows[:-1], last.within)
        return after, (after.y, within, after.accepted - run.accepted)

    none, buffer = jnp.zeros((), int), jnp.ones(most + 1, y0.dtype) if record else None
    start = _Progress(y0, jnp.max(segments.length) / 32, none, none, jnp.asarray(True), buffer)
    last, (ends, within, steps) = jax.lax.scan(cross, start, (segments, shares))
    return Integrated(ends, within, last.ok, steps, last.reached)


def _put(rows: Array, wanted: Array, place: Array, row: Array) -> Array:
    """Write a row if it is `wanted`, and else into the spare last one. That copies nothing."""
    return jax.lax.dynamic_update_index_in_dim(
        rows, row, jnp.where(wanted, place, len(rows) - 1), 0
    )


def _up_to_the_end(begin: Array, end: Array, kept: Array) -> Array:
    """A step that would leave a sliver goes all the way; after a rejection, halfway."""
    sliver = 100 * jnp.finfo(end.dtype).eps
    return jnp.where(end > 1 - sliver, jnp.where(kept, 1, (begin + 1) / 2), end)


def _interpolated(
    equations: Equations,
    curve: diffrax.AbstractLocalInterpolation,
    wanted_at: Array,
    until: Array,
    slot: Array,
    within: Within,
) -> tuple[Array, Within]:
    """Fill the slots from `slot` on, as far as a step reached."""
    slots = len(wanted_at)

    def is_due(slot: Array) -> Array:
        return (slot < slots) & (jnp.minimum(wanted_at[jnp.minimum(slot, slots - 1)], 1) <= until)

    def fill(carry: tuple[Array, Within]) -> tuple[Array, Within]:
        slot, (states, counts) = carry
        due = is_due(slot)
        state, count = equations.split(curve.evaluate(wanted_at[jnp.minimum(slot, slots - 1)]))
        return slot + due, (_put(states, due, slot, state), _put(counts, due, slot, count))

    return jax.lax.while_loop(lambda c: largest_in_batch(is_due(c[0])), fill, (slot, within))
