"""From a sampler's draws to a `Posterior`: its arrays in ArviZ's schema, and its record."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import xarray

from ..core.compiled import Compiled
from ..core.parameters import PAIR
from ..core.paths import axes_of
from ..core.progress import progress_bar
from ..core.records import versions
from ..core.types import Document
from ..observations.base import Observation, table_of
from ..observations.likelihood import replicate
from ..priors.statements import bounds
from ..priors.unknowns import ACCEPTANCE, R0
from . import criticism
from .by_row import groups_by_row
from .density import Density, Problem
from .identify import Judged, examine
from .posterior import Posterior
from .predictions import Prediction, draw_prior, predictions
from .sampling_run import PRIOR_DRAWS, Sampled, Settings

_MOST_TIED_ROWS = 4  # More would crowd the summary; the posterior holds them all.
_MOST_GROUPS_WITH_ACCEPTANCES = 12
_STAT_TYPES = dict.fromkeys(["diverging", "failed_solve", "one_way", "reached_max_treedepth"], bool)
_STAT_TYPES |= dict.fromkeys(["n_steps", "tree_depth"], int)  # type: ignore[arg-type]


class Entry(NamedTuple):
    """Where the posterior holds one row of the summary."""

    variable: str
    position: int  # once the variable is flattened


def _entries(density: Density, variables: Mapping[str, np.ndarray]) -> dict[str, Entry]:
    entries: dict[str, Entry] = {}
    for unknown in density.unknowns:
        target, name, labels = unknown.target, unknown.variable, list(unknown.entries)
        if target is None:
            if not labels and variables[name].ndim == 1:
                labels = [name]
            entries |= {label: Entry(name, i) for i, label in enumerate(labels)}
            continue
        positions = np.arange(int(np.prod(target.extent))).reshape(target.extent)
        positions = positions[np.ix_(*target.positions)].ravel()
        if unknown.owners is not None:
            positions = positions[np.unique(unknown.owners, return_index=True)[1]]
        if not labels and len(positions) <= _MOST_TIED_ROWS:
            labels = target.entries()
        entries |= {k: Entry(name, int(i)) for k, i in zip(labels, positions, strict=False)}
    groups = density.given.model.groups
    if ACCEPTANCE in variables and len(groups) <= _MOST_GROUPS_WITH_ACCEPTANCES:
        for i, j in zip(*np.triu_indices(len(groups)), strict=True):
            entry = Entry(ACCEPTANCE, int(i * len(groups) + j))
            entries.setdefault(f"{ACCEPTANCE}[{groups[i]},{groups[j]}]", entry)
    entries[R0] = Entry(R0, 0)

    def varies(entry: Entry) -> bool:
        values = variables[entry.variable]
        values = values.reshape(len(values), -1)[:, entry.position]
        return bool(np.ptp(values) > 1e-12 * np.abs(values).max())

    free = set(density.entries)
    return {label: entry for label, entry in entries.items() if label in free or varies(entry)}


def _bounds(density: Density) -> dict[str, criticism.Bounds]:
    """The ends of the prior of each free number, where that depends on no other."""
    found: dict[str, criticism.Bounds] = {}
    for unknown in (unknown for unknown in density.unknowns if unknown.fixed is not None):
        low, high = (
            [None] * unknown.size
            if end is None
            else np.broadcast_to(end, unknown.shape).ravel().tolist()
            for end in bounds(unknown.fixed.distribution())
        )
        found |= dict(zip(unknown.entries, zip(low, high, strict=True), strict=True))
    return found


def _tree(
    problem: Problem, sampled: Sampled, found: Prediction, prior: Prediction, seed: int
) -> xarray.DataTree:
    density, shape, labels = sampled.density, sampled.points.shape[:2], problem.model.labels
    data, fitness = density.given.data, found.fitness

    def axes(name: str, values: np.ndarray) -> list[str]:
        if name in density.assigned:
            own = axes_of(values.shape[1:], density.given.target(name).domain, labels)
        else:
            own = PAIR if name == ACCEPTANCE else ()
        own += tuple(f"axis{i}" for i in range(len(own), values.ndim - 1))
        return [axis if axis in PAIR else f"{name}_{axis}" for axis in own]

    def dataset(
        arrays: Mapping[str, np.ndarray], lead: tuple[int, ...], dims: Callable[..., list[str]]
    ) -> xarray.Dataset:
        named = {
            name: (["chain", "draw", *dims(name, x)], x.reshape(*lead, *x.shape[1:]))
            for name, x in arrays.items()
        }
        made = xarray.Dataset(named, {"chain": np.arange(lead[0]), "draw": np.arange(lead[1])})
        return made.assign_coords({a: list(labels.groups) for a in PAIR if a in made.dims})

    def by_row(x: Observation, values: np.ndarray) -> np.ndarray:
        return values[:, : len(table_of(x))].reshape(*shape, -1)  # without the padding

    drawn = replicate(data, fitness.expected, np.random.default_rng([seed, 1]))
    pointwise = {
        name: np.where(np.asarray(data[name].rows.observed), values, np.nan)
        for name, values in fitness.log_likelihood.items()
    }
    stats = {k: x.ravel().astype(_STAT_TYPES.get(k, float)) for k, x in sampled.stats.items()}
    groups = {
        "posterior": dataset(found.variables, shape, axes),
        "prior": dataset(prior.variables, (1, len(prior.free)), axes),
        "sample_stats": dataset(stats, shape, lambda *_: []),
        "log_prior": dataset(found.log_priors, shape, lambda *_: []),
    } | groups_by_row(
        problem.data,
        {x.name: by_row(x, drawn[x.name]) for x in problem.data},
        {x.name: by_row(x, pointwise[x.name]) for x in problem.data},
    )
    return xarray.DataTree.from_dict(groups)


def assemble(
    problem: Problem, sampled: Sampled, settings: Settings, record: Document, progress: bool
) -> Posterior:
    density = sampled.density
    points = sampled.points.reshape(-1, density.size)
    drawn = draw_prior(density, PRIOR_DRAWS, np.random.default_rng([settings.seed, 2]))
    with progress_bar("Summing up", len(points) + PRIOR_DRAWS, progress) as advance:
        predict = Compiled(predictions, density)
        found, prior = predict.over(points, advance), predict.over(drawn.points, advance)
        entries, ends = _entries(density, found.variables), _bounds(density)
        changes = [
            criticism.against_prior(after, before, ends.get(path))
            for path, after, before in zip(density.entries, found.free.T, prior.free.T, strict=True)
        ]
        judged = Judged(
            spread=found.free.std(axis=0),
            weak=np.array([x["contraction"] < criticism.WEAK_CONTRACTION for x in changes]),
            in_conflict=np.array([x["conflict"] for x in changes]),
        )
        derived = {path: entry for path, entry in entries.items() if path not in density.entries}
        spaced = found.free[np.linspace(0, len(points) - 1, 6).astype(int)]
        identification = examine(density, spaced, prior.free, derived, judged)
    facts = dataclasses.asdict(settings) | {"draws_per_chain": settings.draws} | sampled.facts
    record = record | {
        "facts": facts | {"versions": versions()},
        "assigned": density.assigned,
        "entries": entries,
        "bounds": ends,
        "identification": identification.to_dict(),
    }
    return Posterior(_tree(problem, sampled, found, prior, settings.seed), record, problem.model)
