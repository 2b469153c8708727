"""The model: a population, a disease and a mixing rule, as one immutable pytree."""

import functools
import warnings
from collections.abc import Iterable, Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import AnyArray, is_concrete, ratio
from ..core.binding import bind, bind_value, names_in
from ..core.display import as_html
from ..core.errors import DiffmixError, DiffmixWarning, finite, listing, located
from ..core.labels import Labels
from ..core.links import links_in, with_link
from ..core.parameters import (
    PAIR,
    Domain,
    Pending,
    Record,
    as_parameter,
    pathless,
    real,
    spelled,
    values_as_text,
    with_fields,
)
from ..core.parameters import parameters as named_numbers
from ..core.paths import Target, resolve
from ..core.types import Given, Keywords, Number
from ..mixing.base import Census, Rule, parts_of
from . import checks, formulas
from .changes import TIE, Change, ParameterChange, Schedule
from .couples import COUPLED, DISCORDANT, Couples
from .disease import Disease
from .flows import Flow
from .formulas import TIME, Steps
from .initial import PEOPLE, read_initial
from .outputs import LIVING, Output, read_outputs
from .population import Population

State = Float[Array, "compartment group"]
OWN_NUMBER = Domain(PAIR, real().rule, low=-np.inf, by_row=True)


class Model(eqx.Module):
    """A population, a disease and a mixing rule, with a starting state and changes over time.

    `initial` gives people by compartment; the first compartment, if left out, holds the rest of
    `population.size`. `initial="endemic"` starts at the endemic equilibrium instead, and
    `{"kind": "endemic", "without": [...]}` at the one that lacks some compartments. `changes` names
    each `Step`, `Ramp`, `Season`, `Schedule`, `Curve` or `Pulse`; they apply in order.

    `parameters` holds your own numbers, which any other number may be a formula of. `outputs`
    names formulas of flows or of compartments. `start` is the time at which the model starts.
    `couples` adds lasting partnerships.
    """

    parameters: Record = named_numbers(OWN_NUMBER)
    population: Population
    disease: Disease
    mixing: Rule
    initial: Record = named_numbers(PEOPLE)
    changes: Record
    couples: Couples | None
    outputs: tuple[Output, ...] = eqx.field(static=True)
    start: float | None = eqx.field(static=True)
    stopped_at: AnyArray = pathless()  # the time that formulas read for ever, after `at`

    def __init__(
        self,
        population: Population,
        disease: Disease,
        mixing: Rule,
        initial: Mapping[str, Given] | str | None = None,
        changes: Mapping[str, Change] | None = None,
        *,
        parameters: Mapping[str, Given] | None = None,
        outputs: Keywords | None = None,
        start: float | None = None,
        couples: Couples | None = None,
    ) -> None:
        if not isinstance(population, Population) or not isinstance(disease, Disease):
            raise DiffmixError("a Model takes a Population, a disease such as SIR, and a rule.")
        if jnp.result_type(float) != jnp.float64:
            message = "JAX is set to float32, so results keep about four digits."
            warnings.warn(message, DiffmixWarning, stacklevel=2)
        self.population, self.disease, self.mixing = population, disease, mixing
        self.couples = couples
        with located("changes"):
            self.changes = Record(changes)
        with located("parameters"):
            self.parameters = Record(
                parameters, lambda x: Pending(x) if x is None else as_parameter(x)
            )
        self.initial = read_initial(initial, disease)
        self.outputs, self.stopped_at = read_outputs(outputs), None
        self.start = None if start is None else finite("start", start)
        checks.check_parameter_names(self)
        checked = self.checked()
        for name in (
            "parameters",
            "population",
            "disease",
            "mixing",
            "initial",
            "changes",
            "couples",
        ):
            setattr(self, name, getattr(checked, name))

    @property
    def groups(self) -> tuple[str, ...]:
        return self.population.groups

    @property
    def labels(self) -> Labels:
        return self.population.labels

    @property
    def origin(self) -> float:
        """The time at which it starts: 0, unless `start` says otherwise."""
        return self.start or 0.0

    @property
    def starts_endemic(self) -> bool:
        return not len(self.initial)

    def get(self, path: str) -> Array:
        """The number or numbers that a path names."""
        model = self.spelling_out([path])
        return model.target(path).get(model)

    def replace(self, values: Mapping[str, Given]) -> "Model":
        """A copy with other numbers or formulas, by path. Formulas of them follow.

        They are checked, except under jit or vmap.
        """
        if not isinstance(values, Mapping):
            raise DiffmixError('replace takes values by path, as in {"disease.recovery": 0.2}.')
        model = self.spelling_out(list(values))
        checks.warn_of_stale_functions(model, values)
        for path, given in values.items():
            target, value = model.target(path), as_parameter(given)
            if isinstance(value, Pending):
                with located(path):
                    is_formula = bool(names_in(value.given))
                if is_formula:
                    model = formulas.overridden(model, model.labels, target, value.given)
                    continue
            if value is None or isinstance(value, Pending):
                domain = target.domain if target.chosen is None else real()
                value = bind_value(given, domain, model.labels, model.traits_and_size(), path)
            model = target.set(formulas.overridden(model, model.labels, target), value)
        return model.checked()

    def with_changes(self, **changes: Change) -> "Model":
        """A copy with more changes over time. One that has an old name takes its place."""
        merged = Record({**dict(self.changes.items()), **changes})
        return with_fields(self, changes=merged).checked()

    def at(self, time: Number) -> "Model":
        """The model with its parameters frozen as they are at one time, after any change then."""
        model = self.refreshed()
        model = model.in_phase(time, model.phases(time))
        return model if self.reads_time or self.outputs else with_fields(model, stopped_at=None)

    # What follows serves the package's other layers, and is no part of the public interface.

    @property
    def reads_time(self) -> bool:
        """Whether the formula of a number or of a flow names the time."""
        names = [x.link.names for x in links_in(self)] + [x.names for x in self.disease.flows]
        return any(TIME in each for each in names)

    @property
    def flow_names(self) -> tuple[str, ...]:
        """All that is counted over an interval."""
        return self.disease.flow_names + (
            self.couples.flow_names(self.disease) if self.couples else ()
        )

    @property
    def standing_names(self) -> tuple[str, ...]:
        """All that is an amount at a time."""
        return (
            *self.disease.compartments,
            LIVING,
            *([COUPLED, DISCORDANT] if self.couples else []),
        )

    @property
    def rules(self) -> list[Rule]:
        """Every mixing rule in it, and those inside them."""
        return parts_of(self.mixing) + (parts_of(self.couples.mixing) if self.couples else [])

    def with_flow(self, flow: Flow, beside: str | None) -> "Model":
        """With one more flow, at a rate of 0, which notifies partners if the one `beside` it does."""
        disease = self.disease.with_flow(flow, **{flow.rate: as_parameter(0)})
        couples = self.couples
        if couples and (notification := couples.notification) and beside in notification.flow:
            more = with_fields(notification, flow=(*notification.flow, flow.name))
            couples = with_fields(couples, notification=more)
        return with_fields(self, disease=disease, couples=couples)

    def target(self, path: str) -> Target:
        return resolve(self, path, self.labels)

    def by_group(self, value: Number) -> Array:
        return jnp.broadcast_to(value, (len(self.labels),))

    def traits_and_size(self) -> dict[str, AnyArray]:
        return {**dict(self.population.traits.items()), "size": self.population.size}

    @property
    def time(self) -> AnyArray:
        """The time that formulas read, until `in_phase` moves it on."""
        return self.origin if self.stopped_at is None else self.stopped_at

    def starting_at(self, start: float | None) -> "Model":
        return self if start == self.start else with_fields(self, start=start).checked()

    def refreshed(self) -> "Model":
        """With every formula worked out from its inputs as they stand, before any change."""
        return formulas.refreshed(self, self.labels, self.time)

    def holding(self, arrays: Mapping[str, AnyArray]) -> "Model":
        """With whole arrays by path, as a posterior keeps them, and no checks."""
        return formulas.holding(self, self.labels, arrays).refreshed()

    def spelling_out(self, paths: Iterable[str]) -> "Model":
        """With "the rest of `size`" written as a formula, if a path names the first compartment."""
        first, *others = self.disease.compartments
        named = any(str(path).partition("[")[0].strip() == f"initial.{first}" for path in paths)
        if not named or first in self.initial or self.starts_endemic:
            return self
        rest = " + ".join(f"initial.{name}" for name in others)
        initial = self.initial.with_entries({first: as_parameter(0), **dict(self.initial.items())})
        model = with_fields(self, initial=initial)
        whole = model.target(f"initial.{first}[*]")
        return formulas.overridden(model, self.labels, whole, f"size - ({rest})").refreshed()

    def opened(self, paths: Sequence[str]) -> "Model":
        """Ready for these paths to be set in compiled code: each is cut loose from its formula."""
        model = self.spelling_out(paths)
        checks.warn_of_stale_functions(model, paths)
        for path in paths:
            model = formulas.overridden(model, model.labels, model.target(path))
        return model

    def varying(self) -> list[Steps]:
        """The numbers that follow time, each after those that it reads."""
        inputs = formulas.inputs_by_number(self)
        # The starting state and the changes themselves are read once, at the start.
        inputs = {k: v for k, v in inputs.items() if k[0] not in ("initial", "changes")}
        moving = {self.target(change.parameter).steps for change in self.parameter_changes()}
        found = formulas.downstream(
            inputs, moving | ({(TIME,)} if self.stopped_at is None else set())
        )
        return formulas.in_order({k: inputs.get(k, ()) for k in sorted(found - {(TIME,)})})

    def parameter_changes(self) -> list[ParameterChange]:
        """Those of the model's own numbers."""
        return [
            x for x in self.changes.values() if isinstance(x, ParameterChange) and not x.is_of_data
        ]

    def changes_of(self, steps: Steps) -> list[tuple[int, ParameterChange]]:
        """The changes of one number, each with its place among all changes."""
        own = [x for x in self.parameter_changes() if self.target(x.parameter).steps == steps]
        return [(i, x) for i, x in enumerate(self.changes.values()) if any(x is y for y in own)]

    def phases(self, time: AnyArray) -> list[Array]:
        """For each change, how many of its breakpoints have passed."""
        return [jnp.sum(change.breakpoints() <= time + TIE) for change in self.changes.values()]

    def in_phase(self, time: AnyArray, phases: Sequence[Array]) -> "Model":
        """`at`, for a model that is refreshed, with the phase of each change given."""
        model, links = self, {linked.steps: linked for linked in links_in(self)}
        clock = time if self.stopped_at is None else self.stopped_at
        for steps in self.varying():
            if steps in links:
                model = formulas.evaluated(model, self.labels, links[steps], clock)
            for i, change in self.changes_of(steps):
                target = model.changed_by(change)
                model = target.set(model, change.changed(target.get(model), time, phases[i]))
                model = with_link(model, steps, None) if steps in links else model
        return with_fields(model, changes=Record(), stopped_at=as_parameter(clock))

    def changed_by(self, change: ParameterChange) -> Target:
        target = self.target(change.parameter)
        if isinstance(change, Schedule) and change.levels.ndim == 2:
            if target.chosen is not None or not target.domain.axes:
                raise DiffmixError("levels by group need a whole parameter that varies by group.")
            return self.target(target.spread_path)
        return target

    def given_state(self) -> State:
        given = {name: self.by_group(value) for name, value in self.initial.items()}
        rest = self.by_group(self.population.size) - sum(given.values())
        names = self.disease.compartments
        return jnp.stack([given.get(name, rest * (name == names[0])) for name in names])

    def census(self, people: State | Sequence[Array]) -> Census:
        rows = dict(zip(self.disease.compartments, people, strict=True))
        living = functools.reduce(jnp.add, rows.values())
        ill = functools.reduce(jnp.add, (rows[name] for name in self.disease.infectious))
        population = self.population
        return Census(
            living,
            ratio(ill, living),
            self.by_group(population.size),
            population.traits,
            self.labels,
            population.surveyed_size,
        )

    def checked(self) -> "Model":
        """With every number an array, and refused if any is out of its range."""
        model = formulas.settled(self, self.labels, self.time)
        checks.check_formulas(model)
        model = bind(model, self.labels, {})
        checks.check_structure(model)
        if is_concrete(model):
            empty = bool(np.any(np.asarray(model.population.size) == 0))
            model = with_fields(
                model, population=with_fields(model.population, has_empty_groups=empty)
            )
            with jax.ensure_compile_time_eval():
                checks.check_values(model)
        return model

    def _heading(self) -> list[str]:
        lines = [
            f"Model: {type(self.disease).__name__} ({', '.join(self.disease.compartments)}) "
            f"with {type(self.mixing).__name__}{'' if self.couples is None else ' and couples'}",
            f"groups: {listing(self.groups, 8)}",
        ]
        if self.starts_endemic:
            lines.append("initial: endemic")
        if self.start is not None:
            lines.append(f"start: {self.start:g}")
        return lines

    def __repr__(self) -> str:
        return spelled(self, "\n  ".join(self._heading()))

    def _repr_html_(self) -> str:
        import pandas as pd

        return as_html(*self._heading(), pd.DataFrame({"value": values_as_text(self)}))


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        hint = " Use its .model." if hasattr(model, "model") else " load_model reads a model file."
        raise DiffmixError(f"expected a Model, not {type(model).__name__}.{hint}")
