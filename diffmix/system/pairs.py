"""What happens to couples, as transfers of a linear system like any other.

Its rows are (compartment, partner's compartment), and its groups are (partner's group, group). A
couple stands in it twice, so each event is written twice: as one's own, and as the partner's.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.population import LEAVES
from .states import Pairs
from .transfers import Route, Transfer


class Side(NamedTuple):
    """What one partner does in an event."""

    source: int
    target: int | None  # None for one who leaves; or who, as the partner, is no longer one
    route: Route | None = None

    def destination(self, groups: int) -> np.ndarray:
        if self.target is None:
            return np.full(groups, LEAVES)
        return np.arange(groups) if self.route is None else self.route.destination


class Event(NamedTuple):
    own: Side
    partner: Side
    rate: Array  # (partner's group, group)

    def mirrored(self) -> "Event":
        return Event(self.partner, self.own, self.rate.T)

    def amount(self, pairs: Pairs) -> Array:
        return self.rate * pairs[self.own.source, self.partner.source]

    @property
    def ends(self) -> set[int | None]:
        return {self.own.source, self.own.target, self.partner.source, self.partner.target}

    def touches(self, rows: Sequence[int]) -> bool:
        return not self.ends.isdisjoint(rows)


def staying(row: int) -> Side:
    return Side(row, row)


def merged(events: Sequence[Event]) -> list[Event]:
    """One event for all those that have the same ends."""
    rates: dict[tuple[Side, Side], Array] = {}
    for own, partner, rate in events:
        rates[own, partner] = rates[own, partner] + rate if (own, partner) in rates else rate
    return [Event(own, partner, rate) for (own, partner), rate in rates.items()]


def as_transfers(events: Sequence[Event], pairs: Pairs) -> list[Transfer]:
    count, groups = len(pairs), pairs.shape[-1]
    ended = (
        x._replace(own=Side(x.own.source, None), partner=Side(x.partner.source, None))
        if None in (x.own.target, x.partner.target)
        else x
        for x in events
    )
    found = []
    for event in merged(list(ended)):
        own, partner, target, route = event.own, event.partner, None, None
        if own.target is not None and partner.target is not None:
            target = own.target * count + partner.target
            if own.route or partner.route:
                here, there = own.destination(groups)[None, :], partner.destination(groups)[:, None]
                stays = (here != LEAVES) & (there != LEAVES)
                route = Route.of(np.where(stays, there * groups + here, LEAVES).ravel())
        source = own.source * count + partner.source
        found.append(
            Transfer(None, source, target, event.rate.ravel(), event.amount(pairs).ravel(), route)
        )
    return found


def left_single(events: Sequence[Event], pairs: Pairs) -> Iterator[Transfer]:
    """The people who arrive among the singles because their couple ends."""
    for event in events:
        gone = event.partner.destination(pairs.shape[-1]) == LEAVES
        if event.own.target is not None and gone.any():
            amount = jnp.sum(event.amount(pairs) * gone[:, None], axis=0)
            yield Transfer(None, None, event.own.target, amount, amount, event.own.route)


def flat(pairs: Pairs) -> Array:
    return pairs.reshape(len(pairs) * pairs.shape[1], -1)
