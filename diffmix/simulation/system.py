"""A model as a solver sees it: a timeline of smooth segments, and a field on each.

The solver's state stacks the compartments over one counter for each flow that is asked for.
Counters restart with each segment, so a count stays exact however small it is beside the total.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..core.arrays import nonnegative
from ..mixing.base import shortfalls
from ..model.changes import Pulse
from ..model.dynamics import counts_as, force_of_infection, net_change, transfers
from ..model.model import Model


class Segments(NamedTuple):
    """Stretches of time between one output time or breakpoint and the next."""

    start: Array
    length: Array
    phases: tuple[Array, ...]  # for each change, how many of its breakpoints have passed
    fires: tuple[Array, ...]  # for each pulse, whether it happens as the segment starts


def timeline(model: Model, times: Array) -> tuple[Segments, Array | None]:
    """The segments, and the one that ends at each of times[1:] (None if they are the same)."""
    changes = model.changes.values()
    breaks = [change.breakpoints() for change in changes]
    if not sum(b.size for b in breaks):
        phases = tuple(jnp.zeros(times.size - 1, int) for _ in changes)
        return Segments(times[:-1], jnp.diff(times), phases, ()), None
    points = jnp.concatenate([times[:1], *breaks, times[1:]])
    # At a tie a breakpoint comes before an output time, but the start comes before all.
    order = jnp.argsort(points.at[0].set(-jnp.inf), stable=True)
    rank = jnp.argsort(order)
    knots = jnp.where(points < times[0], times[0], jnp.where(points > times[-1], times[-1], points))
    knots, index = knots[order], jnp.arange(points.size - 1)
    passed, fires, first = [], [], 1
    for change, own in zip(changes, breaks, strict=True):
        ranks = rank[first : first + own.size]
        passed.append(jnp.cumsum(jnp.zeros(points.size, int).at[ranks].add(1))[:-1])
        if isinstance(change, Pulse):
            fires.append((index == ranks[0]) & (change.time >= times[0]))
        first += own.size
    return Segments(knots[:-1], jnp.diff(knots), tuple(passed), tuple(fires)), rank[first:] - 1


class System(eqx.Module):
    model: Model
    flows: tuple[str, ...] = eqx.field(static=True)

    @property
    def compartments(self) -> int:
        return len(self.model.disease.compartments)

    def stack(self, state: Array) -> Array:
        """The solver's state for these people. A last row adds up any shortfall of the rule."""
        watched = jax.eval_shape(
            lambda: [x for _, x in shortfalls(self.model.mixing, self.model.census(state))]
        )
        return jnp.pad(state, ((0, len(self.flows) + bool(watched)), (0, 0)))

    def field(self, y: Array, time: Array, phases: tuple[Array, ...]) -> Array:
        model, state = self.model.in_phase(time, phases), y[: self.compartments]
        census = model.census(state)
        moves = transfers(model, state, force_of_infection(model, state, census))
        counted = [[m.amount for m in moves if counts_as(m, name)] for name in self.flows]
        counted.append([missing for _, missing in shortfalls(model.mixing, census)])
        totals = [functools.reduce(jnp.add, terms) for terms in counted if terms]
        return jnp.stack(net_change(moves, state) + totals)

    def restart(self, y: Array, fires: tuple[Array, ...]) -> Array:
        """Enter a segment: empty the counters, and let any pulse move its people."""
        names = self.model.disease.compartments
        y = jnp.where((jnp.arange(len(y)) < len(names))[:, None], y, 0)
        pulses = [change for change in self.model.changes.values() if isinstance(change, Pulse)]
        for pulse, now in zip(pulses, fires, strict=True):
            sign = jnp.array([(k == pulse.target) - (k == pulse.source) for k in names], y.dtype)
            moved = jnp.where(now, pulse.share * y[names.index(pulse.source)], 0)
            y = y + jnp.pad(sign, (0, len(y) - len(names)))[:, None] * moved[None, :]
        return y

    def collect(self, first: Array, ends: Array, saved: Array | None) -> tuple[Array, Array, Any]:
        """States at the output times, counts between them, and whether the rule was met."""
        people, counts = ends[:, : self.compartments], ends[:, self.compartments :]
        if saved is not None:
            interval = jnp.searchsorted(saved, jnp.arange(len(ends)), method="sort")
            people, counts = people[saved], jax.ops.segment_sum(counts, interval, len(saved))
        met = ~jnp.any(jnp.abs(counts[:, len(self.flows) :]) > 0)
        states = jnp.concatenate([first[None], people])
        return nonnegative(states), nonnegative(counts[:, : len(self.flows)]), met


def absolute_tolerance(model: Model, state: Array, rtol: float) -> Array:
    """Far below the smallest number that matters: the smallest group, or the first cases."""
    names = model.disease.compartments
    seed = sum(jnp.sum(state[names.index(name)]) for name in model.disease.infected)
    scales = jnp.append(state.sum(axis=0), seed)
    smallest = jnp.min(jnp.where(scales > 0, scales, jnp.max(model.population.size)))
    return jax.lax.stop_gradient(jnp.maximum(1e-6 * rtol * smallest, jnp.finfo(state.dtype).tiny))
