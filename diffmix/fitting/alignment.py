"""Laying tables on the model: its groups, its clock and the solver's times."""

import dataclasses
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..core.binding import bind
from ..core.errors import DiffmixError, located
from ..core.parameters import Record
from ..model.dynamics import require_flow
from ..model.model import Model
from ..tables.calendar import Calendar
from ..tables.groups import EVERYONE
from . import likelihoods
from .noise import BINOMIAL, NEGATIVE_BINOMIAL
from .observations import Observation

_MAX_RANGE = 10_000
_MAX_TIMES = 100_000


def table_of(observation: Observation) -> pd.DataFrame:
    if observation.table is None:
        raise DiffmixError(f"data.{observation.name} has no table. Give one, or use synthesize.")
    return observation.table


def first_column(table: pd.DataFrame) -> str:
    return "start" if "start" in table else "time"


def settled_calendar(calendar: Calendar | None, data: Sequence[Observation]) -> Calendar:
    """The calendar, with the first date in the data as its start if it has none."""
    calendar = Calendar() if calendar is None else calendar
    if not isinstance(calendar, Calendar):
        raise DiffmixError('calendar must be a Calendar, such as Calendar("week", "2024-01-01").')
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


def _error(observation: Observation, bad: Any, message: str) -> DiffmixError:
    table = table_of(observation)
    source = table.attrs.get("source", "row")
    return DiffmixError(f"{source} {table.index[np.argmax(bad)]}: {message}")


def _moments(observation: Observation, model: Model, calendar: Calendar) -> np.ndarray:
    """(row,) times, or for incidence (2, lag, row) starts and ends of the infections counted."""
    table = table_of(observation)
    times = np.array([calendar.time(table[c]) for c in ("time", "start", "end") if c in table])
    if (early := times[0] < calendar.origin - 1e-9).any():
        message = "it is before the model's start. Move time.start, or leave it out with since."
        raise _error(observation, early, message)
    if observation.kind != "incidence":
        return np.round(times[0], 9)
    if not np.any(np.asarray(observation.settings.get("delay", 1), object)):
        raise DiffmixError("delay needs a weight above 0 for some lag.")
    lags = np.arange(np.size(observation.settings.get("delay", 1)))
    times = times[:, None, :] - lags[None, :, None]
    if model._starts_endemic and times.min() < calendar.origin - 1e-9:
        raise DiffmixError("the delay reaches back before the model's start. Start it earlier.")
    return np.round(np.maximum(times, calendar.origin), 9)


def align(
    model: Model,
    data: Sequence[Observation],
    calendar: Calendar,
    fitted: Collection[str],
    refine: int = 1,
) -> tuple[np.ndarray, Record]:
    """The solver's times, and a likelihood for each observation. `fitted` holds priors' paths."""
    moments = {}
    for x in data:
        with located(f"data.{x.name}"):
            moments[x.name] = _moments(x, model, calendar)
    start = np.round(calendar.origin, 9)
    times = np.unique(np.concatenate([[start], *(m.ravel() for m in moments.values())]))
    times = times if times.size > 1 else np.array([start, start + 1e-6])
    # Every interval takes the same number of even steps, so cut the long ones down to the rest.
    gaps = np.diff(times)
    usual = np.clip(np.median(gaps), gaps.sum() / (4 * gaps.size + 400), gaps.sum() / 12)
    parts = np.ceil(gaps / usual - 0.2).clip(1).astype(int) * refine
    if parts.sum() > _MAX_TIMES * refine:
        raise DiffmixError(f"the data have over {_MAX_TIMES:,} distinct times, which is the limit.")
    cuts = [a + gap * np.arange(k) / k for a, gap, k in zip(times, gaps, parts, strict=False)]
    times = np.concatenate([*cuts, times[-1:]])
    bound = {}
    for x in data:
        with located(f"data.{x.name}"):
            noise = x._noise(f"data.{x.name}.dispersion" in fitted)
            made = _likelihood(x, model, np.searchsorted(times, moments[x.name]), noise)
        bound[x.name] = bind(made, model._labels, model._traits(), f"data.{x.name}")
    return times, Record(bound)


def _selections(observation: Observation, model: Model) -> tuple[np.ndarray, np.ndarray]:
    """(selection, group) membership, and (2, row) selections for the group and the partner."""
    table = table_of(observation)
    groups = table["group"]
    if table.attrs.get("column", "").casefold() in map(str.casefold, model.groups):
        groups = groups.replace(EVERYONE, table.attrs["column"])  # A lone column names its group.
    codes, labels = pd.factorize(np.concatenate([groups, table.get("partner", groups)]))
    codes, members = codes.reshape(2, -1), []
    for i, label in enumerate(labels):
        try:
            members.append(model._labels.mask(label))
        except DiffmixError as error:
            message = f"the model has {error} See the settings rename and drop."
            raise _error(observation, (codes == i).any(axis=0), message) from None
    return np.array(members, float), codes


def _rows(
    observation: Observation, model: Model, index: np.ndarray, noise: str
) -> likelihoods.Rows:
    table = table_of(observation)
    members, (group, partner) = _selections(observation, model)
    low = table["value"].fillna(table.get("at_least", np.nan)).to_numpy(float)
    high = table["value"].fillna(table.get("at_most", np.nan)).to_numpy(float)
    observed = ~np.isnan(low)
    trials = np.asarray(table.get("respondents", np.ones(len(table))), float)
    checks = {
        "a count must be a whole number. Rates and percentages cannot be fitted.": low % 1 > 0,
        "respondents must be a whole number.": ~(trials % 1 == 0) | (trials < 0),
        "the value is more than the respondents.": (low > trials)
        & ((noise == BINOMIAL) | (trials == 0)),
        f"a suppressed count may span {_MAX_RANGE:,} values at most.": high - low > _MAX_RANGE,
    }
    for message, bad in checks.items():
        if (bad & observed).any():
            raise _error(observation, bad & observed, message)
    moment = index if index.ndim == 1 else index[0, 0]
    shares = members @ members.T > 0
    if (shares.sum(axis=1) > 1).any():
        for rows in pd.Series(np.arange(len(table)))[observed].groupby(moment[observed]).agg(list):
            both = (
                shares[np.ix_(group[rows], group[rows])]
                & shares[np.ix_(partner[rows], partner[rows])]
            )
            if (both.sum(axis=1) > 1).any():
                bad = np.arange(len(table)) == rows[int(np.argmax(both.sum(axis=1)))]
                raise _error(observation, bad, "another row at that time counts the same people.")
    moments, moment = np.unique(moment, return_inverse=True)
    hidden, observed = np.flatnonzero(high > low), observed & (trials > 0)
    trials, value = np.where(trials > 0, trials, 1), np.where(observed, low, 0)
    arrays = (
        members,
        group,
        partner,
        moments,
        moment,
        trials,
        value,
        observed,
        hidden,
        high[hidden],
    )
    width = int(np.max((high - low)[hidden], initial=0)) + 1
    return likelihoods.Rows(*arrays, width)


def _likelihood(observation: Observation, model: Model, index: np.ndarray, noise: str) -> Any:
    given, rows = observation.settings, _rows(observation, model, index, noise)
    # A dispersion with a prior and no value starts as a stand-in, which the prior replaces.
    shared = (rows, noise, given.get("dispersion", 1.0) if noise == NEGATIVE_BINOMIAL else None)
    compartments = tuple(given.get("compartments", model.disease.infectious))
    for name in compartments:
        model.disease._position(name)
    match observation.kind:
        case "incidence":
            first, count = index[0].ravel(), (index[1] - index[0]).ravel()
            lag, row = np.divmod(np.repeat(np.arange(count.size), count), index.shape[2])
            interval = np.arange(count.sum()) + np.repeat(first - np.cumsum(count) + count, count)
            flow, pieces = require_flow(model, given["flow"]), np.stack([row, interval, lag])
            return likelihoods.FlowCounts(
                *shared, given["reporting"], given.get("delay"), flow, pieces
            )
        case "prevalence":
            return likelihoods.PeopleCounts(*shared, given["reporting"], compartments)
        case "positivity":
            return likelihoods.Tests(
                *shared, given["sensitivity"], given["specificity"], compartments
            )
        case "partner_survey":
            return likelihoods.Partners(*shared)
    if not hasattr(model.mixing, "current_preference"):
        raise DiffmixError("a preference survey needs selective mixing.")
    return likelihoods.Preferences(*shared)
