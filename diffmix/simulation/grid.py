"""Even steps: the cheap scheme inside fits and optimizations, which check it against diffrax."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..core.arrays import AnyArray
from ..core.parameters import with_fields
from . import implicit
from .equations import Equations
from .explicit import CLASSIC, Stepper, stepper_for
from .timeline import Segments

MAX_SUBSTEPS = 8
# Where the fastest flow empties its source more often than this in an interval, explicit steps
# would be set by their stability, and implicit ones are cheaper.
STIFF = 5.5


class EvenSteps(eqx.Module):
    """So many `substeps` in each interval, up to `capacity`, with no new compilation."""

    substeps: AnyArray
    capacity: int = eqx.field(static=True, default=MAX_SUBSTEPS)
    stiff: bool = eqx.field(static=True, default=False)

    def described(self, refine: int) -> str:
        method = "implicit-explicit Runge-Kutta 4" if self.stiff else "Runge-Kutta 4"
        return f"{method}, {refine * int(self.substeps)} to an interval"


class Steps(NamedTuple):
    number: Array
    first: Array  # whether the step opens a segment
    segment: Array
    at: Segments  # with the start and the length of the step itself


Take = Callable[[Array, Steps], Array]  # (y, one step) -> y


def _steps(segments: Segments, which: Array, begin: Array, end: Array, live: Array) -> Steps:
    """Steps over the shares `begin` to `end` of the segments `which`."""
    at = jax.tree.map(lambda x: jnp.take(x, which, mode="clip"), segments)
    length = jnp.where(live, end - begin, 0) * at.length
    at = at._replace(start=at.start + begin * at.length, length=length)
    return Steps(jnp.arange(which.size), live & (begin == 0), which, at)


def _taker(equations: Equations, stepper_at: Callable[[Steps], Stepper]) -> Take:
    field = jax.jit(lambda *args: equations.field(*args))  # Traced once for all stages.

    def take(y: Array, step: Steps) -> Array:
        y = jnp.where(step.first, equations.restart(y, step.at.fires), y)
        start, length, phases, _ = step.at
        return stepper_at(step)(lambda time, y: field(y, time, phases), start, length, y)

    return take


def _march(take: Take, count: Array, y: Array, block: Steps) -> tuple[Array, Array]:
    """The last state and the state after each step. A block that starts past `count` is skipped."""
    one = jax.checkpoint(lambda y, step: (take(y, step),) * 2, prevent_cse=False)
    return jax.lax.cond(
        block.number[0] < count,
        lambda: jax.lax.scan(one, y, block),
        lambda: (y, jnp.zeros((len(block.number), *y.shape), y.dtype)),
    )


def even(equations: Equations, y0: Array, segments: Segments, scheme: EvenSteps) -> Array:
    """The solver's array at the end of each segment."""
    total, substeps, system = len(segments.start), scheme.substeps, equations.system
    which, part = jnp.divmod(jnp.arange(total * scheme.capacity), substeps)
    begin, end = (jnp.asarray(k / substeps, y0.dtype) for k in (part, part + 1))
    steps = _steps(segments, which, begin, end, which < total)
    # A rationed flow takes no more in one step than there is.
    haste = jnp.minimum(system.haste, substeps / jnp.max(jax.lax.stop_gradient(segments.length)))
    equations = with_fields(equations, system=with_fields(system, haste=haste))
    if scheme.stiff:

        def inverse(segment: Segments) -> Array:
            middle = system.at(segment.start + segment.length / 2, segment.phases)
            return implicit.inverse_for(middle, segment.length / substeps)

        inverses = jax.vmap(inverse)(segments)
        take = _taker(
            equations,
            lambda step: functools.partial(
                implicit.step_with, inverses[jnp.minimum(step.segment, total - 1)]
            ),
        )
    else:
        take = _taker(equations, lambda _: stepper_for(CLASSIC))
    blocks = jax.tree.map(lambda x: x.reshape(scheme.capacity, total), steps)
    _, ys = jax.lax.scan(functools.partial(_march, take, total * substeps), y0, blocks)
    ys = ys.reshape(-1, *y0.shape)
    return jnp.take(ys, (jnp.arange(total) + 1) * substeps - 1, axis=0, mode="clip")
