"""The two Runge-Kutta methods of the even steps, in the form that one loop over the stages needs.

A stage's move is its slope times the length of the step. `after` a stage, a method says how far the
next one lies from the step's start. That is linear in the moves, and as a difference it leaves a
state at rest exactly there.

Onset and care take days where an epidemic takes years, and an explicit method must step by days to
stay stable. Those flows are linear and stay within a group, so a step that is implicit in them only
needs one small inverse for each group. That method is Kennedy and Carpenter's of order 4, with
diffrax's coefficients. It keeps that order whichever part is taken implicitly, so the part is held
fixed over a segment, and is not differentiated.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from ..core.arrays import frozen
from ..system import blocks, states
from ..system.system import System


class Method(Protocol):
    nodes: np.ndarray  # each stage's time, as a share of the step
    weights: np.ndarray  # of each stage's move in the whole step

    def no_memory(self, state: Array) -> PyTree:
        """What it remembers of earlier stages, at the first."""

    def after(
        self, stage: Array, move: Array, memory: PyTree, inverse: PyTree
    ) -> tuple[Array, PyTree]:
        """The next stage's distance from the start, and the memory for it."""


class Classic:
    """Runge-Kutta 4. Each stage needs only the move of the one before."""

    nodes = np.array([0, 1 / 2, 1 / 2, 1])
    weights = np.array([1 / 6, 1 / 3, 1 / 3, 1 / 6])

    def no_memory(self, state: Array) -> None:
        return None

    def after(self, stage: Array, move: Array, memory: None, inverse: None) -> tuple[Array, None]:
        return jnp.asarray(np.roll(self.nodes, -1), move.dtype)[stage] * move, None


class Memory(NamedTuple):
    pending: Array  # (later stage, row, group): what the stages so far add to each
    linear: Array  # the implicit part of the present stage's move


class ImplicitExplicit:
    def __init__(self) -> None:
        import diffrax

        explicit, implicit = diffrax.KenCarp4.tableau.tableaus
        assert implicit.a_diagonal is not None
        self.nodes, self.weights = np.append(0, explicit.c), np.asarray(explicit.b_sol)
        self.by_moves = _by_stage(explicit.a_lower)
        self.by_linear = _by_stage(implicit.a_lower) - self.by_moves
        self.gamma = float(implicit.a_diagonal[-1])  # a stage's weight on its own implicit part

    def no_memory(self, state: Array) -> Memory:
        return Memory(
            jnp.zeros((len(self.nodes) - 1, *state.shape), state.dtype), jnp.zeros_like(state)
        )

    def after(
        self, stage: Array, move: Array, memory: Memory, inverse: Array
    ) -> tuple[Array, Memory]:
        def share(table: np.ndarray, of: Array) -> Array:
            return jnp.asarray(table, of.dtype)[stage][:, None, None] * of[None]

        pending = memory.pending + share(self.by_moves, move) + share(self.by_linear, memory.linear)
        known = jax.lax.dynamic_index_in_dim(pending, stage, keepdims=False)
        offset = states.for_each_person(inverse, known)
        return offset, Memory(pending, (offset - known) / self.gamma)


def _by_stage(rows: Sequence[np.ndarray]) -> np.ndarray:
    """A lower triangle of Butcher's table, as (stage, later stage)."""
    return np.array([np.pad(row, (0, len(rows) + 1 - len(row))) for row in rows], float).T


def inverse_for(system: System, step: Array) -> Array:
    """(1 - γ step L)⁻¹ for the linear part L of each group, as (to, from, group)."""
    system, step = frozen((system, step))
    rows = len(system.newborn())
    edges, rates = blocks.edges_among(system.linear_part(), range(rows))
    between, leaving = blocks.within_groups(edges, rates, rows)
    length = ImplicitExplicit().gamma * step
    return blocks.invert(length * between, 1 + length * leaving)
