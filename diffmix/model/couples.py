"""Lasting partnerships, one at a time, and the notification of a partner."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np

from ..core.errors import DiffmixError, located, names, one_of, suggestion
from ..core.parameters import GROUP, PAIR, Domain, Numbers, Part, parameter, rate, spelled
from ..core.parameters import share as a_share
from ..mixing.base import Rule
from ..mixing.checks import check_rule
from .disease import Disease
from .flows import Flow, Infection, describe

if TYPE_CHECKING:
    from .model import Model

ROUTE = "couples"  # as the route of an infection: only within couples
COUPLED, DISCORDANT, NOTIFIED = "coupled", "discordant", "notified"
WITHIN, OUTSIDE = "incidence_within_couples", "incidence_outside_couples"
WITH_PARTNER, WITH_INFECTED_PARTNER = "_with_partner", "_with_infected_partner"
# The state holds the square of compartments times groups, and the equations grow with the square of
# the compartments.
MOST_KINDS, MOST_COMPARTMENTS = 400, 12


def _as_names(flow: str | Sequence[str]) -> tuple[str, ...]:
    return names("couples.notification.flow", [flow] if isinstance(flow, str) else flow)


def _as_moves(moves: object) -> tuple[tuple[str, str], ...]:
    if not isinstance(moves, Mapping) or not moves:
        raise DiffmixError('couples.notification.moves go by compartment, as in { I = "S" }.')
    return tuple((str(source), str(target)) for source, target in moves.items())


class Notification(Part):
    """When one partner takes `flow`, then with the chance `share` the other makes one of `moves`."""

    flow: tuple[str, ...] = eqx.field(static=True, converter=_as_names)
    share: Numbers = parameter(a_share("the chance of notification"))
    moves: tuple[tuple[str, str], ...] = eqx.field(static=True, converter=_as_moves)


def _as_notification(given: object) -> Notification | None:
    if given is None or isinstance(given, Notification):
        return given
    keys = ("flow", "share", "moves")
    for key in given if isinstance(given, Mapping) else ():
        if key not in keys:
            raise DiffmixError(
                f'couples.notification: unknown key "{key}". {suggestion(key, keys)}'
            )
    if not isinstance(given, Mapping) or len(given) < len(keys):
        raise DiffmixError(
            'couples.notification takes flow, share and moves: { flow = "diagnosis", share = 0.4, '
            'moves = { I = "S" } }.'
        )
    return Notification(**given)


class Couples(Part):
    """Lasting partnerships, one at a time. The model's own mixing is then of casual partners.

    Args:
        mixing: any rule, applied to the singles. A couple forms at its pair rate.
        separation: per unit time, by pair. The entries [i, j] and [j, i] are averaged.
        transmission: per unit time within a couple, by (group that gets infected, partner).
        casual: the weight of a person in a couple in casual mixing, against 1 for a single.
        notification: `{"flow": ..., "share": ..., "moves": {source: target}}`. When one partner
            takes the flow, the other makes one of the moves at once, with the chance `share`.
    """

    mixing: Rule
    separation: Numbers = parameter(rate(PAIR))
    transmission: Numbers = parameter(Domain(PAIR, "transmission cannot be negative"))
    casual: Numbers = parameter(Domain(GROUP, "a weight cannot be negative"), default=1.0)
    notification: Notification | None = eqx.field(default=None, converter=_as_notification)

    def flow_names(self, disease: Disease) -> tuple[str, ...]:
        """The flows that couples add to those of the disease."""
        each = [
            name + end
            for name in of_people(disease)
            for end in (WITH_PARTNER, WITH_INFECTED_PARTNER)
        ]
        return (WITHIN, OUTSIDE, *([NOTIFIED] if self.notification else []), *each)

    def __repr__(self) -> str:
        return spelled(self, f"Couples with {type(self.mixing).__name__}")


def _is_of_people(flow: Flow) -> bool:
    return flow.source is not None and not isinstance(flow, Infection)


def of_people(disease: Disease) -> tuple[str, ...]:
    """The names of the flows that people take by themselves, such as diagnosis."""
    return tuple(dict.fromkeys(str(f.name) for f in disease.flows if _is_of_people(f)))


def acts_within(flow: Flow) -> bool:
    return isinstance(flow, Infection) and flow.route in (None, ROUTE)


def check_structure(model: "Model") -> None:
    couples, disease = model.couples, model.disease
    if not isinstance(couples, Couples):
        raise DiffmixError(f"couples is a {type(couples).__name__}; it must be a Couples.")
    compartments, groups = len(disease.compartments), len(model.labels)
    if compartments * groups > MOST_KINDS or compartments > MOST_COMPARTMENTS:
        raise DiffmixError(
            f"couples: {compartments} compartments in {groups} groups make {(compartments * groups) ** 2:,} "
            f"kinds of couple. Compartments times groups may be {MOST_KINDS} at most, with up to "
            f"{MOST_COMPARTMENTS} compartments."
        )
    if reservoirs := disease.infection_roles.reservoirs:
        raise DiffmixError(
            f'couples cannot go with a reservoir: "{reservoirs[0]}" would take partners.'
        )
    if not any(map(acts_within, disease.flows)):
        raise DiffmixError(
            "couples: every infection has a route, so none acts within couples. Add one with no "
            f'route, or with route = "{ROUTE}".'
        )
    if ROUTE in getattr(model.mixing, "rules", ()):
        raise DiffmixError(f'with couples, no rule of the mixing can be named "{ROUTE}".')
    taken = {
        *disease.compartments,
        *disease.flow_names,
        *disease.flow_parameters,
        *model.parameters,
    }
    for name in (COUPLED, DISCORDANT, *couples.flow_names(disease)):
        if name in taken:
            raise DiffmixError(f'with couples, the name "{name}" is taken. Choose another.')
    if couples.notification is not None:
        with located("couples.notification"):
            _check_notification(couples.notification, disease)


def _check_notification(notification: Notification, disease: Disease) -> None:
    for name in notification.flow:
        one_of("flow", name, of_people(disease))
    for flow in disease.flows:
        if flow.name in notification.flow and not _is_of_people(flow):
            raise DiffmixError(f"{describe(flow)} is no flow that a person takes alone.")
    for source, target in notification.moves:
        one_of("the start of a move", source, disease.compartments)
        one_of("the end of a move", target, set(disease.compartments) - {source})
        if target in disease.infected and source not in disease.infected:
            raise DiffmixError(f"the move from {source} to {target} would infect the partner.")


def check_values(model: "Model", couples: Couples) -> None:
    with located("couples"):
        check_rule(couples.mixing, lambda: model.census(model.given_state()))
    mortality = np.broadcast_to(model.population.mortality, len(model.labels))
    separation = np.asarray(couples.separation)
    ending = separation + separation.T + mortality[:, None] + mortality[None, :]
    if not len(model.population.moves) and np.any(ending == 0):
        raise DiffmixError(
            "couples.separation is 0 where nobody dies, so couples would never end, and have no "
            "state of rest to start from."
        )
