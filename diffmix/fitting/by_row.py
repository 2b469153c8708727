"""The groups of a posterior that follow its tables' rows, laid out as ArviZ expects them.

`observed_data`, `posterior_predictive` and `log_likelihood` hold the same rows: those with a value.
Draws for the other rows are in `predictions`. A suppressed count has a likelihood but no value, so
it has a variable of its own there. Each row keeps its place in the table, its times and its group.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray

from ..observations.base import Observation, first_column, table_of

SUPPRESSED = "_suppressed"


def _labelled(
    observation: Observation, name: str, values: np.ndarray, rows: np.ndarray
) -> xarray.DataArray:
    table, dim = table_of(observation).iloc[rows], f"{name}_row"
    columns = {"time": first_column(table), "end": "end", "group": "group", "partner": "partner"}
    coords: dict[str, object] = {dim: rows}
    for role, column in columns.items():
        if column in table:
            cells = table[column].to_numpy()
            coords[f"{name}_{role}"] = (dim, cells.astype(str) if cells.dtype == object else cells)
    draws = dict(zip(("chain", "draw"), map(np.arange, values.shape[:-1]), strict=False))
    return xarray.DataArray(values, draws | coords, (*draws, dim), name)


def groups_by_row(
    data: Sequence[Observation],
    replicated: Mapping[str, np.ndarray],
    pointwise: Mapping[str, np.ndarray],
) -> dict[str, xarray.Dataset]:
    """From arrays by (chain, draw, row). `pointwise` is NaN at the rows that were not fitted."""
    names = ("observed_data", "posterior_predictive", "log_likelihood", "predictions")
    groups: dict[str, dict[str, xarray.DataArray]] = {name: {} for name in names}
    for x in data:
        values = table_of(x)["value"].to_numpy()
        drawn, likelihood = replicated[x.name], pointwise[x.name]
        fitted = ~np.isnan(likelihood).all(axis=(0, 1))
        known = fitted & ~np.isnan(values)
        kind = np.int64 if x.kind != "estimate" and np.isfinite(drawn).all() else np.float64
        parts = [
            ("observed_data", x.name, np.nan_to_num(values).astype(kind), known),
            ("posterior_predictive", x.name, drawn.astype(kind), known),
            ("log_likelihood", x.name, likelihood, known),
            ("log_likelihood", x.name + SUPPRESSED, likelihood, fitted & ~known),
            ("predictions", x.name, drawn.astype(kind), ~known),
        ]
        for group, name, array, chosen in parts:
            if chosen.any():
                rows = _labelled(x, name, array[..., chosen], np.flatnonzero(chosen))
                # ArviZ stacks all likelihoods, and cannot if each has labels of its own.
                groups[group][name] = rows.reset_coords(drop=True) if array is likelihood else rows
    return {name: xarray.Dataset(arrays) for name, arrays in groups.items() if arrays}


def in_table_order(tree: xarray.DataTree, observation: Observation, *places: str) -> np.ndarray:
    """(chain, draw, row) from variables such as "predictions/cases"; NaN where none has the row."""
    sizes = tree["posterior"].sizes
    whole = np.full((sizes["chain"], sizes["draw"], len(table_of(observation))), np.nan)
    for group, _, name in (place.partition("/") for place in places):
        if group in tree.children and name in tree[group].data_vars:
            part = tree[group][name]
            whole[..., part[f"{name}_row"].to_numpy()] = part.to_numpy()
    return whole


def replicates(tree: xarray.DataTree, x: Observation) -> np.ndarray:
    return in_table_order(tree, x, f"posterior_predictive/{x.name}", f"predictions/{x.name}")


def log_likelihoods(tree: xarray.DataTree, x: Observation) -> np.ndarray:
    return in_table_order(tree, x, *(f"log_likelihood/{x.name}{end}" for end in ("", SUPPRESSED)))


def from_format_1(tree: xarray.DataTree, data: Sequence[Observation]) -> xarray.DataTree:
    """Format 1 had every row under `observed_data` and `posterior_predictive`, and no labels."""
    drawn = {x.name: replicates(tree, x) for x in data}
    pointwise = {x.name: log_likelihoods(tree, x) for x in data}
    groups = {name: node.to_dataset() for name, node in tree.children.items()}
    return xarray.DataTree.from_dict(groups | groups_by_row(data, drawn, pointwise))
