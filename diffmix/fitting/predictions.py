"""What a fit works out at many points of a density: draws of the priors, and what the data expect.

Each function that takes a density and a batch is compiled once, by `Compiled`.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import AnyArray
from ..core.compiled import Compiled, for_each
from ..core.parameters import with_fields
from ..observations.likelihood import Expectation
from ..priors.case import Case
from ..simulation.grid import EvenSteps
from ..system.coupled import system_of
from .density import Chance, Density


class PriorDraws(NamedTuple):
    free: AnyArray  # (draw, free number)
    points: AnyArray  # the same in the sampler's coordinates
    fastest_rate: AnyArray  # of the model's linear part


class Fitness(NamedTuple):
    """By table: what each row should be, and its log likelihood."""

    expected: dict[str, Expectation]
    log_likelihood: dict[str, AnyArray]

    def total(self) -> np.ndarray:
        return np.sum([rows.sum(axis=-1) for rows in self.log_likelihood.values()], axis=0)


class Prediction(NamedTuple):
    free: AnyArray
    variables: dict[str, AnyArray]
    fitness: Fitness
    log_priors: dict[str, AnyArray]


def prior_points(density: Density, chance: Chance) -> PriorDraws:
    def one(chance: Chance) -> PriorDraws:
        values, point, case = density.draw(chance)
        free = jnp.hstack([values[name].ravel() for name in density.shapes])
        return PriorDraws(free, point, system_of(case.model).fastest_rate())

    return jax.vmap(one)(chance)


def draw_prior(density: Density, count: int, rng: np.random.Generator) -> PriorDraws:
    # The integrator plays no part, so one compiled program serves all.
    plain = with_fields(density, integrator=None, times=None)
    return Compiled(prior_points, plain).over(density.chance(count, rng))


def _fitness(density: Density, case: Case) -> Fitness:
    expected = density.expected(case)
    return Fitness(expected, {k: x.log_likelihood(expected[k].mean) for k, x in case.data.items()})


def predictions(density: Density, points: Array) -> Prediction:
    def one(point: Array) -> Prediction:
        case, _, free, log_priors = density.locate(point)
        return Prediction(free, density.variables(case), _fitness(density, case), log_priors)

    return for_each(one, points)


def fitnesses(density: Density, points: Array) -> Fitness:
    """Only what the data should be, to check another integrator against."""
    return for_each(lambda point: _fitness(density, density.locate(point).case), points)


class Slopes(NamedTuple):
    """By each free value."""

    of_data: Array  # the mean of each observed row, in units of its noise
    of_variables: dict[str, Array]


def sensitivities(density: Density, free: Array) -> Slopes:
    if isinstance(density.integrator, EvenSteps):
        density = with_fields(density, integrator=replace(density.integrator, forward_mode=True))

    def means(free: Array) -> tuple[tuple[Array, dict[str, Array]], Array]:
        case = density.case(lambda unknown, _: density.part(free, unknown))
        expected = density.expected(case)
        weights = [
            x.rows.observed / jnp.sqrt(x.variance(expected[k])) for k, x in case.data.items()
        ]
        rows = jnp.concatenate([expected[name].mean for name in case.data])
        return (rows, density.variables(case)), jnp.concatenate(weights)

    (slopes, variables), weights = jax.jacfwd(means, has_aux=True)(free)
    return Slopes(slopes * weights[:, None], variables)
