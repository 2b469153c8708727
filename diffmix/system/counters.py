"""Reading flows and outputs from a system.

A counter is what a solver adds up over time: the name of a flow, or a formula of flows, outputs and
compartments, worked out by group.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from ..core import expressions
from ..core.errors import DiffmixError, suggestion
from ..model import outputs
from ..model.disease import INCIDENCE
from ..model.flows import Infection
from ..model.formulas import TIME
from ..model.model import Model
from ..model.outputs import Output
from . import crowding
from .system import System
from .transfers import Transfer

PULSED = "<pulsed into infection>"


@dataclass(frozen=True)
class Discounted:
    """A counter whose amounts are discounted from the moment at which each happens."""

    counter: str


@dataclass(frozen=True)
class CausedBy:
    """A counter of the new infections that one group causes; for None, that no partner does."""

    group: int | None


Counter = str | Discounted | CausedBy


def output_named(model: Model, name: str) -> Output:
    """A declared output; or a flow, a compartment or `living`, which each stand for themselves."""
    known = {x.name: x for x in model.outputs}
    for plain in (*model.flow_names, *model.standing_names):
        known.setdefault(plain, Output(plain, plain))
    if not isinstance(name, str) or name not in known:
        raise DiffmixError(f'no output "{name}". {suggestion(name, known)}')
    return known[name]


def counts_flows(model: Model, formula: str) -> bool:
    flows = model.flow_names
    return formula in flows or outputs.is_over_intervals(
        outputs.written_out(formula, model.outputs), flows
    )


def reads_time(model: Model, counter: Counter) -> bool:
    formula = counter.counter if isinstance(counter, Discounted) else counter
    if isinstance(formula, CausedBy) or formula in (*model.flow_names, PULSED):
        return False
    return TIME in expressions.variables(outputs.written_out(formula, model.outputs))


def is_over_intervals(model: Model, output: Output) -> bool:
    return counts_flows(model, output.of)


def counter_of(model: Model, name: str) -> str:
    """The counter of a flow, or of an output that adds up flows."""
    sums = {x.name: x.of for x in model.outputs if x.among is None and is_over_intervals(model, x)}
    known = {flow: flow for flow in model.flow_names} | sums
    if not isinstance(name, str) or name not in known:
        if any(name == x.name for x in model.outputs):
            raise DiffmixError(f'the output "{name}" is no sum of flows, so it cannot be counted.')
        raise DiffmixError(f'no flow "{name}". {suggestion(name, known)}')
    return known[name]


def all_counters(model: Model) -> tuple[str, ...]:
    """Those that a run holds: of every flow, and of every output over intervals."""
    parts = (f for x in model.outputs if is_over_intervals(model, x) for f in x.formulas)
    return tuple(dict.fromkeys([*model.flow_names, *parts]))


def amount(system: System, formula: str, state: Array, transfers: Sequence[Transfer] = ()) -> Array:
    """By group: a flow's people per unit time, or a formula of such flows and of compartments."""
    model, disease = system.model, system.model.disease

    def flowing(name: str) -> Array:
        own = (
            t
            for t in transfers
            if name in (t.names if t.flow is None else disease.counted_as(t.flow))
        )
        return sum((transfer.amount for transfer in own), jnp.zeros_like(state[0]))

    if formula in (*model.flow_names, PULSED):
        return flowing(formula)
    tree = outputs.written_out(formula, model.outputs)
    given = system.amounts(state)
    given |= {
        name: flowing(name) for name in expressions.variables(tree) if name in model.flow_names
    }
    return crowding.evaluate(model, tree, given).value


def by_cause(system: System, state: Array, transfers: Sequence[Transfer]) -> tuple[Array, Array]:
    """New infections per unit time: by (source, group), and by group those with no source."""
    disease, count = system.model.disease, len(system.model.labels)
    caused, uncaused = jnp.zeros((count, count)), jnp.zeros(count)
    for transfer in transfers:
        if transfer.flow is None or INCIDENCE not in disease.counted_as(transfer.flow):
            continue
        if isinstance(disease.flows[transfer.flow], Infection):
            caused += system.caused_by_group(transfer, state)
        else:
            uncaused += transfer.amount
    return caused, uncaused
