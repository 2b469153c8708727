"""Projected gradient descent from several starts at once.

Optax's Adam explores first. Spectral (Barzilai-Borwein) steps then close in, which reaches the
corners of a bang-bang policy in few iterations. Constraints that are not linear enter through an
augmented Lagrangian.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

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
    worth: list[Array]  # of raising each limit of each level, relative to the scale
    iterations: Array


class _Terms(NamedTuple):
    objective: Array
    excess: Array  # over each ceiling, as a share of it
    multipliers: Array  # as that excess has pushed them


class _Point(NamedTuple):
    x: Array
    slope: Array
    step: Array
    recent: Array  # the last few values; a step must beat the worst of them
    terms: _Terms


class _Search(NamedTuple):
    point: _Point
    adam: PyTree
    turn: Array
    best: Array
    idle: Array  # turns since the best value


@compiled
def descend(
    problem: ControlProblem,
    allowed: Allowed,
    integrator: Integrator,
    fixed: Round,
    starts: AnyArray,
    multipliers: AnyArray,
) -> Found:
    import optax  # Opening a model file imports this module, and should not wait for optax.

    adam = optax.adam(0.08)

    def merit(x: Array, multipliers: Array) -> tuple[Array, _Terms]:
        outcome = problem.outcomes(problem.efforts(x), integrator)
        objective, limited = problem.summed_up(outcome, fixed.sharpness)
        values = jnp.concatenate([jnp.zeros(0), *limited])
        excess = (values - fixed.ceilings) / jnp.where(
            fixed.ceilings == 0, 1, jnp.abs(fixed.ceilings)
        )
        pushed = jnp.maximum(multipliers + fixed.penalty * excess, 0)
        total = objective / fixed.scale + jnp.sum(pushed**2 - multipliers**2) / (2 * fixed.penalty)
        return total, _Terms(problem.summed_up(outcome)[0], excess, pushed)

    def farthest(x: Array, slope: Array) -> tuple[Array, list[Array]]:
        reach = 1e6 / (jnp.max(jnp.abs(slope)) + 1e-12)
        corner, thresholds = allowed.project(x - reach * slope)
        return jnp.sum(allowed.weight * slope * (x - corner)), [t / reach for t in thresholds]

    def one(start: Array, multipliers: Array) -> Found:
        def iterate(search: _Search) -> _Search:
            here, turn = search.point, search.turn
            spectral = allowed.project(here.x - here.step * here.slope)[0]
            updates, state = adam.update((here.x - spectral) / here.step, search.adam)
            is_early = turn <= fixed.explore
            exploring = (turn > 0) & is_early
            trial = jnp.where(
                exploring, allowed.project(optax.apply_updates(here.x, updates))[0], spectral
            )
            (value, terms), gradient = jax.value_and_grad(merit, has_aux=True)(trial, multipliers)
            gradient, move = gradient / allowed.weight, allowed.weight * (trial - here.x)
            taken = exploring | (value <= here.recent.max() + 1e-4 * move @ here.slope)
            taken &= jnp.isfinite(value + gradient.sum())
            curve, top = move @ (gradient - here.slope), jnp.max(jnp.abs(gradient)) + 1e-12
            step = jnp.where(curve > 0, move @ (trial - here.x) / curve, jnp.inf)
            step = jnp.where(is_early, 0.1 / top, jnp.minimum(step, 1e3 / top))
            recent = jnp.where(is_early, value, jnp.roll(here.recent, 1).at[0].set(value))
            moved = _Point(trial, gradient, step, recent, terms)
            stayed = here._replace(step=here.step / 4)
            better = taken & (exploring | (value < search.best - 1e-10))
            return _Search(
                point=jax.tree.map(lambda a, b: jnp.where(taken, a, b), moved, stayed),
                adam=state,
                turn=turn + 1,
                best=jnp.where(better, value, search.best),
                idle=jnp.where(better, 0, search.idle + 1),
            )

        unknown = _Terms(jnp.full((), jnp.nan, start.dtype), multipliers, multipliers)
        recent = jnp.full(_MEMORY, jnp.inf, start.dtype)
        first = _Search(
            point=_Point(start, jnp.zeros_like(start), jnp.ones(()), recent, unknown),
            adam=adam.init(start),
            turn=jnp.zeros((), int),
            best=jnp.full((), jnp.inf, start.dtype),
            idle=jnp.zeros((), int),
        )
        last = jax.lax.while_loop(
            lambda search: (search.turn < fixed.iterations) & (search.idle < _PATIENCE),
            iterate,
            first,
        )
        gap, worth = farthest(last.point.x, last.point.slope)
        return Found(last.point.x, *last.point.terms, gap, last.idle >= _PATIENCE, worth, last.turn)

    return jax.vmap(one)(starts, multipliers)
