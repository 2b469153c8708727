"""A disease is compartments and the flows between them. SI, SIS, SIR and SEIR are presets."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx

from ..core import expressions
from ..core.errors import DiffmixError, located, names, one_of, suggestion, text
from ..core.parameters import (
    GROUP,
    PAIR,
    Domain,
    Numbers,
    Record,
    parameter,
    parameters,
    rate,
    spelled,
)

_FACTOR = Domain(GROUP, "a factor cannot be negative")


@dataclass(frozen=True)
class Flow:
    """People go from `source` to `target` at `rate` per person.

    `rate` is a parameter's name, or an expression of parameters and compartments. With no target
    they leave the population; with no source, `rate` people arrive per unit time. The flow is
    counted under `name`, which defaults to the rate if that is a plain name.
    """

    source: str | None = None
    target: str | None = None
    rate: str = "1"
    name: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.rate, int | float):
            object.__setattr__(self, "rate", repr(self.rate))
        if self.name is None:
            plain = text("a flow's rate", self.rate).isidentifier()
            route = f"{self.source or 'outside'}_to_{self.target or 'outside'}"
            object.__setattr__(self, "name", self.rate if plain else route)
        text("a flow's name", self.name)


@dataclass(frozen=True)
class Infection(Flow):
    """A flow at `rate` times the force of infection: a rate below 1 is partial protection."""

    name: str | None = "infection"


class Disease(eqx.Module):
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
    infected: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        compartments: Sequence[str],
        flows: Sequence[Flow],
        infectious: Sequence[str] | Mapping[str, Any],
        transmission: Any,
        *,
        susceptibility: Any = 1.0,
        infectiousness: Any = 1.0,
        infected: Sequence[str] | None = None,
        **rates: Any,
    ) -> None:
        self.compartments = names("disease.compartments", compartments)
        if not isinstance(flows, Sequence) or not all(isinstance(f, Flow) for f in flows):
            raise DiffmixError("disease.flows must be a list of Flow and Infection.")
        if not isinstance(infectious, Mapping):
            infectious = dict.fromkeys(names("disease.infectious", infectious), 1.0)
        self.flows, self.infectious = tuple(flows), Record(infectious)
        self.transmission, self.flow_parameters = transmission, Record(rates)
        self.susceptibility, self.infectiousness = susceptibility, infectiousness
        self._check_names()
        chosen = self._carriers() if infected is None else names("disease.infected", infected)
        for name in chosen:
            one_of("an infected compartment", name, self.compartments[1:])
        self.infected = tuple(c for c in self.compartments if c in {*chosen, *self.infectious})
        if not any(isinstance(f, Infection) and f.target in self.infected for f in self.flows):
            raise DiffmixError("disease.flows has no Infection that leads to an infectious stage.")

    def __getattr__(self, name: str) -> Any:
        if name in self.__dict__.get("flow_parameters", ()):
            return self.flow_parameters[name]
        raise AttributeError(f"the disease has no parameter {name!r}")

    def index_of(self, compartment: str) -> int:
        return self.compartments.index(one_of("a compartment", compartment, self.compartments))

    def _check_names(self) -> None:
        for name in self.compartments:
            if not name.isidentifier() or name in self.flow_parameters or name == "kind":
                raise DiffmixError(
                    f'disease.compartments: "{name}" must be a plain word that names nothing else.'
                )
        for name in names("disease.infectious", self.infectious):
            one_of("an infectious compartment", name, self.compartments[1:])
        known, used = [*self.flow_parameters, *self.compartments], set()
        for flow in self.flows:
            with located(f'disease.flows, "{flow.name}"'):
                ends = (flow.source, flow.target)
                for end in ends:
                    if end is not None or isinstance(flow, Infection):
                        one_of("a compartment", end, self.compartments)
                if ends[0] == ends[1]:
                    raise DiffmixError("its source and target must differ.")
                tree = expressions.parse(text("rate", flow.rate))
                if isinstance(tree, float) and not 0 <= tree < float("inf"):
                    raise DiffmixError(f"its rate is {tree:g}; it must be finite, and 0 or more.")
                for name in expressions.variables(tree):
                    if name not in known:
                        raise DiffmixError(f'no parameter "{name}". {suggestion(name, known)}')
                    used.add(name)
        for name in set(self.flow_parameters) - used:
            hint = suggestion(name, [*used, "susceptibility", "infectiousness"])
            raise DiffmixError(f"disease.{name} is used by no flow. {hint}")

    def _carriers(self) -> set[str]:
        """Compartments from which people turn infectious without being infected again."""
        infections = [flow for flow in self.flows if isinstance(flow, Infection)]
        entries = {flow.target for flow in infections}
        susceptible = {flow.source for flow in infections} - entries | {self.compartments[0]}
        links = [
            (flow.target, flow.source)
            for flow in self.flows
            if not isinstance(flow, Infection) and flow.source not in susceptible
        ]
        return reachable(self.infectious, links)

    @property
    def _is_linear(self) -> bool:
        """Whether every rate per person is free of the compartments."""
        used = {v for f in self.flows for v in expressions.variables(expressions.parse(f.rate))}
        return not used & set(self.compartments)

    def __repr__(self) -> str:
        flows = ", ".join(f"{flow.source} → {flow.target}" for flow in self.flows)
        return spelled(self, f"{type(self).__name__}: {flows}")


def reachable(start: Iterable[str], links: Sequence[tuple[str | None, str | None]]) -> set[str]:
    found = set(start)
    while more := {b for a, b in links if a in found and b is not None} - found:
        found |= more
    return found


class SI(Disease):
    """No recovery: the infected leave the population at the rate `removal`."""

    def __init__(
        self, transmission: Any, removal: Any, *, susceptibility: Any = 1, infectiousness: Any = 1
    ) -> None:
        factors = {"susceptibility": susceptibility, "infectiousness": infectiousness}
        flows = [Infection("S", "I"), Flow("I", None, "removal")]
        super().__init__(["S", "I"], flows, ["I"], transmission, removal=removal, **factors)


class SIS(Disease):
    """Recovery without immunity."""

    def __init__(
        self, transmission: Any, recovery: Any, *, susceptibility: Any = 1, infectiousness: Any = 1
    ) -> None:
        factors = {"susceptibility": susceptibility, "infectiousness": infectiousness}
        flows = [Infection("S", "I"), Flow("I", "S", "recovery")]
        super().__init__(["S", "I"], flows, ["I"], transmission, recovery=recovery, **factors)


class SIR(Disease):
    """Recovery with lasting immunity."""

    def __init__(
        self, transmission: Any, recovery: Any, *, susceptibility: Any = 1, infectiousness: Any = 1
    ) -> None:
        factors = {"susceptibility": susceptibility, "infectiousness": infectiousness}
        flows = [Infection("S", "I"), Flow("I", "R", "recovery")]
        super().__init__(list("SIR"), flows, ["I"], transmission, recovery=recovery, **factors)


class SEIR(Disease):
    """SIR with a latent stage, which people leave at the rate `progression`."""

    def __init__(
        self,
        transmission: Any,
        progression: Any,
        recovery: Any,
        *,
        susceptibility: Any = 1,
        infectiousness: Any = 1,
    ) -> None:
        numbers = {"susceptibility": susceptibility, "infectiousness": infectiousness}
        numbers |= {"progression": progression, "recovery": recovery}
        flows = [Infection("S", "E"), Flow("E", "I", "progression"), Flow("I", "R", "recovery")]
        super().__init__(list("SEIR"), flows, ["I"], transmission, **numbers)
