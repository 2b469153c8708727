"""Changes over time: to any parameter, or to where people are.

A change lists its `breakpoints`. The solver stops at each, and tells the change its `phase`: how
many of them have passed. So a change never compares times itself, and a gradient with respect to
a breakpoint is right even where that falls on an output time.
"""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import is_concrete, ratio
from ..core.errors import DiffmixError
from ..core.parameters import Domain, Numbers, positive, real, share
from ..core.parameters import parameter as number

_FACTOR = Domain((), "a factor cannot be negative")
_LEVELS = ("interval", "group")


class ParameterChange(eqx.Module):
    parameter: eqx.AbstractVar[str]

    @abc.abstractmethod
    def breakpoints(self) -> Array:
        """The times, in order, at which the change is not smooth."""

    @abc.abstractmethod
    def changed(self, base: Array, time: Array, phase: Array) -> Array:
        """The parameter's value at a time."""

    def extremes(self) -> Array:
        """Times that between them show the highest and the lowest value."""
        return self.breakpoints()

    def __check_init__(self) -> None:
        names = ("factor", "value", "factors", "values", "additions")
        ways = [name for name in names if hasattr(self, name)]
        if ways and sum(getattr(self, name) is not None for name in ways) != 1:
            raise DiffmixError(f"a {type(self).__name__} takes exactly one of: {', '.join(ways)}.")


def _level(base: Array, factor: Any, value: Any) -> Array:
    return base * factor if value is None else value + 0 * base


class Step(ParameterChange):
    """From `time` on, for `duration` if given, multiply by `factor` or set to `value`."""

    parameter: str = eqx.field(static=True)
    time: Numbers = number(real())
    factor: Numbers = number(_FACTOR, default=None)
    value: Numbers = number(real(), default=None)
    duration: Numbers = number(Domain(), default=None)

    def breakpoints(self) -> Array:
        ends = [] if self.duration is None else [self.time + self.duration]
        return jnp.stack([self.time, *ends])

    def changed(self, base: Array, time: Array, phase: Array) -> Array:
        return jnp.where(phase == 1, _level(base, self.factor, self.value), base)


class Ramp(ParameterChange):
    """From `time`, go linearly over `duration` to `factor` times the parameter, or to `value`."""

    parameter: str = eqx.field(static=True)
    time: Numbers = number(real())
    duration: Numbers = number(positive())
    factor: Numbers = number(_FACTOR, default=None)
    value: Numbers = number(real(), default=None)

    def breakpoints(self) -> Array:
        return jnp.stack([self.time, self.time + self.duration])

    def changed(self, base: Array, time: Array, phase: Array) -> Array:
        done = jnp.where(phase == 1, ratio(time - self.time, self.duration), phase / 2)
        return (1 - done) * base + done * _level(base, self.factor, self.value)


class Season(ParameterChange):
    """Multiply by 1 + amplitude * cos(2π (t - peak) / period)."""

    parameter: str = eqx.field(static=True)
    amplitude: Numbers = number(share("an amplitude", ()))
    period: Numbers = number(positive())
    peak: Numbers = number(real(), default=0.0)

    def breakpoints(self) -> Array:
        return jnp.zeros(0)

    def extremes(self) -> Array:
        return jnp.stack([self.peak, self.peak + self.period / 2])

    def changed(self, base: Array, time: Array, phase: Array) -> Array:
        return base * (1 + self.amplitude * jnp.cos(2 * jnp.pi * (time - self.peak) / self.period))


class Schedule(ParameterChange):
    """From each of `times` to the next, apply one of `factors`, `values` or `additions`.

    The last level holds for ever. A level is one number, or one for each group.
    """

    parameter: str = eqx.field(static=True)
    times: Numbers = number(real(("interval",)))
    factors: Numbers = number(Domain(_LEVELS, _FACTOR.rule), default=None)
    values: Numbers = number(real(_LEVELS), default=None)
    additions: Numbers = number(real(_LEVELS), default=None)

    @property
    def levels(self) -> Array:
        return next(x for x in (self.factors, self.values, self.additions) if x is not None)

    def check(self) -> None:
        if self.times.ndim != 1 or self.levels.shape[:1] != self.times.shape:
            raise DiffmixError("a Schedule takes a list of times, and one level for each.")
        if is_concrete(self.times) and np.any(np.diff(self.times) <= 0):
            raise DiffmixError("the times of a Schedule must increase.")

    def breakpoints(self) -> Array:
        return self.times

    def changed(self, base: Array, time: Array, phase: Array) -> Array:
        level = self.levels[jnp.maximum(phase - 1, 0)]
        level = level[:, None] if level.ndim and base.ndim == 2 else level
        value = base + level if self.additions is not None else level
        return jnp.where(phase > 0, value if self.factors is None else base * level, base)


class Pulse(eqx.Module):
    """At `time`, a `share` of the compartment `source` moves to `target`."""

    source: str = eqx.field(static=True)
    target: str = eqx.field(static=True)
    time: Numbers = number(real())
    share: Numbers = number(share("a pulse"))

    def breakpoints(self) -> Array:
        return self.time[None]
