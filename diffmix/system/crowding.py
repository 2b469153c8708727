"""Rates that read the compartments, and flows that would take more people than there are.

A fixed number of doses, `doses / sum(S)`, is a rate per person that grows without bound as its
source empties. Such a flow is rationed: once the source is empty it takes only those who arrive.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..core import expressions
from ..core.arrays import nonnegative, ratio, too_small_to_divide_by
from ..core.expressions import Call, Expression
from ..model import rates
from ..model.flows import Flow
from ..model.model import Model
from ..model.roles import probe
from .transfers import Transfer, inflow

# The last people leave at this share of the full demand, so that the source really empties.
_LAST_SHARE = 1e-6


class Rate(NamedTuple):
    value: Array
    undefined: Array  # where it met 0 / 0, or came out infinite


def evaluate(model: Model, tree: Expression, given: dict[str, Array]) -> Rate:
    """A formula of people by group. It and its gradient stay finite where there is nobody."""
    scope, tiny = (
        rates.scope_of(model, expressions.variables(tree), given),
        too_small_to_divide_by(),
    )
    undefined = [jnp.zeros((), bool)]

    def divide(top: Array, bottom: Array) -> Array:
        nobody = jnp.abs(bottom) < tiny
        undefined.append(nobody & (top == 0))
        return jnp.where(nobody, jnp.sign(top) * tiny**-0.5, top / jnp.where(nobody, 1, bottom))

    def power(base: Array, exponent: Array | float) -> Array:
        if isinstance(exponent, float) and exponent >= 1:
            return jnp.power(base, exponent)
        # A root has no finite slope at 0, which 1 - S / N may also pass by rounding.
        at_zero = (base <= 0) & (base > -rates.ROUNDING)
        limit = jnp.where(exponent > 0, 0, jnp.where(exponent == 0, 1, tiny**-0.5))
        return jnp.where(
            at_zero,
            limit + (exponent == 1) * base,
            jnp.power(jnp.where(at_zero, 1, base), exponent),
        )

    functions: dict[str, Callable[..., Array]] = {
        "divide": divide,
        "power": power,
        "sqrt": lambda x: power(x, 0.5),
    }
    value = expressions.evaluate(
        tree, lambda name: scope.lookup(name, False), jnp, len(model.labels), functions
    )
    value = model.by_group(value)
    return Rate(value, functools.reduce(jnp.logical_or, undefined) | ~(jnp.abs(value) < tiny**-0.3))


def rate_at(model: Model, flow: Flow, people: Sequence[Array] | Array) -> Rate:
    rows = zip(model.disease.compartments, people, strict=True)
    return evaluate(model, flow.formula, {name: nonnegative(row) for name, row in rows})


def _denominators(tree: Expression) -> list[set[str]]:
    """The names in each thing that a formula divides by."""
    if not isinstance(tree, Call):
        return []
    found = [names for part in tree.arguments for names in _denominators(part)]
    exponent = tree.arguments[-1]
    if tree.function == "divide":
        found.append(set(expressions.variables(exponent)))
    elif tree.function == "power" and not (isinstance(exponent, float) and exponent >= 0):
        found.append(set(expressions.variables(tree.arguments[0])))
    return found


@functools.lru_cache(maxsize=1024)
def is_rationed(flow: Flow, compartments: tuple[str, ...]) -> bool:
    """Whether a flow's rate per person grows without bound as its source empties."""
    for names in (names for names in _denominators(flow.formula) if flow.source in names):
        few = dict.fromkeys(names & set(compartments), 1e-30)
        if abs(probe(flow, few)) > 1e6 * abs(probe(flow, {})):
            return True
    return False


def _may_be_negative(tree: Expression, never: Callable[[str], bool]) -> bool:
    if not isinstance(tree, Call):
        return not never(tree) if isinstance(tree, str) else tree < 0
    if tree.function in ("exp", "abs", "logistic"):
        return False
    if tree.function in ("subtract", "negative", "log", "sin", "cos"):
        return True
    return any(_may_be_negative(part, never) for part in tree.arguments)


def may_go_wrong(model: Model, flow: Flow) -> bool:
    """Whether a flow's formula leaves room for a negative or an undefined rate."""
    disease = model.disease
    if _may_be_negative(
        flow.formula, {*disease.compartments, *disease.flow_parameters, "size"}.__contains__
    ):
        return True
    return any(names and flow.source not in names for names in _denominators(flow.formula))


def rationed(
    asked: Callable[[list[Array]], list[Transfer]],
    sources: Sequence[int],
    others: Sequence[Transfer],
    people: Sequence[Array],
    haste: Array,
) -> list[Transfer]:
    """The transfers out of `sources` that are `asked` for, cut down to the people at hand.

    `others` are all other transfers. The last people leave at the rate `haste`.
    """
    # Where sources are empty, the demand is shared out by who arrives in each.
    at_hand = list(people)
    for row in sources:
        least = inflow(others, row, people[row]) / haste + too_small_to_divide_by() ** 0.25
        at_hand[row] = jnp.where(people[row] > least, people[row], least)
    wanted, given = asked(at_hand), list[Transfer]()
    for row in sources:
        own = [transfer for transfer in wanted if transfer.source == row]
        demand = functools.reduce(jnp.add, (transfer.amount for transfer in own))
        there = jnp.where(people[row] > 0, haste * people[row] + _LAST_SHARE * demand, 0)
        supply = inflow([*others, *given], row, people[row]) + there
        share = jnp.where(supply < demand, ratio(supply, demand), 1)
        given += [transfer._replace(amount=share * transfer.amount) for transfer in own]
    return given
