"""The two Runge-Kutta methods of the even steps, as tables that one loop over the stages reads.

Onset and care take days where an epidemic takes years, and an explicit method must step by days to
stay stable. Those flows are linear and stay within a group, so a step that is implicit in them only
needs one small inverse for each group. That method is Kennedy and Carpenter's of order 4, with
diffrax's coefficients. It keeps that order whichever part is taken implicitly, so the part is held
fixed over a segment, and is not differentiated.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import frozen
from ..system import blocks, states
from ..system.system import System


class Method(NamedTuple):
    nodes: np.ndarray  # each stage's time, as a share of the step
    weights: np.ndarray  # of each stage's move in the whole step
    by_moves: np.ndarray  # (stage, earlier stage)
    by_linear: np.ndarray | None = None  # the same for the implicit part of each move
    gamma: float = 0.0  # a stage's weight on its own implicit part


class Stages(NamedTuple):
    """What the stages of a step have found, by (stage, row of the state, group)."""

    moves: Array  # the slope times the length of the step
    linear: Array | None  # the implicit part of that


def _square(rows: Sequence[Sequence[float] | np.ndarray]) -> np.ndarray:
    return np.array([np.pad(row, (0, len(rows) + 1 - len(row))) for row in [[], *rows]], float)


CLASSIC = Method(
    nodes=np.array([0, 1 / 2, 1 / 2, 1]),
    weights=np.array([1 / 6, 1 / 3, 1 / 3, 1 / 6]),
    by_moves=_square([[1 / 2], [0, 1 / 2], [0, 0, 1]]),
)


def implicit_explicit() -> Method:
    import diffrax

    explicit, implicit = diffrax.KenCarp4.tableau.tableaus
    assert implicit.a_diagonal is not None
    return Method(
        nodes=np.append(0, explicit.c),
        weights=np.asarray(explicit.b_sol),
        by_moves=_square(explicit.a_lower),
        by_linear=_square(implicit.a_lower) - _square(explicit.a_lower),
        gamma=float(implicit.a_diagonal[-1]),
    )


def inverse_for(system: System, step: Array) -> Array:
    """(1 - γ step L)⁻¹ for the linear part L of each group, as (to, from, group)."""
    system, step = frozen((system, step))
    rows = len(system.newborn())
    edges, rates = blocks.edges_among(system.linear_part(), range(rows))
    between, leaving = blocks.within_groups(edges, rates, rows)
    length = implicit_explicit().gamma * step
    return blocks.invert(length * between, 1 + length * leaving)


def offset(
    method: Method, inverse: Array | None, found: Stages, stage: Array
) -> tuple[Array, Array | None]:
    """How far a stage lies from the step's start, and the implicit part of its move.

    Both are linear in what was `found`. As differences, they leave a state at rest exactly there.
    """

    def weighted(table: np.ndarray | None, rows: Array | None) -> Array:
        assert table is not None and rows is not None
        weights = jnp.asarray(table, rows.dtype)[stage]
        first, *rest = (weights[k] * rows[k] for k in range(len(rows) - 1))
        return sum(rest, first)

    known = weighted(method.by_moves, found.moves)
    if inverse is None:
        return known, None
    known += weighted(method.by_linear, found.linear)
    difference = states.for_each_person(inverse, known)
    return difference, (difference - known) / method.gamma
