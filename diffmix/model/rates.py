"""The rates of a disease's flows: what their formulas read, and what they come to."""

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import expressions
from ..core.arrays import AnyArray
from ..core.binding import Scope
from ..core.errors import DiffmixError, suggestion
from ..core.expressions import Expression
from . import formulas, outputs
from .flows import Flow, Infection
from .formulas import Steps

if TYPE_CHECKING:
    from .model import Model

ROUNDING = 1e-12  # How far below 0 a rate such as 1 - a - b may come by rounding alone.


def scope_of(model: "Model", names: tuple[str, ...], more: Mapping[str, AnyArray]) -> Scope:
    """What a rate may name. The disease's own parameters, and then `more`, hide other names."""
    scope = formulas.scope_of(model, model.labels, names, model.time)
    return Scope(
        model.labels, {**scope.values, **dict(model.disease.flow_parameters.items()), **more}, jnp
    )


def inputs_of(model: "Model", flow: Flow) -> set[Steps]:
    """The numbers that a flow's rate reads, with (TIME,) for the time."""
    disease = model.disease
    short = formulas.short_names(model) | {k: ("disease", k) for k in disease.flow_parameters}
    return {
        formulas.source_of(name, short) for name in flow.names if name not in disease.compartments
    }


def reads_people(model: "Model", flow: Flow) -> bool:
    return bool(set(flow.names) & set(model.disease.compartments))


def is_by_pair(model: "Model", flow: Flow) -> bool:
    scope = scope_of(model, flow.names, dict.fromkeys(model.disease.compartments, 0.0))
    return any(map(scope.is_by_pair, flow.names))


def check_names(model: "Model", flow: Flow) -> None:
    scope = scope_of(model, flow.names, dict.fromkeys(model.disease.compartments, 0.0))
    for name in flow.names:
        if scope.stem(name) not in scope.values:
            raise DiffmixError(f'no parameter "{name}". {suggestion(name, scope.values)}')
        if scope.stem(name) != name and scope.stem(name) in model.disease.compartments:
            raise DiffmixError(f"{name} is not known: a rate reads the people of its own group.")
        if scope.is_by_pair(name) and not isinstance(flow, Infection):
            raise DiffmixError(f"{name} is by pair, which only the rate of an infection can be.")
    if is_by_pair(model, flow) and reads_people(model, flow):
        raise DiffmixError("a rate by pair cannot also read compartments.")


def check_output_names(model: "Model", tree: Expression) -> None:
    names = expressions.variables(tree)
    own = dict.fromkeys([*model.standing_names, *model.flow_names], 0.0)
    scope = scope_of(model, names, own)
    outputs.check_names(tree, [*scope.values, *(output.name for output in model.outputs)])
    for name in names:
        if scope.is_by_pair(name):
            raise DiffmixError(f"{name} is by pair, but this is worked out for each group.")


def of_parameters(model: "Model", flow: Flow, xp: object = jnp) -> AnyArray:
    """The rate of a flow that reads no compartment: a scalar, by group or by pair."""
    scope = scope_of(model, flow.names, {})._replace(xp=xp)  # type: ignore[arg-type]
    return scope.xp.asarray(scope.evaluate(flow.rate, is_by_pair(model, flow)), float)


def problem_with(model: "Model", flow: Flow) -> str | None:
    """What is wrong with a rate that reads no compartment, if anything. Others are watched in a run."""
    if reads_people(model, flow):
        return None
    rate = of_parameters(model, flow, np)
    if rate.shape not in [(len(model.labels),) * axes for axes in (0, 1)] and rate.ndim != 2:
        return f"has shape {rate.shape}; it takes one number, or one for each group"
    bad = ~(np.isfinite(rate) & (rate >= -ROUNDING))
    if not bad.any():
        return None
    index = np.unravel_index(np.argmax(bad), rate.shape)
    where = f' in "{model.groups[index[0]]}"' if index and len(model.groups) > 1 else ""
    if np.isnan(rate[index]):
        return f'is not a number{where}: "{flow.rate}" comes to 0 / 0, or the like'
    return f'is {rate[index]:.6g}{where}, from "{flow.rate}"; it must be finite, and not negative'


def are_valid(model: "Model") -> Array:
    fixed = [flow for flow in model.disease.flows if not reads_people(model, flow)]
    found = (of_parameters(model, flow) for flow in fixed)
    checks = [jnp.all(jnp.isfinite(rate) & (rate >= -ROUNDING)) for rate in found]
    return functools.reduce(jnp.logical_and, checks, jnp.asarray(True))
