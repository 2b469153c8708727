"""Responses: the factor by which a preference falls with prevalence in the partner's group.

A response maps prevalence (partner,) to a factor (partner,) or (group, partner), and is 1 at
zero prevalence, so that it leaves R0 alone.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.arrays import nonnegative, power
from ..core.errors import whole
from ..core.parameters import PAIR, Domain, Numbers, Part, parameter, real

_STRENGTH = Domain(PAIR, "a strength cannot be negative", by_row=True)
_POSITIVE = Domain(PAIR, "it must be above 0", low=1e-300, by_row=True)


def _by_chooser(value: Array) -> Array:
    return value[:, None] if value.ndim == 1 else value


class ExponentialResponse(Part):
    """exp(-strength * x). `strength` is a scalar, one per chooser, or one per pair."""

    strength: Numbers = parameter(_STRENGTH)

    def __call__(self, prevalence: Float[Array, " partner"]) -> Array:
        return jnp.exp(-_by_chooser(self.strength) * prevalence[None, :])


class LinearResponse(Part):
    """max(0, 1 - strength * x)."""

    strength: Numbers = parameter(_STRENGTH)

    def __call__(self, prevalence: Float[Array, " partner"]) -> Array:
        return nonnegative(1 - _by_chooser(self.strength) * prevalence[None, :])


class HillResponse(Part):
    """1 / (1 + (x / midpoint) ** steepness): halved at a prevalence of `midpoint`."""

    midpoint: Numbers = parameter(_POSITIVE)
    steepness: Numbers = parameter(_POSITIVE, default=1.0)

    def __call__(self, prevalence: Float[Array, " partner"]) -> Array:
        scaled = prevalence[None, :] / _by_chooser(self.midpoint)
        return 1 / (1 + power(scaled, _by_chooser(self.steepness)))


class NeuralResponse(Part):
    """A one-layer network that is 1 at x = 0 and falls, whatever its weights.

    exp(-Σ_k softplus(height_k) [σ(exp(slope_k) x + shift_k) - σ(shift_k)])
    """

    height: Numbers = parameter(real(("unit",)))
    slope: Numbers = parameter(real(("unit",)))
    shift: Numbers = parameter(real(("unit",)))

    @staticmethod
    def random(units: int = 8, seed: int = 0) -> "NeuralResponse":
        """A starting point for training."""
        noise = jax.random.normal(jax.random.key(seed), (3, whole("units", units, 1, 10_000)))
        return NeuralResponse(0.3 * noise[0] - 1, noise[1] + 1.5, noise[2])

    def __call__(self, prevalence: Float[Array, " partner"]) -> Array:
        height, slope, shift = (w.reshape(-1, 1) for w in (self.height, self.slope, self.shift))
        rise = jax.nn.sigmoid(jnp.exp(slope) * prevalence[None, :] + shift) - jax.nn.sigmoid(shift)
        return jnp.exp(-jnp.sum(jax.nn.softplus(height) * rise, axis=0))
