"""What each kind of data expects of a run. Fields without an underscore have paths."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..core.arrays import AnyArray, ratio
from ..core.parameters import Domain, Numbers, parameter, positive, share
from ..mixing.base import Census
from ..model.model import Model
from . import noise

# Keeps a count possible where the model expects next to none.
_FLOOR = 1e-10


class Solution(NamedTuple):
    model: Model
    times: Array
    states: Array
    counts: dict[str, Array]  # by flow: (interval, group)


class Rows(eqx.Module):
    """A table as arrays. A missing row is masked, so that tables of one shape compile once."""

    selections: AnyArray  # (selection, group): the groups that each distinct label stands for
    group: AnyArray  # each row's selection
    partner: AnyArray
    moments: AnyArray  # the distinct positions among the solver's times
    moment: AnyArray  # each row's place among those
    trials: AnyArray
    value: AnyArray  # the lowest that the count can be; 0 if missing
    observed: AnyArray
    hidden: AnyArray  # the rows whose counts are suppressed
    highest: AnyArray  # the highest that each of those can be
    width: int = eqx.field(static=True)


class Likelihood(eqx.Module):
    _rows: Rows
    _noise: str = eqx.field(static=True)
    dispersion: Numbers = parameter(positive(), optional=True)

    @abc.abstractmethod
    def _mean(self, solution: Solution) -> Array: ...

    def expected(self, solution: Solution) -> Array:
        mean = self._mean(solution)
        if self._noise == noise.BINOMIAL:
            return self._rows.trials * (_FLOOR + (1 - 2 * _FLOOR) * mean)
        return mean + _FLOOR

    def spread(self) -> Array:
        trials = self._rows.trials
        return trials if self.dispersion is None else self.dispersion

    def log_likelihood(self, mean: Array) -> Array:
        """For each row; 0 for a missing one."""
        rows, spread = self._rows, self.spread()
        each = noise.log_mass(self._noise, rows.value, mean, spread)
        if rows.hidden.size:
            counts = rows.value[rows.hidden, None] + jnp.arange(rows.width)[None, :]
            spread = jnp.broadcast_to(spread, mean.shape)[rows.hidden, None]
            masses = noise.log_mass(self._noise, counts, mean[rows.hidden, None], spread)
            within = counts <= rows.highest[:, None]
            each = each.at[rows.hidden].set(jax.nn.logsumexp(masses, axis=1, where=within))
        return jnp.where(rows.observed, each, 0)

    def _pooled(self, values: Array) -> Array:
        """(anything, group) summed over the groups of each selection."""
        return values @ self._rows.selections.T

    def _people(self, solution: Solution, compartments: tuple[str, ...]) -> Array:
        """(moment, group): the people in some compartments."""
        states, disease = solution.states[self._rows.moments], solution.model.disease
        return sum((states[:, disease._position(name)] for name in compartments), 0 * states[:, 0])


_REPORTING = share("a reporting fraction")


class FlowCounts(Likelihood):
    reporting: Numbers = parameter(_REPORTING)
    delay: Numbers = parameter(
        Domain(("lag",), "a delay's weight cannot be negative"), optional=True
    )
    _flow: str = eqx.field(static=True)
    _pieces: (
        AnyArray  # (3, piece): a row, one of the solver's intervals that it covers, and the lag
    )

    def _mean(self, solution: Solution) -> Array:
        row, interval, lag = self._pieces
        counts = solution.counts[self._flow]
        reported = self._pooled(counts * jnp.broadcast_to(self.reporting, counts.shape))
        pieces = reported[interval, self._rows.group[row]]
        if self.delay is not None:
            pieces *= (self.delay / jnp.sum(self.delay)).reshape(-1)[lag]
        return jax.ops.segment_sum(pieces, row, self._rows.value.size)


class PeopleCounts(Likelihood):
    reporting: Numbers = parameter(_REPORTING)
    _compartments: tuple[str, ...] = eqx.field(static=True)

    def _mean(self, solution: Solution) -> Array:
        people = self._people(solution, self._compartments)
        reported = self._pooled(people * jnp.broadcast_to(self.reporting, people.shape))
        return reported[self._rows.moment, self._rows.group]


class Tests(Likelihood):
    sensitivity: Numbers = parameter(share("a sensitivity", ()))
    specificity: Numbers = parameter(share("a specificity", ()))
    _compartments: tuple[str, ...] = eqx.field(static=True)

    def _mean(self, solution: Solution) -> Array:
        living = self._pooled(self._people(solution, solution.model.disease.compartments))
        ill = ratio(self._pooled(self._people(solution, self._compartments)), living)
        ill = ill[self._rows.moment, self._rows.group]
        return self.sensitivity * ill + (1 - self.specificity) * (1 - ill)


class _Survey(Likelihood):
    @abc.abstractmethod
    def _of_pairs(self, model: Model, census: Census) -> Array: ...

    def _by_row(self, solution: Solution) -> tuple[Array, Array, Array]:
        """The sum over a row's pairs of people, and the people on each side."""
        rows = self._rows

        def at(time: Array, state: Array) -> tuple[Array, Array]:
            model = solution.model.at(time)
            census = model._census(state)
            people = rows.selections * census.living[None, :]
            return people @ self._of_pairs(model, census) @ people.T, people.sum(axis=1)

        pairs, people = jax.vmap(at)(solution.times[rows.moments], solution.states[rows.moments])
        sides = (people[rows.moment, rows.group], people[rows.moment, rows.partner])
        return pairs[rows.moment, rows.group, rows.partner], *sides


class Partners(_Survey):
    def _of_pairs(self, model: Model, census: Census) -> Array:
        return model.mixing.pair_rate(census)

    def _mean(self, solution: Solution) -> Array:
        total, choosers, _ = self._by_row(solution)
        return self._rows.trials * ratio(total, choosers)


class Preferences(_Survey):
    def _of_pairs(self, model: Model, census: Census) -> Array:
        return model.mixing.current_preference(census)

    def _mean(self, solution: Solution) -> Array:
        total, choosers, chosen = self._by_row(solution)
        return ratio(total, choosers * chosen)
