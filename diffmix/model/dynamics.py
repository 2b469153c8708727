"""The equations. Every movement of people is a `Transfer`; the ODE adds them up."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import expressions
from ..core.errors import DiffmixError, suggestion
from ..mixing.base import Census, apply, apply_dense
from .disease import Infection
from .model import Model, State

INCIDENCE = "incidence"


class Transfer(NamedTuple):
    """People per unit time, by group. An end that is None lies outside the population."""

    kind: str  # "infection", "importation", "flow" or "demography"
    name: str | None
    source: int | None
    target: int | None
    amount: Array
    route: np.ndarray | None = None  # the group that each group's movers join, if not their own


def force_of_infection(model: Model, state: State, census: Census) -> Array:
    """λ[i] = Σ_j β[i, j] M[i, j] I[j]."""
    disease = model.disease
    stages = (state[disease.compartments.index(k)] * w for k, w in disease.infectious.items())
    sources = functools.reduce(jnp.add, stages) * disease.infectiousness
    if disease.transmission.ndim == 0:
        met = disease.transmission * apply(model.mixing, census, sources)
    else:
        met = apply_dense(model.mixing, census, sources, disease.transmission)
    return disease.susceptibility * met


def transfers(model: Model, state: State, force: Array | None = None) -> list[Transfer]:
    disease, population = model.disease, model.population
    if force is None:
        force = force_of_infection(model, state, model.census(state))
    rows = list(state)
    index: dict[str | None, int] = {name: i for i, name in enumerate(disease.compartments)}

    def lookup(name: str) -> Array:
        return rows[index[name]] if name in index else model.by_group(disease.flow_parameters[name])

    found = []
    for flow in disease.flows:
        source, target = index.get(flow.source), index.get(flow.target)
        amount = model.by_group(expressions.evaluate(expressions.parse(flow.rate), lookup))
        amount = amount if source is None else amount * rows[source]
        if isinstance(flow, Infection):
            kind, amount = "infection", amount * force
        else:
            imported = flow.target in disease.infected and flow.source not in disease.infected
            kind = "importation" if imported else "flow"
        found.append(Transfer(kind, flow.name, source, target, amount))

    recruits = population.recruitment
    recruits = population.mortality * population.size if recruits is None else recruits
    found.append(Transfer("demography", None, None, 0, model.by_group(recruits)))
    for i, row in enumerate(rows):
        found.append(Transfer("demography", None, i, None, population.mortality * row))
        for move in population.moves.values():
            route = move.route(model.labels)
            moving = route != np.arange(route.size)
            found.append(Transfer("demography", None, i, i, move.rate * moving * row, route))
    return found


def net_change(moves: Sequence[Transfer], state: State) -> list[Array]:
    """The rate of change of each compartment."""
    rows = [jnp.zeros(state.shape[1:], state.dtype) for _ in range(len(state))]
    for move in moves:
        arriving = move.amount
        if move.route is not None:
            origin = np.full(move.route.size, -1)
            moving = (move.route >= 0) & (move.route != np.arange(move.route.size))
            origin[move.route[moving]] = np.flatnonzero(moving)
            arriving = jnp.where(origin >= 0, arriving[np.maximum(origin, 0)], 0)
        if move.source is not None:
            rows[move.source] -= move.amount
        if move.target is not None:
            rows[move.target] += arriving
    return rows


def counts_as(move: Transfer, name: str) -> bool:
    """Incidence is everyone in the population who gets infected, from within or from outside."""
    if name == INCIDENCE:
        return move.kind in ("infection", "importation") and move.source is not None
    return move.name == name


def flow_names(model: Model) -> tuple[str, ...]:
    return tuple(dict.fromkeys([INCIDENCE, *(str(flow.name) for flow in model.disease.flows)]))


def require_flow(model: Model, name: Any) -> str:
    if name not in flow_names(model):
        raise DiffmixError(f'no flow "{name}". {suggestion(name, flow_names(model))}')
    return name


def vector_field(time: Any, state: State, model: Model) -> State:
    """d state / d time, for a state of shape (compartment, group), in diffrax's order.

    It follows the model's changes in time. Pulses and breakpoints are left to the caller.
    """
    return jnp.stack(net_change(transfers(model.at(time), state), state))
