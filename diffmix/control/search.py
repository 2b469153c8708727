"""Projected gradient descent from several starts at once.

Optax's Adam explores first. Spectral (Barzilai-Borwein) steps then close in, which reaches the
corners of a bang-bang policy in few iterations. Constraints that are not linear enter through an
augmented Lagrangian.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..core.arrays import AnyArray
from ..core.compiled import compiled
from .budgets import Allowed
from .problem import ControlProblem, Integrator

_MEMORY = 10
_PATIENCE = 60


class Round(NamedTuple):
    """What stays fixed during one descent."""

    scale: AnyArray  # of the objective
    ceilings: AnyArray  # for each limited value
    penalty: AnyArray
    sharpness: AnyArray
    explore: AnyArray  # Adam's iterations
    iterations: AnyArray


class Found(NamedTuple):
    x: Array
    objective: Array
    excess: Array  # of each limited value over its ceiling, relative to it
    multipliers: Array
    gap: Array  # the most that a first-order move could still gain, relative to the scale
    settled: Array
    worth: list[Array]  # of more room in each pool of each level, relative to the scale
    iterations: Array


@compiled
def descend(
    problem: ControlProblem,
    allowed: Allowed,
    integrator: Integrator,
    fixed: Round,
    starts: Any,
    multipliers: Any,
) -> Found:
    import optax  # Opening a model file imports this module, and should not wait for optax.

    adam = optax.adam(0.08)

    def merit(x: Array, multipliers: Array) -> tuple[Array, Any]:
        outcome = problem.outcomes(problem.efforts(x), integrator)
        objective, limited = problem.summed_up(outcome, fixed.sharpness)
        values = jnp.concatenate([jnp.zeros(0), *limited])
        excess = (values - fixed.ceilings) / jnp.where(
            fixed.ceilings == 0, 1, jnp.abs(fixed.ceilings)
        )
        pushed = jnp.maximum(multipliers + fixed.penalty * excess, 0)
        total = objective / fixed.scale + jnp.sum(pushed**2 - multipliers**2) / (2 * fixed.penalty)
        return total, (problem.summed_up(outcome)[0], excess, pushed)

    def farthest(x: Array, slope: Array) -> tuple[Array, list[Array]]:
        reach = 1e6 / (jnp.max(jnp.abs(slope)) + 1e-12)
        corner, thresholds = allowed.project(x - reach * slope)
        return jnp.sum(allowed.weight * slope * (x - corner)), [t / reach for t in thresholds]

    def one(start: Array, multipliers: Array) -> Found:
        def iterate(s: dict[str, Any]) -> dict[str, Any]:
            x, slope, i = s["x"], s["slope"], s["i"]
            spectral = allowed.project(x - s["step"] * slope)[0]
            updates, state = adam.update((x - spectral) / s["step"], s["adam"])
            exploring = (i > 0) & (i <= fixed.explore)
            trial = jnp.where(
                exploring, allowed.project(optax.apply_updates(x, updates))[0], spectral
            )
            (value, extra), gradient = jax.value_and_grad(merit, has_aux=True)(trial, multipliers)
            gradient, move = gradient / allowed.weight, allowed.weight * (trial - x)
            taken = exploring | (value <= s["recent"].max() + 1e-4 * move @ slope)
            taken &= jnp.isfinite(value + gradient.sum())
            curve, top = move @ (gradient - slope), jnp.max(jnp.abs(gradient)) + 1e-12
            step = jnp.minimum(jnp.where(curve > 0, move @ (trial - x) / curve, jnp.inf), 1e3 / top)
            step = jnp.where(i <= fixed.explore, 0.1 / top, step)
            recent = jnp.where(i <= fixed.explore, value, jnp.roll(s["recent"], 1).at[0].set(value))
            new = {"x": trial, "slope": gradient, "step": step, "recent": recent, "extra": extra}
            old = {key: s[key] for key in new} | {"step": s["step"] / 4}
            better = taken & (exploring | (value < s["best"] - 1e-10))
            return jax.tree.map(lambda a, b: jnp.where(taken, a, b), new, old) | {
                "adam": state,
                "i": i + 1,
                "best": jnp.where(better, value, s["best"]),
                "idle": jnp.where(better, 0, s["idle"] + 1),
            }

        first = {
            "x": start,
            "slope": jnp.zeros_like(start),
            "step": jnp.ones(()),
            "recent": jnp.full(_MEMORY, jnp.inf, start.dtype),
            "extra": (jnp.full((), jnp.nan, start.dtype), multipliers, multipliers),
            "adam": adam.init(start),
            "i": jnp.zeros((), int),
            "best": jnp.full((), jnp.inf, start.dtype),
            "idle": jnp.zeros((), int),
        }
        last = jax.lax.while_loop(
            lambda s: (s["i"] < fixed.iterations) & (s["idle"] < _PATIENCE), iterate, first
        )
        gap, worth = farthest(last["x"], last["slope"])
        objective, excess, pushed = last["extra"]
        settled = last["idle"] >= _PATIENCE
        return Found(last["x"], objective, excess, pushed, gap, settled, worth, last["i"])

    return jax.vmap(one)(starts, multipliers)
