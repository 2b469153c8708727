"""Who infected whom."""

from typing import TYPE_CHECKING

import numpy as np

from ..core.compiled import compiled
from ..core.errors import SolveError
from ..core.types import Solver, Times
from ..model.disease import INCIDENCE
from ..model.flows import Infection
from ..model.model import Model, require_model
from ..simulation.accuracy import Accuracy
from ..simulation.equations import SOLVED
from ..simulation.simulate import as_times, warn_about_start, why_failed
from ..simulation.solving import solve
from ..system.counters import CausedBy
from ..system.states import people_in

if TYPE_CHECKING:
    import xarray

ELSEWHERE = "elsewhere"
_solve = compiled(solve)


def who_infected_whom(
    model: Model, times: Times, *, solver: Solver = "tsit5", max_steps: int = 4096
) -> "xarray.DataArray":
    """New infections between each time and the next, as an xarray by (time, group, source).

    `group` is that of the people infected, and `source` that of their partners. Infections by no
    partnership, such as imports, have the source "elsewhere". The run is that of `simulate`.

    Args:
        model: a `Model`.
        times: increasing times of the model.
        solver: as for `simulate`.
        max_steps: the most steps that a solve may take.

    Examples:
        >>> dm.who_infected_whom(model, [0, 5, 10]).sum("time")
    """
    import xarray

    require_model(model)
    model.labels.require_dense("who infected whom")
    grid, accuracy = as_times(times, model), Accuracy(solver, max_steps=max_steps)
    sources: dict[str, int | None] = {name: i for i, name in enumerate(model.groups)}
    flows = enumerate(model.disease.flows)
    if any(
        INCIDENCE in model.disease.counted_as(i) and not isinstance(f, Infection) for i, f in flows
    ):
        sources[ELSEWHERE if ELSEWHERE not in sources else f"<{ELSEWHERE}>"] = None
    states, counts, status = _solve(model, grid, tuple(map(CausedBy, sources.values())), accuracy)
    if status != SOLVED:
        raise SolveError(why_failed(model, grid, accuracy))
    warn_about_start(model, grid[0], people_in(model, states[0]))
    return xarray.DataArray(
        np.maximum(np.asarray(counts), 0).swapaxes(1, 2),
        {"time": np.asarray(grid)[:-1], "group": list(model.groups), "source": list(sources)},
        name="infections",
    )
