"""`fit`: from a model, priors and data to a `Posterior`."""

import dataclasses
import sys
import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import xarray

from ..core.errors import DiffmixError, DiffmixWarning
from ..core.output import PathLike, progress_bar
from ..core.parameters import PAIR
from ..core.paths import axes_of
from ..core.records import fingerprint, versions
from ..core.settings import one_blas_thread, use_compilation_cache
from ..model.documents import to_document
from ..model.model import Model
from ..tables.calendar import Calendar
from . import engine, programs
from .alignment import table_of
from .density import Density, Problem
from .identify import examine
from .journal import Journal
from .posterior import Posterior
from .priors import describe
from .programs import Program
from .unknowns import ACCEPTANCE, R0

_MOST_TIED_ROWS = 4  # More would crowd the summary; the posterior holds them all.


def fit(
    model: Model,
    priors: Mapping[str, Any],
    data: Any,
    *,
    seed: int = 0,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 400,
    method: str = "nuts",
    calendar: Calendar | None = None,
    target_accept: float = 0.9,
    solver: str = "auto",
    checkpoint: PathLike | None = None,
    progress: bool = True,
) -> Posterior:
    """Estimate everything that has a prior. A doubtful fit gives a `DiffmixWarning`.

    `priors` maps paths to NumPyro distributions or to text such as "Beta(2, 3)". `data` lists
    observations. `method` is "nuts", or the faster "laplace" or "variational". The solver "auto"
    takes even Runge-Kutta steps, checks them against diffrax at posterior draws, and refines them
    or turns to diffrax if they fall short; any solver of `simulate` may be named instead. With a
    `checkpoint` file, the same call resumes an interrupted fit; the file goes once it is done.
    """
    settings = engine.Settings(method, seed, chains, draws, warmup, target_accept, solver)
    use_compilation_cache()
    problem = Problem.of(model, priors, data, calendar)
    density = problem.density(None)
    if not any(np.any(x._rows.observed) for x in density._given.data.values()):
        raise DiffmixError("every value in the data is missing, so there is nothing to fit.")
    record = {
        "model": to_document(problem.model),
        "priors": {name: describe(prior) for name, prior in priors.items()},
        "data": {x.name: x._document() for x in problem.data},
        "calendar": {"unit": problem.calendar.unit, "start": _plain_start(problem.calendar)},
    }
    journal = Journal(checkpoint, fingerprint((record, settings), density))
    if progress:
        for line in (f"{x.name}: {note}" for x in problem.data for note in x.notes):
            print(line, file=sys.stderr)
        print("Compiling, and searching for the mode ...", file=sys.stderr)
    with one_blas_thread(), ExitStack() as stack:
        stack.callback(journal.save)

        def begin() -> Callable[[int], None]:
            stack.pop_all().close()
            stack.callback(journal.save)
            return stack.enter_context(
                progress_bar("Sampling", chains * (warmup + draws), progress)
            )

        sampled = engine.run(problem, settings, journal, begin)
    posterior = _assemble(problem, sampled, settings, record)
    if checkpoint is not None:
        Path(checkpoint).unlink(missing_ok=True)
    if posterior.problems:
        message = " ".join([posterior.verdict, *posterior.problems])
        warnings.warn(message, DiffmixWarning, stacklevel=2)
    return posterior


def _plain_start(calendar: Calendar) -> Any:
    return calendar.start.isoformat() if calendar.dated else calendar.start


def _entries(density: Density, variables: Mapping[str, np.ndarray]) -> dict[str, tuple[str, int]]:
    """The rows of the summary: for each, its variable and its flat position there."""
    entries: dict[str, tuple[str, int]] = {}
    for unknown in density._unknowns:
        target, name = unknown.target, unknown.variable
        if target is None:
            labels = unknown.entries or (name,) * (variables[name].ndim == 1)
            entries |= {label: (name, i) for i, label in enumerate(labels)}
            continue
        positions: Any = np.arange(int(np.prod(target.extent))).reshape(target.extent)
        positions = positions[np.ix_(*target.positions)].ravel() if target.extent else [0]
        if unknown.owners is not None:
            positions = np.array(positions)[np.unique(unknown.owners, return_index=True)[1]]
        labels = unknown.entries or tuple(target.entries()) * (len(positions) <= _MOST_TIED_ROWS)
        entries |= {k: (name, int(i)) for k, i in zip(labels, positions, strict=False)}
    groups = density._given.model.groups
    if ACCEPTANCE in variables and len(groups) <= 12:
        for i, j in zip(*np.triu_indices(len(groups)), strict=True):
            entries.setdefault(
                f"{ACCEPTANCE}[{groups[i]},{groups[j]}]", (ACCEPTANCE, int(i * len(groups) + j))
            )
    entries[R0] = (R0, 0)

    def varies(name: str, position: int) -> bool:
        values = variables[name].reshape(len(variables[name]), -1)[:, position]
        return bool(np.ptp(values) > 1e-12 * np.abs(values).max())

    free = set(density._entries)
    return {label: place for label, place in entries.items() if label in free or varies(*place)}


def _assemble(
    problem: Problem, sampled: engine.Draws, settings: engine.Settings, record: dict[str, Any]
) -> Posterior:
    density, shape = sampled.density, sampled.points.shape[:2]
    predict = Program(programs.predictions, density)
    found, prior = (
        predict.over(sampled.points.reshape(-1, density._size)),
        predict.over(sampled.prior),
    )
    replicated = programs.replicate(density, found, np.random.default_rng([settings.seed, 1]))
    labels = problem.model._labels

    def axes(name: str, values: np.ndarray) -> list[str]:
        if name in density._assigned:
            own = axes_of(values.shape[1:], density._given.target(name).domain, labels)
        else:
            own = PAIR if name == ACCEPTANCE else ()
        own += tuple(f"axis{i}" for i in range(len(own), values.ndim - 1))
        return [axis if axis in PAIR else f"{name}_{axis}" for axis in own]

    def dataset(arrays: Mapping[str, np.ndarray], lead: tuple[int, ...], dims: Any) -> Any:
        named = {
            name: (["chain", "draw", *dims(name, x)], x.reshape(*lead, *x.shape[1:]))
            for name, x in arrays.items()
        }
        made = xarray.Dataset(named, {"chain": np.arange(lead[0]), "draw": np.arange(lead[1])})
        return made.assign_coords({a: list(labels.groups) for a in PAIR if a in made.dims})

    def by_row(name: str, _: Any) -> list[str]:
        return [f"{name}_row"]

    observed = {name: np.asarray(x._rows.observed) for name, x in density._given.data.items()}
    pointwise = {k: x[:, observed[k]] for k, x in found["log_likelihood"].items()}
    kinds = {"diverging": bool, "failed_solve": bool, "n_steps": int}
    stats: Any = {k: x.ravel().astype(kinds.get(k, float)) for k, x in sampled.stats.items()}
    values = {x.name: (by_row(x.name, x), table_of(x)["value"].to_numpy()) for x in problem.data}
    groups = {
        "posterior": dataset(found["variables"], shape, axes),
        "prior": dataset(prior["variables"], (1, len(sampled.prior)), axes),
        "sample_stats": dataset(stats, shape, lambda *_: []),
        "log_likelihood": dataset(pointwise, shape, by_row),
        "posterior_predictive": dataset(replicated, shape, by_row),
        "observed_data": xarray.Dataset(values),
    }
    rows = {f"{name}_row": np.flatnonzero(kept) for name, kept in observed.items()}
    groups["log_likelihood"] = groups["log_likelihood"].assign_coords(rows)
    spaced = found["free"][np.linspace(0, len(found["free"]) - 1, 6).astype(int)]
    facts = dataclasses.asdict(settings) | {"draws_per_chain": settings.draws} | sampled.facts
    entries = _entries(density, found["variables"])
    derived = {path: place for path, place in entries.items() if path not in density._entries}
    record = record | {
        "facts": facts | {"versions": versions()},
        "assigned": density._assigned,
        "entries": entries,
        "identification": examine(density, spaced, prior["free"], derived, found["free"]).to_dict(),
    }
    return Posterior(xarray.DataTree.from_dict(groups), record, problem.model)
