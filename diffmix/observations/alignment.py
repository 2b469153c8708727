"""Laying tables on the model's clock, and choosing the times at which the solver reports."""

import dataclasses
from collections.abc import Collection, Sequence

import numpy as np

from ..core.binding import bind
from ..core.errors import DiffmixError, located, one_of
from ..core.parameters import Record
from ..model.changes import ParameterChange
from ..model.model import Model
from ..tables.calendar import Calendar
from .base import Observation, Placement, first_column
from .padding import capacity_for, padded, with_missing_rows

_MAX_TIMES = 100_000


def on_one_clock(
    model: Model, calendar: Calendar | None, data: Sequence[Observation]
) -> tuple[Model, Calendar]:
    """The model and the calendar with one start: the calendar's, the model's, or the data's first date."""
    calendar = Calendar() if calendar is None else calendar
    if not isinstance(calendar, Calendar):
        raise DiffmixError('calendar must be a Calendar, such as Calendar("week", "2024-01-01").')
    if calendar.start is None and model.start:
        calendar = dataclasses.replace(calendar, start=model.start)
    calendar = _with_start(calendar, data)
    return (model if calendar.start is None else model.starting_at(calendar.origin)), calendar


def _with_start(calendar: Calendar, data: Sequence[Observation]) -> Calendar:
    starts = [x.table[first_column(x.table)] for x in data if x.table is not None]
    dates = [column.min() for column in starts if column.dtype.kind == "M"]
    if calendar.start is None and calendar.unit and dates:
        return dataclasses.replace(calendar, start=min(dates))
    if calendar.start is None and starts and not dates:
        first, last = min(c.min() for c in starts), max(c.max() for c in starts)
        if first > 1000 and first > 5 * (last - first):
            raise DiffmixError(
                f"the data begin at time {first:g}, long after the model's start at 0. Set "
                "time.start, or pass calendar=Calendar(start=...)."
            )
    return calendar


def _solver_times(needed: np.ndarray, refine: int) -> np.ndarray:
    """Every interval takes the same number of even steps, so long ones are cut down to the rest."""
    if needed.size == 1:
        needed = np.append(needed, needed[0] + 1e-6)
    gaps = np.diff(needed)
    usual = np.clip(np.median(gaps), gaps.sum() / (4 * gaps.size + 400), gaps.sum() / 12)
    parts = np.ceil(gaps / usual - 0.2).clip(1).astype(int) * refine
    if parts.sum() > _MAX_TIMES * refine:
        raise DiffmixError(f"the data have over {_MAX_TIMES:,} distinct times, which is the limit.")
    cuts = [a + gap * np.arange(k) / k for a, gap, k in zip(needed, gaps, parts, strict=False)]
    return np.concatenate([*cuts, needed[-1:]])


def align(
    model: Model,
    data: Sequence[Observation],
    calendar: Calendar,
    fitted: Collection[str],
    refine: int = 1,
    pad: bool = False,
) -> tuple[np.ndarray, Record]:
    """The solver's times, and a likelihood for each observation. `fitted` holds priors' paths."""
    moments, data = {}, [with_missing_rows(x) if pad else x for x in data]
    for x in data:
        with located(f"data.{x.name}"):
            # Rounding makes one time of the end of a week and the start of the next.
            moments[x.name] = np.round(x.moments(model, calendar), 9)
    start = np.round(calendar.origin, 9)
    needed = np.unique(np.concatenate([[start], *(m.ravel() for m in moments.values())]))
    times, bound = _solver_times(needed, refine), {}
    for x in data:
        place = f"data.{x.name}"
        own = {path.removeprefix(f"{place}.") for path in fitted if path.startswith(f"{place}.")}
        with located(place):
            made = x.likelihood(
                model, Placement(calendar, np.searchsorted(times, moments[x.name]), own)
            )
        bound[x.name] = bind(made, model.labels, model.traits_and_size(), place)
    return (padded(times, capacity_for(len(times) - 1) + 1) if pad else times), Record(bound)


def require_changed_data(model: Model, data: Sequence[Observation]) -> None:
    """Refuse a change in the reporting of data that are not there."""
    reported = [f"data.{x.name}.reporting" for x in data if "reporting" in x.settings]
    for name, change in model.changes.items():
        if isinstance(change, ParameterChange) and change.is_of_data:
            one_of(f"changes.{name}.parameter", change.parameter, reported)
