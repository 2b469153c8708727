"""Error-controlled integration by diffrax, one segment after another."""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import optimistix
from jax import Array

from .timeline import Segments


class Solved(NamedTuple):
    ends: Array  # the solver's state at the end of each segment
    within: tuple[Array, Array] | None  # at each slot: the system's state, and the counters
    ok: Array
    steps: Array  # accepted steps in each segment
    reached: Array | None  # the share of its segment that each step reached, if recorded
    solver_state: Any


class _Carry(NamedTuple):
    """What one segment hands to the next."""

    y: Array
    step: Array  # the length that the next step should have
    used: Array  # steps so far
    ok: Array
    reached: Array | None
    solver_state: Any


class _Controller(diffrax.PIDController):
    """Hands the step that it would take next from one segment to the following one.

    It holds its own first step: given to `diffeqsolve`, that would be checked by a host callback.
    """

    first: Any = None

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, *rest: Any) -> Any:
        end, state = super().init(terms, t0, t1, y0, self.first, *rest)
        return end, (state, self.first)

    def adapt_step_size(self, t0: Any, t1: Any, *rest: Any) -> Any:
        state, wanted = rest[-1]
        given: Any = (*rest[:-1], state)
        kept, start, end, jumped, state, result = super().adapt_step_size(t0, t1, *given)
        # The last step is cut to fit, so its shortness says nothing about the next.
        wanted = jnp.maximum(end - start, jnp.where(kept & (t1 >= 1), wanted, 0))
        return kept, start, end, jumped, (state, wanted), result


def capacity(max_steps: int, segments: int) -> int:
    """Each segment takes a step at least, and those are not held against `max_steps`."""
    return max_steps + segments


def integrate(
    equations: Any,
    y0: Array,
    segments: Segments,
    solver: diffrax.AbstractSolver,
    rtol: float,
    atol: Array,
    max_steps: int,
    *,
    longest: Any = jnp.inf,
    record: bool = False,
    shares: Array | None = None,
    solver_state: Any = None,
) -> Solved:
    """Solve over each segment, with its time rescaled to [0, 1].

    Arrays may carry a trailing batch axis. The batch then shares its steps, and the max norm
    holds every member to the tolerance. A `solver_state` is carried across segments. With `shares`
    (segment, slot), results are also interpolated at those.
    """
    count = len(segments.start)
    # Recording costs a buffer for each segment, so with many segments each gets less.
    most = min(max_steps, max(32, max_steps // 16, 16 * max_steps // count))
    keeps_state = solver_state is not None

    @jax.jit  # Traced once, though diffrax asks several times.
    def field(s: Any, y: Array, segment: Segments) -> Array:
        time = segment.start + s * segment.length
        return segment.length * equations.field(y, time, segment.phases)

    def cross(carry: _Carry, part: tuple[Segments, Array | None]) -> tuple[_Carry, Any]:
        (y, step, used, ok, reached, kept), (segment, wanted_at) = carry, part
        saves = [diffrax.SubSaveAt(t1=True)]
        if record:
            saves.append(diffrax.SubSaveAt(steps=True, fn=lambda *_: None))
        if wanted_at is not None:  # After a failure the segment is empty, and so must these be.
            at = jnp.where(ok, wanted_at, 0)
            saves.append(diffrax.SubSaveAt(ts=at, fn=lambda _t, y, _args: equations.split(y)))
        span = jnp.maximum(jnp.max(segment.length), jnp.finfo(y.dtype).tiny ** 0.5)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            solver,
            t0=jnp.zeros((), y.dtype),
            t1=jnp.where(ok, 1, 0).astype(y.dtype),
            dt0=None,
            y0=equations.restart(y, segment.fires),
            args=segment,
            saveat=diffrax.SaveAt(subs=saves, solver_state=keeps_state, controller_state=True),
            stepsize_controller=_Controller(
                first=1 / jnp.clip(jnp.ceil(span / step - 0.01), 1, 1e9),
                rtol=rtol,
                atol=atol,
                norm=optimistix.max_norm,
                dtmin=1e-15,
                dtmax=jnp.minimum(longest / span, 1),
                force_dtmin=False,
            ),
            adjoint=diffrax.ForwardMode(),
            max_steps=most,
            throw=False,
            solver_state=kept,
        )
        y, steps = solution.ys[0][0], solution.stats["num_accepted_steps"]
        if reached is not None:
            reached = jax.lax.dynamic_update_slice(reached, solution.ts[1][:most], (used,))
        wanted = span * solution.controller_state[1]  # type: ignore[index]
        step = jnp.where(steps > 1, wanted, jnp.maximum(step, wanted))
        used += steps
        ok &= (solution.result == diffrax.RESULTS.successful) & jnp.all(jnp.isfinite(y))
        ok &= used <= capacity(max_steps, count)
        within = None if wanted_at is None else solution.ys[-1]
        return _Carry(y, step, used, ok, reached, solution.solver_state), (y, within, steps)

    buffer = jnp.ones(capacity(max_steps, count) + most, y0.dtype) if record else None
    first = jnp.max(segments.length) / 32
    start = _Carry(y0, first, jnp.zeros((), int), jnp.asarray(True), buffer, solver_state)
    last, (ends, within, steps) = jax.lax.scan(cross, start, (segments, shares))
    return Solved(ends, within, last.ok, steps, last.reached, last.solver_state)
