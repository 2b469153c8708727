"""What surveys about pairs of groups share."""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array

from ..system.coupled import system_of
from ..system.system import System
from .likelihood import Rows, Solution


class OverPairs(NamedTuple):
    total: Array  # summed over all of a row's pairs of people
    choosers: Array  # the people in the row's group
    chosen: Array  # and in its partner group


def over_pairs(
    rows: Rows, solution: Solution, matrix: Callable[[System, Array], Array]
) -> OverPairs:
    """Sum a `matrix` that holds a number for each pair of people, at each row's time."""
    system = system_of(solution.model)

    def at(time: Array, state: Array) -> tuple[Array, Array]:
        now = system.at(time)
        people = rows.selections * now.people(state).sum(axis=0)[None, :]
        return people @ matrix(now, state) @ people.T, people.sum(axis=1)

    pairs, people = jax.vmap(at)(solution.times[rows.moments], solution.states[rows.moments])
    return OverPairs(
        pairs[rows.moment, rows.group, rows.partner],
        people[rows.moment, rows.group],
        people[rows.moment, rows.partner],
    )
