"""The groups of two sexes, taken apart and put together again."""

import jax.numpy as jnp
import numpy as np
from jax import Array


def _index(positions: np.ndarray) -> slice | np.ndarray:
    """A slice where the positions are evenly spaced: its gradient is several times cheaper."""
    steps = np.unique(np.diff(positions))
    if len(steps) > 1:
        return positions
    return slice(positions[0], positions[-1] + 1, int(steps[0]) if len(steps) else 1)


class Halves:
    def __init__(self, first: np.ndarray) -> None:
        positions = np.flatnonzero(first), np.flatnonzero(~first)
        self._first, self._second = map(_index, positions)
        self._order = np.argsort(np.concatenate(positions))

    def split(self, values: Array) -> tuple[Array, Array]:
        return values[self._first], values[self._second]

    def join(self, first: Array, second: Array) -> Array:
        if np.all(np.diff(self._order) == 1):
            return jnp.concatenate([first, second])
        return jnp.concatenate([first, second]).at[self._order].get(unique_indices=True)

    def across(self, matrix: Array) -> tuple[Array, Array]:
        """The blocks (first, second) and (second, first) of a matrix. A scalar is both."""
        if not matrix.ndim:
            return matrix, matrix
        return matrix[self._first][:, self._second], matrix[self._second][:, self._first]
