"""How counts scatter about what the model expects."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, xlog1py, xlogy

POISSON, NEGATIVE_BINOMIAL, BINOMIAL = "poisson", "negative_binomial", "binomial"


def log_mass(noise: str, count: Array, mean: Array, spread: Array) -> Array:
    """log P(count). `spread` is the dispersion, or the number of trials."""
    if noise == POISSON:
        return xlogy(count, mean) - mean - gammaln(count + 1)
    if noise == BINOMIAL:
        rest, chance = jnp.maximum(spread - count, 0), mean / spread
        ways = gammaln(spread + 1) - gammaln(count + 1) - gammaln(rest + 1)
        mass = ways + xlogy(count, chance) + xlog1py(rest, -chance)
        return jnp.where(count > spread, -jnp.inf, mass)
    ways = gammaln(count + spread) - gammaln(spread) - gammaln(count + 1)
    return ways + count * jnp.log(mean / spread) - (count + spread) * jnp.log1p(mean / spread)


def variance(noise: str, mean: Any, spread: Any) -> Any:
    sign = {POISSON: 0, NEGATIVE_BINOMIAL: 1, BINOMIAL: -1}[noise]
    return mean + sign * mean**2 / spread


def draw(noise: str, mean: np.ndarray, spread: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Random counts; NaN where the mean is."""
    known = np.isfinite(mean)
    mean = np.where(known, mean, 0)
    if noise == BINOMIAL:
        counts = rng.binomial(spread.astype(np.int64), mean / spread)
    else:
        rate = mean if noise == POISSON else rng.gamma(spread, mean / spread)
        counts = rng.poisson(np.minimum(rate, 1e18))
    return np.where(known, counts, np.nan)
