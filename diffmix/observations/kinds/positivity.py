"""Positive results among people tested at random."""

from collections.abc import Sequence

import equinox as eqx
from jax import Array

from ...core.arrays import ratio
from ...core.errors import names
from ...core.parameters import Numbers, parameter, share
from ...core.types import Given, TableSource, Times
from ...model.model import Model
from ..base import Observation, Placement
from ..likelihood import Likelihood, Solution
from ..noise import Binomial
from ..rows import rows_of


class Positivity(Observation):
    """Positive results among `respondents` people tested at random (binomial)."""

    kind = "positivity"
    axis_label = "positive tests"

    def __init__(
        self,
        table: TableSource | None = None,
        *,
        name: str | None = None,
        sensitivity: Given = 1.0,
        specificity: Given = 1.0,
        compartments: Sequence[str] | None = None,
        respondents: int = 1000,
        times: Times | None = None,
        **reading: object,
    ) -> None:
        test = {"sensitivity": sensitivity, "specificity": specificity}
        test["compartments"] = compartments and names("compartments", compartments)
        super().__init__(table, name, reading, respondents=respondents, times=times, **test)

    def likelihood(self, model: Model, place: Placement) -> Likelihood:
        return Tests(
            rows=rows_of(self, model, place.positions, Binomial()),
            noise=Binomial(),
            dispersion=None,
            sensitivity=self.settings["sensitivity"],
            specificity=self.settings["specificity"],
            compartments=self.compartments(model),
        )


class Tests(Likelihood):
    sensitivity: Numbers = parameter(share("a sensitivity", ()))
    specificity: Numbers = parameter(share("a specificity", ()))
    compartments: tuple[str, ...] = eqx.field(static=True)

    def modeled(self, solution: Solution) -> Array:
        living = self.pooled(self.people(solution, solution.model.disease.compartments))
        ill = ratio(self.pooled(self.people(solution, self.compartments)), living)
        ill = ill[self.rows.moment, self.rows.group]
        return self.sensitivity * ill + (1 - self.specificity) * (1 - ill)
