"""Where a run starts: with people by compartment, or at the endemic equilibrium."""

from collections.abc import Mapping

from ..core.errors import DiffmixError, located, names, one_of, suggestion
from ..core.parameters import GROUP, Domain, Record, as_parameter, with_fields
from .disease import Disease

PEOPLE = Domain(GROUP, "a number of people cannot be negative", missing=0.0)


def held_empty(disease: Disease, what: str, compartments: object) -> tuple[str, ...]:
    """Infected compartments that an equilibrium is to do without, such as those of one strain."""
    chosen = names(what, [compartments] if isinstance(compartments, str) else compartments)
    for name in chosen:
        one_of(f"an infected compartment of {what}", name, disease.infected)
    for flow in disease.flows:
        by = getattr(flow, "by", None)
        # People would pile up in the latent stage of a strain whose infectious one is held empty.
        own = by and set(by) <= set(chosen) and flow in disease.new_infections
        if own and flow.target not in chosen:
            raise DiffmixError(f'{what} must also list "{flow.target}", where those infect.')
    return tuple(name for name in disease.compartments if name in chosen)


def read_initial(initial: object, disease: Disease) -> Record:
    """People by compartment. An endemic start has none, and may have compartments `without`."""
    if isinstance(initial, str):
        initial = {"kind": initial}
    if isinstance(initial, Record) and not len(initial):
        initial = {"kind": "endemic", "without": initial.marked}
    if isinstance(initial, Mapping) and "kind" in initial:
        one_of("initial", initial["kind"], ["endemic"])
        for key in initial:
            if key not in ("kind", "without"):
                hint = suggestion(key, ["without"])
                raise DiffmixError(f'initial: an endemic start takes no "{key}". {hint}')
        without = initial.get("without")
        without = held_empty(disease, "initial.without", without) if without else ()
        return with_fields(Record(), marked=without)
    with located("initial"):
        given = Record(initial, as_parameter)
        for name in given:
            one_of("a compartment", name, disease.compartments)
    first, *rest = disease.compartments
    listed = [first, *rest] if first in given else rest
    return given.with_entries({k: given[k] if k in given else as_parameter(0) for k in listed})
