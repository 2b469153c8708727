"""Every movement of people is a `Transfer`. The ODE, equilibria, R0 and chance all read that list."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.population import LEAVES

_MOST_SHIFTS = 8


class Route:
    """The group that each group's movers join, or LEAVES. Equal routes are one object."""

    def __init__(self, destination: np.ndarray) -> None:
        self.destination = destination
        self.moves = destination != np.arange(destination.size)
        self.leaves = destination == LEAVES

    @staticmethod
    def of(destination: np.ndarray) -> "Route":
        return _route(np.asarray(destination, np.int64).tobytes())

    def arrivals(self, amount: Array) -> Array:
        """Who arrives in each group, given who sets out from each."""
        distance = self.destination - np.arange(self.destination.size)
        distances = np.unique(distance[~self.leaves])
        if len(distances) > _MOST_SHIFTS:
            stays = np.where(self.leaves, self.destination.size, self.destination)
            return jnp.zeros_like(amount).at[..., stays].add(amount, mode="drop")
        # Routes along strata shift whole blocks of groups, which is far cheaper than a scatter.
        total = jnp.zeros_like(amount)
        for shift in distances.tolist():
            total += jnp.roll(jnp.where((distance == shift) & ~self.leaves, amount, 0), shift, -1)
        return total


@functools.lru_cache(maxsize=256)
def _route(destination: bytes) -> Route:
    return Route(np.frombuffer(destination, np.int64))


class Transfer(NamedTuple):
    """People per unit time, by the group that they leave. An end that is None lies outside."""

    flow: int | None  # its place among the disease's flows; None for births, deaths and moves
    source: int | None
    target: int | None
    rate: Array  # per person in the source; with no source, the amount
    amount: Array
    route: Route | None = None
    names: tuple[str, ...] = ()  # that it is counted under, if it is no flow of the disease

    def arriving(self) -> Array:
        return self.amount if self.route is None else self.route.arrivals(self.amount)


def inflow(transfers: Sequence[Transfer], row: int, like: Array) -> Array:
    return sum((t.arriving() for t in transfers if t.target == row), jnp.zeros_like(like))


def net_change(transfers: Sequence[Transfer], state: Sequence[Array] | Array) -> list[Array]:
    """The rate of change of each row of the state."""
    changes = []
    for row, people in enumerate(state):
        leaving = (t.amount for t in transfers if t.source == row)
        changes.append(inflow(transfers, row, people) - sum(leaving, jnp.zeros_like(people)))
    return changes


def gain(transfers: Sequence[Transfer]) -> Array:
    """By group, the people who enter the population less those who leave it."""
    total = 0 * transfers[0].amount
    for transfer in transfers:
        if transfer.source is None and transfer.target is not None:
            total += transfer.amount
        elif transfer.source is not None and transfer.target is None:
            total -= transfer.amount
        elif transfer.route is not None:
            total -= transfer.amount * transfer.route.leaves
    return total
