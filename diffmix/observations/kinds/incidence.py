"""Counts of a flow over intervals."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.arrays import AnyArray
from ...core.errors import DiffmixError
from ...core.parameters import Domain, Numbers, parameter, pathless, share
from ...model.model import Model
from ...system.counters import counter_of
from ...tables.calendar import Calendar
from ..base import Observation, times_of
from ..likelihood import Likelihood, Solution
from ..rows import rows_of

_DELAY = Domain(("lag",), "a delay's weight cannot be negative")


class Incidence(Observation):
    """Counts of a `flow` (new infections, by default) over intervals.

    The noise is Poisson, or negative binomial with variance mean + mean² / dispersion. A share
    `reporting` of the cases is seen, after a delay of 0, 1, 2, ... time units with the weights
    `delay`. Further keywords go to `read_table`.
    """

    kind = "incidence"
    axis_label = "count per interval"
    over_intervals = True
    continues = True

    def __init__(
        self,
        table: Any = None,
        *,
        name: str | None = None,
        noise: str | None = None,
        dispersion: Any = None,
        reporting: Any = 1.0,
        flow: str = "incidence",
        delay: Sequence[float] | None = None,
        times: Any = None,
        **reading: Any,
    ) -> None:
        counting = {"noise": noise, "dispersion": dispersion, "reporting": reporting}
        super().__init__(table, name, reading, flow=flow, delay=delay, times=times, **counting)

    def moments(self, model: Model, calendar: Calendar) -> np.ndarray:
        """(start and end, lag, row) of the infections that a row counts."""
        delay = self.settings.get("delay", 1)
        if not np.any(np.asarray(delay, object)):
            raise DiffmixError("delay needs a weight above 0 for some lag.")
        times = times_of(self, calendar)[:, None, :] - np.arange(np.size(delay))[None, :, None]
        if model.starts_endemic and times.min() < calendar.origin - 1e-9:
            raise DiffmixError("the delay reaches back before the model's start. Start it earlier.")
        return np.maximum(times, calendar.origin)

    def likelihood(self, model: Model, index: np.ndarray, fitted: Collection[str]) -> Likelihood:
        noise, dispersion = self.count_noise(fitted)
        return FlowCounts(
            rows=rows_of(self, model, index[0, 0], noise),
            noise=noise,
            dispersion=dispersion,
            reporting=self.settings["reporting"],
            delay=self.settings.get("delay"),
            flow=counter_of(model, self.settings["flow"]),
            pieces=pieces_of(index),
        )


class Pieces(NamedTuple):
    """A row's count is a sum of pieces: one for each lag and each of the solver's intervals."""

    row: AnyArray
    interval: AnyArray
    lag: AnyArray


def pieces_of(index: np.ndarray) -> Pieces:
    starts, ends = index
    first, count = starts.ravel(), (ends - starts).ravel()
    lag, row = np.divmod(np.repeat(np.arange(count.size), count), starts.shape[1])
    interval = np.arange(count.sum()) + np.repeat(first - np.cumsum(count) + count, count)
    return Pieces(row, interval, lag)


class FlowCounts(Likelihood):
    reporting: Numbers = parameter(share("a reporting fraction"))
    delay: Numbers = parameter(_DELAY, optional=True)
    flow: str = eqx.field(static=True)
    pieces: Pieces = pathless()

    @property
    def flows(self) -> tuple[str, ...]:
        return (self.flow,)

    def modeled(self, solution: Solution) -> Array:
        row, interval, lag = self.pieces
        counts = solution.counts[self.flow]
        reported = self.pooled(counts * jnp.broadcast_to(self.reporting, counts.shape))
        pieces = reported[interval, self.rows.group[row]]
        if self.delay is not None:
            pieces *= (self.delay / jnp.sum(self.delay)).reshape(-1)[lag]
        return jax.ops.segment_sum(pieces, row, self.rows.value.size)
