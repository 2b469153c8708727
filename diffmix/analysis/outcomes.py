"""The outcomes that planners and sweeps ask for by name."""

import jax.numpy as jnp
from jax import Array

from ..core.arrays import ratio
from ..model.model import Model


def infectious_people(model: Model, states: Array) -> Array:
    """Summed over the last two axes, (compartment, group)."""
    rows = [model.disease.index_of(name) for name in model.disease.infectious]
    return jnp.sum(sum(states[..., row, :] for row in rows), axis=-1)


def overall_prevalence(model: Model, states: Array) -> Array:
    """The infectious share of the whole population."""
    return ratio(infectious_people(model, states), states.sum(axis=(-2, -1)))
