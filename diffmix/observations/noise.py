"""How values scatter about what the model expects.

Every method takes the `mean` of each row, the `spread` (a dispersion, or a standard deviation) and
the row's `trials`, and uses those that it needs.
"""

import abc
import functools
import math
from dataclasses import dataclass
from types import ModuleType
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlog1py, xlogy

from ..core.arrays import AnyArray

# Keeps a count possible where the model expects next to none.
_FLOOR = 1e-10
SCALES = ("linear", "log", "logit")
_STIRLING = (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
_MOST_EXPECTED = 1e18  # NumPy's Poisson sampler stops a little above this.


@jax.jit
def log_gamma(x: Array) -> Array:
    """For x > 0: Stirling's series at x + 8, brought back by Γ(x + 1) = x Γ(x).

    JAX's own also serves negative x, and costs as much as a small model's whole epidemic.
    """
    far = x + 8
    series = jnp.asarray(_STIRLING[0])
    for term in _STIRLING[1:]:
        series = series * (1 / far**2) + term
    series = series / far
    # Each factor over `far`, so that the product cannot overflow.
    steps = functools.reduce(jnp.multiply, ((x + k) * (1 / far) for k in range(8)))
    return (x - 0.5) * jnp.log(far) - far + math.log(2 * math.pi) / 2 + series - jnp.log(steps)


@dataclass(frozen=True)
class Noise(abc.ABC):
    counts: ClassVar[bool] = True  # whether values are whole numbers

    def mean(self, modeled: Array, trials: Array) -> Array:
        """The mean of a row, from the amount or the chance that the model gives."""
        return modeled + _FLOOR

    @abc.abstractmethod
    def log_density(self, value: Array, mean: Array, spread: Array, trials: Array) -> Array: ...

    @abc.abstractmethod
    def variance(self, mean: AnyArray, spread: AnyArray, trials: AnyArray) -> AnyArray: ...

    @abc.abstractmethod
    def draw(
        self, mean: np.ndarray, spread: np.ndarray, trials: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray: ...


class Poisson(Noise):
    def log_density(self, value: Array, mean: Array, spread: Array, trials: Array) -> Array:
        return xlogy(value, mean) - mean - log_gamma(value + 1)

    def variance(self, mean: AnyArray, spread: AnyArray, trials: AnyArray) -> AnyArray:
        return mean

    def draw(
        self, mean: np.ndarray, spread: np.ndarray, trials: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return rng.poisson(np.minimum(mean, _MOST_EXPECTED))


class NegativeBinomial(Noise):
    """variance = mean + mean² / dispersion"""

    def log_density(self, value: Array, mean: Array, spread: Array, trials: Array) -> Array:
        ways = log_gamma(value + spread) - log_gamma(spread) - log_gamma(value + 1)
        return ways + value * jnp.log(mean / spread) - (value + spread) * jnp.log1p(mean / spread)

    def variance(self, mean: AnyArray, spread: AnyArray, trials: AnyArray) -> AnyArray:
        return mean + mean**2 / spread

    def draw(
        self, mean: np.ndarray, spread: np.ndarray, trials: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return rng.poisson(np.minimum(rng.gamma(spread, mean / spread), _MOST_EXPECTED))


class Binomial(Noise):
    def mean(self, modeled: Array, trials: Array) -> Array:
        return trials * (_FLOOR + (1 - 2 * _FLOOR) * modeled)

    def log_density(self, value: Array, mean: Array, spread: Array, trials: Array) -> Array:
        rest, chance = jnp.maximum(trials - value, 0), mean / trials
        ways = log_gamma(trials + 1) - log_gamma(value + 1) - log_gamma(rest + 1)
        mass = ways + xlogy(value, chance) + xlog1py(rest, -chance)
        return jnp.where(value > trials, -jnp.inf, mass)

    def variance(self, mean: AnyArray, spread: AnyArray, trials: AnyArray) -> AnyArray:
        return mean - mean**2 / trials

    def draw(
        self, mean: np.ndarray, spread: np.ndarray, trials: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return rng.binomial(trials.astype(np.int64), mean / trials)


class BetaBinomial(Binomial):
    """The chance itself is beta distributed, with α + β = dispersion."""

    def log_density(self, value: Array, mean: Array, spread: Array, trials: Array) -> Array:
        rest, alpha = jnp.maximum(trials - value, 0), spread * mean / trials
        beta = spread * (trials - mean) / trials
        ways = log_gamma(trials + 1) - log_gamma(value + 1) - log_gamma(rest + 1)
        mass = (
            log_gamma(value + alpha) - log_gamma(alpha) + log_gamma(rest + beta) - log_gamma(beta)
        )
        mass += log_gamma(spread) - log_gamma(trials + spread)
        return jnp.where(value > trials, -jnp.inf, ways + mass)

    def variance(self, mean: AnyArray, spread: AnyArray, trials: AnyArray) -> AnyArray:
        return (mean - mean**2 / trials) * (spread + trials) / (spread + 1)

    def draw(
        self, mean: np.ndarray, spread: np.ndarray, trials: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        chance = rng.beta(spread * mean / trials, spread * (trials - mean) / trials)
        return rng.binomial(trials.astype(np.int64), chance)


@dataclass(frozen=True)
class Normal(Noise):
    """Normal on a scale, about the model's value. The density is that of the value itself."""

    counts: ClassVar[bool] = False
    scale: str = "linear"
    per: float = 1.0  # the top of the logit scale

    def scaled(self, value: AnyArray, xp: ModuleType = jnp) -> AnyArray:
        if self.scale == "linear":
            return value
        return xp.log(value) - (0 if self.scale == "log" else xp.log(self.per - value))

    def _slope(self, value: AnyArray) -> AnyArray:
        """Of a value by its scaled self."""
        if self.scale == "linear":
            return 1 + 0 * value
        return value if self.scale == "log" else value * (1 - value / self.per)

    def mean(self, modeled: Array, trials: Array) -> Array:
        if self.scale == "linear":
            return modeled
        top = self.per * (1 - _FLOOR) if self.scale == "logit" else jnp.inf
        return jnp.clip(modeled, _FLOOR**3, top)

    def log_density(self, value: Array, mean: Array, spread: Array, trials: Array) -> Array:
        distance = (self.scaled(value) - self.scaled(mean)) / spread
        return -(distance**2) / 2 - jnp.log(np.sqrt(2 * np.pi) * spread * self._slope(value))

    def variance(self, mean: AnyArray, spread: AnyArray, trials: AnyArray) -> AnyArray:
        return (spread * self._slope(mean)) ** 2

    def draw(
        self, mean: np.ndarray, spread: np.ndarray, trials: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        drawn = rng.normal(self.scaled(mean, np), spread)
        if self.scale == "linear":
            return drawn
        return np.exp(drawn) if self.scale == "log" else self.per / (1 + np.exp(-drawn))
