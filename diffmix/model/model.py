"""The model: a population, a disease and a mixing rule, as one immutable pytree."""

import functools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import is_concrete, ratio
from ..core.binding import bind, bind_value
from ..core.errors import DiffmixError, DiffmixWarning, listing, located, one_of
from ..core.labels import Labels
from ..core.parameters import (
    GROUP,
    PAIR,
    Domain,
    Pending,
    Record,
    as_parameter,
    in_range,
    parameters,
    real,
    spelled,
    with_fields,
)
from ..core.paths import Target, resolve
from ..mixing.base import Census
from ..mixing.checks import check_rule
from .changes import ParameterChange, Pulse, Schedule
from .disease import Disease
from .population import Population

State = Float[Array, "compartment group"]
PEOPLE = Domain(GROUP, "a number of people cannot be negative", missing=0.0)


class Model(eqx.Module):
    """A population, a disease and a mixing rule, with a starting state and changes over time.

    `initial` gives people by compartment; the first compartment, if left out, holds the rest of
    `population.size`. `initial="endemic"` starts at the endemic equilibrium instead. `changes`
    names each `Step`, `Ramp`, `Season`, `Schedule` or `Pulse`; they apply in order.
    """

    population: Population
    disease: Disease
    mixing: Any
    initial: Record = parameters(PEOPLE)
    changes: Record

    def __init__(
        self,
        population: Population,
        disease: Disease,
        mixing: Any,
        initial: Mapping[str, Any] | str | None = None,
        changes: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(population, Population) or not isinstance(disease, Disease):
            raise DiffmixError("a Model takes a Population, a disease such as SIR, and a rule.")
        if jnp.result_type(float) != jnp.float64:
            message = "JAX is set to float32, so results keep about four digits."
            warnings.warn(message, DiffmixWarning, stacklevel=2)
        self.population, self.disease, self.mixing = population, disease, mixing
        with located("changes"):
            self.changes = Record(changes)
        self.initial = Record(_people(initial, disease), as_parameter)
        checked = self.checked()
        for name in ("disease", "mixing", "initial", "changes"):
            setattr(self, name, getattr(checked, name))

    @property
    def groups(self) -> tuple[str, ...]:
        return self.population.groups

    @property
    def labels(self) -> Labels:
        return self.population.labels

    @property
    def starts_endemic(self) -> bool:
        return not len(self.initial)

    def target(self, path: str) -> Target:
        return resolve(self, path, self.labels)

    def by_group(self, value: Any) -> Array:
        return jnp.broadcast_to(value, (len(self.labels),))

    def get(self, path: str) -> Array:
        """The number or numbers that a path names."""
        model = self.spelling_out([path])
        return model.target(path).get(model)

    def replace(self, values: Mapping[str, Any]) -> "Model":
        """A copy with other numbers, by path. They are checked, except under jit or vmap."""
        if not isinstance(values, Mapping):
            raise DiffmixError('replace takes values by path, as in {"disease.recovery": 0.2}.')
        model = self.spelling_out(list(values))
        for path, given in values.items():
            target, value = model.target(path), as_parameter(given)
            if value is None or isinstance(value, Pending):
                domain = target.domain if target.chosen is None else real()
                value = bind_value(given, domain, model.labels, model.traits_and_size(), path)
            model = target.set(model, value)
        return model.checked()

    def with_changes(self, **changes: Any) -> "Model":
        """A copy with more changes over time. One that has an old name takes its place."""
        merged = Record({**dict(self.changes.items()), **changes})
        return with_fields(self, changes=merged).checked()

    def at(self, time: Any) -> "Model":
        """The model with its parameters frozen as they are at one time."""
        phases = [jnp.sum(change.breakpoints() <= time) for change in self.changes.values()]
        return self.in_phase(time, phases)

    def in_phase(self, time: Any, phases: Sequence[Array]) -> "Model":
        model = self
        for change, phase in zip(self.changes.values(), phases, strict=True):
            if isinstance(change, ParameterChange):
                target = model._changed_by(change)
                model = target.set(model, change.changed(target.get(model), time, phase))
        return with_fields(model, changes=Record())

    def _changed_by(self, change: ParameterChange) -> Target:
        target = self.target(change.parameter)
        if isinstance(change, Schedule) and change.levels.ndim == 2:
            if target.chosen is not None or not target.domain.axes:
                raise DiffmixError("levels by group need a whole parameter that varies by group.")
            return self.target(f"{target.name}[{'*,*' if target.domain.axes == PAIR else '*'}]")
        return target

    def traits_and_size(self) -> dict[str, Any]:
        return {**dict(self.population.traits.items()), "size": self.population.size}

    def spelling_out(self, paths: Sequence[str]) -> "Model":
        """The model with its first compartment written out, if a path names that."""
        first = self.disease.compartments[0]
        named = any(str(path).partition("[")[0].strip() == f"initial.{first}" for path in paths)
        if not named or first in self.initial or self.starts_endemic:
            return self
        people = {first: self.given_state()[0], **dict(self.initial.items())}
        return with_fields(self, initial=Record(people))

    def given_state(self) -> State:
        given = {name: self.by_group(value) for name, value in self.initial.items()}
        rest = self.by_group(self.population.size) - sum(given.values())
        names = self.disease.compartments
        return jnp.stack([given.get(name, rest * (name == names[0])) for name in names])

    def census(self, state: State) -> Census:
        rows = dict(zip(self.disease.compartments, state, strict=True))
        living = functools.reduce(jnp.add, rows.values())
        ill = functools.reduce(jnp.add, (rows[name] for name in self.disease.infectious))
        size = self.by_group(self.population.size)
        return Census(living, ratio(ill, living), size, self.population.traits, self.labels)

    def _extremes(self) -> Any:
        """The changing parameters, stacked over the times at which they are most extreme."""
        changes = [c for c in self.changes.values() if isinstance(c, ParameterChange)]
        times = jnp.concatenate([change.extremes() for change in changes])
        names = {self.target(change.parameter).name for change in changes}
        return times, jax.vmap(lambda t: {n: self.at(t).get(n) for n in sorted(names)})(times)

    def is_valid(self) -> Array:
        """What `_checked` refuses, as a value for compiled code."""
        valid = in_range(self) & jnp.all(self.given_state() >= -1e-12 * self.population.size)
        if any(isinstance(change, ParameterChange) for change in self.changes.values()):
            for name, values in self._extremes()[1].items():
                valid &= jnp.all(self.target(name).domain.allows(values))
        return valid

    def checked(self) -> "Model":
        model = bind(self, self.labels, self.traits_and_size())
        for name, change in model.changes.items():
            with located(f"changes.{name}"):
                model._check_change(change)
        if is_concrete(model):
            with jax.ensure_compile_time_eval():
                model._check_values()
        return model

    def _check_change(self, change: Any) -> None:
        if isinstance(change, Pulse):
            one_of("source", change.source, self.disease.compartments)
            one_of("target", change.target, set(self.disease.compartments) - {change.source})
        elif not isinstance(change, ParameterChange):
            raise DiffmixError("a change is a Step, Ramp, Season, Schedule or Pulse.")
        elif self._changed_by(change).steps[0] in ("initial", "changes"):
            raise DiffmixError(f"{change.parameter} cannot change over time. A Pulse moves people.")
        elif isinstance(change, Schedule):
            change.check()

    def _check_values(self) -> None:
        if self.disease.compartments[0] not in self.initial:
            size = np.broadcast_to(self.population.size, len(self.labels))
            placed = sum((np.asarray(v) for v in self.initial.values()), 0 * size)
            for i in np.flatnonzero(placed > size * (1 + 1e-12))[:1]:
                raise DiffmixError(
                    f'initial puts {placed[i]:g} people in "{self.groups[i]}", whose size is '
                    f"{size[i]:g}. Lower them, or give initial.{self.disease.compartments[0]}."
                )
        check_rule(self.mixing, lambda: self.census(self.given_state()))
        if any(isinstance(change, ParameterChange) for change in self.changes.values()):
            times, extremes = jax.device_get(_extremes(self))
            for name, values in extremes.items():
                domain = self.target(name).domain
                for index in np.argwhere(~domain.allows(values))[:1]:
                    raise DiffmixError(
                        f"changes take {name} to {values[tuple(index)]:g} at time "
                        f"{times[index[0]]:g}; {domain.rule}."
                    )

    def __repr__(self) -> str:
        heading = (
            f"Model: {type(self.disease).__name__} ({', '.join(self.disease.compartments)}) "
            f"with {type(self.mixing).__name__}\n  groups: {listing(self.groups, 8)}"
        )
        return spelled(self, heading) + "\n  initial: endemic" * self.starts_endemic


_extremes = eqx.filter_jit(Model._extremes)


def _people(initial: Any, disease: Disease) -> dict[str, Any]:
    if isinstance(initial, str):
        one_of("initial", initial, ["endemic"])
        return {}
    if isinstance(initial, Record) and not len(initial):
        return {}
    with located("initial"):
        given = dict(Record(initial).items())
        for name in given:
            one_of("a compartment", name, disease.compartments)
    first, *rest = disease.compartments
    return {name: given.get(name, 0.0) for name in [first] * (first in given) + rest}


def require_model(model: Any) -> None:
    if not isinstance(model, Model):
        hint = " Use its .model." if hasattr(model, "model") else " load_model reads a model file."
        raise DiffmixError(f"expected a Model, not {type(model).__name__}.{hint}")
