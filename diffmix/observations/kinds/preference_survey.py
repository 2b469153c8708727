"""Whom respondents say that they would accept."""

from jax import Array

from ...core.arrays import ratio
from ...core.errors import DiffmixError
from ...core.types import TableSource, Times
from ...model.model import Model
from ..base import Observation, Placement
from ..likelihood import Likelihood, Solution
from ..noise import Binomial
from ..pairs import over_pairs
from ..rows import rows_of


class PreferenceSurvey(Observation):
    """How many of `respondents` would accept a person of the partner group then (binomial)."""

    kind = "preference_survey"
    axis_label = "would accept"
    by_pair = True

    def __init__(
        self,
        table: TableSource | None = None,
        *,
        name: str | None = None,
        respondents: int = 1000,
        times: Times | None = None,
        **reading: object,
    ) -> None:
        super().__init__(table, name, reading, respondents=respondents, times=times)

    def likelihood(self, model: Model, place: Placement) -> Likelihood:
        if not hasattr(model.mixing, "current_preference"):
            raise DiffmixError("a preference survey needs selective mixing.")
        return Preferences(rows_of(self, model, place.positions, Binomial()), Binomial(), None)


class Preferences(Likelihood):
    def modeled(self, solution: Solution) -> Array:
        willing = over_pairs(
            self.rows,
            solution,
            lambda now, state: now.model.mixing.current_preference(now.census(state)),
        )
        return ratio(willing.total, willing.choosers * willing.chosen)
