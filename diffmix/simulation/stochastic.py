"""Chance in small groups: the model's flows as random events."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from ..core.arrays import is_concrete, or_nan, ratio
from ..core.compiled import compiled
from ..core.errors import DiffmixError, SolveError, as_seed, finite, whole
from ..core.types import Times
from ..model import rates
from ..model.changes import Curve, Ramp, Season
from ..model.model import Model, require_model
from ..system import counters
from ..system.coupled import system_of
from ..system.transfers import Transfer
from ..system.watches import watches_of
from .equations import FAILED, OUT_OF_RANGE, RULE_NOT_MET, SOLVED, Equations
from .rest import starting_state
from .run import Run
from .simulate import NO_EQUILIBRIUM, as_times, warn_about_start
from .timeline import Segments, pulses_of, timeline

_MAX_EVENTS = 10_000_000


def simulate_stochastic(
    model: Model, times: Times, *, runs: int | None = None, seed: int = 0, step: float | None = None
) -> Run:
    """Simulate whole people, event by event (Gillespie's method). `runs` adds a leading axis.

    The cost grows with the number of events. For a large population give `step`: events are then
    drawn in Poisson batches of that length, with a bias of the order of the step. Rates that follow
    time are refreshed at least 200 times over a ramp, a season or a curve, and a formula of time
    2,000 times over the run.

    Args:
        model: a `Model`.
        times: increasing times of the model.
        runs: how many.
        seed: the same seed gives the same result.
        step: the length of a batch of events.

    Examples:
        >>> dm.simulate_stochastic(model, [0, 1, 2], runs=5)["I"]
    """
    require_model(model)
    if model.couples is not None:
        raise DiffmixError("simulate_stochastic does not support couples. Use simulate.")
    grid, count = as_times(times, model), whole("runs", 1 if runs is None else runs, 1, 10**7)
    if count * grid.size * len(model.groups) * len(model.disease.compartments) > 5 * 10**8:
        raise DiffmixError(f"{count:,} runs at {grid.size:,} times are too many. Ask for fewer.")
    if is_concrete(model) and not model.starts_endemic:
        given = np.asarray(model.given_state())
        if np.any((np.abs(given - np.round(given)) > 1e-6) & (given < 20)):
            raise DiffmixError("a stochastic run counts whole people: round size and initial.")
    leap = None if step is None else jnp.asarray(finite("step", step, 0))
    batch, excess = _runs(model, grid, jnp.asarray(as_seed(seed)), count, leap)
    if is_concrete(batch.status):
        _require_solved(model, np.asarray(batch.status), np.asarray(excess))
        warn_about_start(model, grid[0], batch.states[0, 0])
    if runs is None:
        return jax.tree.map(lambda x: x[0] if eqx.is_array(x) else x, batch)
    return batch


def _require_solved(model: Model, status: np.ndarray, excess: np.ndarray) -> None:
    if np.any(excess > 0):
        raise SolveError(
            f"in a stochastic run, {watches_of(model)[excess.max(axis=0).argmax()].message}."
        )
    if np.any(status == RULE_NOT_MET):
        raise SolveError(
            "in a stochastic run, the mixing rule cannot be met as group sizes change."
        )
    if np.any(status != SOLVED):
        start = f" Or {NO_EQUILIBRIUM}" if model.starts_endemic else ""
        raise SolveError(
            f"a stochastic run needed over {_MAX_EVENTS:,} events between two times. For a large "
            f"population, give step.{start}"
        )


def _ends(transfers: list[Transfer], shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """For each event, the flat positions that it empties and fills. One past the state is outside."""
    n, sources, targets = shape[1], [], []
    outside = np.full(n, shape[0] * n)
    for transfer in transfers:
        route = np.arange(n) if transfer.route is None else transfer.route.destination
        sources.append(outside if transfer.source is None else transfer.source * n + np.arange(n))
        arrival = outside if transfer.target is None else transfer.target * n + route
        targets.append(np.where(route >= 0, arrival, outside))
    return np.concatenate(sources), np.concatenate(targets)


def _longest_wait(equations: Equations, times: Array) -> Array:
    """How long rates may be held before they are worked out anew."""
    changes = equations.system.model.changes.values()
    spans = [c.duration for c in changes if isinstance(c, Ramp)]
    spans += [c.period for c in changes if isinstance(c, Season)]
    spans += [c.times[-1] - c.times[0] for c in changes if isinstance(c, Curve)]
    if equations.reads_time:
        spans.append((times[-1] - times[0]) / 10)
    return jnp.min(jnp.array([jnp.inf, *spans])) / 200


class _Progress(NamedTuple):
    people: Array  # flat, with one more place for the world outside
    counts: Array  # the solver's other rows: counters, then anything out of range
    elapsed: Array
    key: Array
    events: Array


@compiled
def _runs(
    model: Model, times: Array, seed: Array, count: int, leap: Array | None
) -> tuple[Run, Array]:
    system = system_of(model)
    equations = Equations(system, counters.all_counters(model), itemized=True)
    first = jnp.round(starting_state(system))
    segments, saved = timeline(system.model, times)
    source, target = _ends(system.transfers(first, ration=False), first.shape)
    longest = _longest_wait(equations, times)

    def fire(rates: Array, people: Array, span: Array, key: Array) -> tuple[Array, Array]:
        """How often each event happens next, and the time that passes, up to `span`."""
        if leap is None:
            draws, total = jax.random.uniform(key, (2,)), jnp.cumsum(rates)
            wait = jnp.where(total[-1] > 0, -jnp.log1p(-draws[0]) / total[-1], jnp.inf)
            chosen = jnp.argmax(total > draws[1] * total[-1])
            fired = (jnp.arange(rates.size) == chosen) & (wait < span)
            return fired.astype(people.dtype), jnp.minimum(wait, span)
        span = jnp.minimum(leap, span)
        fired = jax.random.poisson(key, rates * span).astype(people.dtype)
        # Where more would leave than there are, the events share the people out.
        asked = jnp.zeros_like(people).at[source].add(fired)
        allowed = jnp.where(asked > people, ratio(people, asked), 1).at[-1].set(1)
        return jnp.floor(fired * allowed[source] + 1e-9), span

    def cross(carry: PyTree, segment: Segments) -> tuple[PyTree, tuple[Array, Array]]:
        state, key = carry
        for pulse, fires in zip(pulses_of(system.model), segment.fires, strict=True):
            key, use = jax.random.split(key)
            a, b = system.rows([pulse.source, pulse.target])
            moved = jax.random.binomial(use, state[a], model.by_group(pulse.share)) * fires
            state = state.at[a].add(-moved).at[b].add(moved)

        def advance(so_far: _Progress) -> _Progress:
            now = system.at(segment.start + so_far.elapsed, segment.phases)
            state = so_far.people[:-1].reshape(first.shape)
            transfers = now.transfers(state, ration=False)
            rates = jnp.concatenate([transfer.amount for transfer in transfers])
            key, use = jax.random.split(so_far.key)
            span = jnp.minimum(segment.length - so_far.elapsed, longest)
            fired, span = fire(rates, so_far.people, span, use)
            each = zip(transfers, fired.reshape(len(transfers), -1), strict=True)
            happened = [transfer._replace(amount=number) for transfer, number in each]
            # Flows count as they happen; people count for the time that passes.
            rows = [
                counters.amount(now, formula, state, happened)
                * (1 if counters.counts_flows(model, formula) else span)
                for formula in counters.all_counters(model)
            ]
            rows += equations.flags(now, state)
            return _Progress(
                so_far.people.at[source].add(-fired).at[target].add(fired),
                so_far.counts + jnp.stack(rows),
                so_far.elapsed + span,
                key,
                jnp.where(jnp.isfinite(jnp.sum(rates)), so_far.events + 1, _MAX_EVENTS),
            )

        def unfinished(so_far: _Progress) -> Array:
            return (so_far.elapsed < segment.length * (1 - 1e-12)) & (so_far.events < _MAX_EVENTS)

        none = equations.stack(first)[len(first) :]
        start = _Progress(jnp.append(state, 0), 0 * none, 0 * segment.length, key, jnp.asarray(0))
        end = jax.lax.while_loop(unfinished, advance, start)
        state = end.people[:-1].reshape(first.shape)
        return (state, end.key), (jnp.concatenate([state, end.counts]), end.events < _MAX_EVENTS)

    def one(key: Array) -> tuple[Run, Array]:
        ends, done = jax.lax.scan(cross, (first, key), segments)[1]
        people, counts, status, excess = equations.collect(first, ends, saved)
        status = jnp.where(rates.are_valid(system.model), status, OUT_OF_RANGE)
        status = jnp.where(done.all(), status, FAILED)
        ok = status == SOLVED
        return Run(model, times, or_nan(ok, people), or_nan(ok, counts), status), excess.max(axis=0)

    return eqx.filter_vmap(one)(jax.random.split(jax.random.key(seed), count))
