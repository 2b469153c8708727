"""Counts of the people in some compartments at a time."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jax import Array

from ...core.errors import names
from ...core.types import Given, TableSource, Times
from ...model.model import Model
from ..base import Observation, Placement, times_of
from ..likelihood import Likelihood, Solution
from ..reporting import ReportedCounts, reporting_of
from ..rows import rows_of


class Prevalence(Observation):
    """Counts of the people in `compartments` (the infectious ones, by default) at given times."""

    kind = "prevalence"
    axis_label = "people"
    continues = True

    def __init__(
        self,
        table: TableSource | None = None,
        *,
        name: str | None = None,
        noise: str | None = None,
        dispersion: Given | None = None,
        reporting: Given = 1.0,
        compartments: Sequence[str] | None = None,
        times: Times | None = None,
        **reading: object,
    ) -> None:
        counting = {"noise": noise, "dispersion": dispersion, "reporting": reporting}
        where = compartments and names("compartments", compartments)
        super().__init__(table, name, reading, compartments=where, times=times, **counting)

    def likelihood(self, model: Model, place: Placement) -> Likelihood:
        noise, dispersion = self.count_noise(place.fitted)
        return PeopleCounts(
            rows=rows_of(self, model, place.positions, noise),
            noise=noise,
            dispersion=dispersion,
            **reporting_of(self, model, times_of(self, place.calendar)[0], place.fitted),
            compartments=self.compartments(model),
        )


class PeopleCounts(ReportedCounts):
    compartments: tuple[str, ...] = eqx.field(static=True)

    def modeled(self, solution: Solution) -> Array:
        people, every = self.people(solution, self.compartments), np.arange(self.rows.value.size)
        return self.reported(solution.model, people, self.rows.moment, every)
