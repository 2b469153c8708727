"""A model made ready to compute. Every verb reaches the equations through a `System`.

What is constant over a run is worked out when the system is built. `at` works out again only what
follows time, and the other methods then read the numbers as they stand. Before any `at`, those are
the model's own at its start, with no change applied.
"""

import functools
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from ..core.arrays import AnyArray, frozen, nonnegative, ratio
from ..core.compiled import compiled
from ..core.errors import DiffmixError
from ..core.parameters import with_fields
from ..core.types import Number
from ..mixing.base import Census, apply, shortfalls
from ..model import rates
from ..model.flows import Flow, Infection
from ..model.formulas import TIME
from ..model.model import Model, State
from ..model.outputs import LIVING
from . import crowding, forces, sizes, states
from .transfers import Route, Transfer, gain, net_change

People = State | Sequence[Array]
# Rationed flows take the last people this many times faster than the fastest other flow.
_HASTE = 1e5
# A population that nobody leaves is given this share of its slowest rate as a leak, to solve for.
_LEAK = 1e-7


class System(eqx.Module):
    model: Model
    rates: tuple[Array | None, ...]  # of each flow; None where it reads the people, or is by pair
    fixed: tuple[PyTree, ...]  # of each force
    transmission: AnyArray  # the factor that all forces share
    haste: Array
    leak: Array

    def __init__(self, model: Model) -> None:
        self.model = model = model.refreshed()
        self.rates = tuple(_rate(model, flow) for flow in model.disease.flows)
        plain = [self.rates[i] for i in self._plain_flows()] + [model.population.mortality]
        plain += [move.rate for move in model.population.moves.values()]
        every = frozen(jnp.concatenate([jnp.ravel(rate) for rate in plain if rate is not None]))
        fastest, slowest = jnp.max(every), jnp.min(jnp.where(every > 0, every, jnp.inf))
        self.haste = _HASTE * jnp.where(fastest > 0, fastest, 1)
        self.leak = _LEAK * jnp.where(fastest > 0, slowest, 1)
        population = model.population
        if (
            population.has_empty_groups
            and population.surveyed_size is None
            and sizes.has_contact_matrix(model)
        ):
            surveyed = sizes.surveyed_size(model, self.demography(self.newborn()), self.leak)
            self.model = model = with_fields(
                model, population=with_fields(population, surveyed_size=surveyed)
            )
        self.fixed = tuple(forces.fixed_part(model, force) for force in forces.forces_of(model))
        self.transmission = 1.0 if model.disease.transmission.ndim else model.disease.transmission

    def at(self, time: AnyArray, phases: Sequence[Array] | None = None) -> "System":
        """The system with its numbers as they are at a time, after any change at that time."""
        model = self.model
        phases = model.phases(time) if phases is None else phases
        now, moving = model.in_phase(time, phases), {*model.varying(), (TIME,)}
        flows = zip(model.disease.flows, self.rates, strict=True)
        new_rates = [_rate(now, f) if rates.inputs_of(model, f) & moving else r for f, r in flows]
        transmission, fixed = forces.common_factor(model, now, time, phases), []
        # With the common factor apart, the fixed parts take the matrix as it was.
        scaled = now.disease.transmission.ndim and not forces.moves_by_pair(model, now)
        unscaled = with_fields(now.disease, transmission=model.disease.transmission)
        apart = with_fields(now, disease=unscaled) if scaled else now
        known = dict(zip(forces.forces_of(model), self.fixed, strict=True))
        for force in forces.forces_of(now):
            anew = force not in known or forces.follows_time(model, now, force)
            fixed.append(forces.fixed_part(apart, force) if anew else known[force])
        return with_fields(
            self, model=now, rates=tuple(new_rates), fixed=tuple(fixed), transmission=transmission
        )

    # The state, and how to read it.

    def newborn(self) -> State:
        """Everyone of `size`, in the first compartment."""
        first = jnp.arange(len(self.model.disease.compartments)) == 0
        return first[:, None] * self.model.by_group(self.model.population.size)[None, :]

    def rows(self, compartments: Sequence[str]) -> list[int]:
        """The rows of the state that hold the people of some compartments."""
        return [self.model.disease.index_of(name) for name in compartments]

    def people(self, state: Array) -> State:
        """(..., compartment, group) from any number of states."""
        return states.people_in(self.model, state)

    def amounts(self, state: Array) -> dict[str, Array]:
        """By name and group: all that a formula of a time can read."""
        found = dict(zip(self.model.disease.compartments, self.people(state), strict=True))
        return found | {LIVING: functools.reduce(jnp.add, found.values())}

    def census(self, state: Array) -> Census:
        """The people as the model's own mixing rule sees them."""
        return self.model.census(state)

    def pair_rate(self, state: Array) -> Array:
        """New partnerships of every kind, for each pair of people and unit time."""
        return self.model.mixing.pair_rate(self.census(state))

    def partners(self, state: Array, route: str | None = None) -> Array:
        """New partnerships for each person and unit time."""
        rule, census = self.model.mixing, self.census(state)
        return apply(rule if route is None else rule.only(route), census, census.living)

    # The equations.

    def force(self, flow: Infection, census: Census, state: People) -> Array:
        """The force that drives an infection. With the census held, it is linear in the state."""
        force = forces.force_of(self.model, flow)
        if force not in forces.forces_of(self.model):  # It acts only within couples.
            return jnp.zeros_like(state[0])
        fixed = self.fixed[forces.forces_of(self.model).index(force)]
        return self.transmission * forces.strength(self.model, force, fixed, census, state)

    def rate(self, index: int, state: Array) -> Array:
        """The rate of one of the disease's flows by group, less any force of infection."""
        return self._rate_among(index, self.people(state))

    def _rate_among(self, index: int, people: People) -> Array:
        flow, known = self.model.disease.flows[index], self.rates[index]
        if known is not None:
            return known
        if not rates.reads_people(self.model, flow):
            return self.model.by_group(1.0)  # It is by pair, and so a part of the force.
        return nonnegative(crowding.rate_at(self.model, flow, people).value)

    def transfers(self, state: Array, ration: bool = True) -> list[Transfer]:
        """Every movement of people. Unless rationed, a flow may ask for more than there are."""
        # Taken apart just once. The gradient of each indexing would be a whole state, mostly zeros.
        rows = [row[0] for row in jnp.split(state, len(state))]
        return self.at_their_rates(rows, self.model.census(rows), rows, ration)

    def at_their_rates(
        self, people: People, census: Census, met: People, ration: bool
    ) -> list[Transfer]:
        """The transfers of some people, whose partners are drawn from those `met`."""
        model, flows, rows = self.model, self.model.disease.flows, list(people)
        shared = {forces.force_of(model, f): f for f in flows if isinstance(f, Infection)}
        strengths = {force: self.force(flow, census, met) for force, flow in shared.items()}

        def transfer(index: int, rows: list[Array]) -> Transfer:
            flow, rate = flows[index], self._rate_among(index, rows)
            if isinstance(flow, Infection):
                rate = rate * strengths[forces.force_of(model, flow)]
            source, target = (
                self.rows([end])[0] if end else None for end in (flow.source, flow.target)
            )
            route = None if flow.into is None else Route.of(model.labels.route_into(flow.into))
            amount = rate if source is None else rate * rows[source]
            return Transfer(index, source, target, rate, amount, route)

        limited = self.rationed_flows() if ration else []
        found = [transfer(i, rows) for i in range(len(flows)) if i not in limited]
        found += self.demography(rows)
        if limited:
            sources = sorted(set(self.rows([str(flows[i].source) for i in limited])))
            found += crowding.rationed(
                lambda rows: [transfer(i, rows) for i in limited], sources, found, rows, self.haste
            )
        return found

    def caused_by_group(self, infection: Transfer, state: Array) -> Array:
        """The amount of an infection, by (the partner's group, group)."""
        return self.traced_back(infection, self.census(state), state)

    def traced_back(self, infection: Transfer, census: Census, met: State) -> Array:
        assert infection.flow is not None and infection.source is not None
        flow = self.model.disease.flows[infection.flow]
        assert isinstance(flow, Infection)
        each = jax.vmap(lambda only: self.force(flow, census, met * only[None]))(
            jnp.eye(met.shape[1])
        )
        return each * ratio(infection.amount, each.sum(axis=0))[None, :]

    def demography(self, state: People) -> list[Transfer]:
        """Recruitment, births, deaths and moves."""
        model, population = self.model, self.model.population
        recruits = population.recruitment
        if recruits is None:
            recruits = population.mortality * population.size if population.births is None else 0.0
        if population.births is not None:
            shares = model.by_group(
                population.size if population.newcomers is None else population.newcomers
            )
            born = jnp.sum(population.births * functools.reduce(jnp.add, state))
            recruits = recruits + born * ratio(shares, jnp.sum(shares))
        recruits, deaths = model.by_group(recruits), model.by_group(population.mortality)
        found = [Transfer(None, None, 0, recruits, recruits)]
        found += [Transfer(None, i, None, deaths, deaths * row) for i, row in enumerate(state)]
        for move in population.moves.values():
            route = Route.of(move.route(model.labels))
            rate = move.rate * route.moves
            for i in self.rows(move.compartments or model.disease.compartments):
                found.append(Transfer(None, i, i, rate, rate * state[i], route))
        return found

    def change(self, state: Array, transfers: Sequence[Transfer] | None = None) -> Array:
        """d state / d time. Pass the state's `transfers` if they are at hand."""
        return jnp.stack(net_change(transfers or self.transfers(state), self.people(state)))

    def rationed_flows(self) -> list[int]:
        disease = self.model.disease
        return [
            i for i, f in enumerate(disease.flows) if crowding.is_rationed(f, disease.compartments)
        ]

    def _plain_flows(self) -> list[int]:
        return [
            i
            for i, flow in enumerate(self.model.disease.flows)
            if self.rates[i] is not None and flow.source and not isinstance(flow, Infection)
        ]

    def linear_part(self) -> list[Transfer]:
        """The transfers whose rates per person do not depend on the people."""
        plain = (None, *self._plain_flows())
        people = self.newborn()
        found = self.at_their_rates(people, self.census(people), people, ration=False)
        return [t for t in found if t.flow in plain and t.source is not None]

    def slowest_rate(self) -> Array:
        """The lowest rate in the linear part that is above 0."""
        return self.leak / _LEAK

    def fastest_rate(self) -> Array:
        """The highest rate at which the linear part empties any compartment."""
        linear = self.linear_part()
        rows = {t.source for t in linear}
        return jnp.max(jnp.stack([sum(t.rate for t in linear if t.source == row) for row in rows]))

    # Coming to rest. Here a state is just its people, so there is nothing more to work out.

    is_linear_without_infection: ClassVar[bool] = True

    def arranged(self, people: State) -> Array:
        """The state that a run with these people starts from."""
        return people

    def guessed(self, people: State) -> Array:
        """A state with about these people, to start a search from."""
        return people

    def held(self, transfers: Sequence[Transfer], people: State) -> list[Transfer]:
        """The transfers, in the form that serves while their rates are held fixed."""
        return list(transfers)

    def settled(self, state: Array, people: State, empty: Sequence[int], growth: Array) -> Array:
        """The next state of a search, given where the `people` settle at the rates of the last."""
        return people

    # What the answers mean, and whether they hold.

    def is_scale_free(self) -> Array:
        """Whether twice the people would gain twice as many, so that only shares can come to rest."""
        rows = len(self.model.disease.compartments)
        spread = jnp.broadcast_to(self.newborn()[:1] / rows, (rows, len(self.model.labels)))
        once, twice = (
            gain(frozen(self).transfers(frozen(k * spread), ration=False)) for k in (1, 2)
        )
        flux = jnp.sum(spread) * self.haste / _HASTE + jnp.sum(jnp.abs(once))
        return jnp.sum(jnp.abs(twice - 2 * once)) <= 100 * jnp.finfo(flux.dtype).eps * flux

    def growth(self, transfers: Sequence[Transfer], state: State) -> AnyArray:
        """The growth rate of a population with births that is judged by its shares; else 0."""
        if self.model.population.births is None:
            return 0.0
        return jnp.where(self.is_scale_free(), ratio(jnp.sum(gain(transfers)), jnp.sum(state)), 0)

    def shortfalls(self, state: Array) -> list[Array]:
        """By group, for each rule that can: the share by which it overspends contacts."""
        return [missing for _, missing in shortfalls(self.model.mixing, self.census(state))]

    def unsurveyed(self, people: Array) -> Array:
        """Which groups hold people, in (..., compartment, group), though a contact matrix cannot."""
        population = self.model.population
        if not sizes.has_contact_matrix(self.model):
            return jnp.zeros(len(self.model.labels), bool)
        size = population.size if population.surveyed_size is None else population.surveyed_size
        most = jnp.max(people.reshape(-1, people.shape[-1]), axis=0)
        return (size == 0) & (most > 1e-9 * jnp.max(most))

    def mixing_holds(self, state: State) -> Array:
        missing = sum((jnp.sum(x) for x in self.shortfalls(state)), jnp.zeros(()))
        return (missing == 0) & ~jnp.any(self.unsurveyed(self.people(state)))


def _rate(model: Model, flow: Flow) -> Array | None:
    if rates.reads_people(model, flow) or rates.is_by_pair(model, flow):
        return None
    return model.by_group(nonnegative(rates.of_parameters(model, flow)))


@compiled
def fastest_rate(model: Model) -> Array:
    return System(model).fastest_rate()


def vector_field(time: Number, state: State, model: Model) -> State:
    """d state / d time, for a state of shape (compartment, group), in diffrax's order.

    It follows the model's changes in time. Pulses and breakpoints are left to the caller.

    Args:
        time: of the model.
        state: people by (compartment, group).
        model: a `Model`.

    Examples:
        >>> dm.vector_field(0.0, dm.simulate(model, [0, 1]).states[0], model)
    """
    if model.couples is not None:
        raise DiffmixError(
            "vector_field does not support couples, whose state is larger. Use simulate."
        )
    return System(model).at(time).change(state)
