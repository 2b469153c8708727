"""The few compiled programs of a fit.

Every number of a density is an argument, so other data of the same shape compile nothing.
"""

import functools
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.parameters import Record, with_fields
from ..core.settings import collector_paused
from . import noise
from .density import Case, Density
from .likelihoods import Solution

BATCH = 50


@functools.lru_cache(maxsize=64)
def _compiled(function: Callable[..., Any], structure: Any, constants: tuple[Any, ...]) -> Any:
    def flat(arrays: list[Any], *args: Any) -> Any:
        leaves = [c if a is None else a for a, c in zip(arrays, constants, strict=True)]
        return function(jax.tree.unflatten(structure, leaves), *args)

    flat.__name__ = function.__name__
    return jax.jit(flat)


class Program:
    """`function(density, *arrays)`, compiled, with the density flattened once and for all."""

    def __init__(self, function: Callable[..., Any], density: Density) -> None:
        leaves, structure = jax.tree.flatten(density)
        self._arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        constants = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        self._jitted = _compiled(function, structure, constants)

    def __call__(self, *args: Any) -> Any:
        return self._jitted(self._arrays, *args)

    def prepare(self, pool: ThreadPoolExecutor, *args: Any) -> Future[Any]:
        """Trace here, so that programs share their traces, and compile on another core."""
        with collector_paused():
            return pool.submit(self._jitted.lower(self._arrays, *args).compile)

    def compile(self, *args: Any) -> None:
        with collector_paused():
            self._jitted.lower(self._arrays, *args).compile()

    def over(self, rows: Any) -> Any:
        """Run a program that takes a batch on any number of rows, of one array or of several."""
        count = len(jax.tree.leaves(rows)[0])
        picks = np.minimum(np.arange(count + -count % BATCH), count - 1).reshape(-1, BATCH)
        parts = [self(jax.tree.map(lambda x, pick=pick: x[pick], rows)) for pick in picks]
        return jax.tree.map(lambda *x: np.concatenate(x)[:count], *parts)


def with_substeps(density: Density, substeps: int) -> Density:
    return with_fields(density, _substeps=jax.device_put(np.asarray(substeps)))


def with_bend(density: Density, bend: Any) -> Density:
    return with_fields(density, _bend=jax.device_put(bend))


def potential(density: Density, u: Array) -> tuple[Array, Array]:
    """Minus the log density and its gradient; infinity and NaN where the solve fails."""
    value, gradient = jax.value_and_grad(lambda u: -density._total(*density._at(u)[:2]))(u)
    failed = ~(jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient)))
    return jnp.where(failed, jnp.inf, value), jnp.where(failed, jnp.nan, gradient)


def prior_points(density: Density, chance: Any) -> tuple[Array, Array]:
    """Draws from the prior: as free values, and in unbounded coordinates."""
    values, points = jax.vmap(density._draw)(*chance)
    return jnp.hstack([values[name].reshape(len(points), -1) for name in density.shapes]), points


def draw_prior(density: Density, count: int, rng: np.random.Generator) -> tuple[Any, Any]:
    return Program(prior_points, density).over(density._chance(count, rng))


def moments(data: Record, solution: Solution, ok: Any = True) -> dict[str, Any]:
    """Each row's mean and spread, which `replicate` draws from."""
    mean = {name: jnp.where(ok, x.expected(solution), jnp.nan) for name, x in data.items()}
    spread = {name: jnp.broadcast_to(x.spread(), mean[name].shape) for name, x in data.items()}
    return {"mean": mean, "spread": spread}


def _prediction(density: Density, case: Case) -> dict[str, Any]:
    found = moments(case.data, *density._solution(case, density._flows))
    return found | {
        "log_likelihood": {k: x.log_likelihood(found["mean"][k]) for k, x in case.data.items()}
    }


def predictions(density: Density, points: Array) -> dict[str, Any]:
    """For each point: its free values, the posterior's variables, and what the data should be."""

    def one(u: Array) -> dict[str, Any]:
        case, _, free = density._at(u)
        return {"free": free, "variables": density._variables(case), **_prediction(density, case)}

    return jax.lax.map(one, points)


def references(density: Density, points: Array) -> dict[str, Any]:
    """Only what the data should be, to check another integrator against."""
    return jax.lax.map(lambda u: _prediction(density, density._at(u)[0]), points)


def sensitivities(density: Density, free: Array) -> tuple[Array, dict[str, Array]]:
    """d mean / d free value for each observed row, in units of its noise; and d variable / d free."""

    def means(free: Array) -> tuple[Any, Array]:
        case = density._case(lambda unknown, _: density._part(free, unknown))
        expected = density._expected(case)
        weights = [
            x._rows.observed / jnp.sqrt(noise.variance(x._noise, expected[k], x.spread()))
            for k, x in case.data.items()
        ]
        rows = jnp.concatenate([expected[k] for k in case.data])
        return (rows, density._variables(case)), jnp.concatenate(weights)

    (slopes, variables), weights = jax.jacfwd(means, has_aux=True)(free)
    return slopes * weights[:, None], variables


def replicate(density: Density, predicted: Any, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Data drawn about predictions."""
    return {
        name: noise.draw(x._noise, predicted["mean"][name], predicted["spread"][name], rng)
        for name, x in density._given.data.items()
    }
