"""How values scatter about what the model expects.

Every method takes the `mean` of each row, the `spread` (a dispersion, or a standard deviation) and
the row's `trials`, and uses those that it needs.
"""

import abc
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, xlog1py, xlogy

from ..core.arrays import AnyArray

# Keeps a count possible where the model expects next to none.
_FLOOR = 1e-10
_MOST_EXPECTED = 1e18  # NumPy's Poisson sampler stops a little above this.


@dataclass(frozen=True)
class Noise(abc.ABC):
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
        return xlogy(value, mean) - mean - gammaln(value + 1)

    def variance(self, mean: AnyArray, spread: AnyArray, trials: AnyArray) -> AnyArray:
        return mean

    def draw(
        self, mean: np.ndarray, spread: np.ndarray, trials: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return rng.poisson(np.minimum(mean, _MOST_EXPECTED))


class NegativeBinomial(Noise):
    """variance = mean + mean² / dispersion"""

    def log_density(self, value: Array, mean: Array, spread: Array, trials: Array) -> Array:
        ways = gammaln(value + spread) - gammaln(spread) - gammaln(value + 1)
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
        ways = gammaln(trials + 1) - gammaln(value + 1) - gammaln(rest + 1)
        mass = ways + xlogy(value, chance) + xlog1py(rest, -chance)
        return jnp.where(value > trials, -jnp.inf, mass)

    def variance(self, mean: AnyArray, spread: AnyArray, trials: AnyArray) -> AnyArray:
        return mean - mean**2 / trials

    def draw(
        self, mean: np.ndarray, spread: np.ndarray, trials: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return rng.binomial(trials.astype(np.int64), mean / trials)
