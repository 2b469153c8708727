"""Counts of the people in some compartments at a time."""

from collections.abc import Collection, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.errors import names
from ...core.parameters import Numbers, parameter, share
from ...model.model import Model
from ..base import Observation
from ..likelihood import Likelihood, Solution
from ..rows import rows_of


class Prevalence(Observation):
    """Counts of the people in `compartments` (the infectious ones, by default) at given times."""

    kind = "prevalence"
    axis_label = "people"
    continues = True

    def __init__(
        self,
        table: Any = None,
        *,
        name: str | None = None,
        noise: str | None = None,
        dispersion: Any = None,
        reporting: Any = 1.0,
        compartments: Sequence[str] | None = None,
        times: Any = None,
        **reading: Any,
    ) -> None:
        counting = {"noise": noise, "dispersion": dispersion, "reporting": reporting}
        where = compartments and names("compartments", compartments)
        super().__init__(table, name, reading, compartments=where, times=times, **counting)

    def likelihood(self, model: Model, index: np.ndarray, fitted: Collection[str]) -> Likelihood:
        noise, dispersion = self.count_noise(fitted)
        rows = rows_of(self, model, index, noise)
        reporting = self.settings["reporting"]
        return PeopleCounts(rows, noise, dispersion, reporting, self.compartments(model))


class PeopleCounts(Likelihood):
    reporting: Numbers = parameter(share("a reporting fraction"))
    compartments: tuple[str, ...] = eqx.field(static=True)

    def modeled(self, solution: Solution) -> Array:
        people = self.people(solution, self.compartments)
        reported = self.pooled(people * jnp.broadcast_to(self.reporting, people.shape))
        return reported[self.rows.moment, self.rows.group]
