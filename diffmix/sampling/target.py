"""What a sampler is given: a log density over unbounded coordinates, as a pytree."""

from collections.abc import Callable, Sequence
from typing import Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import AnyArray
from ..core.compiled import Compiled
from .coordinates import Block

# Minus the log density at a point, and its gradient, as the host calls it.
Potential = Callable[[np.ndarray], tuple[float, np.ndarray]]


class LogDensity(Protocol):
    @property
    def transform(self) -> AnyArray:
        """The present choice of coordinates; see `coordinates.py`."""

    @property
    def blocks(self) -> Sequence[Block]:
        """The coordinates that can be chosen anew."""

    def with_transform(self, transform: np.ndarray) -> Self: ...

    def log_prob(self, point: Array) -> Array: ...


def potential(density: LogDensity, point: Array) -> tuple[Array, Array]:
    """Minus the log density and its gradient; infinity and NaN where either is not finite."""
    value, gradient = jax.value_and_grad(lambda point: -density.log_prob(point))(point)
    failed = ~(jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient)))
    return jnp.where(failed, jnp.inf, value), jnp.where(failed, jnp.nan, gradient)


def on_host(density: LogDensity) -> Potential:
    compiled = Compiled(potential, density)

    def evaluate(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = compiled(point)
        return float(value), np.asarray(gradient)

    return evaluate
