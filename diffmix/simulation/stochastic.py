"""Chance in small groups: the model's flows as random events."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import is_concrete, nonnegative, or_nan, ratio
from ..core.errors import DiffmixError, SolveError, as_seed, finite, whole
from ..model.changes import Pulse, Ramp, Season
from ..model.dynamics import counts_as, flow_names, transfers
from ..model.model import Model, require_model
from .rest import starting_state
from .run import FAILED, SOLVED, Run
from .simulate import as_times
from .system import Segments, System, timeline

_MAX_EVENTS = 10_000_000


def simulate_stochastic(
    model: Model, times: Any, *, runs: int | None = None, seed: int = 0, step: float | None = None
) -> Run:
    """Simulate whole people, event by event (Gillespie's method). `runs` adds a leading axis.

    The cost grows with the number of events. For a large population give `step`: events are then
    drawn in Poisson batches of that length, with a bias of the order of the step. Under a ramp or
    a season, rates are refreshed at least 200 times over its duration or period.
    """
    require_model(model)
    grid, count = as_times(times, model), whole("runs", 1 if runs is None else runs, 1, 10**7)
    if count * grid.size * len(model.groups) * len(model.disease.compartments) > 5 * 10**8:
        raise DiffmixError(f"{count:,} runs at {grid.size:,} times are too many. Ask for fewer.")
    if is_concrete(model) and not model.starts_endemic:
        given = np.asarray(model.given_state())
        if np.any((np.abs(given - np.round(given)) > 1e-6) & (given < 20)):
            raise DiffmixError("a stochastic run counts whole people: round size and initial.")
    leap = None if step is None else jnp.asarray(finite("step", step, 0))
    batch = _runs(model, grid, jnp.asarray(as_seed(seed)), count, leap)
    if is_concrete(batch.status) and np.any(np.asarray(batch.status) != SOLVED):
        raise SolveError(
            f"a stochastic run needed over {_MAX_EVENTS:,} events between two times, or met a "
            "negative rate. For a large population, give step."
        )
    if runs is None:
        return jax.tree.map(lambda x: x[0] if eqx.is_array(x) else x, batch)
    return batch


def _events(model: Model, state: Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each event, the flat positions that it empties and fills, and the flows it counts in.

    The position one past the state stands for the world outside.
    """
    n, sources, targets, counted = state.shape[1], [], [], []
    for move in transfers(model, state):
        route = np.arange(n) if move.route is None else move.route
        outside = np.full(n, state.size)
        sources.append(outside if move.source is None else move.source * n + np.arange(n))
        arrival = outside if move.target is None else move.target * n + route
        targets.append(np.where(route >= 0, arrival, outside))
        counted.append([counts_as(move, name) for name in flow_names(model)])
    return np.concatenate(sources), np.concatenate(targets), np.array(counted, float).T


@eqx.filter_jit
def _runs(model: Model, times: Array, seed: Array, count: int, leap: Array | None) -> Run:
    first = jnp.round(starting_state(model, times[0]))
    segments, saved = timeline(model, times)
    source, target, counted = _events(model, first)
    names, changes = model.disease.compartments, model.changes.values()
    spans = [c.duration for c in changes if isinstance(c, Ramp)]
    spans += [c.period for c in changes if isinstance(c, Season)]
    refresh = jnp.min(jnp.array([jnp.inf, *spans])) / 200

    def cross(carry: tuple[Array, Array], segment: Segments) -> Any:
        state, key = carry
        pulses = [change for change in changes if isinstance(change, Pulse)]
        for pulse, fires in zip(pulses, segment.fires, strict=True):
            key, use = jax.random.split(key)
            a, b = names.index(pulse.source), names.index(pulse.target)
            moved = jax.random.binomial(use, state[a], model.by_group(pulse.share)) * fires
            state = state.at[a].add(-moved).at[b].add(moved)

        def advance(carry: Any) -> Any:
            people, tally, elapsed, key, events = carry
            now = model.in_phase(segment.start + elapsed, segment.phases)
            moves = transfers(now, people[:-1].reshape(first.shape))
            rates = jnp.concatenate([move.amount for move in moves])
            valid = jnp.all(rates >= 0)
            rates = jnp.where((people[source] > 0) | (source == first.size), rates, 0)
            key, use = jax.random.split(key)
            room = jnp.minimum(segment.length - elapsed, refresh)
            if leap is None:
                draws, total = jax.random.uniform(use, (2,)), jnp.cumsum(rates)
                wait = jnp.where(total[-1] > 0, -jnp.log1p(-draws[0]) / total[-1], jnp.inf)
                chosen = jnp.argmax(total > draws[1] * total[-1])
                fired = ((jnp.arange(rates.size) == chosen) & (wait < room)).astype(people.dtype)
                room = jnp.minimum(wait, room)
            else:
                room = jnp.minimum(leap, room)
                fired = jax.random.poisson(use, nonnegative(rates) * room).astype(people.dtype)
                asked = jnp.zeros_like(people).at[source].add(fired)
                allowed = jnp.where(asked > people, ratio(people, asked), 1).at[-1].set(1)
                fired = jnp.floor(fired * allowed[source] + 1e-9)
            people = people.at[source].add(-fired).at[target].add(fired)
            events = jnp.where(valid, events + 1, _MAX_EVENTS)
            return people, tally + fired, elapsed + room, key, events

        start = (jnp.append(state, 0), jnp.zeros(source.size), 0 * segment.length, key, 0)
        people, tally, _, key, events = jax.lax.while_loop(
            lambda c: (c[2] < segment.length * (1 - 1e-12)) & (c[4] < _MAX_EVENTS), advance, start
        )
        state = people[:-1].reshape(first.shape)
        end = jnp.concatenate([state, counted @ tally.reshape(-1, first.shape[1])])
        return (state, key), (end, events < _MAX_EVENTS)

    def one(key: Array) -> Run:
        _, (ends, done) = jax.lax.scan(cross, (first, key), segments)
        states, counts, _ = System(model, flow_names(model)).collect(first, ends, saved)
        ok = done.all()
        status = jnp.where(ok, SOLVED, FAILED)
        return Run(model, times, or_nan(ok, states), or_nan(ok, counts), status)

    return eqx.filter_vmap(one)(jax.random.split(jax.random.key(seed), count))
