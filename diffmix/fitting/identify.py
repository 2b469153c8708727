"""What data can tell: which parameters they determine, alone or only in combination."""

import re
from collections.abc import Mapping
from dataclasses import astuple, dataclass
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from ..core.compiled import Compiled
from ..core.devices import on_its_device
from ..core.errors import SolveError, as_seed, counted, listing, runs_of, whole
from ..core.types import Document, Keywords, Moment
from ..model.model import Model
from ..observations.base import Data, table_of
from ..priors.statements import Priors, references
from ..simulation.accuracy import Accuracy
from ..tables.calendar import Calendar
from .combinations import PRODUCT, Combination, View, combinations
from .density import Density, Problem, require_reachable_r0
from .predictions import draw_prior, sensitivities

ALONE, COMBINED, UNSEEN = "determined", "only in combination", "not determined"
WEAK, CONFLICT = "weakly determined", "in conflict with its prior"
_FINDINGS = {
    ALONE: "determined one by one",
    WEAK: "determined in principle, but these data add little to the prior",
    CONFLICT: "determined, but the data pull it out of its prior",
    UNSEEN: "the data say nothing about",
}
_NOISE = re.compile(r"data\.[^.]+\.(dispersion|sd)")


@dataclass(frozen=True, repr=False)
class Identification:
    """`rank` of the `parameters` free numbers are determined; `findings` says which, in words.

    `table` has, by path or combination, the `status`, the `standard_error` expected from the data
    alone (relative, for a product), and for parameters the `prior_sd` and the `expected_sd` with
    data and prior together. Dispersions and the parameters of other priors are not counted.
    """

    parameters: int
    rank: int
    findings: list[str]
    table: pd.DataFrame

    def to_dict(self) -> Document:
        table = self.table.reset_index().astype(object)
        rows = table.where(table.notna(), None).to_dict("records")
        return {
            "parameters": self.parameters,
            "rank": self.rank,
            "findings": self.findings,
            "table": rows,
        }

    @staticmethod
    def from_dict(stored: Keywords) -> "Identification":
        table = pd.DataFrame(stored["table"], columns=_COLUMNS).set_index("path")
        table = table.astype(dict.fromkeys(_COLUMNS[2:], float))
        return Identification(stored["parameters"], stored["rank"], stored["findings"], table)

    @property
    def is_complete(self) -> bool:
        return bool((self.table["status"] == ALONE).all())

    @property
    def headline(self) -> str:
        if self.rank == self.parameters:
            weak = (self.table["status"] == WEAK).sum()
            caveat = f" in principle, but {weak} only weakly" if weak else ""
            every = "all " if self.parameters > 1 else ""
            return f"The data can determine {every}{counted(self.parameters, 'parameter')}{caveat}."
        return (
            f"The data can determine only {counted(self.rank, 'combination')} of the "
            f"{counted(self.parameters, 'parameter')}. How each is split between its parameters comes from the priors."
        )

    def __repr__(self) -> str:
        table = self.table.to_string(float_format="{:.3g}".format, na_rep="")
        return "\n".join([self.headline, *(f"- {line}" for line in self.findings), "", table])


_COLUMNS = ["path", "status", "standard_error", "prior_sd", "expected_sd"]


@on_its_device
def identify(
    model: Model,
    priors: Priors,
    data: Data,
    *,
    until: Moment | None = None,
    calendar: Calendar | None = None,
    draws: int = 12,
    seed: int = 0,
) -> Identification:
    """Say what these data can determine, from exact sensitivities at draws from the priors.

    Only the design of the data matters, so an observation with no table stands for one that runs
    to `until`: compare `PartnerSurvey(respondents=200)` with 2,000 before paying for either.

    Args:
        model: a `Model`.
        priors: by path: text such as "Beta(2, 3)", or a NumPyro distribution.
        data: an observation, a list of them, or a dict by name.
        until: where an observation with no table ends.
        calendar: the time unit and the start, where the data have dates.
        draws: from the priors, at which to take sensitivities.
        seed: the same seed gives the same result.

    Examples:
        >>> dm.identify(model, {"mixing.preference": "Beta(2, 2)"}, dm.Incidence(), until=10)
    """
    problem = Problem.of(model, priors, data, calendar)
    planned = {x.name for x in problem.data if x.table is None}
    designed = problem.designed(until)
    filled = [
        x.copy_with(table=table_of(x).assign(value=0.0)) if x.name in planned else x
        for x in designed.data
    ]
    density = designed._replace(data=filled).density(Accuracy(rtol=1e-10))
    require_reachable_r0(density)
    count = max(whole("draws", draws, 2, 10_000), 500)
    free = draw_prior(density, count, np.random.default_rng(as_seed(seed))).free
    return examine(density, free[:draws], free, {})


def _telling(density: Density) -> np.ndarray:
    """Which free numbers act on the expected data, and not only on their noise or on a prior."""
    tied = {name for u in density.unknowns if not u.size for name in references(u.formula)}
    flags = [
        not _NOISE.fullmatch(u.name) if u.target else u.name in (*tied, "r0")
        for u in density.unknowns
    ]
    return np.repeat(flags, [unknown.size for unknown in density.unknowns])


class Judged(NamedTuple):
    """What a posterior shows of each free number."""

    spread: np.ndarray
    weak: np.ndarray
    in_conflict: np.ndarray

    def status(self, index: int) -> str:
        """Of a number that the data determine by itself."""
        if self.in_conflict[index]:
            return CONFLICT
        return WEAK if self.weak[index] else ALONE


@dataclass
class _Row:
    status: str
    standard_error: float = np.nan
    prior_sd: float = np.nan
    expected_sd: float = np.nan


def examine(
    density: Density,
    points: np.ndarray,
    prior: np.ndarray,
    derived: Mapping[str, tuple[str, int]],
    posterior: Judged | None = None,
) -> Identification:
    """The identification at some `points`. Both they and the `prior` draws are free values.

    `derived` names more quantities to judge, each by its variable and its position there.
    Without a `posterior`, the spread that would be left is estimated, ignoring bounds.
    """
    telling = _telling(density)
    paths = [entry for entry, kept in zip(density.entries, telling, strict=True) if kept]
    program, spread = Compiled(sensitivities, density), np.std(prior[:, telling], axis=0)
    views = {}
    for i, point in enumerate(points):
        slopes = np.asarray(program(point).of_data)[:, telling]
        if np.isfinite(slopes).all():
            views[i] = View.of(point[telling], slopes, spread)
    if not views:
        raise SolveError("the model could not be solved at any draw from the priors.")
    # The draws that show the full rank most clearly; at the rest an epidemic may hardly start.
    rank = max(view.rank for view in views.values())
    order = sorted((i for i in views if views[i].rank == rank), key=lambda i: -views[i].clarity)
    clearest = [views[i] for i in order]
    if posterior is None:
        left = np.median([view.spread_left(spread) for view in views.values()], axis=0)
        judged = Judged(left, weak=left > 0.7 * spread, in_conflict=np.zeros(len(paths), bool))
    else:
        judged = Judged(*(values[telling] for values in posterior))

    short, basis = _short_names(paths), combinations(clearest[:3])
    rows = {path: _Row(UNSEEN, np.nan, spread[i], judged.spread[i]) for i, path in enumerate(paths)}
    for combination in basis:
        if len(combination.involved) == 1:
            (i,) = combination.involved
            error = _median_error(clearest, np.sign(np.abs(combination.weights)), relative=False)
            rows[paths[i]].status, rows[paths[i]].standard_error = judged.status(i), error
            continue
        for i in combination.involved:
            rows[paths[i]].status = COMBINED
        if combination.form is not None:
            error = _median_error(clearest, combination.weights, combination.form == PRODUCT)
            rows[combination.written(short)] = _Row(ALONE, error)
    findings = _in_words([x for x in basis if len(x.involved) > 1], short)
    for status, words in _FINDINGS.items():
        if chosen := [short[i] for i, path in enumerate(paths) if rows[path].status == status]:
            findings.append(f"{words}: {listing(runs_of(chosen), 40)}")
    of_variables = jax.device_get(program(points[order[0]]).of_variables)
    for path, (name, position) in derived.items():
        slope = np.reshape(of_variables[name], (-1, telling.size))[position, telling]
        rows[path] = _Row(ALONE if clearest[0].sees(slope, spread) else COMBINED)
    table = pd.DataFrame([[name, *astuple(row)] for name, row in rows.items()], columns=_COLUMNS)
    return Identification(len(paths), rank, findings, table.set_index("path"))


def _median_error(views: list[View], weights: np.ndarray, relative: bool) -> float:
    return float(np.median([view.standard_error(weights, relative) for view in views]))


def _in_words(basis: list[Combination], names: list[str]) -> list[str]:
    """Findings on combinations of several parameters. Ratios within one array are told once."""

    def only(combination: Combination) -> str:
        return f"only {combination.written(names)} is determined"

    findings = [only(x) for x in basis if x.form is not None and not x.is_a_ratio]
    by_divisor: dict[int, list[Combination]] = {}
    for combination in basis:
        if combination.is_a_ratio:
            by_divisor.setdefault(int(np.argmin(combination.weights)), []).append(combination)
    for ratios in by_divisor.values():
        runs = runs_of(names[i] for i in _involved(ratios))
        if len(runs) == 1:
            findings.append(f"only the ratios within {listing(runs)} are determined")
        else:
            findings += map(only, ratios)
    if tangled := [x for x in basis if x.form is None]:
        among = listing(runs_of(names[i] for i in _involved(tangled)), 20)
        findings.append(f"only {counted(len(tangled), 'combination')} of {among} can be determined")
    return findings


def _involved(some: list[Combination]) -> list[int]:
    return sorted({i for combination in some for i in combination.involved})


def _short_names(paths: list[str]) -> list[str]:
    short = [
        path.split(".", 1)[1] if path.startswith(("disease.", "mixing.")) else path
        for path in paths
    ]
    return short if len(set(short)) == len(short) else paths
