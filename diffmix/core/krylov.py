"""Solving A x = b where A is only ever applied to vectors."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .arrays import AnyArray

_MEMORY = 24


class _Search(NamedTuple):
    solution: Array
    residual: Array
    next: Array  # the direction to try
    directions: Array
    images: Array  # A times each direction; they are orthonormal
    steps: Array


def solve(apply: Callable[[Array], Array], b: Array, tolerance: AnyArray) -> tuple[Array, Array]:
    """The solution, and the size of its residual as a share of b's.

    It is the least residual over a growing set of directions, as in GMRES, in the form of Jiránek
    and Rozložník's "adaptive simpler GMRES", which needs no factorization and so compiles into one
    plain loop. Only the latest directions are kept.
    """
    memory, scale = min(b.size, _MEMORY), jnp.max(jnp.abs(b))
    scale = jnp.where(scale > 0, scale, 1)
    goal = b.ravel() / scale
    length = jnp.sqrt(goal @ goal)

    def unfinished(search: _Search) -> Array:
        left = jnp.sqrt(search.residual @ search.residual)
        return (left > tolerance * length) & (search.steps < 20 * memory + 10)

    def step(search: _Search) -> _Search:
        slot = search.steps % memory
        directions, images = search.directions, search.images.at[slot].set(0)
        direction = search.next
        image = apply(direction.reshape(b.shape)).ravel()
        overlap = images @ image
        image -= overlap @ images
        again = images @ image  # Once is not enough to be orthogonal to rounding.
        image, direction = image - again @ images, direction - (overlap + again) @ directions
        size = jnp.sqrt(image @ image)
        unit = jnp.where(size > 0, 1 / jnp.where(size > 0, size, 1), 0)
        image, direction = unit * image, unit * direction
        amount = image @ search.residual
        residual = search.residual - amount * image
        # The residual is the best next direction, unless it has hardly moved.
        moved = residual @ residual < 0.8 * (search.residual @ search.residual)
        return _Search(
            search.solution + amount * direction,
            residual,
            jnp.where(moved | (size == 0), residual, image),
            directions.at[slot].set(direction),
            images.at[slot].set(image),
            search.steps + 1,
        )

    empty = jnp.zeros((memory, b.size), b.dtype)
    start = _Search(jnp.zeros_like(goal), goal, goal, empty, empty, jnp.zeros((), int))
    found = jax.lax.while_loop(unfinished, step, start)
    left = jnp.sqrt(found.residual @ found.residual) / jnp.where(length > 0, length, 1)
    return scale * found.solution.reshape(b.shape), left
