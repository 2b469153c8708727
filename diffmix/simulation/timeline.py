"""A run as a row of smooth segments, between the output times and the changes' breakpoints."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import nonnegative, ratio
from ..model.changes import TIE, Pulse
from ..model.model import Model

_CHUNKS, _MOST_SLOTS = 12, 48


class Segments(NamedTuple):
    """Stretches of time between one output time or breakpoint and the next."""

    start: Array
    length: Array
    phases: tuple[Array, ...]  # for each change, how many of its breakpoints have passed
    fires: tuple[Array, ...]  # for each pulse, whether it happens as the segment starts


def pulses_of(model: Model) -> list[Pulse]:
    return [change for change in model.changes.values() if isinstance(change, Pulse)]


def timeline(model: Model, times: Array) -> tuple[Segments, Array | None]:
    """The segments, and the one that ends at each output time (None if they are all of them).

    An event comes before an output at the same time. So with pulses, even the first time is the
    end of a segment, whose length is 0.
    """
    changes = model.changes.values()
    breaks = [change.breakpoints() for change in changes]
    if not sum(b.size for b in breaks):
        phases = tuple(jnp.zeros(times.size - 1, int) for _ in changes)
        return Segments(times[:-1], jnp.diff(times), phases, ()), None
    outputs = times if pulses_of(model) else times[1:]
    points = jnp.concatenate([times[:1], *breaks, outputs])
    keys = jnp.concatenate(
        [jnp.full(1, -jnp.inf, times.dtype), *(b - TIE for b in breaks), outputs]
    )
    order = jnp.argsort(keys, stable=True)
    rank = jnp.argsort(order)
    knots = jnp.where(points < times[0], times[0], jnp.where(points > times[-1], times[-1], points))
    knots, index = knots[order], jnp.arange(points.size - 1)
    # An event that is a rounding error late is moved onto its output time.
    knots += jax.lax.stop_gradient(
        jax.lax.cummin(jax.lax.stop_gradient(knots), reverse=True) - knots
    )
    passed, fires, first = [], [], 1
    for change, own in zip(changes, breaks, strict=True):
        ranks = rank[first : first + own.size]
        passed.append(jnp.cumsum(jnp.zeros(points.size, int).at[ranks].add(1))[:-1])
        if isinstance(change, Pulse):
            fires.append((index == ranks[0]) & (change.time >= times[0] - TIE))
        first += own.size
    return Segments(knots[:-1], jnp.diff(knots), tuple(passed), tuple(fires)), rank[first:] - 1


class Chunked(NamedTuple):
    """A timeline that stops at only some output times, and reads the rest off its steps."""

    segments: Segments
    shares: Array  # (segment, slot): how far through it each output lies; spare slots are at 1
    saved: Array  # for each output time, as `timeline` gives them, its place among all slots


def slots_for(times: int) -> int:
    """How many output times a segment holds. Counts restart with each, which keeps them exact."""
    return min(-(-(times - 1) // _CHUNKS), _MOST_SLOTS)


def chunked(model: Model, times: Array) -> Chunked:
    slots, later = slots_for(times.size), np.arange(1, times.size)
    stops = np.unique(np.append(np.arange(0, times.size, slots), times.size - 1))
    segments, closing = timeline(model, times[stops])
    if closing is None:
        outputs = np.minimum(stops[:-1, None] + 1 + np.arange(slots), times.size - 1)
        shares = (times[outputs] - segments.start[:, None]) / segments.length[:, None]
        return Chunked(
            segments, jnp.where(outputs == stops[1:, None], 1, shares), jnp.asarray(later - 1)
        )
    at_start, closing = closing[: len(closing) + 1 - len(stops)], closing[1 - len(stops) :]
    inner = np.setdiff1d(later, stops)
    segment = jnp.searchsorted(segments.start, times[inner] + TIE, side="right") - 1
    segment = jnp.minimum(segment, closing[inner // slots])
    slot = jnp.arange(inner.size) - jnp.searchsorted(segment, segment)
    share = nonnegative(ratio(times[inner] - segments.start[segment], segments.length[segment]))
    shares = jnp.ones((len(segments.start), slots), times.dtype).at[segment, slot].set(share)
    saved = jnp.zeros(later.size, int).at[inner - 1].set(segment * slots + slot)
    saved = saved.at[stops[1:] - 1].set((closing + 1) * slots - 1)
    return Chunked(segments, shares, jnp.concatenate([(at_start + 1) * slots - 1, saved]))
