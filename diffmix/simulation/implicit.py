"""Steps that the fast flows do not limit: implicit in each group's linear part, explicit in the rest.

Onset and care take days where an epidemic takes years, and an explicit method must step by days to
stay stable. Those flows are linear and stay within a group, so a step that is implicit in them only
needs one small inverse for each group. The method is Kennedy and Carpenter's of order 4, with
diffrax's coefficients. It keeps that order whichever part is taken implicitly, so the part is held
fixed over a segment, and is not differentiated.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import frozen
from ..system import blocks
from ..system.system import System
from .explicit import weighted

if TYPE_CHECKING:
    from diffrax import ButcherTableau


def _tableaus() -> tuple["ButcherTableau", "ButcherTableau"]:
    import diffrax

    explicit, implicit = diffrax.KenCarp4.tableau.tableaus
    return explicit, implicit


def inverse_for(system: System, step: Array) -> Array:
    """(1 - γ step L)⁻¹ for the linear part L of each group, as (to, from, group)."""
    system, step = frozen((system, step))
    rows = len(system.newborn())
    between, leaving = blocks.within_groups(
        *blocks.edges_among(system.linear_part(), range(rows)), rows
    )
    length = float(_tableaus()[1].a_diagonal[-1]) * step  # type: ignore[index]
    return blocks.invert(length * between, 1 + length * leaving)


def step_with(
    inverse: Array, field: Callable[[Array, Array], Array], time: Array, step: Array, y: Array
) -> Array:
    """One step. Rows past the state, which nothing reads, are only added up at the end."""
    (explicit, implicit), rows = _tableaus(), len(inverse)
    gamma = float(implicit.a_diagonal[-1])  # type: ignore[index]
    slopes, linear = [field(time, y)], [jnp.zeros_like(y[:rows])]
    for by_slope, by_linear, node in zip(
        explicit.a_lower, implicit.a_lower, explicit.c, strict=True
    ):
        # Stages are kept as differences from y, so that a state at rest stays exactly there.
        known = step * weighted(by_slope, [slope[:rows] for slope in slopes])
        if len(linear) > 1:
            known += weighted(np.subtract(by_linear, by_slope)[1:], linear[1:])
        difference = blocks.times(inverse, known)
        linear.append((difference - known) / gamma)  # which is step L times the difference
        stage = jnp.concatenate([y[:rows] + difference, y[rows:]])
        slopes.append(field(time + float(node) * step, stage))
    return y + step * weighted(explicit.b_sol, slopes)
