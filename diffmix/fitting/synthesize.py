"""Data drawn from a model: at its own values, or at draws from the priors."""

import jax
import numpy as np

from ..core.compiled import Compiled, compiled
from ..core.devices import on_its_device
from ..core.errors import DiffmixError, SolveError, as_seed, whole
from ..core.parameters import with_fields
from ..core.types import Moment
from ..model.disease import INCIDENCE
from ..model.model import Model, require_model
from ..model.outputs import LIVING, Output
from ..observations.alignment import on_one_clock
from ..observations.base import Data, Observation, settled, table_of
from ..observations.kinds.incidence import Incidence
from ..observations.likelihood import Expectation, Solution, expectations, flows_of, replicate
from ..observations.predictive import Predictive
from ..priors.statements import Priors
from ..simulation.accuracy import Accuracy
from ..simulation.run import Run
from ..simulation.simulate import simulate
from ..simulation.stochastic import simulate_stochastic
from ..system.counters import all_counters
from ..tables.calendar import Calendar
from .density import Density, Problem
from .predictions import draw_prior, fitnesses


def with_values(observation: Observation, values: np.ndarray) -> Observation:
    table = table_of(observation).drop(columns=["at_least", "at_most"], errors="ignore")
    table = table.assign(value=values)
    table.attrs["notes"] = []
    return observation.copy_with(table=table)


def synthesize(
    model: Model,
    data: Data | None = None,
    *,
    until: Moment | None = None,
    seed: int = 0,
    calendar: Calendar | None = None,
    stochastic: bool = False,
) -> list[Observation]:
    """Draw data from the model. The observations returned hold tables, and are ready for `fit`.

    `data` lists designs such as `Incidence(dispersion=30)`, which run to `until`; by default it is
    Poisson incidence. An observation with a table keeps its rows and gets new values. With
    `stochastic`, the epidemic itself is a random run, and the noise is added on top.

    Args:
        model: a `Model`.
        data: an observation, a list of them, or a dict by name.
        until: where an observation with no table ends.
        seed: the same seed gives the same result.
        calendar: the time unit and the start, where the data have dates.
        stochastic: whether the epidemic is a random run too.

    Examples:
        >>> data = dm.synthesize(model, dm.Incidence(), until=10)
    """
    require_model(model)
    observations = settled(Incidence() if data is None else data, model)
    for design in observations:
        if (
            design.settings.get("noise") == "negative_binomial"
            and "dispersion" not in design.settings
        ):
            raise DiffmixError(f"data.{design.name}: give a dispersion to draw the noise with.")
    model, calendar = on_one_clock(model, calendar, observations)
    problem = Problem(model, {}, observations, calendar).designed(until)
    density, seed = problem.density(Accuracy()), as_seed(seed)
    times = density.times
    if set(flows_of(density.given.data)) - set(all_counters(model)):  # A rate needs person-time.
        model = with_fields(model, outputs=(*model.outputs, Output("<rate>", INCIDENCE, LIVING)))
    run = simulate_stochastic(model, times, seed=seed) if stochastic else simulate(model, times)
    expected = jax.device_get(_observe(density, run))
    for name, x in expected.items():
        if np.isnan(x.mean).any():
            raise DiffmixError(
                f"data.{name}: its output is no share, or is among nobody, in some row."
            )
    drawn = replicate(density.given.data, expected, np.random.default_rng(seed))
    return [with_values(x, drawn[x.name]) for x in problem.data]


@compiled
def _observe(density: Density, run: Run) -> dict[str, Expectation]:
    counts = {name: run.counted(name) for name in flows_of(density.given.data)}
    solution = Solution(run.model.refreshed(), run.times, run.system_states, counts)
    return expectations(density.given.data, solution)


@on_its_device
def prior_predictive(
    model: Model,
    priors: Priors,
    data: Data,
    *,
    until: Moment | None = None,
    draws: int = 500,
    seed: int = 0,
    calendar: Calendar | None = None,
) -> Predictive:
    """The data that the priors expect, beside the real data. Draws that fail to solve are NaN.

    Args:
        model: a `Model`.
        priors: by path: text such as "Beta(2, 3)", or a NumPyro distribution.
        data: an observation, a list of them, or a dict by name.
        until: where an observation with no table ends.
        draws: from the priors.
        seed: the same seed gives the same result.
        calendar: the time unit and the start, where the data have dates.

    Examples:
        >>> dm.prior_predictive(model, priors, data).plot()
    """
    problem = Problem.of(model, priors, data, calendar).designed(until)
    density, rng = problem.density(Accuracy()), np.random.default_rng(as_seed(seed))
    points = draw_prior(density, whole("draws", draws, 1, 10**5), rng).points
    drawn = replicate(density.given.data, Compiled(fitnesses, density).over(points).expected, rng)
    if all(np.isnan(x).all() for x in drawn.values()):
        raise SolveError("the model could not be solved at any draw from the priors.")
    return Predictive(problem.data, drawn, problem.calendar)
