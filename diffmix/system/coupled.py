"""The system of a model with couples.

Its `transfers` are still those of all people by compartment and group, so flows and outputs are read
as ever. Beside them, `events` say what happens to couples. The singles' change is the difference.
"""

from collections.abc import Iterator, Sequence
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import nonnegative, or_nan, outer, ratio
from ..core.errors import DiffmixError
from ..core.fixed_points import fixed_point
from ..mixing.base import Census, shortfalls
from ..model import couples as names
from ..model import rates
from ..model.couples import Couples
from ..model.disease import INCIDENCE
from ..model.flows import Infection, describe
from ..model.model import Model, State
from . import forces, states
from .blocks import LinearFlows
from .pairs import Event, Side, as_transfers, flat, merged, staying
from .states import Pairs
from .system import System
from .transfers import Transfer, net_change


def system_of(model: Model) -> System:
    return System(model) if model.couples is None else CoupledSystem(model)


class CoupledSystem(System):
    is_linear_without_infection: ClassVar[bool] = False

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        if rationed := self.rationed_flows():
            flow = self.model.disease.flows[rationed[0]]
            raise DiffmixError(
                f"couples cannot go with {describe(flow)}, which takes "
                "a fixed number from its source. Give it a rate for each person."
            )

    @property
    def couples(self) -> Couples:
        assert self.model.couples is not None
        return self.model.couples

    # The state, and how to read it.

    def split(self, state: Array) -> tuple[State, Pairs]:
        return states.split(state, len(self.model.disease.compartments))

    def in_casual_mixing(self, singles: State, pairs: Pairs) -> State:
        return singles + self.model.by_group(self.couples.casual)[None] * pairs.sum(axis=(1, 2))

    def census(self, state: Array) -> Census:
        return self.model.census(self.in_casual_mixing(*self.split(state)))

    def amounts(self, state: Array) -> dict[str, Array]:
        pairs, ill = self.split(state)[1].sum(axis=2), self._infected()
        return super().amounts(state) | {
            names.COUPLED: pairs.sum(axis=(0, 1)),
            names.DISCORDANT: jnp.sum(
                pairs * (ill[:, None] != ill[None, :])[..., None], axis=(0, 1)
            ),
        }

    def _infected(self) -> np.ndarray:
        return np.isin(self.model.disease.compartments, self.model.disease.infected)

    def forming(self, singles: State) -> Array:
        """The rate at which two singles become a couple, by (partner's group, group)."""
        return self.couples.mixing.pair_rate(self.model.census(singles))

    def pair_rate(self, state: Array) -> Array:
        singles, living = self.split(state)[0], self.people(state).sum(axis=0)
        casual, single = (
            ratio(self.census(state).living, living),
            ratio(singles.sum(axis=0), living),
        )
        return outer(casual, casual) * super().pair_rate(state) + outer(
            single, single
        ) * self.forming(singles)

    def partners(self, state: Array, route: str | None = None) -> Array:
        living = self.people(state).sum(axis=0)
        if route is None:
            return self.pair_rate(state) @ living
        return ratio(self.census(state).living, living) * super().partners(state, route)

    def shortfalls(self, state: Array) -> list[Array]:
        singles = self.model.census(self.split(state)[0])
        return super().shortfalls(state) + [x for _, x in shortfalls(self.couples.mixing, singles)]

    # The equations.

    def within(self, index: int, state: Array) -> dict[int, Array]:
        """An infection's rate within a couple, by the partner's row, as (partner's group, group)."""
        model, disease, flow = self.model, self.model.disease, self.model.disease.flows[index]
        if not isinstance(flow, Infection) or not names.acts_within(flow):
            return {}
        rate = self.rate(index, state) * disease.susceptibility
        rate = rate[:, None] * jnp.broadcast_to(self.couples.transmission, rate.shape * 2)
        if rates.is_by_pair(model, flow):
            rate *= rates.of_parameters(model, flow)
        return {
            disease.index_of(name): rate.T
            * model.by_group(disease.infectious[name] * disease.infectiousness)[:, None]
            for name in forces.force_of(model, flow).by
        }

    def of_singles(self, state: Array) -> list[Transfer]:
        """The transfers at a single's rates."""
        return self.at_their_rates(
            self.people(state),
            self.census(state),
            self.in_casual_mixing(*self.split(state)),
            ration=False,
        )

    def _in_a_couple(self, transfer: Transfer, state: Array) -> Array:
        """A transfer's rate by (partner's compartment, partner's group, group)."""
        flows, (count, groups) = self.model.disease.flows, self.people(state).shape
        rate, within = transfer.rate, {}
        if transfer.flow is not None and isinstance(flows[transfer.flow], Infection):
            rate, within = rate * self.couples.casual, self.within(transfer.flow, state)
        rate = jnp.broadcast_to(rate, (groups, groups))
        return jnp.stack([rate + within[row] if row in within else rate for row in range(count)])

    def _notified(self, transfer: Transfer) -> Iterator[Event]:
        """A flow taken together with the partner's move."""
        notification, disease = self.couples.notification, self.model.disease
        if (
            notification
            and transfer.flow is not None
            and disease.flows[transfer.flow].name in notification.flow
        ):
            rate = jnp.broadcast_to(notification.share * transfer.rate, transfer.rate.shape * 2)
            for source, target in notification.moves:
                yield Event(
                    _side(transfer), Side(disease.index_of(source), disease.index_of(target)), rate
                )

    def events(self, state: Array) -> list[Event]:
        """All that can happen to a couple, at the rates of a state."""
        found, rows = [], range(len(self.model.disease.compartments))
        for transfer in (x for x in self.of_singles(state) if x.source is not None):
            rates = list(self._in_a_couple(transfer, state))
            for event in self._notified(transfer):
                found.append(event)
                rates[event.partner.source] -= event.rate
            found += [Event(_side(transfer), staying(row), rates[row]) for row in rows]
        found += [event.mirrored() for event in found]
        parting = jnp.broadcast_to(self.couples.separation, found[0].rate.shape)
        parting = (parting + parting.T) / 2
        return merged(
            found + [Event(staying(a), Side(b, None), parting) for a in rows for b in rows]
        )

    def transfers(self, state: Array, ration: bool = True) -> list[Transfer]:
        singles, pairs = self.split(state)
        people, disease = self.people(state), self.model.disease
        found = []

        def tally(name: str, amount: Array) -> None:
            found.append(Transfer(None, None, None, amount, amount, names=(name,)))

        for transfer in self.of_singles(state):
            if transfer.flow is None:
                found.append(transfer)
                continue
            index = transfer.flow
            flow, source, within = disease.flows[index], transfer.source, 0 * transfer.rate
            if isinstance(flow, Infection):
                assert source is not None
                for row, rate in self.within(index, state).items():
                    within += jnp.sum(rate * pairs[source, row], axis=0)
                amount = transfer.rate * self.in_casual_mixing(singles, pairs)[source] + within
                transfer = transfer._replace(rate=ratio(amount, people[source]), amount=amount)
            elif source is not None:
                coupled = transfer.rate[None] * pairs[source].sum(axis=1)
                tally(f"{flow.name}{names.WITH_PARTNER}", coupled.sum(axis=0))
                tally(
                    f"{flow.name}{names.WITH_INFECTED_PARTNER}",
                    coupled[self._infected()].sum(axis=0),
                )
            found.append(transfer)
            if INCIDENCE in disease.counted_as(index):
                tally(names.WITHIN, within)
                tally(names.OUTSIDE, transfer.amount - within)
            for event in self._notified(transfer):
                (row, target, _), amount = event.partner, event.amount(pairs).sum(axis=1)
                found.append(
                    Transfer(
                        None,
                        row,
                        target,
                        ratio(amount, people[row]),
                        amount,
                        names=(names.NOTIFIED,),
                    )
                )
        return found

    def caused_by_group(self, infection: Transfer, state: Array) -> Array:
        assert infection.flow is not None and infection.source is not None
        singles, pairs = self.split(state)
        each = self.within(infection.flow, state).items()
        within = sum((rate * pairs[infection.source, row] for row, rate in each), 0 * pairs[0, 0])
        casual = infection._replace(amount=infection.amount - within.sum(axis=0))
        return within + self.traced_back(
            casual, self.census(state), self.in_casual_mixing(singles, pairs)
        )

    def _formed(self, singles: State) -> Pairs:
        return (
            singles[:, None, None, :]
            * singles[None, :, :, None]
            * self.forming(singles)[None, None]
        )

    def change(self, state: Array, transfers: Sequence[Transfer] | None = None) -> Array:
        singles, pairs = self.split(state)
        moved = jnp.stack(net_change(as_transfers(self.events(state), pairs), flat(pairs)))
        of_pairs = moved.reshape(pairs.shape) + self._formed(singles)
        return states.joined(super().change(state, transfers) - of_pairs.sum(axis=(1, 2)), of_pairs)

    # Coming to rest.

    def lasting(
        self, events: Sequence[Event], formed: Pairs, rows: Sequence[int], growth: Array
    ) -> Pairs:
        """The couples at rest among some compartments, if so many form per unit time."""
        kept = [a * len(formed) + b for a in rows for b in rows]
        # The tiny leak keeps couples that never form from making 0 times infinity.
        flows = LinearFlows(as_transfers(events, formed), kept, growth + 1e-25 * self.leak)
        found = flows.solve(flat(formed)[np.array(kept)])
        return jnp.zeros_like(flat(formed)).at[np.array(kept)].set(found).reshape(formed.shape)

    def arranged(self, people: State) -> Array:
        """Couples are at rest by group, and a person's compartment says nothing of the partner's."""
        living = people.sum(axis=0)
        shares = ratio(people, living[None])

        def couples_of(given: tuple[CoupledSystem, State], singles: Array) -> Array:
            system, people = given
            own = ratio(people, people.sum(axis=0)[None]) * singles[None]
            # They end, and move between groups, as couples of the first compartment would.
            events = [x for x in system.events(system.newborn()) if x.ends <= {0, None}]
            formed = (outer(singles, singles) * system.forming(own))[None, None]
            growth = system.growth(system.transfers(system.newborn()), system.newborn())
            return system.lasting(events, formed, [0], growth)[0, 0]

        def after(given: tuple[CoupledSystem, State], singles: Array) -> tuple[Array, Array]:
            coupled = couples_of(given, singles).sum(axis=0)
            return _singles_among(given[1].sum(axis=0), singles, coupled), jnp.asarray(True)

        singles, found = fixed_point(after, (self, people), living / 2, jnp.sum(living))
        pairs = (
            shares[:, None, None, :]
            * shares[None, :, :, None]
            * couples_of((self, people), singles)[None, None]
        )
        return or_nan(found, states.joined(shares * singles[None], pairs))

    def guessed(self, people: State) -> Array:
        """Some of everyone in every compartment, and half of them in couples."""
        people = (people + 1e-3 * people.sum(axis=0)[None]) / 2
        pairs = people[:, None, None, :] * people[None, :, :, None] / jnp.sum(people)
        return states.joined(people, pairs)

    def held(self, transfers: Sequence[Transfer], people: State) -> list[Transfer]:
        """An empty compartment has no mean rate, yet a derivative must see the first who would leave."""
        found = list(transfers)
        for transfer in (x for x in transfers if x.source is not None):
            missed = jnp.where(
                people[transfer.source] > 0,
                0,
                transfer.amount - transfer.rate * people[transfer.source],
            )
            found.append(Transfer(None, None, transfer.source, -missed, -missed))
            found.append(Transfer(None, None, transfer.target, missed, missed, transfer.route))
        return found

    def settled(self, state: Array, people: State, empty: Sequence[int], growth: Array) -> Array:
        singles, rows = self.split(state)[0], [x for x in range(len(people)) if x not in empty]
        events = [event for event in self.events(state) if not event.touches(empty)]
        pairs = self.lasting(events, self._formed(singles), rows, growth)
        return states.joined(_singles_among(people, singles, pairs.sum(axis=(1, 2))), pairs)


def _side(transfer: Transfer) -> Side:
    assert transfer.source is not None
    return Side(transfer.source, transfer.target, transfer.route)


def _singles_among(people: Array, singles: Array, coupled: Array) -> Array:
    """At rest this is people - coupled. Away from it, a share can never turn negative."""
    return jnp.where(
        singles > 0, people * ratio(singles, singles + coupled), nonnegative(people - coupled)
    )
