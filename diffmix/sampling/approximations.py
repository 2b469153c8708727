"""Normal approximations to the posterior, corrected and checked by importance sampling."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.compiled import Compiled
from ..core.progress import Advance
from .diagnostics import smoothed_weights
from .modes import Mode
from .target import LogDensity, Potential, potential

_STEPS, _PARTICLES = 1500, 4


class _Normal(NamedTuple):
    """In the coordinates in which the Laplace approximation is a standard normal."""

    shift: Array
    raw: Array  # the Cholesky factor, with the logarithms of its diagonal


def variational(
    density: LogDensity, center: Array, root: Array, seed: Array
) -> tuple[Array, Array]:
    """The full-rank normal closest to the posterior, sought from the Laplace approximation."""
    import optax

    evaluate, size = Compiled(potential, density), len(center)
    optimizer = optax.chain(
        optax.clip_by_global_norm(10.0), optax.adam(optax.cosine_decay_schedule(0.03, _STEPS))
    )

    def factor(raw: Array) -> Array:
        return jnp.tril(raw, -1) + jnp.diag(jnp.exp(jnp.diag(raw)))

    def step(carry: tuple, key: Array) -> tuple:
        fitted, state = carry
        noise = jax.random.normal(key, (_PARTICLES, size))
        z, pull_back = jax.vjp(lambda x: x.shift[None, :] + noise @ factor(x.raw).T, fitted)
        slopes = jax.lax.map(lambda z: evaluate(center + root @ z)[1] @ root, z)
        # Taking the entropy's gradient along the same draws leaves no noise at a normal posterior.
        slopes -= jnp.linalg.solve(factor(fitted.raw).T, noise.T).T
        updates, state = optimizer.update(pull_back(jnp.nan_to_num(slopes) / _PARTICLES)[0], state)
        return (optax.apply_updates(fitted, updates), state), None

    start = _Normal(jnp.zeros(size), jnp.zeros((size, size)))
    keys = jax.random.split(jax.random.key(seed), _STEPS)
    (shift, raw), _ = jax.lax.scan(step, (start, optimizer.init(start)), keys)[0]
    return center + root @ shift, root @ factor(raw)


class Resampled(NamedTuple):
    points: np.ndarray  # (chain, draw, coordinate)
    stats: dict[str, np.ndarray]
    check: dict[str, float]  # of the weights


def resampled(
    normal: Mode,
    energy: Potential,
    shape: tuple[int, int],
    rng: np.random.Generator,
    advance: Advance,
) -> Resampled:
    """Draws from a normal, resampled toward the posterior."""
    points = normal.draws(max(shape[0] * shape[1], 2000), rng)
    gaps = points - normal.point
    energies = np.zeros(len(points))
    for i, point in enumerate(points):
        energies[i] = energy(point)[0]
        advance(1 / len(points))
    ratios = -energies + np.sum(gaps * np.linalg.solve(normal.covariance, gaps.T).T, axis=1) / 2
    solved = np.isfinite(ratios)
    weights = np.zeros(len(points))
    log_weights, k = smoothed_weights(ratios[solved])
    weights[solved] = np.exp(log_weights)
    count = shape[0] * shape[1]
    picks = np.searchsorted(np.cumsum(weights), (np.arange(count) + rng.random()) / count)
    picks = rng.permutation(np.minimum(picks, np.flatnonzero(solved)[-1])).reshape(shape)
    check = {"pareto_k": float(k), "importance_ess": float(1 / np.sum(weights**2))}
    check["failed_solves"] = int((~solved).sum())
    return Resampled(points[picks], {"lp": -energies[picks]}, check)
