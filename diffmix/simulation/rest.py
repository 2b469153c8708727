"""States at rest: free of infection, and endemic. Both are differentiated implicitly.

Hold every rate per person as it is in some state, the force of infection too, and the people
settle into another state, which one linear solve gives. An equilibrium is a state that this leaves
as it is. It is sought in logarithms and from a high prevalence: the infection-free state then lies
at minus infinity, and cannot capture the search while there is an endemic one.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import krylov
from ..core.arrays import frozen, nonnegative, or_nan, precision, ratio
from ..model import rates
from ..model.flows import Infection
from ..model.model import State
from ..system.blocks import LinearFlows, joined_groups
from ..system.system import System
from ..system.transfers import inflow

_MOST_STEPS = 300
_LONGEST_MOVE = 8.0


class Rest(NamedTuple):
    state: State
    found: Array


def _rescaler(system: System) -> Callable[[State], State] | None:
    """If births follow the living, only shares rest; then what scales a state back to `size`."""
    model, disease = system.model, system.model.disease
    by_hand = [
        flow
        for flow in disease.flows
        if flow.source is None
        and flow.target not in (None, *disease.infection_roles.reservoirs)
        and rates.reads_people(model, flow)
    ]
    if model.population.births is None and not by_hand:
        return None
    family = np.zeros(len(model.labels), int)
    if model.population.births is None and not any("sum" in flow.rate for flow in by_hand):
        routes = [t.route for t in system.transfers(system.newborn()) if t.route is not None]
        family = joined_groups(routes, family.size, "weak")
    free = system.is_scale_free()

    def totals(state: State) -> Array:
        return jax.ops.segment_sum(state.sum(axis=0), family, int(family.max()) + 1)

    def rescaled(state: State) -> State:
        factor = ratio(totals(system.newborn()), totals(state))[family]
        return state * jnp.where(free, factor, 1)[None, :]

    return rescaled


def _settled(system: System, state: State, empty: Sequence[int]) -> Rest:
    """Where people come to rest at the rates of a state, with some rows held empty; and if they do."""
    rescaled = _rescaler(system)
    state = state if rescaled is None else rescaled(state)
    rows, flows = [row for row in range(len(state)) if row not in empty], system.model.disease.flows
    uninfected = set(system.rows(system.model.disease.infectious.keys())) <= set(empty)
    transfers = [
        # A rationed flow then empties its source in all but rounding.
        t._replace(rate=jnp.minimum(t.rate, 1e7 * system.haste))
        if t.flow in system.rationed_flows()
        else t
        for t in system.transfers(state, ration=False)
        if t.source not in empty and t.target not in empty
        if not (uninfected and t.flow is not None and isinstance(flows[t.flow], Infection))
    ]
    # In shares, a growing population dilutes every compartment, and a shrinking one swells it.
    growth = system.growth(transfers, state)
    dilution = nonnegative(jnp.asarray(growth))
    arrivals = [t for t in transfers if t.source is None]
    arriving = [inflow(arrivals, row, state[0]) + (dilution - growth) * state[row] for row in rows]
    # Two huge implicit Euler steps from `size`. Unlike a plain solve, they also find the right one
    # of the many resting states of a closed population.
    linear = LinearFlows(transfers, rows, system.leak + dilution)
    first = linear.solve(system.leak * system.newborn()[np.array(rows)] + jnp.stack(arriving))
    second = linear.solve(system.leak * first + jnp.stack(arriving))
    found = jnp.max(jnp.abs(second - first)) <= 1e-3 * jnp.max(second)
    people = dict(zip(rows, second, strict=True))
    after = jnp.stack([people.get(row, 0 * second[0]) for row in range(len(state))])
    if rescaled is not None:  # Births written as a flow must balance the deaths.
        found &= jnp.max(jnp.abs(rescaled(after) - after)) <= precision(1e-7) * jnp.max(after)
    return Rest(after, found)


class _Descent(NamedTuple):
    level: Array  # the logarithm of the state
    move: Array
    radius: Array
    damping: Array
    done: Array
    found: Array
    steps: Array


def _descend(gap: Callable[[Array], tuple[Array, Array]], level: Array) -> _Descent:
    """Follow the `gap` between a state and the next, by steps that turn into Newton's."""

    def step(now: _Descent) -> _Descent:
        value, slope, settled = jax.linearize(gap, now.level, has_aux=True)
        size = jnp.max(jnp.abs(value))
        tolerance = jnp.clip(size, precision(1e-4), 0.1)
        move, _ = krylov.solve(lambda v: now.damping * v - slope(v), value, tolerance)
        length = jnp.max(jnp.abs(move))
        # Just past a fold there is no root, and Newton's step runs against the gap, back to where
        # the root was. Enough damping turns it round, and the search slides on through.
        growth = now.damping - ratio(jnp.sum(move * value), jnp.sum(move * move))
        growth = jnp.where(length > 2 * size, growth, 0)
        backward = growth > now.damping
        move = jnp.where(backward, value, move)
        reverses = jnp.sum(move * now.move) < 0
        radius = jnp.where(reverses, now.radius / 2, jnp.minimum(1.5 * now.radius, _LONGEST_MOVE))
        damping = jnp.where(length > radius, now.damping * length / radius, now.damping / 10)
        # Out of next to nothing, the next state itself is the best guess.
        move = jnp.where(value > 20, value, jnp.clip(move, -radius, radius))
        undamped = now.damping * length <= 1e-3 * size
        done = (size <= precision(1e-15)) | (undamped & ~backward & (length <= precision(1e-7)))
        return _Descent(
            now.level + jnp.where(size <= precision(1e-15), 0, move),
            move,
            radius,
            jnp.maximum(jnp.minimum(damping, 1), 2 * growth),
            done | jnp.isnan(size),
            settled & (size <= 100 * precision(1e-8)),
            now.steps + 1,
        )

    def number(value: float) -> Array:
        return jnp.asarray(value, level.dtype)

    no = jnp.asarray(False)
    start = _Descent(level, 0 * level, number(2), number(0.01), no, no, jnp.zeros((), int))
    return jax.lax.while_loop(lambda now: ~now.done & (now.steps < _MOST_STEPS), step, start)


def _search(system: System, empty: Sequence[int]) -> Rest:
    newborn = system.newborn()
    floor = max(1e-26, float(jnp.finfo(newborn.dtype).tiny) ** 0.6) * jnp.sum(newborn)
    ill = [row for row in system.rows(system.model.disease.infected) if row not in empty]
    seeded = np.isin(np.arange(len(newborn)), ill)[:, None] * newborn[:1] / max(len(ill), 1)

    def after(share: Array) -> State:
        return _settled(system, (1 - share) * newborn + share * seeded, empty).state

    def gap(level: Array) -> tuple[Array, Array]:
        state, settled = _settled(system, jnp.exp(level), empty)
        return jnp.log(nonnegative(state) + floor) - level, settled

    # A response to prevalence can stop all infection at the higher share, hence the lower one.
    high, low = jax.lax.map(after, jnp.array([0.99, 1e-3], newborn.dtype))
    stopped = jnp.sum(seeded * high) < jnp.sum(seeded * low)
    last = _descend(gap, jnp.log(nonnegative(jnp.where(stopped, low, high)) + floor))
    state = jnp.exp(last.level)
    return Rest(jnp.where(state > 1e9 * floor, state, 0), last.found)


def _equilibrium(system: System, empty: Sequence[int]) -> Rest:
    state, found = _search(frozen(system), empty)
    # In units of the state, small entries count as much as large ones.
    unit = jnp.where(state > 0, state, jnp.max(state))

    def solve(linear: Callable[[Array], Array], b: Array) -> Array:
        def by_krylov(apply: Callable[[Array], Array], b: Array) -> Array:
            solution, left = krylov.solve(apply, b, precision(1e-11))
            return or_nan(left <= 1e3 * precision(1e-10), solution)

        return jax.lax.custom_linear_solve(linear, b, by_krylov, by_krylov)

    def residual(scaled: Array) -> Array:
        return _settled(system, unit * scaled, empty).state / unit - scaled

    scaled = jax.lax.custom_root(residual, state / unit, lambda _, root: root, solve)
    return Rest(unit * scaled, found)


def infection_free(system: System) -> Rest:
    """The state that `population.size` settles into with no infection, and whether it does."""
    population, disease = system.model.population, system.model.disease
    among_healthy = [
        flow
        for flow in disease.flows
        if not isinstance(flow, Infection) and not flow.is_tally
        if not {flow.source, flow.target} & set(disease.infected)
    ]
    stirred = any(flow.source in (None, disease.compartments[0]) for flow in among_healthy)
    stirred |= len(population.moves) > 0 or population.recruitment is not None
    if population.births is not None:
        stirred |= population.newcomers is not None or population.mortality.ndim > 0
    if not stirred:
        return Rest(system.newborn(), jnp.asarray(True))
    empty = system.rows(disease.infected)
    if population.births is None and not any(
        rates.reads_people(system.model, f) for f in among_healthy
    ):
        state, found = _settled(system, system.newborn(), empty)
    else:
        state, found = _equilibrium(system, empty)
    return Rest(state, found & (jnp.sum(state) > 1e-9 * jnp.max(population.size)))


def endemic(system: System, without: Sequence[str] = ()) -> Rest:
    """The endemic equilibrium (infection-free if there is none), and whether it was found."""
    state, found = _equilibrium(system, system.rows(without))
    return Rest(state, found & (jnp.sum(state) > 1e-9 * jnp.max(system.model.population.size)))


def starting_state(system: System) -> State:
    """As given; or at rest before any change, which is NaN if no equilibrium can be found."""
    if not system.model.starts_endemic:
        return system.given_state()
    state, found = endemic(system, system.model.initial.marked)
    return or_nan(found, state)
