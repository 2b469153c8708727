"""Where an epidemic ends: at an endemic equilibrium, or with a final size."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import frozen, is_concrete, or_nan, ratio
from ..core.compiled import compiled
from ..core.errors import DiffmixError, SolveError
from ..core.parameters import Record, with_fields
from ..model import rates
from ..model.changes import TIE, Pulse
from ..model.disease import INCIDENCE
from ..model.initial import held_empty
from ..model.model import Model, require_model
from ..model.roles import Role, reachable
from ..simulation.accuracy import Accuracy
from ..simulation.rest import endemic
from ..simulation.simulate import NO_EQUILIBRIUM, warn_about_start
from ..simulation.solving import solve
from ..simulation.timeline import pulses_of
from ..system.counters import PULSED
from ..system.coupled import system_of
from ..system.states import independent, people_in
from .thresholds import Compartments, explain_state, out_of_range

_VANISHING_SHARE = 1e-13
_MOST_EIGENVALUES = 20_000


class Equilibrium(Compartments):
    """An equilibrium: `equilibrium["I"]` is (group,)."""

    @property
    def prevalence(self) -> Array:
        """The infectious share of each group."""
        return self.model.census(self.state).prevalence

    @property
    def eigenvalues(self) -> Array:
        """The eigenvalues of the Jacobian here; with `population.births`, of that of the shares."""
        return _eigenvalues(self.model, self.system_state)

    @property
    def stable(self) -> Array:
        """Whether no disturbance grows. A closed population's constant size does not count."""
        return _none_grows(self.eigenvalues)


@compiled
def _none_grows(eigenvalues: Array) -> Array:
    return jnp.max(eigenvalues.real) <= 1e-9 * jnp.max(jnp.abs(eigenvalues))


@compiled
def _eigenvalues(model: Model, state: Array) -> Array:
    model.labels.require_dense("the eigenvalues of an equilibrium")
    system, (once, each) = system_of(model), independent(model)
    if once.size > _MOST_EIGENVALUES:
        raise DiffmixError(
            f"the equilibrium has {once.size:,} eigenvalues; the limit is {_MOST_EIGENVALUES:,}."
        )

    def change(numbers: Array) -> Array:
        now = numbers[each].reshape(state.shape)
        return (system.change(now) - system.growth(system.transfers(now), now) * now).ravel()[once]

    return jnp.linalg.eigvals(jax.jacfwd(change)(state.ravel()[once]))


@compiled
def _endemic(model: Model, without: tuple[str, ...]) -> tuple["Equilibrium", Array]:
    system = system_of(model)
    state, found = endemic(system, without)
    holds = system.mixing_holds(state) & ~jnp.any(out_of_range(system, state))
    holds &= rates.are_valid(system.model)
    return Equilibrium.of(model, or_nan(found & holds, state)), or_nan(found, state)


def endemic_equilibrium(model: Model, *, without: Sequence[str] | None = None) -> Equilibrium:
    """The equilibrium at which the infection persists, or the infection-free one if it cannot.

    If there are several, this is the one reached from a high prevalence. The compartments
    `without` are held empty. With `population.births` it is that of the shares, scaled to the total
    of `size`.

    Args:
        model: a `Model`.
        without: compartments to hold empty, such as a strain's.

    Examples:
        >>> dm.endemic_equilibrium(model).prevalence
    """
    require_model(model)
    empty = held_empty(model.disease, "without", without) if without else ()
    rest, unchecked = _endemic(model, empty)
    if is_concrete(rest.state) and np.isnan(rest.state).any():
        model.checked()
        if not np.isnan(unchecked).any():
            explain_state(model, unchecked, "at the endemic equilibrium")
        raise SolveError(NO_EQUILIBRIUM)
    return rest


def why_open(model: Model) -> str | None:
    """Why the model has no final size, if it has none."""
    population, disease = model.population, model.disease
    roles = dict(zip(disease.flows, disease.infection_roles.of_flows, strict=True))
    infections = [f for i, f in enumerate(disease.flows) if INCIDENCE in disease.counted_as(i)]
    links = [(flow.source, flow.target) for flow in disease.flows]
    links += [(pulse.source, pulse.target) for pulse in pulses_of(model)]
    if model.couples and model.couples.notification:
        links += model.couples.notification.moves
    after = reachable([str(flow.target) for flow in infections], links)
    if any(flow.source in after for flow in infections):
        return "people can be infected again"
    arrive = any(
        f.source is None and role not in (Role.SHEDDING, Role.TALLY) for f, role in roles.items()
    )
    if len(population.moves) or arrive or any(flow.into for flow in disease.flows):
        return "people arrive or move between groups"
    changing = {".".join(steps) for steps in model.varying()}
    for name in ("mortality", "recruitment", "births"):
        value = getattr(population, name)
        if value is not None and is_concrete(value) and np.any(np.asarray(value)):
            return f"population.{name} is not 0"
        if f"population.{name}" in changing:
            return f"population.{name} changes over time"
    return "it starts endemic" if model.starts_endemic else None


def final_size(model: Model) -> Array:
    """The share of each group ever infected in a closed epidemic, its first cases included.

    The model runs from its start, with its changes and responses, until the infection is gone.
    People whom a pulse infects count. With no cases at all, this is the limit for a vanishing
    number of them, which take off only after every change.

    Args:
        model: one with no births, deaths or return to susceptibility.

    Examples:
        >>> dm.final_size(model.replace({"population.mortality": 0}))
    """
    require_model(model)
    if reason := why_open(model):
        raise DiffmixError(f"the epidemic has no final size: {reason}. See endemic_equilibrium.")
    share = _final_size(model)
    if is_concrete(share) and np.isnan(share).any():
        raise SolveError("the epidemic did not end: the infected must recover or be removed.")
    warn_about_start(model, model.origin)
    return share


class _Horizon(NamedTuple):
    length: Array  # of the run after the last change
    ended: Array
    tries: Array


@compiled
def _final_size(model: Model) -> Array:
    model, disease = model.refreshed(), model.disease
    state, start = model.given_state(), jnp.asarray(model.origin)
    infected = np.isin(disease.compartments, disease.infected)[:, None]
    people = ~np.isin(disease.compartments, disease.infection_roles.reservoirs)[:, None]
    living, first = jnp.sum(people * state, axis=0), jnp.sum(people * infected * state, axis=0)
    breaks = [jnp.max(c.breakpoints(), initial=-jnp.inf) for c in frozen(model).changes.values()]
    last_change = jnp.max(jnp.array([start, *breaks]))
    seeded = jnp.sum(infected * state) > 0
    for pulse in (p for p in pulses_of(model) if p.target in disease.infected):
        seeded |= jnp.any(pulse.share > 0) & (pulse.time >= start - TIE)
    share = jnp.where(seeded, 0, _VANISHING_SHARE)
    case = disease.new_infections[0]
    seed = Pulse(case.source or disease.compartments[0], str(case.target), last_change, share)
    model = with_fields(model, changes=Record({**dict(model.changes.items()), "<seed>": seed}))

    def run(model: Model, length: Array) -> tuple[Array, Array]:
        """Everyone infected after the start, and whether the infection is gone."""
        times = jnp.stack([start, last_change + length])
        accuracy = Accuracy(rtol=1e-9, max_steps=16384)
        states, counts, _ = solve(model, times, (INCIDENCE, PULSED), accuracy)
        cases = jnp.sum(infected * state) + jnp.sum(counts[0, 1])
        left = jnp.sum(infected * people_in(model, states[-1]))
        return counts[0].sum(axis=0), ~(left > 1e-9 * cases)

    def extend(horizon: _Horizon) -> _Horizon:
        length = 3 * horizon.length
        return _Horizon(length, run(frozen(model), length)[1], horizon.tries + 1)

    # The slowest of the rates that are known ahead sets the first guess.
    guess = _Horizon(
        30 / system_of(frozen(model)).slowest_rate(), jnp.asarray(False), jnp.asarray(0)
    )
    length, ended, _ = jax.lax.while_loop(lambda h: ~h.ended & (h.tries < 12), extend, guess)
    gains = (getattr(model.population, name) for name in ("mortality", "recruitment", "births"))
    closed = jnp.all(jnp.array([jnp.all(rate == 0) for rate in gains if rate is not None]))
    return or_nan(ended & closed, ratio(first + run(model, length)[0], living))
