"""A disease is compartments and the flows between them. SI, SIS, SIR and SEIR are presets."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx

from ..core.errors import DiffmixError, DiffmixWarning, located, names, one_of, suggestion
from ..core.parameters import (
    GROUP,
    PAIR,
    Domain,
    Numbers,
    Part,
    Record,
    parameter,
    parameters,
    rate,
    spelled,
    with_fields,
)
from ..core.types import Document, Given, Keywords
from . import roles
from .flows import Flow, Infection, describe
from .roles import Role, Roles

INCIDENCE = "incidence"
_FACTOR = Domain(GROUP, "a factor cannot be negative")


class Disease(Part):
    """Compartments and flows. Further keywords are the parameters that the flows name.

    The first compartment holds the recruits. `infectious` lists the compartments that transmit,
    or maps each to its relative infectiousness. The chance of infection per partnership is
    `transmission[i, j] * susceptibility[i] * infectiousness[j]`. `infected` overrides the
    compartments that count as infected, which are otherwise derived from the flows.
    """

    transmission: Numbers = parameter(Domain(PAIR, "transmission cannot be negative"))
    flow_parameters: Record = parameters(rate(), inline=True)
    susceptibility: Numbers = parameter(_FACTOR)
    infectiousness: Numbers = parameter(_FACTOR)
    infectious: Record = parameters(_FACTOR)
    compartments: tuple[str, ...] = eqx.field(static=True)
    flows: tuple[Flow, ...] = eqx.field(static=True)
    infected_as_given: tuple[str, ...] | None = eqx.field(static=True)
    infection_roles: Roles = eqx.field(static=True)

    def __init__(
        self,
        compartments: Sequence[str],
        flows: Sequence[Flow],
        infectious: Sequence[str] | Mapping[str, Given],
        transmission: Given,
        *,
        susceptibility: Given = 1.0,
        infectiousness: Given = 1.0,
        infected: Sequence[str] | None = None,
        **rates: Given,
    ) -> None:
        self.compartments = names("disease.compartments", compartments)
        if not isinstance(flows, Sequence) or not all(isinstance(f, Flow) for f in flows):
            raise DiffmixError("disease.flows must be a list of Flow and Infection.")
        if not isinstance(infectious, Mapping | Record):
            infectious = dict.fromkeys(names("disease.infectious", infectious), 1.0)
        self.flows, self.infectious = tuple(flows), Record(infectious)
        self.transmission = transmission
        self.susceptibility, self.infectiousness = susceptibility, infectiousness
        self._check_names(rates)
        # A parameter that only infections read may be given by pair.
        plain = {name for flow in flows if not isinstance(flow, Infection) for name in flow.names}
        by_pair = tuple(name for name in rates if name not in plain)
        self.flow_parameters = with_fields(Record(rates), marked=by_pair)
        self.infected_as_given = None if infected is None else names("disease.infected", infected)
        for name in self.infected_as_given or ():
            one_of("an infected compartment", name, self.compartments[1:])
        self.infection_roles = self._derived_roles()
        if not self.new_infections:
            raise DiffmixError("disease.flows has no Infection that leads to an infectious stage.")
        self._warn_of_doubts()

    def __getattr__(self, name: str) -> Any:
        if name in self.__dict__.get("flow_parameters", ()):
            return self.flow_parameters[name]
        raise AttributeError(f"the disease has no parameter {name!r}")

    @property
    def infected(self) -> tuple[str, ...]:
        """The compartments that count as infected."""
        return self.infection_roles.infected

    @property
    def new_infections(self) -> tuple[Flow, ...]:
        """The flows that make a case of someone who was not infected: those that R0 counts."""
        return tuple(
            flow
            for flow, role in zip(self.flows, self.infection_roles.of_flows, strict=True)
            if role in (Role.INFECTION, Role.TRANSMISSION)
            and flow.target in self.infected
            and flow.source not in self.infected
        )

    @property
    def flow_names(self) -> tuple[str, ...]:
        """Every name that a flow is counted under."""
        own = (name for i in range(len(self.flows)) for name in self.counted_as(i))
        return tuple(dict.fromkeys([INCIDENCE, *own]))

    def counted_as(self, index: int) -> tuple[str, ...]:
        """The names of one flow. Incidence is everyone who gets infected, from within or outside."""
        flow, role = self.flows[index], self.infection_roles.of_flows[index]
        found = [str(flow.name)]
        namesakes = [other for other in self.flows if other.name == flow.name]
        if role == Role.INFECTION and len(namesakes) > 1 and flow.name == Infection.name:
            found.append(flow.way)
        infects = role in (Role.INFECTION, Role.TRANSMISSION, Role.REINFECTION)
        if infects or (role == Role.IMPORTATION and flow.source is not None):
            found.append(INCIDENCE)
        return tuple(dict.fromkeys(found))

    def index_of(self, compartment: str) -> int:
        return self.compartments.index(one_of("a compartment", compartment, self.compartments))

    def with_flow(self, flow: Flow, **numbers: Given) -> "Disease":
        """With one more flow, and its parameters. What counts as infected stays as it is."""
        entries = {**dict(self.flow_parameters.items()), **numbers}
        more = with_fields(
            self,
            flows=(*self.flows, flow),
            flow_parameters=self.flow_parameters.with_entries(entries),
        )
        found = roles.derive(self.compartments, more.flows, self.infectious, self.infected)
        of_flows = (*self.infection_roles.of_flows, found.of_flows[-1])
        return with_fields(more, infection_roles=self.infection_roles._replace(of_flows=of_flows))

    def ambiguity(self) -> str | None:
        """Why the flows do not show what is infected, if they do not."""
        if not self.infection_roles.ambiguous:
            return None
        flow = self.flows[self.infection_roles.ambiguous[0]]
        return (
            f"the flow {describe(flow)} could be a relapse, or an infection from outside. List the "
            f'compartments that are infected in disease.infected: with "{flow.source}" if it is a '
            "relapse, and without if not."
        )

    def _derived_roles(self) -> Roles:
        return roles.derive(self.compartments, self.flows, self.infectious, self.infected_as_given)

    def _warn_of_doubts(self) -> None:
        if doubt := self.ambiguity():
            warnings.warn(f"Incidence may be wrong: {doubt}", DiffmixWarning, stacklevel=4)
        shared = [f for f in self.new_infections if isinstance(f, Infection) and f.by is None]
        others = [flow for flow in shared if flow.target != shared[0].target]
        if others and len(self.infectious) > 1:
            message = (
                f"The infections into {shared[0].target} and {others[0].target} share one force, "
                f"from all of {', '.join(self.infectious)}. If they are strains, give each its own "
                "with by; if that is meant, say so with by."
            )
            warnings.warn(message, DiffmixWarning, stacklevel=4)

    def _check_names(self, rates: Mapping[str, Given]) -> None:
        for name in self.compartments:
            if not name.isidentifier() or name in rates or name == "kind":
                raise DiffmixError(
                    f'disease.compartments: "{name}" must be a plain word that names nothing else.'
                )
        for name in names("disease.infectious", self.infectious):
            one_of("an infectious compartment", name, self.compartments[1:])
        used: dict[str, Flow] = {}
        for flow in self.flows:
            with located(f'disease.flows, "{flow.name}"'):
                self._check_flow(flow)
                used |= {name.removeprefix("partner_"): flow for name in flow.names}
                used |= dict.fromkeys(flow.names, flow)
        if unused := [name for name in rates if name not in used]:
            name = unused[0]
            # Other names may be the model's parameters, but one like this is a slip.
            for other in sorted(set(used) - {*rates, *self.compartments}):
                if (hint := suggestion(other, [name])).startswith("Did"):
                    place = f'disease.flows, "{used[other].name}"'
                    raise DiffmixError(f'{place}: no parameter "{other}". {hint}')
            hint = suggestion(name, [*used, "susceptibility", "infectiousness"])
            raise DiffmixError(f"disease.{name} is used by no flow. {hint}")

    def _check_flow(self, flow: Flow) -> None:
        for end in (flow.source, flow.target):
            if end is not None or isinstance(flow, Infection):
                one_of("a compartment", end, self.compartments)
        if flow.into is not None and flow.target is None:
            raise DiffmixError("into needs a target, which may be the same as the source.")
        if flow.source == flow.target and flow.into is None and not flow.is_tally:
            raise DiffmixError("its source and target must differ, unless it has into.")
        if isinstance(flow.formula, float) and not 0 <= flow.formula < float("inf"):
            raise DiffmixError(f"its rate is {flow.formula:g}; it must be finite, and 0 or more.")
        for name in getattr(flow, "by", None) or ():
            one_of("an infectious compartment under by", name, self.infectious)

    def __repr__(self) -> str:
        flows = ", ".join(f"{flow.source} -> {flow.target}" for flow in self.flows)
        return spelled(self, f"{type(self).__name__}: {flows}")


class SI(Disease):
    """No recovery: the infected leave the population at the rate `removal`."""

    def __init__(
        self,
        transmission: Given,
        removal: Given,
        *,
        susceptibility: Given = 1,
        infectiousness: Given = 1,
    ) -> None:
        factors: Keywords = {"susceptibility": susceptibility, "infectiousness": infectiousness}
        flows = [Infection("S", "I"), Flow("I", None, "removal")]
        super().__init__(["S", "I"], flows, ["I"], transmission, removal=removal, **factors)


class SIS(Disease):
    """Recovery without immunity."""

    def __init__(
        self,
        transmission: Given,
        recovery: Given,
        *,
        susceptibility: Given = 1,
        infectiousness: Given = 1,
    ) -> None:
        factors: Keywords = {"susceptibility": susceptibility, "infectiousness": infectiousness}
        flows = [Infection("S", "I"), Flow("I", "S", "recovery")]
        super().__init__(["S", "I"], flows, ["I"], transmission, recovery=recovery, **factors)


class SIR(Disease):
    """Recovery with lasting immunity."""

    def __init__(
        self,
        transmission: Given,
        recovery: Given,
        *,
        susceptibility: Given = 1,
        infectiousness: Given = 1,
    ) -> None:
        factors: Keywords = {"susceptibility": susceptibility, "infectiousness": infectiousness}
        flows = [Infection("S", "I"), Flow("I", "R", "recovery")]
        super().__init__(list("SIR"), flows, ["I"], transmission, recovery=recovery, **factors)


class SEIR(Disease):
    """SIR with a latent stage, which people leave at the rate `progression`."""

    def __init__(
        self,
        transmission: Given,
        progression: Given,
        recovery: Given,
        *,
        susceptibility: Given = 1,
        infectiousness: Given = 1,
    ) -> None:
        numbers: Document = {"susceptibility": susceptibility, "infectiousness": infectiousness}
        numbers |= {"progression": progression, "recovery": recovery}
        flows = [Infection("S", "E"), Flow("E", "I", "progression"), Flow("I", "R", "recovery")]
        super().__init__(list("SEIR"), flows, ["I"], transmission, **numbers)
