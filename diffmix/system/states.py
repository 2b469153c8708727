"""The layout of a state, which is always (row, group).

Without couples, a row is a compartment. With them, those first rows hold the singles, and there
follows a row for each (compartment, partner's compartment, partner's group). Those count people, so
a couple stands there twice, once for each partner. Such a state with only its first rows is one in
which everybody is single.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..model.model import Model, State

Pairs = Float[Array, "compartment partner_compartment partner group"]


def rows_of(model: Model) -> int:
    count = len(model.disease.compartments)
    return count if model.couples is None else count + count**2 * len(model.labels)


def split(state: Array, count: int) -> tuple[State, Pairs]:
    """The singles and the coupled, for `count` compartments."""
    shape = (*state.shape[:-2], count, count, state.shape[-1], state.shape[-1])
    if state.shape[-2] == count:
        return state, jnp.zeros(shape, state.dtype)
    return state[..., :count, :], state[..., count:, :].reshape(shape)


def joined(singles: State, pairs: Pairs) -> Array:
    return jnp.concatenate([singles, pairs.reshape(-1, pairs.shape[-1])])


def mirrored(pairs: Pairs) -> Pairs:
    """The same couples, as the other partner sees them."""
    return pairs.transpose(1, 0, 3, 2)


def people_in(model: Model, state: Array) -> State:
    """(..., compartment, group) from any number of states."""
    count = len(model.disease.compartments)
    if state.shape[-2] == count:
        return state
    singles, pairs = split(state, count)
    return singles + pairs.sum(axis=(-3, -2))


def for_each_person(matrix: Float[Array, "to from group"], state: Array) -> Array:
    """The state after everyone has moved between compartments by a matrix, partners independently."""
    if len(state) == len(matrix):
        return jnp.sum(matrix * state[None], axis=1)
    singles, pairs = split(state, len(matrix))
    for _ in range(2):
        pairs = mirrored(jnp.sum(matrix[:, :, None, None, :] * pairs[None], axis=1))
    return joined(for_each_person(matrix, singles), pairs)


def independent(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Flat places in the state that hold each number once, and each place's number among those."""
    count, groups = len(model.disease.compartments), len(model.labels)
    places = np.arange(rows_of(model) * groups).reshape(-1, groups)
    twins = places.copy()
    if len(places) > count:
        twins[count:] = mirrored(split(places, count)[1]).reshape(-1, groups)  # type: ignore[arg-type]
    return np.unique(np.minimum(places, twins).ravel(), return_inverse=True)
