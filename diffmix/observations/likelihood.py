"""What a table expects of a run, as arrays. A likelihood's numbers have paths, as a model's do."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import AnyArray
from ..core.parameters import Numbers, Record, parameter, pathless, positive
from ..model.model import Model
from ..system.states import people_in
from .noise import Noise


class Solution(NamedTuple):
    model: Model
    times: Array
    states: Array  # the system's own, at each time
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
    width: int = eqx.field(static=True)  # the most values that a suppressed count can have


class Pieces(NamedTuple):
    """A row's count is a sum of pieces: one for each lag and each of the solver's intervals."""

    row: AnyArray
    interval: AnyArray
    lag: AnyArray


def pieces_of(index: np.ndarray) -> Pieces:
    """`index` is (start and end, lag, row), among the solver's times."""
    starts, ends = index
    first, count = starts.ravel(), (ends - starts).ravel()
    lag, row = np.divmod(np.repeat(np.arange(count.size), count), starts.shape[1])
    interval = np.arange(count.sum()) + np.repeat(first - np.cumsum(count) + count, count)
    return Pieces(row, interval, lag)


class Expectation(NamedTuple):
    """The mean of each row of a table, and the spread of its noise."""

    mean: AnyArray
    spread: AnyArray


class Likelihood(eqx.Module):
    rows: Rows = pathless()
    noise: Noise = eqx.field(static=True)
    dispersion: Numbers = parameter(positive(), optional=True)

    @abc.abstractmethod
    def modeled(self, solution: Solution) -> Array:
        """For each row, the amount that the model gives; for binomial noise, the chance."""

    @property
    def flows(self) -> tuple[str, ...]:
        """The flows that the solver must count."""
        return ()

    def spread(self) -> Array:
        return jnp.ones(()) if self.dispersion is None else self.dispersion

    def expectation(self, solution: Solution, ok: AnyArray = True) -> Expectation:
        """NaN unless the solution is `ok`."""
        mean = self.noise.mean(self.modeled(solution), self.rows.trials)
        return Expectation(
            jnp.where(ok, mean, jnp.nan), jnp.broadcast_to(self.spread(), mean.shape)
        )

    def log_likelihood(self, mean: Array) -> Array:
        """For each row; 0 for a missing one."""
        rows, spread = self.rows, self.spread()
        each = self.noise.log_density(rows.value, mean, spread, rows.trials)
        if rows.hidden.size:
            counts = rows.value[rows.hidden, None] + jnp.arange(rows.width)[None, :]
            given = (mean, jnp.broadcast_to(spread, mean.shape), rows.trials)
            masses = self.noise.log_density(counts, *(x[rows.hidden, None] for x in given))
            within = counts <= rows.highest[:, None]
            each = each.at[rows.hidden].set(jax.nn.logsumexp(masses, axis=1, where=within))
        return jnp.where(rows.observed, each, 0)

    def variance(self, expected: Expectation) -> AnyArray:
        return self.noise.variance(expected.mean, expected.spread, self.rows.trials)

    def host_variance(self, expected: Expectation) -> np.ndarray:
        """`variance` in NumPy, for arrays with any leading axes."""
        return self.noise.variance(expected.mean, expected.spread, np.asarray(self.rows.trials))

    def draw(self, expected: Expectation, rng: np.random.Generator) -> np.ndarray:
        """Random values; NaN where the mean is."""
        known = np.isfinite(expected.mean)
        mean, trials = np.where(known, expected.mean, 0.5), np.asarray(self.rows.trials)
        return np.where(known, self.noise.draw(mean, expected.spread, trials, rng), np.nan)

    def pooled(self, values: Array) -> Array:
        """(anything, group) summed over the groups of each selection."""
        return values @ self.rows.selections.T

    def people(self, solution: Solution, compartments: tuple[str, ...]) -> Array:
        """(moment, group): the people in some compartments."""
        disease = solution.model.disease
        states = people_in(solution.model, solution.states[self.rows.moments])
        return sum((states[:, disease.index_of(name)] for name in compartments), 0 * states[:, 0])


def flows_of(data: Record) -> tuple[str, ...]:
    return tuple(sorted({flow for likelihood in data.values() for flow in likelihood.flows}))


def expectations(data: Record, solution: Solution, ok: AnyArray = True) -> dict[str, Expectation]:
    return {name: likelihood.expectation(solution, ok) for name, likelihood in data.items()}


def replicate(
    data: Record, expected: dict[str, Expectation], rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Data drawn about what is expected."""
    return {name: likelihood.draw(expected[name], rng) for name, likelihood in data.items()}
