"""A system as a solver sees it: one array, and a field on each segment.

The array stacks the system's state over one row for each counter that is asked for, and over rows
that add up anything out of range. Counters restart with each segment, so a count stays exact
however small it is beside the total.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..core.arrays import AnyArray, nonnegative, outer
from ..system import counters, states
from ..system.counters import PULSED, CausedBy, Counter, Discounted
from ..system.system import System
from ..system.watches import watches_of
from .timeline import pulses_of

SOLVED, FAILED, RULE_NOT_MET, BAD_TIMES, OUT_OF_RANGE = range(5)


class Discount(NamedTuple):
    rate: AnyArray
    since: AnyArray


class Collected(NamedTuple):
    states: Array  # (time, row, group)
    counts: Array  # (interval, counter, group)
    status: Array
    excess: Array  # (segment, row of watches)


class Equations(eqx.Module):
    system: System
    counters: tuple[Counter, ...] = eqx.field(static=True)
    discount: Discount | None = None
    itemized: bool = eqx.field(static=True, default=False)  # whether each watch has its own row

    @property
    def state_rows(self) -> int:
        return states.rows_of(self.system.model)

    @property
    def reads_time(self) -> bool:
        """Whether any formula in the field follows the time, those of the counters included."""
        model = self.system.model
        counted = any(counters.reads_time(model, counter) for counter in self.counters)
        return model.stopped_at is None and (model.reads_time or counted)

    @property
    def _rule_rows(self) -> int:
        return int(any(hasattr(rule, "remainder") for rule in self.system.model.rules))

    def stack(self, state: Array) -> Array:
        """The solver's array for a state of the system."""
        watches = len(watches_of(self.system.model))
        more = (
            len(self.counters) + self._rule_rows + (watches if self.itemized else min(watches, 1))
        )
        return jnp.pad(state, ((0, more), (0, 0)))

    def field(self, y: Array, time: Array, phases: tuple[Array, ...]) -> Array:
        now, state = self.system.at(time, phases), y[: self.state_rows]
        transfers = now.transfers(state)
        rows = []
        if any(isinstance(counter, CausedBy) for counter in self.counters):
            caused, uncaused = counters.by_cause(now, state, transfers)
        for counter in self.counters:
            if isinstance(counter, CausedBy):
                rows.append(uncaused if counter.group is None else caused[counter.group])
            elif isinstance(counter, Discounted):
                assert self.discount is not None
                worth = jnp.exp(-self.discount.rate * (time - self.discount.since))
                rows.append(worth * counters.amount(now, counter.counter, state, transfers))
            else:
                rows.append(counters.amount(now, counter, state, transfers))
        more = [row[None] for row in rows + self.flags(now, state)]
        return jnp.concatenate([now.change(state, transfers), *more])

    def flags(self, now: System, state: Array) -> list[Array]:
        """The last rows: any shortfall of the mixing rule, then whatever else is out of range."""
        rows = [functools.reduce(jnp.add, now.shortfalls(state))] if self._rule_rows else []
        excess = [watch.excess(now, state) for watch in watches_of(self.system.model)]
        rows += excess if self.itemized or not excess else [functools.reduce(jnp.add, excess)]
        return [jax.lax.stop_gradient(row) for row in rows]

    def restart(self, y: Array, fires: tuple[Array, ...]) -> Array:
        """Enter a segment: empty the counters, and let any pulse move its people."""
        system, position = self.system, jnp.arange(len(y))[:, None]
        model, y = system.model, jnp.where(position < self.state_rows, y, 0)
        unit = jnp.eye(len(model.disease.compartments), dtype=y.dtype)
        for pulse, now in zip(pulses_of(model), fires, strict=True):
            source, target = system.rows([pulse.source, pulse.target])
            state, rest = y[: self.state_rows], y[self.state_rows :]
            share, infected = model.by_group(jnp.where(now, pulse.share, 0)), model.disease.infected
            if (
                PULSED in self.counters
                and pulse.target in infected
                and pulse.source not in infected
            ):
                rest = rest.at[self.counters.index(PULSED)].add(
                    share * system.people(state)[source]
                )
            moving = outer(unit[target] - unit[source], unit[source])[..., None] * share[None, None]
            y = jnp.concatenate([states.for_each_person(unit[..., None] + moving, state), rest])
        return y

    def split(self, y: Array) -> tuple[Array, Array]:
        """The state and the counters. Apart, whichever of them nobody reads costs nothing."""
        rows = self.state_rows
        return y[..., :rows, :], y[..., rows : rows + len(self.counters), :]

    def collect(
        self,
        first: Array,
        ends: Array,
        saved: Array | None,
        within: tuple[Array, Array] | None = None,
    ) -> Collected:
        """What a run reports, from the solver's array at the end of each segment, or `within` each."""
        kept, counts = self.split(ends)
        flags = jnp.abs(ends[:, self.state_rows + len(self.counters) :]).max(axis=-1)
        shortfall, excess = jnp.split(flags, [self._rule_rows], axis=1)
        unmet = jnp.any(shortfall > 0) | jnp.any(self.system.unsurveyed(self.system.people(kept)))
        status = jnp.where(
            jnp.any(excess > 0), OUT_OF_RANGE, jnp.where(unmet, RULE_NOT_MET, SOLVED)
        )
        if within is not None:  # Counters run on through a segment; each slot takes what it added.
            kept, counts = within
            counts = jnp.diff(counts, axis=1, prepend=0)
            kept, counts = (
                x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]) for x in (kept, counts)
            )
        if saved is not None:
            after_pulses = bool(pulses_of(self.system.model))
            closing = saved[1:] if after_pulses else saved
            interval = jnp.searchsorted(closing, jnp.arange(len(kept)), method="sort")
            first = kept[saved[0]] if after_pulses else first
            kept, counts = kept[closing], jax.ops.segment_sum(counts, interval, len(closing))
        # Flows cannot be negative but by rounding. A formula of them, such as a saving, can.
        is_flow = jnp.array([c in self.system.model.flow_names for c in self.counters], bool)
        counts = jnp.where(is_flow[None, :, None], nonnegative(counts), counts)
        return Collected(nonnegative(jnp.concatenate([first[None], kept])), counts, status, excess)


def absolute_tolerance(system: System, state: Array, rtol: float) -> Array:
    """Far below the smallest number that matters: the smallest group, or the first cases."""
    model, state = system.model, system.people(state)
    living = state.sum(axis=0)
    seed = sum(jnp.sum(state[row]) for row in system.rows(model.disease.infected))
    seeds = [
        jnp.sum(p.share * living) for p in pulses_of(model) if p.target in model.disease.infected
    ]
    scales = jnp.append(living, jnp.stack([seed, *seeds]))
    smallest = jnp.min(jnp.where(scales > 0, scales, jnp.max(model.population.size)))
    least = jnp.finfo(state.dtype).tiny
    if system.rationed_flows():  # No step is short enough to empty a source more exactly.
        least = 0.1 * jnp.finfo(state.dtype).eps * jnp.sum(living)
    return jax.lax.stop_gradient(jnp.maximum(1e-6 * rtol * smallest, least))
