"""One generation of infection, where people live in couples.

A case is followed from infection to cure, single or with a partner whose own state is followed too.
It causes cases by casual partners, and in its lasting partner, who may have been infected before.
A new case's kind is its compartment and group, with its partner's if it has one.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import or_nan
from ..model.flows import Infection
from ..model.model import State
from ..system import pairs as of_pairs
from ..system import states
from ..system.blocks import LinearFlows
from ..system.coupled import CoupledSystem
from ..system.states import Pairs
from ..system.system import System
from ..system.transfers import inflow
from .generations import AbstractGeneration, Generation


def generation_of(
    system: System, state: Array, infected: Sequence[str] | None = None
) -> AbstractGeneration:
    plain = Generation(system, state, infected)
    return CoupledGeneration(plain) if isinstance(system, CoupledSystem) else plain


class CoupledGeneration(AbstractGeneration):
    """The infected are held as a state is, with only the rows in which they themselves are infected."""

    plain: Generation  # It knows which flows make cases, and at what rates by casual partners.
    system: CoupledSystem
    state: Array
    coupled: LinearFlows  # V among the coupled
    alone: LinearFlows  # and among the singles
    finding: Array  # a single's rate of pairing, by (partner's compartment, partner's group, group)
    time_single: Array  # in all, for each single who arrives, with every spell in a couple between

    def __init__(self, plain: Generation) -> None:
        assert isinstance(plain.system, CoupledSystem)
        system, state, rows = plain.system, plain.state, plain.rows
        self.plain, self.system, self.state = plain, system, state
        singles, pairs = system.split(state)
        kept = [a * len(pairs) + b for a in rows for b in range(len(pairs))]
        transfers = of_pairs.as_transfers(system.events(state), pairs)
        self.coupled = LinearFlows(transfers, kept, plain.onward.leak)
        self.alone = LinearFlows(system.of_singles(state), rows, plain.onward.leak)
        self.finding = singles[:, :, None] * system.forming(singles)[None]
        self.time_single = jnp.zeros(())

        def leaving_for_good(singles: State) -> State:
            return self._leaving(singles) - self._returning(
                self._time_coupled(self._pairing(singles))
            )

        time = jnp.linalg.inv(self.as_matrix(leaving_for_good, len(rows)))
        endless = jnp.max(jnp.abs(time)) * system.slowest_rate() > 1e9
        self.time_single = or_nan(~endless, time)

    def _split(self, infected: Array) -> tuple[State, Pairs]:
        count = len(self.plain.rows)
        return infected[:count], infected[count:].reshape(count, *self.finding.shape)

    def _among_all(self, own: Array) -> Array:
        """With zeros for the compartments that are not infected."""
        count = len(self.finding)
        return jnp.zeros((count, *own.shape[1:]), own.dtype).at[np.array(self.plain.rows)].set(own)

    def _pairing(self, singles: State) -> Pairs:
        return singles[:, None, None, :] * self.finding[None]

    def _leaving(self, singles: State) -> State:
        return self.alone.outflow(singles) + singles * self.finding.sum(axis=(0, 1))[None]

    def _returning(self, pairs: Pairs) -> State:
        freed = list(of_pairs.left_single(self.system.events(self.state), self._among_all(pairs)))
        return jnp.stack([inflow(freed, row, pairs[0, 0, 0]) for row in self.plain.rows])

    def _time_coupled(self, arriving: Pairs) -> Pairs:
        return self.coupled.solve(of_pairs.flat(arriving)).reshape(arriving.shape)

    def _new_cases(self, singles: State, pairs: Pairs) -> tuple[State, Pairs]:
        system, (free, taken) = self.system, self.system.split(self.state)
        exposed = states.mirrored(self._among_all(pairs))  # the partners of the infected
        new_singles, new_pairs = list(0 * singles), list(0 * pairs)
        for cause in self.plain.infections:
            by_partners = isinstance(system.model.disease.flows[cause.flow], Infection)
            weight = system.model.by_group(system.couples.casual if by_partners else 1.0)
            rate = self.plain.rate(cause, singles + weight[None] * pairs.sum(axis=(1, 2)))
            if cause.source is None:
                new_singles[cause.target] += cause.arriving(rate)
                continue
            new = taken[cause.source] * (weight * rate)[None, None]
            for row, within in system.within(cause.flow, self.state).items():
                new = new.at[row].add(within * exposed[cause.source, row])
            new_singles[cause.target] += cause.arriving(rate * free[cause.source])
            new_pairs[cause.target] += cause.arriving(new)
        return jnp.stack(new_singles), jnp.stack(new_pairs)

    def __call__(self, cases: Array) -> Array:
        entries, (count, groups, _) = np.array(self.plain.entries), self.finding.shape
        singles, pairs = self._split(jnp.zeros((self.infected_rows, groups), cases.dtype))
        singles = singles.at[entries].set(cases[: len(entries)])
        pairs = pairs.at[entries].set(cases[len(entries) :].reshape(-1, count, groups, groups))
        arriving = singles + self._returning(self._time_coupled(pairs))
        singles = (self.time_single @ arriving.ravel()).reshape(singles.shape)
        singles, pairs = self._new_cases(
            singles, self._time_coupled(pairs + self._pairing(singles))
        )
        return states.joined(singles[entries], pairs[entries])

    def change(self, infected: Array) -> Array:
        singles, pairs = self._split(infected)
        new_singles, new_pairs = self._new_cases(singles, pairs)
        leaving = self.coupled.outflow(of_pairs.flat(pairs)).reshape(pairs.shape)
        return states.joined(
            new_singles + self._returning(pairs) - self._leaving(singles),
            new_pairs + self._pairing(singles) - leaving,
        )

    @property
    def _rows_for_each(self) -> int:
        return 1 + self.finding.shape[0] * self.finding.shape[1]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.plain.entries) * self._rows_for_each, self.state.shape[1]

    @property
    def infected_rows(self) -> int:
        return len(self.plain.rows) * self._rows_for_each

    def fastest_exit(self) -> Array:
        return jnp.maximum(
            self.coupled.fastest(), self.alone.fastest() + jnp.max(self.finding.sum(axis=(0, 1)))
        )

    def unclear(self) -> dict[int, Array]:
        return self.plain.unclear()
