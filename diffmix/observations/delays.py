"""The delay from an event to its report, as weights for lags of 0, 1, 2, ... units of time."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammainc, ndtr

from ..core.errors import DiffmixError, finite, listing, located, one_of, whole
from ..core.parameters import Numbers, parameter, positive

_KEYS = ("distribution", "mean", "sd", "longest")
_MOST_CUT_OFF = 0.02


class NamedDelay(eqx.Module):
    """A gamma or lognormal distribution, cut off at `longest`."""

    distribution: str = eqx.field(static=True)
    mean: Numbers = parameter(positive())
    sd: Numbers = parameter(positive())
    longest: int = eqx.field(static=True)

    def weights(self) -> Array:
        """The chance of each lag, for events that are spread evenly over their unit of time.

        That is the second difference of the distribution function's integral. It keeps the mean.
        """
        x, variation = jnp.arange(1.0, self.longest + 2), (self.sd / self.mean) ** 2
        if self.distribution == "gamma":
            shape, scaled = 1 / variation, x / (self.mean * variation)
            integral = x * gammainc(shape, scaled) - self.mean * gammainc(shape + 1, scaled)
        else:
            sigma = jnp.sqrt(jnp.log1p(variation))
            z = jnp.log(x / self.mean) / sigma + sigma / 2
            integral = x * ndtr(z) - self.mean * ndtr(z - sigma)
        return jnp.maximum(jnp.diff(jnp.pad(integral, (2, 0)), 2), 0)


def read_delay(given: Any) -> NamedDelay:
    if not isinstance(given, Mapping) or set(given) != set(_KEYS):
        raise DiffmixError(f"a named delay takes exactly: {listing(_KEYS)}.")
    with located("delay"):
        delay = NamedDelay(
            one_of("distribution", given["distribution"], ["gamma", "lognormal"]),
            finite("mean", given["mean"], 0),
            finite("sd", given["sd"], 0),
            whole("longest", given["longest"], 1, 1000),
        )
    if (beyond := 1 - np.sum(delay.weights())) > _MOST_CUT_OFF:
        raise DiffmixError(f"{beyond:.0%} of the delay lies beyond longest. Raise it.")
    return delay


def count_lags(given: Any) -> int:
    if isinstance(given, Mapping):
        return read_delay(given).longest + 1
    if not np.any(np.asarray(given, object)):
        raise DiffmixError("delay needs a weight above 0 for some lag.")
    return int(np.size(given))
