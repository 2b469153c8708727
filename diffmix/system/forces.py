"""The forces of infection: λ[i] = susceptibility[i] Σ_j β[i, j] M[i, j] infectiousness[j] I[j].

Infections that have the same infectious compartments and the same route share one force. The part
of a force that is fixed over a run, which is a matrix for many rules, is worked out once.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from ..core.arrays import AnyArray
from ..mixing import base as mixing
from ..mixing.base import Rule
from ..model import rates
from ..model.couples import ROUTE
from ..model.flows import Infection
from ..model.formulas import TIME, Steps, inputs_by_number
from ..model.model import Model

_TRANSMISSION = ("disease", "transmission")


class Force(NamedTuple):
    by: tuple[str, ...]
    route: str | None
    by_pair: Infection | None  # an infection whose rate is by pair, and so is part of the force


def force_of(model: Model, flow: Infection) -> Force:
    by = tuple(name for name in model.disease.infectious if flow.by is None or name in flow.by)
    return Force(by, flow.route, flow if rates.is_by_pair(model, flow) else None)


def forces_of(model: Model) -> tuple[Force, ...]:
    infections = (flow for flow in model.disease.flows if isinstance(flow, Infection))
    infections = (flow for flow in infections if model.couples is None or flow.route != ROUTE)
    return tuple(dict.fromkeys(force_of(model, flow) for flow in infections))


def _rule(model: Model, force: Force) -> Rule:
    return model.mixing if force.route is None else model.mixing.only(force.route)


def fixed_part(model: Model, force: Force) -> PyTree:
    transmission = model.disease.transmission
    weight = transmission if transmission.ndim else None
    if force.by_pair is not None:
        own = jnp.broadcast_to(rates.of_parameters(model, force.by_pair), (len(model.labels),) * 2)
        weight = own if weight is None else weight * own
    return mixing.fixed_part(_rule(model, force), model.census(model.given_state()), weight)


def moves_by_pair(model: Model, now: Model) -> bool:
    """Whether time does more to a matrix of transmission than multiply all of it by one number."""
    if not now.disease.transmission.ndim or _TRANSMISSION not in model.varying():
        return False
    by_formula = inputs_by_number(model).get(_TRANSMISSION, set()) & {*model.varying(), (TIME,)}
    changes = [change for _, change in model.changes_of(_TRANSMISSION)]
    scales = all(x.is_a_factor and model.changed_by(x).chosen is None for x in changes)
    return bool(by_formula) or not scales


def common_factor(model: Model, now: Model, time: AnyArray, phases: Sequence[Array]) -> AnyArray:
    """The part of the transmission at a time that is left out of the fixed parts."""
    if not now.disease.transmission.ndim:
        return now.disease.transmission
    factor = jnp.ones(())
    if not moves_by_pair(model, now):
        for i, change in model.changes_of(_TRANSMISSION):
            factor = change.changed(factor, time, phases[i])
    return factor


def follows_time(model: Model, now: Model, force: Force) -> bool:
    """Whether the fixed part of a force is not fixed after all."""
    read: set[Steps] = {
        ("mixing", *path.split(".")) for path in mixing.fixed_from(_rule(model, force))
    }
    read.add(("population", "size"))
    if force.by_pair is not None:
        read |= rates.inputs_of(model, force.by_pair)
    return moves_by_pair(model, now) or bool(read & {*model.varying(), (TIME,)})


def strength(
    model: Model,
    force: Force,
    fixed: PyTree,
    census: mixing.Census,
    people: Sequence[Array] | Array,
) -> Array:
    """The force on each group, but for the common factor. It is linear in `people`."""
    disease = model.disease
    stages = (people[disease.index_of(name)] * disease.infectious[name] for name in force.by)
    sources = functools.reduce(jnp.add, stages) * disease.infectiousness
    return disease.susceptibility * mixing.meet(_rule(model, force), fixed, census, sources)
