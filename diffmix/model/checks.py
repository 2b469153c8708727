"""What a model is refused for, and the same as a value for compiled code."""

import re
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import binding
from ..core.compiled import compiled
from ..core.errors import DiffmixError, DiffmixWarning, located, one_of
from ..core.links import links_in
from ..core.parameters import in_range, walk
from ..mixing.checks import check_rule, uses_traits
from ..mixing.combined import CombinedMixing
from . import couples, formulas, outputs, rates
from .changes import ParameterChange, Pulse, Schedule
from .flows import Infection, describe
from .formulas import TIME, Steps

if TYPE_CHECKING:
    from .model import Model


def check_parameter_names(model: "Model") -> None:
    taken = {*model.population.traits, *model.disease.compartments, "size", TIME, "inf"}
    for name in model.parameters:
        if not name.isidentifier() or name in taken or name.startswith(binding.PARTNER):
            raise DiffmixError(
                f'parameters: "{name}" must be a plain word that names no trait or compartment, '
                "and is not size or time."
            )


def check_formulas(model: "Model") -> None:
    """Refuse a result out of range, and name the formula that gave it."""
    links = {linked.steps: linked for linked in links_in(model)}
    for steps in formulas.in_order(formulas.inputs_by_number(model)):
        path, (_, link, domain) = ".".join(steps), links[steps]
        if steps[0] == "changes" and TIME in link.names:
            raise DiffmixError(f"{path} cannot depend on time. Write the parameter as a formula.")
        try:
            binding.check(path, model.target(path).get(model), domain, model.labels)
        except DiffmixError as error:
            written = " and ".join(layer.written for layer in link.layers if layer.written)
            raise DiffmixError(f"{error} It comes from the formula {written}.") from None


def check_structure(model: "Model") -> None:
    """Refuse names that lead nowhere. No number is looked at."""
    if model.couples is not None:
        couples.check_structure(model)
    for name, change in model.changes.items():
        with located(f"changes.{name}"):
            _check_change(model, change)
    for name, move in model.population.moves.items():
        for compartment in move.compartments or ():
            with located(f"population.moves.{name}"):
                model.disease.index_of(compartment)
    for flow in model.disease.flows:
        with located(f'disease.flows, "{flow.name}"'):
            rates.check_names(model, flow)
            if flow.into is not None:
                model.labels.route_into(flow.into)
            own_routes = (None, couples.ROUTE) if model.couples else (None,)
            if isinstance(flow, Infection) and flow.route not in own_routes:
                if not isinstance(model.mixing, CombinedMixing):
                    raise DiffmixError('a route is one of the rules of a "combined" mixing.')
                one_of("its route", flow.route, model.mixing.rules)
    for output in model.outputs:
        with located(f"outputs.{output.name}"):
            _check_output(model, output)


def _check_change(model: "Model", change: object) -> None:
    if isinstance(change, Pulse):
        one_of("source", change.source, model.disease.compartments)
        one_of("target", change.target, set(model.disease.compartments) - {change.source})
        return
    if not isinstance(change, ParameterChange):
        raise DiffmixError("a change is a Step, Ramp, Season, Schedule, Curve or Pulse.")
    if isinstance(change, Schedule):
        change.check()
    if change.is_of_data:
        if not re.fullmatch(r"data\.[^.]+\.reporting", change.parameter):
            raise DiffmixError('of the data\'s numbers, only "data.NAME.reporting" can change.')
        return
    if model.changed_by(change).steps[0] in ("initial", "changes"):
        raise DiffmixError(f"{change.parameter} cannot change over time. A Pulse moves people.")
    require_used(model, [change.parameter])


def _check_output(model: "Model", output: outputs.Output) -> None:
    reserved = ("partners", "prevalence", "infections", "cost", "qalys_lost", TIME)
    if output.name in (*model.standing_names, *model.flow_names, *reserved):
        raise DiffmixError("a compartment, a flow or a result has that name. Choose another.")
    kinds = []
    for formula in output.formulas:
        tree = outputs.written_out(formula, model.outputs, (output.name,))
        rates.check_output_names(model, tree)
        kinds.append(outputs.is_over_intervals(tree, model.flow_names))
    if kinds == [False, True]:
        raise DiffmixError(
            "of counts people at a time, but among counts flows. Flows among people are a rate "
            "for each person and unit of time; the other way round means nothing."
        )


def unused(model: "Model", also: Iterable[str] = ()) -> set[Steps]:
    """The parameters and traits that nothing reads, nor any of the formulas `also`."""
    short, inputs = formulas.short_names(model), formulas.inputs_by_number(model)
    free = {steps for steps in short.values() if steps != ("population", "size")}
    texts = [*also, *(formula for output in model.outputs for formula in output.formulas)]
    names = {name for flow in model.disease.flows for name in flow.names}
    names = names - set(model.disease.flow_parameters) | set(binding.names_in(texts))
    names |= {name for linked in links_in(model) for name in linked.link.called_with}
    names |= set(uses_traits(model.rules, model.population.traits))
    read = {formulas.source_of(name, short) for name in names} | (set(inputs) - free)
    return {steps for steps in free if not formulas.downstream(inputs, [steps]) & read}


def require_used(model: "Model", paths: Iterable[str], also: Iterable[str] = ()) -> None:
    """Refuse to vary a number that nothing depends on: every result would be flat in it."""
    own = [path for path in paths if str(path).startswith(("parameters.", "population.traits."))]
    idle = unused(model, also) if own else set()
    for path in own:
        if model.target(path).steps in idle:
            name = model.target(path).steps[-1]
            raise DiffmixError(
                f"nothing depends on {model.target(path).name}, so varying it would change no "
                f'result. Use "{name}" in a formula or a rate. (The prior of a price goes to '
                "evaluate, and a change in reporting to data.NAME.reporting.)"
            )


def warn_of_stale_functions(model: "Model", paths: Iterable[str]) -> None:
    called = [linked for linked in links_in(model) if linked.link.called_with]
    if not called:
        return
    short, set_outright = formulas.short_names(model), {model.target(p).steps for p in paths}
    moved = formulas.downstream(formulas.inputs_by_number(model), set_outright)
    for steps, link, _ in (linked for linked in called if linked.steps not in set_outright):
        for name in (n for n in link.called_with if formulas.source_of(n, short) in moved):
            message = (
                f"{'.'.join(steps)} was given as a Python function of {name}, which was called "
                "once and does not follow it. Write it as a formula."
            )
            warnings.warn(message, DiffmixWarning, stacklevel=4)


class _Extremes(NamedTuple):
    times: Array
    values: dict[str, Array]  # by path, stacked over those times


def _extremes(model: "Model") -> _Extremes:
    """The numbers that changes move, at the times at which they are most extreme."""
    times = jnp.concatenate([change.extremes() for change in model.parameter_changes()])
    varying = set(model.varying())

    def at(time: Array) -> dict[str, Array]:
        moved = model.in_phase(time, model.phases(time))
        return {leaf.path: leaf.value for leaf in walk(moved) if leaf.steps in varying}

    return _Extremes(times, jax.vmap(at)(times))


_compiled_extremes = compiled(_extremes)


def is_valid(model: "Model") -> Array:
    """What `check_values` refuses, as a value for compiled code. The model must be refreshed."""
    valid = in_range(model) & jnp.all(model.given_state() >= -1e-12 * model.population.size)
    if model.parameter_changes():
        for path, values in _extremes(model).values.items():
            valid &= jnp.all(model.target(path).domain.allows(values))
    return valid & rates.are_valid(model)


def check_values(model: "Model") -> None:
    first = model.disease.compartments[0]
    if first not in model.initial:
        size = np.broadcast_to(model.population.size, len(model.labels))
        placed = sum((np.asarray(v) for v in model.initial.values()), 0 * size)
        over = placed > size * (1 + 1e-12)
        if over.any():
            i = int(np.argmax(over))
            raise DiffmixError(
                f'initial puts {placed[i]:g} people in "{model.groups[i]}", whose size is '
                f"{size[i]:g}. Lower them, or give initial.{first}."
            )
    newcomers = model.population.newcomers
    if newcomers is not None and not np.any(np.asarray(newcomers)):
        raise DiffmixError(
            "population.newcomers is 0 in every group; the newborn must go somewhere."
        )
    check_rule(model.mixing, lambda: model.census(model.given_state()))
    if model.couples is not None:
        couples.check_values(model, model.couples)
    for flow in model.disease.flows:
        if problem := rates.problem_with(model, flow):
            raise DiffmixError(f"disease.flows: the rate of {describe(flow)} {problem}.")
    if model.parameter_changes():
        times, extremes = jax.device_get(_compiled_extremes(model))
        for path, values in extremes.items():
            domain = model.target(path).domain
            outside = np.argwhere(~domain.allows(values))
            if len(outside):
                when, *entry = outside[0]
                raise DiffmixError(
                    f"changes take {path} to {values[when, *entry]:g} at time {times[when]:g}; "
                    f"{domain.rule}."
                )
