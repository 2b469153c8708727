"""The array of positive numbers that a function leaves as it is, with implicit derivatives."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from . import krylov
from .arrays import frozen, nonnegative, or_nan, precision, ratio

_MOST_STEPS = 300
_LONGEST_MOVE = 8.0
Inputs = TypeVar("Inputs")


class _Descent(NamedTuple):
    level: Array  # the logarithm of the state
    move: Array
    radius: Array
    damping: Array
    done: Array
    found: Array
    steps: Array


def _descend(gap: Callable[[Array], tuple[Array, Array]], level: Array) -> _Descent:
    """Follow the `gap` between a state and the next, by steps that turn into Newton's."""

    def step(now: _Descent) -> _Descent:
        value, slope, settled = jax.linearize(gap, now.level, has_aux=True)
        size = jnp.max(jnp.abs(value))
        tolerance = jnp.clip(size, precision(1e-4), 0.1)
        move, _ = krylov.solve(lambda v: now.damping * v - slope(v), value, tolerance)
        length = jnp.max(jnp.abs(move))
        # Just past a fold there is no root, and Newton's step runs against the gap, back to where
        # the root was. Enough damping turns it round, and the search slides on through.
        growth = now.damping - ratio(jnp.sum(move * value), jnp.sum(move * move))
        growth = jnp.where(length > 2 * size, growth, 0)
        backward = growth > now.damping
        move = jnp.where(backward, value, move)
        reverses = jnp.sum(move * now.move) < 0
        radius = jnp.where(reverses, now.radius / 2, jnp.minimum(1.5 * now.radius, _LONGEST_MOVE))
        damping = jnp.where(length > radius, now.damping * length / radius, now.damping / 10)
        # Out of next to nothing, the next state itself is the best guess.
        move = jnp.where(value > 20, value, jnp.clip(move, -radius, radius))
        undamped = now.damping * length <= 1e-3 * size
        done = (size <= precision(1e-15)) | (undamped & ~backward & (length <= precision(1e-7)))
        return _Descent(
            now.level + jnp.where(size <= precision(1e-15), 0, move),
            move,
            radius,
            jnp.maximum(jnp.minimum(damping, 1), 2 * growth),
            done | jnp.isnan(size),
            settled & (size <= 100 * precision(1e-8)),
            now.steps + 1,
        )

    def number(value: float) -> Array:
        return jnp.asarray(value, level.dtype)

    no = jnp.asarray(False)
    start = _Descent(level, 0 * level, number(2), number(0.01), no, no, jnp.zeros((), int))
    return jax.lax.while_loop(lambda now: ~now.done & (now.steps < _MOST_STEPS), step, start)


def fixed_point(
    after: Callable[[Inputs, Array], tuple[Array, Array]], given: Inputs, start: Array, total: Array
) -> tuple[Array, Array]:
    """The array, and whether it was found. Derivatives are by what is `given`.

    `after` also says whether its result holds. The search is in logarithms, and entries that are
    far below the `total` of them all come out as 0.
    """
    held, floor = frozen((given, max(1e-26, float(jnp.finfo(start.dtype).tiny) ** 0.6) * total))

    def gap(level: Array) -> tuple[Array, Array]:
        following, holds = after(held, jnp.exp(level))
        return jnp.log(nonnegative(following) + floor) - level, holds

    last = _descend(gap, jnp.log(nonnegative(frozen(start)) + floor))
    point = jnp.where(jnp.exp(last.level) > 1e9 * floor, jnp.exp(last.level), 0)
    # In units of the result, small entries count as much as large ones.
    unit = jnp.where(point > 0, point, jnp.max(point))

    def solve(linear: Callable[[Array], Array], b: Array) -> Array:
        def by_krylov(apply: Callable[[Array], Array], b: Array) -> Array:
            solution, left = krylov.solve(apply, b, precision(1e-11))
            return or_nan(left <= 1e3 * precision(1e-10), solution)

        return jax.lax.custom_linear_solve(linear, b, by_krylov, by_krylov)

    def residual(scaled: Array) -> Array:
        return after(given, unit * scaled)[0] / unit - scaled

    return unit * jax.lax.custom_root(
        residual, point / unit, lambda _, root: root, solve
    ), last.found
