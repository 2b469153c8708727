"""How many of some people have a property, such as symptoms among the diagnosed."""

import jax.numpy as jnp
from jax import Array

from ...core.arrays import or_nan
from ...core.errors import DiffmixError, text
from ...core.types import Given, TableSource, Times
from ...model.model import Model
from ...model.outputs import Output
from ...model.rates import ROUNDING
from ..base import Placement
from ..likelihood import Likelihood, Solution, pieces_of
from ..noise import BetaBinomial, Binomial
from ..of_outputs import OutputLikelihood, OutputObservation
from ..rows import rows_of


class Share(OutputObservation):
    """A `value` among `respondents`, for an `output` that is a ratio.

    The noise is binomial; with a `dispersion` (α + β) it is beta-binomial. A row is an interval if
    the output counts flows, and else a time. Further keywords go to `read_table`.
    """

    kind = "share"
    axis_label = "count among respondents"

    def __init__(
        self,
        table: TableSource | None = None,
        *,
        output: str,
        name: str | None = None,
        dispersion: Given | None = None,
        respondents: int = 1000,
        times: Times | None = None,
        **reading: object,
    ) -> None:
        settings = {"dispersion": dispersion, "respondents": respondents, "times": times}
        super().__init__(table, name, reading, output=text("output", output), **settings)

    def output(self, model: Model) -> Output:
        output = super().output(model)
        if output.among is None:
            raise DiffmixError(
                f'a share needs an output that is a ratio, and "{output.name}" is none. Declare '
                'one as { of = "...", among = "..." }.'
            )
        return output

    def likelihood(self, model: Model, place: Placement) -> Likelihood:
        dispersed = "dispersion" in place.fitted or "dispersion" in self.settings
        noise = BetaBinomial() if dispersed else Binomial()
        return Shares(
            rows=rows_of(self, model, place.positions[0, 0], noise),
            noise=noise,
            dispersion=self.settings.get("dispersion", 1.0) if dispersed else None,
            output=self.output(model),
            pieces=pieces_of(place.positions) if self.over_intervals else None,
        )


class Shares(OutputLikelihood):
    def modeled(self, solution: Solution) -> Array:
        share = super().modeled(solution)
        return or_nan((share >= -ROUNDING) & (share <= 1 + 1e-9), jnp.clip(share, 0, 1))
