"""Partnerships that respondents report with each group."""

from jax import Array

from ...core.arrays import ratio
from ...core.types import Given, TableSource, Times
from ...model.model import Model
from ..base import Observation, Placement
from ..likelihood import Likelihood, Solution
from ..pairs import over_pairs
from ..rows import rows_of


class PartnerSurvey(Observation):
    """Partnerships that `respondents` of a group formed with a partner group in one time unit."""

    kind = "partner_survey"
    axis_label = "partnerships"
    by_pair = True

    def __init__(
        self,
        table: TableSource | None = None,
        *,
        name: str | None = None,
        noise: str | None = None,
        dispersion: Given | None = None,
        respondents: int = 1000,
        times: Times | None = None,
        **reading: object,
    ) -> None:
        counting = {"noise": noise, "dispersion": dispersion}
        super().__init__(table, name, reading, respondents=respondents, times=times, **counting)

    def likelihood(self, model: Model, place: Placement) -> Likelihood:
        noise, dispersion = self.count_noise(place.fitted)
        return Partners(rows_of(self, model, place.positions, noise), noise, dispersion)


class Partners(Likelihood):
    def modeled(self, solution: Solution) -> Array:
        formed = over_pairs(self.rows, solution, lambda system, state: system.pair_rate(state))
        return self.rows.trials * ratio(formed.total, formed.choosers)
