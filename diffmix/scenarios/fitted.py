"""What this layer needs of a fit. `Posterior` offers it, from a layer that is not imported here."""

from collections.abc import Sequence
from pathlib import Path
from typing import Protocol

import numpy as np

import diffmix

from ..core.errors import DiffmixError
from ..model.model import Model
from ..observations.base import Observation
from ..tables.calendar import Calendar


class Fitted(Protocol):
    @property
    def model(self) -> Model: ...

    @property
    def data(self) -> Sequence[Observation]: ...

    @property
    def calendar(self) -> Calendar: ...

    @property
    def problems(self) -> list[str]: ...

    def fitted_arrays(self, draws: int | None) -> dict[str, np.ndarray]: ...


def as_fitted(posterior: object) -> Fitted:
    """A posterior, or the one saved at a path."""
    if isinstance(posterior, str | Path):
        return diffmix.load_posterior(posterior)
    if not hasattr(posterior, "fitted_arrays"):
        raise DiffmixError(f"expected a Posterior from fit, not {type(posterior).__name__}.")
    return posterior  # type: ignore[return-value]
