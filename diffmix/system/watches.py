"""What could leave its range during a run, though it was within it at the start."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..core.arrays import nonnegative, ratio
from ..core.links import links_in
from ..model import rates
from ..model.flows import describe
from ..model.formulas import TIME
from ..model.model import Model
from . import crowding
from .system import System

# A rate that reads the people may dip below 0 by the solver's error alone: by this share of the
# haste of `System`, which is a millionth of the fastest rate.
_SLACK = 1e-11


class Watch(NamedTuple):
    message: str
    excess: Callable[[System, Array], Array]  # by group: 0 while all is well


def _of_flow(index: int, system: System, state: Array) -> Array:
    model, flow = system.model, system.model.disease.flows[index]
    state = system.people(state)
    living = state.sum(axis=0)
    people = living if flow.source is None else state[system.rows([flow.source])[0]]
    if rates.reads_people(model, flow):
        rate, undefined = crowding.rate_at(model, flow, state)
        if index in system.rationed_flows():
            undefined = jnp.zeros((), bool)
        rate = rate if flow.source else ratio(rate, living)
        wrong = nonnegative(-rate - _SLACK * system.haste) + undefined
        return jnp.where(people > 0, wrong, 0)
    rate = rates.of_parameters(model, flow)
    wrong = jnp.where(jnp.isfinite(rate), nonnegative(-rate - rates.ROUNDING), 1)
    return model.by_group(wrong.max(axis=1) if wrong.ndim == 2 else wrong)


def _of_number(path: str, system: System, _: Array) -> Array:
    target = system.model.target(path)
    value, domain = target.get(system.model), target.domain
    outside = jnp.maximum(domain.low - value, value - domain.high) - rates.ROUNDING
    return system.model.by_group(jnp.max(jnp.where(jnp.isfinite(value), nonnegative(outside), 1)))


def watches_of(model: Model) -> list[Watch]:
    found, moving = [], {*model.varying(), (TIME,)}
    for i, flow in enumerate(model.disease.flows):
        follows = rates.reads_people(model, flow) or rates.inputs_of(model, flow) & moving
        if follows and crowding.may_go_wrong(model, flow):
            message = (
                f'the rate of {describe(flow)}, "{flow.rate}", turns negative or undefined (0 / 0)'
            )
            found.append(Watch(message, partial(_of_flow, i)))
    for steps, link, domain in links_in(model):
        # What is wrong with one of the user's own numbers shows in those that follow it.
        if link.layers and steps in moving and steps[0] != "parameters":
            path = ".".join(steps)
            message = f"the formula of {path} leaves its range ({domain.rule})"
            found.append(Watch(message, partial(_of_number, path)))
    return found
