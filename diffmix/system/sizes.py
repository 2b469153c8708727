"""The sizes for which a contact matrix holds, where a group starts empty.

A survey's matrix is contacts per person at `population.size`, which says nothing of a group with
nobody in it. Such a group is taken at the size that recruitment and moves bring it to.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from ..mixing.combined import ContactMatrixMixing
from ..model.model import Model
from .blocks import LinearFlows
from .transfers import Transfer, inflow


def has_contact_matrix(model: Model) -> bool:
    return any(isinstance(rule, ContactMatrixMixing) for rule in model.rules)


def surveyed_size(model: Model, demography: Sequence[Transfer], leak: Array) -> Array:
    """`size`, or where that is 0: the size at rest, or failing that the people at the start."""
    size = model.by_group(model.population.size)
    flows = LinearFlows(demography, [0], leak)
    arriving = inflow([t for t in demography if t.source is None], 0, size)
    first = flows.solve((leak * size + arriving)[None])[0]
    resting = flows.solve((leak * first + arriving)[None])[0]
    comes_to_rest = (jnp.abs(resting - first) <= 1e-3 * resting) & (resting > 0)
    return jnp.where(
        size > 0, size, jnp.where(comes_to_rest, resting, model.given_state().sum(axis=0))
    )
