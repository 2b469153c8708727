"""What data can tell: which parameters they determine, alone or only in combination.

The rows of the sensitivity matrix span the directions that data can see. In logarithms of the
parameters, a row that is the same at every draw is a product of powers; in the parameters
themselves, it is a weighted sum.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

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
_RANK_TOLERANCE = 1e-8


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
            return f"The data can determine {'all ' * (self.parameters > 1)}{counted(self.parameters, 'parameter')}{caveat}."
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
    program = Compiled(sensitivities, density)
    pairs = [(np.asarray(program(point)[0])[:, telling], point[telling]) for point in points]
    pairs = [(slopes, point) for slopes, point in pairs if np.isfinite(slopes).all()]
    if not pairs:
        raise SolveError("the model could not be solved at any draw from the priors.")
    spread = np.std(prior[:, telling], axis=0)
    spaces = [_row_space(slopes, spread) for slopes, _ in pairs]
    rank = max(len(space) for space, _ in spaces)
    # The draws that show the full rank most clearly; at the rest an epidemic may hardly start.
    best = sorted(
        (i for i, s in enumerate(spaces) if len(s[0]) == rank), key=lambda i: -spaces[i][1]
    )
    combinations = _combinations([spaces[i][0] for i in best[:3]], [pairs[i][1] for i in best[:3]])

    def error(weights: np.ndarray, relative: bool) -> float:
        found = []
        for slopes, point in (pairs[i] for i in best):
            scale = np.linalg.norm(slopes, axis=0) + 1e-300
            _, singular, vectors = np.linalg.svd(slopes / scale, full_matrices=False)
            direction = (weights / point if relative else weights) / scale
            found.append(np.linalg.norm(vectors[:rank] @ direction / singular[:rank]))
        return float(np.median(found))

    if posterior is None:
        both = [np.linalg.inv((s * spread).T @ (s * spread) + np.eye(len(paths))) for s, _ in pairs]
        expected = spread * np.median([np.sqrt(np.abs(np.diag(x))) for x in both], axis=0)
        weak, in_conflict = expected > 0.7 * spread, np.zeros(len(paths), bool)
    else:
        expected, weak, in_conflict = (values[telling] for values in posterior)
    rows = {p: [UNSEEN, np.nan, spread[i], expected[i]] for i, p in enumerate(paths)}
    short, findings, tangled = _short_names(paths), [], []
    ratios: dict[int, dict[int, str]] = {}
    for weights, form in combinations:
        involved = np.flatnonzero(weights)
        if len(involved) == 1:
            rows[paths[involved[0]]][:2] = ALONE, error(np.sign(np.abs(weights)), False)
            continue
        for i in involved.tolist():
            rows[paths[i]][0] = COMBINED
        if form is None:
            tangled.append(involved)
            continue
        name = _written(weights, form, short)
        rows[name] = [ALONE, error(weights, form == "product"), np.nan, np.nan]
        if form == "product" and sorted(np.round(weights[involved], 3)) == [-1, 1]:
            below = int(np.argmin(weights))
            ratios.setdefault(below, {})[int(np.argmax(weights))] = name
        else:
            findings.append(f"only {name} is determined")
    for below, above in ratios.items():
        runs = runs_of(short[i] for i in sorted([below, *above]))
        if len(runs) == 1:
            findings.append(f"only the ratios within {listing(runs)} are determined")
        else:
            findings += [f"only {name} is determined" for name in above.values()]
    if tangled:
        names = listing(runs_of(short[i] for i in np.unique(np.concatenate(tangled))), 20)
        findings.append(f"only {counted(len(tangled), 'combination')} of {names} can be determined")
    for i, path in enumerate(paths):
        if rows[path][0] == ALONE and (in_conflict[i] or weak[i]):
            rows[path][0] = CONFLICT if in_conflict[i] else WEAK
    for status, words in _FINDINGS.items():
        if chosen := [short[i] for i, path in enumerate(paths) if rows[path][0] == status]:
            findings.append(f"{words}: {listing(runs_of(chosen), 40)}")
    whole_point = next(x for x in points if np.array_equal(x[telling], pairs[best[0]][1]))
    variables, seen = jax.device_get(program(whole_point)[1]), spaces[best[0]][0] * spread
    for path, (name, position) in derived.items():
        # It is determined if it does not move in any direction that the data cannot see.
        slope = np.reshape(variables[name], (-1, telling.size))[position, telling] * spread
        hidden = np.linalg.norm(slope - seen.T @ (seen @ slope)) > 1e-5 * np.linalg.norm(slope)
        rows[path] = [COMBINED if hidden else ALONE, np.nan, np.nan, np.nan]
    table = pd.DataFrame([[name, *row] for name, row in rows.items()], columns=_COLUMNS)
    return Identification(len(paths), rank, findings, table.set_index("path"))


def _row_space(slopes: np.ndarray, spread: np.ndarray) -> tuple[np.ndarray, float]:
    """A basis of the directions that the data see, and how clearly the weakest is seen."""
    # Rows count alike here: whether a direction is seen does not depend on the noise.
    slopes = slopes * spread
    lengths = np.linalg.norm(slopes, axis=1, keepdims=True)
    slopes = slopes / np.maximum(lengths, 1e-4 * lengths.max(initial=0) + 1e-300)
    _, singular, vectors = np.linalg.svd(slopes, full_matrices=False)
    rank = int(np.sum(singular > _RANK_TOLERANCE * singular.max(initial=0)))
    return vectors[:rank] / spread, float(singular[rank - 1] / singular[0]) if rank else 0.0


def _reduced(rows: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The reduced row echelon form, with columns taken in the order given."""
    rows, done = np.linalg.qr(rows.T)[0].T.copy(), 0
    for column in order:
        if done == len(rows):
            break
        pivot = done + int(np.argmax(np.abs(rows[done:, column])))
        if abs(rows[pivot, column]) > 1e-5:
            rows[[done, pivot]] = rows[[pivot, done]]
            rows[done] /= rows[done, column]
            others = np.arange(len(rows)) != done
            rows[others] -= np.outer(rows[others, column], rows[done])
            done += 1
    return np.where(np.abs(rows) > 1e-5, rows, 0)


def _combinations(
    spaces: list[np.ndarray], points: list[np.ndarray]
) -> list[tuple[np.ndarray, Any]]:
    """A basis of what is determined: weights, each with "product", "sum", or None if neither."""
    if not len(spaces[0]):
        return []
    size = spaces[0].shape[1]
    # Leading with the parameters that no other stands in for gives products with no quotients.
    leverage = np.sum(np.linalg.qr((spaces[0] * points[0]).T)[0] ** 2, axis=1)
    rolled = [np.roll(np.arange(size), -k) for k in range(0, size, max(1, size // 24))]
    options = []
    for order in [np.arange(size)[::-1], *rolled, np.argsort(leverage), np.argsort(-leverage)]:
        products = np.array([_reduced(s * x, order) for s, x in zip(spaces, points, strict=True)])
        sums = np.array([_reduced(space, order) for space in spaces])
        found = []
        for product, total in zip(products.swapaxes(0, 1), sums.swapaxes(0, 1), strict=True):
            steady = [len(x) > 1 and np.ptp(x, axis=0).max() < 1e-4 for x in (product, total)]
            form = "product" if steady[0] else "sum" if steady[1] else None
            found.append((total[0] if form == "sum" else product[0], form))
        cost = [
            (f is None, np.sum(w < 0), np.sum(np.abs(w - w.round()) > 1e-3), np.sum(w != 0))
            for w, f in found
        ]
        options.append((tuple(np.sum(cost, axis=0)), found))
    return min(options, key=lambda option: option[0])[1]


def _short_names(paths: list[str]) -> list[str]:
    short = [
        path.split(".", 1)[1] if path.startswith(("disease.", "mixing.")) else path
        for path in paths
    ]
    return short if len(set(short)) == len(short) else paths


def _written(weights: np.ndarray, form: str, names: list[str]) -> str:
    def number(x: float) -> str:
        near = Fraction(x).limit_denominator(12)
        return str(near) if abs(near - x) < 1e-3 else f"{x:.3g}"

    text = ""
    order = sorted(
        np.flatnonzero(weights), key=lambda i: (weights[i] < 0, "transmission" not in names[i])
    )
    for i in order:
        size = number(abs(weights[i]))
        if form == "product":
            term = names[i] + {"1": "", "2": "²"}.get(size, f"^({size})")
            text += (" × " if weights[i] > 0 else " / ") + term
        else:
            text += (" + " if weights[i] > 0 else " - ") + (
                names[i] if size == "1" else f"{size} {names[i]}"
            )
    return text[3:]
