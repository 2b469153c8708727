"""Changes over time: to any parameter, or to where people are.

A change lists its `breakpoints`. The solver stops at each, and tells the change its `phase`: how
many of them have passed. So a change never compares times itself, and a gradient with respect to
a breakpoint is right even where that falls on an output time.
"""

import abc
import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import is_concrete, ratio
from ..core.errors import DiffmixError
from ..core.parameters import PAIR, Domain, Numbers, Part, positive, real, share
from ..core.parameters import parameter as number

# An event this close to a reported time is at that time, and comes first. Dates are rounded less.
TIE = 2e-9
_FACTOR = Domain((), "a factor cannot be negative")
_LEVELS = ("interval", "group")


class ParameterChange(Part):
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

    @property
    def is_of_data(self) -> bool:
        """Whether it changes how data are reported, and so leaves the epidemic alone."""
        return str(self.parameter).startswith("data.")

    @property
    def is_a_factor(self) -> bool:
        """Whether it only multiplies its parameter."""
        return any(
            getattr(self, name, None) is not None for name in ("factor", "factors", "amplitude")
        )

    def __check_init__(self) -> None:
        names = ("factor", "value", "factors", "values", "additions")
        ways = [
            field.name for field in dataclasses.fields(self) if field.name in names and field.init
        ]
        if ways and sum(getattr(self, name) is not None for name in ways) != 1:
            raise DiffmixError(f"a {type(self).__name__} takes exactly one of: {', '.join(ways)}.")


def _level(base: Array, factor: Array, value: Array | None) -> Array:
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
        return jax.device_put(np.zeros(0))

    def extremes(self) -> Array:
        return jnp.stack([self.peak, self.peak + self.period / 2])

    def changed(self, base: Array, time: Array, phase: Array) -> Array:
        wave = jnp.cos(2 * jnp.pi * (time - self.peak) / self.period)
        # XLA would take the cosine anew for each group and compartment. It stores a quotient.
        return base * (1 + self.amplitude * (wave * self.period / self.period))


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
            raise DiffmixError(
                f"a {type(self).__name__} takes a list of times, and one level for each."
            )
        if is_concrete(self.times) and np.any(np.diff(self.times) <= 0):
            raise DiffmixError(f"the times of a {type(self).__name__} must increase.")

    def breakpoints(self) -> Array:
        return self.times

    def changed(self, base: Array, time: Array, phase: Array) -> Array:
        level = self.levels[jnp.maximum(phase - 1, 0)]
        level = level[:, None] if level.ndim and base.ndim == 2 else level
        value = base + level if self.additions is not None else level
        return jnp.where(phase > 0, value if self.factors is None else base * level, base)


class Curve(Schedule):
    """Pass through one of `factors` or `values` at each of `times`, and hold the first and last.

    The curve is straight between its knots. If `smooth`, it is a shape-preserving spline (PCHIP),
    which never overshoots them. A knot is one number, or one for each group.
    """

    additions: None = eqx.field(default=None, init=False)
    smooth: bool = eqx.field(static=True, default=False)

    def check(self) -> None:
        super().check()
        if len(self.times) < 2 or not isinstance(self.smooth, bool):
            raise DiffmixError("a Curve takes two or more knots, and smooth is true or false.")

    def changed(self, base: Array, time: Array, phase: Array) -> Array:
        last = len(self.times) - 1
        left = jnp.clip(phase - 1, 0, last - 1)
        length = self.times[left + 1] - self.times[left]
        done = jnp.where(
            phase > last, 1, jnp.where(phase > 0, (time - self.times[left]) / length, 0)
        )
        level = (1 - done) * self.levels[left] + done * self.levels[left + 1]
        if self.smooth and last > 1:
            rise = self.levels[left + 1] - self.levels[left]
            first, second = (length * self._slope(knot) - rise for knot in (left, left + 1))
            level += done * (1 - done) * ((1 - done) * first - done * second)
        level = level[:, None] if level.ndim and base.ndim == 2 else level
        return level + 0 * base if self.factors is None else base * level

    def _slope(self, knot: Array) -> Array:
        """Fritsch and Butland's slope at a knot, from the two intervals nearest to it."""
        last = len(self.times) - 1
        middle = jnp.clip(knot, 1, last - 1)
        h0, h1 = (self.times[k + 1] - self.times[k] for k in (middle - 1, middle))
        d0 = (self.levels[middle] - self.levels[middle - 1]) / h0
        d1 = (self.levels[middle + 1] - self.levels[middle]) / h1
        w0, w1 = 2 * h1 + h0, h1 + 2 * h0
        same_way = d0 * d1 > 0
        inside = jnp.where(same_way, (w0 + w1) * d0 * d1, 0) / jnp.where(
            same_way, w0 * d1 + w1 * d0, 1
        )

        def at_end(h_near: Array, h_far: Array, near: Array, far: Array) -> Array:
            slope = ((2 * h_near + h_far) * near - h_near * far) / (h_near + h_far)
            slope = jnp.where((near * far < 0) & (abs(slope) > 3 * abs(near)), 3 * near, slope)
            return jnp.where(slope * near > 0, slope, 0)

        ends = jnp.where(knot == 0, at_end(h0, h1, d0, d1), at_end(h1, h0, d1, d0))
        return jnp.where(knot == middle, inside, ends)


class Override(ParameterChange):
    """From `time` on, `value` stands for the parameter. It is how a scenario's values take hold."""

    parameter: str = eqx.field(static=True)
    time: Numbers = number(real())
    value: Numbers = number(Domain(PAIR, real().rule, low=-np.inf, by_row=True))

    def breakpoints(self) -> Array:
        return self.time[None]

    def changed(self, base: Array, time: Array, phase: Array) -> Array:
        value = self.value[:, None] if self.value.ndim == 1 and base.ndim == 2 else self.value
        base = base[:, None] if base.ndim == 1 and value.ndim == 2 else base
        return jnp.where(phase > 0, value, base)


class PartialOverride(Override):
    """The same for a path that selects some entries, with a value for each of those."""

    value: Numbers = number(real(("row", "column")))


class Pulse(Part):
    """At `time`, a `share` of the compartment `source` moves to `target`."""

    source: str = eqx.field(static=True)
    target: str = eqx.field(static=True)
    time: Numbers = number(real())
    share: Numbers = number(share("a pulse"))

    def breakpoints(self) -> Array:
        return self.time[None]


Change = ParameterChange | Pulse
