"""Explicit Runge-Kutta steps with their stages written out, which compiles to one plain loop."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
from jax import Array

Field = Callable[[Array, Array], Array]  # (time, y) -> slope
Stepper = Callable[[Field, Array, Array, Array], Array]  # (field, time, step, y) -> y


class Tableau(Protocol):
    """Butcher's table, with the names that diffrax gives its parts."""

    @property
    def a_lower(self) -> Sequence[np.ndarray]: ...
    @property
    def b_sol(self) -> np.ndarray: ...
    @property
    def c(self) -> np.ndarray: ...


def weighted(weights: Sequence[float] | np.ndarray, slopes: Sequence[Array]) -> Array:
    terms = [float(w) * slope for w, slope in zip(weights, slopes, strict=False) if w]
    return sum(terms[1:], terms[0])


def stages(
    tableau: Tableau,
    field: Field,
    time: Array,
    step: Array,
    y: Array,
    count: int,
    first: Array | None = None,
) -> list[Array]:
    """The first `count` slopes of a method."""
    slopes = [field(time, y) if first is None else first]
    for row, node in zip(tableau.a_lower[: count - 1], tableau.c, strict=False):
        slopes.append(field(time + float(node) * step, y + step * weighted(row, slopes)))
    return slopes


def stepper_for(tableau: Tableau) -> Stepper:
    count = int(np.flatnonzero(tableau.b_sol)[-1]) + 1
    return lambda field, time, step, y: (
        y + step * weighted(tableau.b_sol, stages(tableau, field, time, step, y, count))
    )
