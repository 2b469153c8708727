"""States at rest: free of infection, and endemic. Both are differentiated implicitly.

Hold every rate per person as it is in some state, the force of infection too, and the people
settle into another state, which one linear solve gives. An equilibrium is a state that this leaves
as it is. It is sought in logarithms and from a high prevalence: the infection-free state then lies
at minus infinity, and cannot capture the search while there is an endemic one.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import frozen, nonnegative, or_nan, precision, ratio
from ..core.fixed_points import fixed_point
from ..model import rates
from ..model.flows import Infection
from ..model.model import State
from ..system.blocks import LinearFlows, joined_groups
from ..system.system import System
from ..system.transfers import inflow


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
    before, flows = system.people(state), system.model.disease.flows
    rows = [row for row in range(len(before)) if row not in empty]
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
    arrivals = [t for t in system.held(transfers, before) if t.source is None]
    arriving = [
        inflow(arrivals, row, before[0]) + (dilution - growth) * before[row] for row in rows
    ]
    # Two huge implicit Euler steps from `size`. Unlike a plain solve, they also find the right one
    # of the many resting states of a closed population.
    linear = LinearFlows(transfers, rows, system.leak + dilution)
    first = linear.solve(system.leak * system.newborn()[np.array(rows)] + jnp.stack(arriving))
    second = linear.solve(system.leak * first + jnp.stack(arriving))
    found = jnp.max(jnp.abs(second - first)) <= 1e-3 * jnp.max(second)
    people = dict(zip(rows, second, strict=True))
    after = jnp.stack([people.get(row, 0 * second[0]) for row in range(len(before))])
    if rescaled is not None:  # Births written as a flow must balance the deaths.
        found &= jnp.max(jnp.abs(rescaled(after) - after)) <= precision(1e-7) * jnp.max(after)
    return Rest(system.settled(state, after, empty, growth), found)


def _equilibrium(system: System, empty: Sequence[int]) -> Rest:
    held = frozen(system)
    newborn = held.newborn()
    ill = [row for row in system.rows(system.model.disease.infected) if row not in empty]
    seeded = np.isin(np.arange(len(newborn)), ill)[:, None] * newborn[:1] / max(len(ill), 1)

    def after(share: Array) -> Array:
        return _settled(held, held.guessed((1 - share) * newborn + share * seeded), empty).state

    # A response to prevalence can stop all infection at the higher share, hence the lower one.
    high, low = jax.lax.map(after, jnp.array([0.99, 1e-3], newborn.dtype))
    stopped = jnp.sum(seeded * held.people(high)) < jnp.sum(seeded * held.people(low))
    start = jnp.where(stopped, low, high)
    return Rest(*fixed_point(partial(_settled, empty=empty), system, start, jnp.sum(newborn)))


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
        state = system.arranged(system.newborn())
        return Rest(state, ~jnp.isnan(state[0, 0]))
    empty = system.rows(disease.infected)
    is_linear = population.births is None and system.is_linear_without_infection
    if is_linear and not any(rates.reads_people(system.model, f) for f in among_healthy):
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
        return system.arranged(system.model.given_state())
    state, found = endemic(system, system.model.initial.marked)
    return or_nan(found, state)
