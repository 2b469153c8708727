"""What counts as infected, and as an infection, derived from the flows.

A compartment is infected if its people are infectious, can turn infectious without being infected
again, or drive a flow into infection, as bacteria in water do. Whether a rate needs a compartment is
found by trying it with that compartment empty, and with arbitrary numbers for everything else.
"""

import zlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np

from ..core import expressions
from .flows import Flow, Infection


class Role(Enum):
    INFECTION = "an infection by a partner"
    TRANSMISSION = "an infection whose force is written into its rate"
    REINFECTION = "the same, of people who are infected already"
    IMPORTATION = "infection from outside"
    SHEDDING = "what the infected add to a reservoir"
    TALLY = "a count that moves nobody"
    OTHER = "any other movement"


class Roles(NamedTuple):
    infected: tuple[str, ...]
    reservoirs: tuple[str, ...]  # infected compartments that hold no people, such as water
    of_flows: tuple[Role, ...]
    ambiguous: tuple[int, ...]  # flows that could be a relapse, or an import


def reachable(start: Iterable[str], links: Iterable[tuple[str | None, str | None]]) -> set[str]:
    found, links = set(start), list(links)
    while more := {b for a, b in links if a in found and b is not None} - found:
        found |= more
    return found


def probe(flow: Flow, values: Mapping[str, float]) -> float:
    """A flow's rate with some names at given values, and the others at arbitrary ones."""

    def lookup(name: str) -> np.float64:
        arbitrary = 0.1 + 0.1 * zlib.crc32(name.encode()) / 2**32
        return np.float64(values.get(name, arbitrary))

    with np.errstate(all="ignore"):
        return float(np.max(expressions.evaluate(flow.formula, lookup, np)))


def _needs(flow: Flow, compartments: Collection[str]) -> bool:
    """Whether a flow stops when these compartments are empty. Its own source is left as it is."""
    empty = dict.fromkeys(set(compartments) & set(flow.names) - {str(flow.source)}, 0.0)
    return bool(empty) and not probe(flow, empty) > 0


def _drives(compartment: str, flow: Flow, absent: Collection[str]) -> bool:
    """Whether a compartment raises a flow's rate while the others that are `absent` stay empty."""
    none = dict.fromkeys(set(absent) - {str(flow.source)}, 0.0)
    return compartment in none and probe(flow, none | {compartment: 1e3}) > np.nan_to_num(
        probe(flow, none)
    )


def _without_infection(
    first: str, plain: Sequence[Flow], stages: set[str], every: Sequence[str]
) -> set[str]:
    """The compartments that people can reach while nobody is infected."""
    found = {first}
    while True:
        absent = set(every) - found
        more = {
            flow.target
            for flow in plain
            if flow.source in (None, *found)
            and flow.target in absent - stages
            and not _needs(flow, absent)
        }
        if not more:
            return found
        found |= {str(name) for name in more}


def derive(
    compartments: Sequence[str],
    flows: Sequence[Flow],
    infectious: Collection[str],
    given: Collection[str] | None,
) -> Roles:
    """The roles, with the infected compartments as `given` if they are."""
    first, plain = compartments[0], [flow for flow in flows if not isinstance(flow, Infection)]
    forced = [f for f in flows if isinstance(f, Infection) or (f.target and _needs(f, infectious))]
    entries = {str(flow.target) for flow in forced} - {first}
    # A target of infection is a stage of it if it leads on to the infectious by itself.
    onward = [(f.target, f.source) for f in plain if f not in forced and f.source != first]
    stages = {*infectious, *(entries & reachable(infectious, onward))}
    before = _without_infection(first, plain, stages, compartments)
    after = reachable(stages, [(f.source, f.target) for f in flows if f.target != first])
    absent = set(compartments) - before
    susceptible = {flow.source for flow in forced}
    imported = {name for f in plain if f.source == first and f.target in stages for name in f.names}

    infected, doubtful = {*infectious, *(stages if given is None else given)}, set()
    while given is None:
        count = len(infected)
        for i, flow in enumerate(flows):
            if (
                isinstance(flow, Infection)
                or flow.target not in infected
                or flow.source in infected
            ):
                continue
            infected |= {name for name in flow.names if _drives(name, flow, absent)}
            if flow.source in (None, first) or _needs(flow, infected):
                continue
            if flow.source not in after:
                infected |= set() if flow.source in susceptible else {flow.source}
            elif flow.source in before or (flow.names and set(flow.names) <= imported):
                doubtful.add(i)
            else:
                infected.add(flow.source)
        if len(infected) == count:
            break

    ends = [(flow.source, flow.target) for flow in flows]
    people = reachable(set(compartments) - infected, [*ends, *((b, a) for a, b in ends)])
    reservoirs = infected - people
    by_hand = any(
        f.source not in (None, *infected) and f.target in infected and _needs(f, infected)
        for f in plain
    )

    def role(flow: Flow) -> Role:
        if isinstance(flow, Infection):
            return Role.INFECTION
        if flow.is_tally:
            return Role.TALLY
        if flow.target not in infected:
            return Role.OTHER
        if flow.source in infected:
            again = by_hand and flow.source not in infectious and _needs(flow, infectious)
            return Role.REINFECTION if again else Role.OTHER
        if not infected & set(flow.names):
            return Role.IMPORTATION
        return Role.SHEDDING if flow.target in reservoirs else Role.TRANSMISSION

    return Roles(
        tuple(name for name in compartments if name in infected),
        tuple(name for name in compartments if name in reservoirs),
        tuple(map(role, flows)),
        tuple(i for i in sorted(doubtful) if flows[i].source not in infected),
    )
