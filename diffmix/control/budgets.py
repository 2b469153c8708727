"""The policies that bounds and budgets allow, and the exact projection onto them.

The limits nest: caps within a lever's budget within a shared one. The projection then lowers each
decision by one threshold, the largest that any limit over it needs.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import AnyArray
from ..core.errors import DiffmixError
from .levers import Handle, Lever

SHARED = "shared"


class Level(NamedTuple):
    """The limits of one kind: caps, the levers' budgets, or the shared budget."""

    limit: AnyArray  # the one that each decision falls under
    left: AnyArray  # what each leaves to spend, beyond the lower bounds


class Allowed(NamedTuple):
    """Decisions run from 0 to 1."""

    price: AnyArray  # what a whole unit of each decision spends
    weight: AnyArray  # the share of the period that it lasts: the metric of the search
    levels: tuple[Level, ...]

    def project(self, y: Array) -> tuple[Array, list[Array]]:
        """The nearest allowed decisions, and each level's thresholds."""
        pull = self.price / self.weight
        enough = jnp.max(jnp.where(pull > 0, jnp.maximum(y, 0) / jnp.where(pull > 0, pull, 1), 0))

        def thresholds(level: Level, least: Array) -> Array:
            """By bisection, given the `least` by which the levels within lower each decision."""
            count = level.left.size

            def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
                low, high = ends
                middle = (low + high) / 2
                x = jnp.clip(y - jnp.maximum(least, middle[level.limit]) * pull, 0, 1)
                over = jax.ops.segment_sum(self.price * x, level.limit, count) > level.left
                return jnp.where(over, middle, low), jnp.where(over, high, middle)

            start = (jnp.zeros(count), jnp.full(count, enough * 1.01))
            low, high = jax.lax.fori_loop(0, 64, halve, start)
            return jnp.where(low > 0, high, 0)

        least, found = jnp.zeros_like(y), []
        for level in self.levels:
            found.append(thresholds(level, least))
            least = jnp.maximum(least, found[-1][level.limit])
        return jnp.clip(y - least * pull, 0, 1), found


def allowed(
    handles: Sequence[Handle],
    levers: Mapping[str, Lever],
    span: float,
    shared: float | None,
) -> Allowed:
    """The linear limits. Spending that follows the epidemic is left to the constraints."""
    price, weight, lever_of, interval_of, budgets, floor = [], [], [], [], [], 0.0
    caps: list[float] = []

    def left(what: str, limit: float | None, least: float) -> float:
        if limit is not None and least > limit * (1 + 1e-12):
            raise DiffmixError(
                f"the problem is infeasible: the lower bounds alone spend {least:g}, and {what} "
                f"is {limit:g}."
            )
        return np.inf if limit is None else max(limit - least, 0)

    for i, handle in enumerate(handles):
        lever, (rows, columns) = levers[handle.name], handle.shape
        low, high = np.asarray(handle.bounds)
        rates = np.zeros(columns) if handle.counted else np.asarray(handle.price)
        price.append(np.tile(rates * (high - low) * span / rows, rows))
        weight.append(np.full(rows * columns, 1 / rows))
        lever_of.append(np.full(rows * columns, i))
        interval_of.append(len(caps) + np.repeat(np.arange(rows), columns))
        caps += [
            left(f"the cap of {handle.name}", lever.cap, low * rates.sum()) * span / rows
        ] * rows
        budgets.append(left(f"the budget of {handle.name}", lever.budget, low * rates.sum() * span))
        floor += low * rates.sum() * span
    levels = (
        Level(np.concatenate(interval_of), np.array(caps)),
        Level(np.concatenate(lever_of), np.array(budgets)),
        Level(0 * np.concatenate(lever_of), np.array([left("the shared budget", shared, floor)])),
    )
    return jax.device_put(Allowed(np.concatenate(price), np.concatenate(weight), levels))
