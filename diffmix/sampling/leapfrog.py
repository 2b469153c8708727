"""A leapfrog step that splits itself where the posterior is too sharp for it.

One step size cannot suit both the bulk of a posterior and the curved end of a ridge, where chains
would stick or diverge. So a step takes 1, 2, 4, ... parts: the fewest that keep its energy error
small. That is exact only if the way back would choose as many, and otherwise the trajectory ends
there. The method is that of Bou-Rabee, Carpenter, Kleppe and Liu (2025), "The within-orbit
adaptive leapfrog no-U-turn sampler".
"""

from collections.abc import Callable
from typing import Any, NamedTuple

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


def splitting(evaluate: Callable[[Array], tuple[Array, Array]], covariance: Array) -> Callable:
    """The step, as NumPyro's tree builder calls it. The potential is compiled in just one place."""

    def total(state: IntegratorState) -> Array:
        return state[2] + state[1] @ covariance @ state[1] / 2

    def cross(start: IntegratorState, step: Array, parts: Array) -> tuple[Any, Any]:
        def part(carry: tuple) -> tuple:
            (z, r, _, gradient), count = carry
            r = r - step / parts / 2 * gradient
            z = z + step / parts * (covariance @ r)
            energy, gradient = evaluate(z)
            return (z, r - step / parts / 2 * gradient, energy, gradient), count + 1

        return jax.lax.while_loop(lambda c: (c[1] < parts) & (c[0][2] < jnp.inf), part, (start, 0))

    def leapfrog(step: Array, _: object, state: IntegratorState) -> IntegratorState:
        z, r, _, trail = state
        # NumPyro passes the energy of the trajectory's start, so the trail keeps this point's.
        start, most = (z, r, trail.energy, trail.gradient), jnp.where(step == 0, 1, _MOST_PARTS)

        def attempt(carry: tuple) -> tuple:
            """Forward in ever more parts until the error is small, then back in ever fewer."""
            parts, back, end, used, _ = carry
            origin = jax.tree.map(lambda a, b: jnp.where(back, a, b), end, start)
            reached, count = cross(origin, jnp.where(back, -step, step), parts)
            error = jnp.abs(total(reached) - total(origin))
            small = error < _TOLERANCE
            turn = back | small | (parts == most)
            stop = jnp.where(back, small, turn & ~(error < DIVERGENCE))
            parts = jnp.where(stop, 0, jnp.where(turn, parts // 2, 2 * parts))
            end = jax.tree.map(lambda a, b: jnp.where(back, a, b), end, reached)
            return parts, turn, end, used + count, back & small

        first = (1, False, start, trail.evaluations, False)
        _, _, (z, r, energy, gradient), used, one_way = jax.lax.while_loop(
            lambda carry: carry[0] > 0, attempt, first
        )
        after = Trail(energy, gradient, used, jnp.asarray(one_way))
        return IntegratorState(z, r, jnp.where(one_way, jnp.inf, energy), after)

    return leapfrog
