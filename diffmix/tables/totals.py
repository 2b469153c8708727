"""Totals among a table's rows: known by their names, or found by their sums."""

import itertools

import numpy as np
import pandas as pd

from ..core.errors import listing
from ..core.labels import fold
from .options import Options
from .sheet import Sheet

_TOTALS = {"total", "totals", "grand total", "subtotal", "sum", "all", "overall", "both", "*"}
_TOTALS |= {"both sexes", "all ages", "all groups", "all sexes", "00+", "0+", "gesamt", "insgesamt"}
_TOTALS |= {"summe", "totaal", "totale", "totalt", "i alt", "yhteensä", "ogółem", "razem"}
_MOST_TRIED, _MOST_SOLVED = 12, 400  # labels, for a search of all subsets and for least squares
_BY_CHANCE = 0.05


def is_total(label: object, options: Options) -> bool:
    name = fold(label).rstrip(":")
    return name in _TOTALS or name.startswith("total ") or name in map(fold, options.totals)


def layers_under(total: np.ndarray, others: np.ndarray) -> int:
    """How many times over some (label, time) add up to a total; 0 if not a whole number."""
    layers = round(others.sum() / total.sum()) if total.sum() > 0 else 0
    fits = np.abs(others.sum(axis=0) - layers * total).sum() <= 0.01 * total.sum()
    # Equal series add up so too, but none of those is a total.
    return layers if fits and layers < len(others) and others.sum(axis=1).max() < total.sum() else 0


def _is_sum_of_some(series: np.ndarray, others: np.ndarray, nested: bool) -> bool:
    """Whether some `others` add up to a series: beyond chance, unless totals are known to nest."""
    others = others[(others <= series * 1.001).all(axis=1) & others.any(axis=1)]
    count, evidence = len(others), np.log(np.maximum(np.unique(series), 1)).sum()
    by_chance = count * np.log(2) - evidence > np.log(_BY_CHANCE)
    if count < 2 or count > _MOST_SOLVED or (by_chance and not (nested and count < 8)):
        return False
    if count <= _MOST_TRIED:
        picks = np.array(list(itertools.product([0, 1], repeat=count)))
        picks = picks[np.abs(picks @ others.sum(axis=1) - series.sum()) <= 1e-3 * series.sum()]
    else:
        from scipy.optimize import nnls

        picks = np.round(nnls(others.T[:2000], series[:2000], maxiter=50 * count)[0])[None]
    picks = picks[picks.sum(axis=1) > 1]
    return bool(np.any(np.abs(picks @ others - series).sum(axis=1) <= 1e-3 * series.sum()))


def refuse_hidden_totals(sheet: Sheet, rows: pd.DataFrame, column: str, options: Options) -> None:
    """Refuse to add up `rows` over a column if some of its labels already add up others."""
    (label, labels), (time, times) = pd.factorize(rows[column]), pd.factorize(rows["start"])
    shape = len(labels), len(times)
    if options.trusts_labels or shape[0] < 3 or shape[1] < 3 or shape[0] * shape[1] > 2e7:
        return
    cells = np.bincount(label * len(times) + time, rows["low"].fillna(0), shape[0] * shape[1])
    order = np.argsort(-cells.reshape(shape).sum(axis=1), kind="stable")
    series, names = cells.reshape(shape)[order], labels[order]
    is_part = np.array([not is_total(name, options) for name in names])
    layers = layers_under(series[0], series[1:])
    hidden = [
        name
        for i, name in enumerate(names[:_MOST_TRIED])
        if is_part[i]
        and (
            (i == 0 and layers)
            or _is_sum_of_some(series[i], series[i + 1 :][is_part[i + 1 :]], layers > 1)
        )
    ]
    if hidden:
        quoted = ", ".join(f'"{name}"' for name in hidden)
        raise sheet.error(
            rows["line"][rows[column] == hidden[0]].iloc[0],
            f'"{hidden[0]}" equals the sum of the other rows, or of some of them, and would be counted twice. Set totals '
            f"= [{quoted}], or filter. If it is no total, set totals = false.",
            {"totals": hidden},
        )
    is_grand = layers > 1 or fold(names[0]) in _TOTALS - {"subtotal"}
    beside = series[0] > 0
    if not is_part[0] and is_grand and series[is_part][:, beside].sum() > 1.1 * series[0].sum():
        raise sheet.error(
            rows["line"][rows[column] == names[0]].iloc[0],
            f'the rows for {listing(names[is_part], 6)} add up to more than "{names[0]}", so some '
            "of them are totals too. Name those under totals, or set totals = false.",
            *({"totals": [name]} for name in names[is_part][:4]),
        )
