"""Published estimates of any output, each with its uncertainty."""

import dataclasses
from typing import Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ...core.arrays import AnyArray
from ...core.errors import finite, one_of, text
from ...core.parameters import Numbers, parameter, pathless, positive
from ...core.types import Given, Keywords, TableSource, Times
from ...model.model import Model
from ...model.outputs import LIVING, Output
from ..base import Placement, row_error, table_of
from ..likelihood import Likelihood, Solution, pieces_of
from ..noise import SCALES, Normal
from ..of_outputs import OutputLikelihood, OutputObservation
from ..rows import rows_of

_Z_95 = 1.959963984540054
_MOST_SE_OF_A_LOGARITHM = 5.0  # Its 95% interval would span a factor of 300 million.


class Estimate(OutputObservation):
    """A `value` of any `output`, with normal noise on the `scale` "linear", "log" or "logit".

    The table gives each row's `se`, or the `lower` and `upper` ends of its 95% interval; or `se`
    here serves all rows. `sd`, which may have a prior, stands in for them, or adds to them in
    quadrature. Both are on the chosen scale. Values are `per` so many: of a ratio's `among`, or
    else of the living, for each unit of time if the output counts flows.
    """

    kind = "estimate"
    axis_label = "estimate"

    def __init__(
        self,
        table: TableSource | None = None,
        *,
        output: str,
        name: str | None = None,
        scale: str = "linear",
        per: float | None = None,
        se: float | None = None,
        sd: Given | None = None,
        times: Times | None = None,
        **reading: object,
    ) -> None:
        settings = {
            "output": text("output", output),
            "scale": one_of("scale", scale, SCALES),
            "per": None if per is None else finite("per", per, 0),
            "se": None if se is None else finite("se", se, 0),
        }
        super().__init__(table, name, reading, sd=sd, times=times, **settings)

    @property
    def _noise(self) -> Normal:
        return Normal(self.settings["scale"], self.settings.get("per", 1.0))

    def output(self, model: Model) -> Output:
        output = super().output(model)
        is_rate = "per" in self.settings and output.among is None
        return output._replace(among=LIVING) if is_rate else output

    def against(self, model: Model) -> Self:
        own = super().against(model)
        return own if own.table is None else own.copy_with(table=own.with_standard_errors())

    def with_standard_errors(self) -> pd.DataFrame:
        """The table, checked, and with any intervals turned into standard errors."""
        table, noise = table_of(self), self._noise
        given = table.reindex(columns=["value", "lower", "upper", "se"])
        with np.errstate(all="ignore"):
            value, lower, upper = (noise.scaled(given[c].to_numpy(), np) for c in given.columns[:3])
            # An end that is missing, or off the scale, leaves the other to give the width.
            sides = pd.DataFrame({"below": value - lower, "above": upper - value}, table.index)
        se = given["se"].fillna(sides.where(np.isfinite(sides)).mean(axis=1) / _Z_95)
        known, bounded = given["value"].notna(), given[["lower", "upper"]].notna().any(axis=1)
        limits = {"linear": "finite", "log": "above 0"}.get(
            noise.scale, f"above 0 and below {noise.per:g} (see per)"
        )
        problems: Keywords = {
            f"on the {noise.scale} scale, a value must be {limits}.": ~np.isfinite(value),
            f"lower or upper must be {limits}.": bounded & ~np.isfinite(se),
            "the value must lie between lower and upper.": (value < lower) | (value > upper),
            "its standard error, or the width of its interval, must be above 0.": se <= 0,
            f"se is taken on the {noise.scale} scale, where this is far too large. Give lower "
            "and upper instead.": (noise.scale != "linear") & (se > _MOST_SE_OF_A_LOGARITHM),
        }
        for message, bad in problems.items():
            if np.any(bad & known):
                raise row_error(self, bad & known, message)
        table = table.drop(columns=["lower", "upper"], errors="ignore")
        return table.assign(se=se) if se.notna().any() else table

    def likelihood(self, model: Model, place: Placement) -> Likelihood:
        table, has_sd = table_of(self), "sd" in place.fitted or "sd" in self.settings
        se = table.reindex(columns=["se"])["se"].fillna(self.settings.get("se", np.nan))
        needed = table["value"].notna() | table["value"].isna().all()
        if not has_sd and (lacking := needed & se.isna()).any():
            remedy = f'Give se, or lower and upper; or sd, or a prior on "data.{self.name}.sd".'
            raise row_error(self, lacking, f"it has no standard error. {remedy}")
        rows = rows_of(self, model, place.positions[0, 0], self._noise)
        # A missing row still goes through the noise's formula, so it needs a value that can.
        value = np.where(rows.observed, rows.value, self._noise.per / 2)
        return Estimates(
            rows=dataclasses.replace(rows, value=value),
            noise=self._noise,
            dispersion=None,
            output=self.output(model),
            pieces=pieces_of(place.positions) if self.over_intervals else None,
            sd=self.settings.get("sd", 1.0) if has_sd else None,
            se=se.fillna(0 if has_sd else se.median()).to_numpy(float),
        )


class Estimates(OutputLikelihood):
    sd: Numbers = parameter(positive(), optional=True)
    se: AnyArray = pathless()

    def modeled(self, solution: Solution) -> Array:
        assert isinstance(self.noise, Normal)
        return self.noise.per * super().modeled(solution)

    def spread(self) -> Array:
        return jnp.asarray(self.se) if self.sd is None else jnp.hypot(self.se, self.sd)
