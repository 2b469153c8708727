"""A leapfrog step that splits itself where the posterior is too sharp for it.

One step size cannot suit both the bulk of a posterior and the curved end of a ridge, where chains
would stick or diverge. So a step takes 1, 2, 4, ... parts: the fewest that keep its energy error
small. That is exact only if the way back would choose as many, and otherwise the trajectory ends
there. The method is that of Bou-Rabee, Carpenter, Kleppe and Liu (2025), "The within-orbit
adaptive leapfrog no-U-turn sampler".
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.infer.hmc_util import IntegratorState

DIVERGENCE = 1000.0  # the energy error at which a trajectory is given up
_TOLERANCE = 2.0
_MOST_PARTS = 16


class Trail(NamedTuple):
    """What each end of a trajectory carries, in the place where NumPyro keeps the gradient."""

    energy: Array
    gradient: Array
    evaluations: Array
    one_way: Array  # whether the last step could not be retraced


class _Phase(NamedTuple):
    point: Array
    momentum: Array
    energy: Array  # the potential
    gradient: Array


class _Attempt(NamedTuple):
    parts: Array | int  # to try next; 0 once there is nothing left to try
    back: Array | bool  # whether the way back is being tried
    end: _Phase
    evaluations: Array
    one_way: Array | bool


def splitting(evaluate: Callable[[Array], tuple[Array, Array]], covariance: Array) -> Callable:
    """The step, as NumPyro's tree builder calls it. The potential is compiled in just one place."""

    def total(state: _Phase) -> Array:
        return state.energy + state.momentum @ covariance @ state.momentum / 2

    def cross(start: _Phase, step: Array, parts: Array | int) -> tuple[_Phase, Array]:
        """Where a step in so many parts ends, and how many of them were taken."""

        def goes_on(carry: tuple[_Phase, Array]) -> Array:
            now, count = carry
            return (now.energy < jnp.inf) & (count < parts)

        def part(carry: tuple[_Phase, Array]) -> tuple[_Phase, Array]:
            now, count = carry
            momentum = now.momentum - step / parts / 2 * now.gradient
            point = now.point + step / parts * (covariance @ momentum)
            energy, gradient = evaluate(point)
            momentum = momentum - step / parts / 2 * gradient
            return _Phase(point, momentum, energy, gradient), count + 1

        return jax.lax.while_loop(goes_on, part, (start, jnp.asarray(0)))

    def leapfrog(step: Array, _: object, state: IntegratorState) -> IntegratorState:
        point, momentum, _, trail = state
        # NumPyro passes the energy of the trajectory's start, so the trail keeps this point's.
        start = _Phase(point, momentum, trail.energy, trail.gradient)
        most = jnp.where(step == 0, 1, _MOST_PARTS)

        def attempt(before: _Attempt) -> _Attempt:
            """Forward in ever more parts until the error is small, then back in ever fewer."""
            parts, back, end, used, _ = before
            origin = jax.tree.map(lambda a, b: jnp.where(back, a, b), end, start)
            reached, count = cross(origin, jnp.where(back, -step, step), parts)
            error = jnp.abs(total(reached) - total(origin))
            small = error < _TOLERANCE
            turn = back | small | (parts == most)
            stop = jnp.where(back, small, turn & ~(error < DIVERGENCE))
            parts = jnp.where(stop, 0, jnp.where(turn, parts // 2, 2 * parts))
            end = jax.tree.map(lambda a, b: jnp.where(back, a, b), end, reached)
            return _Attempt(parts, turn, end, used + count, back & small)

        first = _Attempt(1, False, start, trail.evaluations, False)
        last = jax.lax.while_loop(lambda now: now.parts > 0, attempt, first)
        end, one_way = last.end, jnp.asarray(last.one_way)
        after = Trail(end.energy, end.gradient, last.evaluations, one_way)
        energy = jnp.where(one_way, jnp.inf, end.energy)
        return IntegratorState(end.point, end.momentum, energy, after)

    return leapfrog
