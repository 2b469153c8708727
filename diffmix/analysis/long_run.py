"""Where an epidemic ends: at an endemic equilibrium, or with a final size."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import frozen, is_concrete, or_nan, ratio
from ..core.errors import DiffmixError, SolveError
from ..core.parameters import Record, with_fields
from ..mixing.base import shortfalls
from ..mixing.checks import require_met
from ..model.disease import Infection, reachable
from ..model.dynamics import INCIDENCE, net_change, transfers
from ..model.model import Model, State, require_model
from ..simulation.rest import endemic
from ..simulation.simulate import Accuracy, solve
from .thresholds import Compartments, linearize


class Equilibrium(Compartments):
    """An equilibrium: `equilibrium["I"]` is (group,)."""

    @property
    def prevalence(self) -> Array:
        """The infectious share of each group."""
        return self.model.census(self.state).prevalence

    @property
    def eigenvalues(self) -> Array:
        """The eigenvalues of the Jacobian here."""
        return _eigenvalues(self.model, self.state)

    @property
    def stable(self) -> Array:
        """Whether no disturbance grows. A closed population's constant size does not count."""
        values = self.eigenvalues
        return jnp.max(values.real) <= 1e-9 * jnp.max(jnp.abs(values))


@eqx.filter_jit
def _eigenvalues(model: Model, state: State) -> Array:
    slope = jax.jacfwd(lambda y: jnp.stack(net_change(transfers(model, y), y)))(state)
    return jnp.linalg.eigvals(slope.reshape(state.size, state.size))


@eqx.filter_jit
def _endemic(model: Model) -> tuple[State, State]:
    state, found = endemic(model)
    missing = sum(jnp.sum(x) for _, x in shortfalls(model.mixing, model.census(state)))
    return or_nan(found & (missing == 0), state), or_nan(found, state)


def endemic_equilibrium(model: Model) -> Equilibrium:
    """The equilibrium at which the infection persists, or the infection-free one if it cannot.

    If there are several, this is the one reached from a high force of infection.
    """
    require_model(model)
    state, unchecked = _endemic(model)
    if is_concrete(state) and np.isnan(state).any():
        if not np.isnan(unchecked).any():
            require_met(model.mixing, model.census(unchecked), " at the endemic equilibrium")
        raise SolveError(
            "no endemic equilibrium was found. An infection persists only if susceptibles are "
            "replaced, by recruitment or by waning; for a closed epidemic, use final_size."
        )
    return Equilibrium(model, state)


def why_open(model: Model) -> str | None:
    """Why the model has no final size, if it has none."""
    population, flows = model.population, model.disease.flows
    infections = [flow for flow in flows if isinstance(flow, Infection)]
    after = reachable([str(f.target) for f in infections], [(f.source, f.target) for f in flows])
    if any(flow.source in after for flow in infections):
        return "people can be infected again"
    if len(population.moves) or any(flow.source is None for flow in flows):
        return "people arrive or move between groups"
    for name in ("mortality", "recruitment"):
        value = getattr(population, name)
        if value is not None and is_concrete(value) and np.any(np.asarray(value)):
            return f"population.{name} is not 0"
    return "it starts endemic" if model.starts_endemic else None


def final_size(model: Model) -> Array:
    """The share of each group ever infected in a closed epidemic, its first cases included.

    The model runs from time 0, with its changes and responses, until the infection is gone. With
    no first cases, this is the limit for a vanishing number of them.
    """
    require_model(model)
    if reason := why_open(model):
        raise DiffmixError(f"the epidemic has no final size: {reason}. See endemic_equilibrium.")
    share = _final_size(model)
    if is_concrete(share) and np.isnan(share).any():
        raise SolveError("the epidemic did not end: the infected must recover or be removed.")
    return share


@eqx.filter_jit
def _final_size(model: Model) -> Array:
    disease, state = model.disease, model.given_state()
    infected = np.isin(disease.compartments, disease.infected)[:, None]
    living, first = state.sum(axis=0), jnp.sum(infected * state, axis=0)
    seed = jnp.where(jnp.sum(first) > 0, 0, 1e-13 * living)
    people = dict(zip(disease.compartments, state, strict=True))
    people[disease.infected[0]] += seed
    model = with_fields(model, initial=Record(people))

    def run(model: Model, until: Array) -> tuple[Array, Array, Array]:
        times = jnp.stack([0 * until, until])
        states, counts, _ = solve(model, times, (INCIDENCE,), Accuracy(rtol=1e-9, max_steps=16384))
        return counts[0, 0], jnp.sum(infected * states[-1]), jnp.sum(infected * states[0])

    def unfinished(carry: Any) -> Array:
        return ~carry[1] & (carry[2] < 12)

    def extend(carry: Any) -> Any:
        until = 3 * carry[0]
        _, left, start = run(frozen(model), until)
        return until, ~(left > 1e-9 * start), carry[2] + 1

    slowest = jnp.min(jnp.diag(linearize(frozen(model), frozen(state))[2]))
    breaks = [jnp.max(c.breakpoints(), initial=0) for c in frozen(model).changes.values()]
    horizon = jnp.max(jnp.array([30 / slowest, *breaks]))
    until, ended, _ = jax.lax.while_loop(unfinished, extend, (horizon, jnp.asarray(False), 0))
    recruits = model.population.recruitment
    closed = jnp.all(model.population.mortality == 0) & (recruits is None or jnp.all(recruits == 0))
    return or_nan(ended & closed, ratio(first + run(model, until)[0], living))
