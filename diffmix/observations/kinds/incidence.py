"""Counts of a flow over intervals."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.arrays import AnyArray
from ...core.errors import DiffmixError
from ...core.parameters import Domain, Numbers, as_parameter, parameter, pathless, share
from ...core.types import Given, Keywords, TableSource, Times
from ...model.model import Model
from ...system.counters import counter_of
from ...tables.calendar import Calendar
from ..base import Observation, Placement, row_error, table_of, times_of
from ..delays import NamedDelay, count_lags, read_delay
from ..likelihood import Likelihood, Pieces, Solution, pieces_of
from ..reporting import ReportedCounts, reporting_of
from ..rows import rows_of

_DELAY = Domain(("lag",), "a delay's weight cannot be negative")
_WEEKDAY = Domain(("day",), "a weekday's weight cannot be negative")


class Incidence(Observation):
    """Counts of a `flow` (new infections, by default) over intervals.

    The noise is Poisson, or negative binomial with variance mean + mean² / dispersion. A share
    `reporting` of the cases is seen; it may be a formula of time and of the model's parameters.
    `delay` gives weights for lags of 0, 1, 2, ... time units, or names a distribution, as in
    `{"distribution": "gamma", "mean": 3, "sd": 2, "longest": 14}`. `weekday` has seven weights
    for daily counts, from Monday. `completeness` has the shares of the latest rows that are in so
    far, the very latest last. Further keywords go to `read_table`.
    """

    kind = "incidence"
    axis_label = "count per interval"
    over_intervals = True
    continues = True

    def __init__(
        self,
        table: TableSource | None = None,
        *,
        name: str | None = None,
        noise: str | None = None,
        dispersion: Given | None = None,
        reporting: Given = 1.0,
        flow: str = "incidence",
        delay: Sequence[float] | Keywords | None = None,
        weekday: Sequence[float] | None = None,
        completeness: Sequence[float] | None = None,
        times: Times | None = None,
        **reading: object,
    ) -> None:
        counting = {"noise": noise, "dispersion": dispersion, "reporting": reporting}
        timing = {"delay": delay, "weekday": weekday, "completeness": completeness}
        if weekday is not None and (np.shape(weekday) != (7,) or not np.any(weekday)):
            raise DiffmixError("weekday takes seven weights, from Monday, and not all 0.")
        if completeness is not None and (np.ndim(completeness) != 1 or not len(completeness)):
            raise DiffmixError("completeness is a list of shares, such as [0.9, 0.6, 0.2].")
        super().__init__(table, name, reading, flow=flow, times=times, **timing, **counting)

    def moments(self, model: Model, calendar: Calendar) -> np.ndarray:
        """(start and end, lag, row) of the infections that a row counts."""
        lags = np.arange(count_lags(self.settings.get("delay", 1)))
        times = times_of(self, calendar)[:, None, :] - lags[None, :, None]
        if model.starts_endemic and times.min() < calendar.origin - 1e-9:
            raise DiffmixError("the delay reaches back before the model's start. Start it earlier.")
        return np.maximum(times, calendar.origin)

    def _weekdays(self, calendar: Calendar) -> np.ndarray:
        """Each row's day of the week; where there are no dates, time 0 stands for a Monday."""
        start, end = times_of(self, calendar)
        if calendar.dated or calendar.counts_years:
            start, end = (calendar.date(x).astype(float) / 86400 + 3 for x in (start, end))
        elif calendar.unit not in (None, "day"):
            raise DiffmixError(f"weekday needs daily counts, but time is in {calendar.unit}s.")
        if (longer := np.abs(end - start - 1) > 1e-4).any():
            raise row_error(self, longer, "weekday needs rows of one day each.")
        return np.floor(start + 1e-4).astype(int) % 7

    def _recency(self) -> np.ndarray:
        """Each row's place in `completeness`, or one past its end for a row that is complete."""
        length, table = len(self.settings["completeness"]), table_of(self)
        ends = np.unique(table["end"][table["value"].notna() | table["value"].isna().all()])
        place = length - len(ends) + np.searchsorted(ends, table["end"].to_numpy())
        return np.where((place >= 0) & (self.last_observed is None), place, length)

    def likelihood(self, model: Model, place: Placement) -> Likelihood:
        noise, dispersion = self.count_noise(place.fitted)
        delay, weekday, completeness = map(self.settings.get, ("delay", "weekday", "completeness"))
        return FlowCounts(
            rows=rows_of(self, model, place.positions[0, 0], noise),
            noise=noise,
            dispersion=dispersion,
            **reporting_of(self, model, times_of(self, place.calendar).mean(axis=0), place.fitted),
            delay=read_delay(delay) if isinstance(delay, Mapping) else as_parameter(delay),
            weekday=weekday,
            completeness=completeness,
            flow=counter_of(model, self.settings["flow"]),
            pieces=pieces_of(place.positions),
            day=None if weekday is None else self._weekdays(place.calendar),
            recency=None if completeness is None else self._recency(),
        )


class FlowCounts(ReportedCounts):
    delay: Any = eqx.field(metadata={"domain": _DELAY})  # weights, a `NamedDelay`, or None
    weekday: Numbers = parameter(_WEEKDAY, optional=True)
    completeness: Numbers = parameter(share("a completeness", ("row",)), optional=True)
    flow: str = eqx.field(static=True)
    pieces: Pieces = pathless()
    day: AnyArray = pathless()
    recency: AnyArray = pathless()

    @property
    def flows(self) -> tuple[str, ...]:
        return (self.flow,)

    def modeled(self, solution: Solution) -> Array:
        row, interval, lag = self.pieces
        pieces = self.reported(solution.model, solution.counts[self.flow], interval, row)
        if self.delay is not None:
            weights = self.delay.weights() if isinstance(self.delay, NamedDelay) else self.delay
            pieces *= (weights / jnp.sum(weights)).reshape(-1)[lag]
        counts = jax.ops.segment_sum(pieces, row, self.rows.value.size)
        if self.weekday is not None:
            counts *= self.weekday[self.day] / jnp.mean(self.weekday)
        if self.completeness is not None:
            counts *= jnp.append(self.completeness, 1)[self.recency]
        return counts
