"""Populations and contact matrices by age, regrouped to the model's bands."""

import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.errors import DiffmixError, DiffmixWarning, listing, names
from ..core.labels import MAX_DENSE_GROUPS, fold
from ..core.types import TableSource
from ..mixing.combined import reciprocity_gap
from .bands import band
from .groups import as_label
from .numbers import looks_numeric, read_numbers
from .options import Options
from .reader import open_sheet
from .sheet import Sheet, is_blank, key, read_rows
from .totals import is_total, layers_under

_SIZES = ("population", "size", "value", "count", "n", "people", "persons")
_BANDS = ("age", "age group", "group", "group name", "age band")
_OF_MATRIX = ("sheet", "encoding", "delimiter", "decimal")
_OF_POPULATION = (*_OF_MATRIX, "header_line", "columns", "filter", "totals")


def _overlap(fine: Sequence[str], coarse: Sequence[str]) -> np.ndarray:
    """(fine, coarse): the share of each fine band in each coarse one, ages being even within it."""
    if sorted(map(fold, fine)) == sorted(map(fold, coarse)):
        return np.array([[fold(a) == fold(b) for b in coarse] for a in fine], float)
    if unread := [label for label in (*fine, *coarse) if band(label) is None]:
        raise DiffmixError(
            f"the groups {listing(fine, 6)} are not {listing(coarse, 6)}, and cannot be regrouped "
            f'by age: "{unread[0]}" is not a band such as 5-14 or 65+.'
        )
    (low, high), (start, end) = (np.array([band(x) for x in side]).T for side in (fine, coarse))
    for a, b, labels in ((low, high, fine), (start, end, coarse)):
        order = np.argsort(a)
        if np.any(a[order][1:] < b[order][:-1]) or np.any(b <= a):
            raise DiffmixError(f"the age bands {listing(labels)} overlap.")
    shared = np.maximum(np.minimum(high[:, None], end) - np.maximum(low[:, None], start), 0)
    open_ended = np.isinf(high)[:, None]
    whole = np.isinf(end) & (start <= low[:, None])
    if np.any(open_ended & (shared > 0) & ~whole):
        raise DiffmixError(
            f'"{fine[int(np.argmax(high))]}" has no upper age, so it cannot be split.'
        )
    covered = np.where(np.isinf(end), shared.sum(axis=0) > 0, shared.sum(axis=0) == end - start)
    if not covered.all():
        raise DiffmixError(f'the bands {listing(fine)} do not cover "{coarse[covered.argmin()]}".')
    return np.where(open_ended, whole, shared / np.where(open_ended, 1, (high - low)[:, None]))


def read_population(
    source: TableSource, groups: Sequence[str] | None = None, **settings: object
) -> pd.Series:
    """People by group from a table of labels and sizes, regrouped by age if `groups` is given.

    Args:
        source: a file, or a pandas table.
        groups: the model's age bands.
        **settings: the reader's settings.

    Examples:
        >>> dm.read_population(pd.Series({"0-9": 50, "10-19": 60, "20+": 300}), ["0-19", "20+"])
    """
    if isinstance(source, pd.Series):
        source = pd.DataFrame({"group": source.index, "size": source.to_numpy()})
    options = Options.only(settings, _OF_POPULATION, "a population")
    sheet = open_sheet(source, options, {*_SIZES, *_BANDS}, [])
    columns = list(sheet.cells.columns)
    if looks_numeric(columns[-1]) and float(re.sub(r"\D", "", columns[-1])) not in range(
        1900, 2101
    ):
        raise DiffmixError(f"{sheet.name} needs a header and labels, as in: age,population.")

    def pick(role: str, obvious: tuple[str, ...], position: int) -> pd.Series:
        found = [column for column in columns if key(column) in obvious]
        if role not in options.columns and len(found) != 1 and len(columns) != 2:
            raise DiffmixError(f"{sheet.name}: set columns.{role} to one of: {listing(columns)}.")
        return sheet.cells[
            sheet.column(options.columns.get(role, (found or [columns[position]])[0]))
        ]

    labels, sizes = pick("group", _BANDS, 0).map(as_label), pick("value", _SIZES, -1)
    note = sizes.map(is_blank) & labels.map(lambda x: " " in x and band(x) is None)
    keep = ~labels.map(lambda label: is_total(label, options)) & ~note
    people = pd.Series(_filled(sheet, sizes[keep], options), names(sheet.name, labels[keep]))
    _refuse_hidden_total(sheet, people, options)
    if groups is None:
        return people
    groups = names("groups", groups)
    return pd.Series(people.to_numpy() @ _overlap(list(people.index), groups), groups)


def _refuse_hidden_total(sheet: Sheet, people: pd.Series, options: Options) -> None:
    label, others = str(people.idxmax()), people.drop(people.idxmax())
    if options.trusts_labels or len(others) < 2:
        return
    among_bands = all(map(band, others.index)) and band(label) is None
    exact = len(others) > 2 and others.sum() % max(people.max(), 1) == 0 and band(label) is None
    if (among_bands or exact) and layers_under(
        people[[label]].to_numpy(), others.to_numpy()[:, None]
    ):
        raise DiffmixError(
            f'{sheet.name}: "{label}" equals the sum of other rows, and would be counted twice. '
            f'Set totals = ["{label}"]; or if it is no total, totals = false.'
        )


def _filled(sheet: Sheet, column: pd.Series, options: Options) -> np.ndarray:
    low, high = read_numbers(sheet, column, options.decimal)
    if (bad := ~((low >= 0) & (low == high))).any():
        raise sheet.error(column.index[bad][0], "every cell needs a number, 0 or more.")
    return low


class _Matrix(NamedTuple):
    name: str  # of its file
    values: np.ndarray
    labels: list[str] | None


def _matrix(source: TableSource, options: Options) -> _Matrix:
    """A square of numbers, which may have labels along its top, its side or both."""
    if isinstance(source, pd.DataFrame) and not isinstance(source.index, pd.RangeIndex):
        source = [["", *source.columns], *source.reset_index().to_numpy(object).tolist()]
    if isinstance(source, pd.DataFrame | np.ndarray | list):
        rows = source.to_numpy().tolist() if isinstance(source, pd.DataFrame) else list(source)
        sheet, lines = Sheet("the matrix", pd.DataFrame()), list(range(1, len(rows) + 1))
    else:
        found = read_rows(source, [], options.sheet, options.encoding, options.delimiter)
        sheet = Sheet(found.name, pd.DataFrame(), found.delimiter)
        rows, lines = found.rows, found.lines
    if not all(np.ndim(row) == 1 for row in rows) or not 0 < len(rows) <= MAX_DENSE_GROUPS:
        raise DiffmixError(f"{sheet.name} must be a square of 1 to {MAX_DENSE_GROUPS:,} rows.")
    cells = pd.DataFrame([list(row) for row in rows], lines, dtype=object)
    filled = ~cells.map(lambda cell: is_blank(cell) or cell != cell)
    wide = filled.sum(axis=1) >= filled.sum(axis=1).median() - filled.iloc[:, 0].eq(False)
    cells = cells.loc[wide, filled[wide].any()]
    across = down = None
    if not looks_numeric(cells.iloc[0, 0]) or len(cells) == cells.shape[1] + 1:
        if not all(map(looks_numeric, cells.iloc[0, 1:])) or len(cells) >= cells.shape[1]:
            across, cells = [as_label(cell) for cell in cells.iloc[0]], cells.iloc[1:]
        if cells.shape[1] == len(cells) + 1:
            down, cells = [as_label(cell) for cell in cells.iloc[:, 0]], cells.iloc[:, 1:]
            across = across and across[1:]
    if len(cells) != cells.shape[1]:
        raise DiffmixError(
            f"{sheet.name} has {len(cells)} rows of {cells.shape[1]}; it must be square."
        )
    flat = pd.Series(cells.to_numpy().ravel(), np.repeat(cells.index, len(cells)), name="contacts")
    matrix = _filled(sheet, flat, options).reshape(cells.shape)
    if across and down:
        if sorted(map(fold, across)) != sorted(map(fold, down)):
            raise DiffmixError(f"{sheet.name}: its rows and columns name different groups.")
        matrix = matrix[:, [list(map(fold, across)).index(fold(label)) for label in down]]
    return _Matrix(sheet.name, matrix, down or across)


def read_contacts(
    source: TableSource,
    population: TableSource,
    groups: Sequence[str] | None = None,
    *,
    bands: Sequence[str] | None = None,
    transpose: bool = False,
    per_pair: bool = False,
    **settings: object,
) -> pd.DataFrame:
    """A reciprocal contact matrix for `ContactMatrixMixing`, regrouped to `groups` if given.

    A row of the file is the respondent, unless `transpose`. `population` is a file or a Series
    of people by age. A file with no labels is taken to have the population's, or those in
    `bands`. With `per_pair` the entries are contacts per pair of people, not per person.
    `attrs["reciprocity_gap"]` is how far from reciprocal the file was.

    Args:
        source: a file, or a pandas table.
        population: people by age.
        groups: the model's age bands.
        bands: the labels of a bare matrix.
        transpose: whether the columns are the respondents.
        per_pair: whether entries are per pair of people.
        **settings: the reader's settings.

    Examples:
        >>> ages = ["0-19", "20+"]
        >>> matrix = pd.DataFrame([[8, 3], [1, 6]], ages, ages)
        >>> dm.read_contacts(matrix, pd.Series([1e6, 3e6], ages))
    """
    name, matrix, labels = _matrix(source, Options.only(settings, _OF_MATRIX, "a contact matrix"))
    people = read_population(population)
    labels = list(names("bands", bands or labels or people.index))
    if len(labels) != len(matrix):
        raise DiffmixError(
            f"{name} has {len(matrix)} rows, for {len(labels)} groups. Name the rows with bands, "
            'as in bands = ["0-4", "5-9", "10+"].'
        )
    into = _overlap(list(people.index), labels)
    size = people.to_numpy() @ into
    matrix = (matrix.T if transpose else matrix) * (size[None, :] if per_pair else 1)
    totals = size[:, None] * matrix
    gap = float(reciprocity_gap(totals))
    if gap > 0.02 and reciprocity_gap(size[:, None] * matrix.T) < 0.75 * gap:
        message = f"{name} looks transposed: its columns fit as respondents better than its rows."
        warnings.warn(f"{message} If so, set transpose.", DiffmixWarning, stacklevel=2)
    reported, totals = totals.sum(axis=1), (totals + totals.T) / 2
    moved = np.abs(totals.sum(axis=1) - reported) - reported / 2
    if moved.max() > 0:
        i = int(np.argmax(moved / np.maximum(size, 1)))
        message = (
            f'{name}: balancing takes the contacts of "{labels[i]}" from {reported[i] / max(size[i], 1e-300):.3g} '
            f"to {totals[i].sum() / max(size[i], 1e-300):.3g}. Check that the matrix belongs with this population."
        )
        warnings.warn(message, DiffmixWarning, stacklevel=2)
    if groups is not None:
        # Each band's contacts are shared out among the new groups as its people are.
        wanted = list(names("groups", groups))
        onto = people.to_numpy()[:, None] * _overlap(list(people.index), wanted)
        within = into.T @ onto
        if not np.allclose(within.sum(axis=0), onto.sum(axis=0)):
            raise DiffmixError(
                f"{name}: its bands {listing(labels)} do not cover {listing(wanted)}."
            )
        shares = within / np.where(size > 0, size, 1)[:, None]
        totals, size, labels = shares.T @ totals @ shares, within.sum(axis=0), wanted
    result = pd.DataFrame(totals / np.where(size > 0, size, 1)[:, None], labels, labels)
    result.attrs["reciprocity_gap"] = gap
    return result
