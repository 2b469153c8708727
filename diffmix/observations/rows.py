"""A table's rows as arrays over the model's groups, checked for what cannot be fitted."""

import numpy as np
import pandas as pd

from ..core.errors import DiffmixError
from ..model.model import Model
from ..tables.groups import EVERYONE
from .base import Observation, row_error, table_of
from .likelihood import Rows
from .noise import Binomial, Noise
from .padding import padded

_MAX_RANGE = 10_000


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
            members.append(model.labels.mask(label))
        except DiffmixError as error:
            message = f"the model has {error} See the settings rename and drop."
            raise row_error(observation, (codes == i).any(axis=0), message) from None
    return np.array(members, float), codes


def _refuse_double_counts(observation: Observation, rows: Rows) -> None:
    overlap = rows.selections @ rows.selections.T > 0
    if (overlap.sum(axis=1) <= 1).all():
        return
    positions = pd.Series(np.arange(len(rows.group)))[rows.observed]
    for together in positions.groupby(rows.moment[rows.observed]).agg(list):
        group, partner = rows.group[together], rows.partner[together]
        shared = (overlap[np.ix_(group, group)] & overlap[np.ix_(partner, partner)]).sum(axis=1)
        if shared.max() > 1:
            bad = np.arange(len(rows.group)) == together[int(np.argmax(shared))]
            raise row_error(observation, bad, "another row at that time counts the same people.")


def rows_of(observation: Observation, model: Model, moment: np.ndarray, noise: Noise) -> Rows:
    """`moment` is each row's place among the solver's times."""
    table = table_of(observation)
    members, (group, partner) = _selections(observation, model)
    low = table["value"].fillna(table.get("at_least", np.nan)).to_numpy(float)
    high = table["value"].fillna(table.get("at_most", np.nan)).to_numpy(float)
    observed = ~np.isnan(low)
    trials = np.asarray(table.get("respondents", np.ones(len(table))), float)
    capped = isinstance(noise, Binomial) | (trials == 0)
    checks = {
        'a count must be a whole number. For a rate or a percentage, use the kind "estimate".': (
            noise.counts & (low % 1 > 0)
        ),
        "respondents must be a whole number.": ~(trials % 1 == 0) | (trials < 0),
        "the value is more than the respondents.": capped & (low > trials),
        f"a suppressed count may span {_MAX_RANGE:,} values at most.": high - low > _MAX_RANGE,
    }
    for message, bad in checks.items():
        if (bad & observed).any():
            raise row_error(observation, bad & observed, message)
    moments, moment = np.unique(moment, return_inverse=True)
    hidden, observed = np.flatnonzero(high > low), observed & (trials > 0)
    rows = Rows(
        selections=members,
        group=group,
        partner=partner,
        moments=padded(moments),
        moment=moment,
        trials=np.where(trials > 0, trials, 1),
        value=np.where(observed, low, 0),
        observed=observed,
        hidden=hidden,
        highest=high[hidden],
        width=int(np.max((high - low)[hidden], initial=0)) + 1,
    )
    _refuse_double_counts(observation, rows)
    return rows
