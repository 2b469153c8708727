"""Simulation-based calibration: does the fit recover parameters as often as it claims?"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import scipy.stats

from ..core import plotting
from ..core.compiled import Compiled
from ..core.devices import on_its_device
from ..core.errors import DiffmixError, listing, whole
from ..core.progress import progress_bar
from ..core.settings import cores
from ..core.types import Moment
from ..core.workers import workers
from ..model.model import Model
from ..observations.base import Data, settled, table_of
from ..observations.likelihood import replicate
from ..priors.statements import Priors
from ..sampling.checkpoint import Checkpoint
from ..simulation.accuracy import Accuracy
from ..tables.calendar import Calendar
from .density import Problem
from .predictions import draw_prior, predictions
from .sampling_run import SamplingRun, Settings
from .synthesize import with_values

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KEPT = 99


@dataclass(frozen=True, repr=False)
class Calibration:
    """`ranks[path]` holds each true value's rank, 0 to 99, among 99 draws of its fit."""

    ranks: pd.DataFrame
    divergent_share: float

    def table(self) -> pd.DataFrame:
        """How often the 90% interval held the truth, with p-values for that and for flat ranks."""
        rows, count = {}, len(self.ranks)
        for path, ranks in self.ranks.items():
            covered = int(ranks.between(5, 94).sum())
            rows[path] = {
                "coverage_90": covered / count,
                "coverage_p": scipy.stats.binomtest(covered, count, 0.9).pvalue,
                "uniform_p": scipy.stats.chisquare(np.bincount(ranks // 10, minlength=10)).pvalue,
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("path")

    @property
    def failures(self) -> list[str]:
        """The parameters that fail a test, at 1% over all tests together."""
        p = self.table()[["coverage_p", "uniform_p"]]
        return list(p.index[p.min(axis=1) < 0.01 / p.size])

    def plot(self) -> "Figure":
        """A Matplotlib figure of the ranks, with the band that flat ones stay in 99% of the time."""
        figure, axes = plotting.panels(len(self.ranks.columns), height=1.9)
        band = scipy.stats.binom.interval(0.99, len(self.ranks), 0.1)
        for ax, (path, ranks) in zip(axes, self.ranks.items(), strict=True):
            ax.axhspan(*band, color="0.88", label="where 99% of bars end if calibrated")
            ax.hist(ranks, range(0, 101, 10), color=plotting.COLORS[0], rwidth=0.9)
            ax.set(xlabel="rank of the truth", ylabel="data sets")
            ax.set_title(plotting.literal(path), fontsize="medium")
        plotting.legend_below(figure, axes[0])
        return figure

    def __repr__(self) -> str:
        verdict = f"Not calibrated for {listing(self.failures)}" if self.failures else "Calibrated"
        head = f"{verdict}, over {len(self.ranks)} data sets; {self.divergent_share:.2%} of draws diverged."
        return f"{head}\n{self.table().round(3).to_string()}"


@on_its_device
def calibrate(
    model: Model,
    priors: Priors,
    data: Data,
    *,
    until: Moment | None = None,
    datasets: int = 200,
    draws: int = 250,
    seed: int = 0,
    calendar: Calendar | None = None,
    generate: Data | None = None,
    progress: bool = True,
    scheduler: str | None = None,
) -> Calibration:
    """Draw parameters from the priors and data from them, fit each set, and rank the truth.

    Each fit is `fit`'s own, with two chains of `draws`. `generate` lists other observations, of the
    same names and rows, to draw the data by: use it to see what a wrong likelihood would do.
    With the address of a Dask `scheduler`, the fits run on its workers.

    Args:
        model: a `Model`.
        priors: by path: text such as "Beta(2, 3)", or a NumPyro distribution.
        data: an observation, a list of them, or a dict by name.
        until: where an observation with no table ends.
        datasets: how many to draw and fit. Use 200 for a verdict.
        draws: in each chain.
        seed: the same seed gives the same result.
        calendar: the time unit and the start, where the data have dates.
        generate: observations to draw the data by, if not `data`.
        progress: whether to show progress on standard error.
        scheduler: the address of a Dask scheduler, to run on its workers.

    Examples:
        >>> dm.calibrate(model, priors, dm.Incidence(), until=8, datasets=10, draws=100).table()
    """
    settings = Settings(seed=seed, chains=2, draws=whole("draws", draws, 50), warmup=200)
    problem = Problem.of(model, priors, data, calendar).designed(until)
    source = (
        problem
        if generate is None
        else problem._replace(data=settled(generate, problem.model)).designed(until)
    )
    if [(x.name, len(table_of(x))) for x in source.data] != [
        (x.name, len(table_of(x))) for x in problem.data
    ]:
        raise DiffmixError("generate must have the same names and rows as data.")
    density, rng = source.density(Accuracy()), np.random.default_rng(seed)
    truths = draw_prior(density, whole("datasets", datasets, 10, 10**5), rng).points
    true = Compiled(predictions, density).over(truths)
    drawn = replicate(density.given.data, true.fitness.expected, rng)
    # The fit rejects what cannot be solved, so its prior is the one without those draws.
    solved = np.flatnonzero(~np.isnan(next(iter(drawn.values()))).any(axis=1))
    if len(solved) < 10:
        raise DiffmixError("the model cannot be solved at most draws from the priors.")

    found = {}
    with (
        progress_bar("Calibrating", len(solved), progress) as advance,
        workers(scheduler, cores()) as team,
    ):
        rank = team.shared(partial(_ranked, problem, settings))

        def task(i: int) -> Callable[[], _Ranked]:
            values = {name: rows[i] for name, rows in drawn.items()}
            return partial(rank, values, (seed + 1 + i) % 2**63, true.free[i])

        for i, ranked in team.results((i, task(i)) for i in solved.tolist()):
            found[i] = ranked
            advance(1)
    ranks, divergent = zip(*(found[i] for i in sorted(found)), strict=True)
    return Calibration(pd.DataFrame(ranks, columns=density.entries), float(np.mean(divergent)))


class _Ranked(NamedTuple):
    ranks: np.ndarray
    divergent_share: float


@on_its_device
def _ranked(
    design: Problem, settings: Settings, values: dict[str, np.ndarray], seed: int, truth: np.ndarray
) -> _Ranked:
    """Fit one data set, whose `values` are by observation."""
    problem = design._replace(data=[with_values(x, values[x.name]) for x in design.data])
    fitted = SamplingRun(problem, replace(settings, seed=seed), Checkpoint(), threads=1).draws()
    points = fitted.points.reshape(-1, len(truth))
    kept = points[np.linspace(0, len(points) - 1, _KEPT).astype(int)]
    free = Compiled(predictions, fitted.density).over(kept).free
    return _Ranked(np.sum(free < truth, axis=0), fitted.facts["divergences"] / len(points))
